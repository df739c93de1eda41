"""A video as spans of time between distinct pictures, each marked as motion or a cut."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import chain, islice, pairwise

import av
import av.filter

from adaconv.console import log
from adaconv.dataset.settings import SHORT_SIDE
from adaconv.video.continuity import REPEAT_CEILING, REPEAT_PEAK, Step, is_cut, is_repeat, measure_step
from adaconv.video.interlacing import InterlaceVotes, bottom_field_lead, looks_interlaced
from adaconv.video.picture import Picture, as_planar, planes_of, scaled_size
from adaconv.video.reading import Frame, Video, VideoInfo

MAX_REPEATS = 3  # more copies of one picture in a row are a pause, not a frame-rate conversion
VISIBLE_CUT = 1.5  # grey levels of unexplained change; under it there is nothing to morph
SNAP = Fraction(11, 10_000)  # seconds; Matroska rounds timestamps to milliseconds
LOOK_AHEAD = 12  # frames examined for the field order


@dataclass(frozen=True)
class Span:
    start: Frame
    end: Frame
    cut: bool


@dataclass(frozen=True)
class _Move:
    start: Frame
    end: Frame
    step: Step
    still: bool  # nothing visibly changed


def spans(video: Video, *, deinterlace: bool) -> Iterator[Span]:
    """Times are counted from the first frame. The last span holds the last picture until the end."""
    frames = _fields(video.frames) if deinterlace else _watched(video.frames)
    interval = 1 / video.info.rate / (2 if deinterlace else 1)
    first, frames = _peek(_on_clock(frames, interval))
    moves = _without_repeats(_moves(frames, video.info))
    last, before = first, None
    for move, after in pairwise(chain(moves, [None])):
        assert move
        yield Span(move.start, move.end, _breaks_shot(move, [m for m in (before, after) if m]))
        last, before = move.end, move
    duration = interval
    if not deinterlace and last.data.duration and video.info.time_base:
        stated = last.data.duration * video.info.time_base
        duration = stated if abs(stated - interval) > SNAP else interval
    yield Span(last, replace(last, time=last.time + duration), cut=True)


def _peek(frames: Iterator[Frame]) -> tuple[Frame, Iterator[Frame]]:
    first = next(frames)
    return first, chain([first], frames)


def _on_clock(frames: Iterator[Frame], interval: Fraction) -> Iterator[Frame]:
    """Rising times from zero, with rounding undone. Where timestamps go back, time goes on."""
    first, frames = _peek(frames)
    origin, previous = first.time, -interval
    for frame in frames:
        if frame.time - origin <= previous:
            origin = frame.time - previous - interval
        time = frame.time - origin
        nearest = round(time / interval) * interval
        previous = nearest if abs(time - nearest) <= SNAP and nearest > previous else time
        yield replace(frame, time=previous)


def _moves(frames: Iterator[Frame], info: VideoInfo) -> Iterator[_Move]:
    size = scaled_size(info, SHORT_SIDE)
    thumbnails = ((frame, Picture(frame.data, info.orientation, size).thumbnail) for frame in frames)
    for (start, before), (end, after) in pairwise(thumbnails):
        step = measure_step(before, after)
        still = step.difference < REPEAT_CEILING and step.peak <= REPEAT_PEAK
        yield _Move(start, end, step, still)


def _without_repeats(moves: Iterator[_Move]) -> Iterator[_Move]:
    """Let the motion after a repeated picture start from its first showing."""
    waiting: list[_Move] = []
    paused = False
    for move in moves:
        if move.still and not paused and len(waiting) < MAX_REPEATS:
            waiting.append(move)
            continue
        if waiting and not move.still and all(is_repeat(copy.step, move.step) for copy in waiting):
            move = replace(move, start=replace(move.start, time=waiting[0].start.time))
        else:
            yield from waiting
        yield move
        waiting, paused = [], move.still
    yield from waiting


def _breaks_shot(move: _Move, neighbours: list[_Move]) -> bool:
    """A cut must stand out from both neighbours: holding a frame in fast motion would stutter."""
    step, steps = move.step, []
    for other in neighbours:  # a longer gap allows a larger change
        longer = max(1.0, float((move.end.time - move.start.time) / (other.end.time - other.start.time)))
        steps.append(
            replace(other.step, difference=longer * other.step.difference, residual=longer * other.step.residual)
        )
    if step.unrelated:
        return not neighbours or any(step.residual > 1.5 * other.step.residual for other in neighbours)
    return step.residual > VISIBLE_CUT and bool(steps) and all(is_cut(step, other) for other in steps)


def _watched(frames: Iterator[Frame]) -> Iterator[Frame]:
    """Pass frames through, and warn once if they are interlaced."""
    votes, recent, warned = InterlaceVotes(), [], False
    for frame in chain(frames, [None]):
        if frame:
            recent.append(planes_of(as_planar(frame.data))[0])
        if len(recent) == 3:
            votes.add(looks_interlaced(*recent))
            recent.clear()
        if not warned and (votes.certain if frame else votes.interlaced):
            log.warning("This video is interlaced, and new frames will be combed; add --deinterlace")
            warned = True
        if frame:
            yield frame


def _fields(frames: Iterator[Frame]) -> Iterator[Frame]:
    """A frame for each field, by bwdif. The field order comes from the pictures, since flags lie."""
    head = list(islice(frames, LOOK_AHEAD))
    lumas = [planes_of(as_planar(frame.data))[0] for frame in head]
    lead = sum(bottom_field_lead(*lumas[i : i + 3]) for i in range(len(lumas) - 2))
    template, tick = as_planar(head[0].data), Fraction(1, 90_000)
    graph = av.filter.Graph()
    source = graph.add_buffer(width=template.width, height=template.height, format=template.format, time_base=tick)
    bwdif = graph.add("bwdif", f"mode=send_field:deint=all:parity={'bff' if lead > 0 else 'tff'}")
    graph.link_nodes(source, bwdif, graph.add("buffersink")).configure()
    for frame in chain(head, frames, [None]):
        data = None
        if frame:
            data = frame.data.reformat(template.width, template.height, template.format.name)
            data.pts, data.time_base = round(frame.time / tick), tick
        graph.vpush(data)
        while True:
            try:
                field = graph.vpull()
            except (av.BlockingIOError, av.EOFError):
                break
            yield Frame(0, (field.pts or 0) * tick / 2, False, field)
