"""Writing GIF, animated WebP and APNG a frame at a time.

Pillow encodes each picture. Its own writers of animations keep every frame in memory, so the few
chunks that join the pictures are written here.
"""

import io
import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import count, pairwise
from pathlib import Path
from typing import IO

import numpy as np
from PIL import GifImagePlugin, Image

from adaconv.files import atomic_write
from adaconv.video.pixels.images import eight_bit, read_image, widen
from adaconv.video.writing import png

# Browsers show a frame of 10 ms or less for 100 ms, and GIF counts in hundredths.
SHORTEST_DELAYS = {
    ".gif": Fraction(2, 100),
    ".webp": Fraction(11, 1000),
    ".png": Fraction(11, 1000),
    ".apng": Fraction(11, 1000),
}
LONGEST_DELAY = 0xFFFF  # ticks

GIF_EIGHT_BITS = 0x70  # in the header: the colours' depth, and no global palette
GIF_TRANSPARENT = 255  # the palette's last entry
GIF_CLEAR_AFTER = 2  # a frame's disposal method
WEBP_ANIMATED, WEBP_ALPHA = 0x02, 0x10  # the file's flags
WEBP_NO_BLENDING = b"\x02"  # a frame's flags
RIFF_HEADER_BYTES, VP8X_BYTES = 12, 18


@dataclass(frozen=True)
class Animation:
    files: list[Path]  # a PNG file for each frame
    times: list[Fraction]  # when each frame starts, and when the last one ends
    size: tuple[int, int]
    alpha: bool
    plays: int  # 0 is for ever

    def frames(self, per_second: int) -> list[tuple[Path, int]]:
        """Each file and its delay in ticks. A file whose delay is too long for the format comes several times.

        Times are rounded, and not delays, so the duration is kept.
        """
        ticks = (int(time * per_second + Fraction(1, 2)) for time in self.times)
        frames = []
        for file, (start, end) in zip(self.files, pairwise(ticks), strict=True):
            parts = max(1, math.ceil((end - start) / LONGEST_DELAY))
            frames += [(file, (end - start + part) // parts) for part in range(parts)]
        return frames

    def pictures(self, per_second: int) -> Iterator[tuple[Image.Image, int]]:
        for file, delay in self.frames(per_second):
            yield Image.fromarray(eight_bit(widen(read_image(file), 3, None))), delay


def write_animation(path: Path, animation: Animation, crf: int) -> None:
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        if path.suffix.lower() == ".gif":
            _write_gif(file, animation)
        elif path.suffix.lower() == ".webp":
            _write_webp(file, animation, crf)
        else:
            _write_apng(file, animation)


def _write_gif(file: IO[bytes], animation: Animation) -> None:
    """Each frame has its own palette."""
    file.write(b"GIF89a" + struct.pack("<HHBBB", *animation.size, GIF_EIGHT_BITS, 0, 0))
    if animation.plays != 1:
        repeats = max(0, animation.plays - 1)
        file.write(b"!\xff\x0bNETSCAPE2.0\x03\x01" + struct.pack("<HB", repeats, 0))
    for picture, delay in animation.pictures(100):
        indexed = picture.convert("RGB").quantize(GIF_TRANSPARENT)
        palette = indexed.getpalette() or []
        indexed.putpalette(palette + [0] * (3 * 256 - len(palette)))
        options = {"duration": 10 * delay, "include_color_table": True}
        if animation.alpha:
            indexed.paste(GIF_TRANSPARENT, mask=Image.fromarray(np.asarray(picture)[..., 3] < 128))
            options |= {"transparency": GIF_TRANSPARENT, "disposal": GIF_CLEAR_AFTER}
        file.writelines(GifImagePlugin.getdata(indexed, (0, 0), **options))
    file.write(b";")


def _write_webp(file: IO[bytes], animation: Animation, crf: int) -> None:
    def chunk(name: bytes, data: bytes) -> bytes:
        padding = bytes(len(data) % 2)
        return name + struct.pack("<I", len(data)) + data + padding

    flags = WEBP_ANIMATED | WEBP_ALPHA if animation.alpha else WEBP_ANIMATED
    corner = bytes(6)  # x and y are 0
    size = b"".join((side - 1).to_bytes(3, "little") for side in animation.size)
    file.write(b"RIFF\0\0\0\0WEBP")  # the length is filled in at the end
    file.write(chunk(b"VP8X", struct.pack("<I", flags) + size))
    file.write(chunk(b"ANIM", struct.pack("<IH", 0, animation.plays)))
    for picture, delay in animation.pictures(1000):
        header = corner + size + delay.to_bytes(3, "little") + WEBP_NO_BLENDING
        file.write(chunk(b"ANMF", header + _webp_picture_chunks(picture, crf)))
    length = file.tell() - 8
    file.seek(4)
    file.write(struct.pack("<I", length))


def _webp_picture_chunks(picture: Image.Image, crf: int) -> bytes:
    """A still WebP file without its headers."""
    still = io.BytesIO()
    picture.save(still, "WEBP", lossless=crf == 0, quality=100 - crf)
    chunks = still.getvalue()[RIFF_HEADER_BYTES:]
    return chunks[VP8X_BYTES:] if chunks.startswith(b"VP8X") else chunks


def _write_apng(file: IO[bytes], animation: Animation) -> None:
    """The PNG files' own compressed data is copied, so any depth is kept."""

    def write(name: bytes, data: bytes) -> None:
        file.write(png.chunk(name, data))

    file.write(png.PNG_MAGIC)
    sequence, frames = count(), animation.frames(1000)
    for index, (still, delay) in enumerate(frames):
        header, *chunks = png.chunks(still.read_bytes())
        pixels = b"".join(data for name, data in chunks if name == b"IDAT")
        if index == 0:
            write(*header)
            write(b"acTL", struct.pack(">II", len(frames), animation.plays))
        # Its number, size, corner, delay as a fraction, and neither disposal nor blending.
        write(b"fcTL", struct.pack(">5I2H2B", next(sequence), *animation.size, 0, 0, delay, 1000, 0, 0))
        if index == 0:
            write(b"IDAT", pixels)
        else:
            write(b"fdAT", struct.pack(">I", next(sequence)) + pixels)
    write(b"IEND", b"")
