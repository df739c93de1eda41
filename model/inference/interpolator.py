"""Frames between two frames, from any of the networks or from none. Only a network has torch imported."""

import os
import sys
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache, partial
from os import PathLike
from typing import TYPE_CHECKING, cast

import cv2
import numpy as np

from adaconv.errors import AdaconvError, is_out_of_memory, require
from adaconv.files import printable
from adaconv.model.custom.fingerprint import fingerprint
from adaconv.model.inference.draft import DraftBackend
from adaconv.model.inference.function import Function, FunctionBackend, name_of
from adaconv.model.inference.hold import Hold
from adaconv.model.inference.options import InferenceOptions
from adaconv.model.ops.frames import Between, Pair, half_size

if TYPE_CHECKING:
    import torch

    from adaconv.model.family import Network
    from adaconv.model.inference.synthesis import NetworkBackend

    Model = str | PathLike[str] | torch.nn.Module | Function

DARKEST = -0.25  # the limit below a floating-point frame's values, which resampling may have taken a little under 0
BRIGHTEST = 2  # the limit above a floating-point frame's values, which resampling may have taken a little over 1
MOST_THREADS = 8  # that make frames at once, however small the frames are


class Interpolator:
    """A loaded model, to call on pairs of frames.

    `model` is one of these:

    - A model file, a run's folder, or the name of an included model: "shipped" (the default), "compact" or "pyramid".
      A file or folder of such a name wins.
    - Your own torch module, or "FILE.py:NAME" or "package.module:NAME" of a class or function that makes it. `weights`
      are loaded into it: safetensors, a run's folder or a torch state dict. It is moved to the device, and not copied.
    - A function from two uint8 RGB frames to the one between.

    Raises `AdaconvError` if a file is missing, damaged or too new, if the weights do not fit, or if the device in
    `options` cannot be used.
    """

    def __init__(
        self,
        model: "Model | None" = None,
        options: InferenceOptions | None = None,
        *,
        weights: str | PathLike[str] | None = None,
    ) -> None:
        self.options = options or InferenceOptions()
        self.name = _name_of(model, weights)
        self.learnt_from: dict[str, str] = {}
        self._hold = Hold(self.options.hold)
        self._backend: DraftBackend | FunctionBackend | NetworkBackend
        require(not isinstance(model, type), f"{self.name} is a class; give an instance of it")
        torch = sys.modules.get("torch")  # without it, this is no module
        if self.options.quality == "draft":
            require(
                model is None and weights is None,
                "--quality draft uses no model; leave out --model, or take another quality",
            )
            self.name, self._backend = "draft", DraftBackend(self.options)
        elif callable(model) and not (torch and isinstance(model, torch.nn.Module)):
            require(weights is None, f"{self.name} is a function, and `weights` are for a torch module")
            self._backend = FunctionBackend(model, self.options)
        else:
            from adaconv.model.inference import synthesis

            self._backend = synthesis.NetworkBackend(model, self.options, weights)
            self.learnt_from = self._backend.learnt_from

    @property
    def network(self) -> "Network":
        return self._network_backend.network

    @network.setter
    def network(self, network: "Network") -> None:
        self._network_backend.network = network

    @property
    def device(self) -> "torch.device":
        return self._network_backend.device

    @device.setter
    def device(self, device: "torch.device") -> None:
        self._network_backend.device = device

    @property
    def dtype(self) -> "torch.dtype":
        return self._network_backend.dtype

    @dtype.setter
    def dtype(self, dtype: "torch.dtype") -> None:
        self._network_backend.dtype = dtype

    @property
    def _network_backend(self) -> "NetworkBackend":
        if isinstance(self._backend, DraftBackend):
            raise AdaconvError("--quality draft has no network, and so no kernels; take another quality")
        if isinstance(self._backend, FunctionBackend):
            raise AdaconvError(f"{self.name} is a function, so it has no network and no kernels")
        return self._backend

    def __call__(self, first: np.ndarray, last: np.ndarray, t: float = 0.5) -> np.ndarray:
        """The frame at time `t`, with the shape and type of the inputs.

        Frames are (height, width) or (height, width, channels): grey, grey and alpha, RGB or RGBA.
        They are uint8, uint16, or floating point from 0 to 1.
        """
        first, last = np.asarray(first), np.asarray(last)
        _check_pair(first, last, t)
        if t in (0, 1):
            return (last if t else first).copy()
        with explaining_sizes():
            return _from_model(self.between(_to_model(first), _to_model(last))(t), first)

    def between(self, first: np.ndarray, last: np.ndarray, context: Pair | None = None) -> Between:
        """For many times between one pair of float32 frames, RGB first: motion is estimated once.

        In a video, `context` has the frames before them, which help to keep captions still, and the work that two
        pairs share. An override gets it if it has an argument of that name, and should then pass it on.
        """
        pair = _own_pair(first, last, context)
        at = self._at_half_scale(pair) if self.options.half_scale else self._backend.between(pair)
        return self._hold.around(at, *pair.pixels)

    def _at_half_scale(self, pair: Pair) -> Between:
        height, width = pair.size
        at = self._backend.between(Pair.of(*pair.derived(half_size), tuple(map(half_size, pair.earlier))))
        return lambda t: cv2.resize(at(t), (width, height), interpolation=cv2.INTER_CUBIC)

    @property
    def identity(self) -> str:
        """A text that differs wherever the frames would: by the code, the weights, the options or the arithmetic.

        Only a job with the same one is continued, or skipped as done. It may be set, for the code and the weights.
        """
        if "identity" in vars(self):
            return f"{vars(self)['identity']} {self.options}{self._hold.identity}"
        if type(self) is Interpolator and "between" not in vars(self):
            return self._backend.identity() + self._hold.identity
        own = {name: value for name, value in vars(self).items() if name not in ("_backend", "_hold", "learnt_from")}
        return f"{self._backend.identity()} {fingerprint((type(self), own), self)}{self._hold.identity}"

    @identity.setter
    def identity(self, identity: str) -> None:
        vars(self)["identity"] = identity

    @property
    def takes_planes(self) -> bool:
        """Whether a video's frames may be made from its YUV planes, without `between`."""
        is_overridden = getattr(self.between, "__func__", None) is not Interpolator.between
        return self.options.quality == "draft" and not (self.options.half_scale or self.options.hold or is_overridden)

    def frames_at_once(self, width: int, height: int) -> int:
        """How many threads may usefully make frames of this size."""
        return max(1, min(self._backend.frames_at_once(width * height), MOST_THREADS))


def _name_of(model: "Model | None", weights: str | PathLike[str] | None) -> str:
    if model is None:
        return "shipped"
    name = printable(os.fspath(model)) if isinstance(model, str | PathLike) else name_of(model)
    return name if weights is None else f"{name} ({printable(os.fspath(weights))})"


def as_interpolator(model: Interpolator | Function | None) -> Interpolator:
    """What `interpolator=` takes: also a function of two frames or a torch module, or None for the shipped model."""
    if hasattr(model, "frames_at_once"):  # an `Interpolator`, or a wrapper around one
        return cast(Interpolator, model)
    return Interpolator(model)


def interpolate(
    first: np.ndarray,
    last: np.ndarray,
    t: float = 0.5,
    *,
    model: "Model | None" = None,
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


@contextmanager
def thread_pool(workers: int) -> Iterator[Executor]:
    """Threads that take jobs in order, and divide torch's and OpenCV's threads among them meanwhile."""
    torch = sys.modules.get("torch")  # a draft does without it
    torch_threads, opencv_threads = torch.get_num_threads() if torch else 1, cv2.getNumThreads()
    share_threads = partial(torch.set_num_threads, max(1, torch_threads // workers)) if torch else None
    pool = ThreadPoolExecutor(workers, initializer=share_threads)
    cv2.setNumThreads(max(1, opencv_threads // workers))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
        if torch:
            torch.set_num_threads(torch_threads)
        cv2.setNumThreads(opencv_threads)


@contextmanager
def explaining_sizes() -> Iterator[None]:
    """Turns the errors that frames cause by their size alone into `AdaconvError`."""
    try:
        yield
    except Exception as error:
        if isinstance(error, cv2.error) and "SHRT_MAX" in str(error):
            raise AdaconvError(
                "the frames have a side of over 32,766 pixels, which OpenCV cannot warp; cut them into parts"
            ) from None
        if is_out_of_memory(error):
            raise AdaconvError("out of memory; try --half-scale, smaller frames or more memory") from None
        raise


def _own_pair(first: np.ndarray, last: np.ndarray, context: Pair | None) -> Pair:
    """Safe from a caller who reuses the buffers. A video's own frames are never written to, and need no copy."""
    if context and context.first.pixels is first and context.last.pixels is last:
        return context
    first, last = (np.array(frame, np.float32, order="C") for frame in (first, last))
    earlier = context.earlier if context and context.size == first.shape[:2] else ()
    return Pair.of(first, last, earlier)


def check_sizes_and_time(first: np.ndarray, last: np.ndarray, t: float) -> None:
    sizes = [f"{frame.shape[1]}x{frame.shape[0]}" for frame in (first, last)]
    require(sizes[0] == sizes[1], f"the frames have different sizes, {sizes[0]} and {sizes[1]}; resize one")
    require(0 <= t <= 1, f"the time must be from 0 to 1, not {t}")


def _check_pair(first: np.ndarray, last: np.ndarray, t: float) -> None:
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
        if floating:
            low, high = frame.min(), frame.max()
            require(
                bool(low > DARKEST and high < BRIGHTEST),
                f"floating-point frames must be finite and run from 0 to 1, not from {low:.3g} to {high:.3g}",
            )
    check_sizes_and_time(first, last, t)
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
