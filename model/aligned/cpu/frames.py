"""The twin of `AlignedNetwork.forward`: a window of a frame, made as `TorchFrames` makes it."""

import math
from dataclasses import asdict
from typing import NamedTuple

import cv2
import numpy as np
import torch

from adaconv.model.aligned.alignment import GAIN, STILL
from adaconv.model.aligned.cpu.features import COUNT, evidence, kernel_features, writes_all_inputs
from adaconv.model.aligned.cpu.kernels import Canvas, CpuKernels, kernel_weights, sample_places
from adaconv.model.aligned.cpu.sampling import Levels, as_array, as_tensor, bordered, double, enlarge, four_channels
from adaconv.model.aligned.cpu.winograd import with_winograd
from adaconv.model.aligned.network import COST_FLOOR, COST_PRIOR, MATCH_PRIOR, MATCHED, AlignedNetwork
from adaconv.model.aligned.passes import PassFrame, Window
from adaconv.model.ops.frames import split_evenly
from adaconv.model.ops.jit import compiled, in_parts, require_shape
from adaconv.model.ops.simd import exp, fold, load16, total
from adaconv.model.ops.tensors import squash
from adaconv.model.rules.captions import FindHeld

STRIP_PIXELS = 1280 * 144  # in a strip, at most
STRIP_MARGIN = 12  # rows beyond a strip, on which its kernels depend
KNOWN_SIZES = {"channels"}  # the fields of the architecture that the loops were written for


class Refined(NamedTuple):
    """What the motion stage gives."""

    offsets: np.ndarray  # at half size, and laid out as those of `CpuKernels`
    motion: np.ndarray  # at half size: from the first frame to the last, by the mean of the hypotheses
    context: np.ndarray  # at a quarter size


def has_twin(network: AlignedNetwork, channels: int) -> bool:
    """Whether the loops do all that this network does, on frames of so many channels. A subclass may do more."""
    is_known = type(network) is AlignedNetwork and asdict(network.architecture).keys() == KNOWN_SIZES
    return is_known and writes_all_inputs() and channels <= 4


class CpuFrames:
    """Two frames of three or four channels, for the loops. With a `shrink` of 2 the network sees them halved."""

    def __init__(self, first: PassFrame, last: PassFrame, shrink: int) -> None:
        self._pair, self._shrink, self._channels = (first, last), shrink, first.full.pixels.shape[2]

    @property
    def _levels(self) -> tuple[Levels, Levels]:
        """Not made until they are needed, since a pair waits a while for its turn."""
        return self._pair[0].seen.derived(Levels.of), self._pair[1].seen.derived(Levels.of)

    def make(self, network: AlignedNetwork, window: Window, t: float, find: FindHeld | None) -> np.ndarray:
        """The motion stage takes the window whole. The kernels take far more memory, so they come in strips."""
        if not torch.is_autocast_enabled("cpu"):  # in bfloat16, torch's convolutions are the faster
            network = with_winograd(network)
        shrink = self._shrink
        refined = refine_motion(network, self._levels, window, t)
        held = find(as_tensor(self._at_full_size(enlarge(refined.motion, 2)))[0]) if find else None
        height, width = (2 * side for side in refined.motion.shape[:2])
        canvas = Canvas(shrink * height, shrink * width, self._channels)
        strips = math.ceil(height * width * shrink**2 / STRIP_PIXELS)
        for strip in split_evenly(height, strips, multiple=4):
            top, bottom = strip.start, strip.stop
            start, stop = max(0, top - STRIP_MARGIN), min(height, bottom + STRIP_MARGIN)
            kernels = self._kernels(network, refined, window, t, start, stop)
            if held:
                kernels.as_tensors(self._channels).hold(held, t, top=shrink * start)
            canvas.paint(kernels, shrink * start, shrink * top, shrink * bottom)
            del kernels
        sweep = refined.motion - window.motion.cues[STILL, 0, 0]
        return canvas.with_streak(self._at_full_size(sweep))

    def _at_full_size(self, motion: np.ndarray) -> np.ndarray:
        return enlarge(self._shrink * motion, self._shrink) if self._shrink > 1 else motion

    def _kernels(
        self, network: AlignedNetwork, refined: Refined, window: Window, t: float, start: int, stop: int
    ) -> CpuKernels:
        """For the window's rows from `start` to `stop`, which are multiples of 4."""
        coarse, left, top = refined.offsets[start // 2 : stop // 2], window.left, window.top + start
        offsets = double(coarse)
        samples, gone = sample_places(self._levels[0].full, self._levels[1].full, offsets, left, top)
        phase = torch.from_numpy(coarse).mul(2 * torch.pi).cos_().numpy()
        context = enlarge(refined.context[start // 4 : stop // 4], 2)
        hidden = network.kernel_body(as_tensor(kernel_features(samples, gone, phase, context)))
        kernels = CpuKernels(offsets, samples, kernel_weights(network.kernel_head, as_array(hidden), gone, t))
        if self._shrink == 1:
            return kernels
        first, last = (frame.full.derived(_for_sampling) for frame in self._pair)
        return kernels.doubled(first, last, left, top)


def _for_sampling(frame: np.ndarray) -> np.ndarray:
    return bordered(four_channels(frame))


def refine_motion(network: AlignedNetwork, frames: tuple[Levels, Levels], window: Window, t: float) -> Refined:
    """The twin of `AlignedNetwork._refine_motion`."""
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
