"""The rule for a change of light between two frames, which would spoil every comparison of their pixels.

Thumbnails are aligned by a flow that ignores mean brightness. Where the same detail is brighter in one of them, the
light has changed. Then a network is given both frames in the light of the time half-way between them.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from adaconv.model.ops.frames import Between, Make, Pair, changed_pixels, to_grey
from adaconv.video.pixels.flow import FlowSearch, dis_flow, warp

THUMBNAIL_PIXELS = 240 * 135  # in a thumbnail, at most
SMALLEST_THUMBNAIL = 24  # pixels a side; a smaller thumbnail cannot be aligned
ROUGH_SEARCH, FINE_SEARCH = FlowSearch(finest_scale=1), FlowSearch(finest_scale=0, refinements=5)

WINDOW = 7  # thumbnail pixels a side, over which brightness and contrast are measured
FLAT = 2.0  # levels of contrast, under which a window shows only noise
SAME_DETAIL = 0.95  # the least correlation between two windows that show the same thing
LEAST_CHANGE = 2.0  # levels by which a matched window's mean must change, to count as relit
MISALIGNMENT = 0.25  # share of a window's contrast that is added to `LEAST_CHANGE`, to allow for poor alignment
RELIT_SHARE = 0.1  # of the matched windows, that must all be brighter or all darker for the light to have changed
RELIT_AREA = 0.03  # share of the picture that the relit windows must cover

ROUNDS = 5  # of reweighting, in the fit of one gain and offset to the whole picture
OUTLIER = 3.0  # levels of misfit at which a pixel's weight falls to a quarter
LEAST_WEIGHT = 1e-3  # of a pixel, so that a fit has something to go on where nothing matches
LEAST_RANGE = 10.0  # levels; in a picture of less contrast, a change is taken for a gain and not for an offset
DARK = 2.0  # levels, under which a pixel says nothing of a gain
MOST_GAIN = 0.5  # share of the middle light that a frame may gain or lose, which allows a threefold change


class GainFit(NamedTuple):
    """One weighted least-squares correction of the gain, from the pixels around each place."""

    sigma: float  # thumbnail pixels, of the Gaussian that weighs the pixels around
    damping: float  # added to every weight; where the mean weight equals it, half of the correction is made
    least_weight: float  # that a matched pixel has, however badly it fits so far; a perfect fit has 1
    per_channel: bool = False  # whether each colour gets a correction of its own


# From coarse to fine. The coarse ones trust every matched pixel, and the fine ones only those that already fit.
GAIN_FITS = (
    GainFit(sigma=16, damping=0.01, least_weight=1, per_channel=True),
    GainFit(sigma=8, damping=0.01, least_weight=1),
    GainFit(sigma=4, damping=0.05, least_weight=0.3),
    GainFit(sigma=4, damping=0.05, least_weight=0),
    GainFit(sigma=2, damping=0.1, least_weight=0),
)


@dataclass(frozen=True)
class Light:
    """A colour in the middle light gains `gain * colour + offset` by the last frame, and loses as much by the first.

    Both are float32 (height, width, channels), for colours from 0 to 1.
    """

    gain: np.ndarray
    offset: np.ndarray

    def evened(self, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Both frames in the middle light."""
        return (first + self.offset) / (1 - self.gain), (last - self.offset) / (1 + self.gain)

    def at(self, frame: np.ndarray, t: float) -> np.ndarray:
        """A frame in the middle light, in that of time `t`."""
        return frame + np.float32(2 * t - 1) * (self.gain * frame + self.offset)


def even_out_light(make: Make, pair: Pair) -> Between:
    light = changed_light(pair)
    if light is None:
        return make(pair)
    at = make(Pair.of(*light.evened(*pair.pixels), pair.earlier))
    return lambda t: light.at(at(t), t)


def changed_light(pair: Pair) -> Light | None:
    """None if the light is steady."""
    height, width = pair.size
    scale = min(0.5, math.sqrt(THUMBNAIL_PIXELS / (height * width)))
    size = round(scale * width), round(scale * height)
    if min(size) < SMALLEST_THUMBNAIL:
        return None
    greys = [_shrunk(grey, size) for grey in pair.derived(to_grey)]
    flow = dis_flow(greys[0], greys[1], ROUGH_SEARCH)
    if not _is_relit(*_aligned(greys[0].astype(np.float32), greys[1].astype(np.float32), flow)):
        return None

    first, last = (_shrunk(frame[..., :3], size) for frame in pair.pixels)
    rough = _fit(*_aligned(first, last, flow))
    greys = [to_grey(frame) for frame in rough.evened(first, last)]
    flow = dis_flow(greys[0], greys[1], FINE_SEARCH)
    light = _fit(*_aligned(first, last, flow))
    lit = _lit(pair)
    return Light(_enlarged(light.gain, pair) * lit, _enlarged(light.offset, pair) * lit)


def _shrunk(image: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    return cv2.resize(image, size, interpolation=cv2.INTER_AREA)


def _enlarged(field: np.ndarray, pair: Pair) -> np.ndarray:
    """With zeros for any channel after RGB."""
    height, width, channels = pair.first.pixels.shape
    return np.pad(cv2.resize(field, (width, height)), ((0, 0), (0, 0), (0, channels - 3)))


def _aligned(first: np.ndarray, last: np.ndarray, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both moved half-way, so that they are blurred alike."""
    half = warp(flow, -flow / 2) / 2
    return warp(first, -half), warp(last, half)


def _mean(image: np.ndarray) -> np.ndarray:
    return cv2.blur(image, (WINDOW, WINDOW))


def _matched(first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the windows of two aligned grey images show the same detail, and their contrast. All is in levels."""
    first_mean, last_mean = _mean(first), _mean(last)
    variance = np.sqrt(abs((_mean(first**2) - first_mean**2) * (_mean(last**2) - last_mean**2)))
    covariance = _mean(first * last) - first_mean * last_mean
    return (variance > FLAT**2) & (covariance > SAME_DETAIL * variance), np.sqrt(variance)


def _is_relit(first: np.ndarray, last: np.ndarray) -> bool:
    matched, contrast = _matched(first, last)
    change, least = _mean(last - first), LEAST_CHANGE + MISALIGNMENT * contrast
    relit = max(np.count_nonzero(matched & (sign * change > least)) for sign in (-1, 1))
    return bool(relit > max(RELIT_SHARE * np.count_nonzero(matched), RELIT_AREA * matched.size))


def _fit(first: np.ndarray, last: np.ndarray) -> Light:
    """From aligned RGB images, by robust least squares: a gain and an offset for all, then the gain of each place."""
    first, last = 255 * first, 255 * last
    middle, change = (first + last) / 2, (last - first) / 2
    matched = _matched(first.mean(2), last.mean(2))[0][..., None].astype(np.float32)
    gain, offset = _overall_fit(middle, change, matched)
    for fit in GAIN_FITS:
        misfit = change - gain * middle - offset
        weights = np.maximum(fit.least_weight * matched, _agreement(misfit)) + LEAST_WEIGHT
        product, square = weights * middle * misfit, (weights + fit.damping) * middle**2
        if not fit.per_channel:
            product, square = product.mean(2, keepdims=True), square.mean(2, keepdims=True)
        gain = gain + _around(product, fit.sigma) / (_around(square, fit.sigma) + DARK**2)
    return Light(gain.clip(-MOST_GAIN, MOST_GAIN), np.full_like(middle, offset / 255))


def _overall_fit(middle: np.ndarray, change: np.ndarray, matched: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's gain, and its offset in levels."""
    weights = matched + LEAST_WEIGHT
    for _ in range(ROUNDS):
        level, mean_change, square, product = (
            np.tensordot(weights[..., 0], values) / weights.sum()
            for values in (middle, change, middle**2, middle * change)
        )
        gain_alone = mean_change / (abs(level) + DARK)
        gain = (product - level * mean_change + LEAST_RANGE**2 * gain_alone) / (square - level**2 + LEAST_RANGE**2)
        offset = mean_change - gain * level
        weights = (matched + LEAST_WEIGHT) * _agreement(change - gain * middle - offset)
    return gain, offset


def _agreement(misfit: np.ndarray) -> np.ndarray:
    """Geman and McClure's weight for each pixel, from 0 to 1."""
    return 1 / (1 + np.square(misfit).mean(2, keepdims=True) / OUTLIER**2) ** 2


def _around(image: np.ndarray, sigma: float) -> np.ndarray:
    return np.atleast_3d(cv2.GaussianBlur(image, (0, 0), sigma))


def _lit(pair: Pair) -> np.ndarray:
    """False where 3x3 pixels are the same in both frames, such as on a caption or a bar, which no light reaches."""
    changed = np.asarray(changed_pixels(pair).any(2), np.uint8)
    return cv2.morphologyEx(changed, cv2.MORPH_CLOSE, np.ones((3, 3), np.uint8))[..., None] > 0
