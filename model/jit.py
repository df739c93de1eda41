"""Loops that Numba compiles, for work that torch does slowly on a CPU: many short passes over large tensors.

Each has a torch twin, which other devices use and which the tests compare it with.
"""

import hashlib
import pickle
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import numba
import torch

from adaconv.console import log

OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
INNER_OPTIONS: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
SOURCES = ("jit.py", "simd.py", "motion/*.py", "networks/**/*.py")  # all that a loop may take code or constants from


def inner(function: Callable) -> Callable:
    """For a function that only compiled ones call."""
    return numba.njit(function, **OPTIONS, **INNER_OPTIONS)


def compiled(function: Callable[..., None]) -> Callable[..., None]:
    """Compile on first use, which takes seconds. The result is kept on disk, wherever Numba can keep it."""
    # Numba's cache watches only the function's own file, and goes by its name.
    function.__qualname__ = f"{function.__name__}_{_sources_digest()}"
    uncached = numba.njit(function, **OPTIONS)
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


@cache
def _sources_digest() -> str:
    paths = sorted(path for pattern in SOURCES for path in Path(__file__).parent.glob(pattern))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:8]


def suits(device: torch.device) -> bool:
    """Whether a compiled loop should do the work. torch.compile cannot look into one, and fuses the twin itself."""
    return device.type == "cpu" and not torch.compiler.is_compiling()


def in_threads(work: Callable[[int], None], count: int) -> None:
    """Call `work` with each number under `count`, on as many threads as torch uses.

    Numba's own threads must not be started by two threads at once, nor before a fork.
    """
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        list(pool.map(work, range(count)))


def in_parts(loop: Callable[..., None], count: int, *arguments: object) -> None:
    """Call `loop(start, stop, *arguments)` on ranges that cover those under `count`: one range for each thread."""
    parts = min(count, torch.get_num_threads())
    if parts <= 1:
        loop(0, count, *arguments)
    else:
        in_threads(lambda part: loop(count * part // parts, count * (part + 1) // parts, *arguments), parts)
