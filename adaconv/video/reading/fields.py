"""What --deinterlace does, by FFmpeg's filters: make a frame of each field, or if it is film, undo its telecine.

Telecine shows four frames of film as five of video, for two fields and three in turn.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import chain, dropwhile, islice

import av
import av.filter
import numpy as np

from adaconv.console import log
from adaconv.video.judging.interlacing import FEWEST_ROWS, looks_interlaced, sampled_columns
from adaconv.video.pixels.picture import as_planar, planes_of
from adaconv.video.reading.decoding import Frame
from adaconv.video.reading.footage import Footage, Part
from adaconv.video.reading.survey import MPEG_CLOCK

TICK = Fraction(1, MPEG_CLOCK)
CYCLE, FILM_CYCLE = 5, 4  # frames of video, and the frames of film in them
STRETCH = 4 * CYCLE + 2  # frames in a row that are examined for telecine
STRETCHES = 7  # over the whole video, or the part that is wanted
PIPE_FRAMES = STRETCH * STRETCHES  # a pipe is judged by its start
COLUMNS = 192  # that are sampled across a frame
# Shares of a frame's combing that a neighbour's field takes away:
MENDED = 0.7  # from which it is a mix of two frames of film
UNMENDED = 0.15  # up to which it is not
NOISE = 0.05  # squared grey levels of combing that mean nothing
LEAD_IN = 2 * CYCLE  # frames that the filters are given before those that are wanted


def split_fields(frames: Iterator[Frame], bottom_first: bool, interval: Fraction) -> Iterator[Frame]:
    """A frame for each field. A second field comes within `interval` of the first, even before a pause."""
    bwdif = ("bwdif", f"mode=send_field:deint=all:parity={'bff' if bottom_first else 'tff'}")
    first_field = None  # its time, while the second is to come
    for field in _filtered(frames, [bwdif]):
        time = (field.pts or 0) * TICK / 2
        if first_field is not None and not first_field < time <= first_field + interval:
            time = first_field + interval
        first_field = time if first_field is None else None
        yield Frame(0, time, False, field)


def _filtered(frames: Iterator[Frame], filters: list[tuple[str, str]]) -> Iterator[av.VideoFrame]:
    """Through filters, each with its options. Frames are stamped in `TICK`."""
    first = next(frames, None)
    if first is None:
        return
    template = as_planar(first.data)
    graph = av.filter.Graph()
    size = f"{template.width}x{template.height}"
    colours = f"pix_fmt={template.format.name}:colorspace={template.colorspace}:range={template.color_range}"
    # `decimate` wants a rate, which only its own stamps depend on.
    source = graph.add("buffer", f"video_size={size}:{colours}:time_base={TICK}:frame_rate=30")
    graph.link_nodes(source, *(graph.add(*one) for one in filters), graph.add("buffersink")).configure()
    for frame in chain([first], frames, [None]):
        data = None
        if frame:
            data = frame.data.reformat(template.width, template.height, template.format.name)
            data.pts, data.time_base = round(frame.time / TICK), TICK
        graph.vpush(data)
        while True:
            try:
                yield graph.vpull()
            except (av.BlockingIOError, av.EOFError):
                break


def without_telecine(footage: Footage, part: Part) -> Footage:
    """The film that it holds, if most of that part is telecined; otherwise its own frames."""
    verdicts = [_is_telecine(stretch) for stretch in _stretches(footage, part)]
    if verdicts.count(True) <= verdicts.count(False):
        return replace(
            footage, frames=lambda start: _watching(footage.frames(start), footage.first.time, is_film=False)
        )
    rate = footage.info.rate * FILM_CYCLE / CYCLE
    log.info("This is film with 3:2 pulldown, so taking its own %.5g frames a second", rate)

    def frames(start: Fraction) -> Iterator[Frame]:
        source = footage.frames(max(Fraction(0), start - LEAD_IN / footage.info.rate))
        source = _watching(source, footage.first.time, is_film=True)
        return _film(dropwhile(lambda frame: _number_of(frame, footage) % CYCLE, source), rate)

    times = (footage.times[::CYCLE, None] + np.arange(FILM_CYCLE) / float(rate)).ravel()
    times = times[: max(1, len(footage.times) * FILM_CYCLE // CYCLE)]
    info = replace(footage.info, rate=rate, time_base=None)
    return replace(footage, info=info, frames=frames, times=np.unique(times), is_film=True)


def _number_of(frame: Frame, footage: Footage) -> int:
    """Wherever reading began. So a job that continues has the cycles of one that never stopped."""
    return int(np.searchsorted(footage.times, float(frame.time - footage.first.time - 1 / footage.info.rate / 2)))


def _film(frames: Iterator[Frame], rate: Fraction) -> Iterator[Frame]:
    """Each cycle keeps its time, so the sound stays in step. A field that a cut has left alone is deinterlaced."""
    starts: deque[Fraction] = deque()

    def noting_cycles() -> Iterator[Frame]:
        for number, frame in enumerate(frames):
            if number % CYCLE == 0:
                starts.append(frame.time)
            yield frame

    filters = [
        ("fieldmatch", "order=tff:mode=pcn:combmatch=full"),  # it tries both neighbours, so the order does not matter
        ("bwdif", "mode=send_frame:deint=interlaced"),
        ("decimate", f"cycle={CYCLE}"),
    ]
    for number, data in enumerate(_filtered(noting_cycles(), filters)):
        if number % FILM_CYCLE == 0:
            start = starts.popleft()
        yield Frame(0, start + number % FILM_CYCLE / rate, False, data)


def _stretches(footage: Footage, part: Part) -> Iterator[list[np.ndarray]]:
    """Of luma planes."""
    if footage.length is None:
        opening = _lumas(islice(footage.frames(Fraction(0)), PIPE_FRAMES))
        yield from (opening[start : start + STRETCH] for start in range(0, len(opening), STRETCH))
        return
    start, duration = part
    end = min(footage.length, start + duration if duration else footage.length)
    last_start = max(0.0, float(end - (STRETCH + 1) / footage.info.rate))
    start = min(start, Fraction(last_start))  # a part that is too short to tell is judged with what comes before it
    count = min(STRETCHES, 1 + int((last_start - start) * footage.info.rate / CYCLE))
    for time in map(Fraction, np.linspace(float(start), float(last_start), count)):
        frames = (frame for frame in footage.frames(time) if frame.time - footage.first.time >= time)
        yield _lumas(islice(frames, STRETCH))


def _lumas(frames: Iterable[Frame]) -> list[np.ndarray]:
    return [planes_of(as_planar(frame.data))[0] for frame in frames]


def _is_telecine(lumas: list[np.ndarray]) -> bool | None:
    """False if it is interlaced video, and None if it does not tell.

    In film, one or two frames of each five mix two pictures, and a neighbour has the field that mends them.
    """
    if len(lumas) < 2 * CYCLE + 2 or len({luma.shape for luma in lumas}) > 1 or len(lumas[0]) < FEWEST_ROWS:
        return None
    planes = [sampled_columns(luma, COLUMNS).astype(np.float32) for luma in lumas]
    threes = list(zip(planes, planes[1:], planes[2:], strict=False))[: (len(planes) - 2) // CYCLE * CYCLE]
    combing = [[_combing(frame, other) for other in (frame, before, after)] for before, frame, after in threes]
    by_phase = np.reshape(combing, (-1, CYCLE, 3)).mean(0)
    mended = (by_phase[:, 0] - by_phase[:, 1:].min(1)) / (np.ptp(by_phase, axis=1) + NOISE)
    *_, third, _, most = np.sort(mended)
    if most > MENDED and third < UNMENDED:
        return True
    verdicts = [looks_interlaced(*three) for three in threes]
    return False if most < MENDED / 2 and verdicts.count(True) > len(verdicts) / 2 else None


def _combing(top_from: np.ndarray, bottom_from: np.ndarray) -> float:
    """Of one frame's top field, woven with another's bottom field."""
    return float(np.square(bottom_from[1:-1:2] - (top_from[:-2:2] + top_from[2::2]) / 2).mean())


def _watching(frames: Iterator[Frame], origin: Fraction, *, is_film: bool) -> Iterator[Frame]:
    """Pass frames on, and warn once if two stretches in a row are of the other kind."""
    recent: list[Frame] = []
    suspect: Frame | None = None  # the start of the last stretch that told, if it was of the other kind
    for frame in frames:
        yield frame
        recent.append(frame)
        if len(recent) < STRETCH:
            continue
        start, verdict, recent = recent[0], _is_telecine(_lumas(recent)), []
        if verdict is None:
            continue
        if verdict != is_film and suspect:
            log.warning(
                "From about %.1f s this is %s, unlike what was examined, and will judder; make that part by itself, "
                "from a file, with --start and --duration",
                suspect.time - origin,
                "interlaced video" if is_film else "film with 3:2 pulldown",
            )
            yield from frames
            return
        suspect = start if verdict != is_film else None
