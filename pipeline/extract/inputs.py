"""An input on disk is a video file, a pattern of numbered images, or a folder of short clips. Here all read alike.

Probing one names it by its content, and guesses how long it will take to decode.
"""

import hashlib
import math
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path

from adaconv.dataset.manifest import WORK
from adaconv.errors import AdaconvError
from adaconv.files import content_id, read_record, stamp, write_record
from adaconv.pipeline.cluster import sandbox
from adaconv.pipeline.extract.rules import Rules
from adaconv.pipeline.time_left import Extent
from adaconv.video.pixels.images import TIFF, image_size
from adaconv.video.reading.decoding import Video, extent, open_video
from adaconv.video.reading.image_video import clips_of, images_id, names_images, open_images

USUAL_PIXELS = 1280 * 720  # of a frame, for a video whose header does not say
USUAL_FRAME_BYTES = 8000  # of a frame in a video file, for one whose header does not count its frames


def open_input(path: Path, rules: Rules) -> AbstractContextManager[Video]:
    if names_images(path):
        return nullcontext(open_images(path, rules.format_version))
    return open_video(path, as_format_2=rules.mining.reads_as_format_2)


def files_of(path: Path) -> list[Path]:
    return [file for clip in clips_of(path) for file in clip] if names_images(path) else [path]


def place_of(path: Path) -> Path:
    """The file or folder that has to be readable."""
    return path.parent if names_images(path) and not path.exists() else path


def extent_of(path: Path) -> Extent:
    if not names_images(path):
        width, height, frames = extent(path)
        return Extent(frames, frames * width * height)
    files = files_of(path)
    with suppress(OSError, AdaconvError):
        return Extent(len(files), len(files) * math.prod(image_size(files[0])))
    return Extent(len(files))


@dataclass(frozen=True)
class Probe:
    id: str  # from the content, so that a name or a place changes nothing
    extent: Extent


def probe(path: Path, format_version: int) -> Probe:
    if names_images(path):
        video_id = images_id(clips_of(path), format_version, sandbox.heartbeat)
    else:
        video_id = content_id([path], on_block=sandbox.heartbeat)
    extent = extent_of(path)
    if not extent.pixels:  # the header does not say, and a guess serves to share out the work
        frames = extent.frames or sum(file.stat().st_size for file in files_of(path)) // USUAL_FRAME_BYTES + 1
        extent = Extent(frames, frames * USUAL_PIXELS)
    return Probe(video_id, extent)


def _stamp(path: Path, format_version: int) -> str:
    """Changes whenever one of the input's files does, or the way to its id. Empty if they cannot be reached."""
    try:
        files = files_of(path)
    except OSError:
        return ""
    if len(files) == 1:
        return stamp(files[0])
    way = " with layout" if format_version >= 4 else ""
    if format_version >= 5 and files[0].suffix.lower() in TIFF:
        way += " by tifffile"
    return hashlib.sha256(ascii([stamp(file) for file in files]).encode()).hexdigest() + way


class ProbeCache:
    """Spares a repeated build from hashing files that have not changed."""

    def __init__(self, dataset: Path) -> None:
        self._file = dataset / WORK / "probes.json"
        self._known = read_record(self._file, dict[str, list]) or {}

    def recall(self, path: Path, format_version: int) -> Probe | None:
        found = self._known.get(_stamp(path, format_version))
        if not found:
            return None
        video_id, pixels, *rest = found
        frames = rest[0] if rest else pixels // USUAL_PIXELS  # version 0.2 did not keep them
        return Probe(video_id, Extent(frames, pixels))

    def remember(self, path: Path, format_version: int, probe: Probe) -> None:
        if known := _stamp(path, format_version):
            self._known[known] = [probe.id, probe.extent.pixels, probe.extent.frames]

    def paths(self) -> dict[str, list[Path]]:
        """By id, where its file has been seen, the latest first."""
        paths: dict[str, list[Path]] = {}
        for known, (video_id, *_) in reversed(self._known.items()):
            if "|" in known:  # the stamp of one file, which starts with its path
                paths.setdefault(video_id, []).append(Path(known.rsplit("|", 3)[0]))
        return paths

    def learn_from(self, other: "ProbeCache") -> None:
        self._known = other._known | self._known

    def save(self) -> None:
        write_record(self._file, self._known)
