"""What is scored: the baselines, models, anyone's function, and folders of finished frames."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
from torch import nn

from adaconv.console import log
from adaconv.errors import require
from adaconv.files import Paths, names_in, printable
from adaconv.model.custom.network import accepts
from adaconv.model.evaluation.baselines import blend, deepflow, flow_warp, minterpolate, minterpolate_problem
from adaconv.model.evaluation.case import HALF, Case
from adaconv.model.evaluation.predictions import finished_frame
from adaconv.model.inference.function import Function, check_made_frame, name_of
from adaconv.model.inference.interpolator import Interpolator, as_interpolator, thread_pool
from adaconv.model.recipe import NetworkQuality
from adaconv.system import usable_cores
from adaconv.video.pixels.flow import require_contrib
from adaconv.video.pixels.images import read_rgb

BASELINES = ("blend", "minterpolate", "flow warp")  # by default; deepflow takes seconds a frame
MODEL = "model"  # the key of a model that is scored alone

T = TypeVar("T")
U = TypeVar("U")
Functions = Function | Sequence[Function] | Mapping[str, Function] | None


@dataclass(frozen=True)
class Method:
    name: str
    source: Callable[..., np.ndarray] | Path  # or a folder of finished frames
    is_baseline: bool = False

    def frames_for(self, cases: list[Case]) -> tuple[list[np.ndarray], float]:
        """Its frames, and the seconds for each. Raises `AdaconvError` if one is unlike the true one."""
        workers = min(len(cases), self._workers(*max(case.first.shape[1::-1] for case in cases)))
        started = time.perf_counter()
        frames = mapped(self._frame_for, cases, workers)
        return frames, 0.0 if isinstance(self.source, Path) else (time.perf_counter() - started) / len(cases)

    def _workers(self, width: int, height: int) -> int:
        """Anyone else's code is called in order, in the caller's thread."""
        if type(self.source) is Interpolator:
            return self.source.frames_at_once(width, height)
        return usable_cores() if self.is_baseline or isinstance(self.source, Path) else 1

    def _frame_for(self, case: Case) -> np.ndarray:
        if isinstance(self.source, Path):
            frame = read_rgb(finished_frame(self.source, case.name, case.file_name))
        elif self.is_baseline:
            frame = self.source(case.first, case.last, case.t)
        elif case.t != HALF:
            frame = as_interpolator(self.source)(case.first.copy(), case.last.copy(), float(case.t))
        else:
            frame = self.source(case.first.copy(), case.last.copy())  # in case it changes them
        check_made_frame(frame, case.middle.shape, self.name, f" for {case.name}")
        return frame.copy()  # in case it uses the buffer again


def mapped(function: Callable[[T], U], items: Sequence[T], workers: int) -> list[U]:
    if workers < 2:
        return list(map(function, items))
    with thread_pool(workers) as pool:
        return list(pool.map(function, items))


def models_of(functions: Functions, predictions: Paths | None) -> dict[str, Method]:
    """By their keys in the results. With neither, it is the shipped model."""
    require(
        not isinstance(predictions, Mapping), "predictions takes a folder or a list of them, which go by their paths"
    )
    folders = names_in(predictions)
    if functions is None:
        functions = [] if folders else [Interpolator()]
    if isinstance(functions, Mapping):
        named = list(functions.items())
    else:
        several = functions if isinstance(functions, Sequence) and not isinstance(functions, str) else [functions]
        named = [(_name_of(function), function) for function in several]
    for _, function in named:
        require(callable(function), f"{function!r} is no function of two frames; a model goes in adaconv.Interpolator")
    for folder in folders:
        require(Path(folder).is_dir(), f"--predictions {folder} is not a folder; check the path")
    methods = [Method(name, _adapted(function)) for name, function in named]
    methods += [Method(printable(folder), Path(folder)) for folder in folders]
    require(bool(methods), "give a model, a function or finished frames to score")
    if len(methods) == 1:
        return {MODEL: methods[0]}
    names = [method.name for method in methods]
    twice = [name for name in names if names.count(name) > 1]
    require(
        not twice, f"two of the models are called {min(twice, default='')}; give each once, or name functions in a dict"
    )
    return dict(zip(names, methods, strict=True))


def _adapted(function: Function) -> Function:
    """A torch module that needs a time cannot be a function of two arrays. One that needs none may be."""
    if isinstance(function, nn.Module) and not accepts(function, 2):
        return Interpolator(function)
    return function


def _name_of(function: object) -> str:
    return function.name if isinstance(function, Interpolator) else name_of(function)


def baselines_of(names: Sequence[str], quality: NetworkQuality) -> dict[str, Method]:
    known: dict[str, Callable[..., np.ndarray]] = {
        "blend": blend,
        "minterpolate": minterpolate,
        "flow warp": partial(flow_warp, quality=quality),
        "deepflow": deepflow,
    }
    require(set(names) <= set(known), f"--baselines takes any of: {', '.join(known)}, or none")
    if "deepflow" in names:
        require_contrib("the baseline deepflow")
    if "minterpolate" in names and (problem := minterpolate_problem()):
        require(tuple(names) == BASELINES, f"the baseline minterpolate {problem}; leave it out of --baselines")
        log.warning("Leaving out the baseline minterpolate: it %s", problem)
        del known["minterpolate"]
    return {name: Method(name, known[name], is_baseline=True) for name in names if name in known}
