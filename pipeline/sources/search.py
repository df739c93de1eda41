"""A search as a supply of videos: spread out, without repeats, and topped up as videos are lost."""

import hashlib
import json
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict
from itertools import chain
from pathlib import Path

from adaconv.console import log
from adaconv.dataset.manifest import WORK
from adaconv.errors import require
from adaconv.pipeline.sources import commons, flickr
from adaconv.pipeline.sources.entries import Entry
from adaconv.pipeline.sources.licences import allowed_kinds
from adaconv.pipeline.sources.options import DownloadOptions, SearchOptions
from adaconv.pipeline.sources.rate_limits import RateLimiter
from adaconv.text import read_text

KEYWORDS = Path(__file__).parents[2] / "data" / "keywords.txt"  # in a clone, and when installed
OWNER_SHARE = 0.01  # of the videos; an owner's others wait until nobody else has any


def keywords_of(options: SearchOptions) -> list[str]:
    given = options.keywords
    if given is None:
        words = read_text(KEYWORDS).splitlines()
    elif given.lower().endswith((".txt", ".csv")):
        require(Path(given).is_file(), f"--keywords {given} does not exist")
        words = read_text(Path(given)).splitlines()
    else:
        words = given.split(",")
    words = [" ".join(word.split()) for word in words]
    words = list(dict.fromkeys(word for word in words if word and not word.startswith("#")))
    require(bool(words), "--keywords holds no search term")
    return words


def spread(streams: Iterable[Iterator[tuple[str, Entry]]], owner_limit: int) -> Iterator[Entry]:
    """Take a new video from each keyword in turn, and few from any one owner while others remain."""
    turns, seen, taken = deque(streams), set(), Counter[str]()
    postponed: list[tuple[int, Entry]] = []
    while turns:
        stream = turns.popleft()
        for owner, entry in stream:
            if entry.source in seen:
                continue
            seen.add(entry.source)
            taken[owner] += 1
            if taken[owner] <= owner_limit:
                turns.append(stream)
                yield entry
                break
            postponed.append((taken[owner], entry))
    yield from (entry for _, entry in sorted(postponed, key=lambda pair: pair[0]))


class Search:
    """Hands out results until `wanted` of them have proved usable.

    Results are logged as they are handed out. A repeated build reads the log first, so it gets the
    same videos, and asks the service only for what is still missing.
    """

    def __init__(self, service: str, wanted: int, live: Iterator[Entry], log_file: Path) -> None:
        self.service, self.wanted = service, wanted
        self.open = self.used = self.failures_in_a_row = 0
        self.logged = _read_log(log_file)
        self._dry = False
        self._results = chain(self.logged, self._logging(live, log_file))

    @classmethod
    def start(cls, service: str, options: SearchOptions, downloads: DownloadOptions, dataset: Path) -> "Search":
        from adaconv.pipeline.sources.api import Api  # only searches pay for importing requests

        api = Api(RateLimiter(downloads.folder_for(dataset), bool(downloads.contact)), downloads.contact)
        words, kinds = keywords_of(options), allowed_kinds(options.licences)
        if service == "flickr":
            streams = [flickr.find(api, word, kinds) for word in words]
        else:
            streams = [commons.find(api, word, kinds, 60 * downloads.max_minutes) for word in words]
            if not downloads.contact:
                log.warning("Wikimedia allows 10 requests a minute without --contact, and 200 with it")
        query = hashlib.sha256(json.dumps([words, sorted(kinds)]).encode()).hexdigest()[:12]
        live = spread(streams, max(1, round(OWNER_SHARE * options.videos)))
        return cls(service, options.videos, live, dataset / WORK / f"search-{service}-{query}.jsonl")

    @property
    def missing(self) -> int:
        return 0 if self._dry else self.wanted - self.used - self.open

    def take(self) -> Entry | None:
        entry = next(self._results, None) if self.missing else None
        self.open += entry is not None
        return entry

    def settle(self, *, used: bool, failed: bool) -> None:
        self.open -= 1
        self.used += used
        self.failures_in_a_row = self.failures_in_a_row + 1 if failed else 0

    def _logging(self, live: Iterator[Entry], file: Path) -> Iterator[Entry]:
        known = {entry.source for entry in self.logged}
        for entry in live:
            if entry.source not in known:
                with file.open("a") as lines:  # each record starts a line, even after a torn one
                    lines.write("\n" + json.dumps(asdict(entry)))
                yield entry
        self._dry = True
        log.warning("The %s search ran dry before %d videos; give more --keywords", self.service, self.wanted)


def _read_log(file: Path) -> list[Entry]:
    entries = []
    for line in file.read_text().splitlines() if file.exists() else []:
        with suppress(ValueError):
            entries.append(Entry(**json.loads(line)))
    return entries
