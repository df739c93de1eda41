"""A plain function of two frames in a network's place. Nothing here needs torch."""

from collections.abc import Callable

import numpy as np

from adaconv.errors import AdaconvError
from adaconv.model.custom.fingerprint import fingerprint
from adaconv.model.custom.importing import call
from adaconv.model.inference.options import InferenceOptions
from adaconv.model.ops.frames import Between, Pair, by_halving, to_bytes, with_alpha_apart

Function = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from two uint8 RGB frames to the one between


class FunctionBackend:
    def __init__(self, function: Function, options: InferenceOptions) -> None:
        self._function, self._options = function, options

    def between(self, pair: Pair) -> Between:
        return with_alpha_apart(self._colours_between, *pair.pixels)

    def _colours_between(self, first: np.ndarray, last: np.ndarray) -> Between:
        at = by_halving(self._midpoint, to_bytes(first.clip(0)), to_bytes(last.clip(0)))
        return lambda t: at(t) / np.float32(255)

    def _midpoint(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """With copies, in case the function changes its arguments, or returns a buffer that it uses again."""
        frame = call(self._function, first.copy(), last.copy())
        check_made_frame(frame, first.shape, name_of(self._function))
        return frame.copy()

    def identity(self) -> str:
        owner = getattr(self._function, "func", self._function)  # of a `partial`
        return f"{fingerprint(self._function, owner)} {self._options.half_scale}"

    def frames_at_once(self, pixels: int) -> int:
        return 1  # it may not be safe in threads


def name_of(function: object) -> str:
    return getattr(function, "__name__", type(function).__name__)


def check_made_frame(frame: object, shape: tuple[int, ...], maker: str, place: str = "") -> None:
    if isinstance(frame, np.ndarray) and (frame.shape, frame.dtype) == (shape, np.uint8):
        return
    found = f"{frame.dtype} of shape {frame.shape}" if isinstance(frame, np.ndarray) else f"a {type(frame).__name__}"
    raise AdaconvError(f"{maker} gives {found}{place}; it has to give a uint8 array of shape {shape}")
