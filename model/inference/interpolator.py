"""Frames between two frames, from any of the networks."""

import os
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache
from os import PathLike

import cv2
import numpy as np
import torch

from adaconv.console import log
from adaconv.errors import AdaconvError, require
from adaconv.files import printable
from adaconv.model.devices.choosing import pick_device
from adaconv.model.devices.memory import is_out_of_memory, layout
from adaconv.model.devices.precision import autocast_dtype, float32_mode
from adaconv.model.inference.options import InferenceOptions
from adaconv.model.motion.light import changed_light
from adaconv.model.motion.pairs import Pair
from adaconv.model.networks.kind import Between, Effort, Network, kind_of
from adaconv.model.networks.learnt import learnt_by
from adaconv.model.networks.model_files import checksum, load_model

SMALLEST_TILE_SHARE = 1 / 64
MEMORY_ERRORS = (RuntimeError, MemoryError, cv2.error)  # as which a lack of memory may come
MOST_THREADS = 8  # that make frames at once, however small the frames are


class Interpolator:
    """A loaded model, to call on pairs of frames.

    `model` is a model file, a run's folder, or the name of an included model: "shipped" (the default), "compact" or
    "pyramid". A file or folder of such a name wins. Raises `AdaconvError` if the file is missing, damaged or too
    new, or if the device in `options` cannot be used.
    """

    def __init__(self, model: str | PathLike[str] | None = None, options: InferenceOptions | None = None) -> None:
        self.options = options or InferenceOptions()
        self.device = pick_device(self.options.device)
        self.dtype = autocast_dtype(self.device, self.options.precision)
        self.network: Network = load_model(model).to(self.device, memory_format=layout(self.device))  # type: ignore[call-overload]
        self.name = "shipped" if model is None else printable(os.fspath(model))
        self.learnt_from = learnt_by(model)
        self._kernel_stride = self.options.kernel_stride
        if self.options.usual_stride:
            self._kernel_stride = kind_of(self.network.architecture).usual_stride(self.network.architecture)
        self._tile_share = 1.0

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

    def between(self, first: np.ndarray, last: np.ndarray, context: Pair | None = None) -> Between:
        """For many times between one pair of float32 frames, RGB first: motion is estimated once.

        In a video, `context` has the frames before them, which help to keep captions still, and the work that two
        pairs share. An override gets it if it has an argument of that name, and should then pass it on.
        """
        pair = _own_pair(first, last, context)
        if not self.options.half_scale:
            return self._within_memory(pair)
        height, width = pair.size
        at = self._within_memory(Pair.of(*pair.derived(_halved), tuple(map(_halved, pair.earlier))))
        return lambda t: cv2.resize(at(t), (width, height), interpolation=cv2.INTER_CUBIC)

    def _within_memory(self, pair: Pair) -> Between:
        """When memory runs out, this frame and all later ones are made in smaller tiles."""

        @lru_cache(1)
        def prepared(tile_share: float) -> Between:
            effort = Effort(self.dtype, self.options.quality, self._kernel_stride, tile_share)
            return synthesise(self.network, pair, effort)

        def at(t: float) -> np.ndarray:
            while (share := self._tile_share) >= SMALLEST_TILE_SHARE:
                try:
                    with float32_mode(self.device, self.options.precision):
                        return prepared(share)(float(t))
                except MEMORY_ERRORS as error:
                    if not is_out_of_memory(error):
                        raise
                self._tile_share = share / 4
                log.info("Out of memory on %s; trying smaller tiles", self.device)
            self._tile_share = 1.0
            raise AdaconvError(f"out of memory on {self.device}, even in small tiles; try --half-scale or --device cpu")

        with suppress(*MEMORY_ERRORS):  # `at` meets it again, and deals with it
            prepared(self._tile_share)  # now, so that threads that share the pair do not each estimate its motion
        return at

    @cached_property
    def identity(self) -> str:
        """A text that differs wherever the frames would: by the weights, the options or the arithmetic."""
        weights = {name: tensor.cpu().contiguous() for name, tensor in self.network.state_dict().items()}
        options = replace(self.options, kernel_stride=self._kernel_stride, usual_stride=False)
        return f"{checksum(weights)} {self.network.architecture} {options} {self.device.type} {self.dtype}"

    def frames_at_once(self, width: int, height: int) -> int:
        """How many threads may usefully make frames of this size."""
        if self.device.type != "cpu":
            return 1
        fitting = kind_of(self.network.architecture).pixels_at_once // (width * height)
        return max(1, min(torch.get_num_threads(), fitting, MOST_THREADS))


def interpolate(
    first: np.ndarray,
    last: np.ndarray,
    t: float = 0.5,
    *,
    model: str | PathLike[str] | None = None,
    options: InferenceOptions | None = None,
) -> np.ndarray:
    """Return the frame at time `t`, from 0 to 1, between two frames, with their shape and type.

    `Interpolator` says what frames and models may be, and loads its model only once. Raises `AdaconvError` for
    frames that do not match, or a model that cannot be loaded.
    """
    return (_shipped(options) if model is None else Interpolator(model, options))(first, last, t)


@lru_cache(maxsize=4)
def _shipped(options: InferenceOptions | None) -> Interpolator:
    return Interpolator(None, options)


def synthesise(network: Network, pair: Pair, effort: Effort) -> Between:
    between = kind_of(network.architecture).between
    light = changed_light(pair)
    if light is None:
        return between(network, pair, effort)
    at = between(network, Pair.of(*light.evened(*pair.pixels), pair.earlier), effort)
    return lambda t: light.at(at(t), t)


def _own_pair(first: np.ndarray, last: np.ndarray, context: Pair | None) -> Pair:
    """Safe from a caller who reuses the buffers. A video's own frames are never written to, and need no copy."""
    if context and context.first.pixels is first and context.last.pixels is last:
        return context
    first, last = (np.array(frame, np.float32, order="C") for frame in (first, last))
    earlier = context.earlier if context and context.size == first.shape[:2] else ()
    return Pair.of(first, last, earlier)


def _halved(frame: np.ndarray) -> np.ndarray:
    height, width = frame.shape[:2]
    return cv2.resize(frame, ((width + 1) // 2, (height + 1) // 2), interpolation=cv2.INTER_AREA)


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


def premultiply(values: np.ndarray) -> np.ndarray:
    """Colours times any alpha, so that invisible ones do not bleed."""
    return np.dstack([values[..., :3] * values[..., 3:], values[..., 3]]) if values.shape[2] == 4 else values


def unpremultiply(values: np.ndarray) -> np.ndarray:
    if values.shape[2] < 4:
        return values
    return np.dstack([values[..., :3] / np.maximum(values[..., 3:], 1e-4), values[..., 3]])


def _to_model(frame: np.ndarray) -> np.ndarray:
    values = np.atleast_3d(frame).astype(np.float32) / _white(frame)
    if values.shape[2] <= 2:
        grey, alpha = values[..., :1], values[..., 1:]
        values = np.dstack([grey, grey, grey, alpha])
    return np.ascontiguousarray(premultiply(values))


def _from_model(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    values = unpremultiply(values)
    if np.atleast_3d(like).shape[2] <= 2:
        values = np.dstack([values[..., :3].mean(2), values[..., 3:]])
    values = values.clip(0, 1).reshape(like.shape) * _white(like)
    return (values if like.dtype.kind == "f" else np.rint(values)).astype(like.dtype)
