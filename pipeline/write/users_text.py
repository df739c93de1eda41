"""Bringing a dataset's card and tables up to date without losing what the user has written in them.

A copy of each file as the build wrote it stays in `.work`. Whatever differs from that copy is the user's.
The merges are three-way: from our `old` text, the user's change of it, and our `new` text.
The user's words always stay.
"""

import csv
import re
import shutil
from difflib import SequenceMatcher
from itertools import count
from pathlib import Path

from adaconv.console import log
from adaconv.dataset.manifest import ATTRIBUTION, CARD, MANIFEST, SOURCE_LIST, STAGED, WORK, read_manifest
from adaconv.errors import AdaconvError
from adaconv.files import atomic_write
from adaconv.pipeline.write.card import quoted_csv, texts_of, write_document
from adaconv.report.templating import join_card, split_card
from adaconv.text import csv_rows, read_text

KEPT_UP_TO_DATE = (CARD, ATTRIBUTION, SOURCE_LIST)
AS_WRITTEN = f"{WORK}/as-written"
# What a release wrote in its card that the manifest does not tell.
_OF_THE_RELEASE = (
    r"(?m)^Built by adaconv [\d.]+, ",
    r"(?m)^adaconv dataset videos\.csv --out \.\./rebuilt( --[a-z-]+ [\w.+-]+)+$",
)

Table = list[list[str]]  # the header, and then the rows
_PARAGRAPH = re.compile(r"(?m)^```.*\n(?:.*\n)*?```$|^.+(?:\n.+)*")  # fenced code, or lines up to a blank one


def bring_up_to_date(dataset: Path, name: str) -> None:
    """Merge the staged file into the dataset's. Doing so again, after a crash, changes nothing more."""
    staged, file = dataset / STAGED / name, dataset / name
    if not staged.exists():
        return
    new = read_text(staged)
    merged = _merged(dataset, name, new) if file.exists() else new
    if merged == new:
        with atomic_write(file) as temporary:
            shutil.copyfile(staged, temporary)
    elif merged is not None:
        write_document(file, merged)
    (dataset / AS_WRITTEN).mkdir(exist_ok=True)
    staged.replace(dataset / AS_WRITTEN / name)


def inherit_attribution(parent: Path, dataset: Path) -> None:
    """Start a derived dataset from its parent's credits, so that the user's corrections to them carry over."""
    if (parent / ATTRIBUTION).is_file() and not (dataset / ATTRIBUTION).exists():
        write_document(dataset / AS_WRITTEN / ATTRIBUTION, _as_written(parent, ATTRIBUTION, ""))
        with atomic_write(dataset / ATTRIBUTION) as temporary:
            shutil.copyfile(parent / ATTRIBUTION, temporary)


def merge_attributions(datasets: list[Path], out: Path) -> None:
    """Start a merged dataset from its staged credits, with the user's corrections to those of the others."""
    ours = read_text(out / STAGED / ATTRIBUTION)
    table = csv_rows(ours)
    ids = {row[table[0].index("id")] for row in table[1:]}
    for dataset in datasets:
        try:
            old, theirs = csv_rows(_as_written(dataset, ATTRIBUTION, "")), csv_rows(read_text(dataset / ATTRIBUTION))
            table = merge_tables(old, theirs, table, keys=("id", "source"))
            left_out = {row[old[0].index("id")] for row in old[1:]} - ids
            table = [row for row in table if row[table[0].index("id")] not in left_out]
        except (AdaconvError, csv.Error, LookupError, OSError):
            log.warning("%s cannot be read as a table, so its credits are the manifest's", dataset / ATTRIBUTION)
    if not (out / ATTRIBUTION).exists():
        write_document(out / AS_WRITTEN / ATTRIBUTION, ours)
        write_document(out / ATTRIBUTION, quoted_csv(table))
    elif csv_rows(read_text(out / ATTRIBUTION)) != table:
        log.warning("%s differs from the datasets' credits, and is kept; delete it to get theirs", out / ATTRIBUTION)


def _merged(dataset: Path, name: str, new: str) -> str | None:
    """None if the user's file needs no change. One that cannot be merged is set aside."""
    try:
        theirs = read_text(dataset / name)
        old = _as_written(dataset, name, theirs)
        if theirs in (old, new):
            return new
        if old == new:
            return None
        if name == CARD:
            return _merged_card(dataset / name, old, theirs, new)
        if name == ATTRIBUTION:
            return quoted_csv(merge_tables(csv_rows(old), csv_rows(theirs), csv_rows(new), keys=("id", "source")))
        if _is_as_written(dataset, csv_rows(theirs), csv_rows(old), csv_rows(new)):
            return new
    except (AdaconvError, csv.Error, LookupError):  # in another encoding, or no longer such a table
        pass
    _set_aside(dataset / name)
    return new


def _merged_card(file: Path, old: str, theirs: str, new: str) -> str:
    (old_header, old_body), (header, body), (new_header, new_body) = map(split_card, (old, theirs, new))
    merged, conflicts = merge_paragraphs(old_body, body, new_body)
    for key, entry in new_header.items():  # a key can stand only once, so theirs wins
        if header.get(key) == old_header.get(key):
            header[key] = entry
        elif entry not in (old_header.get(key), header.get(key)):
            log.warning("%s keeps your `%s`, where the build would now write: %s", file, key, " ".join(entry.split()))
    if conflicts:
        log.warning(
            "%s: %d paragraphs that you changed or removed are out of date, so the new ones were added", file, conflicts
        )
    return join_card(header, merged)


def _is_as_written(dataset: Path, theirs: Table, old: Table, new: Table) -> bool:
    """Of the list of sources, which has to say what the dataset holds, and so takes no changes."""
    if (dataset / AS_WRITTEN / SOURCE_LIST).exists():
        return theirs in (old, new)
    credits = slice(1, len(theirs[0]))  # the manifest does not tell the paths, and format 1 has a column fewer
    return [row[credits] for row in theirs] == [row[credits] for row in old]


def _as_written(dataset: Path, name: str, theirs: str) -> str:
    """Where there is no copy, it is made again from the manifest."""
    if (dataset / AS_WRITTEN / name).exists():
        return read_text(dataset / AS_WRITTEN / name)
    if not (dataset / MANIFEST).exists():
        return ""
    text = re.sub(r"\r+\n?", "\n", texts_of(read_manifest(dataset / MANIFEST), {})[name])
    if name == CARD and "adaconv" not in split_card(theirs)[0].get("tags", ""):  # version 0.2 wrote no header
        _, text = split_card(text)
    for pattern in _OF_THE_RELEASE:
        ours, released = re.search(pattern, text), re.search(pattern, theirs)
        if ours and released:
            text = text.replace(ours[0], released[0])
    return text


def _set_aside(file: Path) -> None:
    names = (file.with_stem(f"{file.stem}-yours-{number}") for number in count(1))
    kept = file.rename(next(name for name in names if not name.exists()))
    log.warning("%s had changes that cannot be carried over, so it is now %s", file, kept.name)


def merge_paragraphs(old: str, theirs: str, new: str) -> tuple[str, int]:
    """Replace each of our paragraphs that has changed, wherever it stands in their text.

    Where they have changed or removed it too, ours is added. Returns the text, and how often that was so.
    """
    before, after = _PARAGRAPH.findall(old), _PARAGRAPH.findall(new)
    if not before:
        return (theirs if new in theirs else f"{new}\n{theirs}"), 0
    text = theirs if theirs.endswith("\n") else theirs + "\n"
    conflicts = 0
    homeless: list[str] = []  # our new paragraphs, until one of ours is found that they can stand before
    for paragraph, successors in zip(before, _successors(before, after), strict=True):
        found = _find(paragraph, text)
        if found:
            text = text[: found.start()] + "\n\n".join(homeless + successors) + text[found.end() :]
            homeless = []
        elif missing := [one for one in successors if one != paragraph and not _find(one, text)]:
            homeless += missing
            conflicts += 1
    return text + "".join(f"\n{paragraph}\n" for paragraph in homeless), conflicts


def _successors(before: list[str], after: list[str]) -> list[list[str]]:
    """What takes the place of each paragraph."""
    successors: list[list[str]] = [[] for _ in before]
    for _, start, end, new_start, new_end in SequenceMatcher(None, before, after, autojunk=False).get_opcodes():
        for offset, paragraph in enumerate(after[new_start:new_end]):
            successors[max(0, min(start + offset, end - 1))].append(paragraph)
    return successors


def _find(paragraph: str, text: str) -> re.Match[str] | None:
    """As whole lines. An editor may have added spaces at their ends, or trimmed them."""
    lines = (re.escape(line.rstrip()) + r"[ \t]*" for line in paragraph.split("\n"))
    return re.search("(?m)^" + "\n".join(lines) + "$", text)


def merge_tables(old: Table, theirs: Table, new: Table, keys: tuple[str, ...]) -> Table:
    """Our new rows, with the cells that they changed and the columns and rows that they added.

    A row is known by the first of the `keys` that still matches, since a spreadsheet may take an id for a number.
    The very first is always ours.
    Raises `LookupError` if their table has none of those columns, or cells that belong to no column.
    """
    their_header = [name.strip().lower() if name.strip().lower() in new[0] else name for name in theirs[0]]
    theirs = [their_header, *theirs[1:]]
    if set(keys).isdisjoint(their_header) or len(set(their_header)) < len(their_header):
        raise LookupError
    if any(any(row[len(their_header) :]) for row in theirs):
        raise LookupError
    header = their_header + [name for name in new[0] if name not in their_header]
    old_rows, new_rows = _Rows(old, keys), _Rows(new, keys)
    added = []
    for row in _Rows(theirs, keys).rows:
        original = old_rows.take(row) or {}
        changes = {name: cell for name, cell in row.items() if cell != original.get(name, "")}
        if current := new_rows.take(original or row):
            current.update({name: cell for name, cell in changes.items() if name != keys[0]})
        elif changes:
            added.append(row)
    return [header, *([row.get(name, "") for name in header] for row in new_rows.rows + added)]


class _Rows:
    def __init__(self, table: Table, keys: tuple[str, ...]) -> None:
        self.rows = [dict(zip(table[0], cells, strict=False)) for cells in table[1:]]
        self._by_key = {key: {row.get(key): row for row in self.rows} for key in keys}
        self._taken: set[int] = set()

    def take(self, like: dict[str, str]) -> dict[str, str] | None:
        """The row that is known by the same key. Each is given out once."""
        for key, rows in self._by_key.items():
            row = rows.get(like.get(key, ""))
            if row is not None and id(row) not in self._taken:
                self._taken.add(id(row))
                return row
        return None
