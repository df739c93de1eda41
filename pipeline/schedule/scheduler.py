"""The first half of a build: take every input through download, probe and mining, on Dask.

Only a few tasks are handed to Dask at a time. That lets each video start with a cache quota that
knows the videos before it, holds connection limits across all workers, and lets a search replace
the videos that it loses.
"""

from dataclasses import replace
from functools import partial

from adaconv.console import log
from adaconv.pipeline.extract.opening import Extent
from adaconv.pipeline.extract.probe import ProbeCache
from adaconv.pipeline.lineage.retention import Retention
from adaconv.pipeline.runtime.cluster import Cluster
from adaconv.pipeline.runtime.countdown import Countdown
from adaconv.pipeline.runtime.task_pool import TaskPool
from adaconv.pipeline.runtime.tasks import Failure
from adaconv.pipeline.schedule.decoding import MiningQueue, ProbeQueue
from adaconv.pipeline.schedule.downloads import DownloadQueue
from adaconv.pipeline.schedule.plan import Planner
from adaconv.pipeline.schedule.progress import SAVE_SECONDS, ProgressReporter
from adaconv.pipeline.select.corpus import Corpus, Input
from adaconv.pipeline.select.exclusion import EXCLUDED, Exclusion
from adaconv.pipeline.sources.entries import Downloaded, Entry, Playlist
from adaconv.pipeline.sources.options import DownloadOptions
from adaconv.pipeline.sources.search import Search
from adaconv.pipeline.workspace.budget import CacheBudget
from adaconv.pipeline.workspace.folder import Workspace

SEARCH_AHEAD = 64  # searched videos that may be waiting for a download or a decoder
POLL_SECONDS = 0.05  # between looks at a search that is under way


class Scheduler:
    def __init__(
        self,
        cluster: Cluster,
        corpus: Corpus,
        work: Workspace,
        options: DownloadOptions,
        planner: Planner,
        retention: Retention,
        exclusion: Exclusion,
    ) -> None:
        self._retention, self._exclusion = retention, exclusion
        self._planner = planner
        self._work = work
        self._corpus = corpus
        self._pool = TaskPool(cluster)
        self._probe_cache = ProbeCache(work.dataset)
        self._folder = options.folder_for(work.dataset)
        budget = CacheBudget(work.pixels, corpus.settings.samples, planner.downloads_to_come)
        self._unfinished: dict[str, Search | None] = {}  # by source: the search that found it, if any
        # Probes come before mining, so that the largest videos are known before any is started.
        self._probes = ProbeQueue(self._pool, self._probe_cache, corpus.rules, self._probed)
        self._mining = MiningQueue(self._pool, corpus, work, budget, self._unfinished.__len__, self._finish)
        self._downloads = DownloadQueue(self._pool, self._folder, options, self._downloaded)

    def run(self, entries: list[Entry], searches: list[Search], countdown: Countdown) -> None:
        """Fill the corpus. When a service fails, the work in hand is finished and saved before the error is raised."""
        for entry in entries:
            self._add(entry)
        with countdown.stage("Mining videos") as bar:
            reporter = ProgressReporter(bar, self._corpus, self._probe_cache, self._work.dataset, self._folder)
            try:
                self._pool.run(partial(self._between_tasks, searches, reporter))
            finally:
                reporter.save()
                self._work.frames_done.clear()
        for search in searches:
            if search.used < search.wanted and search.error:
                raise search.error

    def _between_tasks(self, searches: list[Search], reporter: ProgressReporter) -> float | None:
        """Take in what the searches have found, and report. Returns the seconds to wait, or None when all is done."""
        reporter.show(self._mining.workload, len(self._unfinished) + sum(search.missing for search in searches))
        if reporter.save_is_due:
            self._planner.correct(self._corpus.frames_per_video)
            reporter.save()
        if self._take_results(searches):
            return POLL_SECONDS
        return SAVE_SECONDS if self._unfinished else None

    def _take_results(self, searches: list[Search]) -> bool:
        """True while a search is looking for results that there is room for."""
        for search in searches:
            while search.open < SEARCH_AHEAD and (entry := search.take()):
                self._add(entry, search)
        return any(search.missing and search.open < SEARCH_AHEAD for search in searches)

    def _add(self, entry: Entry, search: Search | None = None) -> None:
        if entry.source in self._unfinished or entry.source in self._corpus.sources:
            if search:
                search.settle(entry, used=False)
            return
        self._unfinished[entry.source] = search
        if verdict := self._retention.standing_verdict(entry):
            self._finish(Input(entry, failure=verdict))
        elif entry.path:
            self._probes.add(Input(entry, entry.path))
        elif done := Downloaded.recall(entry, self._folder):
            self._probes.add(Input(done.entry, done.path))
        elif self._exclusion.covers(Input(entry)):
            self._finish(Input(entry, failure=EXCLUDED))
        elif search and (verdict := search.history.rejection(entry)):
            self._finish(Input(entry, failure=verdict))
        else:
            self._downloads.add(entry)

    def _downloaded(self, entry: Entry, result: Downloaded | Failure) -> None:
        if search := self._unfinished[entry.source]:
            search.note_download(result if isinstance(result, Failure) else None)
            if search.is_down:
                for waiting in self._downloads.withdraw(entry):
                    del self._unfinished[waiting.source]
        if isinstance(result, Downloaded):
            if search:
                self._planner.note_download(search.service.name, result.path.stat().st_size)
            self._probes.add(Input(result.entry, result.path))
            return
        if isinstance(result, Playlist):
            for member in result.members:
                self._add(replace(member, split=entry.split, also_in=entry.also_in))
        self._finish(Input(entry, failure=result))

    def _probed(self, item: Input, extent: Extent) -> None:
        if not item.failure and self._exclusion.covers(item):
            self._finish(replace(item, failure=EXCLUDED))
        else:
            self._mining.add(item, extent)

    def _finish(self, item: Input) -> None:
        if known := self._retention.stand_in(item, self._corpus):
            self._probed(known, Extent())
            return
        if self._exclusion.covers(item):  # though it cannot be read
            item = replace(item, failure=EXCLUDED)
        used = self._corpus.add_input(item)
        failure = item.failure
        if failure and failure.status == "failed":
            log.warning("%s: %s (%s)", item.entry.source, failure.reason, failure.detail)
        if search := self._unfinished.pop(item.entry.source):
            download_failure = None if item.path or failure == EXCLUDED else failure
            search.settle(item.entry, used=used, failure=download_failure)
