"""Reading a new video back, to compare its frames and its tracks' lengths with what they should be."""

from fractions import Fraction
from pathlib import Path

from adaconv.console import log
from adaconv.errors import require
from adaconv.video.containers import main_stream, open_container
from adaconv.video.contents import Track, paired, read_contents
from adaconv.video.survey import survey

TOLERANCE = 0.15  # seconds of the source; encoders pad their last packet, and the stretching of sound loses a little


def check_lengths(path: Path, frames: int, rate: Fraction, ends: list[tuple[Track, float | None]], slow: float) -> None:
    """`ends` has each wanted track, and when it should end after the first picture, if that is known.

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
    pairs = paired([track for track, _ in ends], read_contents(path, found.probing).tracks)
    for (track, wanted), other in zip(ends, pairs, strict=True):
        if wanted is None or other is None:
            continue
        end = found.ends.get(other.index, found.times[0]) - found.times[0]
        if abs(end - wanted) > TOLERANCE * slow:
            log.warning("%s track %d ends at %.2f s, and should end at %.2f s", track.kind, track.index, end, wanted)
