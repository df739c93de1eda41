"""Jobs that no one means to start, and results that are not what the source implies."""

from pathlib import Path

import numpy as np

from adaconv.console import log
from adaconv.errors import require
from adaconv.model.inference.outputs import Output
from adaconv.video.reading.survey import Survey

LONGEST_PAUSE = 6 * 3600  # seconds between two frames
MOST_FRAMES = 12_000_000  # over a day at 120 fps
HEADER_TOLERANCE = 1.0  # seconds


def check_job(output: Output) -> None:
    """Before the work. Raises `AdaconvError` for a job beyond the limits, and warns of what the source lacks."""
    footage, retiming, source = output.footage, output.retiming, output.footage.files[0]
    if footage.length is None:
        return
    start = float(retiming.start)
    times = np.append(footage.times, footage.length).clip(start, start + retiming.end)
    pauses = np.diff(times)
    require(
        pauses.max() <= LONGEST_PAUSE,
        f"{source} shows one frame for {pauses.max() / 3600:,.1f} hours, from {times[pauses.argmax()]:,.1f} s on, so a "
        f"timestamp is probably wrong; the limit is {LONGEST_PAUSE // 3600} hours. --start and --duration take a part",
    )
    require(
        output.expected_frames <= MOST_FRAMES,
        f"{source} would become {output.expected_frames:,} frames; the limit is {MOST_FRAMES:,}. "
        "Ask for fewer, or take a part with --start and --duration",
    )
    if footage.survey:
        _warn_of_missing_parts(source, footage.survey)


def _warn_of_missing_parts(source: Path, found: Survey) -> None:
    end = max(found.ends.values())
    if found.stated_duration > end + HEADER_TOLERANCE:
        log.warning("%s is cut short: it holds %.1f s of the %.1f s that it states", source, end, found.stated_duration)
    if found.successor is not None:
        log.warning(
            "%s goes on in video track %d, which is not interpolated; split it into its recordings",
            source,
            found.successor,
        )
    if found.unlisted:
        log.warning("Leaving out %d tracks that begin too late in %s to be found", found.unlisted, source)


def check_frame_count(output: Output) -> None:
    """The last original frame may be shown for one of its intervals more or less."""
    made, expected, retiming = output.store.frames, output.expected_frames, output.retiming
    one_original = max(1.0, float(retiming.rate * retiming.slow / output.footage.info.rate))
    if output.footage.length is not None and abs(made - expected) > one_original:
        log.warning(
            "The result has %s frames, but the packets of %s imply %s; some of it may be damaged",
            f"{made:,}",
            output.footage.files[0],
            f"{expected:,}",
        )
