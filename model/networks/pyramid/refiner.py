"""One level of the pyramid: choose among candidate motions, then refine the choice."""

from itertools import cycle, islice
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from adaconv.model.motion.planes import box_blur, double, halve, neighbours, pad, slopes, squash
from adaconv.model.motion.variational import linearise, solve
from adaconv.model.motion.warping import coverage, grid_along, outside, read
from adaconv.model.networks.pyramid.thrown import match_blocks
from adaconv.model.networks.pyramid.trunk import COARSE_DILATIONS, FINE_DILATIONS, Trunk

# A pixel's candidates are the motions at these offsets from it, then stillness, and on the coarse levels also
# the whole picture's motion and what block matching finds.
COARSE_OFFSETS = ((0, 0), (2, 0), (-2, 0), (0, 2), (0, -2), (4, 4), (-4, -4), (4, -4), (-4, 4))
FINE_OFFSETS = ((0, 0), (3, 0), (-3, 0), (0, 3), (0, -3))
# What the untrained network thinks: its score for the pixel's own motion and for the candidates after the offsets,
# and how far it trusts each of the `Cues`, and last block matching's gain.
OWN_SCORE, COARSE_SCORES, FINE_SCORES = 1.0, (-1.0, -1.0, -3.0), (-1.5,)
FIRST_TRUST = (3.5, 0.0, 2.0, 0.0, 0.0, 0.0, 3.3)
COARSE_FEATURES, FINE_FEATURES = 25, 19  # besides two for each candidate

MISMATCH = 0.04  # mean colour difference at which a pixel's weight in `coverage` falls to 1 / e
COLOUR_EDGE = 0.12  # and at which its tie to a neighbour does
LEAST_TIE = 0.05  # across any colour edge
THROWN_CUT = 0.98  # share of a tie that is cut at the edge of a thrown thing
NUDGE_SCALE = 0.1  # pixels for a unit of the network's output
GATE_RANGE, GATE_SLOPE = 3, 0.7  # the network scales the solver's weights by up to exp(GATE_RANGE) either way
COARSE_STEPS, FINE_STEPS = 4, 3  # of the solver

SURE_GAIN, GAIN_SHARPNESS = 0.18, 10  # a matched block that gains more overrules the network, fully at 1 / 10 more
BROAD_HALVINGS = 4  # the motion that blocks are matched along is blurred to this scale
PAN_SPACING = 7  # the whole picture's motion is the median of one pixel in this many

# A candidate is vetoed as far as it fits worse than this and lies further off, where the doubt is lower than this.
VETO_FIT, VETO_NEARNESS, VETO_DOUBT, VETO_STRENGTH = -0.3, -0.6, 0.6, 300
LEAVING_COST = 0.01  # more than the first candidate's, of one that leaves a frame
BOTH_LEAVING_COST = 0.004  # if the first leaves too
CENTRE_WEIGHT = 0.3  # of a pixel's own cost, beside the mean of its 3x3
AREA_FLOOR, POINT_FLOOR = 0.006, 0.01  # costs below these are all alike
FLAT_STEEPNESS = 2e-4  # squared slope of grey; on flatter places the Lucas-Kanade step is damped
# These centre the features that the network is given. The factors beside them only spread each over about -2 to 2.
USUAL_LOG_COST, USUAL_COVER = -3.5, 0.75


class Cues(NamedTuple):
    """Each is (batch, k, h, w), and speaks for a candidate when it is high. All but the last compare with the first."""

    area_fit: Tensor
    point_fit: Tensor
    less_used: Tensor  # the less used of its two places is used less
    more_used: Tensor  # and so is the other
    nearness: Tensor
    slowness: Tensor


class Evidence(NamedTuple):
    candidates: Tensor  # (batch, 2, k, h, w)
    cues: Tensor  # (batch, cue, k, h, w): each speaks for a candidate when it is high
    vetoes: Tensor  # (batch, k, h, w): far below 0 for a distant candidate that would spoil a good fit
    edges: Tensor  # (batch, 2, h, w): colour differences to the right and lower neighbour
    features: list[Tensor]
    thrown: Tensor  # (batch, 1, h, w): 1 where block matching has found a small, fast thing beyond doubt


class Refiner(nn.Module):
    """The network says how far to trust each cue, and sets the weights of the variational solver.

    All candidates share the cues' weights, which takes far fewer steps to learn than a score for each.
    """

    def __init__(self, width: int, layers: int, *, coarse: bool) -> None:
        super().__init__()
        self.coarse, self.offsets = coarse, COARSE_OFFSETS if coarse else FINE_OFFSETS
        others, trust = (COARSE_SCORES, FIRST_TRUST) if coarse else (FINE_SCORES, FIRST_TRUST[:-1])
        count = len(self.offsets) + len(others)
        self._outputs = [count, len(trust), 2, 3]
        dilations = list(islice(cycle(COARSE_DILATIONS if coarse else FINE_DILATIONS), layers))
        inputs = 2 * count + (COARSE_FEATURES if coarse else FINE_FEATURES)
        self.trunk = Trunk(inputs, width, sum(self._outputs), dilations)
        with torch.no_grad():
            first = [OWN_SCORE, *[0] * (len(self.offsets) - 1), *others, *(value / 2 for value in trust)]
            self.trunk.head.get_parameter("bias")[: len(first)] = torch.tensor(first)

    def forward(
        self,
        frames: Tensor,
        greys: list[Tensor],
        motion: Tensor,
        state: Tensor | None,
        t: Tensor,
        thrown: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """A better (batch, 2, h, w) motion, the trunk's hidden layer, and `Evidence.thrown`.

        frames: (batch, 2, 3, h, w)
        greys:  the frames to solve on, in turn: (batch, 2, 1, ...) of this size or twice it
        thrown: for the half-size level, which matches no blocks itself and keeps the motion that it is given there
        """
        evidence = self._evidence(frames, motion.detach(), t)
        outputs, hidden = self.trunk(evidence.features, state)
        scores, trust, nudge, gates = outputs.split(self._outputs, 1)
        weights = (scores + (2 * trust[:, :, None] * evidence.cues).sum(1) + evidence.vetoes).softmax(1)
        thrown, others = evidence.thrown if thrown is None else thrown, scores.shape[1] - 1
        weights = weights * (1 - thrown) + F.pad(thrown, (0, 0, 0, 0, *((others, 0) if self.coarse else (0, others))))
        chosen = (weights[:, None] * evidence.candidates).sum(2) + NUDGE_SCALE * nudge

        confidence, links = (GATE_RANGE * F.softsign(GATE_SLOPE * gates)).exp().split([1, 2], 1)
        links, solved = links * (evidence.edges.div(-COLOUR_EDGE).exp_() + LEAST_TIE), chosen.detach()
        links = links * (1 - THROWN_CUT * (torch.cat(neighbours(thrown)[1::2], 1) - thrown).abs())
        steps = COARSE_STEPS if self.coarse else FINE_STEPS
        for grey in greys:
            solved = solve(solved, confidence * linearise(grey, solved.detach(), t), links, steps)
        if not torch.is_grad_enabled():
            return solved, hidden, thrown
        # The solver cannot undo a wrong choice, so the gradient passes straight to the choice and the level above.
        inherited = weights[:, : len(self.offsets)].sum(1, keepdim=True).detach()
        return solved + (chosen - chosen.detach()) + inherited * (motion - motion.detach()), hidden, thrown

    @torch.no_grad()
    def _evidence(self, frames: Tensor, motion: Tensor, t: Tensor) -> Evidence:
        grid = grid_along(motion, t)
        aligned, gone = read(frames, grid)[:, :, :, 0], outside(grid)[:, :, 0]
        centre, inside = aligned.mean(1), 1 - gone.amax(1)
        fit = (aligned[:, 0] - aligned[:, 1]).abs_().sum(1).div_(-3 * MISMATCH).exp_() * inside
        candidates = [*_shifted(motion, self.offsets), torch.zeros_like(motion)]
        if self.coarse:
            # On a CPU, the median of an expanded tensor reads beyond its memory.
            pan = motion.flatten(2)[..., ::PAN_SPACING].contiguous().median(2).values[..., None, None]
            match, gain = _find_thrown(frames, motion, t)
            candidates += [pan.expand_as(motion), match]
        motions, covered = torch.stack(candidates, 2), coverage(grid, fit)
        grid = grid_along(motions, t)
        colours, covered = read(torch.cat([frames, covered], 2), grid).split([3, 1], 2)
        doubt = 1 - box_blur(fit)[:, None]
        cues, own_cost = _cues(motions, colours, covered[:, :, 0], outside(grid).amax(1), doubt)

        worse, far = (VETO_FIT - cues.area_fit).clamp_min_(0), (VETO_NEARNESS - cues.nearness).clamp_min_(0)
        settled = (VETO_DOUBT - doubt * inside[:, None]).clamp_min_(0)
        vetoes = worse.mul_(far).mul_(-VETO_STRENGTH * settled)

        _, right, _, below = neighbours(centre)
        edges = torch.stack([(other - centre).abs_().mean(1) for other in (right, below)], 1)
        grey = aligned.mean(2)
        error, (dx, dy) = grey[:, :1] - grey[:, 1:], slopes(grey.mean(1, keepdim=True))
        step = torch.cat([dx, dy], 1) * (error / (dx * dx + dy * dy + FLAT_STEEPNESS))  # Lucas and Kanade's
        features = [cues.area_fit, own_cost - USUAL_LOG_COST, 2 * cues.nearness, cues.slowness[:, :1]]
        features += [2 * doubt - 1, 2 * (covered[:, :, 0, 0] - USUAL_COVER)]
        features += [2 * squash(torch.cat([error.abs(), dx, dy, edges], 1)), F.softsign(2 * step), gone]
        features += [2 * F.softsign(3 * torch.cat(slopes(motion), 1)), (2 * t - 1).view(-1, 1, 1, 1).expand_as(error)]
        thrown, all_cues = torch.zeros_like(error), list(cues)
        if self.coarse:
            thrown = box_blur(gain).sub_(SURE_GAIN).mul_(GAIN_SHARPNESS).clamp_(0, 1)
            gain = squash(gain / 2)
            all_cues.append(F.pad(3 * box_blur(gain), (0, 0, 0, 0, len(candidates) - 1, 0)))
            novelty = (colours[:, :, :, -1:] - centre[:, None, :, None]).abs_().mean((1, 2))
            features += [2 * gain, 8 * novelty, 2 * (covered[:, :, 0, -len(COARSE_SCORES) :].amin(1) - USUAL_COVER)]
            features.append(F.softsign((motion - pan).abs().sum(1, keepdim=True)))
        return Evidence(motions, torch.stack(all_cues, 1), vetoes, edges, features, thrown)


def _find_thrown(frames: Tensor, motion: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """`match_blocks` along the broad motion. The present one may have hidden a small thing, to be rid of its error."""
    pyramid = [motion]
    for _ in range(BROAD_HALVINGS):
        pyramid.append(halve(pyramid[-1]))
    broad = box_blur(pyramid.pop())
    for level in pyramid[::-1]:
        broad = double(broad, level.shape)
    grid = grid_along(broad, t)
    aligned, gone = read(frames, grid)[:, :, :, 0], outside(grid).amax(1, keepdim=True)
    match, gain = match_blocks(torch.lerp(aligned, aligned.mean(1, keepdim=True), gone), broad, t)
    return torch.where(gain > 0, match, motion), gain


def _cues(motions: Tensor, colours: Tensor, covered: Tensor, gone: Tensor, doubt: Tensor) -> tuple[Cues, Tensor]:
    """The cues, and the first candidate's log cost.

    colours: (batch, frame, 3, k, h, w), and covered: (batch, frame, k, h, w), where the candidates point
    gone:    (batch, k, h, w), 1 for a candidate that leaves a frame; its colours say nothing
    doubt:   (batch, 1, h, w), near 1 where the present motion fits badly
    """
    costs = (colours[:, 0] - colours[:, 1]).abs_().sum(1).div_(3)
    costs = torch.lerp(costs, costs[:, :1] + LEAVING_COST, gone)
    costs = torch.lerp(costs, costs.new_full((), BOTH_LEAVING_COST), gone[:, :1] * gone)
    area_costs = box_blur(costs).add_(costs, alpha=CENTRE_WEIGHT).add_(AREA_FLOOR).log_()
    point_costs = costs.add_(POINT_FLOOR).log_()
    lesser, greater = torch.minimum(*covered.unbind(1)), torch.maximum(*covered.unbind(1))
    cues = Cues(
        area_fit=area_costs[:, :1] - area_costs,
        point_fit=point_costs[:, :1] - point_costs,
        less_used=(lesser[:, :1] - lesser).mul_(2 * doubt),
        more_used=(greater[:, :1] - greater).mul_(2 * doubt),
        nearness=F.softsign((motions - motions[:, :, :1]).abs_().sum(1)).neg_(),
        slowness=F.softsign(motions.abs().sum(1).div_(2)).neg_(),
    )
    return cues, area_costs[:, :1]


def _shifted(motion: Tensor, offsets: tuple[tuple[int, int], ...]) -> list[Tensor]:
    reach, (h, w) = max(map(max, offsets)), motion.shape[-2:]
    padded = pad(motion, reach, reach, reach, reach)
    return [padded[..., reach + dy :, reach + dx :][..., :h, :w] for dx, dy in offsets]
