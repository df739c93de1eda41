"""What there is to interpolate: a video, an animation, or numbered images. Each is a stream of frames."""

import re
import statistics
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import accumulate, islice, pairwise
from pathlib import Path

import av
import numpy as np
from PIL import Image, ImageSequence

from adaconv.console import log
from adaconv.errors import AdaconvError, UnusableVideo, require
from adaconv.files import printable, refuse_lfs_pointer
from adaconv.video.pixels import images
from adaconv.video.pixels.images import image_size
from adaconv.video.pixels.linear import for_display
from adaconv.video.pixels.picture import packed
from adaconv.video.reading.decoding import Clock, Frame, VideoInfo, open_video
from adaconv.video.reading.names import is_pattern, numbered_images
from adaconv.video.reading.pacing import distinct
from adaconv.video.reading.survey import Survey, survey

Part = tuple[Fraction, Fraction | None]  # the start and the duration of interest

DEFAULT_RATE = Fraction(24)  # of numbered images
LEAD_IN = 24  # frames that are read before the first one wanted, since cuts and repeats are judged by their neighbours
SEEK_MARGIN = 2  # seconds
FIELD_SAMPLE = 8  # frames that are decoded to tell whether each field has a packet
NEARLY_TWICE = 1.9
SLOWEST_Y4M, FASTEST_Y4M = Fraction(1, 100), 10_000  # frames a second


@dataclass(frozen=True)
class Footage:
    info: VideoInfo
    first: Frame
    frames: Callable[[Fraction], Iterator[Frame]]  # from `LEAD_IN` frames or more before so many seconds in
    files: list[Path]
    times: np.ndarray  # of the frames, in seconds from the first; of a part of a video, only of those around it
    length: float | None  # seconds until the last of those frames ends; None for a pipe
    survey: Survey | None = None  # of a video, whose one file may have other tracks
    delays: list[Fraction] | None = None  # of an animation: how long each frame is shown
    plays: int = 0  # of an animation; 0 is for ever
    y4m_chroma: str = ""  # of a pipe: how its header names the layout and the siting of the chroma
    is_linear: bool = False  # of floating-point images, which its frames show as sRGB
    first_field: str = ""  # of Y4M whose header says that it is interlaced: t for top, b for bottom, or m if it varies
    is_film: bool = False  # its frames are those that undoing telecine gives

    @property
    def is_video(self) -> bool:
        return self.survey is not None or self.length is None


def is_animation(file: Path) -> bool:
    if file.suffix.lower() in (".webp", ".png", ".apng"):
        with suppress(OSError, ValueError, Image.DecompressionBombError), Image.open(file) as image:
            return getattr(image, "is_animated", False)
    return False


def open_footage(path: Path, rate: Fraction | None = None, part: Part = (Fraction(0), None)) -> Footage:
    """`rate` is used if it has no clock. Raises `UnusableVideo` for a file that is neither video nor animation."""
    if path.is_dir() or (is_pattern(path) and not path.exists()):
        return _sequence(path, rate)
    require(path.is_file(), f"{path} does not exist; check the path")
    if path.suffix.lower() in images.STUDIO:
        raise UnusableVideo("not a video", "it is a still picture")
    with suppress(OSError, ValueError):
        image_size(path)
        with Image.open(path, formats=("GIF", "WEBP", "PNG")) as image:
            if getattr(image, "n_frames", 1) > 1:
                return _animation(path, image)
        raise UnusableVideo("not a video", "it is a still picture")
    return _video(path, rate, part)


def _video(path: Path, rate: Fraction | None, part: Part) -> Footage:
    with open_video(path, alpha=True, rate=rate) as video:
        info, first = video.info, next(video.frames)
        # H.264 may give each field a packet, and then only decoding tells how many packets make a frame.
        opening = [first, *islice(video.frames, FIELD_SAMPLE if first.data.interlaced_frame else 0)]
        opening_times = np.array([float(frame.time) for frame in opening])
    with path.open("rb") as file:
        header = file.readline(256).decode("ascii", "replace")
    chroma = "444alpha" if re.match(r"YUV4MPEG2.* C444alpha", header) else ""
    if header.startswith("YUV4MPEG2 "):
        check_y4m_rate(info.rate, "give it as standard input, with its real one as --input-fps")
    if info.clock == "none":
        log.info("%s states no frame rate, so taking %s; --input-fps sets another", printable(path), info.rate)
    start, duration = part
    span = None
    if start or duration:
        span = (first.time + start, first.time + start + duration if duration else None)
    found = survey(path, info.stream_index, info.rate, span)
    if info.clock == "stamps":
        times = found.times - float(first.time)
        length = found.ends[info.stream_index] - float(first.time)
    else:
        times = np.arange(len(found.times)) / float(info.rate)
        length = len(found.times) / float(info.rate)
    if _has_packets_of_fields(times, opening_times):
        times = times[::2]
    shifts = found.shifts.get(info.stream_index)

    def frames(start: Fraction) -> Iterator[Frame]:
        latest = first.time + start - LEAD_IN / info.rate  # at which the frames may begin
        # Some containers seek only roughly, and some not at all. Then the video is read from its start.
        if latest - SEEK_MARGIN > first.time and not shifts:
            with (
                suppress(UnusableVideo, av.PermissionError, av.ArgumentError),
                open_video(path, threads=0, alpha=True, seek=latest - SEEK_MARGIN, rate=rate) as video,
            ):
                frame = next(video.frames)
                if frame.data.pts is not None and frame.time <= latest:
                    yield frame
                    yield from video.frames
                    return
        with open_video(path, threads=0, alpha=True, rate=rate, shifts=shifts) as video:
            yield from video.frames

    return Footage(
        info,
        first,
        frames,
        [path],
        distinct(times),
        length,
        found,
        first_field=first_field_in(header),
        y4m_chroma=chroma,
    )


def check_y4m_rate(rate: Fraction, remedy: str) -> None:
    """Y4M has no timestamps, so a program that knew no rate may have written its clock's there."""
    if not SLOWEST_Y4M <= rate <= FASTEST_Y4M:
        limits = f"{float(SLOWEST_Y4M):g} to {FASTEST_Y4M:,}"
        raise UnusableVideo("wrong rate", f"{float(rate):g} frames a second lie outside {limits}; {remedy}")


def first_field_in(header: str) -> str:
    found = re.match(r"YUV4MPEG2.* I([tbm])\s", header)
    return found[1] if found else ""


def _has_packets_of_fields(packet_times: np.ndarray, frame_times: np.ndarray) -> bool:
    if len(frame_times) < FIELD_SAMPLE:
        return False
    frame_interval = np.median(np.diff(frame_times))
    packet_interval = np.median(np.diff(packet_times[: 2 * FIELD_SAMPLE]))
    return bool(frame_interval > NEARLY_TWICE * packet_interval)


def _animation(path: Path, image: Image.Image) -> Footage:
    delays, transparent = [], False
    for picture in _pictures(image):
        transparent |= picture.convert("RGBA").getchannel("A").getextrema()[0] != 255
        delays.append(_delay_of(picture))
    plays = _plays_of(image)
    times = list(accumulate(delays, initial=Fraction(0)))

    def frames(start: Fraction) -> Iterator[Frame]:
        with Image.open(path) as again:
            for index, picture in enumerate(_pictures(again)):
                pixels = np.asarray(picture.convert("RGBA" if transparent else "RGB"))
                yield Frame(index, times[index], False, packed(pixels))

    footage = _of_frames(frames, 1 / statistics.mode(delays), len(delays), [path], "stamps")
    return replace(footage, times=np.array(times[:-1], float), length=float(times[-1]), delays=delays, plays=plays)


def _delay_of(picture: Image.Image) -> Fraction:
    """In seconds, as browsers show it: they take 10 ms or less for 100."""
    milliseconds = Fraction(picture.info.get("duration") or 0).limit_denominator(1000)
    return milliseconds / 1000 if milliseconds > 10 else Fraction(1, 10)


def _plays_of(image: Image.Image) -> int:
    """0 is for ever."""
    loop = image.info.get("loop")
    if loop is None:
        return 1
    if loop and image.format == "GIF":  # it counts the repeats, and the others the plays
        return loop + 1
    return loop


def _pictures(image: Image.Image) -> Iterator[Image.Image]:
    """An APNG may start with a still for viewers that cannot play it."""
    stills = 1 if image.info.get("default_image") else 0
    return islice(ImageSequence.Iterator(image), stills, None)


def _sequence(path: Path, rate: Fraction | None) -> Footage:
    found = numbered_images(path)
    files = [file for _, file in found]
    require(len(files) > 1, f"{path} has no two numbered images; give a video, or images such as 1.png and 2.png")
    _warn_of_gaps([number for number, _ in found], files)
    _require_one_size(path, files)
    if rate is None:
        log.info("Taking the images as %s frames a second; --input-fps sets another rate", DEFAULT_RATE)
    per_second = rate or DEFAULT_RATE
    read = images.read_like(files)

    def frames(start: Fraction) -> Iterator[Frame]:
        first_wanted = min(int(start * per_second), len(files))
        for index in range(max(0, first_wanted - LEAD_IN), len(files)):
            image = read(index)
            yield Frame(
                index, index / per_second, False, packed(for_display(image) if images.is_linear(image) else image)
            )

    return replace(_of_frames(frames, per_second, len(files), files, "rate"), is_linear=images.is_linear(read(0)))


def _warn_of_gaps(numbers: list[int], files: list[Path]) -> None:
    steps = [after - before for before, after in pairwise(numbers)]
    usual = statistics.mode(steps)
    gaps = [index for index, step in enumerate(steps) if step != usual]
    if gaps:
        where = f"{files[gaps[0]].name} and {files[gaps[0] + 1].name}"
        log.warning("The numbers have a gap between %s (%d in all); the images are played evenly", where, len(gaps))


def _require_one_size(path: Path, files: list[Path]) -> None:
    """Before the work, as far as Pillow reads their headers."""
    sizes = {size: file.name for file in reversed(files) if (size := _size(file))}  # the first file of each size
    listed = ", ".join(f"{name} is {width}x{height}" for (width, height), name in islice(reversed(sizes.items()), 3))
    require(len(sizes) <= 1, f"the images of {path} have different sizes: {listed}; resize them")


def _size(file: Path) -> tuple[int, int] | None:
    try:
        refuse_lfs_pointer(file)
        return image_size(file)
    except OSError:
        if file.suffix.lower() in (*images.STUDIO, *images.TIFF):
            return None
        raise AdaconvError(f"{file} is not a readable image; replace or remove it") from None


def _of_frames(
    frames: Callable[[Fraction], Iterator[Frame]], rate: Fraction, count: int, files: list[Path], clock: Clock
) -> Footage:
    first = next(frames(Fraction(0)))
    info = VideoInfo.of_images(first.data, rate, count, clock)
    return Footage(info, first, frames, files, np.arange(count) / float(rate), count / float(rate))
