"""Loops that Numba compiles, for work that torch does slowly on a CPU: many short passes over large tensors.

Each has a torch twin, which other devices use and which the tests compare it with.
"""

import pickle
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import torch
from torch import Tensor

from adaconv.console import log

OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def inner(function: Callable) -> Callable:
    """For a function that only compiled ones call."""
    return numba.njit(function, **OPTIONS)


def compiled(function: Callable[..., None]) -> Callable[..., None]:
    """Compile on first use, which takes seconds. The result is kept on disk, wherever Numba can keep it."""
    uncached = inner(function)
    try:
        cached = numba.njit(function, cache=True, **OPTIONS)
    except RuntimeError:  # no folder can be written
        return uncached

    chosen: Callable[..., None] = cached

    def call(*arguments: object) -> None:
        nonlocal chosen
        try:
            chosen(*arguments)
        except (OSError, EOFError, ValueError, AttributeError, pickle.UnpicklingError):  # from the cache
            log.warning("Numba's cache in %s is damaged or full; deleting it saves time", cached.stats.cache_path)
            chosen = uncached
            uncached(*arguments)

    return call


def suits(tensor: Tensor) -> bool:
    """Whether a compiled loop should take it. torch.compile cannot look into one, and fuses the twin itself."""
    return tensor.device.type == "cpu" and not torch.compiler.is_compiling()


def in_threads(work: Callable[[int], None], count: int) -> None:
    """Call `work` with each number under `count`, on as many threads as torch uses.

    Numba's own threads must not be started by two threads at once, nor before a fork.
    """
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        list(pool.map(work, range(count)))
