"""A search as a supply of videos: spread out, without repeats, and topped up as videos are lost."""

import hashlib
import json
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from threading import Thread

from adaconv.console import log
from adaconv.dataset.manifest import WORK
from adaconv.errors import AdaconvError, require
from adaconv.pipeline.cluster.sandbox import Failure
from adaconv.pipeline.sources.entries import Entry
from adaconv.pipeline.sources.http import Api
from adaconv.pipeline.sources.options import DownloadOptions, SearchOptions, allowed_kinds
from adaconv.pipeline.sources.service import Query, Service
from adaconv.pipeline.sources.services import limiter_for
from adaconv.text import read_text

# The place is the same in a clone, behind its link, and when installed.
KEYWORDS = Path(__file__).parent.resolve().parents[1] / "data" / "keywords.txt"
MAX_FAILURES_IN_A_ROW = 30  # beyond it the service is down, not the videos
BATCH = 64  # results that are asked for at a time
OWNER_SHARE = 0.01  # of the videos; an owner's others wait until nobody else has any


class SearchLog:
    """What a search has handed out, and which of those could not be downloaded: a line of JSON for each event."""

    def __init__(self, file: Path, options: DownloadOptions) -> None:
        self._file = file
        self._limits = [options.max_megabytes, options.max_minutes]
        self.entries: list[Entry] = []
        self._failures: dict[str, Failure | None] = {}  # by source: what came of the latest try
        if file.exists():
            for line in file.read_text().splitlines():
                with suppress(ValueError):  # a blank or torn line
                    self._replay(json.loads(line))
        self.failed = {source for source, failure in self._failures.items() if failure and failure.status == "failed"}
        self._pages = {entry.page or entry.source for entry in self.entries}

    def _replay(self, fields: dict) -> None:
        if "failure" not in fields:
            fields["files"] = tuple(fields.get("files", ()))
            self.entries.append(Entry(**fields))
        elif fields["failure"] and fields["limits"] == self._limits:
            self._failures[fields["source"]] = Failure(*fields["failure"])
        else:  # it succeeded, or it failed under other limits and might not under these
            self._failures[fields["source"]] = None

    def has(self, entry: Entry) -> bool:
        return (entry.page or entry.source) in self._pages

    def rejection(self, entry: Entry) -> Failure | None:
        """An earlier verdict, such as that the file is gone or too long, which spares asking for it again."""
        failure = self._failures.get(entry.source)
        return failure if failure and failure.status == "rejected" else None

    def add(self, entry: Entry) -> None:
        self.entries.append(entry)
        self._append({name: value for name, value in asdict(entry).items() if name not in ("split", "also_in")})

    def record(self, entry: Entry, failure: Failure | None) -> None:
        if failure != self._failures.get(entry.source):
            self._failures[entry.source] = failure
            verdict = [failure.status, failure.reason, failure.detail] if failure else None
            self._append({"source": entry.source, "failure": verdict, "limits": self._limits})

    def _append(self, fields: dict) -> None:
        with self._file.open("a") as lines:  # each record starts a line, even after a torn one
            lines.write("\n" + json.dumps(fields))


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


def query_of(options: SearchOptions, seed: int, downloads: DownloadOptions, dataset: Path) -> Query:
    api = Api(limiter_for(downloads.folder_for(dataset), identified=bool(downloads.contact)), downloads.contact)
    return Query(api, keywords_of(options), allowed_kinds(options.licences), seed, downloads)


def spread(streams: Iterable[Iterator[tuple[str, Entry]]], owner_limit: int) -> Iterator[Entry]:
    """Take a new video from each keyword in turn, and few from any one owner while others remain."""
    turns = deque(streams)
    seen: set[str] = set()
    taken: Counter[str] = Counter()  # by owner
    postponed: defaultdict[int, list[Entry]] = defaultdict(list)  # by how many of its owner's came up to it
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
            postponed[taken[owner]].append(entry)
    for rank in sorted(postponed):
        yield from postponed[rank]


def _is_denied(failure: Failure | None) -> bool:
    return failure is not None and (failure.reason, failure.detail) == ("gone", "HTTP 403")


class Search:
    """Hands out results until `wanted` of them have proved usable.

    A repeated build takes the results in its log first, so it gets the same videos, and asks the service only for
    what is still missing. Those that failed before come last, so that each run gets further than the one before.
    """

    def __init__(self, service: Service, wanted: int, live: Iterator[Entry], history: SearchLog) -> None:
        self.service, self.wanted, self.history = service, wanted, history
        self.open = 0  # results that have been taken and not yet settled
        self.used = 0
        self._failures_in_a_row = 0
        self.is_down = False
        self.error: Exception | None = None  # why the service gives no more, if it has not just run dry
        self._live: Iterator[Entry] | None = live
        self._logged = deque(entry for entry in history.entries if entry.source not in history.failed)
        self._retries = deque(entry for entry in history.entries if entry.source in history.failed)
        self._found: deque[Entry] = deque()
        self._denied: list[tuple[Entry, Failure | None]] = []
        self._thread: Thread | None = None

    @classmethod
    def start(cls, service: Service, query: Query, videos: int, dataset: Path) -> "Search":
        """It reads its log, and asks the service nothing yet."""
        asked = [query.keywords if service.takes_keywords else query.seed, sorted(query.kinds)]
        digest = hashlib.sha256(json.dumps(asked).encode()).hexdigest()[:12]
        name = f"search-{service.name}-{digest}.jsonl"
        live = spread(service.search(query), owner_limit=max(1, round(OWNER_SHARE * videos)))
        return cls(service, videos, live, SearchLog(dataset / WORK / name, query.downloads))

    @property
    def missing(self) -> int:
        """How many more results to hand out; 0 if there can be no more."""
        has_more = self._live or self._found or self._logged or self._retries
        if self.is_down or not has_more:
            return 0
        return max(0, self.wanted - self.used - self.open)

    def take(self) -> Entry | None:
        """The next result, if one is wanted and ready. It never waits for the service."""
        if not self.missing:
            return None
        if self._logged:
            entry = self._logged.popleft()
        elif self._found:
            entry = self._found.popleft()
            self.history.add(entry)
        elif self._live:
            if not (self._thread and self._thread.is_alive()):
                self._thread = Thread(target=self._ask, args=(min(self.missing, BATCH),), daemon=True)
                self._thread.start()
            return None
        elif self._found:  # the thread ended between the last two looks
            return None
        else:
            entry = self._retries.popleft()
        self.open += 1
        return entry

    def settle(self, entry: Entry, *, used: bool, failure: Failure | None = None) -> None:
        self.open -= 1
        if used:
            self.used += 1
        if _is_denied(failure):
            self._denied.append((entry, failure))
        else:
            self.history.record(entry, failure)

    def note_download(self, failure: Failure | None) -> None:
        """Count the failures in a row. A file that is gone or too large is not one, since the service answered.

        HTTP 403 may mean that one file is gone, or that we are shut out. So it counts as a failure, and the file is
        put on record as gone only once a later one has arrived.
        """
        if failure is None:
            while self._denied:
                self.history.record(*self._denied.pop())
        if failure and (failure.status == "failed" or _is_denied(failure)):
            self._failures_in_a_row += 1
        else:
            self._failures_in_a_row = 0
        if self._failures_in_a_row >= MAX_FAILURES_IN_A_ROW:
            self.is_down = True
            self.error = AdaconvError(
                f"{MAX_FAILURES_IN_A_ROW} downloads in a row failed; "
                "check the network, then run the same command to continue"
            )

    def _ask(self, count: int) -> None:
        """Find `count` new results. It runs in a thread of its own."""
        try:
            for entry in self._live or ():
                if not self.history.has(entry):
                    self._found.append(entry)
                    count -= 1
                    if count == 0:
                        return
            remedy = "give more --keywords" if self.service.takes_keywords else "add `commons` as a source"
            log.warning("The %s search ran dry before %d videos; %s", self.service.name, self.wanted, remedy)
        except Exception as error:  # the scheduler raises it, once the work in hand is done
            self.error = error
        self._live = None
