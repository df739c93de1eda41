"""Reading a new video back, to compare its frames and its tracks' lengths with what they should be."""

from fractions import Fraction
from pathlib import Path

import numpy as np

from adaconv.console import log
from adaconv.errors import require
from adaconv.video.reading.containers import main_stream, open_container
from adaconv.video.reading.contents import Track, paired, read_contents
from adaconv.video.reading.survey import survey

Span = tuple[float, float]  # start and end, in seconds after the first picture
TOLERANCE = 0.15  # seconds; encoders pad their last packet
FRAME_TOLERANCE = 0.0016  # seconds; in WebM, a frame's time is rounded to milliseconds up to three times
REMEDY = "the work is kept, so run the same command with another ffmpeg on PATH"


def check_lengths(path: Path, frames: int, rate: Fraction, spans: list[tuple[Track, Span | None]]) -> None:
    """`spans` has each wanted track, and when it should play, if that is known.

    Raises `AdaconvError` if frames are missing or off their times, and warns of each track that has another length.
    """
    with open_container(path) as container:
        video = main_stream(container).index
    found = survey(path, video, rate)
    require(
        len(found.times) == frames,
        f"the new video has {len(found.times):,} frames, and should have {frames:,}; {REMEDY}",
    )
    error = np.abs(found.times - found.times[0] - np.arange(frames) / float(rate)).max()
    require(
        error <= FRAME_TOLERANCE,
        f"the new video's frames are up to {1000 * error:.0f} ms from their times at {float(rate):.6g} fps; {REMEDY}",
    )
    pairs = paired([track for track, _ in spans], read_contents(path, found.probing).tracks)
    for (track, wanted), other in zip(spans, pairs, strict=True):
        if wanted is None or other is None:
            continue
        start, end = (times.get(other.index, found.times[0]) - found.times[0] for times in (found.starts, found.ends))
        if abs(end - wanted[1]) > TOLERANCE or start - wanted[0] > TOLERANCE:  # silence may come first
            log.warning(
                "%s track %d plays from %.2f to %.2f s, and should from %.2f to %.2f s",
                track.kind,
                track.index,
                start,
                end,
                *wanted,
            )
