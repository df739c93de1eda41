"""Finding out in a minute whether this machine can train and interpolate, and how fast."""

import platform
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import cv2
import numpy as np
import torch

from adaconv import __version__
from adaconv.console import progress
from adaconv.model.data.loader import Samples, Sharding
from adaconv.model.data.mapped_shard import ALL_LINES
from adaconv.model.devices import choosing
from adaconv.model.inference.interpolator import Interpolator
from adaconv.model.inference.options import InferenceOptions
from adaconv.model.networks.kind import kind_of
from adaconv.model.networks.presets import PRESETS, Preset
from adaconv.model.training.distributed import ProcessGroup
from adaconv.model.training.learner import Learner
from adaconv.model.training.options import TrainOptions
from adaconv.system import free_bytes, usable_cores
from adaconv.video import ffmpeg

PACKAGES = ("torch", "numpy", "av", "opencv-contrib-python-headless", "h5py", "distributed", "yt-dlp")
SMALL_BATCH = 2  # for the comparison with the CPU, and for timing on it
GRADIENT_TOLERANCE = 0.5  # of the CPU's gradient, by length; 16-bit arithmetic is off by less, a wrong kernel by more
FRAME_TOLERANCE = 1.0  # levels, as a mean


@dataclass(frozen=True)
class Check:
    name: str
    unit: str
    speed: float = 0.0
    difference: float = 0.0  # from the CPU in float32: a share of the gradient's length, or levels of the frame
    problem: str = ""


@dataclass(frozen=True)
class Diagnosis:
    versions: dict[str, str]
    devices: dict[str, str]  # "usable", or why not
    cores: int
    free_bytes: int  # in the current folder
    device: str  # that the checks ran on
    checks: list[Check]


def diagnose(device: str = "auto", seconds: float = 2.0) -> Diagnosis:
    """Describe this machine, then try each preset's training step and the shipped model on `device`.

    Each is compared with the CPU's result and timed for `seconds`. A check that fails has a `problem`.
    Raises `AdaconvError` only if a device that was named cannot be used.
    """
    chosen = choosing.pick_device(device, training=True)
    jobs = {(f"train {name}", "crops/s"): partial(_train, name) for name in PRESETS}
    checks = []
    with progress("Checking", len(jobs) + 1) as bar:
        for (name, unit), job in (jobs | {("interpolate 640x360", "frames/s"): partial(_interpolate)}).items():
            try:
                checks.append(Check(name, unit, *job(chosen, seconds)))
            except Exception as error:  # whatever it is, the report is to show it
                checks.append(Check(name, unit, problem=f"{type(error).__name__}: {error}".splitlines()[0]))
            bar.advance()
    return Diagnosis(_versions(), _devices(), usable_cores(), free_bytes(Path()), str(chosen), checks)


def _versions() -> dict[str, str]:
    found = {"adaconv": __version__, "python": platform.python_version(), "system": platform.platform()}
    for package in PACKAGES:
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = "not installed"
    return found | {"CUDA": torch.version.cuda or "not in this PyTorch", "ffmpeg": ffmpeg.description()}


def _devices() -> dict[str, str]:
    gpus, names = choosing.present_gpus(), ["cpu"]
    if "cuda" in gpus:
        names += [f"cuda:{index}" for index in range(max(1, torch.cuda.device_count()))]
    names += ["mps"] * ("mps" in gpus)
    return {name: choosing.problem_with(torch.device(name), training=True) or "usable" for name in names}


def _pan(height: int, width: int, seed: int) -> np.ndarray:
    """Three uint8 frames of smooth noise that moves 3 pixels a frame."""
    noise = np.random.default_rng(seed).integers(256, size=(height // 6, width // 6, 3), dtype=np.uint8)
    canvas = cv2.resize(noise, (width + 6, height), interpolation=cv2.INTER_CUBIC)
    return np.stack([canvas[:, x : x + width] for x in (6, 3, 0)])


class _Pans(Samples):
    """In place of a dataset."""

    def __init__(self) -> None:
        self.patch_size = 256

    def triplet(self, position: int, lines: slice = ALL_LINES) -> np.ndarray:
        return _pan(self.patch_size, self.patch_size, position)[:, lines]

    def mean_motion(self, position: int) -> np.ndarray:
        return np.array([6.0, 0.0])

    def time(self, position: int) -> float:
        return 0.5


def _train(preset: Preset, device: torch.device, seconds: float) -> tuple[float, float, str]:
    def prepare(place: torch.device, options: TrainOptions, size: int) -> tuple[Learner, Callable[[], float]]:
        recipe = replace(PRESETS[preset], batch_size=size)
        learner = Learner(recipe, options, ProcessGroup(place))
        learner.scaler = torch.GradScaler(place.type, 256, enabled=learner.scaler.is_enabled())  # no overflow at first
        batch = [part.to(place) for part in kind_of(recipe.architecture).batches(recipe, Sharding(_Pans()))[0]]
        return learner, lambda: learner.step(batch, 0).item()

    gradients = []
    for place, options in ((torch.device("cpu"), TrainOptions(precision="float32")), (device, TrainOptions())):
        learner, step = prepare(place, options, SMALL_BATCH)
        step()
        gradients.append(
            torch.cat([p.grad.cpu().flatten() for p in learner.network.parameters() if p.grad is not None])
        )
    difference = float((gradients[1] - gradients[0]).norm() / gradients[0].norm())
    size = SMALL_BATCH if device.type == "cpu" else PRESETS[preset].batch_size
    if size != SMALL_BATCH:
        (step := prepare(device, TrainOptions(), size)[1])()
    problem = "" if difference < GRADIENT_TOLERANCE else "its gradient differs from the CPU's; try --precision float32"
    return size * _rate(step, seconds), difference, problem


def _interpolate(device: torch.device, seconds: float) -> tuple[float, float, str]:
    first, _, last = _pan(360, 640, 0)
    expected = Interpolator(options=InferenceOptions(device="cpu", precision="float32"))(first, last)
    model = Interpolator(options=InferenceOptions(device=str(device)))
    difference = float(cv2.absdiff(model(first, last), expected).mean())
    problem = "" if difference < FRAME_TOLERANCE else "its frame differs from the CPU's; try --precision float32"
    return _rate(lambda: model(first, last), seconds), difference, problem


def _rate(work: Callable[[], object], seconds: float) -> float:
    started, count = time.perf_counter(), 0
    while not count or time.perf_counter() - started < seconds:
        work()
        count += 1
    return count / (time.perf_counter() - started)
