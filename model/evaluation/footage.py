"""The triplets to evaluate on in videos and numbered frames. Of all test sets, only these need PyAV."""

from collections import deque
from collections.abc import Iterator
from contextlib import nullcontext
from fractions import Fraction
from itertools import islice, pairwise
from pathlib import Path

from adaconv.console import log
from adaconv.dataset.manifest import VideoRecord
from adaconv.dataset.settings import SHORT_SIDE
from adaconv.errors import AdaconvError, UnusableVideo, require
from adaconv.files import content_id, printable
from adaconv.model.evaluation.case import Case, Choice, evenly
from adaconv.video.judging.continuity import is_cut, is_repeat, measure_step
from adaconv.video.pixels.picture import Picture
from adaconv.video.reading.decoding import Frame, Video, VideoInfo, open_video, scaled_size
from adaconv.video.reading.image_video import clips_of, images_id, names_images, open_images, sequences_among
from adaconv.video.reading.names import OTHER_SUFFIXES, walk

SAME_THUMBNAIL = 1  # levels; two thumbnails that differ by no more anywhere show the same picture


def from_footage(path: Path, choice: Choice) -> Iterator[Case]:
    """Of a video, a pattern of numbered frames, or a folder of either. In a folder, a bad video stops nothing."""
    if not path.is_dir():
        try:
            yield from _from_video(path, path.parent, choice, choice.limit)
        except UnusableVideo as verdict:
            raise AdaconvError(f"cannot evaluate on {path}: {verdict}; give a video or a folder of triplets") from None
        return
    videos = []
    for _, files in walk(path, exclude=path):
        videos += [file for file in files if file.suffix.lower() not in OTHER_SUFFIXES]
        videos += sequences_among(files)
    require(bool(videos), f"{path} holds no standard test set, dataset, videos or numbered frames; check the path")
    videos = [videos[number] for number in evenly(len(videos), choice.limit)]
    for number, video in enumerate(videos):
        limit = choice.limit and len(range(number, choice.limit, len(videos)))
        try:
            yield from _from_video(video, path, choice, limit)
        except (UnusableVideo, OSError) as verdict:
            log.warning("Passing over %s: %s", printable(video), verdict)


def _from_video(path: Path, root: Path, choice: Choice, limit: int | None) -> Iterator[Case]:
    """Every so many frames are kept, and those between them are to be made again. Names are paths from `root`."""
    files = clips_of(path)[0] if names_images(path) else []
    name = path.relative_to(root)
    if files and name.parent == Path():  # their own names tell nothing
        name = root.resolve().name / name
    video_id = images_id([files]) if files else content_id([path])
    record = VideoRecord(id=video_id, source=printable(path), status="used")
    with nullcontext(open_images(path)) if files else open_video(path, threads=0) as video:
        width, height = (round(side) for side in video.info.display_size)
        for frames in _sound_gaps(video, choice, limit, of_images=bool(files)):
            first, *middles, last = (Picture(one.data, video.info.orientation, (width, height)).rgb() for one in frames)
            for step, (middle, frame) in enumerate(zip(middles, frames[1:-1], strict=True), 1):
                true_file = files[frame.index] if files else None
                own = name.with_name(true_file.stem) if true_file else name.with_suffix("") / f"{frame.index:06d}"
                choice.check(own.as_posix(), "", true_file)
                yield Case(
                    *(printable(name), printable(root), first, middle, last, own.as_posix()),
                    video=record,
                    t=Fraction(step, len(frames) - 1),
                    is_decoded=not files,
                )


def _sound_gaps(video: Video, choice: Choice, limit: int | None, *, of_images: bool) -> Iterator[list[Frame]]:
    """Those without a flaw. With a limit, one that is left out gives its turn to the next."""
    factor, info = choice.factor or 2, video.info
    turns = deque(_turns((info.frames - 1) // factor, limit) if limit else [])
    for gap in _overlapping(video.frames, factor):
        if limit and gap[0].index // factor < turns[0]:
            continue
        flaw = "" if choice.takes_flawed else _flaw(gap, info)
        if of_images and _lacks_images(gap):
            flaw = "missing or unreadable image"
        if flaw:
            choice.left_out[flaw] += factor - 1
            continue
        yield gap
        if limit:
            turns.popleft()
            if not turns:
                return


def _overlapping(frames: Iterator[Frame], factor: int) -> Iterator[list[Frame]]:
    """With a factor of 2, frames 0 to 2, then 2 to 4, and so on."""
    gap = [next(frames), *islice(frames, factor)]
    while len(gap) > factor:
        yield gap
        gap = [gap[-1], *islice(frames, factor)]


def _lacks_images(gap: list[Frame]) -> bool:
    return any(frame.damaged for frame in gap) or len({b.time - a.time for a, b in pairwise(gap)}) > 1


def _turns(count: int, limit: int) -> list[int]:
    """The numbers of the gaps to take: evenly spread, or the first few if the video's length is not known."""
    return evenly(count, limit) if count > 0 else list(range(limit))


def _flaw(frames: list[Frame], info: VideoInfo) -> str:
    """Why a gap is no fair test; "" if it is one.

    Any method makes a repeated or black frame perfectly, and none can make one across a cut.
    """
    thumbnails = [Picture(frame.data, info.orientation, scaled_size(info, SHORT_SIDE)).thumbnail for frame in frames]
    steps = [measure_step(before, after) for before, after in pairwise(thumbnails)]
    if len(steps) % 2:
        steps.append(steps[-2])
    for pair in zip(steps[::2], steps[1::2], strict=True):  # the triplets that a factor of 2 would judge
        small, large = sorted(pair, key=lambda step: step.difference)
        if large.unrelated:
            return "cut"
        if small.peak <= SAME_THUMBNAIL or is_repeat(small, large) or is_repeat(large, small):
            return "repeated or black frame"
        if is_cut(large, small) or is_cut(small, large):
            return "cut"
    return ""
