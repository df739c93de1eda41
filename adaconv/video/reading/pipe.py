"""A video that comes through standard input, as Y4M."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import chain, count, islice
from pathlib import Path
from typing import BinaryIO

import av
import numpy as np

from adaconv.console import log
from adaconv.errors import AdaconvError, require
from adaconv.video.reading.containers import check_size
from adaconv.video.reading.decoding import Frame
from adaconv.video.reading.footage import Footage
from adaconv.video.reading.opening import VideoInfo
from adaconv.video.reading.timeline import LOOK_AHEAD

PIPE = Path("-")
MAKE_ONE = "make it with `ffmpeg -i FILE -f yuv4mpegpipe -`, or `vspipe -c y4m SCRIPT -`"


class _Counted:
    """A stream that cannot seek, and knows how much has been read from it."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream, self.position = stream, 0

    def read(self, size: int) -> bytes:
        data = self._stream.read1(size)  # type: ignore[attr-defined]
        self.position += len(data)
        return data


def open_pipe(rate: Fraction | None) -> Footage:
    """`rate` takes the place of the header's. Only the first few frames can be read twice."""
    require(not sys.stdin.isatty(), f"- reads Y4M from a pipe, and there is none; {MAKE_ONE}")
    stdin = _Counted(sys.stdin.buffer)
    try:
        container = av.open(stdin, "r", "yuv4mpegpipe")
    except av.FFmpegError:
        what = "is not Y4M" if stdin.position else "is empty"
        raise AdaconvError(f"standard input {what}; {MAKE_ONE}") from None
    stream = container.streams.video[0]
    check_size(stream.width, stream.height)
    per_second = rate or 1 / Fraction(stream.time_base or 1)
    pixel_aspect = Fraction(stream.sample_aspect_ratio or 1)

    def decoded() -> Iterator[Frame]:
        numbers, end = count(), 0
        with container:
            try:
                for packet in container.demux(stream):
                    end = max(end, (packet.pos or 0) + packet.size)
                    for data in packet.decode():
                        index = next(numbers)
                        yield Frame(index, index / per_second, False, data)
            except av.FFmpegError:
                raise AdaconvError(f"standard input is no longer Y4M after {next(numbers):,} frames") from None
        if end and stdin.position > end:
            log.warning("Standard input ends in the middle of a frame, which is left out")

    rest = decoded()
    opening = list(islice(rest, LOOK_AHEAD))
    require(bool(opening), "standard input has a Y4M header, and no whole frame")
    info = VideoInfo.of_images(opening[0].data, per_second, 0, "rate")
    info = replace(info, codec="rawvideo", pixel_aspect=pixel_aspect)
    return Footage(info, opening[0], lambda _: chain(opening, rest), [PIPE], np.zeros(1), None)
