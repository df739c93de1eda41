"""Finding the triplets to evaluate on, in the layouts that benchmarks come in."""

from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, pairwise, starmap
from pathlib import Path

import numpy as np

from adaconv.dataset.manifest import PROGRESS, is_finished, open_dataset
from adaconv.dataset.settings import SHORT_SIDE
from adaconv.dataset.shards import PatchArray, read_columns
from adaconv.errors import AdaconvError, UnusableVideo, require
from adaconv.files import printable
from adaconv.text import read_text
from adaconv.video.judging.continuity import is_cut, is_repeat, measure_step
from adaconv.video.pixels.images import read_rgb
from adaconv.video.pixels.picture import Picture
from adaconv.video.reading.decoding import Frame
from adaconv.video.reading.opening import VideoInfo, open_video, scaled_size

# First, middle and last file of a sequence's folder.
_LAYOUTS = (
    ("frame10.png", "frame10i11.png", "frame11.png"),  # Middlebury
    ("frame_00.png", "frame_01_gt.png", "frame_02.png"),  # UCF101
    ("im1.png", "im2.png", "im3.png"),  # Vimeo-90K
)


@dataclass(frozen=True)
class Triplet:
    sequence: str
    origin: str  # tells sequences of the same name apart
    first: np.ndarray
    middle: np.ndarray
    last: np.ndarray


def find_triplets(path: Path, limit: int | None, left_out: Counter[str] | None = None) -> Iterator[Triplet]:
    """With a limit, that many triplets at most, spread evenly over the video, split, folder or list.

    A missing file is found before the first triplet is read. `left_out` counts a video's repeats and cuts.
    """
    require(path.exists(), f"{path} does not exist; check the path")
    if path.suffix.lower() == ".txt":
        return _from_images(path, _snu_film(path), limit)
    if path.is_file():
        return _from_video(path, limit, Counter() if left_out is None else left_out)
    if is_finished(path) or (path / PROGRESS).exists():
        return _from_dataset(path, limit)
    return _from_images(path, _in_folder(path), limit)


def files_of(path: Path) -> list[Path]:
    """The video or the images that `find_triplets` may read."""
    if path.is_file() and path.suffix.lower() != ".txt":
        return [path]
    triplets = _snu_film(path) if path.is_file() else _in_folder(path)
    return [file for _, files in triplets for file in files]


def evenly(count: int, limit: int | None) -> list[int]:
    return list(range(count)) if not limit or limit >= count else [int((i + 0.5) * count / limit) for i in range(limit)]


def _in_folder(root: Path) -> list[tuple[str, list[Path]]]:
    if (root / "tri_testlist.txt").is_file():
        parent = root / ("sequences" if (root / "sequences").is_dir() else "target")
        names = read_text(root / "tri_testlist.txt").split()
        return [(name, [parent / name / file for file in _LAYOUTS[2]]) for name in names]
    if lists := [file for folder in (root, root / "eval_modes") for file in sorted(folder.glob("test-*.txt"))]:
        return [triplet for file in lists for triplet in _snu_film(file)]
    found = []
    for layout in _LAYOUTS:
        for folder in sorted(file.parent for file in root.rglob(layout[0])):
            files = [folder / name for name in layout]
            if layout is _LAYOUTS[0] and not files[1].exists():  # Middlebury keeps its truth apart
                files[1] = folder.absolute().parent.parent / "other-gt-interp" / folder.name / layout[1]
            found.append((folder.name if layout is _LAYOUTS[0] else str(folder.relative_to(root)), files))
    return found


def _snu_film(file: Path) -> list[tuple[str, list[Path]]]:
    """A line names three images. The list is one sequence, since its published score is a mean over them."""
    found = []
    for number, line in enumerate(read_text(file).split("\n"), 1):
        if (names := line.replace("\\", "/").split()) and not names[0].startswith("#"):
            require(len(names) == 3, f"{file}, line {number}: give three images, the first, middle and last")
            found.append((file.stem, [_locate(Path(name), file.absolute().parent) for name in names]))
    return found


def _locate(name: Path, folder: Path) -> Path:
    """The lists' paths start where their authors kept the data, so leading folders are dropped until one fits."""
    tails = (Path(*name.parts[start:]) for start in range(max(1, len(name.parts) - 1)))
    return next((place for tail in tails for root in (folder, folder.parent) if (place := root / tail).is_file()), name)


def _from_images(root: Path, found: list[tuple[str, list[Path]]], limit: int | None) -> Iterator[Triplet]:
    require(
        bool(found),
        f"{root} holds no Middlebury, UCF101, Vimeo-90K or SNU-FILM triplets and is no dataset; check the path",
    )
    chosen = [found[index] for index in evenly(len(found), limit)]
    if missing := [file for _, files in chosen for file in files if not file.is_file()]:
        more = f", and so are {len(missing) - 1:,} more files of {root}" if missing[1:] else ""
        raise AdaconvError(f"{missing[0]} is missing{more}; fetch the whole test set")

    def read(name: str, files: list[Path]) -> Triplet:
        frames = [read_rgb(file) for file in files]
        require(len({frame.shape for frame in frames}) == 1, f"the frames of {name} have different sizes")
        return Triplet(printable(name), printable(root), *frames)

    return starmap(read, chosen)


def _from_video(path: Path, limit: int | None, left_out: Counter[str]) -> Iterator[Triplet]:
    """Every other frame is dropped, to be made again. A triplet that is left out gives its turn to the next."""
    try:
        with open_video(path, threads=0) as video:
            width, height = (round(side) for side in video.info.display_size)
            count = (video.info.frames - 1) // 2
            turns = deque(evenly(count, limit) if count > 0 else range(limit)) if limit else None
            frames = [next(video.frames)]
            while (turns is None or turns) and len(frames := frames[-1:] + list(islice(video.frames, 2))) == 3:
                if turns and frames[0].index // 2 < turns[0]:
                    continue
                if reason := _flaw(frames, video.info):
                    left_out[reason] += 1
                    continue
                if turns:
                    turns.popleft()
                pictures = (Picture(frame.data, video.info.orientation, (width, height)) for frame in frames)
                yield Triplet(printable(path.name), printable(path.parent), *(picture.rgb() for picture in pictures))
    except UnusableVideo as verdict:
        raise AdaconvError(f"cannot evaluate on {path}: {verdict}; give a video or a folder of triplets") from None


def _flaw(frames: list[Frame], info: VideoInfo) -> str:
    """Any method makes a repeated or black frame perfectly, and none can make one across a cut."""
    thumbnails = [Picture(frame.data, info.orientation, scaled_size(info, SHORT_SIDE)).thumbnail for frame in frames]
    small, large = sorted(starmap(measure_step, pairwise(thumbnails)), key=lambda step: step.difference)
    if large.unrelated:
        return "cut"
    if small.peak <= 1 or is_repeat(small, large) or is_repeat(large, small):
        return "repeated or black frame"
    return "cut" if is_cut(large, small) or is_cut(small, large) else ""


def _from_dataset(folder: Path, limit: int | None) -> Iterator[Triplet]:
    dataset = open_dataset(folder)
    videos = {video.id: video for video in dataset.manifest.videos}
    samples = []
    for shard in dataset.shards("val"):
        patches = PatchArray.of(dataset.locate(shard))
        samples += [(videos[video], patches, row) for row, video in enumerate(read_columns(patches.path)[0])]
    require(bool(samples), f"{folder} has no validation split; build it from two videos or more")
    chosen = (samples[index] for index in evenly(len(samples), limit))
    return (Triplet(video.title or video.source, video.source, *patches.read(row)) for video, patches, row in chosen)
