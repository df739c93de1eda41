"""CPUs and GPUs: choosing one that works or saying why it does not, its precision, and getting batches onto it."""

import os
import shutil
import subprocess
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress

import torch
from torch import Tensor, nn

from adaconv.console import log
from adaconv.errors import AdaconvError, is_out_of_memory, require

OTHER_BUILD = "install another build of PyTorch, such as with `make demo TORCH=cu126` (see docs/reference/training.md)"
NVIDIA_SMI_SECONDS = 20  # to wait for nvidia-smi

AMPERE = 8  # CUDA's major compute capability from which cards have bfloat16
# Private functions of `torch.cpu`. The public `get_capabilities` is newer than the oldest torch that we support.
CPU_BFLOAT16_CHECKS = ("_is_avx512_bf16_supported", "_is_amx_tile_supported")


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


def device_memory(device: torch.device) -> int:
    """In bytes, if it has memory of its own; else 0."""
    return torch.cuda.get_device_properties(device).total_memory if device.type == "cuda" else 0


def autocast_dtype(device: torch.device, precision: str) -> torch.dtype:
    """The type for convolutions. Emulated bfloat16 is far slower than float32, so it must be native."""
    if precision == "auto" and device.type == "cuda":
        major, _ = torch.cuda.get_device_capability(device)
        return torch.bfloat16 if major >= AMPERE else torch.float16
    if precision == "auto" and device.type == "cpu" and cpu_has_bfloat16():
        return torch.bfloat16
    return torch.float32


def cpu_has_bfloat16() -> bool:
    if not torch.backends.mkldnn.is_available():
        return False
    checks = [getattr(torch.cpu, name) for name in CPU_BFLOAT16_CHECKS if hasattr(torch.cpu, name)]
    return any(check() for check in checks)


def autocast(device: torch.device, dtype: torch.dtype) -> AbstractContextManager:
    """Run convolutions and matrix products in `dtype`. float32 also undoes an enclosing autocast."""
    if not torch.amp.is_autocast_available(device.type):
        return nullcontext()
    if dtype != torch.float32:
        return torch.autocast(device.type, dtype)
    if torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


@contextmanager
def float32_mode(device: torch.device, precision: str) -> Iterator[None]:
    """Under --precision float32, turn off TF32, which CUDA uses by default and which keeps only 10 bits."""
    if device.type != "cuda" or precision != "float32":
        yield
        return
    before = torch.backends.cudnn.allow_tf32, torch.backends.cuda.matmul.allow_tf32
    torch.backends.cudnn.allow_tf32 = torch.backends.cuda.matmul.allow_tf32 = False
    try:
        yield
    finally:
        torch.backends.cudnn.allow_tf32, torch.backends.cuda.matmul.allow_tf32 = before


def layout(device: torch.device) -> torch.memory_format:
    """Channels-last is faster, but on MPS batch normalisation's backward pass fails or is wrong with it."""
    return torch.contiguous_format if device.type == "mps" else torch.channels_last


def on_device(batches: Iterable[Sequence[Tensor]], device: torch.device) -> Iterator[list[Tensor]]:
    """On CUDA, copies run on their own stream, beside the previous step's still-queued work."""
    if device.type != "cuda":
        yield from ([tensor.to(device) for tensor in batch] for batch in batches)
        return
    copying = torch.cuda.Stream(device)
    for batch in batches:
        with torch.cuda.stream(copying):
            moved = [tensor.to(device, non_blocking=True) for tensor in batch]
        computing = torch.cuda.current_stream(device)
        computing.wait_stream(copying)
        for tensor in moved:
            tensor.record_stream(computing)
        yield moved
