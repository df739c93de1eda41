"""The first half of a build: take every input through download, probe and mining, on Dask.

Only a few tasks are handed to Dask at a time. That lets each video start with a cache quota that
knows the videos before it, holds connection limits across all workers, and lets a search replace
the videos that it loses.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from adaconv.console import log
from adaconv.dataset.manifest import PROGRESS
from adaconv.errors import require
from adaconv.files import write_text
from adaconv.locks import NoLocks
from adaconv.pipeline.cluster.connection import Cluster
from adaconv.pipeline.cluster.sandbox import DISK_FULL, Failure, sandboxed
from adaconv.pipeline.cluster.task_pool import TaskPool, TaskQueue
from adaconv.pipeline.extract.inputs import Probe, ProbeCache, place_of, probe
from adaconv.pipeline.extract.keys import keys_for
from adaconv.pipeline.extract.mining import MiningJob, mine
from adaconv.pipeline.extract.rules import Rules
from adaconv.pipeline.lineage import Retention
from adaconv.pipeline.plan import Planner
from adaconv.pipeline.select.corpus import EXCLUDED, Corpus, Exclusion, Input
from adaconv.pipeline.sources.entries import Downloaded, Entry, Playlist
from adaconv.pipeline.sources.http import Policy
from adaconv.pipeline.sources.options import DownloadOptions
from adaconv.pipeline.sources.search import Search
from adaconv.pipeline.sources.services import limiter_for, policy_for
from adaconv.pipeline.time_left import Countdown, Extent, StageBar, Workload
from adaconv.pipeline.workspace import CacheBudget, Workspace

SEARCH_AHEAD = 64  # searched videos that may be waiting for a download or a decoder
SEARCH_POLL_SECONDS = 0.05  # between looks at a search that is under way

MAX_DOWNLOADS = 8  # at once, over all hosts

DECODER = "decoder"  # the resource that probing and mining share
PROBES_PER_SLOT = 4  # sent ahead, since a probe is short
VISIBLE_SECONDS = 70  # to wait for a worker's results; NFS may remember for a minute that a file was not there
RESULT_POLL_SECONDS = 0.5  # between looks for a worker's results

SAVE_SECONDS = 2.0  # between two saves of a build's progress


class ProgressReporter:
    """Shows how far mining has come: on the terminal, and in the file that `adaconv inspect` reads."""

    def __init__(self, bar: StageBar, corpus: Corpus, probes: ProbeCache, dataset: Path, downloads: Path) -> None:
        self._bar, self._corpus, self._probes, self._dataset = bar, corpus, probes, dataset
        self._saved = time.monotonic()
        self._limiter = limiter_for(downloads, identified=False)
        # The waits that need no warning: those that were over before this run, and then each that has had one.
        self._shown = {wait for wait in self._limiter.waits() if wait.left <= 0}

    @property
    def save_is_due(self) -> bool:
        return time.monotonic() - self._saved > SAVE_SECONDS

    def show(self, workload: Workload, remaining: int) -> None:
        """`remaining` counts the videos that are not finished, at any stage."""
        videos = len(self._corpus.inputs)
        done, total = workload.done(), workload.total(unknown=remaining - workload.unfinished)
        note = f"{videos}/{videos + remaining} videos, {done.frames:,} frames, {self._corpus.candidates:,} candidates"
        note += "".join(f"; waiting {wait.left:.0f} s for {wait.host}" for wait in self._shown if wait.left > 0)
        later = workload.cost_after(total, self._corpus.candidates)
        self._bar.update(workload.cost_of(done), workload.cost_of(total), later, note)

    def save(self) -> None:
        for wait in set(self._limiter.waits()) - self._shown:
            log.warning("%s asks for a wait of %.0f s (%s); its downloads pause", wait.host, wait.seconds, wait.cause)
            self._shown.add(wait)
        self._probes.save()
        write_text(self._dataset / PROGRESS, self._corpus.manifest().to_json())
        self._saved = time.monotonic()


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
            return SEARCH_POLL_SECONDS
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
                self._add(
                    replace(
                        member,
                        split=entry.split,
                        ranges=entry.ranges,
                        listed_group=entry.listed_group,
                        also_in=entry.also_in,
                    )
                )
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


class DownloadQueue:
    """Downloads within the limits on connections."""

    def __init__(
        self,
        pool: TaskPool,
        folder: Path,
        options: DownloadOptions,
        on_done: Callable[[Entry, Downloaded | Failure], None],
    ) -> None:
        self._pool, self._folder, self._options, self._on_done = pool, folder, options, on_done
        self._waiting: dict[str, TaskQueue[Entry]] = {}  # by service

    def add(self, entry: Entry) -> None:
        policy = policy_for(entry.source)
        if policy.name not in self._waiting:
            has_room = partial(self._has_connection_for, policy)
            self._waiting[policy.name] = self._pool.new_queue(partial(self._start, policy), has_room)
        self._waiting[policy.name].add(entry)

    def withdraw(self, like: Entry) -> list[Entry]:
        """The downloads from this entry's service that have not started, which now will not."""
        return self._waiting[policy_for(like.source).name].withdraw()

    def _start(self, policy: Policy, entry: Entry) -> None:
        then = partial(self._on_done, entry)
        self._pool.submit(policy.name, then, fetch, entry, self._folder, self._options, priority=1)

    def _has_connection_for(self, policy: Policy) -> bool:
        load = self._pool.load
        in_all = sum(load[name] for name in self._waiting)
        return load[policy.name] < policy.connections and in_all < MAX_DOWNLOADS


def fetch(entry: Entry, folder: Path, options: DownloadOptions) -> Downloaded | Failure:
    from distributed import secede

    from adaconv.pipeline.sources.download import download

    secede()  # waiting on the network must not hold a thread that could be mining
    try:
        return download(entry, folder, options)
    except Exception as error:  # yt-dlp has a thousand extractors, and one bad page must not stop a build
        if isinstance(error, NoLocks) or (isinstance(error, OSError) and error.errno in DISK_FULL):
            raise
        return Failure("failed", "download failed", f"{type(error).__name__}: {error}")


class ProbeQueue:
    """Gives each file the id of its content."""

    def __init__(
        self, pool: TaskPool, cache: ProbeCache, rules: Rules, on_done: Callable[[Input, Extent], None]
    ) -> None:
        self._pool, self._cache, self._on_done = pool, cache, on_done
        self._format_version = rules.format_version
        self._waiting = pool.new_queue(self._start, lambda: pool.load[DECODER] <= PROBES_PER_SLOT * pool.slots)

    def add(self, item: Input) -> None:
        assert item.path
        if known := self._cache.recall(item.path, self._format_version):
            self._probed(item, known)
        else:
            self._waiting.add(item)

    def _start(self, item: Input) -> None:
        assert item.path
        call = (probe, item.path, self._format_version)
        self._pool.submit(DECODER, partial(self._probed, item), sandboxed, *call, reads=place_of(item.path))

    def _probed(self, item: Input, result: Probe | Failure) -> None:
        assert item.path
        if isinstance(result, Failure):
            self._on_done(replace(item, failure=result), Extent())
        else:
            self._cache.remember(item.path, self._format_version, result)
            self._on_done(replace(item, id=result.id), result.extent)


class MiningQueue:
    """Mines each content once, however many inputs have it, and adds it to the corpus."""

    def __init__(
        self,
        pool: TaskPool,
        corpus: Corpus,
        work: Workspace,
        budget: CacheBudget,
        unfinished: Callable[[], int],
        on_done: Callable[[Input], None],
    ) -> None:
        """`unfinished` tells how many inputs are still on their way, at any stage."""
        self._pool, self._corpus, self._work, self._budget, self._on_done = pool, corpus, work, budget, on_done
        self._job = MiningJob(corpus.settings, corpus.rules, work)
        self._unfinished = unfinished
        self.workload = Workload(
            corpus.settings, work.frames_done, budget.cached_share, by_simple_flow=corpus.rules.mining.by_simple_flow
        )
        self._inputs: dict[str, list[Input]] = {}  # by id, until it is mined
        self._first: dict[str, Entry] = {}  # by id, the first that came
        # One task more than the cluster can run, so that no worker waits for the next.
        self._waiting = pool.new_queue(self._start, lambda: pool.load[DECODER] <= pool.slots)

    def add(self, item: Input, extent: Extent) -> None:
        if not item.failure:
            first = self._first.setdefault(item.id, item.entry)
            require(
                (first.ranges or ()) == (item.entry.ranges or ()),
                f"{first.source} and {item.entry.source} are one video with different ranges; list all under one name",
            )
        if item.id in self._inputs:
            self._inputs[item.id].append(item)
        elif item.failure or item.id in self._corpus.mined or self._load(item.id):
            self._on_done(item)
        else:
            self._inputs[item.id] = [item]
            self.workload.add(item.id, extent)
            self._waiting.add(item.id, rank=-extent.pixels)  # the largest first, so that the workers end together

    def _start(self, video_id: str) -> None:
        quota = self._budget.grant(video_id, min(self._pool.slots, self._unfinished() - 1))
        path = self._inputs[video_id][0].path
        assert path
        self.workload.start(video_id)
        call = (mine, path, video_id, self._job, quota, self._first[video_id].ranges or ())
        self._pool.submit(DECODER, partial(self._mined, video_id), sandboxed, *call, reads=place_of(path))

    def _mined(self, video_id: str, failure: Failure | None) -> None:
        if failure:
            self._work.pixels.clear(video_id)
            self._budget.settle(video_id, np.empty(0, np.uint64), np.empty(0))
        else:
            self._wait_for_scores(video_id)
        self.workload.finish(video_id, 0 if failure else self._corpus.mined[video_id].frames)
        for item in self._inputs.pop(video_id):
            self._on_done(replace(item, failure=failure))

    def _wait_for_scores(self, video_id: str) -> None:
        deadline = time.monotonic() + VISIBLE_SECONDS
        while not self._load(video_id):
            require(time.monotonic() < deadline, f"a worker's results did not reach {self._work.folder}; is it shared?")
            time.sleep(RESULT_POLL_SECONDS)

    def _load(self, video_id: str) -> bool:
        """Add the video to the corpus if its scores are in the workspace, and say whether they were."""
        found = self._work.scores.load(video_id, self._first[video_id].ranges or ())
        if found is None:
            return False
        candidates = self._corpus.add_content(*found)
        self._budget.settle(video_id, candidates["token"], keys_for(self._corpus.settings.draw, candidates))
        return True
