"""Reading the triplets to evaluate on, from whatever a path holds."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from pathlib import Path

from adaconv.console import log
from adaconv.dataset.manifest import PROGRESS, is_finished, open_dataset, refuse_export, require_local
from adaconv.dataset.shards import ShardView, columns_of, open_shards, require_matches, require_split, sample_name
from adaconv.dataset.verify import require_intact
from adaconv.errors import AdaconvError, require
from adaconv.files import printable
from adaconv.model.evaluation.case import Case, Choice, evenly, names_in_clip
from adaconv.model.evaluation.layouts import Gap, gaps_in
from adaconv.system import prefetch, usable_cores
from adaconv.video.pixels.images import read_rgb
from adaconv.video.reading.names import VIDEO_SUFFIXES, is_pattern, numbered_images, walk

MOST_READERS = 8  # threads that read pictures; each holds a gap's frames


def find_triplets(path: Path, limit: int | None) -> Iterator[Case]:
    """With a limit, that many at most, spread evenly over the video, split, folder or list."""
    return cases_in(path, Choice(limit))


def cases_in(path: Path, choice: Choice) -> Iterator[Case]:
    """A missing file is found before the first is read. So is what the choice's check finds, except in footage."""
    require_local(path)
    require(
        path.exists() or (is_pattern(path) and bool(numbered_images(path))), f"{path} does not exist; check the path"
    )
    if is_finished(path) or (path / PROGRESS).exists():
        return _from_dataset(path, choice)
    require(not choice.split and not choice.where, f"--split and --where pick samples of a dataset, and {path} is none")
    if gaps := gaps_in(path, choice):
        if video := next((file for file in path.glob("*") if file.suffix.lower() in VIDEO_SUFFIXES), None):
            log.warning("Taking %s as a standard test set, and passing over videos such as %s", path, video.name)
        return _from_images(path, gaps, choice)
    refuse_export(path)
    require(path.suffix.lower() != ".txt", f"{path} lists no triplets; give three images on each line")
    from adaconv.model.evaluation.footage import from_footage

    return from_footage(path, choice)


def input_files(path: Path, factor: int | None) -> list[Path]:
    """The videos or the images that `cases_in` may read."""
    if gaps := gaps_in(path, Choice(factor=factor)):
        return [file for gap in gaps for file in gap.files]
    if path.is_dir():
        by_folder = (numbered_images(folder) for folder, _ in walk(path, exclude=path))
        return [file for images in by_folder if len(images) > 2 for _, file in images]
    return [file for _, file in numbered_images(path)] if is_pattern(path) else [path]


def _from_images(root: Path, found: list[Gap], choice: Choice) -> Iterator[Case]:
    chosen = [found[index] for index in evenly(len(found), choice.limit)]
    missing = list(dict.fromkeys(file for gap in chosen for file in gap.files if not file.is_file()))
    if missing:
        more = f", and so are {len(missing) - 1:,} more files of {root}" if len(missing) > 1 else ""
        raise AdaconvError(f"{missing[0]} is missing{more}; fetch the whole test set")
    for gap in chosen:
        for (name, file_name), file in zip(gap.names, gap.files[1:-1], strict=True):
            choice.check(name, file_name, file)

    def read(gap: Gap) -> list[Case]:
        first, *middles, last = frames = [gap.view(read_rgb(file)) for file in gap.files]
        require(len({frame.shape for frame in frames}) == 1, f"the frames of {gap.names[0][0]} have different sizes")
        return [
            Case(
                *(printable(gap.sequence), printable(root), first, middle, last, name, file_name),
                footage=gap.footage,
                id=gap.id,
                t=Fraction(step, len(frames) - 1),
                published_window=gap.published_window,
            )
            for step, (middle, (name, file_name)) in enumerate(zip(middles, gap.names, strict=True), 1)
        ]

    def cases() -> Iterator[Case]:
        readers = min(usable_cores(), MOST_READERS)
        with ThreadPoolExecutor(readers) as pool:
            for job in prefetch((pool.submit(read, gap) for gap in chosen), readers):
                yield from job.result()

    return cases()


def _from_dataset(folder: Path, choice: Choice) -> Iterator[Case]:
    dataset, split = open_dataset(folder), choice.split or "val"
    require_split(dataset, split)
    require_intact(dataset, dataset.shards(split))
    shards = open_shards(dataset, [split], choice.where)
    require_matches(shards, choice.where, f"{split} in {folder}")
    videos = {video.id: video for video in dataset.manifest.videos}
    numbers = {shard.path: number for number, shard in enumerate(dataset.shards(), 1)}
    samples = [(shard, index) for shard in shards for index in range(len(shard))]
    chosen = [samples[number] for number in evenly(len(samples), choice.limit)]
    gap = choice.central(dataset.manifest.settings.frames, folder)

    def names_of(shard: ShardView, index: int) -> list[tuple[str, str]]:
        clip = sample_name(numbers[shard.name], shard.numbers[index])
        return names_in_clip(clip, [f"im{number + 1}.png" for number in gap[1:-1]])

    for sample in chosen:
        for name, file_name in names_of(*sample):
            choice.check(name, file_name, None)

    def cases() -> Iterator[Case]:
        for shard, index in chosen:
            video = videos[shard.videos[index]]
            first, *middles, last = shard.read(index)[gap.start : gap.stop]
            columns = shard.columns(index, columns_of(dataset.manifest.format_version))
            for step, (middle, names) in enumerate(zip(middles, names_of(shard, index), strict=True), 1):
                place = (video.title or video.source, video.source)
                t = Fraction(step, len(gap) - 1)
                yield Case(*place, first, middle, last, *names, video, columns, id=shard.id_of(index), t=t)

    return cases()
