"""Loops that Numba compiles, for work that torch does slowly on a CPU: many short passes over large tensors.

Those of the networks have torch twins, which other devices use and which the tests compare them with. The loop in
`rules/outlines.py` has none: it looks at the frames before any network does, whatever the device.
"""

import hashlib
import os
import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Lock
from typing import Any

import numba
import numpy as np
import torch
from numba.core.registry import cpu_target
from numba.extending import is_jitted

from adaconv.console import log

OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
INNER_OPTIONS: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
SHARED_SOURCES = (Path(__file__), Path(__file__).with_name("simd.py"))  # any loop may depend on these


def inner(function: Callable) -> Callable:
    """For a function that only compiled ones call."""
    return numba.njit(function, **OPTIONS, **INNER_OPTIONS)


def compiled(function: Callable[..., None]) -> Callable[..., None]:
    """Compile on first use, which takes seconds. The result is kept on disk, wherever Numba can keep it."""
    chosen: Any = None
    choosing = Lock()

    def call(*arguments: object) -> None:
        nonlocal chosen
        if chosen is None:  # not sooner, since it may call functions that are defined after it
            with choosing:
                chosen = chosen or _with_cache(function)
        try:
            chosen(*arguments)
        except (OSError, EOFError, ValueError, AttributeError, pickle.UnpicklingError):  # from the cache
            log.warning("Numba's cache in %s is damaged or full; deleting it saves time", chosen.stats.cache_path)
            chosen = numba.njit(function, **OPTIONS)
            chosen(*arguments)

    return call


def _with_cache(function: Callable[..., None]) -> Callable[..., None]:
    """Numba names a cache's files for the function, so that name has to tell all that the code depends on.

    Numba itself watches only the function's own file. It knows one CPU's code from another's only by an index, over
    which two machines can race in a shared folder.
    """
    cpu = repr(cpu_target.target_context.codegen().magic_tuple()).encode()
    digest = hashlib.sha256(b"".join([cpu, *map(Path.read_bytes, SHARED_SOURCES), *_ingredients(function)]))
    function.__qualname__ = f"{function.__name__}_{digest.hexdigest()[:8]}"
    try:
        return numba.njit(function, cache=True, **OPTIONS)
    except RuntimeError:  # no folder can be written
        return numba.njit(function, **OPTIONS)


def _ingredients(function: Callable) -> Iterator[bytes]:
    """Its file and the values of the constants that it names, and the same of each `inner` function that it calls."""
    yield Path(function.__code__.co_filename).read_bytes()
    for name in function.__code__.co_names:
        value: Any = function.__globals__.get(name)
        if is_jitted(value):
            yield from _ingredients(value.py_func)
        elif isinstance(value, int | float | tuple | np.generic | np.ndarray):
            yield repr(np.asarray(value).tolist()).encode()


def require_shape(array: np.ndarray, *shape: int) -> None:
    """A loop checks no index, so it would read or write beyond an array that is not what it expects."""
    if array.shape != shape:
        raise ValueError(f"a compiled loop expects an array of shape {shape}, not {array.shape}")


def suits(device: torch.device) -> bool:
    """Whether a compiled loop should do the work. torch.compile cannot look into one, and fuses the twin itself."""
    return device.type == "cpu" and not torch.compiler.is_compiling() and os.environ.get("ADACONV_PLAIN_TORCH") != "1"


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
