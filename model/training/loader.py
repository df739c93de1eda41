"""Loading batches in worker processes, timing how long the device waits for them, and stopping cleanly on a signal.

Any process makes the same batch for a step. So when the workers cannot deliver, the trainer makes its own, in a
thread that keeps one step ahead.
"""

import multiprocessing
import os
import signal
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import chain, repeat
from multiprocessing import resource_tracker
from multiprocessing.process import BaseProcess
from pathlib import Path
from threading import Event

import cv2
from torch import Tensor
from torch.utils.data import DataLoader

from adaconv.console import log, size_text
from adaconv.errors import AdaconvError, require
from adaconv.model.data.batches import Batches
from adaconv.model.ops.devices import on_device
from adaconv.model.training.distributed import ProcessGroup
from adaconv.system import free_bytes, usable_cores, usable_memory

Batch = tuple[Tensor, ...]

WORKER_BYTES = 500_000_000  # of memory, for a worker of training and one of validation
WORKER_FILES = 16  # that the trainer holds open for a worker of training and one of validation, with room to spare
WORKERS_MEMORY_SHARE = 0.25  # of the memory, for all workers; the rest is better spent on keeping the dataset there
WORKERS_PER_CORE = 2  # on a dataset that is larger than memory, a worker waits for the disk for much of its time
GUARD = 'where processes are spawned, as on Windows and macOS, call `train` under `if __name__ == "__main__":`'
SHARED_MEMORY = Path("/dev/shm")  # on Linux, batches pass through it
MORE_ROOM = "enlarge it, as with docker run --shm-size"
QUEUED = 2  # batches that each worker keeps ready in shared memory
IN_USE = 2  # batches that the trainer holds in shared memory
QUEUE_BYTES = 64 * 1024  # of shared memory for each process, for the locks of its queue
POLL_SECONDS = 1  # how often a trainer that waits for a batch checks for Ctrl-C
STALL_SECONDS = 300  # without a batch, after which the workers are given up

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def default_workers(group: ProcessGroup, *, from_disk: bool = False) -> int:
    """Beside a GPU, enough to keep this rank's share of the cores busy, less one for itself, if memory allows."""
    if group.device.type == "cpu":
        return 0
    spare_cores = usable_cores() // group.local_world_size - 1
    by_cores = WORKERS_PER_CORE * spare_cores if from_disk else spare_cores
    by_memory = int(WORKERS_MEMORY_SHARE * usable_memory() / group.local_world_size / WORKER_BYTES)
    by_files = os.sysconf("SC_OPEN_MAX") // WORKER_FILES if hasattr(os, "sysconf") else by_cores
    return max(1, min(by_cores, by_memory, by_files))


def fit_workers(workers: int, sources: list[Batches], group: ProcessGroup) -> int:
    """`workers`, or fewer if their batches would not fit in this rank's share of the shared memory.

    Each source gets that many workers of its own.
    """
    if not workers or not SHARED_MEMORY.is_dir():
        return workers
    batch_bytes = sum(tensor.nbytes for batches in sources for tensor in batches[0])
    room = free_bytes(SHARED_MEMORY)
    batches_that_fit = room // group.local_world_size // batch_bytes
    fitting = max(0, (batches_that_fit - IN_USE) // QUEUED)
    if fitting < workers and group.is_main:
        log.warning(
            "%s has %s free, which is too little for %d loader workers, so using %s; %s",
            SHARED_MEMORY,
            size_text(room),
            workers,
            fitting or "none",
            MORE_ROOM,
        )
    return min(workers, fitting)


def refuse_unguarded_script() -> None:
    """A spawned worker imports the user's script. If that calls `train`, say so before it touches the run's folder."""
    # multiprocessing sets this private flag during that import, and has no public one.
    importing_main = getattr(multiprocessing.current_process(), "_inheriting", False)
    require(not importing_main, f"a loader worker is running your script again; {GUARD}")


class BatchLoader:
    """The batches of some steps, on the device. Its workers last from the first pass until `close`.

    It can be iterated over again, but only if the last pass ran to its end: the workers go on from where they were.
    """

    def __init__(self, batches: Batches, steps: range, workers: int, group: ProcessGroup, stop: Event) -> None:
        self.batches = batches
        self._steps = steps
        self._device = group.device
        self._stop = stop
        self._workers = workers
        self._loaded: Iterator[Batch | None] | None = None
        self._processes: set[BaseProcess] = set()
        self.waited = 0.0  # seconds, after the first batch

    def __iter__(self) -> Iterator[list[Tensor]]:
        return on_device(self._on_host(), self._device)

    def close(self) -> None:
        if self._loaded is not None:
            # The public way is to drop the iterator, but that does nothing while a traceback still refers to it.
            self._loaded._shutdown_workers()  # type: ignore[attr-defined]
        for process in self._processes:  # one that is stuck ignores SIGTERM, and Python would wait for it at exit
            process.kill()
        self._workers = 0
        self._loaded = None
        self._processes = set()

    def _on_host(self) -> Iterator[Batch]:
        with ThreadPoolExecutor(1) as maker:
            ahead: Future[Batch] | None = None
            for step in self._steps:
                started = time.monotonic()
                batch = self._receive() if self._workers else None
                if batch is None:
                    self.close()
                    batch = ahead.result() if ahead else self.batches[step]
                    following = step + self._steps.step
                    ahead = maker.submit(self.batches.__getitem__, following) if following in self._steps else None
                if step > self._steps.start:
                    self.waited += time.monotonic() - started
                yield batch

    def _start_workers(self) -> Iterator[Batch | None]:
        warnings.filterwarnings("ignore", "This DataLoader will create")  # more workers than cores, which is meant
        loader = DataLoader(
            self.batches,
            batch_size=None,
            sampler=chain.from_iterable(repeat(self._steps)),
            num_workers=self._workers,
            prefetch_factor=QUEUED,
            collate_fn=_shared,
            timeout=POLL_SECONDS,
            worker_init_fn=_prepare_worker,
            pin_memory=self._device.type == "cuda",
        )
        others = set(multiprocessing.active_children())
        try:
            with stop_signals_blocked():
                return iter(loader)
        finally:
            self._processes = set(multiprocessing.active_children()) - others

    def _receive(self) -> Batch | None:
        """The workers' next batch; None if they have to be given up."""
        if self._loaded is None:
            if SHARED_MEMORY.is_dir() and free_bytes(SHARED_MEMORY) < QUEUE_BYTES * (self._workers + 1):
                _warn_of_no_room()
                return None
            self._loaded = self._start_workers()
        deadline = time.monotonic() + STALL_SECONDS
        while time.monotonic() < deadline:
            try:
                batch = next(self._loaded)
            except AdaconvError:  # wrapped in the worker's traceback; making the batch here raises it plainly
                return None
            except RuntimeError as error:
                died = "DataLoader worker" in str(error)
                late = "DataLoader timed out" in str(error)
                if (died or late) and self._stop.is_set():  # on Windows, Ctrl-C ends a worker that is still starting
                    return None
                if late:
                    continue
                if died:
                    raise _worker_died() from None
                raise
            if batch is None:
                _warn_of_no_room()
            return batch
        log.warning("The loader workers have sent nothing for %d s, so going on without them", STALL_SECONDS)
        return None


def _warn_of_no_room() -> None:
    log.warning("%s is full, so going on without loader workers; %s", SHARED_MEMORY, MORE_ROOM)


def _worker_died() -> AdaconvError:
    remedy = "lower --loader-workers if memory is short"
    if multiprocessing.get_start_method() != "fork":
        remedy = f"{GUARD}; or {remedy}"
    return AdaconvError(f"a loader worker died; {remedy}")


def _prepare_worker(_: int) -> None:
    ignore_stop_signals()
    cv2.setNumThreads(0)


def _shared(batch: Sequence[Tensor]) -> Batch | None:
    """The batch in shared memory, or None if that is full. The worker's queue would drop such a batch silently."""
    try:
        return tuple(tensor.share_memory_() for tensor in batch)
    except RuntimeError:
        return None


@contextmanager
def stop_requests() -> Iterator[threading.Event]:
    """Turn Ctrl-C and SIGTERM into an event, so that a step is never cut in half."""
    stop = threading.Event()
    before = {}
    if threading.current_thread() is threading.main_thread():
        before = {number: signal.signal(number, lambda *_: stop.set()) for number in STOP_SIGNALS}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def stop_signals_blocked() -> Iterator[None]:
    """Processes that start meanwhile inherit the block, which covers them until they can ignore the signals."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    if multiprocessing.get_start_method() != "fork":
        resource_tracker.ensure_running()  # starting it later would lift the block
    before = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def ignore_stop_signals() -> None:
    """A terminal or a batch scheduler signals every process of a job. Workers must outlive the trainer's last step."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
