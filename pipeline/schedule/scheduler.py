"""The first half of a build: take every input through download, probe and mining, on Dask.

Only a few tasks are handed to Dask at a time. That lets each video start with a cache quota that
knows the videos before it, holds connection limits across all workers, and lets a search replace
the videos that it loses.
"""

from adaconv.console import log, progress
from adaconv.dataset.settings import DatasetSettings
from adaconv.errors import require
from adaconv.pipeline.extract.probe import ProbeCache
from adaconv.pipeline.runtime.cluster import Cluster
from adaconv.pipeline.runtime.task_pool import TaskPool
from adaconv.pipeline.runtime.tasks import Failure
from adaconv.pipeline.runtime.workspace import Workspace
from adaconv.pipeline.schedule.cache_budget import CacheBudget
from adaconv.pipeline.schedule.decoding import MiningQueue, ProbeQueue
from adaconv.pipeline.schedule.downloads import DownloadQueue
from adaconv.pipeline.schedule.progress import SAVE_SECONDS, ProgressReporter
from adaconv.pipeline.select.corpus import Corpus, Input
from adaconv.pipeline.sources.entries import Downloaded, Entry, Playlist
from adaconv.pipeline.sources.options import DownloadOptions
from adaconv.pipeline.sources.search import Search

SEARCH_AHEAD = 64  # searched videos that may be waiting for a download or a decoder
MAX_FAILURES_IN_A_ROW = 30  # of searched videos; beyond it the service is down, not the videos


class Scheduler:
    def __init__(self, cluster: Cluster, settings: DatasetSettings, work: Workspace, options: DownloadOptions) -> None:
        self._corpus, self._work, self._pool = Corpus(settings, work.format_version), work, TaskPool(cluster)
        self._probe_cache = ProbeCache(work.folder / "probes.json")
        self._mining = MiningQueue(self._pool, self._corpus, work, CacheBudget(settings, work), self._finish)
        self._probes = ProbeQueue(self._pool, self._probe_cache, self._mining.add)
        self._downloads = DownloadQueue(self._pool, options.folder_for(work.dataset), options, self._downloaded)
        self._unfinished: dict[str, Search | None] = {}  # by source: the search that found it, if any

    def run(self, entries: list[Entry], searches: list[Search]) -> Corpus:
        for entry in entries:
            self._add(entry)
        with progress("Mining videos", None) as bar:
            reporter = ProgressReporter(bar, self._corpus, self._probe_cache, self._work.dataset)
            try:
                while self._start_tasks(searches):
                    self._pool.collect(SAVE_SECONDS)
                    reporter.show(len(self._unfinished) + sum(search.missing for search in searches))
                    if reporter.save_is_due:
                        self._pool.count_slots()
                        reporter.save()
            finally:
                self._pool.cancel()
                reporter.save()
        return self._corpus

    def _start_tasks(self, searches: list[Search]) -> bool:
        """Start what there is room for; False when nothing is left to do."""
        for search in searches:
            while search.open < SEARCH_AHEAD and (entry := search.take()):
                self._add(entry, search)
        self._downloads.start_tasks()
        self._probes.start_tasks()
        self._mining.start_tasks(len(self._unfinished))
        return bool(self._pool)

    def _add(self, entry: Entry, search: Search | None = None) -> None:
        if entry.source in self._unfinished or entry.source in self._corpus.sources:
            if search:
                search.settle(used=False, failed=False)
            return
        self._unfinished[entry.source] = search
        if entry.path:
            self._probes.add(Input(entry, entry.path))
        else:
            self._downloads.add(entry)

    def _downloaded(self, entry: Entry, result: Downloaded | Failure) -> None:
        if isinstance(result, Downloaded):
            self._probes.add(Input(result.entry, result.path))
            return
        for member in result.members if isinstance(result, Playlist) else ():
            self._add(member)
        self._finish(Input(entry, failure=result))

    def _finish(self, item: Input) -> None:
        used, failure = self._corpus.add_input(item), item.failure
        failed = failure is not None and failure.status == "failed"
        if failure and failed:
            log.warning("%s: %s (%s)", item.entry.source, failure.reason, failure.detail)
        if search := self._unfinished.pop(item.entry.source):
            search.settle(used=used, failed=failed)
            require(
                search.failures_in_a_row < MAX_FAILURES_IN_A_ROW,
                f"{MAX_FAILURES_IN_A_ROW} downloads in a row failed; check the network, then run the "
                "same command to continue",
            )
