"""A window of a frame, made as `whole_frame.TorchFrames` makes it."""

import math
from dataclasses import asdict

import numpy as np
import torch

from adaconv.model.motion.alignment import STILL
from adaconv.model.motion.boxes import round_up
from adaconv.model.networks.aligned.cpu.features import kernel_features, writes_all_inputs
from adaconv.model.networks.aligned.cpu.kernels import Canvas, CpuKernels, sample
from adaconv.model.networks.aligned.cpu.motion_stage import Refined, refine_motion
from adaconv.model.networks.aligned.cpu.sampling import (
    Levels,
    as_array,
    as_tensor,
    bordered,
    double,
    enlarge,
    four_channels,
)
from adaconv.model.networks.aligned.cpu.weights import kernel_weights
from adaconv.model.networks.aligned.cpu.winograd import with_winograd
from adaconv.model.networks.aligned.fixed_things import FindHeld
from adaconv.model.networks.aligned.network import AlignedNetwork
from adaconv.model.networks.aligned.passes import PassFrame, Window

STRIP_PIXELS = 1280 * 144
STRIP_MARGIN = 12  # rows beyond a strip, on which its kernels depend
KNOWN_SIZES = {"channels"}  # the fields of the architecture that the loops were written for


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
        rows = round_up(height, 4 * strips) // strips
        for top in range(0, height, rows):
            bottom = min(top + rows, height)
            start, stop = max(0, top - STRIP_MARGIN), min(height, bottom + STRIP_MARGIN)
            kernels = self._kernels(network, refined, window, t, start, stop)
            if held:
                held.change(kernels.as_tensors(self._channels), t, top=shrink * start)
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
        samples, gone = sample(self._levels[0].full, self._levels[1].full, offsets, left, top)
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
