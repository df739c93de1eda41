"""The loop that hands tasks to Dask, and acts on each as it ends.

Any task may run twice: after its worker is lost, or while a worker that was thought lost is still at it.

Dask's `as_completed` is not enough here. Each task is pinned to the workers that have passed their check, and Dask
would leave it waiting for ever once those had gone; this pool sends it again to the workers that there are now.
"""

import heapq
import os
import queue
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar
from uuid import uuid4

from distributed import Future, KilledWorker, get_worker

from adaconv.pipeline.cluster.admission import RESULT_SECONDS, Admission
from adaconv.pipeline.cluster.connection import Cluster
from adaconv.pipeline.cluster.sandbox import UNREACHABLE, Failure
from adaconv.pipeline.time_left import Countdown

T = TypeVar("T")

Call = tuple[Callable, *tuple[Any, ...]]  # a function and its arguments
BAR_SECONDS = 1.0  # between updates of a progress bar, at most
TEND_SECONDS = 0.5  # between looks at the workers of the user's cluster
MOST_LOSSES = 3  # times that a task may lose its workers, as in Dask; after more, the task is taken to be the cause
WORKER_LOST = Failure("failed", "worker lost", "every worker that tried it died")


class TaskQueue(Generic[T]):
    """Items wait here until `has_room` says that `start` may submit the next one's task."""

    def __init__(self, start: Callable[[T], None], has_room: Callable[[], bool]) -> None:
        self._start, self._has_room = start, has_room
        self._waiting: list[tuple[float, int, T]] = []  # a heap
        self._arrivals = count()

    def add(self, item: T, rank: float = 0) -> None:
        """The lowest rank starts first, and of equal ranks the first to come."""
        heapq.heappush(self._waiting, (rank, next(self._arrivals), item))

    def withdraw(self) -> list[T]:
        """Return the items that have not started, which now will not."""
        items = [item for _, _, item in sorted(self._waiting)]
        self._waiting = []
        return items

    def start_tasks(self) -> None:
        while self._waiting and self._has_room():
            _, _, item = heapq.heappop(self._waiting)
            self._start(item)


@dataclass
class _Task:
    resource: str
    then: Callable[[Any], None]
    call: partial
    priority: int
    reads: Path | None
    allowed: set[str] = field(default_factory=set)  # the workers that had passed their check when it was sent
    losses: int = 0  # how many times all of its `allowed` workers have gone
    failed_on: set[str] = field(default_factory=set)


class TaskPool:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._admission = cluster, cluster.admission
        self._queues: list[TaskQueue] = []
        self._unsent: list[_Task] = []
        self._running: dict[Future, _Task] = {}
        self._finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._tended = time.monotonic()
        self.load: Counter[str] = Counter()  # unfinished tasks, by the resource that they use
        self.slots = cluster.slots()

    def __len__(self) -> int:
        return self.load.total()

    def new_queue(self, start: Callable[[T], None], has_room: Callable[[], bool]) -> TaskQueue[T]:
        """Return a queue that `run` serves. The queues that were made before it come first."""
        self._queues.append(TaskQueue(start, has_room))
        return self._queues[-1]

    def run(self, between_tasks: Callable[[], float | None]) -> None:
        """Start and collect tasks. `between_tasks` returns the seconds to wait for the next to end, or None to stop."""
        try:
            while (timeout := between_tasks()) is not None:
                for waiting in self._queues:
                    waiting.start_tasks()
                self.collect(timeout)
        finally:
            self._cluster.client.cancel(list(self._running))

    def submit(
        self,
        resource: str,
        then: Callable[[Any], None],
        function: Callable[..., Any],
        *args: Any,
        priority: int = 0,
        reads: Path | None = None,
    ) -> None:
        """Start `function(*args)`. `collect` passes its result, or a `Failure`, to `then`.

        A worker that fails to reach the file that it `reads`, though this machine can, is checked again.
        """
        self.load[resource] += 1
        self._send(_Task(resource, then, partial(function, *args), priority, reads))

    def collect(self, timeout: float) -> None:
        """Handle one task that has ended, waiting up to `timeout` seconds for it."""
        if self._admission:
            self._tend()
            timeout = min(timeout, TEND_SECONDS)
        try:
            future = self._finished.get(timeout=timeout)
        except queue.Empty:
            return
        task = self._running.pop(future, None)
        if task is None:  # it has been sent again
            return
        try:
            worker, result = future.result(RESULT_SECONDS if self._admission else None)
        except KilledWorker:
            worker, result = "", WORKER_LOST
        except TimeoutError:
            if future.status == "error":
                raise
            self._send(task)  # its worker was lost, with the result
            return
        finally:
            future.release()  # or Dask would run it again if its worker were lost later
        if self._admission and _may_be_the_workers_fault(task, worker, result):
            self._admission.doubt(worker)
            task.failed_on.add(worker)
            self._send(task)
            return
        self._end(task, result)

    def _end(self, task: _Task, result: object) -> None:
        self.load[task.resource] -= 1
        task.then(result)

    def _send(self, task: _Task) -> None:
        if self._admission:
            task.allowed = set(self._admission.usable)
            if not task.allowed:
                self._unsent.append(task)
                return
        future = self._cluster.client.submit(
            _run,
            task.call,
            key=f"{task.call.func.__name__}-{uuid4()}",
            priority=task.priority,
            workers=sorted(task.allowed) or None,
        )
        self._running[future] = task
        future.add_done_callback(self._finished.put)

    def _tend(self) -> None:
        """Send again the tasks that have no worker left."""
        if self._admission is None or time.monotonic() - self._tended < TEND_SECONDS:
            return
        self._admission.update()
        self._tended = time.monotonic()
        self.slots = self._cluster.slots()
        tasks = self._unsent + self._recall_stranded(self._admission)
        self._unsent = []
        for task in tasks:
            if task.losses > MOST_LOSSES:
                self._end(task, WORKER_LOST)
            else:
                self._send(task)

    def _recall_stranded(self, admission: Admission) -> list[_Task]:
        """Take back from Dask the tasks whose workers have all gone, or all cannot work while others can."""
        usable = admission.usable
        stranded = []
        for future, task in list(self._running.items()):
            is_lost = task.allowed.isdisjoint(admission.present)
            is_stuck = bool(usable) and task.allowed.isdisjoint(usable) and not future.done()
            if is_lost:
                task.losses += 1
            if is_lost or is_stuck:
                stranded.append(self._running.pop(future))
                future.cancel()
        return stranded


class Step(NamedTuple):
    call: Call
    cost: float  # as `time_left` counts it
    reads: Path | None = None


def run_all(cluster: Cluster, countdown: Countdown, title: str, steps: list[Step], later: float = 0) -> list[Any]:
    """Each step's result, or its `Failure`. `later` is the cost of the stages to come.

    The largest go first, so that the workers end together. Few are sent ahead, so that workers that join late get some.
    """
    pool = TaskPool(cluster)
    results: dict[int, Any] = {}
    total = sum(step.cost for step in steps)

    def start(index: int) -> None:
        pool.submit("", partial(results.__setitem__, index), *steps[index].call, reads=steps[index].reads)

    def show_progress() -> float | None:
        bar.update(sum(steps[index].cost for index in results), total, later)
        return BAR_SECONDS if len(results) < len(steps) else None

    waiting = pool.new_queue(start, has_room=lambda: len(pool) <= pool.slots)
    for index, step in enumerate(steps):
        waiting.add(index, rank=-step.cost)
    with countdown.stage(title) as bar:
        pool.run(show_progress)
    return [results[index] for index in range(len(steps))]


def _run(call: Callable[[], Any]) -> tuple[str, Any]:
    return get_worker().address, call()


def _may_be_the_workers_fault(task: _Task, worker: str, result: object) -> bool:
    """Whether the worker could not reach a file that this machine can.

    It is not the worker's fault if it has failed the same task before, and passed its check in between.
    """
    if not (isinstance(result, Failure) and result.reason in UNREACHABLE):
        return False
    if worker in task.failed_on or task.reads is None:
        return False
    return os.access(task.reads, os.R_OK)
