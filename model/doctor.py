"""Finding out in a minute whether this machine can train and interpolate, and how fast."""

import platform
import sys
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Event
from typing import NamedTuple

import cv2
import torch
from torch import Tensor

from adaconv.console import progress
from adaconv.dataset.manifest import StoredDataset, open_dataset
from adaconv.model.data.made_up import pan, write_pans
from adaconv.model.inference.interpolator import Interpolator
from adaconv.model.inference.options import InferenceOptions
from adaconv.model.ops.devices import pick_device, present_gpus, problem_with
from adaconv.model.presets import PRESETS, Preset
from adaconv.model.training.distributed import ProcessGroup
from adaconv.model.training.loader import QUEUED, BatchLoader, default_workers, fit_workers, refuse_unguarded_script
from adaconv.model.training.options import TrainOptions
from adaconv.model.training.trainer import Trainer, batches_for
from adaconv.system import free_bytes, usable_cores
from adaconv.version import __version__
from adaconv.video import ffmpeg

PACKAGES = ("torch", "numpy", "av", "opencv-contrib-python-headless", "h5py", "distributed", "yt-dlp")
SMALL_BATCH = 2  # crops in a batch that is compared with the CPU's, or timed on a CPU
GRADIENT_TOLERANCE = 0.5  # of the CPU's gradient, by length; 16-bit arithmetic is off by less, a wrong kernel by more
FRAME_TOLERANCE = 1.0  # levels, as a mean
LOSS_SCALE = 256  # by which a float16 loss is multiplied; with torch's own first scale, the first steps overflow
SAMPLES = 64  # in the made-up dataset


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


class _Outcome(NamedTuple):
    """The measured part of a `Check`."""

    speed: float
    difference: float
    problem: str


def diagnose(device: str = "auto", seconds: float = 2.0) -> Diagnosis:
    """Describe this machine, then try each preset's training step and loader, and the shipped model, on `device`.

    Each is compared with the CPU's result and timed for `seconds`. A check that fails has a `problem`.
    Raises `AdaconvError` only if a device that was named cannot be used.
    """
    refuse_unguarded_script()
    chosen = pick_device(device, training=True)
    checks = []
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder, progress("Checking", len(PRESETS) + 1) as bar:
        data = open_dataset(write_pans(Path(folder), SAMPLES))
        for preset in PRESETS:
            checks.append(_check(f"train {preset}", "crops/s", partial(_train, preset, data, chosen, seconds)))
            checks.append(_check(f"load {preset}", "crops/s", partial(_load, preset, data, chosen, seconds)))
            bar.advance()
        checks.append(_check("interpolate 640x360", "frames/s", partial(_interpolate, chosen, seconds)))
        bar.advance()
    return Diagnosis(_versions(), _devices(), usable_cores(), free_bytes(Path()), str(chosen), checks)


def _check(name: str, unit: str, job: Callable[[], _Outcome]) -> Check:
    try:
        outcome = job()
    except Exception as error:  # whatever it is, the report is to show it
        first_line = f"{type(error).__name__}: {error}".splitlines()[0]
        return Check(name, unit, problem=first_line)
    return Check(name, unit, outcome.speed, outcome.difference, outcome.problem)


def _versions() -> dict[str, str]:
    found = {"adaconv": __version__, "python": platform.python_version(), "system": platform.platform()}
    for package in PACKAGES:
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = "not installed"
    found["OpenCV"] = cv2.__version__  # whichever package it is from
    return found | {"CUDA": torch.version.cuda or "not in this PyTorch", "ffmpeg": ffmpeg.description()}


def _devices() -> dict[str, str]:
    gpus = present_gpus()
    names = ["cpu"]
    if "cuda" in gpus:
        names += [f"cuda:{index}" for index in range(max(1, torch.cuda.device_count()))]
    if "mps" in gpus:
        names.append("mps")
    return {name: problem_with(torch.device(name), training=True) or "usable" for name in names}


class _Trial:
    """A preset's untrained network, and one batch to take steps on."""

    def __init__(
        self, preset: Preset, data: StoredDataset, device: torch.device, options: TrainOptions, batch_size: int
    ) -> None:
        recipe = replace(PRESETS[preset], batch_size=batch_size)
        self._trainer = Trainer(recipe, options, ProcessGroup(device))
        self._trainer.scaler = torch.GradScaler(device.type, LOSS_SCALE, enabled=self._trainer.scaler.is_enabled())
        batches = batches_for(recipe, data, "train")
        self._batch = [part.to(device) for part in batches[0]]

    def step(self) -> float:
        """Reading the loss waits for the device, so that the whole step is timed."""
        return self._trainer.step(self._batch, 0).item()

    def gradient(self) -> Tensor:
        """Take a step, and return its gradient as one vector on the CPU."""
        self.step()
        gradients = [parameter.grad for parameter in self._trainer.network.parameters()]
        return torch.cat([gradient.cpu().flatten() for gradient in gradients if gradient is not None])


def _train(preset: Preset, data: StoredDataset, device: torch.device, seconds: float) -> _Outcome:
    expected = _Trial(preset, data, torch.device("cpu"), TrainOptions(precision="float32"), SMALL_BATCH).gradient()
    trial = _Trial(preset, data, device, TrainOptions(), SMALL_BATCH)
    difference = float((trial.gradient() - expected).norm() / expected.norm())
    problem = "" if difference < GRADIENT_TOLERANCE else "its gradient differs from the CPU's; try --precision float32"

    batch_size = SMALL_BATCH if device.type == "cpu" else PRESETS[preset].batch_size
    if batch_size != SMALL_BATCH:
        trial = _Trial(preset, data, device, TrainOptions(), batch_size)
        trial.step()  # the first is slow, and is not timed
    return _Outcome(batch_size * _rate(trial.step, seconds), difference, problem)


def _load(preset: Preset, data: StoredDataset, device: torch.device, seconds: float) -> _Outcome:
    """As in a run, but with no step between two batches. The last one is compared with the same one made here."""
    group, batches = ProcessGroup(device), batches_for(PRESETS[preset], data, "train")
    workers = fit_workers(default_workers(group), [batches], group)
    with closing(BatchLoader(batches, range(sys.maxsize), workers, group, Event())) as loader:
        loaded = enumerate(loader)
        for _ in range(1 + QUEUED * workers):  # these are made while the workers start
            next(loaded)
        speed = batches.size * _rate(lambda: next(loaded), seconds)
        step, batch = next(loaded)
        pairs = zip(batch, batches[step], strict=True)  # NaN stands for a motion that is not known
        is_same = all(torch.allclose(ours.cpu(), expected, 0, 0, equal_nan=True) for ours, expected in pairs)
    return _Outcome(speed, 0, "" if is_same else "its batches are not the CPU's; try --loader-workers 0")


def _interpolate(device: torch.device, seconds: float) -> _Outcome:
    first, _, last = pan(360, 640, 0)
    expected = Interpolator(options=InferenceOptions(device="cpu", precision="float32"))(first, last)
    model = Interpolator(options=InferenceOptions(device=str(device)))
    difference = float(cv2.absdiff(model(first, last), expected).mean())
    problem = "" if difference < FRAME_TOLERANCE else "its frame differs from the CPU's; try --precision float32"
    return _Outcome(_rate(lambda: model(first, last), seconds), difference, problem)


def _rate(work: Callable[[], object], seconds: float) -> float:
    """How many times a second `work` runs. It runs at least once."""
    started = time.perf_counter()
    count = 0
    while count == 0 or time.perf_counter() - started < seconds:
        work()
        count += 1
    return count / (time.perf_counter() - started)
