"""Choosing a device that works, and saying why one does not."""

import os
import shutil
import subprocess
import warnings
from contextlib import suppress

import torch
from torch import nn

from adaconv.console import log
from adaconv.errors import AdaconvError, is_out_of_memory, require
from adaconv.model.devices.memory import layout

OTHER_BUILD = "install another build of PyTorch, such as with `make demo TORCH=cu126` (see docs/training.md)"
NVIDIA_SMI_SECONDS = 20  # to wait for its answer


def device_meant(name: str) -> str:
    """$ADACONV_DEVICE takes the place of `auto`."""
    if name == "auto":
        return os.environ.get("ADACONV_DEVICE") or name
    return name


def pick_device(name: str, local_rank: int = 0, *, training: bool = False) -> torch.device:
    """`auto` takes the first of CUDA, MPS and the CPU that works. A device that is named must work."""
    asked, name = name, device_meant(name)
    choice = f"--device {name}" if name == asked else f"ADACONV_DEVICE={name}"
    if name == "auto":
        for kind in present_gpus():
            device = torch.device(kind, local_rank) if kind == "cuda" else torch.device(kind)
            problem = problem_with(device, training=training)
            if not problem:
                return device
            log.warning("Using the CPU, since %s cannot be used: %s", device, problem)
        return torch.device("cpu")
    try:
        device = torch.device(name)
    except RuntimeError:
        raise AdaconvError(f"{choice} is not a device; use auto, cpu, cuda, cuda:N or mps") from None
    if device.type == "cuda" and device.index is None:
        device = torch.device("cuda", local_rank)
    problem = problem_with(device, training=training)
    require(not problem, f"{choice} cannot be used: {problem}")
    return device


def present_gpus() -> list[str]:
    """The kinds that the machine has, whether PyTorch can use them or not."""
    kinds = []
    with warnings.catch_warnings(action="ignore"):  # `problem_with` explains what torch would warn of
        if torch.cuda.is_available() or nvidia_card():
            kinds.append("cuda")
        if torch.backends.mps.is_available():
            kinds.append("mps")
    return kinds


def nvidia_card() -> str:
    """The first NVIDIA card and its driver's version, as the driver tells; "" if there is none."""
    if program := shutil.which("nvidia-smi"):
        with suppress(OSError, subprocess.SubprocessError, ValueError, IndexError):
            query = [program, "--query-gpu=name,driver_version", "--format=csv,noheader"]
            answer = subprocess.run(
                query, capture_output=True, text=True, timeout=NVIDIA_SMI_SECONDS, check=True
            ).stdout
            name, driver = answer.splitlines()[0].rsplit(",", 1)
            return f"{name} with driver {driver.strip()}"
    return ""


def problem_with(device: torch.device, *, training: bool) -> str:
    """Why the device cannot be used and how to fix it; "" if it can."""
    if device.type == "cpu":
        return ""
    with warnings.catch_warnings(action="ignore"):
        if device.type == "cuda" and not torch.cuda.is_available():
            card = nvidia_card()
            if card:
                return _why_cuda_is_missing(card)
        if (device.index or 0) >= _device_count(device.type):
            return f"PyTorch {torch.__version__} finds no device {device} here; use --device cpu, or name no device"
        try:
            try_out(device, training=training)
        except (RuntimeError, AssertionError) as error:
            return _explain(error, device)
    return ""


def _why_cuda_is_missing(card: str) -> str:
    if not torch.version.cuda:
        return f"there is an {card}, but PyTorch {torch.__version__} is built without CUDA; {OTHER_BUILD}"
    return (
        f"CUDA {torch.version.cuda} does not start on the {card}; check CUDA_VISIBLE_DEVICES, "
        f"update the driver (CUDA 13 needs 580), or {OTHER_BUILD}"
    )


def _device_count(kind: str) -> int:
    if kind == "cuda":
        return torch.cuda.device_count()
    if kind == "mps" and torch.backends.mps.is_available():
        return 1
    return 0


def try_out(device: torch.device, *, training: bool) -> None:
    """A tiny forward pass, and for training a backward one. It leaves the random number generators alone."""
    with torch.random.fork_rng(devices=[]), torch.set_grad_enabled(training):
        network = nn.Sequential(nn.Conv2d(4, 4, 3), nn.BatchNorm2d(4), nn.ReLU())
        network.to(device, memory_format=layout(device))  # type: ignore[call-overload]
        result = network(torch.rand(2, 4, 8, 8).to(device)).square().mean()
        if training:
            result.backward()
            result = result + network.get_parameter("0.weight").grad.sum()  # type: ignore[union-attr]
        if not result.isfinite():
            raise RuntimeError("a test convolution gave no finite result")


def _explain(error: Exception, device: torch.device) -> str:
    lines = str(error).splitlines()
    message = lines[0] if lines else type(error).__name__
    if is_out_of_memory(error):
        return "its memory is full; stop the other programs that use it"
    if "no kernel image" in message or "unable to find an engine" in message:
        return f"PyTorch {torch.__version__} has no code for this card (CUDA 13 needs Turing or later); {OTHER_BUILD}"
    if device.type == "cuda":
        return f"{message}; update the driver, or {OTHER_BUILD}"
    return f"{message}; update macOS and PyTorch"
