"""Signing the numbered images that we write, so that a later job can tell them from the user's own.

The signature is a text chunk at the end of the PNG file. It covers the pixels and the frame's number, so a file that
has been edited or renumbered counts as the user's.
"""

import zlib
from pathlib import Path

from adaconv.video.writing.png import chunk

_END = chunk(b"IEND", b"")


def _signature(body: bytes, number: int) -> bytes:
    return chunk(b"tEXt", b"Software\0adaconv %08x" % zlib.crc32(body, number))


def signed(png: bytes, number: int) -> bytes:
    body = png.removesuffix(_END)
    return body + _signature(body, number) + _END


def is_signed(file: Path, number: int) -> bool:
    try:
        data = file.read_bytes()
    except OSError:
        return False
    body = data[: -len(_signature(b"", number) + _END)]
    return not file.is_symlink() and data == signed(body, number)
