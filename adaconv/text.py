"""Reading a text file however people save it."""

import codecs
import re
from pathlib import Path

from adaconv.errors import AdaconvError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path) -> str:
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 4 * data[:200].count(0) > len(data[:200]):  # UTF-16 without a mark
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        return re.sub(r"\r+\n?", "\n", data.decode(encoding)).replace("\0", "").rstrip("\x1a")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise AdaconvError(
            f"{path}, line {line}: the byte {data[error.start]:#x} is not UTF-8 or UTF-16; "
            'save the file as UTF-8 ("CSV UTF-8" in Excel)'
        ) from None
