"""Naming a video by its content, and guessing how long it will take to decode."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path

from adaconv.dataset.manifest import WORK
from adaconv.files import stamp, write_text
from adaconv.pipeline.extract.opening import Extent, extent_of, files_of
from adaconv.pipeline.runtime import sandbox
from adaconv.video.reading.image_video import clips_of, layout_of, names_images

USUAL_PIXELS = 1280 * 720  # of a frame
USUAL_FRAME_BYTES = 8000  # in a video file
BLOCK_BYTES = 1 << 20  # hashed between heartbeats


@dataclass(frozen=True)
class Probe:
    id: str  # from the content, so that a name or a place changes nothing
    extent: Extent


def probe(path: Path, as_format_3: bool) -> Probe:
    """Since format 4, the numbering of images is part of their content, because their times follow from it."""
    digest, size = hashlib.sha256(), 0
    for name in files_of(path):
        with name.open("rb") as file:
            while block := file.read(BLOCK_BYTES):
                digest.update(block)
                size += len(block)
                sandbox.heartbeat()
    if not as_format_3 and names_images(path):
        digest.update(layout_of(clips_of(path)).encode())
    extent = extent_of(path)
    if not extent.pixels:  # the header does not say, and a guess serves to share out the work
        frames = extent.frames or size // USUAL_FRAME_BYTES + 1
        extent = Extent(frames, frames * USUAL_PIXELS)
    return Probe(digest.hexdigest()[:16], extent)


def _stamp(path: Path, as_format_3: bool) -> str:
    """Changes whenever one of the input's files does. Empty if they cannot be reached."""
    try:
        stamps = [stamp(file) for file in files_of(path)]
    except OSError:
        return ""
    if len(stamps) == 1:
        return stamps[0]
    return hashlib.sha256(ascii(stamps).encode()).hexdigest() + ("" if as_format_3 else " with layout")


class ProbeCache:
    """Spares a repeated build from hashing files that have not changed."""

    def __init__(self, dataset: Path) -> None:
        self._file = dataset / WORK / "probes.json"
        try:
            self._known: dict[str, list] = json.loads(self._file.read_bytes())
        except (OSError, ValueError):
            self._known = {}

    def recall(self, path: Path, as_format_3: bool) -> Probe | None:
        found = self._known.get(_stamp(path, as_format_3))
        if not found:
            return None
        video_id, pixels, *rest = found
        frames = rest[0] if rest else pixels // USUAL_PIXELS  # version 0.2 did not keep them
        return Probe(video_id, Extent(frames, pixels))

    def remember(self, path: Path, as_format_3: bool, probe: Probe) -> None:
        if known := _stamp(path, as_format_3):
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
        write_text(self._file, json.dumps(self._known))
