"""From packets to frames, each with its true time and whether it is damaged."""

import heapq
import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain, pairwise

import av
from av.container import InputContainer
from av.stream import Stream

from adaconv.video.reading.containers import check_size, packets

STREAM_FORMATS = ("mpegts", "mpeg")  # which are made to be cut and joined
MOST_REORDERED = 16  # frames by which H.264 and HEVC may decode one ahead of its turn
SET_BACK = 0.05  # seconds; a clock that goes back further has been restarted
BREAK = 1  # seconds; one that goes forward further, to a key frame, is another recording's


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
