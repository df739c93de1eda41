"""Finding videos on Wikimedia Commons."""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

from adaconv.console import log
from adaconv.errors import AdaconvError
from adaconv.pipeline.sources.entries import Entry
from adaconv.pipeline.sources.licences import licence_kind
from adaconv.pipeline.sources.options import DownloadOptions
from adaconv.pipeline.sources.renditions import Rendition, best_first, lines_of
from adaconv.pipeline.sources.retries import TransientError
from adaconv.pipeline.sources.service import Policy, Query, Results, Service, Typical
from adaconv.pipeline.sources.visible_text import visible_text

if TYPE_CHECKING:
    from adaconv.pipeline.sources.api import Api

API_URL = "https://commons.wikimedia.org/w/api.php"
LAST_OFFSET = 10_000  # the search engine goes no further
_TRANSIENT_CODES = ("maxlag", "ratelimited", "readonly", "internal_api_error", "cirrussearch-")


def search(query: Query) -> list[Results]:
    if not query.downloads.contact:
        log.warning("Wikimedia allows 10 requests a minute without --contact, and 200 with it")
    return [find(query.api, keyword, query.kinds, query.downloads) for keyword in query.keywords]


def find(api: "Api", keyword: str, kinds: set[str], limits: DownloadOptions) -> Results:
    """Authors and their videos, most relevant first. An entry's source is the original file."""
    query = {
        "action": "query",
        "format": "json",
        "generator": "search",
        "gsrnamespace": 6,
        "gsrsearch": f"filetype:video {keyword}",
        "gsrlimit": 50,
        "prop": "videoinfo",
        "viprop": "url|size|user|extmetadata|derivatives",
    }
    onward: dict = {}
    while int(onward.get("gsroffset", 0)) < LAST_OFFSET:
        answer = api.get(API_URL, query | onward, _check)
        pages = answer.get("query", {}).get("pages", [])
        for page in sorted(pages.values() if isinstance(pages, dict) else pages, key=lambda p: p.get("index", 0)):
            info = (page.get("videoinfo") or [{}])[0]
            if not info.get("url") or _metadata(info, "DeletionReason"):
                continue
            licence, seconds = _metadata(info, "LicenseShortName"), float(info.get("duration") or 0)
            files = best_first(_renditions(info, seconds), 1e6 * limits.max_megabytes)
            if files and licence_kind(licence) in kinds and seconds <= 60 * limits.max_minutes:
                artist = _metadata(info, "Artist")
                entry = Entry(
                    _bare(info["url"]),
                    title=str(page.get("title", "")).removeprefix("File:"),
                    author=_metadata(info, "Attribution") or artist,
                    page=info.get("descriptionurl", ""),
                    licence=licence,
                    files=tuple(file.name for file in files),
                )
                named = "" if re.match("unknown|anonym", artist, re.IGNORECASE) else artist or entry.author
                yield named.casefold() or f"uploader {info.get('user', '')}", entry
        following = answer.get("continue", onward)
        if "vistart" in following:  # a batch of one file goes on with that file's old revisions
            following = {"gsroffset": int(onward.get("gsroffset", 0)) + max(1, len(pages)), "continue": "gsroffset||"}
        if following == onward:
            return
        onward = following


def _metadata(info: dict, name: str) -> str:
    """A field as text; Commons gives HTML."""
    return visible_text(str((info.get("extmetadata") or {}).get(name, {}).get("value", "")))


def _renditions(info: dict, seconds: float) -> Iterator[Rendition]:
    lines, size = lines_of(info.get("width"), info.get("height")), float(info.get("size") or 0)
    yield Rendition(_bare(info["url"]), lines, size, original=True)
    for file in info.get("derivatives") or []:
        if file.get("transcodekey") and file.get("src") and str(file.get("type")).startswith("video/"):
            size = float(file.get("bandwidth") or 0) / 8 * seconds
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
        bytes_per_second=25e6 / 8 / 2,
    ),
    Typical(size=30e6, triplets=900, requests=1),  # 90 s at 2.7 Mbit/s
)
