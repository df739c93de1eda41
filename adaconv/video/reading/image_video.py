"""Reading numbered images as a video, for a build."""

import errno
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from fractions import Fraction
from itertools import chain, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from adaconv.errors import AdaconvError, UnusableVideo
from adaconv.video.judging.sequences import are_frames
from adaconv.video.pixels.images import SUFFIXES, read_rgb
from adaconv.video.reading.containers import check_size
from adaconv.video.reading.decoding import Frame
from adaconv.video.reading.footage import DEFAULT_RATE, frame_of
from adaconv.video.reading.numbering import is_pattern, numbered_images
from adaconv.video.reading.opening import Video, VideoInfo

FEWEST_FRAMES = 3
LONGEST_CLIP = 7  # frames, as in Vimeo-90K's septuplets
SAMPLED_CLIPS = 5
_NUMBER = re.compile(r"([0-9]+)")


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


def sequences_among(files: list[Path]) -> dict[Path, list[Path]]:
    """Of one folder's files, each series of numbered images, in order, by its pattern."""
    names = [_Name.of(file) for file in files if file.suffix.lower() in SUFFIXES]
    alike = defaultdict(list)  # names that differ only in their numbers
    for name in names:
        if name.numbers:
            alike[*name.texts, name.file.suffix].append(name)
    series = defaultdict(list)  # and those that differ only in the frame's number
    for members in alike.values():
        at = _counting([name.numbers for name in members])
        for name in members:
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
        found = list(sequences_among(list(child.glob("[!.]*"))).values())
        if len(found) > 1 or (found and len(found[0]) > LONGEST_CLIP):
            return []
        clips += found
    return clips if len(clips) > 1 else []


def folder_of_clip(path: Path, frames: int) -> Path | None:
    """For a pattern that is one short clip, named by itself in a list, the folder that holds its neighbours."""
    return path.parent.parent if is_pattern(path) and path.parent.name.isdecimal() and frames <= LONGEST_CLIP else None


def names_images(path: Path) -> bool:
    """Whether it is a pattern, or a folder of short clips."""
    return path.is_dir() or (is_pattern(path) and not path.exists())


def clips_of(path: Path) -> list[list[Path]]:
    """Of a pattern, which is one clip, or a folder of short clips. Raises `FileNotFoundError` if it has no image."""
    clips = short_clips(path) if path.is_dir() else [[file for _, file in numbered_images(path)]]
    if not any(clips):
        raise FileNotFoundError(errno.ENOENT, "No such images", str(path))
    return clips


def open_images(path: Path) -> Video:
    """Raises `UnusableVideo` for a series of photos."""
    clips = clips_of(path)
    if not any(map(are_frames, clips[:: math.ceil(len(clips) / SAMPLED_CLIPS)])):
        raise UnusableVideo("not a video", "its images differ in size, or do not follow on from one another")
    frames = _frames(clips)
    first = next(frames)
    check_size(first.data.width, first.data.height)
    info = VideoInfo.of_images(first.data, DEFAULT_RATE, sum(map(len, clips)), "rate")
    return Video(info, chain([first], frames))


def _frames(clips: list[list[Path]]) -> Iterator[Frame]:
    """A bad image gives a damaged frame."""
    like = _first_readable(clips)
    index = 0
    for clip_number, clip in enumerate(clips):
        for time, file in zip(_times(clip), clip, strict=True):
            image, damaged = _read(file), False
            if image is None or image.shape != like.shape:
                image, damaged = like, True
            yield Frame(index, time, damaged, frame_of(image), clip_number if len(clips) > 1 else None)
            index += 1


def _first_readable(clips: list[list[Path]]) -> np.ndarray:
    for file in chain.from_iterable(clips):
        image = _read(file)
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


def _read(file: Path) -> np.ndarray | None:
    try:
        return read_rgb(file)
    except AdaconvError:
        return None
