"""Filling the templates of the report and the dataset card, with other people's text escaped; and a card's header.

The header is YAML, which the Hugging Face Hub and its `datasets` package read.
"""

import json
import re
from collections.abc import Iterable, Mapping

from jinja2 import Environment, PackageLoader, StrictUndefined

from adaconv.console import plain, size_text
from adaconv.dataset.manifest import UNKNOWN, Split, VideoRecord

LONGEST_NAME = 300  # characters of other people's text that a page shows

SPLIT_NAMES = {"train": "train", "val": "validation", "test": "test"}
SIZES = ("n<1K", "1K<n<10K", "10K<n<100K", "100K<n<1M", "1M<n<10M", "10M<n<100M")
# The Hub refuses a licence that is not on its list. Other versions of these go under the family's name, `cc`.
LICENCES = {
    "cc0": ("1.0",),
    "cc-by": ("2.0", "2.5", "3.0", "4.0"),
    "cc-by-sa": ("3.0", "4.0"),
    "cc-by-nc": ("2.0", "3.0", "4.0"),
    "cc-by-nd": ("4.0",),
    "cc-by-nc-sa": ("2.0", "3.0", "4.0"),
    "cc-by-nc-nd": ("3.0", "4.0"),
}
_HEADER = re.compile(r"\A---[ \t]*\n(.*?\n)?---[ \t]*\n+", re.DOTALL)
_ENTRY = re.compile(r"(?m)^(?=[^\s#-])")  # where a key of the top level starts


def render(template: str, **values: object) -> str:
    environment = Environment(
        loader=PackageLoader("adaconv.report"),
        autoescape=".html" in template,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(
        number="{:,}".format,
        size=size_text,
        label=label_of,
        short=_shortened,
        markdown=lambda text: re.sub(r"([\\`*_\[\]<>|&!#])", r"\\\1", plain(text)),
    )
    return environment.get_template(template).render(values)


def label_of(column: str) -> str:
    return column.replace("_", " ").capitalize()


def _shortened(text: str) -> str:
    half = LONGEST_NAME // 2
    return text if len(text) <= LONGEST_NAME else f"{text[:half]}…{text[-half:]}"


def header_of(
    videos: Iterable[VideoRecord], samples: int, files: Mapping[Split, str], features: Mapping[str, str] | None = None
) -> str:
    """`files` is a pattern for each split that has any. `features` gives each column's type, where the files do not."""
    names = {video.licence for video in videos if video.samples}
    licences = sorted(set(map(_licence, names)))
    others = [name for name in names if _licence(name) == "other"]
    size = SIZES[min(max(0, len(str(samples)) - 3), len(SIZES) - 1)]
    entries = {
        "license": f"license: [{', '.join(licences)}]\n",
        **({"license_name": f"license_name: {json.dumps(_name_of(others))}\n"} if others else {}),
        "size_categories": f"size_categories: [{size}]\n",
        "tags": "tags: [video-frame-interpolation, adaconv]\n",
    }
    if files:
        lines = [f"  - {{split: {SPLIT_NAMES[split]}, path: {json.dumps(files[split])}}}\n" for split in files]
        entries["configs"] = "configs:\n- config_name: default\n  data_files:\n" + "".join(lines)
    if features:
        lines = [f"  - {{name: {json.dumps(name)}, {kind}}}\n" for name, kind in features.items()]
        entries["dataset_info"] = "dataset_info:\n  features:\n" + "".join(lines)
    return join_card(entries, "")


def split_card(card: str) -> tuple[dict[str, str], str]:
    """The header's lines by their key, as they were typed, and the text under it."""
    found = _HEADER.match(card)
    if not found:
        return {}, card
    entries = filter(None, _ENTRY.split(found[1] or ""))
    return {entry.partition(":")[0]: entry for entry in entries}, card[found.end() :]


def join_card(entries: Mapping[str, str], body: str) -> str:
    return f"---\n{''.join(entries.values())}---\n\n{body}" if entries else body


def _name_of(others: list[str]) -> str:
    """For licences that the Hub does not know. It takes only small letters, digits, dots and hyphens."""
    name = re.sub(r"[^a-z0-9.]+", "-", others[0].lower()).strip("-") if len(others) == 1 else ""
    return name or "see-attribution.csv"


def _licence(name: str) -> str:
    if name == UNKNOWN:
        return "unknown"
    found = re.match(r"(cc0|cc(?:[ -](?:by|nc|sa|nd))+)\b[ -]?(\d\.\d)?", name.strip().lower())
    if not found:
        return "other"
    kind = found[1].replace(" ", "-")
    version = "1.0" if kind == "cc0" else found[2]
    return f"{kind}-{version}" if version in LICENCES.get(kind, ()) else "cc"
