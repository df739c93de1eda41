"""The pyramid network: two frames and a time in, each pixel's kernel out.

The motion is found coarse to fine, by one `Refiner` for all the coarse levels and another at half size. Untrained,
they are a classical variational flow, so training only has to learn where to depart from it.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from adaconv.model.family import Network
from adaconv.model.ops.tensors import double, halve, neighbours, reduce
from adaconv.model.pyramid import PyramidArchitecture
from adaconv.model.pyramid.candidates import (
    COARSE_FEATURES,
    COARSE_OFFSETS,
    FINE_FEATURES,
    FINE_OFFSETS,
    find_candidates,
    one_candidate_only,
)
from adaconv.model.pyramid.kernels import (
    COARSE_DILATIONS,
    FINE_DILATIONS,
    KernelHead,
    Kernels,
    Trunk,
    enlarge_state,
    repeated,
)
from adaconv.model.pyramid.motion import linearise, search_pan, solve

MULTIPLE = 4  # the frames' sides must be multiples of this
FEWEST_LEVELS = 3  # counting the one of half size
COARSEST_SIDE = 16  # pixels; levels are added until the short side is under it
BRIGHTNESS_REMOVED = 0.5  # share of the local mean that the solver does not see, so that shadows pull less

# The untrained network's scores for the candidates. Those from the other offsets start at 0.
OWN_SCORE = 1.0  # the pixel's own motion
COARSE_SCORES = (-1.0, -1.0, -3.0)  # stillness, the whole picture's motion, and block matching's
FINE_SCORES = (-1.5,)  # stillness
# How far it trusts each of the `Cues`. The coarse levels have one more, which is block matching's gain.
FINE_TRUST = (3.5, 0.0, 2.0, 0.0, 0.0, 0.0)
COARSE_TRUST = (*FINE_TRUST, 3.3)

TRUST_SCALE = 2  # trust for a unit of the network's output
NUDGE_SCALE = 0.1  # pixels for a unit of the network's output
GATE_RANGE = 3  # the network scales the solver's weights by up to exp(GATE_RANGE), either way
GATE_SLOPE = 0.7  # by which the network's output is multiplied before `GATE_RANGE` bounds it
COLOUR_EDGE = 0.12  # mean colour difference at which a pixel's tie to a neighbour falls to 1 / e
LEAST_TIE = 0.05  # the tie between two pixels that is left across any colour edge
FAST_OBJECT_CUT = 0.98  # share of a tie that is cut at the edge of a fast object
COARSE_STEPS, FINE_STEPS = 4, 3  # of the solver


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


class Refiner(nn.Module):
    """One level of the pyramid: it chooses among candidate motions, and then refines the choice.

    The network says how far to trust each cue, and sets the weights of the variational solver.

    All candidates share the cues' weights, which takes far fewer steps to learn than a score for each.
    """

    def __init__(self, width: int, layers: int, *, coarse: bool) -> None:
        super().__init__()
        self.coarse = coarse
        self.offsets = COARSE_OFFSETS if coarse else FINE_OFFSETS
        other_scores = COARSE_SCORES if coarse else FINE_SCORES
        trust = COARSE_TRUST if coarse else FINE_TRUST
        features = COARSE_FEATURES if coarse else FINE_FEATURES
        dilations = COARSE_DILATIONS if coarse else FINE_DILATIONS

        scores = [OWN_SCORE] + [0.0] * (len(self.offsets) - 1) + list(other_scores)
        # A score for each candidate, a trust for each cue, a nudge in x and y, and three gates for the solver.
        self._outputs = [len(scores), len(trust), 2, 3]
        self.trunk = Trunk(2 * len(scores) + features, width, sum(self._outputs), repeated(dilations, layers))
        with torch.no_grad():
            first_outputs = scores + [value / TRUST_SCALE for value in trust]
            self.trunk.head.get_parameter("bias")[: len(first_outputs)] = torch.tensor(first_outputs)

    def forward(
        self,
        frames: Tensor,
        greys: list[Tensor],
        motion: Tensor,
        state: Tensor | None,
        t: Tensor,
        fast_objects: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """A better (batch, 2, h, w) motion, the trunk's hidden layer, and `Candidates.fast_objects`.

        frames:       (batch, 2, 3, h, w)
        greys:        the frames to solve on, in turn: (batch, 2, 1, ...) of this size or twice it
        fast_objects: for the half-size level, which matches no blocks itself and keeps its given motion there
        """
        candidates = find_candidates(frames, motion.detach(), t, coarse=self.coarse)
        if fast_objects is None:
            fast_objects = candidates.fast_objects
        outputs, hidden = self.trunk(candidates.features, state)
        scores, trust, nudge, gates = outputs.split(self._outputs, 1)

        from_cues = (TRUST_SCALE * trust[:, :, None] * candidates.cues).sum(1)
        weights = (scores + from_cues + candidates.vetoes).softmax(1)  # (batch, k, h, w)
        weights = self._overrule(weights, fast_objects)
        chosen = (weights[:, None] * candidates.motions).sum(2) + NUDGE_SCALE * nudge

        confidence, links = _solver_weights(gates, candidates.edges, fast_objects)
        steps = COARSE_STEPS if self.coarse else FINE_STEPS
        solved = chosen.detach()
        for grey in greys:
            solved = solve(solved, confidence * linearise(grey, solved.detach(), t), links, steps)
        if not torch.is_grad_enabled():
            return solved, hidden, fast_objects

        # The solver cannot undo a wrong choice, so the gradient passes straight to the choice and the level above.
        # Each `x - x.detach()` is zero, and has the gradient of x.
        inherited = weights[:, : len(self.offsets)].sum(1, keepdim=True).detach()
        solved = solved + (chosen - chosen.detach()) + inherited * (motion - motion.detach())
        return solved, hidden, fast_objects

    def _overrule(self, weights: Tensor, fast_objects: Tensor) -> Tensor:
        """On a fast object, all the weight goes to block matching's motion, or at half size to the pixel's own."""
        count = weights.shape[1]
        winner = count - 1 if self.coarse else 0
        return weights * (1 - fast_objects) + one_candidate_only(fast_objects, winner, count)


def _solver_weights(gates: Tensor, edges: Tensor, fast_objects: Tensor) -> tuple[Tensor, Tensor]:
    """How far to believe each pixel's colours, (batch, 1, h, w); and its ties rightwards and down, (batch, 2, h, w)."""
    factors = (GATE_RANGE * F.softsign(GATE_SLOPE * gates)).exp()
    confidence, links = factors.split([1, 2], 1)
    links = links * (edges.div(-COLOUR_EDGE).exp_() + LEAST_TIE)
    _, right, _, below = neighbours(fast_objects)
    object_edges = (torch.cat([right, below], 1) - fast_objects).abs()
    return confidence, links * (1 - FAST_OBJECT_CUT * object_edges)
