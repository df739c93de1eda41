"""The files of the standard test sets, in the layouts that they come in."""

import csv
import random
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from adaconv.console import log
from adaconv.dataset.manifest import VideoRecord
from adaconv.errors import require
from adaconv.files import content_id, printable
from adaconv.model.evaluation.case import Choice, Window, names_in_clip
from adaconv.text import csv_rows, read_text
from adaconv.video.reading.vimeo import LISTS, Part, frames_folder

# The files of a clip's folder.
MIDDLEBURY = ("frame10.png", "frame10i11.png", "frame11.png")
UCF101 = ("frame_00.png", "frame_01_gt.png", "frame_02.png")
ATD_12K = ("frame1.png", "frame2.png", "frame3.png")
SEPTUPLET = tuple(f"im{number}.png" for number in range(1, 8))
TRIPLET = SEPTUPLET[:3]

XIPH = (
    "BoxingPractice",
    "Crosswalk",
    "DrivingPOV",
    "FoodMarket",
    "FoodMarket2",
    "RitualDance",
    "SquareAndTimelapse",
    "Tango",
)
XIPH_FRAMES = 99  # of each video that are scored, numbered from 1
X4K_GAP, X4K_FACTOR = 32, 8  # frames from one input to the next, and the steps across that gap

MOST_HASHED = 1e9  # bytes of Vimeo-90K, which has 33 GB, that are read to tell whether a model has learnt from it


class Gap(NamedTuple):
    sequence: str
    files: list[Path]  # the first frame, the true ones at even steps, and the last
    names: list[tuple[str, str]]  # each true frame's `name` and `file_name`, as in `Case`
    footage: str = ""
    id: str = ""
    view: Callable[[np.ndarray], np.ndarray] = np.asarray  # what is scored of each frame
    published_window: Window = "across colours"


def gaps_in(path: Path, choice: Choice) -> list[Gap]:
    """Those that a list names, or a folder's lists, or else all that it holds. There are none in any other layout."""
    if path.is_file() and path.stem in LISTS:
        return _vimeo_90k(path.parent, path.name, TRIPLET if path.stem.startswith("tri") else SEPTUPLET, choice)
    if path.is_file():
        return _snu_film(path, choice) if path.suffix.lower() == ".txt" else []
    for listing, names in (("tri_testlist.txt", TRIPLET), ("sep_testlist.txt", SEPTUPLET)):
        if (path / listing).is_file():
            return _vimeo_90k(path, listing, names, choice)
    if lists := sorted(path.glob("test-*.txt")) + sorted((path / "eval_modes").glob("test-*.txt")):
        return [gap for file in lists for gap in _snu_film(file, choice)]
    if (path / "test_2k_540p").is_dir():  # ATD-12K's download also has its training set, and larger test frames
        path = path / "test_2k_540p"
    return _xiph(path, choice) or _x4k(path, choice) or _clip_folders(path, choice)


def _of_clip(sequence: str, name: str, files: list[Path], choice: Choice, footage: str = "", id: str = "") -> Gap:
    files = [files[number] for number in choice.central(len(files), files[0].parent.parent)]
    return Gap(sequence, files, names_in_clip(name, [file.name for file in files[1:-1]]), footage, id)


def _clip_folders(root: Path, choice: Choice) -> list[Gap]:
    def folders_with(name: str, unless: str) -> list[Path]:
        """One with such a further number holds the frames of any video."""
        return sorted(file.parent for file in root.rglob(name) if not file.with_name(unless).exists())

    found = []
    for folder in folders_with(MIDDLEBURY[0], unless="frame1.png"):
        first, middle, last = (folder / name for name in MIDDLEBURY)
        if not middle.exists():  # as it is published, the true frames are in a folder of their own
            middle = folder.absolute().parent.parent / "other-gt-interp" / folder.name / middle.name
        found.append(_of_clip(folder.name, folder.name, [first, middle, last], choice))
    for names, beyond in ((UCF101, "frame_03.png"), (TRIPLET, "im8.png"), (ATD_12K, "frame4.png")):
        for folder in folders_with(names[0], unless=beyond):
            is_septuplet = names == TRIPLET and (choice.factor or 2) > 2 and (folder / SEPTUPLET[-1]).exists()
            files = [folder / file for file in (SEPTUPLET if is_septuplet else names)]
            sequence = str(folder.relative_to(root))
            found.append(_of_clip(sequence, sequence if folder != root else root.resolve().name, files, choice))
    return found


def _halved(frame: np.ndarray) -> np.ndarray:
    """From 4096x2160 to 2048x1080."""
    return cv2.resize(frame, (frame.shape[1] // 2, frame.shape[0] // 2), interpolation=cv2.INTER_AREA)


def _centre(frame: np.ndarray) -> np.ndarray:
    """The central 2048x1080 of 4096x2160."""
    top, left = frame.shape[0] // 4, frame.shape[1] // 4
    return np.ascontiguousarray(frame[top : frame.shape[0] - top, left : frame.shape[1] - left])


def _xiph(root: Path, choice: Choice) -> list[Gap]:
    """As SoftSplat's script extracts it, to `netflix/Tango-001.png`; or with a folder for each, as `Tango/001.png`."""
    patterns = [folder + name for folder in ("", "netflix/") for name in ("{}-{:03d}.png", "{}/{:03d}.png")]
    pattern = next((one for one in patterns if (root / one.format(XIPH[0], 1)).is_file()), None)
    if pattern is None:
        return []
    factor = choice.factor or 2
    found = []
    for (sequence, view), video in product({"Xiph-2K": _halved, "Xiph-4K": _centre}.items(), XIPH):
        for start in range(1, XIPH_FRAMES - factor + 1, factor):
            numbers = range(start, start + factor + 1)
            files = [root / pattern.format(video, number) for number in numbers]
            names = [(f"{sequence}/{video}-{number:03d}", "") for number in numbers[1:-1]]
            found.append(Gap(sequence, files, names, video, view=view, published_window="box"))
    return found


def _x4k(root: Path, choice: Choice) -> list[Gap]:
    """Its test set is `Type1/SCENE/0000.png` to `0032.png`, and so on. It is scored halved and whole."""
    scenes = sorted(root.glob("Type[0-9]/*/0000.png")) or sorted(root.glob("test/Type[0-9]/*/0000.png"))
    factor = choice.factor or X4K_FACTOR
    require(not scenes or X4K_GAP % factor == 0, f"--factor must divide {X4K_GAP}, the gap of X4K1000FPS")
    found = []
    for (sequence, view), first in product({"X4K-2K": _halved, "X4K-4K": np.asarray}.items(), scenes):
        scene = f"{first.parent.parent.name}/{first.parent.name}"
        files = [first.with_name(f"{number:04d}.png") for number in range(0, X4K_GAP + 1, X4K_GAP // factor)]
        names = [(f"{sequence}/{scene}/{file.stem}", "") for file in files[1:-1]]
        found.append(Gap(sequence, files, names, scene, view=view))  # type: ignore[arg-type]
    return found


def _vimeo_90k(root: Path, listing: str, names: tuple[str, ...], choice: Choice) -> list[Gap]:
    """Our exports name each sample's video. Vimeo-90K does not, so all of a numbered folder count as one."""
    parent = frames_folder(root)
    samples = _exported_samples(root / "samples.csv")
    found = []
    for clip in read_text(root / listing).split():
        row = samples.get(clip, {})
        video = row.get("video") or clip.partition("/")[0]
        found.append(_of_clip(clip, clip, [parent / clip / name for name in names], choice, video, row.get("id", "")))
    return found


def _exported_samples(table: Path) -> dict[str, dict[str, str]]:
    """By its name, each one's video and id."""
    if not table.is_file():
        return {}
    try:
        header, *rows = csv_rows(read_text(table))
        columns = {name: header.index(name) for name in ("video", "id") if name in header or name == "video"}
        return {row[header.index("name")]: {name: row[at] for name, at in columns.items()} for row in rows}
    except (csv.Error, ValueError, IndexError):
        log.warning("%s is no table with the columns name and video, so each numbered folder counts as a video", table)
        return {}


def vimeo_videos(root: Path) -> list[VideoRecord]:
    """If it is in Vimeo-90K's layout, what a dataset may have called the footage of its test list.

    That is the video that an export was cut from; or the content of a clip, of the test list's part of a numbered
    folder, or of all that folder. Of a large set, only some folders are read.
    """
    root = root.parent if root.stem.endswith("_testlist") else root
    listing = next((name for name in ("tri_testlist", "sep_testlist") if (root / f"{name}.txt").is_file()), None)
    if not listing:
        return []
    samples = _exported_samples(root / "samples.csv")
    names = read_text(root / f"{listing}.txt").split()
    sources = {samples[name]["video"]: root / name for name in names if name in samples}
    folders = sorted({frames_folder(root) / name.partition("/")[0] for name in names})
    bytes_left = MOST_HASHED
    for folder in random.Random(0).sample(folders, len(folders)):
        if bytes_left <= 0:
            break
        part = Part(folder, listing)
        images = {clip: sorted(clip.glob("im[0-9].png")) for clip in sorted(folder.glob("[0-9]*"))}
        for place, clips in {
            folder: list(images),
            part.path: part.clips(),
            **{one: [one] for one in part.clips()},
        }.items():
            files = [file for clip in clips for file in images[clip]]
            sources[content_id(files)] = place
            bytes_left -= sum(file.stat().st_size for file in files)
    return [VideoRecord(id=video, source=printable(path), status="used") for video, path in sources.items()]


def _snu_film(file: Path, choice: Choice) -> list[Gap]:
    """A line names three images. The list is one sequence, since its published score is a mean over them."""
    choice.central(3, file)
    found = []
    for number, line in enumerate(read_text(file).split("\n"), 1):
        names = line.replace("\\", "/").split()
        if not names or names[0].startswith("#"):
            continue
        require(len(names) == 3, f"{file}, line {number}: give three images, the first, middle and last")
        images = [_locate(Path(name), file.absolute().parent) for name in names]
        name = Path(file.stem, *images[1].with_suffix("").parts[-2:]).as_posix()
        found.append(Gap(file.stem, images, [(name, images[1].name)], footage=images[1].parent.name))
    return found


def _locate(name: Path, folder: Path) -> Path:
    """The lists' paths start where their authors kept the data, so leading folders are dropped until one fits."""
    for dropped in range(max(1, len(name.parts) - 1)):
        tail = Path(*name.parts[dropped:])
        for root in (folder, folder.parent):
            if (root / tail).is_file():
                return root / tail
    return name
