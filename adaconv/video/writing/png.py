"""The chunks of a PNG file, and signing the numbered images that we write, to tell them later from the user's own.

The signature is a text chunk at the end of the PNG file. It covers the pixels and the frame's number, so a file that
has been edited or renumbered counts as the user's.
"""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

PNG_MAGIC = b"\x89PNG\r\n\x1a\n"


def chunk(name: bytes, data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))


def chunks(png: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Each one's name and data."""
    at = len(PNG_MAGIC)
    while at < len(png):
        length = int.from_bytes(png[at : at + 4])
        yield png[at + 4 : at + 8], png[at + 8 : at + 8 + length]
        at += length + 12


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
