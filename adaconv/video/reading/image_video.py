"""Reading numbered images as a video, for a build."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from fractions import Fraction
from itertools import chain, pairwise
from pathlib import Path

import numpy as np

from adaconv.errors import AdaconvError, UnusableVideo
from adaconv.video.judging.sequences import are_frames
from adaconv.video.pixels.images import SUFFIXES, read_rgb
from adaconv.video.pixels.orientation import Orientation
from adaconv.video.reading.containers import check_size
from adaconv.video.reading.decoding import Frame
from adaconv.video.reading.footage import DEFAULT_RATE, frame_of
from adaconv.video.reading.numbering import is_pattern, numbered_images
from adaconv.video.reading.opening import Video, VideoInfo

FEWEST_FRAMES = 3
LONGEST_CLIP = 7  # frames, as in Vimeo-90K's septuplets
SAMPLED_CLIPS = 5
_NUMBER = re.compile(r"([0-9]+)")


def sequences_among(files: list[Path]) -> dict[Path, list[Path]]:
    """Of one folder's files, each series of numbered images, in order, by its pattern."""
    alike = defaultdict(list)
    for file in files:
        parts = _NUMBER.split(file.stem)  # text and numbers in turn
        if file.suffix.lower() in SUFFIXES and len(parts) > 1:
            alike[*parts[::2], file.suffix].append((parts, file))
    series = defaultdict(list)
    for members in alike.values():
        at = 2 * _counting([parts[1::2] for parts, _ in members]) + 1
        for parts, file in members:
            series["".join(parts[:at]), "".join(parts[at + 1 :]) + file.suffix].append(
                (int(parts[at]), parts[at], file)
            )
    sequences = {}
    for (before, after), frames in series.items():
        _, digits, first = min(frames)
        pattern = first.with_name(f"{before}%0{len(digits)}d{after}" if len(digits) > 1 else f"{before}%d{after}")
        if len(frames) >= FEWEST_FRAMES and is_pattern(pattern):
            sequences[pattern] = [file for _, _, file in sorted(frames)]
    return sequences


def _counting(numbers: list[list[str]]) -> int:
    """Which of the numbers in some names counts the frames: the last one that runs furthest with the others fixed."""

    def longest_run(at: int) -> tuple[int, int]:
        return max(Counter((*row[:at], *row[at + 1 :]) for row in numbers).values()), at

    return max(range(len(numbers[0])), key=longest_run)


def short_clips(folder: Path) -> list[list[Path]]:
    """The few frames in each of its numbered subfolders, if that is what they hold, as in Vimeo-90K.

    Together they count as one video. Neighbouring clips come from one source, and so stay on one side of the split.
    """
    clips = []
    for child in sorted(
        (child for child in folder.glob("[0-9]*") if child.name.isdecimal()), key=lambda c: int(c.name)
    ):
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
        raise FileNotFoundError(2, "No such images", str(path))
    return clips


def open_images(path: Path) -> Video:
    """Raises `UnusableVideo` for a series of photos."""
    clips = clips_of(path)
    if not any(map(are_frames, clips[:: math.ceil(len(clips) / SAMPLED_CLIPS)])):
        raise UnusableVideo("not a video", "its images differ in size, or do not follow on from one another")
    frames = _frames(clips)
    first = next(frames)
    width, height, count = first.data.width, first.data.height, sum(map(len, clips))
    check_size(width, height)
    info = VideoInfo(0, width, height, Fraction(1), Orientation(), DEFAULT_RATE, count, "images", None, False, "rate")
    return Video(info, chain([first], frames))


def _frames(clips: list[list[Path]]) -> Iterator[Frame]:
    """Times follow the numbers, so a missing image makes them uneven. A bad one gives a damaged frame."""
    readable = (image for clip in clips for file in clip if (image := _read(file)) is not None)
    if (like := next(readable, None)) is None:
        raise UnusableVideo("not a video", "none of its images can be read")
    index = 0
    for clip_number, clip in enumerate(clips):
        named = [_NUMBER.findall(file.stem) for file in clip]
        at = _counting(named)
        numbers = [int(row[at]) for row in named]
        step = Counter(after - before for before, after in pairwise(numbers)).most_common(1)[0][0] or 1
        for number, file in zip(numbers, clip, strict=True):
            image = _read(file)
            damaged = image is None or image.shape != like.shape
            data = frame_of(like if image is None or damaged else image)
            yield Frame(
                index, Fraction(number, step) / DEFAULT_RATE, damaged, data, clip_number if len(clips) > 1 else None
            )
            index += 1


def _read(file: Path) -> np.ndarray | None:
    try:
        return read_rgb(file)
    except AdaconvError:
        return None
