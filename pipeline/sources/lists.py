"""Reading lists of videos however people save them, and writing cells that spreadsheets keep as text."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from adaconv.errors import AdaconvError
from adaconv.text import read_text
from adaconv.video.reading.suffixes import VIDEO_SUFFIXES

_FORMULA = r"'*\s*[=+\-@]|'*[\t\r]"
# Header spellings for each field, in order of preference, in lower case and letters only.
_HEADERS = {
    "location": ("url", "videourl", "path", "filepath", "file", "filename", "link", "source", "video", "urls"),
    "licence": ("licence", "license"),
    "author": ("author", "creator", "owner", "artist"),
    "title": ("title",),
    "page": ("page", "pageurl"),
    "rendition": ("rendition",),
}


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]  # any of which may be the path or URL
    credits: dict[str, str]
    may_be_heading: bool = False  # so it needs no warning if it names nothing


def escape_formula(cell: str) -> str:
    """Put an apostrophe before what a spreadsheet would run as a formula. Reading takes it off again."""
    return f"'{cell}" if re.match(_FORMULA, cell) else cell


def _clean(cell: str) -> str:
    cell = cell.strip().strip("\u200b\ufeff")
    return cell[1:] if cell.startswith("'") and re.match(_FORMULA, cell) else cell


def read_list(path: Path) -> list[Row]:
    """The rows under the header, if there is one, and every other line that is not blank or a comment."""
    text = read_text(path)
    try:
        tables = [list(_table(text, delimiter)) for delimiter in ",;\t|"]
    except csv.Error as error:
        raise AdaconvError(f"{path} is not a readable list ({error}); look for an unclosed quote") from None
    lines = text.split("\n")
    headed = [(found, table) for table in tables if (found := _find_header(table, path))]
    if not headed:
        return list(_plain_rows(path, lines))
    (start, columns), table = max(headed, key=lambda pair: len(pair[0][1]))
    number, header = table[start]
    above = [replace(row, may_be_heading=True) for row in _plain_rows(path, lines[: number - 1])]
    return above + list(_rows_under(path, header, table[start + 1 :], columns))


def _plain_rows(path: Path, lines: list[str]) -> Iterator[Row]:
    for number, line in enumerate(map(_clean, lines), 1):
        if line.strip(',;"\t ') and not re.match(r"#|sep=.$", line):
            delimiter = max(",;\t", key=line.count)
            cells = [_clean(cell) for cell in next(csv.reader([line], delimiter=delimiter))]
            # A line of a text file may be one URL with commas in it.
            cells = cells if path.suffix.lower() == ".csv" else [line, *cells]
            yield Row(number, cells, {}, may_be_heading=_spelling(line) in _HEADERS["location"])


def without_labels(line: str) -> Iterator[str]:
    """Its starts that may be a path before labels, longest first: a video's name, or whatever numbers follow."""
    for gap in reversed(list(re.finditer(r"\s+", line))):
        start, labels = line[: gap.start()].strip('"'), line[gap.end() :].split()
        if Path(start).suffix.lower() in VIDEO_SUFFIXES or all(label.lstrip("-").isdecimal() for label in labels):
            yield start
    if "://" in line and Path(line).suffix.lower() not in VIDEO_SUFFIXES:  # only a file's name has spaces in a URL
        yield line.split()[0]


def _spelling(cell: str) -> str:
    return re.sub(r"[ _-]", "", cell.lower().lstrip("#"))


def _table(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        if any(cells := [_clean(cell) for cell in cells]):
            yield reader.line_num, cells


def _find_header(table: list[tuple[int, list[str]]], path: Path) -> tuple[int, dict[str, int]] | None:
    """Among the first rows, the one that names the most fields, and the column of each.

    In a text file a comment is none, and nor is one word, which may be a folder's name. A table may start with # on it.
    """
    found = []
    for index, (_, cells) in enumerate(table[:20]):
        names = list(map(_spelling, cells))
        known = {field: [name for name in spellings if name in names] for field, spellings in _HEADERS.items()}
        is_comment, is_text = cells[0].startswith("#"), path.suffix.lower() == ".txt"
        if is_comment and (is_text or index or len(cells) == 1):
            continue
        if known["location"] and not (is_text and len(cells) == 1):
            found.append((index, {field: names.index(seen[0]) for field, seen in known.items() if seen}))
    return max(found, key=lambda pair: len(pair[1]), default=None)


def _rows_under(
    path: Path, header: list[str], table: list[tuple[int, list[str]]], columns: dict[str, int]
) -> Iterator[Row]:
    for line, cells in table:
        if cells == header or cells[0].startswith("#" if columns["location"] == 0 else "# "):
            continue
        if any(cells[len(header) :]):
            raise AdaconvError(f"{path}, line {line}: more cells than the header has; quote those with commas")
        values = {field: cells[column] for field, column in columns.items() if any(cells[column : column + 1])}
        if "\n" in values.get("location", "") or any(re.search(r"\nhttps?://", cell) for cell in cells):
            raise AdaconvError(f"{path}, line {line}: a quote before this line is never closed")
        yield Row(line, [values.pop("location", "")], values)
