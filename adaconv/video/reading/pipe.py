"""A video that comes through standard input, as Y4M. PyAV would read it too, but would swallow a Ctrl-C."""

import re
import sys
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import chain, count, islice
from pathlib import Path
from typing import BinaryIO

import av
import numpy as np
from av.video.reformatter import ColorRange

from adaconv.console import log
from adaconv.errors import AdaconvError, require
from adaconv.video.reading.containers import check_size
from adaconv.video.reading.decoding import BARE_RATE, Frame, VideoInfo, check_aspect
from adaconv.video.reading.footage import Footage, check_y4m_rate, first_field_in

PIPE = Path("-")
MAKE_ONE = "make it with `ffmpeg -i FILE -f yuv4mpegpipe -`, or `vspipe -c y4m SCRIPT -`"
LONGEST_LINE = 4096  # bytes, of a header


def open_pipe(rate: Fraction | None, read_twice: int) -> Footage:
    """`rate` takes the place of the header's. Only the first frames, so many, can be read twice."""
    require(bool(sys.stdin) and not sys.stdin.isatty(), f"- reads Y4M from a pipe, and there is none; {MAKE_ONE}")
    header = sys.stdin.buffer.readline(LONGEST_LINE).decode("ascii", "replace")
    require(header.startswith("YUV4MPEG2 "), f"standard input {'is not Y4M' if header else 'is empty'}; {MAKE_ONE}")
    fields = {word[0]: word[1:] for word in header.split()[1:]}
    chroma = fields.get("C", "420jpeg")
    try:
        width, height = int(fields["W"]), int(fields["H"])
        if min(width, height) < 1:
            raise ValueError
        check_size(width, height)
        like = av.VideoFrame(width, height, _pixel_format(chroma))
        rate = rate or _ratio(fields.get("F")) or BARE_RATE
        pixel_aspect = _ratio(fields.get("A")) or Fraction(1)
    except (KeyError, ValueError, av.FFmpegError):
        raise AdaconvError(f"standard input has a Y4M header that cannot be used: {header.strip()[:100]!r}") from None
    is_full = "XCOLORRANGE=FULL" in header or (chroma.startswith("mono") and "XCOLORRANGE=LIMITED" not in header)
    like.color_range = ColorRange.JPEG if is_full else ColorRange.MPEG
    info = replace(VideoInfo.of_images(like, rate, 0, "rate"), codec="rawvideo", pixel_aspect=pixel_aspect)
    check_y4m_rate(rate, "give its real one with --input-fps")
    check_aspect(info)

    rest = (Frame(index, index / rate, False, data) for index, data in enumerate(_frames(sys.stdin.buffer, like)))
    opening = list(islice(rest, read_twice))
    require(bool(opening), "standard input has a Y4M header, and no whole frame")
    footage = Footage(info, opening[0], lambda _: chain(opening, rest), [PIPE], np.zeros(1), None)
    return replace(footage, y4m_chroma=chroma, first_field=first_field_in(header))


def _ratio(text: str | None) -> Fraction | None:
    """None if it is not known, which Y4M writes as 0:0."""
    top, bottom = map(int, (text or "0:0").split(":"))
    return Fraction(top, bottom) if min(top, bottom) > 0 else None


def _pixel_format(chroma: str) -> str:
    if chroma == "444alpha":
        return "yuva444p"
    found = re.fullmatch(r"(mono|4[0-4][0-4])(?:p?(\d+)|jpeg|mpeg2|paldv)?", chroma)
    if not found:
        raise ValueError
    layout, bits = found.groups()
    return ("gray" if layout == "mono" else f"yuv{layout}p") + (f"{bits}le" if bits else "")


def _frames(stream: BinaryIO, like: av.VideoFrame) -> Iterator[av.VideoFrame]:
    sample_bytes = 1 + (like.format.components[0].bits > 8)
    for number in count():
        line = stream.readline(LONGEST_LINE)
        if not line:
            return
        require(b"FRAME".startswith(line[:5]), f"standard input is no longer Y4M after {number:,} frames")
        frame = av.VideoFrame(like.width, like.height, like.format.name)
        frame.color_range = like.color_range
        for plane in frame.planes:
            padded = np.frombuffer(memoryview(plane), np.uint8).reshape(plane.height, -1)
            lines = padded[:, : plane.width * sample_bytes]
            data = stream.read(lines.size)
            if len(data) < lines.size:
                log.warning("Standard input ends in the middle of a frame, which is left out")
                return
            lines[:] = np.frombuffer(data, np.uint8).reshape(lines.shape)
        yield frame
