"""Opening a video in process, and decoding it into frames, each with its true time and whether it is damaged."""

import heapq
import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, Literal

import av
from av.container import InputContainer
from av.stream import Stream

from adaconv.errors import UnusableVideo
from adaconv.video.pixels.orientation import Orientation, orientation_of
from adaconv.video.pixels.picture import has_alpha
from adaconv.video.reading.containers import (
    MAX_PIXELS,
    check_size,
    check_stated_size,
    has_clock,
    is_bare_jpeg,
    main_stream,
    not_footage,
    open_container,
    packets,
)

STREAM_FORMATS = ("mpegts", "mpeg")  # which are made to be cut and joined
MOST_REORDERED = 16  # frames by which H.264 and HEVC may decode one ahead of its turn
SET_BACK = 0.05  # seconds; a clock that goes back further has been restarted
BREAK = 1  # seconds; a clock that goes forward further, to a key frame, is another recording's

Clock = Literal["stamps", "rate", "none"]  # what gives the frames their times: "rate" is the header's or the user's

MAX_ASPECT = 8.0  # long side over short side
BARE_RATE = Fraction(25)  # of a stream that states none, as in FFmpeg
GUESSED_RATE = 30  # for a rough count of frames
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}  # FFmpeg's own ignore the alpha plane


@dataclass(frozen=True)
class Frame:
    index: int  # from 0, in presentation order
    time: Fraction  # seconds
    damaged: bool  # data is missing from it, or from a frame since the last key frame
    data: av.VideoFrame
    clip: int | None = None  # which one it is of, where a video is a folder of short clips


@dataclass(frozen=True)
class _Note:
    """What is known of a packet that is in the decoder."""

    recording: int  # counts the restarts of the clock
    time: Fraction | None
    damaged: bool


def shown_at(packet: av.Packet, container: InputContainer) -> int | None:
    """Its timestamp, unless that is one of FFmpeg's bad guesses."""
    name = container.format.name
    if name == "avi":  # it stores only decoding times
        return packet.dts
    if name == "mpeg" and packet.pts is not None and packet.dts is not None:  # at a join, it looks to the next clock
        return packet.pts if 0 <= (packet.pts - packet.dts) * packet.time_base <= BREAK else None
    return packet.pts


class Restarts:
    """Tells where one stream's clock goes back, as it does where a second recording begins."""

    def __init__(self, container: InputContainer, stream: Stream) -> None:
        # Elsewhere FFmpeg may guess the decoding times, and wrongly; but a key frame is shown after all before it.
        self._by_decoding = container.format.name in STREAM_FORMATS
        self._set_back = SET_BACK / float(stream.time_base or 1)  # in ticks
        self._latest = -math.inf

    def at(self, packet: av.Packet, stamp: int | None) -> bool:
        time = packet.dts if self._by_decoding else stamp
        if time is None:
            return False
        restarted = time < self._latest - self._set_back and (self._by_decoding or packet.is_keyframe)
        self._latest = time if restarted else max(time, self._latest)
        return restarted


def decode(
    container: InputContainer,
    stream: av.VideoStream,
    decoder: av.VideoCodecContext,
    rate: Fraction,
    *,
    clocked: bool,
    shifts: Mapping[int, Fraction],
) -> Iterator[Frame]:
    """Like FFmpeg, it passes over packets that do not decode. A frame with no time comes 1 / `rate` after the last.

    `shifts` gives the seconds to add to the times, from the packet of each number on.
    """
    notes: dict[int, _Note] = {}
    noted = _noted_packets(container, stream, notes, clocked, shifts)
    time, damaged = -1 / rate, False
    for index, (data, stamp, lacks_data) in enumerate(_in_time_order(_frames(decoder, noted), notes)):
        check_size(data.width, data.height)
        damaged = lacks_data or data.is_corrupt or (damaged and not data.key_frame)
        time = time + 1 / rate if stamp is None else stamp
        data.pts = None if stamp is None or not stream.time_base else round(stamp / stream.time_base)
        yield Frame(index, time, damaged, data)


def _noted_packets(
    container: InputContainer,
    stream: av.VideoStream,
    notes: dict[int, _Note],
    clocked: bool,
    shifts: Mapping[int, Fraction],
) -> Iterator[av.Packet]:
    """Each packet's number takes the place of its timestamp, so that a frame tells which packet it came from."""
    tick = stream.time_base or Fraction(0)
    shift = Fraction(0)
    recording = 0
    restarts = Restarts(container, stream)
    for number, (packet, damaged) in enumerate(_with_damage(container, stream)):
        shift = shifts.get(number, shift)
        stamp = shown_at(packet, container)
        if restarts.at(packet, stamp):
            recording += 1
        if not packet.is_discard:
            time = stamp * tick + shift if clocked and tick and stamp is not None else None
            notes[number] = _Note(recording, time, damaged)
        packet.pts = number
        yield packet


def _with_damage(container: InputContainer, stream: av.VideoStream) -> Iterator[tuple[av.Packet, bool]]:
    """Whether each packet, or one since the last key frame, lacks data. The HEVC decoder does not say.

    In a transport stream, the demuxer's flag comes on the packet before. It also flags the last packet of a recording
    that has another joined to it, though nothing is missing there.
    """
    flags_early = container.format.name == "mpegts"
    flagged = damaged = False
    for packet, following in pairwise(chain(packets(container, stream), [None])):
        assert packet is not None
        lacks_data = (flagged and not _is_join(packet, following)) if flags_early else packet.is_corrupt
        damaged = lacks_data or (damaged and not packet.is_keyframe)
        flagged = packet.is_corrupt
        yield packet, damaged


def _is_join(packet: av.Packet, following: av.Packet | None) -> bool:
    if following is None or not following.is_keyframe or packet.dts is None or following.dts is None:
        return False
    return not 0 < (following.dts - packet.dts) * packet.time_base <= BREAK


def _frames(decoder: av.VideoCodecContext, source: Iterable[av.Packet]) -> Iterator[tuple[av.VideoFrame, bool]]:
    """Each frame, and whether a packet has failed since the last key frame."""
    failed = False
    for packet in chain(source, [None]):  # None drains the decoder
        try:
            decoded = decoder.decode(packet)
        except MemoryError:
            raise
        except av.FFmpegError:
            failed = True
            continue
        for data in decoded:
            failed = failed and not data.key_frame
            yield data, failed


def _in_time_order(
    frames: Iterator[tuple[av.VideoFrame, bool]], notes: dict[int, _Note]
) -> Iterator[tuple[av.VideoFrame, Fraction | None, bool]]:
    """Frames keep the decoder's order, and take their timestamps in rising order.

    A remux may have stamped them in decoding order. So a frame waits while the decoder still holds a packet with an
    earlier stamp, which in a sound file it never does.
    """
    waiting: deque[tuple[av.VideoFrame, _Note, bool]] = deque()
    stamps: list[tuple[int, Fraction]] = []  # a heap of the waiting frames' recordings and times

    def earlier_packets() -> list[int]:
        return [n for n, note in notes.items() if note.time is not None and (note.recording, note.time) < stamps[0]]

    def first_waiting() -> tuple[av.VideoFrame, Fraction | None, bool]:
        data, note, failed = waiting.popleft()
        time = None
        if note.time is not None:
            _, time = heapq.heappop(stamps)
        return data, time, failed or note.damaged

    for data, failed in frames:
        note = notes.pop(data.pts, None) if data.pts is not None else None
        waiting.append((data, note or _Note(0, None, False), failed))
        if note and note.time is not None:
            heapq.heappush(stamps, (note.recording, note.time))
        if stamps and len(waiting) > MOST_REORDERED:
            for number in earlier_packets():  # they have given no frame
                del notes[number]
        while waiting and not (stamps and earlier_packets()):
            yield first_waiting()
    while waiting:
        yield first_waiting()


def decode_as_format_2(
    container: InputContainer, stream: av.VideoStream, decoder: av.VideoCodecContext, rate: Fraction
) -> Iterator[Frame]:
    """Datasets of formats 1 and 2 keep the reading that they were built with: it trusts timestamps and the decoder."""
    time, damaged = -1 / rate, False
    by_decode_time = container.format.name == "avi" and stream.codec_context.has_b_frames
    for index, (data, failed) in enumerate(_frames(decoder, packets(container, stream))):
        check_size(data.width, data.height)
        damaged = failed or data.is_corrupt or (damaged and not data.key_frame)
        stamp = data.dts if by_decode_time else data.pts
        time = time + 1 / rate if stamp is None or not stream.time_base else stamp * stream.time_base
        yield Frame(index, time, damaged, data)


@dataclass(frozen=True)
class VideoInfo:
    """The stream that a player would choose."""

    stream_index: int
    width: int  # as stored
    height: int
    pixel_aspect: Fraction
    orientation: Orientation
    rate: Fraction  # nominal frames a second
    frames: int  # an estimate; 0 when the container does not say
    codec: str
    time_base: Fraction | None
    has_alpha: bool
    clock: Clock = "stamps"

    @classmethod
    def of_images(cls, first: av.VideoFrame, rate: Fraction, count: int, clock: Clock) -> "VideoInfo":
        return cls(
            stream_index=0,
            width=first.width,
            height=first.height,
            pixel_aspect=Fraction(1),
            orientation=Orientation(),
            rate=rate,
            frames=count,
            codec="images",
            time_base=None,
            has_alpha=has_alpha(first),
            clock=clock,
        )

    @property
    def upright_pixel_aspect(self) -> Fraction:
        return 1 / self.pixel_aspect if self.orientation.transpose else self.pixel_aspect

    @property
    def display_size(self) -> tuple[float, float]:
        """Width and height when upright and with square pixels."""
        width, height = float(self.width * self.pixel_aspect), float(self.height)
        return (height, width) if self.orientation.transpose else (width, height)


@dataclass(frozen=True)
class Video:
    info: VideoInfo
    frames: Iterator[Frame]


@contextmanager
def open_video(
    path: Path,
    *,
    threads: int = 1,
    alpha: bool = False,
    seek: Fraction | None = None,
    rate: Fraction | None = None,
    shifts: Mapping[int, Fraction] | None = None,
    as_format_2: bool = False,
) -> Iterator[Video]:
    """Open a video for one pass over its frames, or raise `UnusableVideo`. 0 threads means all.

    `alpha` decodes WebM's transparency too, which is slower. With `seek`, the frames start at a key frame near
    that timestamp, and their indices count from there. `rate` is that of a stream with no clock. `shifts` are
    a survey's. `as_format_2` reads as datasets of formats 1 and 2 were read.
    """
    with open_container(path) as container:
        stream = main_stream(container)
        check_size(stream.width, stream.height)
        decoder = _decoder(stream, threads, alpha)
        if seek is not None and stream.time_base:
            container.seek(int(seek / stream.time_base), stream=stream)
        clock = _clock(container, stream, rate)
        if as_format_2:
            if is_bare_jpeg(container):
                raise not_footage()
            rate = _stated_rate(stream)
            frames = decode_as_format_2(container, stream, decoder, rate)
        else:
            unclocked_rate = rate or stream.codec_context.framerate or BARE_RATE
            rate = _stated_rate(stream) if clock == "stamps" else unclocked_rate
            frames = decode(container, stream, decoder, rate, clocked=clock == "stamps", shifts=shifts or {})
        first = next(frames, None)
        if first is None:
            check_stated_size(path)
            raise UnusableVideo("not a video", "no frame could be decoded")
        info = VideoInfo(
            stream_index=stream.index,
            width=first.data.width,
            height=first.data.height,
            pixel_aspect=stream.sample_aspect_ratio or Fraction(1),
            orientation=orientation_of(first.data),
            rate=rate,
            frames=stream.frames or round((container.duration or 0) / av.time_base * rate),
            codec=stream.codec_context.codec.canonical_name,
            time_base=stream.time_base if clock == "stamps" else None,
            has_alpha=has_alpha(first.data),
            clock=clock,
        )
        check_aspect(info)
        yield Video(info, chain([first], frames))


def check_aspect(info: VideoInfo) -> None:
    if max(info.display_size) > MAX_ASPECT * min(info.display_size):
        raise UnusableVideo("too large", f"one side is over {MAX_ASPECT:g} times the other")


def _decoder(stream: av.VideoStream, threads: int, alpha: bool) -> av.VideoCodecContext:
    decoder: Any = stream.codec_context
    alpha_decoder = _ALPHA_DECODERS.get(decoder.codec.canonical_name, "")
    hides_alpha = "alpha_mode" in map(str.lower, stream.metadata)
    if alpha and hides_alpha and alpha_decoder in av.codecs_available:
        decoder = av.CodecContext.create(alpha_decoder, "r")
    decoder.thread_count = threads
    decoder.thread_type = "AUTO"
    decoder.options = {"max_pixels": str(MAX_PIXELS)}
    return decoder


def _clock(container: InputContainer, stream: av.VideoStream, rate: Fraction | None) -> Clock:
    if has_clock(container):
        return "stamps"
    if container.format.name == "mpegvideo" and rate is None:  # its stamps follow the fields that telecine repeats
        return "stamps"
    return "rate" if rate or stream.codec_context.framerate else "none"


def _stated_rate(stream: av.VideoStream) -> Fraction:
    rate = stream.guessed_rate or stream.average_rate or BARE_RATE
    if stream.average_rate and stream.average_rate < 0.9 * rate:  # variable rate, or a rate of fields
        return stream.average_rate
    return rate


def extent(path: Path) -> tuple[int, int, int]:
    """Width, height and roughly the frames, from the header alone; 0 where that does not say."""
    try:
        with open_container(path, skip_frame="all") as container:
            stream = main_stream(container)
            frames = stream.frames or GUESSED_RATE * (container.duration or 0) // av.time_base
            return stream.width, stream.height, frames
    except UnusableVideo:
        return 0, 0, 0


def duration_of(path: Path) -> float:
    """In seconds, from the header; 0 if that does not say."""
    try:
        with open_container(path, skip_frame="all") as container:
            return (container.duration or 0) / av.time_base
    except UnusableVideo:
        return 0.0


def scaled_size(info: VideoInfo, short_side: int) -> tuple[int, int]:
    """The upright width and height, with square pixels, the given short side and an even long one."""
    width, height = info.display_size
    scale = short_side / min(width, height)
    if abs(max(width, height) / min(width, height) - 16 / 9) < 0.004:  # 854x480 and 426x240 mean 16:9
        width, height = (16, 9) if width > height else (9, 16)
        scale = short_side / 9
    return 2 * int(width * scale / 2 + 0.5), 2 * int(height * scale / 2 + 0.5)
