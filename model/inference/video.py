"""Interpolating a whole video, animation or image sequence: a higher frame rate, or slow motion."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, closing, redirect_stdout, suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from os import PathLike
from pathlib import Path

import av
import numpy as np

from adaconv.console import log, progress
from adaconv.errors import AdaconvError, UnusableVideo, require
from adaconv.model.inference.function import Function
from adaconv.model.inference.interpolator import Interpolator, as_interpolator, explaining_sizes
from adaconv.model.inference.journal import WORTH_KEEPING, Journal, journal_of_job, passing_journal
from adaconv.model.inference.options import VideoOptions
from adaconv.model.inference.outputs import Output, output_for
from adaconv.model.inference.rendering import LOOK_BACK, Renderer
from adaconv.video.reading.fields import PIPE_FRAMES, without_telecine
from adaconv.video.reading.footage import Footage, open_footage
from adaconv.video.reading.pipe import PIPE, open_pipe
from adaconv.video.reading.survey import Survey
from adaconv.video.reading.timeline import ReadOptions, spans
from adaconv.video.writing.stores import PipeClosed

LONGEST_MOVE = Fraction(1, 2)  # seconds; across a longer gap between two frames, the picture is held and then moves
LONGEST_MOVE_FRAMES = 3  # frame intervals that replace `LONGEST_MOVE`, in a video so slow that they are longer
CLOCK_RESET = "timestamps go back"

LONGEST_PAUSE = 6 * 3600  # seconds between two frames; a longer pause is taken for a wrong timestamp
MOST_FRAMES = 12_000_000  # in an output, which is over a day at 120 fps
HEADER_TOLERANCE = 1.0  # seconds by which a video may be shorter than its header says, with no warning


@dataclass(frozen=True)
class VideoResult:
    frames: int
    rate: Fraction
    cuts: int
    cut_times: tuple[float, ...] = ()  # seconds into the source at which each new shot starts


def interpolate_video(
    source: str | PathLike[str],
    out: str | PathLike[str],
    options: VideoOptions | None = None,
    *,
    interpolator: Interpolator | Function | None = None,
) -> VideoResult:
    """Write `source` to `out` at a higher frame rate or slowed down, streaming in constant memory.

    Either may be a video, a GIF, WebP or APNG animation, a folder of numbered images, or a pattern such as
    `shot_%04d.png`. After a stop of any kind, the same call continues. Either may also be `-`, for Y4M on standard
    input or output; such a job cannot be continued. `interpolator` may also be a function from two uint8 RGB frames to
    the one between, or a torch module.

    Returns the output's frame count and rate, and the cuts that were held. Raises `AdaconvError` if the source
    cannot be read, or `out` exists or has an unknown format.
    """

    def make_output(footage: Footage, options: VideoOptions) -> Output:
        require(
            options.input_rate is None or footage.info.clock != "stamps",
            f"--input-fps is for numbered images and bare streams, and {source} has its own timing",
        )
        return output_for(out, footage, options)

    return run_job(Path(source), make_output, options or VideoOptions(), interpolator)


def run_job(
    source: Path,
    make_output: Callable[[Footage, VideoOptions], Output],
    options: VideoOptions,
    interpolator: Interpolator | Function | None,
) -> VideoResult:
    try:
        output = make_output(_open(source, options), options)
        output.check()
        check_job(output)
        interpolator = as_interpolator(interpolator)
        with _journal_for(output, interpolator) as journal, explaining_sizes():
            output.open(journal)
            prints = sys.stderr if output.path == PIPE else sys.stdout  # a user's model may print
            with closing(output.store), suppress(PipeClosed), redirect_stdout(prints):
                end = _render(output, interpolator, journal)
                check_frame_count(output)
                output.finish(journal, end)
            cuts = tuple(map(float, journal.cuts))
    except UnusableVideo as verdict:
        remedy = "; give one video, or two images" if verdict.reason in ("not a video", "no video stream") else ""
        raise AdaconvError(f"cannot interpolate {source}: {verdict}{remedy}") from None
    except av.PatchWelcomeError:
        raise AdaconvError(f"cannot interpolate {source}: it uses something that FFmpeg cannot read") from None
    return VideoResult(output.store.frames, output.retiming.rate, len(cuts), cuts)


def _open(source: Path, options: VideoOptions) -> Footage:
    if source == PIPE:
        footage = open_pipe(options.input_rate, PIPE_FRAMES if options.deinterlace else 1)
    else:
        footage = open_footage(source, options.input_rate, options.window)
    return without_telecine(footage, options.window) if options.deinterlace and not footage.delays else footage


def _journal_for(output: Output, interpolator: Interpolator) -> AbstractContextManager[Journal]:
    if PIPE in (output.path, *output.footage.files):
        return passing_journal(None if output.path == PIPE else output.path)
    return journal_of_job(output.path, output.footage.files, output.options, interpolator)


def _render(output: Output, interpolator: Interpolator, journal: Journal) -> Fraction:
    """Store the frames that are still missing. Returns the source's time at which the last one ends."""
    footage, options, timestamps, store = output.footage, output.options, output.timestamps, output.store
    if store.frames:
        log.info("Continuing from frame %d", store.frames)
    start = max(Fraction(0), timestamps[max(0, store.frames - 1)] - LOOK_BACK)
    reading = ReadOptions(
        start=Fraction(0) if CLOCK_RESET in journal else start,
        deinterlace=output.splits_fields,
        find_cuts=options.cuts == "hold",
        keep_repeats=output.keeps_repeats,
        placement=output.placement,
        loop=options.loop,
        on_reset=partial(journal.note, CLOCK_RESET),
    )
    workers = interpolator.frames_at_once(footage.info.width, footage.info.height)
    longest_move = max(LONGEST_MOVE, LONGEST_MOVE_FRAMES / footage.info.rate)
    renderer = Renderer(output.adapter(interpolator), workers, timestamps, longest_move, compare=options.compare)
    with (
        progress("Interpolating", max(0, output.expected_frames - store.frames) or None) as bar,
        closing(renderer.pictures(spans(footage, reading), store.frames, journal.note_cut)) as pictures,
    ):
        for done, picture in enumerate(pictures, 1):
            store.write(picture)
            if store.frames > 1:  # the first is an original
                journal.note(WORTH_KEEPING)
            bar.update(done, note=f"{store.frames:,} frames")
    require(store.frames > 0, f"--start {options.start} is past the end, at {float(renderer.end):.1f} s")
    return renderer.end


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
