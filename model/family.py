"""The interface of a family of network. Training, inference and evaluation see only this.

A family is a folder here. Its `__init__.py` has its architecture, and its `family.py` defines `FAMILY`.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from importlib import import_module
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from adaconv.model.data.batches import Batches, Sharding
from adaconv.model.ops.devices import layout
from adaconv.model.ops.frames import Between, Pair
from adaconv.model.ops.tensors import to_array, to_tensor
from adaconv.model.recipe import Architecture, NetworkQuality, Recipe

Points = Sequence[tuple[int, int]]  # x and y
Turn = Callable[[], AbstractContextManager]  # it waits until this thread may use the device

LEAST_KERNEL_RADIUS = 20  # pixels; `Family.kernels` pads a smaller kernel to the size of the paper's
LOSS_FLOOR = 5.0  # squared levels of error that no network can remove; higher attends less to easy crops


class Network(nn.Module):
    architecture: Architecture

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device

    def to_device(self, device: torch.device) -> Self:
        return self.to(device, memory_format=layout(device))  # type: ignore[call-overload]


class BatchResult(NamedTuple):
    loss: Tensor
    predicted: Tensor  # (batch, ...): the colours of the supervised pixels, from 0 to 1; may be empty while training
    truth: Tensor
    blend: Tensor | None  # what a cross-fade gives there; may be left out while training


class InferenceConfig(NamedTuple):
    """How to trade time for accuracy. A family uses the fields that apply to it."""

    dtype: torch.dtype = torch.float32  # of convolutions
    quality: NetworkQuality = "balanced"
    kernel_stride: int = 1
    tile_share: float = 1.0  # of the usual pixels in a tile; lower needs less memory
    trained: bool = True  # if so, a frame that does not run from 0 to 1 is a fault
    # All work on the device goes inside this, and no other work. Threads take turns there, and share the CPU's cores.
    turn: Turn = nullcontext
    frame_size: tuple[int, int] | None = None  # before --half-scale or a rule has made the pair smaller


@dataclass(frozen=True, kw_only=True)
class Family:
    """Each `Any` is the family's own architecture or network. Frames run from 0 to 1, and have RGB first."""

    build: Callable[[Any], Network]
    """A network with its first weights."""
    batches: Callable[[Recipe, Sharding], Batches]
    """Its batches, for training or for validation."""
    loss: Callable[[Any, Sequence[Tensor], float], BatchResult]
    """From the network, one of its batches, and the weight of the gradient loss."""
    between: Callable[[Any, Pair, InferenceConfig], Between]
    """From the network and two frames, those between them."""
    kernels: Callable[[Any, Tensor, Points, InferenceConfig], list[np.ndarray]]
    """From (2, channels, h, w) frames, the (2, size, size) weights that make some pixels of the middle one."""
    usual_stride: Callable[[Any], int] = lambda architecture: 1
    """From the architecture, how far apart its kernels are estimated unless the user says."""
    any_time: Callable[[Any], bool] = lambda architecture: False
    """From the architecture, whether it learns from frames at any time, and not only from the middle."""
    pixels_at_once: int = 0
    """On a CPU, threads may each make a frame while all those frames have this many pixels. It bounds the memory."""
    prepares_on_cpu: bool = False
    """Whether most of a frame's work stays on the CPU. Then every core prepares pairs beside a GPU."""
    tile_bytes: int | None = None
    """The device memory that a usual tile takes, at most. If it is known, tiles grow with a GPU's memory."""


def in_planes(
    between: Callable[[Any, Tensor, InferenceConfig], Callable[[float], Tensor]],
) -> Callable[[Any, Pair, InferenceConfig], Between]:
    """`Family.between`, from a function that takes (2, channels, h, w) frames on the network's device."""

    def for_arrays(network: Network, pair: Pair, config: InferenceConfig) -> Between:
        planes = to_tensor(*pair.pixels)
        with config.turn():
            at = between(network, planes.to(network.device), config)

        def frame(t: float) -> np.ndarray:
            with config.turn():
                made = at(t).cpu()
            return to_array(made)

        return frame

    return for_arrays


def family_of(architecture: Architecture) -> Family:
    folder = "paper" if architecture.family == "kernel" else architecture.family  # model files store "kernel"
    return import_module(f"{__package__}.{folder}.family").FAMILY


def log_error(predicted: Tensor, truth: Tensor, floor: float = LOSS_FLOOR) -> Tensor:
    """The log of the RMS error, in levels, of each of (batch, 3, h, w) images, as a mean.

    It ranks as mean PSNR does, and stops a few hopeless crops from setting the whole gradient.
    """
    mean_squares = 255**2 * (predicted - truth).square().mean((1, 2, 3))
    return 0.5 * torch.log(mean_squares + floor).mean()
