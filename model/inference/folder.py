"""Interpolating every video in a folder."""

import os
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from adaconv.console import log
from adaconv.errors import AdaconvError, require
from adaconv.files import check_target, is_lfs_pointer, printable, read_record, write_record
from adaconv.model.custom.fingerprint import as_before_running
from adaconv.model.custom.importing import users_traceback
from adaconv.model.inference.function import Function
from adaconv.model.inference.interpolator import Interpolator, as_interpolator
from adaconv.model.inference.journal import job_key
from adaconv.model.inference.options import VideoOptions
from adaconv.model.inference.outputs import SUFFIXES, file_output, refuse_to_replace
from adaconv.model.inference.video import VideoResult, run_job
from adaconv.video.pixels.images import STUDIO
from adaconv.video.reading.decoding import extent
from adaconv.video.reading.footage import is_animation
from adaconv.video.reading.image_video import are_frames, sequences_among
from adaconv.video.reading.names import OTHER_SUFFIXES, VIDEO_SUFFIXES, numbered_images, walk

FRAMES_PER_STRAY = 3  # a folder with this many numbered images for each video is a sequence; its videos are left out
RECORD = ".adaconv-done.json"  # in the output folder: which job made each file


@dataclass(frozen=True)
class FolderResult:
    written: dict[Path, VideoResult] = field(default_factory=dict)  # by output
    skipped: list[Path] = field(default_factory=list)  # outputs that an earlier call made
    failed: dict[Path, str] = field(default_factory=dict)  # by source: the error


def videos_in(folder: Path, out: Path) -> list[Path]:
    """Every file that may be one, with subfolders, but not hidden ones or `out`."""
    files = sorted(file for _, files in walk(folder, exclude=out) for file in files)
    others = {*OTHER_SUFFIXES, *STUDIO}
    return [file for file in files if file.suffix.lower() not in others or is_animation(file)]


def sequence_in(folder: Path, out: Path) -> Path | None:
    """The source to interpolate if the folder is one of numbered images, and None if it is one of videos.

    A stray preview or project file does not hide the frames, and a few photos do not hide videos.
    """
    files = videos_in(folder, out)
    images = numbered_images(folder)
    if len(images) < 2:
        return None if files else folder
    videos = [file for file in files if _is_video(file)]
    if not videos:
        return folder
    if images[0][1].suffix.lower() in STUDIO:  # nobody keeps photos in those
        pattern, frames = folder, len(images)
    else:
        series = sequences_among(sorted(set(folder.glob("[!.]*")) - set(videos)))
        pattern = max(series, key=lambda name: len(series[name]), default=folder)
        if not series or not are_frames(series[pattern]):
            return None
        frames = len(series[pattern])
    if frames < FRAMES_PER_STRAY * len(videos):
        log.warning("Taking the videos of %s, and passing over the numbered images %s", folder, pattern.name)
        return None
    log.warning("Taking the numbered images %s, and passing over %s", pattern, ", ".join(v.name for v in videos))
    return pattern


def _is_video(file: Path) -> bool:
    with suppress(OSError):
        return file.suffix.lower() in VIDEO_SUFFIXES or is_animation(file) or extent(file)[0] > 0
    return False


def _is_text(file: Path) -> bool:
    """Such as a README, under a name that says nothing."""
    if file.suffix or is_lfs_pointer(file):
        return False
    with file.open("rb") as start:
        return b"\0" not in start.read(4096)


def interpolate_folder(
    source: str | PathLike[str],
    out: str | PathLike[str],
    options: VideoOptions | None = None,
    *,
    interpolator: Interpolator | Function | None = None,
) -> FolderResult:
    """Run `interpolate_video` on each video and animation under `source`, to the same name under `out`.

    A format that cannot be written becomes .mp4. Returns what was written, skipped as done, and failed; a bad
    file stops nothing. Raises `AdaconvError` if `source` holds no video, or an output would replace one.
    """
    source, out = Path(source), Path(out)
    options = options or VideoOptions()
    videos = videos_in(source, out) if source.is_dir() else []
    require(bool(videos), f"{source} is no folder of videos; check the path")
    require(source.resolve() != out.resolve(), f"the output {out} is also the input; give another folder")
    names = _output_names([video.relative_to(source) for video in videos])
    jobs = [_Job(video, out / name, name.as_posix()) for video, name in zip(videos, names, strict=True)]
    check_target(out / RECORD)
    batch = _Batch(out, options, as_interpolator(interpolator))

    protected = list(videos)
    # Where `out` lies in `source`, a video there is the user's own unless we have made it.
    if options.overwrite and out.resolve().is_relative_to(source.resolve()):
        protected += [job.target for job in jobs if job.name not in batch.done]
    _refuse_inputs([job.target for job in jobs], protected)

    due = [job for job in jobs if batch.is_due(job)]
    for number, job in enumerate(due, 1):
        log.info("%d of %d: %s", number, len(due), printable(job.video))
        batch.run(job)
    return batch.result


class _Job(NamedTuple):
    video: Path
    target: Path
    name: str  # of the target, in the record


class _Batch:
    """The jobs of one call: what becomes of each, and the record of those that are done."""

    def __init__(self, out: Path, options: VideoOptions, interpolator: Interpolator) -> None:
        self._out, self._options, self._interpolator = out, options, interpolator
        self._identity = as_before_running(interpolator.identity)
        self.done = read_record(out / RECORD, dict[str, str]) or {}
        self.result = FolderResult()

    def is_due(self, job: _Job) -> bool:
        """If it is not, it is noted as skipped or failed."""
        try:
            check_target(job.target)
            if job.target.exists() and self.done.get(job.name) == self._key(job):
                self.result.skipped.append(job.target)
                return False
            refuse_to_replace(job.target, self._options)
        except (AdaconvError, OSError) as error:
            self._fail(job, error)
            return False
        return True

    def run(self, job: _Job) -> None:
        try:
            if _is_text(job.video):
                log.info("It is text, so passing over it")
                return
            key = self._key(job)
            make_output = partial(file_output, job.target)
            self.result.written[job.target] = run_job(job.video, make_output, self._options, self._interpolator)
        except Exception as error:  # whatever a damaged file sets off, the others are still to be done
            self._fail(job, error)
            return
        self.done[job.name] = key
        write_record(self._out / RECORD, self.done)

    def _key(self, job: _Job) -> str:
        return job_key([job.video], self._options, self._identity)

    def _fail(self, job: _Job, error: Exception) -> None:
        message = str(error) if isinstance(error, AdaconvError) else f"{type(error).__name__}: {error}"
        self.result.failed[job.video] = message
        log.warning("%s failed: %s", printable(job.video), message)
        for line in users_traceback(error).splitlines():
            log.info("%s", line)


def _output_names(videos: list[Path]) -> list[Path]:
    """A video keeps its name if its format can be written. No two get the same, even on a disk that ignores case."""

    def folded(name: Path) -> str:
        return str(name).casefold()

    stems = Counter(folded(video.with_suffix("")) for video in videos)
    taken = {folded(video) for video in videos}
    names = []
    for name in videos:
        if name.suffix.lower() not in SUFFIXES:
            alone = stems[folded(name.with_suffix(""))] == 1
            name = name.with_name(f"{name.stem if alone else name.name}.mp4")
            while folded(name) in taken:
                name = name.with_name(f"{name.name}.mp4")
            taken.add(folded(name))
        names.append(name)
    return names


def _refuse_inputs(targets: list[Path], videos: list[Path]) -> None:
    """One video's output may be another video."""

    def identity(path: Path) -> tuple[int, int]:
        status = path.stat()
        return status.st_dev, status.st_ino

    inputs = set(map(identity, filter(os.path.exists, videos)))
    for target in filter(os.path.exists, targets):
        require(identity(target) not in inputs, f"the output {target} is also an input; give another folder")
