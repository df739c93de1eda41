"""Reading text however people type and save it, and keeping it text in a spreadsheet."""

import codecs
import csv
import io
import re
from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path
from typing import Any

from adaconv.errors import AdaconvError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FORMULA = r"'*\s*[=+\-@]|'*[\t\r]"
_TIME = re.compile(r"(?:(?:(\d+):)?(\d+):)?(\d+[.,]?\d*|[.,]\d+) ?s?")
_SAMPLE_BYTES = 200
_DOS_END_OF_FILE = "\x1a"


def one_line(text: str | None) -> str:
    """With single spaces between its words, and none around them."""
    return " ".join((text or "").split())


def seconds_in(text: str) -> Fraction | None:
    """From 75.5, 1:15.5 or 0:01:15.5, with a point or a comma. None if it is no time."""
    found = _TIME.fullmatch(text)
    if not found:
        return None
    hours, minutes, seconds = (Fraction(part.replace(",", ".")) for part in found.groups("0"))
    return 3600 * hours + 60 * minutes + seconds


def escape_formula(cell: str) -> str:
    """Put an apostrophe before what a spreadsheet would run as a formula."""
    return f"'{cell}" if re.match(_FORMULA, cell) else cell


def unescape_formula(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and re.match(_FORMULA, cell) else cell


def read_text(path: Path) -> str:
    data = path.read_bytes()
    try:
        text = data.decode(_encoding_of(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise AdaconvError(
            f"{path}, line {line}: the byte {data[error.start]:#x} is not UTF-8 or UTF-16; "
            'save the file as UTF-8 ("CSV UTF-8" in Excel)'
        ) from None
    return re.sub(r"\r+\n?", "\n", text).replace("\0", "").rstrip(_DOS_END_OF_FILE)


def csv_rows(text: str) -> list[list[str]]:
    """Of a table that we wrote, and that a spreadsheet may have saved with another delimiter."""
    text = re.sub(r"\Asep=.\n", "", text)
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    rows = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    return [row for row in rows if "".join(row).strip()]


def csv_text(rows: Iterable[Iterable[object]], **dialect: Any) -> str:
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue()


def _encoding_of(data: bytes) -> str:
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    # In UTF-16 without a mark, every other byte of Latin text is zero.
    start = data[:_SAMPLE_BYTES]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return "utf-8-sig"
