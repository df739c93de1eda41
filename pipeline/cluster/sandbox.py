"""Running decoders in child processes, so that one that hangs or crashes costs only its own video.

A Dask task borrows a child and waits for its answer. Children are kept between tasks, and end as soon
as their parent does, however it ends. Tasks pass paths and counts: pixels go only through shared storage.

The pools of `multiprocessing` and `concurrent.futures` would not do: neither can kill one task that hangs, a crash
loses the task for ever or breaks the whole pool, and where they spawn they run the user's `__main__` again.
"""

import atexit
import errno
import gc
import importlib
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Literal, NamedTuple, TypeVar

import cloudpickle  # it also sends a filter that a user's script defines

from adaconv.dataset.manifest import Status

T = TypeVar("T")
STALL_SECONDS = 60.0  # without a call to `heartbeat`, after which a decoder counts as hung
HEARTBEAT_SECONDS = 0.25  # between two heartbeats that are sent, at least
MEBIBYTE = 1 << 20
STDOUT, STDERR = 1, 2  # file descriptors

DISK_FULL = (errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC))
UNREACHABLE = ("missing", "unreadable")  # reasons of a `Failure`


class _Message(NamedTuple):
    """What goes through the pipes. A child gets a job, and sends beats and then a result or an error."""

    kind: Literal["job", "beat", "result", "error", "end"]
    value: Any = None


_END = _Message("end")  # the pipe has closed


class DecoderDied(Exception):
    """The child crashed or was killed."""


class DecoderHung(Exception):
    """The child made no progress."""


def _forward(stream: IO[bytes], messages: queue.SimpleQueue) -> None:
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            messages.put(pickle.load(stream))
    messages.put(_END)


class _Child:
    def __init__(self, preload: str) -> None:
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
            "OPENBLAS_NUM_THREADS": "1",
            "OPENCV_FOR_THREADS_NUM": "1",
            # Without these, glibc hands each frame's buffers back to the system and faults them in again.
            "MALLOC_MMAP_THRESHOLD_": str(32 * MEBIBYTE),
            "MALLOC_TRIM_THRESHOLD_": str(128 * MEBIBYTE),
        }
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"import {__name__} as sandbox; sandbox.serve({preload!r})"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=environment,
        )
        self._messages: queue.SimpleQueue = queue.SimpleQueue()
        threading.Thread(target=_forward, args=(self.process.stdout, self._messages), daemon=True).start()

    def ask(self, job: bytes, patience: float) -> _Message:
        """Its result or error. `patience` is the seconds to wait for each sign of life."""
        assert self.process.stdin
        with suppress(OSError):  # a dead child: a broken pipe, or EINVAL on Windows
            self.process.stdin.write(pickle.dumps(_Message("job", job)))
            self.process.stdin.flush()
        try:
            message = self._messages.get(timeout=patience)
            while message.kind == "beat":
                message = self._messages.get(timeout=patience)
        except queue.Empty:
            raise DecoderHung(f"no frame for {patience:g} s") from None
        if message == _END:
            raise DecoderDied(f"exit status {self.process.wait()}")
        return message

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()


_idle: list[_Child] = []
_busy: set[_Child] = set()


def start_children(count: int, preload: str) -> None:
    """Have children import the module `preload` while the caller does something else."""
    _idle.extend(_Child(preload) for _ in range(count - len(_idle)))


@atexit.register
def stop_children() -> None:
    for child in [*_idle, *_busy]:
        child.stop()
    _idle.clear()


def call(function: Callable[..., T], *args: object, patience: float = STALL_SECONDS) -> T:
    """Return `function(*args)` from a child, or raise what it raised."""
    try:
        child = _idle.pop()
    except IndexError:
        child = _Child(function.__module__)
    _busy.add(child)
    try:
        answer = child.ask(cloudpickle.dumps((function, args)), patience)
    except BaseException:
        child.stop()
        raise
    finally:
        _busy.discard(child)
    _idle.append(child)
    if answer.kind == "error":
        raise answer.value
    return answer.value


# The rest of this file runs in a child.
_parent: IO[bytes] | None = None
_last_beat = 0.0


def heartbeat() -> None:
    """Tell the parent that the job is moving. Outside a child it does nothing."""
    global _last_beat
    if _parent and time.monotonic() - _last_beat > HEARTBEAT_SECONDS:
        _last_beat = time.monotonic()
        _send(_Message("beat"))


def _send(message: _Message) -> None:
    assert _parent
    _parent.write(pickle.dumps(message))
    _parent.flush()


def serve(preload: str) -> None:
    """A child's whole life."""
    global _parent
    _parent = os.fdopen(os.dup(STDOUT), "wb")
    os.dup2(STDERR, STDOUT)  # a library that prints must not garble the answers
    jobs: queue.SimpleQueue = queue.SimpleQueue()

    def listen() -> None:
        _forward(sys.stdin.buffer, jobs)
        os._exit(0)  # the parent has gone, so stop even in the middle of a job

    threading.Thread(target=listen, daemon=True).start()
    gc.disable()  # importing makes many objects, and hardly any garbage
    importlib.import_module(preload)
    gc.freeze()
    gc.enable()
    while (message := jobs.get()) != _END:
        try:
            function, args = pickle.loads(message.value)
            _send(_Message("result", function(*args)))
        except OSError as error:  # PyAV's subclasses do not survive pickling
            _send(_Message("error", OSError(error.errno, error.strerror, error.filename)))
        except Exception as error:
            _send(_Message("error", RuntimeError(f"{type(error).__name__}: {error}")))


@dataclass(frozen=True)
class Failure:
    """Why an input never reached a verdict on its pictures. The next run retries whatever `failed`."""

    status: Status
    reason: str
    detail: str = ""


def sandboxed(function: Callable[..., T], path: Path, *args: object) -> T | Failure:
    """On a Dask worker, run `function(path, *args)`, and turn any accident but a full disk into a `Failure`."""
    try:
        with suppress(DecoderDied):  # it may have been killed from outside, so it gets a second chance
            return call(function, path, *args, patience=STALL_SECONDS)
        return call(function, path, *args, patience=STALL_SECONDS)
    except DecoderDied as error:
        return Failure("failed", "decoder crashed", str(error))
    except DecoderHung as error:
        return Failure("failed", "decoder hung", str(error))
    except OSError as error:
        if error.errno in DISK_FULL:
            raise
        reason = "missing" if error.errno == errno.ENOENT else "unreadable"
        return Failure("failed", reason, error.strerror or "")
    except RuntimeError as error:
        return Failure("failed", "decoder error", str(error))
