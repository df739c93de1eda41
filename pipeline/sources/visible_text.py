"""The text that a browser would show of a piece of HTML."""

import re
from html.parser import HTMLParser

_VOID = {"br", "hr", "img", "input", "link", "meta", "wbr"}  # they have no end tag
_BREAKS = {"br", "p", "div", "li", "dd", "dt", "td", "th", "tr"}


def visible_text(html: str) -> str:
    reader = _Reader()
    reader.feed(html)
    reader.close()
    return " ".join("".join(reader.parts).split())


class _Reader(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.parts: list[str] = []
        self._hidden: list[str] = []  # the outermost hidden element's tag, once for each that is open

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        style = dict(attrs).get("style") or ""
        hides = tag in ("style", "script") or "hidden" in dict(attrs) or re.search(r"display\s*:\s*none", style, re.I)
        if tag not in _VOID and (tag in self._hidden or (hides and not self._hidden)):
            self._hidden.append(tag)
        self.handle_data(" " * (tag in _BREAKS))

    def handle_endtag(self, tag: str) -> None:
        self.handle_data(" " * (tag in _BREAKS))
        if tag in self._hidden:
            self._hidden.pop()

    def handle_data(self, data: str) -> None:
        if not self._hidden:
            self.parts.append(data)
