"""Where frames wait until the last one is made. After any kind of stop, a store knows how many it has."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from fractions import Fraction
from itertools import count
from pathlib import Path
from typing import IO

import numpy as np

from adaconv.errors import AdaconvError
from adaconv.files import CHECKSUM_BYTES, atomic_write, crc32, partial_name
from adaconv.video.ffmpeg import CLOSED_PIPE, feeding
from adaconv.video.pixels.converter import ColourConverter
from adaconv.video.pixels.images import encode_image, read_image
from adaconv.video.writing.encoding import Encoding
from adaconv.video.writing.png import signed

OutputFrame = np.ndarray | bytes | Path  # float RGB; or the planes that an encoder takes; or an image file to copy
SEGMENT_FRAMES, SPOOL_BYTES = 250, 1 << 30  # a segment ends at whichever comes first


def _count_files(file_of: Callable[[int], Path]) -> int:
    """How many exist, from number 0 on."""
    return next(number for number in count() if not file_of(number).exists())


def _planes_of(picture: OutputFrame, colour: ColourConverter) -> bytes:
    assert not isinstance(picture, Path)
    return picture if isinstance(picture, bytes) else colour.to_bytes(picture)


class ImageStore:
    """A file for each frame. A PNG file is signed with its number from 1."""

    def __init__(self, folder: Path, colour: ColourConverter, suffix: str, like: Path, *, linear: bool) -> None:
        """`like` is the source's first file. With `linear`, pictures are written as they are."""
        self._folder, self._colour, self._suffix, self._like, self._linear = folder, colour, suffix, like, linear
        self.frames = _count_files(self.file)
        while self.frames and not self._is_whole(self.frames - 1):  # a power cut may have spoilt the last few
            self.frames -= 1

    def file(self, index: int) -> Path:
        return self._folder / f"{index}{self._suffix}"

    def write(self, picture: OutputFrame) -> None:
        assert not isinstance(picture, bytes)
        if isinstance(picture, Path):
            data = picture.read_bytes()
        else:
            data = encode_image(picture if self._linear else self._colour.to_image(picture), self._suffix, self._like)
        with atomic_write(self.file(self.frames), durable=False) as temporary:
            temporary.write_bytes(signed(data, self.frames + 1) if self._suffix == ".png" else data)
        self.frames += 1

    def close(self) -> None:
        pass

    def _is_whole(self, index: int) -> bool:
        try:
            return read_image(self.file(index)).size > 0
        except AdaconvError:
            return False


class SegmentStore:
    """Encoded segments of a fixed length. The frames of the unfinished one are also spooled as they are.

    So a stop loses no frame, and the encoder gets the same frames in the same segments as in an unbroken run.
    """

    def __init__(self, folder: Path, encoding: Encoding) -> None:
        self._folder, self._encoding = folder, encoding
        width, height = encoding.colour.size
        blank = np.zeros((height, width, 4 if encoding.colour.alpha else 3), np.float32)
        self._frame_bytes = len(encoding.colour.to_bytes(blank))
        self._length = max(1, min(SEGMENT_FRAMES, SPOOL_BYTES // self._frame_bytes))
        self._stack: ExitStack | None = None  # of the segment that is being encoded
        self._pipe: IO[bytes]
        self._spool: IO[bytes]
        self._done = _count_files(self._segment)
        self.frames = self._done * self._length + sum(1 for _ in self._spooled())

    def write(self, picture: OutputFrame) -> None:
        if self.frames == (self._done + 1) * self._length:
            self._end_segment()
        self._begin_segment()
        data = _planes_of(picture, self._encoding.colour)
        self._spool.write(data + crc32(data))
        self._spool.flush()
        self.frames += 1
        self._feed(data)

    def finish(self) -> list[tuple[Path, int]]:
        """Each segment, with its count of frames. The last one keeps its spool, and a name of its own."""
        segments = [(self._segment(number), self._length) for number in range(self._done)]
        if rest := self.frames - self._done * self._length:
            last = self._folder / f"last{self._encoding.suffix}"
            self._end_segment(last)
            segments.append((last, rest))
        return segments

    def close(self) -> None:
        """Stop the encoder, and keep the spool."""
        if self._stack:
            self._take_stack().__exit__(KeyboardInterrupt, KeyboardInterrupt(), None)

    def _segment(self, number: int) -> Path:
        return self._folder / f"{number}{self._encoding.suffix}"

    @property
    def _spool_file(self) -> Path:
        return self._folder / f"{self._done}.spool"

    def _spooled(self) -> Iterator[bytes]:
        if self._spool_file.exists():
            with self._spool_file.open("rb") as file:
                while (data := file.read(self._frame_bytes)) and crc32(data) == file.read(CHECKSUM_BYTES):
                    yield data

    def _begin_segment(self) -> None:
        if self._stack:
            return
        self._stack = stack = ExitStack()
        self._spool = stack.enter_context(self._spool_file.open("ab"))
        self._spool.truncate((self.frames - self._done * self._length) * (self._frame_bytes + CHECKSUM_BYTES))
        self._encoded = self._folder / partial_name(self._encoding.suffix)
        self._pipe = stack.enter_context(feeding(self._encoding.graph(self._encoded.name), self._folder))
        for data in self._spooled():
            self._feed(data)

    def _take_stack(self) -> ExitStack:
        """What holds the open segment's encoder and spool, for the caller to close."""
        stack, self._stack = self._stack, None
        assert stack
        return stack

    def _feed(self, data: bytes) -> None:
        try:
            self._pipe.write(data)
        except OSError as error:  # `feeding` turns it into ffmpeg's own message
            self._take_stack().__exit__(type(error), error, None)
            raise

    def _end_segment(self, name: Path | None = None) -> None:
        self._begin_segment()
        self._take_stack().close()
        with atomic_write(name or self._segment(self._done)) as temporary:
            self._encoded.replace(temporary)
        if name is None:
            self._spool_file.unlink()
            self._done += 1


class PipeClosed(Exception):
    """Whatever reads standard output wants no more."""


class PipeStore:
    """It keeps nothing: each frame goes to standard output at once, as Y4M."""

    def __init__(self, colour: ColourConverter, rate: Fraction, pixel_aspect: Fraction, source_chroma: str) -> None:
        """`source_chroma` is what the header of a source in Y4M says."""
        self._colour, self.frames = colour, 0
        layout = colour.pixel_format.removeprefix("yuv").removesuffix("le").removesuffix("p")
        if colour.alpha:
            layout = "444alpha"
        if layout == "420":  # where the chroma lies: between the columns, as in JPEG, or on the left one
            usual = "420jpeg" if colour.coding.full_range else "420mpeg2"
            layout = source_chroma if source_chroma.startswith("420") else usual
        self._header = "YUV4MPEG2 W{} H{} F{}:{} Ip A{}:{} C{} XCOLORRANGE={}\n".format(
            *colour.encoded_size,
            *rate.as_integer_ratio(),
            *pixel_aspect.as_integer_ratio(),
            layout,
            "FULL" if colour.coding.full_range else "LIMITED",
        ).encode()
        self._descriptor = sys.stdout.fileno()  # now, since what is printed from here on goes elsewhere

    def write(self, picture: OutputFrame) -> None:
        data = memoryview((b"" if self.frames else self._header) + b"FRAME\n" + _planes_of(picture, self._colour))
        try:
            while data:  # with no buffer, which Python would try to flush again at exit
                data = data[os.write(self._descriptor, data) :]
        except OSError as error:
            if error.errno in CLOSED_PIPE:
                raise PipeClosed from None
            raise
        self.frames += 1

    def close(self) -> None:
        pass
