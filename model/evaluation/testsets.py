"""Finding the triplets to evaluate on, in the layouts that benchmarks come in."""

import csv
import hashlib
import random
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import starmap
from pathlib import Path
from typing import NamedTuple

from adaconv.console import log
from adaconv.dataset.manifest import (
    PROGRESS,
    Split,
    VideoRecord,
    is_finished,
    open_dataset,
    refuse_export,
    require_local,
)
from adaconv.dataset.shards import ShardView, columns_of, open_shards, require_matches, require_split, sample_name
from adaconv.dataset.verify import require_intact
from adaconv.errors import AdaconvError, require
from adaconv.files import printable
from adaconv.model.evaluation.case import Case, evenly
from adaconv.text import csv_rows, read_text
from adaconv.video.pixels.images import read_rgb
from adaconv.video.reading.vimeo import Part, frames_folder

# First, middle and last file of a sequence's folder.
MIDDLEBURY = ("frame10.png", "frame10i11.png", "frame11.png")
UCF101 = ("frame_00.png", "frame_01_gt.png", "frame_02.png")
VIMEO_90K = ("im1.png", "im2.png", "im3.png")
VIMEO_SEPTUPLET = ("im3.png", "im4.png", "im5.png")

MOST_HASHED = 1e9  # bytes of Vimeo-90K, which has 33 GB, that are read to tell whether a model has learnt from it


NameCheck = Callable[[str, str], object]  # it is given a triplet's `name` and `file_name`


class _CaseFiles(NamedTuple):
    sequence: str
    files: list[Path]  # first, middle and last
    name: str  # see `Case`
    footage: str = ""
    id: str = ""


def find_triplets(
    path: Path,
    limit: int | None,
    left_out: Counter[str] | None = None,
    *,
    split: Split | None = None,
    where: str | None = None,
    check: NameCheck = lambda *_: None,
) -> Iterator[Case]:
    """With a limit, that many triplets at most, spread evenly over the video, split, folder or list.

    A missing file is found before the first triplet is read. So is what `check` finds, except in a video.
    `left_out` counts a video's repeats and cuts. `split` and `where` are for a dataset.
    """
    require_local(path)
    require(path.exists(), f"{path} does not exist; check the path")
    if is_finished(path) or (path / PROGRESS).exists():
        return _from_dataset(path, limit, split or "val", where, check)
    require(not split and not where, f"--split and --where pick samples of a dataset, and {path} is none")
    if path.suffix.lower() == ".txt":
        return _from_images(path, _snu_film(path), limit, check)
    if path.is_file():
        from adaconv.model.evaluation.video_triplets import from_video

        return from_video(path, limit, Counter() if left_out is None else left_out)
    found = _in_folder(path)
    if not found:
        refuse_export(path)
    return _from_images(path, found, limit, check)


def input_files(path: Path) -> list[Path]:
    """The video or the images that `find_triplets` may read."""
    if path.is_file() and path.suffix.lower() != ".txt":
        return [path]
    cases = _snu_film(path) if path.is_file() else _in_folder(path)
    return [file for case in cases for file in case.files]


def _in_folder(root: Path) -> list[_CaseFiles]:
    """The triplets that the folder's lists name, or if it has no list, all that it holds."""
    if (root / "tri_testlist.txt").is_file():
        return _vimeo_90k(root, "tri_testlist.txt", VIMEO_90K)
    if (root / "sep_testlist.txt").is_file():
        return _vimeo_90k(root, "sep_testlist.txt", VIMEO_SEPTUPLET)
    lists = sorted(root.glob("test-*.txt")) + sorted((root / "eval_modes").glob("test-*.txt"))
    if lists:
        return [case for file in lists for case in _snu_film(file)]
    return _middlebury(root) + _named_by_folder(root, UCF101) + _named_by_folder(root, VIMEO_90K)


def _folders_with(root: Path, name: str) -> list[Path]:
    return sorted(file.parent for file in root.rglob(name))


def _middlebury(root: Path) -> list[_CaseFiles]:
    found = []
    for folder in _folders_with(root, MIDDLEBURY[0]):
        first, middle, last = (folder / name for name in MIDDLEBURY)
        if not middle.exists():  # as it is published, the true frames are in a folder of their own
            middle = folder.absolute().parent.parent / "other-gt-interp" / folder.name / middle.name
        found.append(_CaseFiles(folder.name, [first, middle, last], folder.name))
    return found


def _named_by_folder(root: Path, names: tuple[str, str, str]) -> list[_CaseFiles]:
    found = []
    for folder in _folders_with(root, names[0]):
        sequence = str(folder.relative_to(root))
        name = sequence if folder != root else root.resolve().name
        found.append(_CaseFiles(sequence, [folder / file for file in names], name))
    return found


def _vimeo_90k(root: Path, listing: str, names: tuple[str, str, str]) -> list[_CaseFiles]:
    """Our exports name each sample's video. Vimeo-90K does not, so all of a numbered folder count as one."""
    parent = frames_folder(root)
    samples = _exported_samples(root / "samples.csv")
    found = []
    for one in read_text(root / listing).split():
        row = samples.get(one, {})
        video = row.get("video") or one.partition("/")[0]
        found.append(_CaseFiles(one, [parent / one / name for name in names], one, video, row.get("id", "")))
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
        tested = set(part.clips())
        of_folder, of_part = hashlib.sha256(), hashlib.sha256()
        for clip in sorted(folder.glob("[0-9]*")):
            content = b"".join(file.read_bytes() for file in sorted(clip.glob("im[0-9].png")))
            bytes_left -= len(content)
            of_folder.update(content)
            if clip in tested:
                of_part.update(content)
                sources[hashlib.sha256(content).hexdigest()[:16]] = clip
        sources |= {of_folder.hexdigest()[:16]: folder, of_part.hexdigest()[:16]: part.path}
    return [VideoRecord(id=video, source=printable(path), status="used") for video, path in sources.items()]


def _snu_film(file: Path) -> list[_CaseFiles]:
    """A line names three images. The list is one sequence, since its published score is a mean over them."""
    found = []
    for number, line in enumerate(read_text(file).split("\n"), 1):
        names = line.replace("\\", "/").split()
        if not names or names[0].startswith("#"):
            continue
        require(len(names) == 3, f"{file}, line {number}: give three images, the first, middle and last")
        images = [_locate(Path(name), file.absolute().parent) for name in names]
        name = Path(file.stem, *images[1].with_suffix("").parts[-2:]).as_posix()
        found.append(_CaseFiles(file.stem, images, name, footage=images[1].parent.name))
    return found


def _locate(name: Path, folder: Path) -> Path:
    """The lists' paths start where their authors kept the data, so leading folders are dropped until one fits."""
    for dropped in range(max(1, len(name.parts) - 1)):
        tail = Path(*name.parts[dropped:])
        for root in (folder, folder.parent):
            if (root / tail).is_file():
                return root / tail
    return name


def _from_images(root: Path, found: list[_CaseFiles], limit: int | None, check: NameCheck) -> Iterator[Case]:
    require(
        bool(found),
        f"{root} holds no Middlebury, UCF101, Vimeo-90K or SNU-FILM triplets and is no dataset; check the path",
    )
    chosen = [found[index] for index in evenly(len(found), limit)]
    missing = [file for case in chosen for file in case.files if not file.is_file()]
    if missing:
        more = f", and so are {len(missing) - 1:,} more files of {root}" if len(missing) > 1 else ""
        raise AdaconvError(f"{missing[0]} is missing{more}; fetch the whole test set")
    for case in chosen:
        check(case.name, case.files[1].name)

    def read(sequence: str, files: list[Path], name: str, footage: str, sample_id: str) -> Case:
        first, middle, last = map(read_rgb, files)
        require(first.shape == middle.shape == last.shape, f"the frames of {name} have different sizes")
        return Case(
            printable(sequence),
            printable(root),
            first,
            middle,
            last,
            name,
            files[1].name,
            footage=footage,
            id=sample_id,
        )

    return starmap(read, chosen)


def _from_dataset(folder: Path, limit: int | None, split: Split, where: str | None, check: NameCheck) -> Iterator[Case]:
    dataset = open_dataset(folder)
    require_split(dataset, split)
    require_intact(dataset, dataset.shards(split))
    shards = open_shards(dataset, [split], where)
    require_matches(shards, where, f"{split} in {folder}")
    videos = {video.id: video for video in dataset.manifest.videos}
    numbers = {shard.path: number for number, shard in enumerate(dataset.shards(), 1)}
    samples = [(shard, index) for shard in shards for index in range(len(shard))]
    chosen = [samples[number] for number in evenly(len(samples), limit)]
    names = [sample_name(numbers[shard.name], shard.numbers[index]) for shard, index in chosen]
    file_name = f"im{dataset.manifest.settings.frames // 2 + 1}.png"
    for name in names:
        check(name, file_name)

    def case(shard: ShardView, index: int, name: str) -> Case:
        video = videos[shard.videos[index]]
        frames = shard.read(index)
        first, middle, last = frames[len(frames) // 2 - 1 :][:3]  # the central three
        columns = shard.columns(index, columns_of(dataset.manifest.format_version))
        return Case(
            video.title or video.source,
            video.source,
            first,
            middle,
            last,
            name,
            file_name,
            video,
            columns,
            id=shard.id_of(index),
        )

    return (case(*sample, name) for sample, name in zip(chosen, names, strict=True))
