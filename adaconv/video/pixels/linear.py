"""The curves between linear light and what networks and screens take.

A floating-point image is linear, is multiplied by its alpha, and may go above 1.
"""

import numpy as np

# The curve of `LogCurve` is linear up to the toe, and logarithmic from there on. Both are in units of the exposure.
TOE, WHITE = 0.05, 4.0
EXPOSURE_PERCENTILE = 90  # of an image's values above 0, that is taken as its exposure
_SCALE = np.float32(np.arcsinh(WHITE / TOE))


def for_display(linear: np.ndarray) -> np.ndarray:
    """uint16 sRGB, clipped at white, and not multiplied by its alpha."""
    values = _finite(linear)
    colours, alpha = values[..., :3], values[..., 3:].clip(0, 1)
    colours = (colours / np.maximum(alpha, 1e-4) if alpha.size else colours).clip(0, 1)
    colours = np.where(colours < 0.0031308, 12.92 * colours, 1.055 * colours ** (1 / 2.4) - 0.055)
    return np.rint(65535 * np.dstack([colours, alpha])).astype(np.uint16)


def from_display(image: np.ndarray) -> np.ndarray:
    """From uint8 sRGB, float16; and from uint16, float32."""
    values = image / np.float32(np.iinfo(image.dtype).max)
    colours, alpha = values[..., :3], values[..., 3:]
    colours = np.where(colours < 0.04045, colours / 12.92, ((colours + 0.055) / 1.055) ** 2.4)
    return np.dstack([colours * alpha if alpha.size else colours, alpha]).astype(f"f{2 * image.itemsize}")


class LogCurve:
    """A curve that gives two linear frames about the contrast that networks have learnt from. Nothing is clipped."""

    def __init__(self, first: np.ndarray, last: np.ndarray) -> None:
        both = _finite(np.vstack([first, last]))
        self._like, self._range = first, (both.min(0).min(0), both.max(0).max(0))
        sample = both[::4, ::4, :3]
        lit = sample[sample > 0]
        self._toe = np.float32(TOE * np.percentile(lit, EXPOSURE_PERCENTILE) if lit.size else TOE)

    def apply(self, linear: np.ndarray) -> np.ndarray:
        """float32 RGB or RGBA."""
        values = _finite(linear if linear.shape[2] > 1 else linear.repeat(3, 2))
        values[..., :3] = np.arcsinh(values[..., :3] / self._toe) / _SCALE
        return values

    def undo(self, made: np.ndarray) -> np.ndarray:
        """With the frames' channels and type, and within their range, since the curve blows a slight overshoot up."""
        values = made[..., : self._like.shape[2]].copy()
        values[..., :3] = self._toe * np.sinh(_SCALE * values[..., :3])
        return values.clip(*self._range).astype(self._like.dtype)


def _finite(linear: np.ndarray) -> np.ndarray:
    """A float32 copy."""
    most = float(np.finfo(np.float16).max)
    return np.nan_to_num(linear.astype(np.float32), copy=False, posinf=most, neginf=-most)
