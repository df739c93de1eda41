"""Downloading, within the limits on connections."""

from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path

from adaconv.locks import NoLocks
from adaconv.pipeline.runtime.task_pool import TaskPool
from adaconv.pipeline.runtime.tasks import DISK_FULL, Failure
from adaconv.pipeline.sources.entries import Downloaded, Entry
from adaconv.pipeline.sources.options import DownloadOptions
from adaconv.pipeline.sources.services import policy_for

MAX_DOWNLOADS = 8  # at once, over all hosts


class DownloadQueue:
    def __init__(
        self,
        pool: TaskPool,
        folder: Path,
        options: DownloadOptions,
        on_done: Callable[[Entry, Downloaded | Failure], None],
    ) -> None:
        self._pool, self._folder, self._options, self._on_done = pool, folder, options, on_done
        self._waiting: dict[str, deque[Entry]] = {}  # by service

    def add(self, entry: Entry) -> None:
        self._waiting.setdefault(policy_for(entry.source).name, deque()).append(entry)

    def withdraw(self, like: Entry) -> list[Entry]:
        """The downloads from this entry's service that have not started, which now will not."""
        waiting = self._waiting[policy_for(like.source).name]
        return [waiting.popleft() for _ in range(len(waiting))]

    def start_tasks(self) -> None:
        for service, waiting in self._waiting.items():
            while waiting and self._has_connection_for(service, waiting[0]):
                entry = waiting.popleft()
                then = partial(self._on_done, entry)
                self._pool.submit(service, then, fetch, entry, self._folder, self._options, priority=1)

    def _has_connection_for(self, service: str, entry: Entry) -> bool:
        load = self._pool.load
        in_all = sum(load[name] for name in self._waiting)
        return load[service] < policy_for(entry.source).connections and in_all < MAX_DOWNLOADS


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
