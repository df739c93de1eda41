"""The tasks that Dask is running, and what to do as each one ends."""

import queue
from collections import Counter
from collections.abc import Callable
from typing import Any

from distributed import Future, KilledWorker

from adaconv.pipeline.runtime.cluster import Cluster
from adaconv.pipeline.runtime.tasks import Failure


class TaskPool:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._running: dict[Future, tuple[str, Callable[[Any], None]]] = {}
        self._finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self.load: Counter[str] = Counter()  # running tasks, by the resource that they use
        self.slots = cluster.slots()

    def __len__(self) -> int:
        return len(self._running)

    def submit(self, resource: str, then: Callable[[Any], None], *call: Any, priority: int = 0) -> None:
        """Start a function on its arguments. `collect` passes its result, or a `Failure`, to `then`."""
        future = self._cluster.client.submit(*call, pure=False, priority=priority)
        self._running[future] = (resource, then)
        self.load[resource] += 1
        future.add_done_callback(self._finished.put)

    def collect(self, timeout: float) -> None:
        """Handle one task that has ended, waiting up to `timeout` seconds for it."""
        try:
            future = self._finished.get(timeout=timeout)
        except queue.Empty:
            return
        try:
            result = future.result()
        except KilledWorker:
            result = Failure("failed", "worker lost", "every worker that tried it died")
        resource, then = self._running.pop(future)
        self.load[resource] -= 1
        then(result)

    def count_slots(self) -> None:
        """Workers of a shared cluster come and go."""
        self.slots = self._cluster.slots()

    def cancel(self) -> None:
        self._cluster.client.cancel(list(self._running))
