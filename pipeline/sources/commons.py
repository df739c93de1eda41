"""Finding videos on Wikimedia Commons."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from markupsafe import Markup

from adaconv.errors import AdaconvError
from adaconv.pipeline.sources.entries import Entry
from adaconv.pipeline.sources.licences import kind_of
from adaconv.pipeline.sources.rate_limits import TransientError
from adaconv.pipeline.sources.renditions import distance_from_720p

if TYPE_CHECKING:
    from adaconv.pipeline.sources.api import Api

API_URL = "https://commons.wikimedia.org/w/api.php"
LAST_OFFSET = 10_000  # the search engine goes no further
_TRANSIENT_CODES = ("maxlag", "ratelimited", "readonly", "internal_api_error", "cirrussearch-")


def find(api: "Api", keyword: str, kinds: set[str], max_seconds: float) -> Iterator[tuple[str, Entry]]:
    """Uploaders and their videos, most relevant first. An entry's source is the file nearest 720p."""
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
            licence = _metadata(info, "LicenseShortName")
            if info.get("url") and kind_of(licence) in kinds and float(info.get("duration") or 0) <= max_seconds:
                uploader = str(info.get("user", ""))
                entry = Entry(
                    _nearest_file(info),
                    title=str(page.get("title", "")).removeprefix("File:"),
                    author=_metadata(info, "Artist") or uploader,
                    page=info.get("descriptionurl", ""),
                    licence=licence,
                )
                yield uploader, entry
        if answer.get("continue", onward) == onward:
            return
        onward = answer["continue"]


def _metadata(info: dict, name: str) -> str:
    """A field as text; Commons gives HTML."""
    return Markup(str((info.get("extmetadata") or {}).get(name, {}).get("value", ""))).striptags()


def _nearest_file(info: dict) -> str:
    files = [file for file in info.get("derivatives") or [] if str(file.get("type")).startswith("video/")]
    files.append({"src": info["url"], "width": info.get("width"), "height": info.get("height")})
    best = min(files, key=lambda f: distance_from_720p(int(f.get("width") or 0), int(f.get("height") or 0)))
    return best["src"].split("?")[0]  # the query only tracks, and would make one file look like two


def _check(answer: dict) -> None:
    if error := answer.get("error"):
        if str(error.get("code")).startswith(_TRANSIENT_CODES):
            raise TransientError(str(error.get("info")))
        raise AdaconvError(f"Commons refused the search: {error.get('info')}; check --keywords")
