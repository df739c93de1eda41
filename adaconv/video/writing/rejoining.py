"""Copying one track of joined recordings to a file of its own, on one clock."""

from contextlib import suppress
from fractions import Fraction
from pathlib import Path

import av

from adaconv.video.ffmpeg import file_url
from adaconv.video.reading.containers import open_container, packets
from adaconv.video.reading.survey import Survey

LEAD = 1000  # seconds that are added to every time, since these files cannot hold one under 0
FORMAT_PACKETS = 3  # that are decoded at the start of each recording
FORMATS = ("nut", "mpegts")  # between them they hold nearly every codec


def rejoin(source: Path, index: int, found: Survey, out: Path, *, trust_durations: bool) -> bool:
    """False if no format holds its codec. The demuxer gives wrong durations after a change of sample rate."""
    for name in FORMATS:
        try:
            _copy(source, index, found, out, name, trust_durations)
        except (ValueError, av.InvalidDataError):
            continue
        return True
    return False


def changes_format(source: Path, index: int, found: Survey) -> bool:
    """Whether a sound track's rate or channels differ between the recordings. A copy would play them all alike."""
    formats = set()
    with open_container(source, probing=found.probing) as container:
        first = None
        for number, packet in enumerate(packets(container, container.streams[index])):
            if number in found.shifts[index]:  # a recording begins
                first = number
            if first is not None and number < first + FORMAT_PACKETS:
                with suppress(av.FFmpegError):
                    frames = (frame for frame in packet.decode() if isinstance(frame, av.AudioFrame))
                    formats |= {(frame.sample_rate, frame.layout.nb_channels) for frame in frames}
    return len(formats) > 1


def _copy(source: Path, index: int, found: Survey, out: Path, format_name: str, trust_durations: bool) -> None:
    with (
        open_container(source, probing=found.probing) as container,
        av.open(file_url(out), "w", format_name) as output,
    ):
        stream = container.streams[index]
        copy = output.add_stream_from_template(stream)
        tick = stream.time_base or Fraction(1)
        shift = 0  # in ticks, like the next two
        played = 0  # where the sound so far ends
        last = 0  # the decoding time of the last packet written
        for number, packet in enumerate(packets(container, stream)):
            if number in found.shifts[index]:
                shift = round((found.shifts[index][number] + LEAD) / tick)
            if packet.pts is None or packet.dts is None:
                packet.pts = packet.dts = played - shift
            packet.pts, packet.dts = packet.pts + shift, packet.dts + shift
            if stream.type == "audio" and trust_durations:
                duration = packet.duration or 0
                if packet.pts < played - duration / 2:  # where two recordings overlap, the first one plays
                    continue
                if packet.pts <= played + duration / 2:
                    packet.pts = packet.dts = played
                played = packet.pts + duration
            elif not trust_durations:
                played = packet.pts + (packet.duration or 0)
            if packet.dts > last:
                last = packet.dts
                packet.stream = copy
                output.mux(packet)
