"""Reading lists of videos however people save them, and writing cells that spreadsheets keep as text."""

import csv
import io
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from adaconv.errors import AdaconvError
from adaconv.pipeline.sources.options import FIRST_FORMAT_OF_COLUMN
from adaconv.text import read_text, unescape_formula
from adaconv.video.reading.names import VIDEO_SUFFIXES

HEADER_ROWS = 20  # at the top of a table, among which its header may be
_INVISIBLE = "\u200b\ufeff"  # a zero-width space and a byte order mark
# Header spellings for each field, in order of preference, in lower case and letters only.
_HEADERS = {
    "location": ("url", "videourl", "path", "filepath", "file", "filename", "link", "source", "video", "urls"),
    "licence": ("licence", "license"),
    "author": ("author", "creator", "owner", "artist"),
    "title": ("title",),
    "page": ("page", "pageurl"),
    "rendition": ("rendition",),
    "split": ("split",),
    "start": ("start", "starttime", "timestart", "startseconds", "begin"),
    "end": ("end", "endtime", "timeend", "endseconds", "stop"),
    "group": ("group",),
}
_ESCAPE = re.compile(rb"\\x([0-9a-f]{2})")
# What reading a list would change or misread in a name.
_FRAGILE = re.compile(rf"[\x00-\x1f]|\A[\s#{_INVISIBLE}]|[\s{_INVISIBLE}]\Z")


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]  # any of which may be the path or URL
    credits: dict[str, str]
    choices: dict[str, str] = field(default_factory=dict)  # the split, start, end and group, if it has those columns
    unused: dict[str, str] = field(default_factory=dict)  # the cells under any other heading
    may_be_heading: bool = False  # so it needs no warning if it names nothing


class _Line(NamedTuple):
    """One line of a table, as it is split by some delimiter."""

    number: int
    cells: list[str]


class _Header(NamedTuple):
    table: list[_Line]
    position: int  # in the table
    columns: dict[str, int]  # of each field that it names


def _clean(cell: str) -> str:
    return unescape_formula(cell.strip().strip(_INVISIBLE))


def read_list(path: Path) -> list[Row]:
    """The rows under the header, if there is one, and every other line that is not blank or a comment."""
    text = read_text(path)
    try:
        tables = [list(_table(text, delimiter)) for delimiter in ",;\t|"]
    except csv.Error as error:
        raise AdaconvError(f"{path} is not a readable list ({error}); look for an unclosed quote") from None
    lines = text.split("\n")
    headers = [header for table in tables for header in _possible_headers(table, path)]
    if not headers:
        return list(_plain_rows(path, lines))
    header = max(headers, key=lambda header: len(header.columns))
    lines_above = lines[: header.table[header.position].number - 1]
    above = [replace(row, may_be_heading=True) for row in _plain_rows(path, lines_above)]
    return above + list(_rows_under(path, header))


def _plain_rows(path: Path, lines: list[str]) -> Iterator[Row]:
    for number, line in enumerate(map(_clean, lines), 1):
        is_blank = not line.strip(',;"\t ')
        if is_blank or re.match(r"#|sep=.$", line):  # a comment, or Excel's note of the delimiter
            continue
        delimiter = max(",;\t", key=line.count)
        cells = [_clean(cell) for cell in next(csv.reader([line], delimiter=delimiter))]
        if path.suffix.lower() != ".csv":
            cells = [line, *cells]  # a line of a text file may be one URL with commas in it
        yield Row(number, cells, {}, may_be_heading=_spelling(line) in _HEADERS["location"])


def without_labels(line: str) -> Iterator[str]:
    """For a line that may be a path and then labels, such as "clip.mp4 3", what the path could be, longest first.

    A start of the line counts if it ends as a video's name does, or if only whole numbers follow it.
    """
    for gap in reversed(list(re.finditer(r"\s+", line))):
        start = line[: gap.start()].strip('"')
        labels = line[gap.end() :].split()
        if Path(start).suffix.lower() in VIDEO_SUFFIXES or all(label.lstrip("-").isdecimal() for label in labels):
            yield start
    if "://" in line and Path(line).suffix.lower() not in VIDEO_SUFFIXES:  # only a file's name has spaces in a URL
        yield line.split()[0]


def escape_name(name: str) -> str:
    """For a list, a file's name with `\\xNN` for each byte that would not be read back."""
    return _FRAGILE.sub(lambda found: "".join(f"\\x{byte:02x}" for byte in found[0].encode()), name)


def unescape_name(cell: str) -> str:
    return os.fsdecode(_ESCAPE.sub(lambda found: bytes.fromhex(found[1].decode()), os.fsencode(cell)))


def _spelling(cell: str) -> str:
    return re.sub(r"[ _-]", "", cell.lower().lstrip("#"))


def _table(text: str, delimiter: str) -> Iterator[_Line]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for raw_cells in reader:
        cells = [_clean(cell) for cell in raw_cells]
        if any(cells):
            yield _Line(reader.line_num, cells)


def _possible_headers(table: list[_Line], path: Path) -> Iterator[_Header]:
    """Those of the first lines that name a column of paths or URLs."""
    is_text = path.suffix.lower() == ".txt"
    for position, (_, cells) in enumerate(table[:HEADER_ROWS]):
        is_one_word = len(cells) == 1
        if is_text and is_one_word:  # it may be a folder's name
            continue
        # A line that starts with # is a comment, except that the very first line of a CSV table may be "#url,title".
        may_have_hash = position == 0 and not is_text and not is_one_word
        if cells[0].startswith("#") and not may_have_hash:
            continue
        columns = _columns_named_by(cells)
        if "location" in columns:
            yield _Header(table, position, columns)


def _columns_named_by(cells: list[str]) -> dict[str, int]:
    names = [_spelling(cell) for cell in cells]
    columns = {}
    for meaning, spellings in _HEADERS.items():
        present = [name for name in spellings if name in names]
        if present:
            columns[meaning] = names.index(present[0])
    return columns


def _rows_under(path: Path, header: _Header) -> Iterator[Row]:
    headings = header.table[header.position].cells
    comment = "#" if header.columns["location"] == 0 else "# "  # a title, unlike a URL, may well start with #
    for line, cells in header.table[header.position + 1 :]:
        if cells == headings or cells[0].startswith(comment):
            continue
        if any(cells[len(headings) :]):
            raise AdaconvError(f"{path}, line {line}: more cells than the header has; quote those with commas")
        cells = cells + [""] * (len(headings) - len(cells))
        values = {meaning: cells[column] for meaning, column in header.columns.items()}
        location = values.pop("location", "")
        if "\n" in location or any(re.search(r"\nhttps?://", cell) for cell in cells):
            raise AdaconvError(f"{path}, line {line}: a quote before this line is never closed")
        choices = {name: values.pop(name) for name in FIRST_FORMAT_OF_COLUMN if name in values}
        credits = {name: cell for name, cell in values.items() if cell}
        unused = {name: cells[at] for at, name in enumerate(headings) if at not in header.columns.values()}
        yield Row(line, [location], credits, choices, unused)
