"""Loops that Numba compiles, for work that torch does slowly on a CPU: many short passes over large tensors.

Each has a torch twin, which other devices use and which the tests compare it with.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba
import torch
from torch import Tensor

OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def compiled(function: Callable) -> Callable:
    """Compile on first use, which takes seconds, and keep the result on disk if any cache folder can be written."""
    try:
        return numba.njit(function, cache=True, **OPTIONS)  # type: ignore[call-overload]
    except RuntimeError:
        return numba.njit(function, **OPTIONS)  # type: ignore[call-overload]


def suits(tensor: Tensor) -> bool:
    """Whether a compiled loop should take it. torch.compile cannot look into one, and fuses the twin itself."""
    return tensor.device.type == "cpu" and not torch.compiler.is_compiling()


def in_threads(work: Callable[[int], None], count: int) -> None:
    """Call `work` with each number under `count`, on as many threads as torch uses.

    Numba's own threads must not be started by two threads at once, nor before a fork.
    """
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        list(pool.map(work, range(count)))
