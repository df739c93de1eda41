"""Telling numbered frames from a folder of photos, and reading them as a video for a build."""

import errno
import math
import re
import statistics
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from functools import partial
from itertools import chain, pairwise
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from adaconv.dataset.manifest import FORMAT_VERSION
from adaconv.errors import AdaconvError, UnusableVideo
from adaconv.files import content_id
from adaconv.video.judging.continuity import Step, measure_step
from adaconv.video.pixels.images import EVERYDAY_SUFFIXES, TIFF, read_rgb
from adaconv.video.pixels.picture import packed
from adaconv.video.reading.containers import check_size
from adaconv.video.reading.decoding import Frame, Video, VideoInfo
from adaconv.video.reading.footage import DEFAULT_RATE
from adaconv.video.reading.names import is_pattern, numbered_images
from adaconv.video.reading.vimeo import Part

PAIRS = 5  # of neighbours that are compared, at most
THUMBNAIL = (160, 90)

FEWEST_FRAMES = 3
LONGEST_CLIP = 7  # frames, as in Vimeo-90K's septuplets
SAMPLED_CLIPS = 5
UNREADABLE_SHAPE = (720, 1280, 3)  # of the damaged frames of a clip that has no other
_NUMBER = re.compile(r"([0-9]+)")
# The text before a number, if it suits a frame's number.
_OF_FRAMES = re.compile(r"(?i)(?<![a-z])(f|t|frame|im|img|image)[^a-z]*$|^[^a-z]+$")

Reader = Callable[[Path], np.ndarray | None]
Series = dict[Path, list[Path]]  # sequences of images, by their pattern


def are_frames(files: list[Path]) -> bool:
    """Whether numbered images, in order, are named alike and mostly follow on from one another."""
    if len(files) < 2 or len({re.sub(r"\d+", "0", file.name) for file in files}) > 1:
        return False
    steps = _some_steps(list(pairwise(files)))
    return sum(step is not None and not step.unrelated for step in steps) > len(steps) / 2


def typical_change(series: Iterable[list[Path]]) -> float:
    """From one image of a series to the next, in grey levels that motion does not explain. It may be infinite."""
    steps = _some_steps([pair for files in series for pair in pairwise(files)])
    return statistics.median(step.residual if step else math.inf for step in steps)


def _some_steps(pairs: list[tuple[Path, Path]]) -> list[Step | None]:
    return [_step(*pairs[at]) for at in sorted({len(pairs) * turn // PAIRS for turn in range(PAIRS)})]


def _step(first: Path, second: Path) -> Step | None:
    """None unless both can be read, and have one size."""
    try:
        before, after = read_rgb(first), read_rgb(second)
    except (AdaconvError, OSError):
        return None
    return measure_step(_thumbnail(before), _thumbnail(after)) if before.shape == after.shape else None


def _thumbnail(image: np.ndarray) -> np.ndarray:
    return cv2.resize(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY), THUMBNAIL, interpolation=cv2.INTER_AREA)


class _Name(NamedTuple):
    """A file's stem, cut at its numbers. A text, perhaps empty, stands before and after each."""

    file: Path
    parts: list[str]

    @classmethod
    def of(cls, file: Path) -> "_Name":
        return cls(file, _NUMBER.split(file.stem))

    @property
    def texts(self) -> list[str]:
        return self.parts[::2]

    @property
    def numbers(self) -> list[str]:
        return self.parts[1::2]

    def around(self, number: int) -> tuple[str, str]:
        """The name before and after one of its numbers."""
        at = 2 * number + 1
        return "".join(self.parts[:at]), "".join(self.parts[at + 1 :]) + self.file.suffix


def sequences_among(files: list[Path], *, by_names_alone: bool = False) -> Series:
    """Of one folder's files, each series of numbered images, in order, by its pattern.

    Where several numbers in the names could count the frames, as in SCENE_FRAME, the pictures help to decide.
    """
    names = [_Name.of(file) for file in files if file.suffix.lower() in EVERYDAY_SUFFIXES]
    alike = defaultdict(list)  # names that differ only in their numbers
    for name in names:
        if name.numbers:
            alike[*name.texts, name.file.suffix].append(name)
    sequences: Series = {}
    for members in alike.values():
        likeliest = _counting([name.numbers for name in members])
        found = _series(members, likeliest)
        for at in range(0 if by_names_alone else len(members[0].numbers)):
            if at != likeliest and (other := _series(members, at)) and _is_better(other, found, members[0].texts[at]):
                found = other
        sequences |= found
    return sequences


def _is_better(other: Series, found: Series, label: str) -> bool:
    """`label` is the text before the other's number. Cameras of a rig may differ less than frames do, so it counts."""
    if not found:
        return True
    samples = list(found.values())[:: math.ceil(len(found) / SAMPLED_CLIPS)]
    if not _OF_FRAMES.search(label) and any(map(are_frames, samples)):
        return False
    return typical_change(other.values()) < typical_change(found.values())


def _series(names: list[_Name], at: int) -> Series:
    """By their pattern, the files whose names differ only in this one of their numbers."""
    series = defaultdict(list)
    for name in names:
        series[name.around(at)].append((int(name.numbers[at]), name.numbers[at], name.file))
    sequences = {}
    for (before, after), frames in series.items():
        _, digits, first = min(frames)
        placeholder = f"%0{len(digits)}d" if len(digits) > 1 else "%d"
        pattern = first.with_name(before + placeholder + after)
        if len(frames) >= FEWEST_FRAMES and is_pattern(pattern):
            sequences[pattern] = [file for _, _, file in sorted(frames)]
    return sequences


def _counting(numbers: list[list[str]]) -> int:
    """Which of the numbers in some names counts the frames: the last one that runs furthest with the others fixed."""

    def longest_run(at: int) -> int:
        others = Counter((*row[:at], *row[at + 1 :]) for row in numbers)
        return max(others.values())

    return max(reversed(range(len(numbers[0]))), key=longest_run)


def short_clips(folder: Path) -> list[list[Path]]:
    """The few frames in each of its numbered subfolders, if that is what they hold, as in Vimeo-90K.

    Together they count as one video. Neighbouring clips come from one source, and so stay on one side of the split.
    """
    clips = []
    children = [child for child in folder.glob("[0-9]*") if child.name.isdecimal()]
    for child in sorted(children, key=lambda child: int(child.name)):
        found = _sequences_in(child)
        if len(found) > 1 or (found and len(found[0]) > LONGEST_CLIP):
            return []
        clips += found
    return clips if len(clips) > 1 else []


def _sequences_in(folder: Path) -> list[list[Path]]:
    return list(sequences_among(list(folder.glob("[!.]*")), by_names_alone=True).values())


def folder_of_clip(path: Path, frames: int) -> Path | None:
    """For a pattern that is one short clip, named by itself in a list, the folder that holds its neighbours."""
    return path.parent.parent if is_pattern(path) and path.parent.name.isdecimal() and frames <= LONGEST_CLIP else None


def names_images(path: Path) -> bool:
    """Whether it is a pattern, a folder of short clips, or a `Part` of one."""
    return path.is_dir() or (bool(is_pattern(path) or Part.of(path)) and not path.exists())


def clips_of(path: Path) -> list[list[Path]]:
    """Of whatever `names_images`. A pattern is one clip. Raises `FileNotFoundError` if it has no image."""
    if path.is_dir():
        clips = short_clips(path)
    elif part := Part.of(path):
        clips = [clip for folder in part.clips() for clip in _sequences_in(folder)]
    else:
        clips = [[file for _, file in numbered_images(path)]]
    if not any(clips):
        raise FileNotFoundError(errno.ENOENT, "No such images", str(path))
    return clips


def _layout_of(clips: list[list[Path]]) -> str:
    """What the images' content does not tell: gaps in the numbers, and where clips end. It is empty if all is usual."""
    steps = [[after - before for before, after in pairwise(_times(clip))] for clip in clips if len(clip) > 1]
    is_even = all(step == 1 / DEFAULT_RATE for step in chain.from_iterable(steps))
    has_usual_clips = len(clips) == 1 or set(map(len, clips)) in ({FEWEST_FRAMES}, {LONGEST_CLIP})
    return "" if is_even and has_usual_clips else ";".join(",".join(map(str, clip)) for clip in steps)


def open_images(path: Path, format_version: int = FORMAT_VERSION) -> Video:
    """Raises `UnusableVideo` for a series of photos. In format 3, every image has to be of the first one's size."""
    clips = clips_of(path)
    if not any(map(are_frames, clips[:: math.ceil(len(clips) / SAMPLED_CLIPS)])):
        raise UnusableVideo("not a video", "its images differ in size, or do not follow on from one another")
    read = partial(_read, as_format_4=format_version <= 4)
    frames = _frames(clips, _first_readable(clips, read) if format_version <= 3 else None, read)
    first = next(frames)
    info = VideoInfo.of_images(first.data, DEFAULT_RATE, sum(map(len, clips)), "rate")
    return Video(info, chain([first], frames))


def images_id(
    clips: list[list[Path]], format_version: int = FORMAT_VERSION, on_block: Callable[[], None] = lambda: None
) -> str:
    """Since format 4, their numbering is part of their content, because their times follow from it.

    A TIFF that older formats garble gets another id, so that nothing which they made of it is used again.
    """
    layout, first = _layout_of(clips) if format_version >= 4 else "", clips[0][0]
    if format_version >= 5 and first.suffix.lower() in TIFF:
        readings = (_read(first, as_format_4=as_format_4) for as_format_4 in (False, True))
        layout += "" if np.array_equal(*readings) else "by tifffile"  # type: ignore[arg-type]
    return content_id(chain.from_iterable(clips), layout, on_block)


def _frames(clips: list[list[Path]], like: np.ndarray | None, read: Reader) -> Iterator[Frame]:
    """An image that cannot be read gives a damaged frame, as does one of another size than `like`, or than its clip."""
    index = 0
    for clip_number, clip in enumerate(clips):
        sampled = {file: read(file) for file in clip[:: math.ceil(len(clip) / LONGEST_CLIP)]}
        stand_in = _blank_like_most(sampled.values()) if like is None else like
        check_size(stand_in.shape[1], stand_in.shape[0])
        for time, file in zip(_times(clip), clip, strict=True):
            image, damaged = sampled.pop(file) if file in sampled else read(file), False
            if image is None or image.shape != stand_in.shape:
                image, damaged = stand_in, True
            yield Frame(index, time, damaged, packed(image), clip_number if len(clips) > 1 else None)
            index += 1


def _blank_like_most(images: Iterable[np.ndarray | None]) -> np.ndarray:
    shapes = [image.shape for image in images if image is not None]
    return np.zeros(statistics.mode(shapes or [UNREADABLE_SHAPE]), np.uint8)


def _first_readable(clips: list[list[Path]], read: Reader) -> np.ndarray:
    for file in chain.from_iterable(clips):
        image = read(file)
        if image is not None:
            return image
    raise UnusableVideo("not a video", "none of its images can be read")


def _times(clip: list[Path]) -> list[Fraction]:
    """They follow the numbers in the names, so a missing image makes them uneven."""
    named = [_Name.of(file).numbers for file in clip]
    at = _counting(named)
    numbers = [int(row[at]) for row in named]
    step = Counter(after - before for before, after in pairwise(numbers)).most_common(1)[0][0] or 1
    return [Fraction(number, step) / DEFAULT_RATE for number in numbers]


def _read(file: Path, *, as_format_4: bool) -> np.ndarray | None:
    try:
        return read_rgb(file, as_format_4=as_format_4)
    except AdaconvError:
        return None
