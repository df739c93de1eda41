"""Writing GIF, animated WebP and APNG a frame at a time.

Pillow encodes each picture. Its own writers of animations keep every frame in memory, so the few
chunks that join the pictures are written here.
"""

import io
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


@dataclass(frozen=True)
class Animation:
    files: list[Path]  # a PNG file for each frame
    times: list[Fraction]  # when each frame starts, and when the last one ends
    size: tuple[int, int]
    alpha: bool
    plays: int  # 0 is for ever

    def delays(self, per_second: int) -> Iterator[int]:
        """Times are rounded, and not delays, so the duration is kept."""
        ticks = (int(time * per_second + Fraction(1, 2)) for time in self.times)
        return (min(end - start, 0xFFFF) for start, end in pairwise(ticks))

    def pictures(self) -> Iterator[Image.Image]:
        return (Image.fromarray(eight_bit(widen(read_image(file), 3, None))) for file in self.files)


def write_animation(path: Path, animation: Animation, crf: int) -> None:
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        if path.suffix.lower() == ".gif":
            _write_gif(file, animation)
        elif path.suffix.lower() == ".webp":
            _write_webp(file, animation, crf)
        else:
            _write_apng(file, animation)


def _write_gif(file: IO[bytes], animation: Animation) -> None:
    """Each frame has its own palette, whose last entry is the transparent one."""
    file.write(b"GIF89a" + struct.pack("<HHBBB", *animation.size, 0x70, 0, 0))
    if animation.plays != 1:
        file.write(b"!\xff\x0bNETSCAPE2.0\x03\x01" + struct.pack("<HB", max(0, animation.plays - 1), 0))
    for picture, delay in zip(animation.pictures(), animation.delays(100), strict=True):
        indexed, options = picture.convert("RGB").quantize(255), {}
        palette = indexed.getpalette() or []
        indexed.putpalette(palette + [0] * (768 - len(palette)))
        if animation.alpha:
            indexed.paste(255, mask=Image.fromarray(np.asarray(picture)[..., 3] < 128))
            options = {"transparency": 255, "disposal": 2}
        file.writelines(
            GifImagePlugin.getdata(indexed, (0, 0), duration=10 * delay, include_color_table=True, **options)
        )
    file.write(b";")


def _write_webp(file: IO[bytes], animation: Animation, crf: int) -> None:
    def chunk(name: bytes, data: bytes) -> bytes:
        return name + struct.pack("<I", len(data)) + data + b"\0" * (len(data) % 2)

    size = b"".join((side - 1).to_bytes(3, "little") for side in animation.size)
    file.write(b"RIFF\0\0\0\0WEBP" + chunk(b"VP8X", struct.pack("<I", 0x02 | 0x10 * animation.alpha) + size))
    file.write(chunk(b"ANIM", struct.pack("<IH", 0, animation.plays)))
    for picture, delay in zip(animation.pictures(), animation.delays(1000), strict=True):
        picture.save(still := io.BytesIO(), "WEBP", lossless=not crf, quality=100 - crf)
        data = still.getvalue()[12:]
        data = data[18:] if data.startswith(b"VP8X") else data
        file.write(chunk(b"ANMF", bytes(6) + size + delay.to_bytes(3, "little") + b"\x02" + data))  # 2: no blending
    length = file.tell() - 8
    file.seek(4)
    file.write(struct.pack("<I", length))


def _write_apng(file: IO[bytes], animation: Animation) -> None:
    """The PNG files' own compressed data is copied, so any depth is kept."""

    def write(name: bytes, data: bytes) -> None:
        file.write(png.chunk(name, data))

    file.write(png.MAGIC)
    sequence = count()
    for index, (still, delay) in enumerate(zip(animation.files, animation.delays(1000), strict=True)):
        chunks = list(png.chunks(still.read_bytes()))
        if not index:
            write(*chunks[0])
            write(b"acTL", struct.pack(">II", len(animation.files), animation.plays))
        write(b"fcTL", struct.pack(">5I2H2B", next(sequence), *animation.size, 0, 0, delay, 1000, 0, 0))
        data = b"".join(data for name, data in chunks if name == b"IDAT")
        write(*((b"fdAT", struct.pack(">I", next(sequence)) + data) if index else (b"IDAT", data)))
    write(b"IEND", b"")
