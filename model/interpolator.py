"""Frames between two frames, from any of the networks."""

from collections.abc import Callable
from functools import lru_cache
from os import PathLike

import cv2
import numpy as np
import torch
from torch import Tensor

from adaconv.errors import require
from adaconv.model import devices
from adaconv.model.aligned import AlignedNetwork
from adaconv.model.aligned_frames import PASSES, TILE_PIXELS, AlignedPair
from adaconv.model.dense import synthesise_frame
from adaconv.model.network import KernelNetwork
from adaconv.model.options import InferenceOptions
from adaconv.model.tensors import to_array, to_tensor
from adaconv.model.weights import Network, load_model

# A function from a time between 0 and 1 to a float32 (height, width, channels) frame.
Between = Callable[[float], np.ndarray]

STEPS = 16  # midpoint models reach multiples of 1 / STEPS; other times take the nearest
PIXELS_AT_ONCE = 2 * TILE_PIXELS  # in all the frames that threads work on; it bounds the memory


class Interpolator:
    """A loaded model. `model` is a model file or a run's folder; None is the shipped `aligned` model."""

    def __init__(self, model: str | PathLike[str] | None = None, options: InferenceOptions | None = None) -> None:
        self.options = options or InferenceOptions()
        self.device = devices.pick_device(self.options.device)
        self.dtype = devices.arithmetic(self.device, self.options.precision)
        self.network: Network = load_model(model).to(self.device, memory_format=torch.channels_last)  # type: ignore[call-overload]

    def __call__(self, first: np.ndarray, last: np.ndarray, t: float = 0.5) -> np.ndarray:
        """The frame at time `t`, with the shape and type of the inputs.

        Frames are (height, width) or (height, width, channels): grey, grey and alpha, RGB or RGBA.
        They are uint8, uint16, or floating point from 0 to 1.
        """
        first, last = np.asarray(first), np.asarray(last)
        _check_pair(first, last)
        require(0 <= t <= 1, f"the time must be from 0 to 1, not {t}")
        if t in (0, 1):
            return (last if t else first).copy()
        return _from_model(self.between(_to_model(first), _to_model(last))(t), first)

    def between(self, first: np.ndarray, last: np.ndarray) -> Between:
        """For many times between one pair of float32 frames, RGB first: motion is estimated once."""
        if not self.options.half_scale:
            return synthesise(self.network, first, last, self.options, self.dtype)
        height, width = first.shape[:2]
        small = (cv2.resize(f, (-(-width // 2), -(-height // 2)), interpolation=cv2.INTER_AREA) for f in (first, last))
        at = synthesise(self.network, next(small), next(small), self.options, self.dtype)
        return lambda t: cv2.resize(at(t), (width, height), interpolation=cv2.INTER_CUBIC)

    def frames_at_once(self, width: int, height: int) -> int:
        """How many threads may usefully make frames of this size. Midpoint models fill all cores with one."""
        if self.device.type != "cpu" or not isinstance(self.network, AlignedNetwork):
            return 1
        return max(1, min(torch.get_num_threads(), PIXELS_AT_ONCE // max(width * height, PIXELS_AT_ONCE // 8)))


def interpolate(
    first: np.ndarray,
    last: np.ndarray,
    t: float = 0.5,
    *,
    model: str | PathLike[str] | None = None,
    options: InferenceOptions | None = None,
) -> np.ndarray:
    """The frame at time `t` between two frames. `Interpolator` says more, and loads its model only once."""
    return (_shipped(options) if model is None else Interpolator(model, options))(first, last, t)


@lru_cache(maxsize=4)
def _shipped(options: InferenceOptions | None) -> Interpolator:
    return Interpolator(None, options)


def synthesise(
    network: Network, first: np.ndarray, last: np.ndarray, options: InferenceOptions, dtype: torch.dtype
) -> Between:
    device = next(network.parameters()).device
    frames = to_tensor(first, last, device)
    if isinstance(network, AlignedNetwork):
        pairs = [AlignedPair(frames, plan) for plan in PASSES[options.quality]]

        def at(t: float) -> np.ndarray:
            results = [pair.frame(network, t, dtype) for pair in pairs]
            return to_array(torch.stack(results).mean(0) if len(results) > 1 else results[0])

        return at

    known = {0: frames[0], STEPS: frames[1]}
    return lambda t: to_array(_midpoints(network, known, round(t * STEPS), options.kernel_stride, dtype))


@torch.no_grad()
def _midpoints(network: KernelNetwork, known: dict[int, Tensor], step: int, stride: int, dtype: torch.dtype) -> Tensor:
    """The frame at `step` / STEPS, by halving the interval again and again."""
    if step not in known:
        reach = step & -step  # to the two frames whose midpoint this is
        pair = [_midpoints(network, known, step + side * reach, stride, dtype) for side in (-1, 1)]
        known[step] = synthesise_frame(network, torch.stack(pair), dtype, stride)
    return known[step]


def _check_pair(first: np.ndarray, last: np.ndarray) -> None:
    for frame in (first, last):
        require(
            frame.size > 0 and (frame.ndim == 2 or (frame.ndim == 3 and frame.shape[2] <= 4)),
            f"a frame must be (height, width) or (height, width, 1 to 4 channels), not {frame.shape}",
        )
        floating = frame.dtype.kind == "f"
        require(
            floating or frame.dtype in (np.uint8, np.uint16),
            f"frames must be uint8, uint16 or float, not {frame.dtype}",
        )
        require(
            not floating or bool(np.abs(frame).max() < 2), "floating-point frames must be finite and run from 0 to 1"
        )
    sizes = [f"{frame.shape[1]}x{frame.shape[0]}" for frame in (first, last)]
    require(sizes[0] == sizes[1], f"the frames have different sizes, {sizes[0]} and {sizes[1]}; resize one")
    require(
        (first.shape, first.dtype) == (last.shape, last.dtype),
        f"the frames differ in channels or type: {first.shape} {first.dtype} and {last.shape} {last.dtype}",
    )


def _white(frame: np.ndarray) -> int:
    return 1 if frame.dtype.kind == "f" else np.iinfo(frame.dtype).max


def _to_model(frame: np.ndarray) -> np.ndarray:
    """Float RGB, premultiplied by any alpha, so that invisible colours do not bleed."""
    values = np.atleast_3d(frame).astype(np.float32) / _white(frame)
    if values.shape[2] <= 2:
        values = values[..., [0, 0, 0, 1][: values.shape[2] + 2]]
    if values.shape[2] == 4:
        values[..., :3] *= values[..., 3:]
    return np.ascontiguousarray(values)


def _from_model(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    if values.shape[2] == 4:
        values = np.dstack([values[..., :3] / np.maximum(values[..., 3:], 1e-4), values[..., 3]])
    if np.atleast_3d(like).shape[2] <= 2:
        values = np.dstack([values[..., :3].mean(2), values[..., 3:]])
    values = values.clip(0, 1).reshape(like.shape) * _white(like)
    return (values if like.dtype.kind == "f" else np.rint(values)).astype(like.dtype)
