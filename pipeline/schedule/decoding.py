"""Probing and mining files: each content once, the largest first, and a crashed decoder twice."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from adaconv.errors import require
from adaconv.pipeline.extract.keys import keys_for
from adaconv.pipeline.extract.mining import Mining, mine
from adaconv.pipeline.extract.opening import Extent, place_of
from adaconv.pipeline.extract.probe import Probe, ProbeCache, probe
from adaconv.pipeline.extract.rules import Rules
from adaconv.pipeline.runtime.task_pool import TaskPool
from adaconv.pipeline.runtime.tasks import Failure, sandboxed
from adaconv.pipeline.schedule.workload import Workload
from adaconv.pipeline.select.corpus import Corpus, Input
from adaconv.pipeline.workspace.budget import CacheBudget
from adaconv.pipeline.workspace.folder import Workspace

DECODER = "decoder"  # the resource that probing and mining share
PROBES_PER_SLOT = 4  # sent ahead, since a probe is short
VISIBLE_SECONDS = 70  # NFS may remember for a minute that a file was not there
POLL_SECONDS = 0.5  # between looks for a worker's results


class ProbeQueue:
    """Gives each file the id of its content."""

    def __init__(
        self, pool: TaskPool, cache: ProbeCache, rules: Rules, on_done: Callable[[Input, Extent], None]
    ) -> None:
        self._pool, self._cache, self._on_done = pool, cache, on_done
        self._as_format_3 = rules.mining.reads_images_as_format_3
        self._waiting = pool.new_queue(self._start, lambda: pool.load[DECODER] <= PROBES_PER_SLOT * pool.slots)

    def add(self, item: Input) -> None:
        assert item.path
        if known := self._cache.recall(item.path, self._as_format_3):
            self._probed(item, known)
        else:
            self._waiting.add(item)

    def _start(self, item: Input) -> None:
        assert item.path
        call = (probe, item.path, self._as_format_3)
        self._pool.submit(DECODER, partial(self._probed, item), sandboxed, *call, reads=place_of(item.path))

    def _probed(self, item: Input, result: Probe | Failure) -> None:
        assert item.path
        if isinstance(result, Failure):
            self._on_done(replace(item, failure=result), Extent())
        else:
            self._cache.remember(item.path, self._as_format_3, result)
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
        self._job = Mining(corpus.settings, corpus.rules, work)
        self._unfinished = unfinished
        self.workload = Workload(corpus, budget, work.frames_done)
        self._inputs: dict[str, list[Input]] = {}  # by id, until it is mined
        # One task more than the cluster can run, so that no worker waits for the next.
        self._waiting = pool.new_queue(self._start, lambda: pool.load[DECODER] <= pool.slots)

    def add(self, item: Input, extent: Extent) -> None:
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
        call = (mine, path, video_id, self._job, quota)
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
            time.sleep(POLL_SECONDS)

    def _load(self, video_id: str) -> bool:
        """Add the video to the corpus if its scores are in the workspace, and say whether they were."""
        found = self._work.scores.load(video_id)
        if found is None:
            return False
        candidates = self._corpus.add_content(*found)
        self._budget.settle(video_id, candidates["token"], keys_for(self._corpus.settings.draw, candidates))
        return True
