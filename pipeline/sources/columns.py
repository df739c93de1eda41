"""The columns of a list that decide samples and splits, and warnings of those that look so but are not followed."""

import math
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from adaconv.console import log
from adaconv.dataset.manifest import Ranges, Split
from adaconv.errors import AdaconvError, require
from adaconv.pipeline.sources.entries import Entry
from adaconv.pipeline.sources.lists import Row
from adaconv.pipeline.sources.options import FIRST_FORMAT_OF_COLUMN, SourceRules
from adaconv.text import seconds_in

_SPLIT_SPELLINGS: dict[str, Split] = {
    "train": "train",
    "training": "train",
    "val": "val",
    "valid": "val",
    "validate": "val",
    "validation": "val",
    "dev": "val",
    "test": "test",
    "testing": "test",
}
_HEADING_OF_TIMES = re.compile(r"(?i)start|begin|stop|time|sec|offset|(?<![a-z])(end|from|to|in|out|t\d)(?![a-z])")


def with_choices(entry: Entry, row: Row, list_file: Path, rules: SourceRules) -> Entry:
    cells = {name: cell for name, cell in row.choices.items() if name in rules.columns}
    place = f"{list_file}, line {row.line}"
    word = cells.get("split", "")
    split = _SPLIT_SPELLINGS.get(word.lower())
    require(bool(split) or not word, f'{place}: the split is "{word}"; write train, val or test, or leave it empty')
    ranges = None
    if "start" in cells or "end" in cells:
        start, end = (_time(name, cells.get(name, ""), place) for name in ("start", "end"))
        require(end is None or end > (start or 0), f"{place}: the end does not come after the start")
        ranges = ((start or 0.0, end),) if start or end else ()
    return replace(entry, split=split, ranges=ranges, listed_group=cells.get("group", ""))


def _time(name: str, cell: str, place: str) -> float | None:
    seconds = seconds_in(cell)
    if cell and seconds is None:
        raise AdaconvError(f'{place}: the {name} is "{cell}"; write seconds, as in 75.5 or 1:15.5, or leave it empty')
    return None if seconds is None else round(float(seconds), 6)


def united(one: Ranges | None, other: Ranges | None) -> Ranges | None:
    """In order. Those that overlap become one; those that only touch stay two, since a cut may lie between them."""
    if one is None or other is None:
        return other if one is None else one
    if not (one and other):  # the whole video
        return ()
    ranges: list[tuple[float, float]] = []
    for start, end in sorted((start, end or math.inf) for start, end in one + other):
        if ranges and start < ranges[-1][1]:
            earlier_start, earlier_end = ranges.pop()
            start, end = earlier_start, max(end, earlier_end)
        ranges.append((start, end))
    return tuple((start, None if end == math.inf else end) for start, end in ranges)


def warn_of_unused(list_file: Path, named: list[tuple[Row, str]], rules: SourceRules) -> None:
    """`named` has each row that names a video, with that name."""
    for name, first in FIRST_FORMAT_OF_COLUMN.items():
        if name not in rules.columns and any(row.choices.get(name) for row, _ in named):
            log.warning(
                "%s has the column %s, which a dataset of a format under %d does not follow", list_file, name, first
            )
    columns: dict[str | int, list[str]] = defaultdict(list)  # by heading, or with no header, by place
    for row, name in named:
        unused: list[tuple[str | int, str]] = [*row.unused.items(), *enumerate(_beside(name, row, list_file))]
        for key, cell in unused:
            if cell:
                columns[key].append(cell)
    has_start = any(row.choices.get("start") and not row.choices.get("end") for row, _ in named)
    for key, cells in columns.items():
        splits = {_SPLIT_SPELLINGS.get(cell.lower()) for cell in cells}
        is_length = has_start and str(key).lower().startswith(("dur", "len"))
        if None not in splits or len(splits) > 2:
            content, remedy = "splits", "`split`"
        elif is_length or _are_times(key, columns):
            content, remedy = "times", "`start` and `end`, in seconds"
        else:
            continue
        log.warning(
            '%s: %s holds %s, such as "%s", and is not used. To use it, give the list a header with `path` and %s',
            list_file,
            f'the column "{key}"' if isinstance(key, str) else "a column",
            content,
            cells[0],
            remedy,
        )


def _beside(name: str, row: Row, list_file: Path) -> list[str]:
    """In a list with no header, the other cells of a row, or the other words of a line."""
    cells = row.cells if list_file.suffix.lower() == ".csv" else row.cells[1:]  # the first is then the whole line
    if name in cells:
        return [cell for cell in cells if cell != name]
    return row.cells[0].partition(name)[2].strip('" ').split()


def _are_times(key: str | int, columns: dict[str | int, list[str]]) -> bool:
    """A bare number may be a label, so it counts only under such a heading, or before a column of later ones."""
    times = [seconds_in(re.sub(r"(?<=:\d\d) ?- ?[\d:.]+$", "", cell)) for cell in columns[key]]
    if None in times:
        return False
    if isinstance(key, str):
        return bool(_HEADING_OF_TIMES.search(key)) or ":" in columns[key][0]
    later = [seconds_in(cell) for cell in columns.get(key + 1, [])]
    rises = len(later) == len(times) and all((start or 0) < (end or 0) for start, end in zip(times, later, strict=True))
    return rises or ":" in columns[key][0]
