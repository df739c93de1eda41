"""Opening a container, choosing its video stream, and reading its packets."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import av
from av.container import InputContainer
from av.format import Flags
from av.stream import Disposition, Stream

from adaconv.errors import UnusableVideo
from adaconv.files import LFS_REMEDY, is_lfs_pointer

MAX_SIDE = 8192  # pixels
MAX_PIXELS = 8192 * 4352  # 8K
LFS_POINTER = "Git LFS pointer"  # a verdict

# FFmpeg opens these as video, but they are text, still pictures, or lists that name other files.
_NOT_VIDEO_FORMATS = {"tty", "bin", "xbin", "adf", "idf", "image2", "concat", "hls", "dash"}
_JPEG_FRAMES = "jpeg_pipe"  # one picture, or bare Motion JPEG
# A photo may hold a second JPEG, such as a depth map, and is still no video.
_PHOTO_SUFFIXES = {".jpg", ".jpeg", ".jpe", ".jfif", ".mpo", ".thm"}
_DEFAULT_STREAM_BONUS = 5_000_000  # pixels


def open_container(path: Path, *, skip_frame: str = "default", probing: dict[str, str] | None = None) -> InputContainer:
    """`probing` is FFmpeg's options for how far it looks for tracks."""
    if not path.stat().st_size:
        raise UnusableVideo("not a video", "the file is empty")
    if is_lfs_pointer(path):
        raise UnusableVideo(LFS_POINTER, LFS_REMEDY)
    container = _open(path, {"max_pixels": str(MAX_PIXELS), "skip_frame": skip_frame}, probing or {})
    name = container.format.name
    is_picture = name.endswith("_pipe") and not (name == _JPEG_FRAMES and _is_motion_jpeg(path))
    if name in _NOT_VIDEO_FORMATS or is_picture:
        container.close()
        raise not_footage()
    return container


def not_footage() -> UnusableVideo:
    return UnusableVideo("not a video", "it is text, a playlist or a still picture")


def _open(path: Path, decoder_options: dict[str, str], container_options: dict[str, str]) -> InputContainer:
    try:
        # `file:` stops a name such as `http:x.mp4` from being read as an address.
        return av.open(
            f"file:{path.absolute()}",
            container_options={"protocol_whitelist": "file"} | container_options,
            options=decoder_options,
            metadata_errors="replace",
        )
    except PermissionError:
        raise
    except av.FFmpegError as error:
        raise UnusableVideo("not a video", f"FFmpeg cannot open it: {error.strerror}") from None


def _is_motion_jpeg(path: Path) -> bool:
    if path.suffix.lower() in _PHOTO_SUFFIXES:
        return False
    with _open(path, {"max_pixels": str(MAX_PIXELS)}, {}) as container:
        pictures = packets(container)
        return all(next(pictures, None) is not None for _ in range(2))


def is_bare_jpeg(container: InputContainer) -> bool:
    return container.format.name == _JPEG_FRAMES


def has_clock(container: InputContainer) -> bool:
    """A bare stream has none, and FFmpeg makes one up."""
    bare = container.format.flags & Flags.no_timestamps.value  # type: ignore[operator]
    return not (bare or is_bare_jpeg(container))


def main_stream(container: InputContainer) -> av.VideoStream:
    """FFmpeg's own rule: the largest picture, with a bonus for the default stream; never cover art."""
    streams = [s for s in container.streams.video if not s.disposition & Disposition.attached_pic]
    if not streams:
        raise UnusableVideo("no video stream")
    streams = [s for s in streams if s.codec_context is not None]
    if not streams:
        raise UnusableVideo("not a video", "no decoder for its codec")
    return max(streams, key=_rank)


def _rank(stream: av.VideoStream) -> int:
    bonus = _DEFAULT_STREAM_BONUS if stream.disposition & Disposition.default else 0
    return stream.width * stream.height + bonus


def check_size(width: int, height: int) -> None:
    if max(width, height) > MAX_SIDE or width * height > MAX_PIXELS:
        raise UnusableVideo("too large", f"{width}x{height}; the limit is 8192x4352")


def check_stated_size(path: Path) -> None:
    """A decoder that refuses a size may forget it. Here it is asked for the header alone."""
    with _open(path, {"skip_frame": "all"}, {}) as container:
        stream = main_stream(container)
        check_size(stream.width, stream.height)


def packets(container: InputContainer, *streams: Stream) -> Iterator[av.Packet]:
    """Of these streams, or of all. Like FFmpeg, it stops where the file is cut short."""
    # At the end of a file in which a track has appeared, PyAV may look for that track and raise IndexError.
    with suppress(av.InvalidDataError, av.EOFError, IndexError):
        yield from (packet for packet in container.demux(*streams) if packet.size)
