"""Making several frames at once.

A frame is hundreds of short operations, and threads that share each one spend much of their time
waiting for one another. A frame for each thread keeps them all busy.
"""

import sys
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import cv2


@contextmanager
def thread_pool(workers: int) -> Iterator[Executor]:
    """Threads that take jobs in order, and divide torch's and OpenCV's threads among them meanwhile."""
    torch = sys.modules.get("torch")  # a draft does without it
    torch_threads, opencv_threads = torch.get_num_threads() if torch else 1, cv2.getNumThreads()
    share_threads = partial(torch.set_num_threads, max(1, torch_threads // workers)) if torch else None
    pool = ThreadPoolExecutor(workers, initializer=share_threads)
    cv2.setNumThreads(max(1, opencv_threads // workers))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
        if torch:
            torch.set_num_threads(torch_threads)
        cv2.setNumThreads(opencv_threads)
