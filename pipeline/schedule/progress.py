"""Showing how far mining has come: on the terminal, and in the file that `adaconv inspect` reads."""

import time
from pathlib import Path

from adaconv.console import log
from adaconv.dataset.manifest import PROGRESS
from adaconv.files import write_text
from adaconv.pipeline.extract.probe import ProbeCache
from adaconv.pipeline.runtime.countdown import StageBar
from adaconv.pipeline.schedule.workload import Workload
from adaconv.pipeline.select.corpus import Corpus
from adaconv.pipeline.sources.services import limiter_for

SAVE_SECONDS = 2.0


class ProgressReporter:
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
        self._bar.update(workload.effort_of(done), workload.effort_of(total), workload.effort_after(total), note)

    def save(self) -> None:
        for wait in set(self._limiter.waits()) - self._shown:
            log.warning("%s asks for a wait of %.0f s (%s); its downloads pause", wait.host, wait.seconds, wait.cause)
            self._shown.add(wait)
        self._probes.save()
        write_text(self._dataset / PROGRESS, self._corpus.manifest().to_json())
        self._saved = time.monotonic()
