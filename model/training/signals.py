"""Stopping cleanly on Ctrl-C and SIGTERM."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def stop_requests() -> Iterator[threading.Event]:
    """Turn Ctrl-C and SIGTERM into an event, so that a step is never cut in half."""
    stop, before = threading.Event(), {}
    if threading.current_thread() is threading.main_thread():
        before = {number: signal.signal(number, lambda *_: stop.set()) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def prepare_loader_worker(_: int) -> None:
    """Batch schedulers signal every process of a job. Workers must outlive the trainer's last step."""
    import cv2

    cv2.setNumThreads(0)
    if hasattr(os, "setpgrp"):
        os.setpgrp()
