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


def _hides(tag: str, attributes: dict[str, str | None]) -> bool:
    if tag in ("style", "script") or "hidden" in attributes:
        return True
    return bool(re.search(r"display\s*:\s*none", attributes.get("style") or "", re.IGNORECASE))


class _Reader(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.parts: list[str] = []
        self._hidden: list[str] = []  # the outermost hidden element's tag, once for each that is open

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        is_outermost_hidden = not self._hidden and _hides(tag, dict(attrs))
        if tag not in _VOID and (is_outermost_hidden or tag in self._hidden):
            self._hidden.append(tag)
        if tag in _BREAKS:
            self.handle_data(" ")

    def handle_endtag(self, tag: str) -> None:
        if tag in _BREAKS:
            self.handle_data(" ")
        if tag in self._hidden:
            self._hidden.pop()

    def handle_data(self, data: str) -> None:
        if not self._hidden:
            self.parts.append(data)
