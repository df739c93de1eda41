"""Opening a container, choosing its video stream and reading its packets; and all else that it holds for a player."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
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
_DEFAULT_STREAM_BONUS = 5_000_000  # pixels added to the size of a stream that is marked as default, to rank it

FLAGS = (
    "default",
    "forced",
    "hearing_impaired",
    "visual_impaired",
    "comment",
    "original",
    "dub",
    "captions",
    "descriptions",
)
CHAPTER_TOLERANCE = 0.05  # seconds
# Tags that describe the old file's encoding, and not its content.
_BOOKKEEPING = re.compile(
    r"encoder|major_brand|minor_version|compatible_brands|handler_name|vendor_id|duration|alpha_mode|rotate"
    r"|bps|number_of_|_statistics|service_|filename|mimetype"
)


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


@dataclass(frozen=True)
class Track:
    index: int
    kind: str  # video, audio, subtitle, data, attachment or cover
    codec: str  # "" if FFmpeg does not know it
    flags: tuple[str, ...]
    tags: dict[str, str]  # with the language and the title
    channels: int = 0
    sample_rate: int = 0
    file_tags: dict[str, str] = field(default_factory=dict)  # the name and type of an attachment or a cover


@dataclass(frozen=True)
class Chapter:
    start: Fraction
    end: Fraction
    tags: dict[str, str]


@dataclass(frozen=True)
class Contents:
    """All that a container holds for a player besides the pictures."""

    start: Fraction = Fraction(0)  # the earliest timestamp of any track
    tracks: list[Track] = field(default_factory=list)
    chapters: list[Chapter] = field(default_factory=list)
    tags: dict[str, str] = field(default_factory=dict)


def read_contents(path: Path, probing: dict[str, str] | None = None) -> Contents:
    with open_container(path, probing=probing) as container:
        chapters = []
        for chapter in container.chapters():
            tick = chapter["time_base"] or Fraction(0)
            chapters.append(Chapter(chapter["start"] * tick, chapter["end"] * tick, chapter["metadata"]))
        streams = list(container.streams)
        if chapters and "mp4" in container.format.name:  # it keeps the chapters' titles in a data track
            streams = [stream for stream in streams if stream.type != "data" or "timecode" in stream.metadata]
        start = Fraction(container.start_time or 0, av.time_base)
        return Contents(start, [_track(stream) for stream in streams], chapters, _tags(container.metadata))


def _track(stream: av.stream.Stream) -> Track:
    context = stream.codec_context
    cover = bool(stream.disposition & Disposition.attached_pic)
    return Track(
        index=stream.index,
        kind="cover" if cover else str(stream.type),
        codec=context.codec.canonical_name if context else "",
        flags=() if cover else tuple(flag for flag in FLAGS if stream.disposition & Disposition[flag]),
        tags={"title" if name == "name" else name: value for name, value in _tags(stream.metadata).items()},
        channels=context.channels if isinstance(context, av.AudioCodecContext) else 0,
        sample_rate=context.sample_rate if isinstance(context, av.AudioCodecContext) else 0,
        file_tags={name: value for name, value in stream.metadata.items() if name in ("filename", "mimetype")},
    )


def _tags(metadata: dict[str, str]) -> dict[str, str]:
    tags = {name.lower(): value for name, value in metadata.items() if value and not _BOOKKEEPING.match(name.lower())}
    return {name: value for name, value in tags.items() if (name, value) != ("language", "und")}


def paired(wanted: list[Track], found: list[Track]) -> list[Track | None]:
    """Each wanted track's counterpart, if there is one. Tracks of one kind are paired in order."""
    by_kind = {track.kind: iter([other for other in found if other.kind == track.kind]) for track in wanted}
    return [next(by_kind[track.kind], None) for track in wanted]


def differences(wanted: Contents, found: Contents) -> list[str]:
    """What `found` lacks of `wanted`, or has otherwise, as phrases."""
    lost = [f"the tag {name}" for name, value in wanted.tags.items() if found.tags.get(name) != value]
    lost += _chapter_differences(wanted.chapters, found.chapters)
    for track, other in zip(wanted.tracks, paired(wanted.tracks, found.tracks), strict=True):
        is_alone = sum(peer.kind == track.kind for peer in wanted.tracks) == 1
        lost += _track_differences(track, other, is_alone)
    return lost


def _chapter_differences(wanted: list[Chapter], found: list[Chapter]) -> list[str]:
    def titles(chapters: list[Chapter]) -> list[str]:
        return [chapter.tags.get("title", "") for chapter in chapters]

    if titles(wanted) != titles(found):
        return ["the chapters"]
    if any(abs(one.start - other.start) > CHAPTER_TOLERANCE for one, other in zip(wanted, found, strict=True)):
        return ["the chapters' times"]
    return []


def _track_differences(wanted: Track, found: Track | None, is_alone: bool) -> list[str]:
    """`is_alone` if no other track is of its kind."""
    name = f"{wanted.kind} track {wanted.index}"
    if found is None:
        return [name]
    lost = [f"the {tag} of {name}" for tag, value in wanted.tags.items() if found.tags.get(tag) != value]
    changed_flags = set(wanted.flags) ^ set(found.flags)
    # MP4 marks every track as on or off, and a lone video or sound track is played either way.
    if is_alone and wanted.kind != "subtitle":
        changed_flags.discard("default")
    lost += [f"the {flag} flag of {name} {'on' if flag in wanted.flags else 'off'}" for flag in sorted(changed_flags)]
    if wanted.channels not in (0, found.channels):
        lost.append(f"the {wanted.channels} channels of {name}")
    return lost
