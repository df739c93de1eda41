"""The triplets to evaluate on in a video. Of all test sets, only these need PyAV."""

from collections import Counter, deque
from collections.abc import Iterator
from itertools import islice, pairwise
from pathlib import Path

from adaconv.dataset.manifest import VideoRecord
from adaconv.dataset.settings import SHORT_SIDE
from adaconv.errors import AdaconvError, UnusableVideo
from adaconv.files import printable, sha256
from adaconv.model.evaluation.case import Case, evenly
from adaconv.video.judging.continuity import is_cut, is_repeat, measure_step
from adaconv.video.pixels.picture import Picture
from adaconv.video.reading.decoding import Frame, VideoInfo, open_video, scaled_size

SAME_THUMBNAIL = 1  # levels; two thumbnails that differ by no more anywhere show the same picture


def from_video(path: Path, limit: int | None, left_out: Counter[str]) -> Iterator[Case]:
    """Every other frame is dropped, to be made again."""
    record = VideoRecord(id=sha256(path)[:16], source=printable(path), status="used")
    try:
        with open_video(path, threads=0) as video:
            width, height = (round(side) for side in video.info.display_size)
            for frames in _sound_triplets(video.frames, video.info, limit, left_out):
                first, middle, last = (
                    Picture(one.data, video.info.orientation, (width, height)).rgb() for one in frames
                )
                name = f"{path.stem}/{frames[1].index:06d}"
                yield Case(printable(path.name), printable(path.parent), first, middle, last, name, video=record)
    except UnusableVideo as verdict:
        raise AdaconvError(f"cannot evaluate on {path}: {verdict}; give a video or a folder of triplets") from None


def _sound_triplets(
    frames: Iterator[Frame], info: VideoInfo, limit: int | None, left_out: Counter[str]
) -> Iterator[list[Frame]]:
    """Those without a flaw. With a limit, a triplet that is left out gives its turn to the next."""
    turns = deque(_turns(info, limit) if limit else [])
    for triplet in _overlapping_threes(frames):
        number = triplet[0].index // 2
        if limit and number < turns[0]:
            continue
        flaw = _flaw(triplet, info)
        if flaw:
            left_out[flaw] += 1
            continue
        yield triplet
        if limit:
            turns.popleft()
            if not turns:
                return


def _turns(info: VideoInfo, limit: int) -> list[int]:
    """The numbers of the triplets to take: evenly spread, or the first few if the video's length is not known."""
    count = (info.frames - 1) // 2
    return evenly(count, limit) if count > 0 else list(range(limit))


def _overlapping_threes(frames: Iterator[Frame]) -> Iterator[list[Frame]]:
    """Frames 0 to 2, then 2 to 4, and so on."""
    triplet = [next(frames), *islice(frames, 2)]
    while len(triplet) == 3:
        yield triplet
        triplet = [triplet[-1], *islice(frames, 2)]


def _flaw(frames: list[Frame], info: VideoInfo) -> str:
    """Why a triplet is no fair test; "" if it is one.

    Any method makes a repeated or black frame perfectly, and none can make one across a cut.
    """
    thumbnails = [Picture(frame.data, info.orientation, scaled_size(info, SHORT_SIDE)).thumbnail for frame in frames]
    steps = [measure_step(before, after) for before, after in pairwise(thumbnails)]
    small, large = sorted(steps, key=lambda step: step.difference)
    if large.unrelated:
        return "cut"
    if small.peak <= SAME_THUMBNAIL or is_repeat(small, large) or is_repeat(large, small):
        return "repeated or black frame"
    if is_cut(large, small) or is_cut(small, large):
        return "cut"
    return ""
