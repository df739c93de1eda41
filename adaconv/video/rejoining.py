"""Copying one track of joined recordings to a file of its own, on one clock."""

from fractions import Fraction
from pathlib import Path

import av

from adaconv.video.containers import open_container, packets
from adaconv.video.ffmpeg import file_url
from adaconv.video.survey import Survey

LEAD = 1000  # seconds that are added to every time, since these files cannot hold one under 0
FORMATS = ("nut", "mpegts")  # between them they hold nearly every codec


def rejoin(source: Path, index: int, found: Survey, out: Path) -> bool:
    """False if no format holds its codec."""
    for name in FORMATS:
        try:
            _copy(source, index, found, out, name)
        except (ValueError, av.InvalidDataError):
            continue
        return True
    return False


def _copy(source: Path, index: int, found: Survey, out: Path, format_name: str) -> None:
    with (
        open_container(source, probing=found.probing) as container,
        av.open(file_url(out), "w", format_name) as output,
    ):
        stream = container.streams[index]
        copy, tick = output.add_stream_from_template(stream), stream.time_base or Fraction(1)
        shift, played, last = 0, 0, 0  # in ticks: `played` is where the sound so far ends
        for number, packet in enumerate(packets(container, stream)):
            if number in found.shifts[index]:
                shift = round((found.shifts[index][number] + LEAD) / tick)
            if packet.pts is None or packet.dts is None:
                packet.pts = packet.dts = played - shift
            packet.pts, packet.dts = packet.pts + shift, packet.dts + shift
            if stream.type == "audio":
                duration = packet.duration or 0
                if packet.pts < played - duration / 2:  # where two recordings overlap, the first one plays
                    continue
                if packet.pts <= played + duration / 2:
                    packet.pts = packet.dts = played
                played = packet.pts + duration
            if packet.dts > last:
                last, packet.stream = packet.dts, copy
                output.mux(packet)
