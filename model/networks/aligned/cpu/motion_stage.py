"""The twin of `AlignedNetwork._refine_motion`."""

from typing import NamedTuple

import cv2
import numpy as np
import torch

from adaconv.model.jit import compiled, in_parts, require_shape
from adaconv.model.motion.alignment import GAIN
from adaconv.model.motion.planes import squash
from adaconv.model.networks.aligned.cpu.features import COUNT, evidence
from adaconv.model.networks.aligned.cpu.sampling import Levels, as_array, as_tensor, double
from adaconv.model.networks.aligned.network import COST_FLOOR, COST_PRIOR, MATCH_PRIOR, MATCHED, AlignedNetwork
from adaconv.model.networks.aligned.passes import Window
from adaconv.model.simd import exp, fold, load16, total


class Refined(NamedTuple):
    """What the motion stage gives."""

    offsets: np.ndarray  # at half size, and laid out as those of `CpuKernels`
    motion: np.ndarray  # at half size: from the first frame to the last, by the mean of the hypotheses
    context: np.ndarray  # at a quarter size


def refine_motion(network: AlignedNetwork, frames: tuple[Levels, Levels], window: Window, t: float) -> Refined:
    planes, cues = window.motion
    hypotheses = cv2.merge([plane for hypothesis in planes for plane in hypothesis])
    candidates, costs, features = evidence(frames, hypotheses, cues, t, window.left, window.top)
    read = network.read(as_tensor(features))
    del features
    outputs, context = map(as_array, network.motion_stage(read))
    travel = np.array([-t, 1 - t], np.float32)
    offsets = double(_corrections(outputs, candidates, _prior(costs, cues[GAIN][0]), travel))
    motion = np.empty((*offsets.shape[:2], 2), np.float32)
    in_parts(_add_hypotheses, len(offsets), hypotheses, travel, offsets, motion)
    return Refined(offsets, motion, context)


def _prior(costs: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """(h, w, 16): the log weight of each candidate before the network has spoken."""
    blurred = torch.from_numpy(cv2.blur(costs, (3, 3), borderType=cv2.BORDER_REPLICATE))
    prior = blurred.add_(COST_FLOOR).log_().mul_(-COST_PRIOR)
    gain = squash(torch.from_numpy(gain) / 2).numpy()
    prior[..., MATCHED.start] += MATCH_PRIOR * torch.from_numpy(cv2.blur(gain, (3, 3), borderType=cv2.BORDER_REPLICATE))
    return prior.numpy()


def _corrections(outputs: np.ndarray, candidates: np.ndarray, prior: np.ndarray, travel: np.ndarray) -> np.ndarray:
    """(h, w, 8), laid out as the offsets are."""
    require_shape(outputs, *candidates.shape[:2], 2 * COUNT + 8)
    corrections = np.empty((*outputs.shape[:2], 8), np.float32)
    in_parts(_choose, len(corrections), np.ascontiguousarray(outputs), prior, candidates, travel, corrections)
    return corrections


@compiled
def _choose(
    start: int,
    stop: int,
    outputs: np.ndarray,
    prior: np.ndarray,
    candidates: np.ndarray,
    travel: np.ndarray,
    corrections: np.ndarray,
) -> None:
    for y in range(start, stop):
        for x in range(outputs.shape[1]):
            for which in range(2):
                odds = exp(load16(outputs, (y, x, COUNT * which)) + load16(prior, (y, x, 0)))
                weights = odds / total(fold(odds))
                for axis in range(2):
                    chosen = total(fold(weights * load16(candidates, (y, x, axis, 0))))
                    change = chosen - candidates[y, x, axis, which]
                    for frame in range(2):
                        place = 2 * frame + which
                        nudge = outputs[y, x, 2 * COUNT + 2 * place + axis]
                        corrections[y, x, 4 * axis + place] = travel[frame] * (change + 2 * nudge)


@compiled
def _add_hypotheses(
    start: int,
    stop: int,
    hypotheses: np.ndarray,
    travel: np.ndarray,
    offsets: np.ndarray,
    motions: np.ndarray,
) -> None:
    """Turn corrections into offsets, in place, and give the mean motion."""
    for y in range(start, stop):
        for x in range(offsets.shape[1]):
            for axis in range(2):
                motion = np.float32(0)
                for which in range(2):
                    to_first = offsets[y, x, 4 * axis + which] + travel[0] * hypotheses[y, x, 2 * which + axis]
                    to_last = offsets[y, x, 4 * axis + 2 + which] + travel[1] * hypotheses[y, x, 2 * which + axis]
                    offsets[y, x, 4 * axis + which], offsets[y, x, 4 * axis + 2 + which] = to_first, to_last
                    motion += to_last - to_first
                motions[y, x, axis] = np.float32(0.5) * motion
