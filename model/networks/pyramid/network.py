"""The pyramid network: two frames and a time in, each pixel's kernel out.

The motion is found coarse to fine, by one `Refiner` for all the coarse levels and another at half size. Untrained,
they are a classical variational flow, so training only has to learn where to depart from it.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from adaconv.model.motion.pans import search_pan
from adaconv.model.motion.planes import double, halve, reduce
from adaconv.model.networks.kind import Network
from adaconv.model.networks.pyramid.architecture import PyramidArchitecture
from adaconv.model.networks.pyramid.kernels import KernelHead, Kernels
from adaconv.model.networks.pyramid.refiner import Refiner
from adaconv.model.networks.pyramid.trunk import enlarge_state

MULTIPLE = 4  # the frames' sides must be multiples of this
FEWEST_LEVELS = 3  # counting the one of half size
COARSEST_SIDE = 16  # pixels; levels are added until the short side is under it
BRIGHTNESS_REMOVED = 0.5  # share of the local mean that the solver does not see, so that shadows pull less


class Level(NamedTuple):
    motion: Tensor  # (batch, 2, h, w), in this level's pixels
    hidden: Tensor  # (batch, channels, h, w)
    fast_objects: Tensor  # (batch, 1, h, w): 1 on small, fast things, where later stages may not prefer the background

    def rows(self, start: int, stop: int) -> "Level":
        return Level(*(planes[..., start:stop, :] for planes in self))


class PyramidNetwork(Network):
    architecture: PyramidArchitecture

    def __init__(self, architecture: PyramidArchitecture) -> None:
        super().__init__()
        self.architecture = architecture
        coarse, fine, kernel = architecture.channels
        coarse_layers, fine_layers, kernel_layers = architecture.layers
        self.coarse = Refiner(coarse, coarse_layers, coarse=True)
        self.fine = Refiner(fine, fine_layers, coarse=False)
        self.kernels = KernelHead(kernel, kernel_layers)
        # These hand one stage's hidden layer on to a later stage, as its state.
        self.coarse_to_coarse = nn.Conv2d(coarse, coarse, 1)
        self.coarse_to_fine = nn.Conv2d(coarse, fine, 1)
        self.coarse_to_kernels = nn.Conv2d(coarse, kernel, 1)
        self.fine_to_kernels = nn.Conv2d(fine, kernel, 1)
        self.nudge_head = nn.Conv2d(fine, 4, 1)  # x and y in each frame
        with torch.no_grad():
            self.nudge_head.weight.mul_(0.02)
            self.nudge_head.get_parameter("bias").zero_()

    def forward(self, frames: Tensor, t: Tensor) -> tuple[Tensor, list[Level]]:
        """The (batch, channels, h, w) frame at (batch,) times, and the coarse levels from quarter size up.

        frames: (batch, 2, channels, h, w), from 0 to 1 and RGB first; further channels are only carried along
        """
        levels = self.find_motion(frames, t)
        kernels, warped = self.make_kernels(frames, levels[0], t)
        return kernels.apply(frames, warped), levels

    def find_motion(self, frames: Tensor, t: Tensor) -> list[Level]:
        """The coarse levels: that of quarter size first, and the smallest last."""
        pyramid = [halve(frames[:, :, :3])]
        while len(pyramid) < FEWEST_LEVELS or min(pyramid[-1].shape[-2:]) >= COARSEST_SIDE:
            pyramid.append(reduce(pyramid[-1]))
        greys = [images.mean(2, keepdim=True) for images in pyramid]
        greys = [grey.sub(double(reduce(grey), grey.shape), alpha=BRIGHTNESS_REMOVED) for grey in greys]

        pan = search_pan(pyramid[-2]) / 2  # in pixels of the smallest level
        motion = pan.expand(-1, -1, *pyramid[-1].shape[-2:])
        state = None
        levels: list[Level] = []
        for index in range(len(pyramid) - 1, 0, -1):
            if levels:
                motion = double(2 * levels[0].motion, pyramid[index].shape)
                state = enlarge_state(F.softsign(self.coarse_to_coarse(levels[0].hidden)), motion.shape)
            solve_on = [greys[index], greys[index - 1]]
            motion, hidden, fast_objects = self.coarse(pyramid[index], solve_on, motion, state, t)
            levels.insert(0, Level(motion, hidden, fast_objects))
        return levels

    def make_kernels(self, frames: Tensor, coarse: Level, t: Tensor) -> tuple[Kernels, Tensor]:
        """The kernels, and the frames at their places. A `coarse` level of eighth size is refined at quarter size."""
        quick = 4 * coarse.motion.shape[-1] < frames.shape[-1]
        colours = halve(frames[:, :, :3]) if quick else frames[:, :, :3]
        motion = double(2 * coarse.motion)
        grey = colours.sum(2, keepdim=True).div_(3)
        state = enlarge_state(F.softsign(self.coarse_to_fine(coarse.hidden)), motion.shape)
        motion, hidden, fast_objects = self.fine(halve(colours), [grey], motion, state, t, double(coarse.fast_objects))
        state = self.fine_to_kernels(hidden) + enlarge_state(self.coarse_to_kernels(coarse.hidden), motion.shape)
        nudges = self.nudge_head(hidden).float().contiguous()
        if quick:
            motion = double(2 * motion)
            nudges = double(2 * nudges)
            fast_objects = double(fast_objects)
            state = enlarge_state(state, motion.shape)
        del hidden, grey, colours
        return self.kernels(frames, motion, nudges, state, t, fast_objects)
