"""What the network's two stages are given: the twins of `network._evidence` and `network._kernel_features`.

Arrays are channels last. The four places that a pixel reads are in the order frame, hypothesis.
"""

from itertools import takewhile
from typing import Any

import cv2
import numpy as np

from adaconv.model.aligned import network
from adaconv.model.aligned.alignment import CUES, GAIN, MATCH, OCCLUSION, STILL
from adaconv.model.aligned.cpu.sampling import Levels, bilinear, bilinear_grey, enlarge, outside
from adaconv.model.ops.frames import half_size
from adaconv.model.ops.jit import compiled, in_parts, inner, require_shape
from adaconv.model.ops.simd import WIDE, load4, load16, store, total
from adaconv.model.ops.tensors import SQUASH_KNEE

CANDIDATES = np.array(network.CANDIDATES)
COUNT = WIDE  # of candidates that the loops can take: one wide vector holds a value for each


def _start(group: str, widths: dict[str, int]) -> int:
    """A group's first channel in one of the network's inputs."""
    return sum(widths[name] for name in takewhile(group.__ne__, widths))


# The groups of channels that these loops can write, and their widths. The network says where each goes.
MOTION_GROUPS = {"costs": COUNT, "spread": 2 * COUNT, "speeds": 2, "gain": 1, "contrasts": WIDE, "steps": 4}
MOTION_GROUPS |= {"occlusion": OCCLUSION.stop - OCCLUSION.start, "time": 1, "outside": 2, "novelty": 2}
KERNEL_GROUPS = {"contrasts": WIDE, "mismatch": 2, "outside": 2, "phase": 2, "context": network.KERNEL_INPUT["context"]}
COSTS, SPREAD, SPEEDS, GAINED, CONTRASTS, STEPS, HIDDEN, TIME, GONE, NOVELTY = (
    _start(group, network.MOTION_INPUT) for group in MOTION_GROUPS
)
KERNEL_CONTRASTS, MISMATCH, OUTSIDE, PHASE, CONTEXT = (_start(group, network.KERNEL_INPUT) for group in KERNEL_GROUPS)
FIRST_GAIN, FIRST_OCCLUSION, OCCLUSION_END = GAIN.start, OCCLUSION.start, OCCLUSION.stop
KNEE, THIRD, TWO = np.float32(SQUASH_KNEE), np.float32(1 / 3), np.float32(2)
FLAT = np.float32(network.FLAT_SLOPE**2)
SPREAD_KNEE, SPEED_KNEE = np.float32(network.SPREAD_KNEE), np.float32(network.SPEED_KNEE)
MATCHED = network.MATCHED.start


def writes_all_inputs() -> bool:
    return MOTION_GROUPS == network.MOTION_INPUT and KERNEL_GROUPS == network.KERNEL_INPUT


def evidence(
    frames: tuple[Levels, Levels], hypotheses: np.ndarray, cues: np.ndarray, t: float, left: int, top: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At a quarter size: the (h, w, 2, 16) candidate motions, their (h, w, 16) costs, and the motion stage's input.

    hypotheses: (2 h, 2 w, 4), x and y of each
    cues:       (CUES, h, w)
    """
    first, last = frames
    height, width = cues.shape[1:]
    require_shape(cues, CUES, height, width)
    require_shape(hypotheses, 2 * height, 2 * width, 4)
    travel = np.array([-t, 1 - t], np.float32)
    greys = np.empty((2 * height, 2 * width, 4), np.float32)
    halves = first.half_grey, last.half_grey
    in_parts(_read_greys, len(greys), *halves, hypotheses, travel / 2, left // 2, top // 2, greys)
    features = np.empty((height, width, sum(MOTION_GROUPS.values())), np.float32)
    in_parts(_grey_features, height, greys, _local_mean(greys), features)

    sources = np.dstack([half_size(hypotheses), *cues[MATCH], *cues[STILL]])
    sources = np.pad(sources, [(network.REACH,), (network.REACH,), (0,)], "edge")
    candidates = np.empty((height, width, 2, COUNT), np.float32)
    costs = np.empty((height, width, COUNT), np.float32)
    place = travel / 4, left // 4, top // 4
    in_parts(_try_candidates, height, first.quarter, last.quarter, sources, cues, *place, candidates, costs, features)
    features[..., TIME] = travel.sum()
    return candidates, costs, features


def kernel_features(samples: np.ndarray, gone: np.ndarray, phase: np.ndarray, context: np.ndarray) -> np.ndarray:
    """At half size, the kernel stage's input. Of the arguments, the (h, w, 16) samples and `gone` are at full size."""
    height, width = context.shape[:2]
    require_shape(samples, 2 * height, 2 * width, 16)
    require_shape(gone, 2 * height, 2 * width, 4)
    require_shape(phase, height, width, 8)
    require_shape(context, height, width, KERNEL_GROUPS["context"])
    greys = np.empty((2 * height, 2 * width, 4), np.float32)
    features = np.empty((height, width, sum(KERNEL_GROUPS.values())), np.float32)
    in_parts(_sample_features, len(features), samples, gone, phase, context, greys, features)
    in_parts(_contrast_features, len(features), greys, _local_mean(greys), features)
    return features


def _local_mean(greys: np.ndarray) -> np.ndarray:
    mean = enlarge(cv2.transform(half_size(half_size(greys)), np.full((1, 4), 0.25)), 4)
    require_shape(mean, *greys.shape[:2])
    return mean


@inner
def _softsign(value: Any, knee: float) -> Any:
    return value / (abs(value) + knee)


@inner
def _grey(colour: Any) -> float:
    return (colour[0] + colour[1] + colour[2]) * THIRD


@compiled
def _read_greys(
    start: int,
    stop: int,
    first: np.ndarray,
    last: np.ndarray,
    hypotheses: np.ndarray,
    travel: np.ndarray,
    left: int,
    top: int,
    greys: np.ndarray,
) -> None:
    back, ahead = travel[0], travel[1]
    for y in range(start, stop):
        for x in range(greys.shape[1]):
            column, row = np.float32(left + x), np.float32(top + y)
            for which in range(2):
                dx, dy = hypotheses[y, x, 2 * which], hypotheses[y, x, 2 * which + 1]
                greys[y, x, which] = bilinear_grey(first, column + back * dx, row + back * dy)
                greys[y, x, 2 + which] = bilinear_grey(last, column + ahead * dx, row + ahead * dy)


@inner
def _write_contrasts(greys: np.ndarray, local_mean: np.ndarray, y: int, features: np.ndarray, at: int) -> None:
    """One row of `network._contrasts`, with each 2x2 of pixels unshuffled into channels."""
    for x in range(features.shape[1]):
        for pixel in range(4):
            row, column = 2 * y + pixel // 2, 2 * x + pixel % 2
            grey = load4(greys, (row, column, 0))
            one, other = grey[0] + grey[2], grey[1] + grey[3]
            features[y, x, at + pixel] = (one + other) * np.float32(0.25) - local_mean[row, column]
            features[y, x, at + 4 + pixel] = grey[0] - grey[2]
            features[y, x, at + 8 + pixel] = grey[1] - grey[3]
            features[y, x, at + 12 + pixel] = one - other
    for x in range(features.shape[1]):
        store(features, (y, x, at), _softsign(load16(features, (y, x, at)), KNEE))


@compiled
def _contrast_features(start: int, stop: int, greys: np.ndarray, local_mean: np.ndarray, features: np.ndarray) -> None:
    for y in range(start, stop):
        _write_contrasts(greys, local_mean, y, features, KERNEL_CONTRASTS)


@inner
def _slopes(greys: np.ndarray, y: int, x: int) -> tuple[Any, Any]:
    """Across and down, as `torch.gradient` has them: central differences, and one-sided ones at the edges."""
    left, right = max(x - 1, 0), min(x + 1, greys.shape[1] - 1)
    above, below = max(y - 1, 0), min(y + 1, len(greys) - 1)
    across = (load4(greys, (y, right, 0)) - load4(greys, (y, left, 0))) / (right - left)
    return across, (load4(greys, (below, x, 0)) - load4(greys, (above, x, 0))) / (below - above)


@compiled
def _grey_features(start: int, stop: int, greys: np.ndarray, local_mean: np.ndarray, features: np.ndarray) -> None:
    """The contrasts, and each hypothesis' Lucas-Kanade step."""
    for y in range(start, stop):
        _write_contrasts(greys, local_mean, y, features, CONTRASTS)
        for x in range(features.shape[1]):
            for which in range(2):
                pull_x = pull_y = np.float32(0)
                steepness = np.float32(4) * FLAT
                for pixel in range(4):
                    row, column = 2 * y + pixel // 2, 2 * x + pixel % 2
                    across, down = _slopes(greys, row, column)
                    slope_x, slope_y = (across[which] + across[2 + which]) / TWO, (down[which] + down[2 + which]) / TWO
                    difference = greys[row, column, which] - greys[row, column, 2 + which]
                    pull_x += difference * slope_x
                    pull_y += difference * slope_y
                    steepness += slope_x * slope_x + slope_y * slope_y
                features[y, x, STEPS + which] = _softsign(pull_x, steepness)
                features[y, x, STEPS + 2 + which] = _softsign(pull_y, steepness)


@inner
def _write_alternatives(colours: np.ndarray, y: int, x: int, features: np.ndarray) -> None:
    """How far the match and stillness are from the hypotheses: in speed, and in the colours that they point at."""
    for which in range(2):
        k = MATCHED + which
        dx, dy = features[y, x, SPREAD + 2 * k], features[y, x, SPREAD + 2 * k + 1]
        features[y, x, SPEEDS + which] = TWO * _softsign(np.sqrt(dx * dx + dy * dy), SPEED_KNEE)
        novelty = abs(load4(colours, (0, k, 0)) - load4(colours, (0, 0, 0)))
        novelty += abs(load4(colours, (1, k, 0)) - load4(colours, (1, 0, 0)))
        features[y, x, NOVELTY + which] = _softsign(_grey(novelty) / TWO, KNEE)


@inner
def _write_squashed(costs: np.ndarray, cues: np.ndarray, y: int, x: int, features: np.ndarray) -> None:
    """The cues and the costs. The spreads, which are there already, are squashed in place."""
    features[y, x, GAINED] = TWO * _softsign(cues[FIRST_GAIN, y, x] / TWO, KNEE)
    for cue in range(OCCLUSION_END - FIRST_OCCLUSION):
        features[y, x, HIDDEN + cue] = TWO * _softsign(cues[FIRST_OCCLUSION + cue, y, x], KNEE)
    store(features, (y, x, COSTS), 2 * _softsign(load16(costs, (y, x, 0)), KNEE))
    for at in (SPREAD, SPREAD + COUNT):
        store(features, (y, x, at), 2 * _softsign(load16(features, (y, x, at)), SPREAD_KNEE))


@compiled
def _try_candidates(
    start: int,
    stop: int,
    first: np.ndarray,
    last: np.ndarray,
    sources: np.ndarray,
    cues: np.ndarray,
    travel: np.ndarray,
    left: int,
    top: int,
    candidates: np.ndarray,
    costs: np.ndarray,
    features: np.ndarray,
) -> None:
    """Fills the last three arguments. `sources` holds x and y of the four motions, padded by the candidates' reach."""
    back, ahead = travel[0], travel[1]
    reach = (len(sources) - len(costs)) // 2
    colours = np.empty((2, COUNT, 4), np.float32)
    for y in range(start, stop):
        for x in range(costs.shape[1]):
            column, row = np.float32(left + x), np.float32(top + y)
            own = load4(sources, (reach + y, reach + x, 0))
            mean_x, mean_y = (own[0] + own[2]) / TWO, (own[1] + own[3]) / TWO
            for k in range(COUNT):
                source, across, down = CANDIDATES[k, 0], CANDIDATES[k, 1], CANDIDATES[k, 2]
                dx = sources[reach + y + down, reach + x + across, 2 * source]
                dy = sources[reach + y + down, reach + x + across, 2 * source + 1]
                before = bilinear(first, column + back * dx, row + back * dy)
                after = bilinear(last, column + ahead * dx, row + ahead * dy)
                store(colours, (0, k, 0), before)
                store(colours, (1, k, 0), after)
                candidates[y, x, 0, k], candidates[y, x, 1, k] = dx, dy
                costs[y, x, k] = _grey(abs(before - after))
                features[y, x, SPREAD + 2 * k], features[y, x, SPREAD + 2 * k + 1] = dx - mean_x, dy - mean_y

            xs, ys = load4(candidates, (y, x, 0, 0)), load4(candidates, (y, x, 1, 0))
            gone = outside(first, column + back * xs, row + back * ys)
            gone = gone - outside(last, column + ahead * xs, row + ahead * ys)
            features[y, x, GONE], features[y, x, GONE + 1] = gone[0], gone[1]
            _write_alternatives(colours, y, x, features)
            _write_squashed(costs, cues, y, x, features)


@compiled
def _sample_features(
    start: int,
    stop: int,
    samples: np.ndarray,
    gone: np.ndarray,
    phase: np.ndarray,
    context: np.ndarray,
    greys: np.ndarray,
    features: np.ndarray,
) -> None:
    """All but the contrasts, and the greys that those need."""
    for y in range(start, stop):
        for x in range(features.shape[1]):
            for which in range(2):
                mismatch = 0 * load4(samples, (2 * y, 2 * x, 0))
                for pixel in range(4):
                    row, column = 2 * y + pixel // 2, 2 * x + pixel % 2
                    before = load4(samples, (row, column, 4 * which))
                    after = load4(samples, (row, column, 8 + 4 * which))
                    greys[row, column, which], greys[row, column, 2 + which] = _grey(before), _grey(after)
                    mismatch += abs(before - after)
                features[y, x, MISMATCH + which] = _softsign(_grey(mismatch * 0.25), KNEE)
            corner = load4(gone, (2 * y, 2 * x, 0))
            features[y, x, OUTSIDE] = (corner[0] + corner[1]) / TWO
            features[y, x, OUTSIDE + 1] = (corner[2] + corner[3]) / TWO
            for axis in range(2):
                features[y, x, PHASE + axis] = total(load4(phase, (y, x, 4 * axis)) * 0.25)
            for channel in range(context.shape[2]):
                features[y, x, CONTEXT + channel] = context[y, x, channel]
