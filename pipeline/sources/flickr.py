"""Finding videos with flickr.photos.search."""

import os
import re
import time
from collections.abc import Iterator
from itertools import count
from typing import TYPE_CHECKING

from adaconv.errors import AdaconvError, require
from adaconv.pipeline.sources.entries import Entry
from adaconv.pipeline.sources.http import Policy, TransientError
from adaconv.pipeline.sources.options import licence_kind
from adaconv.pipeline.sources.service import Query, Results, Service, TypicalVideo

if TYPE_CHECKING:
    from adaconv.pipeline.sources.http import Api

API_URL = "https://api.flickr.com/services/rest/"
KEY_VARIABLE = "FLICKR_API_KEY"
PER_PAGE = 500  # results
RESULT_CAP = 4000  # results of one search; later pages repeat earlier ones
SLICE_SIZE = 3000  # results from which a search is split by date; under the cap, since Flickr can count short
FIRST_UPLOAD = 1_072_915_200  # Unix time: January 2004, before Flickr opened
# Flickr's error codes.
BAD_KEY = "100"
TRANSIENT_CODES = {"0", "10", "105", "201"}

# By Flickr's id. Left out: 0, all rights reserved, and 7, "no known restrictions", which is no licence.
LICENCES = {
    "1": "CC BY-NC-SA 2.0",
    "2": "CC BY-NC 2.0",
    "3": "CC BY-NC-ND 2.0",
    "4": "CC BY 2.0",
    "5": "CC BY-SA 2.0",
    "6": "CC BY-ND 2.0",
    "8": "Public domain (US government work)",
    "9": "CC0 1.0",
    "10": "Public Domain Mark 1.0",
    "11": "CC BY 4.0",
    "12": "CC BY-SA 4.0",
    "13": "CC BY-ND 4.0",
    "14": "CC BY-NC 4.0",
    "15": "CC BY-NC-SA 4.0",
    "16": "CC BY-NC-ND 4.0",
}


def api_key() -> str:
    return os.environ.get(KEY_VARIABLE, "").strip()


def search(query: Query) -> list[Results]:
    return [find(query.api, keyword, query.kinds) for keyword in query.keywords]


def find(api: "Api", keyword: str, kinds: set[str]) -> Results:
    """Owners and their videos, most relevant first. Repeats are possible."""
    require(
        bool(api_key()), f"searching Flickr needs a key in {KEY_VARIABLE}; set it, or use `flickr-archive` or `commons`"
    )
    licences = [number for number, name in LICENCES.items() if licence_kind(name) in kinds]
    query = {"text": keyword, "license": ",".join(licences)}
    for row in _rows(api, query):
        owner, number, licence = (str(row.get(name, "")) for name in ("owner", "id", "license"))
        wanted = licence in licences and row.get("media", "video") == "video"
        if wanted and number.isdecimal() and re.fullmatch(r"[\w@-]+", owner):
            page = f"https://www.flickr.com/photos/{owner}/{number}"
            author = str(row.get("ownername") or owner)
            title = str(row.get("title") or "")
            yield owner, Entry(page, title=title, author=author, page=page, licence=LICENCES[licence])


def _rows(api: "Api", query: dict) -> Iterator[dict]:
    first = _page(api, query, 1)
    yield from _all_pages(api, query, first)
    spans = [(FIRST_UPLOAD, int(time.time()))] if _total(first) > SLICE_SIZE else []
    while spans:  # past the cap: halve spans of upload time until each fits under it
        start, end = spans.pop()
        dated = query | {"min_upload_date": start, "max_upload_date": end}
        first = _page(api, dated, 1)
        if _total(first) > SLICE_SIZE and start < end:
            middle = (start + end) // 2
            spans += [(start, middle), (middle + 1, end)]
        else:
            yield from _all_pages(api, dated, first)


def _total(page: dict) -> int:
    return int(page.get("total") or 0)


def _all_pages(api: "Api", query: dict, page: dict) -> Iterator[dict]:
    for number in count(1):
        yield from page.get("photo") or []
        if number >= min(int(page.get("pages") or 0), RESULT_CAP // PER_PAGE):
            return
        page = _page(api, query, number + 1)


def _page(api: "Api", query: dict, number: int) -> dict:
    parameters = query | {
        "method": "flickr.photos.search",
        "api_key": api_key(),
        "format": "json",
        "nojsoncallback": 1,
        "media": "videos",
        "video_content_types": 0,  # no screencasts or animation
        "sort": "relevance",
        "extras": "license,owner_name,media",
        "per_page": PER_PAGE,
        "page": number,
    }
    return api.get(API_URL, parameters, _check)["photos"]


def _check(answer: dict) -> None:
    if answer.get("stat") == "ok" and isinstance(answer.get("photos"), dict):
        return
    code = str(answer.get("code", 0))
    message = str(answer.get("message", "")).replace(api_key(), "...")
    if code in TRANSIENT_CODES:
        raise TransientError(message or "its answer has no results in it")
    remedy = f"check {KEY_VARIABLE}, or use `commons`" if code == BAD_KEY else "check --keywords"
    raise AdaconvError(f"Flickr refused the search: {message}; {remedy}")


SERVICE = Service(
    "flickr",
    search,
    Policy("Flickr", ("flickr.com", "staticflickr.com"), connections=3, interval=1.0),  # 3,600 calls an hour
    TypicalVideo(size=15e6, frames=900, requests=2),  # 30 s at 4 Mbit/s
)
