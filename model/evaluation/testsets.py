"""Finding the triplets to evaluate on, in the layouts that benchmarks come in."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from adaconv.dataset.manifest import PROGRESS, is_finished, open_dataset
from adaconv.dataset.shards import PatchArray, read_columns
from adaconv.errors import AdaconvError, UnusableVideo, require
from adaconv.files import printable
from adaconv.model.inference.images import read_rgb
from adaconv.video.picture import Picture
from adaconv.video.reading import open_video

# First, middle and last file of a sequence's folder.
_LAYOUTS = (
    ("frame10.png", "frame10i11.png", "frame11.png"),  # Middlebury
    ("frame_00.png", "frame_01_gt.png", "frame_02.png"),  # UCF101
    ("im1.png", "im2.png", "im3.png"),  # Vimeo-90K
)


@dataclass(frozen=True)
class Triplet:
    sequence: str
    first: np.ndarray
    middle: np.ndarray
    last: np.ndarray


def find_triplets(path: Path, limit: int | None) -> Iterator[Triplet]:
    """With a limit, that many triplets at most, spread evenly over the video, split or folder."""
    require(path.exists(), f"{path} does not exist; check the path")
    if path.is_file():
        return _from_video(path, limit)
    if is_finished(path) or (path / PROGRESS).exists():
        return _from_dataset(path, limit)
    return _from_images(path, limit)


def evenly(count: int, limit: int | None) -> list[int]:
    return list(range(count)) if not limit or limit >= count else [int((i + 0.5) * count / limit) for i in range(limit)]


def _from_images(root: Path, limit: int | None) -> Iterator[Triplet]:
    if (root / "tri_testlist.txt").is_file():
        names = (root / "tri_testlist.txt").read_text(encoding="utf-8-sig").split()
        parent = root / ("sequences" if (root / "sequences").is_dir() else "target")
        found = [(name, [parent / name / file for file in _LAYOUTS[2]]) for name in names]
    else:
        found = []
        for layout in _LAYOUTS:
            for folder in sorted(file.parent for file in root.rglob(layout[0])):
                files = [folder / name for name in layout]
                if layout is _LAYOUTS[0] and not files[1].exists():  # Middlebury keeps its truth apart
                    files[1] = folder.absolute().parent.parent / "other-gt-interp" / folder.name / layout[1]
                found.append((folder.name if layout is _LAYOUTS[0] else str(folder.relative_to(root)), files))
    require(bool(found), f"{root} holds no Middlebury, UCF101 or Vimeo-90K triplets and is no dataset; check the path")
    for index in evenly(len(found), limit):
        name, files = found[index]
        frames = [read_rgb(file) for file in files]
        require(len({frame.shape for frame in frames}) == 1, f"the frames of {name} have different sizes")
        yield Triplet(printable(name), *frames)


def _from_video(path: Path, limit: int | None) -> Iterator[Triplet]:
    """Every other frame is dropped, to be made again from its neighbours."""
    try:
        with open_video(path, threads=0) as video:
            width, height = (round(side) for side in video.info.display_size)
            count = (video.info.frames - 1) // 2
            wanted = set(evenly(count, limit) if count > 0 else range(limit)) if limit else None
            frames = [next(video.frames)]
            while len(frames := frames[-1:] + list(islice(video.frames, 2))) == 3:
                if wanted is None or frames[0].index // 2 in wanted:
                    pictures = (Picture(frame.data, video.info.orientation, (width, height)) for frame in frames)
                    yield Triplet(printable(path.name), *(picture.rgb() for picture in pictures))
    except UnusableVideo as verdict:
        raise AdaconvError(f"cannot evaluate on {path}: {verdict}; give a video or a folder of triplets") from None


def _from_dataset(folder: Path, limit: int | None) -> Iterator[Triplet]:
    dataset = open_dataset(folder)
    titles = {video.id: video.title or video.source for video in dataset.manifest.videos}
    samples = []
    for shard in dataset.shards("val"):
        patches = PatchArray.of(dataset.locate(shard))
        samples += [(titles[video], patches, row) for row, video in enumerate(read_columns(patches.path)[0])]
    require(bool(samples), f"{folder} has no validation split; build it from two videos or more")
    for index in evenly(len(samples), limit):
        title, patches, row = samples[index]
        yield Triplet(title, *patches.read(row))
