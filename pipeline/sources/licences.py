"""Recognising open licences, and the user's choice among them."""

import re

from adaconv.errors import require

_COMMERCIAL = ("public-domain", "by", "by-sa")
_ADAPTABLE = (*_COMMERCIAL, "by-nc", "by-nc-sa")
KINDS = (*_ADAPTABLE, "by-nd", "by-nc-nd")
GROUPS = {"adaptable": _ADAPTABLE, "commercial": _COMMERCIAL, "all": KINDS}
_SPELT_OUT = {
    "noncommercial": "NC",
    "sharealike": "SA",
    "noderivs": "ND",
    "noderivatives": "ND",
    "noderivativeworks": "ND",
}


def short_name(name: str) -> str:
    """From a spelt-out name, such as "Creative Commons Attribution-Share Alike 4.0", to "CC BY-SA 4.0". Others stay."""
    letters = re.sub(r"[^a-z0-9]", "", name.lower()).removeprefix("creativecommons")
    if letters.startswith(("zero", "publicdomaindedication")):
        return "CC0 1.0"
    any_term = "|".join(_SPELT_OUT)
    found = re.match(rf"attribution((?:{any_term})*)(?:\d|licen|$)", letters)
    if not found:
        return name
    terms = "".join(f"-{short}" for long, short in _SPELT_OUT.items() if long in found[1])
    version = re.search(r"\d\.\d.*", name)
    return f"CC BY{terms} {version[0] if version else ''}".strip()


def licence_kind(name: str) -> str | None:
    """The kind of a licence such as "CC BY-NC 4.0"; None unless it is Creative Commons or public domain."""
    name = short_name(name).strip().lower()
    if re.match(r"cc0|cc[ -]zero|public domain|united states government work|pdm?\b", name):
        return "public-domain"
    found = re.match(r"cc[ -](by(?:[ -](?:nc|sa|nd)\b)*)", name)
    kind = found[1].replace(" ", "-") if found else None
    return kind if kind in KINDS else None


def allowed_kinds(choice: str) -> set[str]:
    """Expand a comma-separated list of groups and kinds."""
    kinds: set[str] = set()
    for word in choice.lower().replace(" ", "").split(","):
        require(
            word in GROUPS or word in KINDS,
            f"--licences does not know {word!r}; choose from {', '.join([*GROUPS, *KINDS])}",
        )
        kinds.update(GROUPS.get(word, [word]))
    return kinds
