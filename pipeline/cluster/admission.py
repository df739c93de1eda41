"""Checking each worker of the user's cluster before it gets any work, whenever it joins.

A worker that lacks the videos fails each task at once, and so would take the whole queue. One with other code or
other libraries would not understand the tasks, or would give other samples.
"""

import hashlib
import os
import platform
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import av
import cv2
from distributed import Client, Future

import adaconv.version as version
from adaconv.console import log
from adaconv.errors import AdaconvError, require
from adaconv.files import partial_name

RECHECK_SECONDS = 60  # after which a worker that failed is asked again; its mount may have been slow
QUIET_SECONDS = 2  # without a worker, until the first message says so
REMINDER_SECONDS = 60  # between the messages that say why the build is waiting for a worker
POLL_SECONDS = 0.05  # between looks for the first worker
RESULT_SECONDS = 10  # for an answer from the scheduler, or a finished task's result
CHECK_PRIORITY = 2  # ahead of downloads and of mining


def identity() -> str:
    """The version, a digest of the builder's code, and the libraries that decode and measure.

    A version alone would not do: every commit between two releases has the same one.
    """
    package = Path(version.__file__).parent
    pipeline = Path(__file__).parents[1]
    files = sorted(package.glob("*.py"))
    for folder in (package / "dataset", package / "video", pipeline):
        files += sorted(folder.rglob("[!.]*.py"), key=Path.as_posix)
    digest = hashlib.sha256()
    for file in files:
        digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return f"{version.__version__} (code {digest.hexdigest()[:8]}, PyAV {av.__version__}, OpenCV {cv2.__version__})"


def processor() -> str:
    """What decides the last bits of a rescaled patch and of its scores: OpenCV has other code for each of these."""
    if not cv2.ipp.useIPP():
        return platform.machine()
    return f"{platform.machine()} with {cv2.ipp.getIppVersion()}"


AS_IMPORTED = identity()  # a worker that has been running since before an upgrade still has the old code


class _Refusal(NamedTuple):
    """Why a worker failed its check, and when."""

    problem: str
    time: float


def _check_function() -> Callable[[str, str, list[str], list[str]], tuple[str, str]]:
    """It gives a machine's problem, or else its `processor`."""

    # Nested, so that they travel by value and run on a worker that cannot import this module.
    def problem(needed: str, identity: str, markers: list[str], paths: list[str]) -> str:
        import importlib

        try:
            importlib.import_module(needed)
        except Exception as error:
            return f"cannot import adaconv ({error}); install it on every worker"
        try:
            module = importlib.import_module("adaconv.pipeline.cluster.admission")
        except ImportError:  # a release that has it elsewhere, or not at all
            module = None
        found = module.identity() if module else importlib.import_module("adaconv").__version__
        if found != identity:
            return f"has adaconv {found}, not {identity}; install the same everywhere"
        if module and found != module.AS_IMPORTED:
            return "still runs the adaconv that it started with; restart it"
        unseen = [os.path.dirname(path) for path in markers if not os.access(path, os.W_OK)]
        unseen += [path for path in paths if not os.access(path, os.R_OK)]
        return f"cannot use {unseen[0]}; put it on storage that every worker mounts there" if unseen else ""

    def check(needed: str, identity: str, markers: list[str], paths: list[str]) -> tuple[str, str]:
        if found := problem(needed, identity, markers, paths):
            return found, ""
        import importlib

        return "", importlib.import_module("adaconv.pipeline.cluster.admission").processor()

    return check


class Admission:
    """Each worker is named by its address.

    It passes if it has this code, and can import the module `needed`, write in `writable` and read `readable`.
    """

    def __init__(self, client: Client, address: str, needed: str, writable: list[Path], readable: list[Path]) -> None:
        self._client, self._readable = client, readable
        self._markers = [folder / partial_name() for folder in writable]
        self._address, self._needed = address, needed
        self.present: dict[str, int] = {}  # each worker's number of threads
        self._passed: set[str] = set()
        self._running: set[str] = set()  # not paused by Dask, nor retiring
        self._scheduler_answers = True
        self._failed: dict[str, _Refusal] = {}
        self._checks: dict[str, Future] = {}  # that are under way, by worker
        self._demand: Future | None = None  # an empty task, which makes an adaptive cluster start a worker
        self._named: set[tuple[str, str]] = set()  # the workers and problems that the user has been told of
        self._processors = {processor()}  # this machine's, and the others that the user has been told of
        self._next_reminder = time.monotonic() + QUIET_SECONDS

    @property
    def usable(self) -> dict[str, int]:
        """The workers that may have work now, with their threads."""
        return {worker: self.present[worker] for worker in self._passed & self._running}

    def start(self) -> None:
        """Wait for the first worker that passes. Raises `AdaconvError` if all that have joined fail."""
        problem, _ = self._client.run_on_scheduler(_check_function(), self._needed, AS_IMPORTED, [], [])
        require(not problem, f"the scheduler {problem}")
        for marker in self._markers:
            marker.parent.mkdir(parents=True, exist_ok=True)
            marker.touch()
        while not self._passed:
            time.sleep(POLL_SECONDS)
            self._check_workers()
            if self._failed and not self._passed and not self._checks:
                worker = min(self._failed)
                raise AdaconvError(f"worker {worker} {self._failed[worker].problem}")
            self._ask_for_workers()
        self._name_failed()

    def update(self) -> None:
        """Follow the workers that have come and gone. It does not wait for a check."""
        self._check_workers()
        self._name_failed()
        self._ask_for_workers()

    def doubt(self, worker: str) -> None:
        """Give it nothing more until it has passed again."""
        self._passed.discard(worker)

    def close(self) -> None:
        for marker in self._markers:
            marker.unlink(missing_ok=True)

    def _check_workers(self) -> None:
        try:
            present = self._client.nthreads(callback_timeout=RESULT_SECONDS)
            running = running_workers(self._client)
        except TimeoutError:
            self._scheduler_answers = False
            return
        self._scheduler_answers = True
        self.present = present
        self._running = running
        self._forget_departed()
        for worker, check in list(self._checks.items()):
            if check.done():
                self._take_answer(worker, check)
        self._start_checks()

    def _forget_departed(self) -> None:
        for worker in sorted(self._passed - self.present.keys()):
            log.info("Worker %s has gone", worker)
        self._passed &= self.present.keys()
        self._failed = {worker: found for worker, found in self._failed.items() if worker in self.present}
        self._checks = {worker: check for worker, check in self._checks.items() if worker in self.present}

    def _start_checks(self) -> None:
        due = [worker for worker in self.present if self._is_due(worker)]
        if not due:
            return
        markers = [str(marker) for marker in self._markers]
        # What this machine cannot read either is no worker's fault.
        paths = [str(path) for path in self._readable if os.access(path, os.R_OK)]
        check = _check_function()
        for worker in due:
            self._checks[worker] = self._client.submit(
                check, self._needed, AS_IMPORTED, markers, paths, workers=[worker], pure=False, priority=CHECK_PRIORITY
            )

    def _is_due(self, worker: str) -> bool:
        if worker in self._failed and time.monotonic() - self._failed[worker].time < RECHECK_SECONDS:
            return False
        return worker not in self._passed and worker not in self._checks

    def _take_answer(self, worker: str, check: Future) -> None:
        try:
            problem, its_processor = check.result(RESULT_SECONDS)
        except TimeoutError:  # it has just left
            return
        except Exception as error:
            problem = f"cannot run a task ({type(error).__name__}: {error}); give it this machine's Python and Dask"
        del self._checks[worker]
        if problem:
            self._failed[worker] = _Refusal(problem, time.monotonic())
        else:
            self._failed.pop(worker, None)
            self._passed.add(worker)
            self._name_processor(worker, its_processor)

    def _name_processor(self, worker: str, its_processor: str) -> None:
        if its_processor not in self._processors:
            self._processors.add(its_processor)
            log.warning(
                "Worker %s has another processor (%s) than this machine (%s). Its samples are as good, "
                "but the shards may differ in their bytes from those of another build",
                worker,
                its_processor,
                processor(),
            )

    def _name_failed(self) -> None:
        for worker, (problem, _) in self._failed.items():
            if (worker, problem) not in self._named:
                self._named.add((worker, problem))
                log.warning("Giving no work to worker %s, which %s", worker, problem)

    def _ask_for_workers(self) -> None:
        """While no work can be done, keep a task waiting, and say why from time to time."""
        if self.usable and self._scheduler_answers:
            self._demand = None
            self._next_reminder = time.monotonic() + QUIET_SECONDS
            return
        if not self.present and (self._demand is None or self._demand.done()):
            self._demand = self._client.submit(int, pure=False)  # an adaptive cluster grows only while a task waits
        if time.monotonic() >= self._next_reminder:
            self._next_reminder = time.monotonic() + REMINDER_SECONDS
            self._explain_wait()

    def _explain_wait(self) -> None:
        paused = self.present.keys() - self._running
        if not self._scheduler_answers:
            log.warning("Waiting for the scheduler at %s, which does not answer", self._address)
        elif paused:
            log.warning("Waiting for worker %s, which Dask has paused; it may need more memory", min(paused))
        elif self._checks:
            log.info("Waiting for worker %s to answer its check", min(self._checks))
        else:
            log.info("Waiting for a worker to join %s; Ctrl-C stops, and loses nothing", self._address)


def running_workers(client: Client) -> set[str]:
    """Those that are neither paused nor retiring. Raises `TimeoutError` if the scheduler does not answer.

    `ncores_running` is not in Dask's public API. `Client.scheduler_info`, which is, takes no timeout.
    """
    ask = client.scheduler.ncores_running  # type: ignore[union-attr]
    return set(client.sync(ask, callback_timeout=RESULT_SECONDS))
