"""A video as spans of time between distinct pictures, each marked as motion or a cut."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import chain, islice, pairwise

from adaconv.console import log
from adaconv.dataset.settings import SHORT_SIDE
from adaconv.video.judging.continuity import CONTINUITY, Change, breaks_shot, has_small_motion, is_repeat
from adaconv.video.judging.interlacing import InterlaceVotes, bottom_field_lead, looks_interlaced
from adaconv.video.pixels.picture import Picture, as_planar, planes_of
from adaconv.video.reading.decoding import Frame, VideoInfo, scaled_size
from adaconv.video.reading.fields import split_fields
from adaconv.video.reading.footage import Footage
from adaconv.video.reading.pacing import Placement

MAX_REPEATS = 3  # copies of one picture in a row; more are a pause, and not a change of frame rate
SNAP = Fraction(11, 10_000)  # seconds; Matroska rounds timestamps to milliseconds
MOST_SET_BACK = Fraction(1, 4)  # seconds; a frame that is stamped less early than this only shares another's time
LOOK_AHEAD = 12  # frames examined for the field order
INTERLACED_ADVICE = "This video is interlaced, and new frames will be combed; add --deinterlace"


@dataclass(frozen=True)
class Span:
    start: Frame
    end: Frame
    cut: bool


@dataclass(frozen=True)
class _Move:
    start: Frame
    end: Frame
    change: Change
    pictures: tuple[Picture, Picture]

    def is_repeat_before(self, move: "_Move") -> bool:
        return is_repeat(self.change.step, move.change.step) and not has_small_motion(*self.pictures)

    @property
    def still(self) -> bool:
        """Whether nothing visibly changed."""
        step = self.change.step
        return step.difference < CONTINUITY.repeat_ceiling and step.peak <= CONTINUITY.repeat_peak


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a timeline. Times are seconds from the footage's first frame."""

    start: Fraction = Fraction(0)  # spans that end before this may be left out, or be judged wrongly
    deinterlace: bool = False
    find_cuts: bool = True
    keep_repeats: bool = False
    placement: Placement | None = None
    loop: bool = False  # the last picture moves on to the first
    on_reset: Callable[[], None] = lambda: None  # told when timestamps go back; `start` cannot be found by them then


def spans(footage: Footage, options: ReadOptions) -> Iterator[Span]:
    """Unless it loops, the last span holds the last picture until the end."""
    info = footage.info
    interval = 1 / info.rate
    if options.deinterlace:
        interval /= 2
    elif footage.first_field and not footage.is_film:
        log.warning(INTERLACED_ADVICE)

    def pictures(start: Fraction) -> Iterator[Frame]:
        if options.deinterlace:
            return split_fields(footage.frames(start), _bottom_field_first(footage), interval)
        is_unknown = footage.is_video and not (footage.is_film or footage.first_field)
        return _watched(footage.frames(start)) if is_unknown else footage.frames(start)

    timed = _on_clock(pictures(options.start), footage.first.time, interval, options.on_reset)
    if options.placement:
        timed = _placed(timed, options.placement)
    last, frames = _peek(timed)
    moves = _moves(frames, info)
    if not options.keep_repeats:
        moves = _without_repeats(moves)
    before = None
    for move, after in pairwise(chain(moves, [None])):
        assert move
        cut = options.find_cuts and breaks_shot(move.change, [other.change for other in (before, after) if other])
        yield Span(move.start, move.end, cut)
        last, before = move.end, move
    duration = footage.delays[-1] if footage.delays else interval
    if not options.deinterlace and last.data.duration and info.time_base:
        stated = last.data.duration * info.time_base
        duration = stated if abs(stated - interval) > SNAP else interval
    end = next(pictures(Fraction(0))) if options.loop else last
    yield Span(last, replace(end, time=last.time + duration), cut=False)


def _peek(frames: Iterator[Frame]) -> tuple[Frame, Iterator[Frame]]:
    first = next(frames)
    return first, chain([first], frames)


def _on_clock(
    frames: Iterator[Frame], origin: Fraction, interval: Fraction, on_reset: Callable[[], None]
) -> Iterator[Frame]:
    """Rising times from `origin`, with rounding undone. Where timestamps go far back, time goes on."""
    previous = -interval
    for frame in frames:
        if frame.time - origin < previous - MOST_SET_BACK:
            origin = frame.time - previous - interval
            on_reset()
        time = max(frame.time - origin, previous + SNAP / 2)
        nearest = round(time / interval) * interval
        previous = nearest if abs(time - nearest) <= SNAP and nearest > previous else time
        yield replace(frame, time=previous)


def _placed(frames: Iterator[Frame], placement: Placement) -> Iterator[Frame]:
    previous = None
    for frame in frames:
        time = placement(frame.time)
        previous = time if previous is None else max(time, previous + placement.tick)
        yield replace(frame, time=previous)


def _moves(frames: Iterator[Frame], info: VideoInfo) -> Iterator[_Move]:
    size = scaled_size(info, SHORT_SIDE)
    pictures = ((frame, Picture(frame.data, info.orientation, size)) for frame in frames)
    for (start, before), (end, after) in pairwise(pictures):
        yield _Move(start, end, Change(before.thumbnail, after.thumbnail, end.time - start.time), (before, after))


def _without_repeats(moves: Iterator[_Move]) -> Iterator[_Move]:
    """Let the motion after a repeated picture start from its first showing."""
    waiting: list[_Move] = []
    paused = False
    for move in moves:
        if move.still and not paused and len(waiting) < MAX_REPEATS:
            waiting.append(move)
            continue
        if waiting and not move.still and all(copy.is_repeat_before(move) for copy in waiting):
            start = replace(move.start, time=waiting[0].start.time)
            move = replace(move, start=start, change=replace(move.change, seconds=move.end.time - start.time))
        else:
            yield from waiting
        yield move
        waiting, paused = [], move.still
    yield from waiting


def _watched(frames: Iterator[Frame]) -> Iterator[Frame]:
    """Pass frames through, and warn once if they are interlaced."""
    votes = InterlaceVotes()
    recent = []
    warned = False
    for frame in frames:
        recent.append(planes_of(as_planar(frame.data))[0])
        if len(recent) == 3:
            votes.add(looks_interlaced(*recent))
            recent.clear()
        if votes.certain and not warned:
            log.warning(INTERLACED_ADVICE)
            warned = True
        yield frame
    if votes.interlaced and not warned:
        log.warning(INTERLACED_ADVICE)


def _bottom_field_first(footage: Footage) -> bool:
    """From the pictures, since flags lie. A Y4M header decides only if nothing moves in them."""
    lumas = [planes_of(as_planar(frame.data))[0] for frame in islice(footage.frames(Fraction(0)), LOOK_AHEAD)]
    is_combed = any(looks_interlaced(*lumas[i : i + 3]) for i in range(len(lumas) - 2))
    if footage.first_field in ("t", "b") and not is_combed:
        return footage.first_field == "b"
    return sum(bottom_field_lead(*lumas[i : i + 3]) for i in range(len(lumas) - 2)) > 0
