"""One level of the pyramid: choose among candidate motions, then refine the choice."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from adaconv.model.motion.planes import neighbours
from adaconv.model.motion.variational import linearise, solve
from adaconv.model.networks.pyramid.candidates import (
    COARSE_FEATURES,
    COARSE_OFFSETS,
    FINE_FEATURES,
    FINE_OFFSETS,
    find_candidates,
    one_candidate_only,
)
from adaconv.model.networks.pyramid.trunk import COARSE_DILATIONS, FINE_DILATIONS, Trunk, repeated

# The untrained network's scores for the candidates. Those from the other offsets start at 0.
OWN_SCORE = 1.0  # the pixel's own motion
COARSE_SCORES = (-1.0, -1.0, -3.0)  # stillness, the whole picture's motion, and block matching's
FINE_SCORES = (-1.5,)  # stillness
# How far it trusts each of the `Cues`. The coarse levels have one more, which is block matching's gain.
FINE_TRUST = (3.5, 0.0, 2.0, 0.0, 0.0, 0.0)
COARSE_TRUST = (*FINE_TRUST, 3.3)

TRUST_SCALE = 2  # trust for a unit of the network's output
NUDGE_SCALE = 0.1  # pixels for a unit of the network's output
GATE_RANGE, GATE_SLOPE = 3, 0.7  # the network scales the solver's weights by up to exp(GATE_RANGE) either way
COLOUR_EDGE = 0.12  # mean colour difference at which a pixel's tie to a neighbour falls to 1 / e
LEAST_TIE = 0.05  # across any colour edge
FAST_OBJECT_CUT = 0.98  # share of a tie that is cut at the edge of a fast object
COARSE_STEPS, FINE_STEPS = 4, 3  # of the solver


class Refiner(nn.Module):
    """The network says how far to trust each cue, and sets the weights of the variational solver.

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
