"""Reading a new video back, to compare its frames and its tracks' lengths with what they should be."""

from fractions import Fraction
from pathlib import Path

from adaconv.console import log
from adaconv.errors import require
from adaconv.video.reading.containers import main_stream, open_container
from adaconv.video.reading.contents import Track, paired, read_contents
from adaconv.video.reading.survey import survey

Span = tuple[float, float]  # start and end, in seconds after the first picture
TOLERANCE = 0.15  # seconds of the source; encoders pad their last packet, and the stretching of sound loses a little


def check_lengths(path: Path, frames: int, rate: Fraction, spans: list[tuple[Track, Span | None]], slow: float) -> None:
    """`spans` has each wanted track, and when it should play, if that is known.

    Raises `AdaconvError` if frames are missing, and warns of each track that has another length.
    """
    with open_container(path) as container:
        video = main_stream(container).index
    found = survey(path, video, rate)
    require(
        len(found.times) == frames,
        f"the new video has {len(found.times):,} frames, and should have {frames:,}; "
        "the work is kept, so run the same command with another ffmpeg on PATH",
    )
    pairs = paired([track for track, _ in spans], read_contents(path, found.probing).tracks)
    for (track, wanted), other in zip(spans, pairs, strict=True):
        if wanted is None or other is None:
            continue
        start, end = (times.get(other.index, found.times[0]) - found.times[0] for times in (found.starts, found.ends))
        if abs(end - wanted[1]) > TOLERANCE * slow or start - wanted[0] > TOLERANCE * slow:  # silence may come first
            log.warning(
                "%s track %d plays from %.2f to %.2f s, and should from %.2f to %.2f s",
                track.kind,
                track.index,
                start,
                end,
                *wanted,
            )
