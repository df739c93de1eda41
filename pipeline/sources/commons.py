"""Finding videos on Wikimedia Commons."""

import re
from collections.abc import Iterator
from html.parser import HTMLParser
from typing import TYPE_CHECKING

from adaconv.console import log
from adaconv.errors import AdaconvError
from adaconv.pipeline.sources.entries import Entry, Rendition, best_first, lines_of
from adaconv.pipeline.sources.http import Policy, TransientError
from adaconv.pipeline.sources.options import MEGABYTE, DownloadOptions, licence_kind
from adaconv.pipeline.sources.service import Query, Results, Service, TypicalVideo

if TYPE_CHECKING:
    from adaconv.pipeline.sources.http import Api

API_URL = "https://commons.wikimedia.org/w/api.php"
LAST_OFFSET = 10_000  # results; the search engine goes no further
PER_REQUEST = 50  # results
FILE_NAMESPACE = 6  # MediaWiki's number for pages named "File:"
_TRANSIENT_CODES = ("maxlag", "ratelimited", "readonly", "internal_api_error", "cirrussearch-")

_VOID = {"br", "hr", "img", "input", "link", "meta", "wbr"}  # they have no end tag
_BREAKS = {"br", "p", "div", "li", "dd", "dt", "td", "th", "tr"}


def search(query: Query) -> list[Results]:
    if not query.downloads.contact:
        log.warning("Wikimedia allows 10 requests a minute without --contact, and 200 with it")
    return [find(query.api, keyword, query.kinds, query.downloads) for keyword in query.keywords]


def find(api: "Api", keyword: str, kinds: set[str], limits: DownloadOptions) -> Results:
    """Authors and their videos, most relevant first. An entry's source is the original file."""
    for page in _pages(api, keyword):
        info = (page.get("videoinfo") or [{}])[0]
        entry = _entry(page, info, kinds, limits)
        if entry:
            yield _owner(info, entry), entry


def _pages(api: "Api", keyword: str) -> Iterator[dict]:
    """The API's account of each file that the search finds."""
    query = {
        "action": "query",
        "format": "json",
        "generator": "search",
        "gsrnamespace": FILE_NAMESPACE,
        "gsrsearch": f"filetype:video {keyword}",
        "gsrlimit": PER_REQUEST,
        "prop": "videoinfo",
        "viprop": "url|size|user|extmetadata|derivatives",
    }
    onward: dict = {}  # the parameters that ask for the next batch
    while int(onward.get("gsroffset", 0)) < LAST_OFFSET:
        answer = api.get(API_URL, query | onward, _check)
        pages = answer.get("query", {}).get("pages", [])
        if isinstance(pages, dict):
            pages = list(pages.values())
        yield from sorted(pages, key=lambda page: page.get("index", 0))
        following = answer.get("continue", onward)
        if "vistart" in following:  # a batch of one file goes on with that file's old revisions
            following = {"gsroffset": int(onward.get("gsroffset", 0)) + max(1, len(pages)), "continue": "gsroffset||"}
        if following == onward:
            return
        onward = following


def _entry(page: dict, info: dict, kinds: set[str], limits: DownloadOptions) -> Entry | None:
    """None for a file that is up for deletion, under another licence, or beyond the limits."""
    if not info.get("url") or _metadata(info, "DeletionReason"):
        return None
    licence = _metadata(info, "LicenseShortName")
    seconds = float(info.get("duration") or 0)
    files = best_first(_renditions(info, seconds), MEGABYTE * limits.max_megabytes, limits.lines)
    is_wanted = licence_kind(licence) in kinds and seconds <= 60 * limits.max_minutes
    if not files or not is_wanted:
        return None
    return Entry(
        _bare(info["url"]),
        title=str(page.get("title", "")).removeprefix("File:"),
        author=_metadata(info, "Attribution") or _metadata(info, "Artist"),
        page=info.get("descriptionurl", ""),
        licence=licence,
        files=tuple(file.name for file in files),
    )


def _owner(info: dict, entry: Entry) -> str:
    """Whose share of the dataset a video counts towards: its author's, or its uploader's if no author is named."""
    artist = _metadata(info, "Artist")
    name = artist or entry.author
    if not name or re.match("unknown|anonym", artist, re.IGNORECASE):
        return f"uploader {info.get('user', '')}"
    return name.casefold()


def _metadata(info: dict, name: str) -> str:
    """A field as text; Commons gives HTML."""
    return visible_text(str((info.get("extmetadata") or {}).get(name, {}).get("value", "")))


def _renditions(info: dict, seconds: float) -> Iterator[Rendition]:
    lines = lines_of(info.get("width"), info.get("height"))
    size = float(info.get("size") or 0)
    yield Rendition(_bare(info["url"]), lines, size, original=True)
    for file in info.get("derivatives") or []:
        if file.get("transcodekey") and file.get("src") and str(file.get("type")).startswith("video/"):
            bits_per_second = float(file.get("bandwidth") or 0)
            size = bits_per_second / 8 * seconds
            yield Rendition(_bare(file["src"]), lines_of(file.get("width"), file.get("height")), size)


def _bare(url: str) -> str:
    return url.split("?")[0]  # the query only tracks, and would make one file look like two


def _check(answer: dict) -> None:
    if error := answer.get("error"):
        if str(error.get("code")).startswith(_TRANSIENT_CODES):
            raise TransientError(str(error.get("info")))
        raise AdaconvError(f"Commons refused the search: {error.get('info')}; check --keywords")


SERVICE = Service(
    "commons",
    search,
    Policy(
        "Wikimedia Commons",
        ("wikimedia.org",),
        connections=2,
        interval=0.35,
        anonymous_interval=6.5,  # Wikimedia allows 10 requests a minute to clients that name no contact
        bytes_per_second=25e6 / 8 / 2,  # 25 Mbit/s over the two connections
    ),
    TypicalVideo(size=30e6, frames=2700, requests=1),  # 90 s at 2.7 Mbit/s
)


def visible_text(html: str) -> str:
    """The text that a browser would show of a piece of HTML."""
    reader = _TextReader()
    reader.feed(html)
    reader.close()
    return " ".join("".join(reader.parts).split())


def _hides(tag: str, attributes: dict[str, str | None]) -> bool:
    if tag in ("style", "script") or "hidden" in attributes:
        return True
    return bool(re.search(r"display\s*:\s*none", attributes.get("style") or "", re.IGNORECASE))


class _TextReader(HTMLParser):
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
