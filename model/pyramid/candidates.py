"""The motions that each pixel of a level may choose among, and what speaks for each. Nothing here is learnt.

In the shapes, k counts the candidates. The first is always the pixel's present motion. The last, on the coarse levels,
is what block matching finds in frames that are warped to the new frame's time.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from adaconv.model.ops.motion import SEARCH_RADIUS, match_costs, pixel_weights, windows
from adaconv.model.ops.tensors import box_blur, double, halve, neighbours, pad, read, slopes, squash
from adaconv.model.pyramid.motion import coverage, grid_along, outside

# A pixel's candidates are the motions at these offsets from it, then stillness, and on the coarse levels also
# the whole picture's motion and what block matching finds.
COARSE_OFFSETS = ((0, 0), (2, 0), (-2, 0), (0, 2), (0, -2), (4, 4), (-4, -4), (4, -4), (-4, 4))
FINE_OFFSETS = ((0, 0), (3, 0), (-3, 0), (0, 3), (0, -3))
COARSE_FEATURES, FINE_FEATURES = 25, 19  # planes in `Candidates.features`, besides two for each candidate

MISMATCH = 0.04  # mean colour difference at which a pixel's weight in `coverage` falls to 1 / e
SURE_GAIN = 0.18  # colour distance; a matched block that gains more starts to overrule the network
GAIN_SHARPNESS = 10  # by which a gain beyond `SURE_GAIN` is multiplied; at 1, it overrules the network fully
BROAD_HALVINGS = 4  # times that the motion is halved, to blur it, before blocks are matched along it
PAN_SPACING = 7  # the whole picture's motion is the median of one pixel in this many

VETO_FIT = -0.3  # a candidate may be vetoed if its `Cues.area_fit` is lower
VETO_NEARNESS = -0.6  # a candidate may be vetoed if its `Cues.nearness` is lower
VETO_DOUBT = 0.6  # a candidate may be vetoed where the present motion's doubt is lower
VETO_STRENGTH = 300  # from the product of those three shortfalls to what is taken off the candidate's logit
LEAVING_COST = 0.01  # colour difference; a candidate that leaves a frame costs this much more than the first candidate
BOTH_LEAVING_COST = 0.004  # colour difference; the cost of a candidate that leaves a frame, if the first does too
CENTRE_WEIGHT = 0.3  # of a pixel's own cost, beside the mean of its 3x3
AREA_FLOOR = 0.006  # colour difference; costs over 3x3 pixels that are lower are all alike
POINT_FLOOR = 0.01  # colour difference; costs of single pixels that are lower are all alike
FLAT_STEEPNESS = 2e-4  # squared slope of grey; on flatter places the Lucas-Kanade step is damped
# These centre the features that the network is given. The factors beside them only spread each over about -2 to 2.
USUAL_LOG_COST, USUAL_COVER = -3.5, 0.75

BLOCK = 6  # pixels a side, of the blocks that are matched
BLOCK_STRIDE = 3  # pixels from one block to the next
PIXELS_PER_BLOCK = 384  # one block is searched for in this many pixels; lower finds more things, more slowly
SMALLEST_ERROR = 0.001  # squared colour distance; blocks with less are not worth a detour
EXTRA_BLOCKS = 6  # that are searched for beyond `PIXELS_PER_BLOCK`, so that small levels have some too
RESIDUE_PENALTY = 1.5  # a match gains nothing once it leaves 1 / this of its block's error


class Cues(NamedTuple):
    """Each is (batch, k, h, w), and speaks for a candidate when it is high.

    All but `slowness` compare it with the first candidate.
    """

    area_fit: Tensor  # the frames agree along it, over 3x3 pixels
    point_fit: Tensor  # and at the pixel itself
    less_used: Tensor  # of its two places, the one that other pixels use less is free
    more_used: Tensor  # and so is the other
    nearness: Tensor
    slowness: Tensor


class Candidates(NamedTuple):
    motions: Tensor  # (batch, 2, k, h, w)
    cues: Tensor  # (batch, cue, k, h, w): the `Cues`, and on the coarse levels block matching's gain
    vetoes: Tensor  # (batch, k, h, w): far below 0 for a distant candidate that would spoil a good fit
    edges: Tensor  # (batch, 2, h, w): colour differences to the right and lower neighbour
    features: list[Tensor]  # each (batch, any, h, w): what the network is given
    fast_objects: Tensor  # (batch, 1, h, w): 1 where block matching has found a small, fast thing beyond doubt


class _Present(NamedTuple):
    """The frames along the present motion."""

    colours: Tensor  # (batch, frame, 3, h, w)
    blend: Tensor  # (batch, 3, h, w): their mean
    gone: Tensor  # (batch, frame, h, w): 1 where the motion leaves that frame
    inside: Tensor  # (batch, 1, h, w): 1 where it leaves neither
    doubt: Tensor  # (batch, 1, h, w): near 1 where it fits badly
    covered: Tensor  # (batch, frame, 1, h, w): how much it uses each pixel of each frame


class _Places(NamedTuple):
    """The frames where the candidates point."""

    colours: Tensor  # (batch, frame, 3, k, h, w)
    covered: Tensor  # (batch, frame, k, h, w): how much the present motion uses those places
    gone: Tensor  # (batch, k, h, w): 1 for a candidate that leaves a frame; its colours say nothing


@torch.no_grad()
def find_candidates(frames: Tensor, motion: Tensor, t: Tensor, *, coarse: bool) -> Candidates:
    """From (batch, 2, 3, h, w) frames and the present (batch, 2, h, w) motion."""
    present = _along_present(frames, motion, t)
    each_motion = _shifted(motion, COARSE_OFFSETS if coarse else FINE_OFFSETS)
    each_motion.append(torch.zeros_like(motion))
    if coarse:
        pan = _whole_picture_motion(motion)
        match, gain = _find_thrown(frames, motion, t)
        each_motion += [pan.expand_as(motion), match]
    motions = torch.stack(each_motion, 2)

    places = _along_candidates(frames, present.covered, motions, t)
    cues, own_cost = _cues(motions, places, present.doubt)
    edges = _colour_edges(present.blend)
    features = _fit_features(cues, own_cost, present, places) + _picture_features(present, edges, motion, t)
    each_cue = list(cues)
    fast_objects = torch.zeros_like(present.doubt)
    if coarse:
        fast_objects = box_blur(gain).sub_(SURE_GAIN).mul_(GAIN_SHARPNESS).clamp_(0, 1)
        gain = squash(gain / 2)
        count = len(each_motion)
        each_cue.append(one_candidate_only(3 * box_blur(gain), count - 1, count))
        features += _coarse_features(gain, present, places, motion - pan)
    return Candidates(motions, torch.stack(each_cue, 1), _vetoes(cues, present), edges, features, fast_objects)


def one_candidate_only(plane: Tensor, index: int, count: int) -> Tensor:
    """(batch, count, h, w): a (batch, 1, h, w) plane for the candidate at `index`, and zeros for the others."""
    return F.pad(plane, (0, 0, 0, 0, index, count - 1 - index))


def _along_present(frames: Tensor, motion: Tensor, t: Tensor) -> _Present:
    grid = grid_along(motion, t)
    colours = read(frames, grid)[:, :, :, 0]
    gone = outside(grid)[:, :, 0]
    inside = 1 - gone.amax(1)
    difference = (colours[:, 0] - colours[:, 1]).abs_().sum(1)  # over the three colours
    fit = difference.div_(-3 * MISMATCH).exp_() * inside
    doubt = 1 - box_blur(fit)[:, None]
    return _Present(colours, colours.mean(1), gone, inside[:, None], doubt, coverage(grid, fit))


def _along_candidates(frames: Tensor, covered: Tensor, motions: Tensor, t: Tensor) -> _Places:
    grid = grid_along(motions, t)
    colours, covered = read(torch.cat([frames, covered], 2), grid).split([3, 1], 2)
    return _Places(colours, covered[:, :, 0], outside(grid).amax(1))


def _shifted(motion: Tensor, offsets: tuple[tuple[int, int], ...]) -> list[Tensor]:
    """For each offset, the motion of the pixel that lies so far from each."""
    h, w = motion.shape[-2:]
    reach = max(max(offset) for offset in offsets)
    padded = pad(motion, reach, reach, reach, reach)
    return [padded[..., reach + dy : reach + dy + h, reach + dx : reach + dx + w] for dx, dy in offsets]


def _whole_picture_motion(motion: Tensor) -> Tensor:
    """(batch, 2, 1, 1)."""
    # Contiguous, since on a CPU the median of an expanded tensor reads beyond its memory.
    some = motion.flatten(2)[..., ::PAN_SPACING].contiguous()
    return some.median(2).values[..., None, None]


def _find_thrown(frames: Tensor, motion: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """`match_blocks` along a blurred motion, since the present one may have bent so as to hide a small thing."""
    pyramid = [motion]
    for _ in range(BROAD_HALVINGS):
        pyramid.append(halve(pyramid[-1]))
    broad = box_blur(pyramid.pop())
    for level in reversed(pyramid):
        broad = double(broad, level.shape)

    grid = grid_along(broad, t)
    aligned = read(frames, grid)[:, :, :, 0]
    gone = outside(grid).amax(1, keepdim=True)
    aligned = torch.lerp(aligned, aligned.mean(1, keepdim=True), gone)  # what has left a frame shows no error
    match, gain = match_blocks(aligned, broad, t)
    return torch.where(gain > 0, match, motion), gain


def _cues(motions: Tensor, places: _Places, doubt: Tensor) -> tuple[Cues, Tensor]:
    """The cues, and the first candidate's log cost."""
    colours, covered, gone = places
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


def _vetoes(cues: Cues, present: _Present) -> Tensor:
    worse = (VETO_FIT - cues.area_fit).clamp_min_(0)
    far = (VETO_NEARNESS - cues.nearness).clamp_min_(0)
    settled = (VETO_DOUBT - present.doubt * present.inside).clamp_min_(0)
    return worse.mul_(far).mul_(-VETO_STRENGTH * settled)


def _colour_edges(image: Tensor) -> Tensor:
    _, right, _, below = neighbours(image)
    return torch.stack([(other - image).abs_().mean(1) for other in (right, below)], 1)


def _fit_features(cues: Cues, own_cost: Tensor, present: _Present, places: _Places) -> list[Tensor]:
    """How well the candidates fit, and the present motion above all."""
    return [
        cues.area_fit,
        own_cost - USUAL_LOG_COST,
        2 * cues.nearness,
        cues.slowness[:, :1],
        2 * present.doubt - 1,
        2 * (places.covered[:, :, 0] - USUAL_COVER),
    ]


def _picture_features(present: _Present, edges: Tensor, motion: Tensor, t: Tensor) -> list[Tensor]:
    """What the picture and the motion are like around each pixel, and the time."""
    grey = present.colours.mean(2)
    error = grey[:, :1] - grey[:, 1:]
    dx, dy = slopes(grey.mean(1, keepdim=True))
    step = torch.cat([dx, dy], 1) * (error / (dx * dx + dy * dy + FLAT_STEEPNESS))  # Lucas and Kanade's
    return [
        2 * squash(torch.cat([error.abs(), dx, dy, edges], 1)),
        F.softsign(2 * step),
        present.gone,
        2 * F.softsign(3 * torch.cat(slopes(motion), 1)),
        (2 * t - 1).view(-1, 1, 1, 1).expand_as(error),
    ]


def _coarse_features(gain: Tensor, present: _Present, places: _Places, from_pan: Tensor) -> list[Tensor]:
    """About the candidates that do not come from an offset. `from_pan` is the motion less the whole picture's."""
    matched_colours = places.colours[:, :, :, -1:]
    novelty = (matched_colours - present.blend[:, None, :, None]).abs_().mean((1, 2))
    least_covered = places.covered[:, :, len(COARSE_OFFSETS) :].amin(1)
    return [
        2 * gain,
        8 * novelty,
        2 * (least_covered - USUAL_COVER),
        F.softsign(from_pan.abs().sum(1, keepdim=True)),
    ]


class _Blocks(NamedTuple):
    """The n blocks that are searched for."""

    corners: Tensor  # (batch, n, 2): x and y
    colours: Tensor  # (batch, n, frame, 3, BLOCK, BLOCK)
    motion: Tensor  # (batch, n, 2, BLOCK, BLOCK)
    errors: Tensor  # (batch, n, 1, BLOCK, BLOCK): the squared colour distance between the frames
    weights: Tensor  # (batch, n, 1, BLOCK, BLOCK): how much each pixel counts
    mean_error: Tensor  # (batch, n, 1, 1, 1): by those weights


def match_blocks(aligned: Tensor, motion: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """Find small, fast things: those that moved further than their own size, which the motion has lost.

    Such a thing leaves unexplained pixels at two places, so only the worst blocks are searched for.

    aligned: (batch, 2, 3, h, w), both frames warped to time `t` along the (batch, 2, h, w) `motion`
    returns: the motion with the best match's at each pixel that one passes through, and (batch, 1, h, w)
             how much nearer in colour that match is; 0 where there is none
    """
    if min(aligned.shape[3:]) < BLOCK:
        return motion, torch.zeros_like(motion[:, :1])
    error = (aligned[:, 0] - aligned[:, 1]).square_().sum(1, keepdim=True)
    blocks = _worst_blocks(aligned, error, motion)
    shifts = _search(blocks, aligned, error)
    gains = _gains(blocks, shifts, aligned, error)

    # A block of the first frame moves by its shift, and one of the last frame against it.
    extra_motions = torch.stack([shifts[:, :, 0], -shifts[:, :, 1]], 2)
    motions = blocks.motion[:, :, None] + extra_motions[..., None, None]  # (batch, n, frame, 2, BLOCK, BLOCK)
    places = _places_at(t, blocks.corners, shifts, *motion.shape[2:])
    return _paint(motion, motions, gains, places)


def _worst_blocks(aligned: Tensor, error: Tensor, motion: Tensor) -> _Blocks:
    h, w = error.shape[2:]
    scores = F.avg_pool2d(error, BLOCK, BLOCK_STRIDE)
    rows, columns = scores.shape[2:]
    count = min(h * w // PIXELS_PER_BLOCK + EXTRA_BLOCKS, rows * columns)
    worst = scores.flatten(1).topk(count).indices
    corners = BLOCK_STRIDE * torch.stack([worst % columns, worst // columns], 2)

    planes = torch.cat([aligned.flatten(1, 2), error, motion], 1)
    colours, errors, motions = windows(planes, corners, BLOCK).split([6, 1, 2], 2)
    weights = pixel_weights(errors, floor=1e-6)
    mean_error = (weights * errors).sum((3, 4), keepdim=True) + SMALLEST_ERROR
    return _Blocks(corners, colours.unflatten(2, (2, 3)), motions, errors, weights, mean_error)


def _search(blocks: _Blocks, aligned: Tensor, error: Tensor) -> Tensor:
    """(batch, n, frame, 2): the x and y shift at which each frame's block looks most like the other frame."""
    others = aligned.flip(1)
    scale = blocks.mean_error[:, :, 0]
    costs = [
        match_costs(blocks.colours[:, :, frame], blocks.weights, scale, others[:, frame], error, blocks.corners)
        for frame in (0, 1)
    ]
    best = torch.stack(costs, 2).flatten(3).argmin(3)
    side = 2 * SEARCH_RADIUS + 1
    return torch.stack([best % side, best // side], 3) - SEARCH_RADIUS


def _gains(blocks: _Blocks, shifts: Tensor, aligned: Tensor, error: Tensor) -> Tensor:
    """(batch, n, frame, BLOCK, BLOCK): how much nearer in colour each pixel is to its match than it was before."""
    planes = pad(
        torch.cat([aligned.flatten(1, 2), error], 1), SEARCH_RADIUS, SEARCH_RADIUS, SEARCH_RADIUS, SEARCH_RADIUS
    )
    targets = (blocks.corners[:, :, None] + shifts + SEARCH_RADIUS).flatten(1, 2)
    found = windows(planes, targets, BLOCK).unflatten(1, (-1, 2))  # (batch, n, the block's frame, 7, BLOCK, BLOCK)
    in_first, in_last, errors_there = found.split([3, 3, 1], 3)
    matched = torch.stack([in_last[:, :, 0], in_first[:, :, 1]], 2)

    errors_after = (matched - blocks.colours).square_().sum(3)
    residue = (blocks.weights * errors_after).sum((3, 4), keepdim=True) / blocks.mean_error
    distance_before = (blocks.errors.sqrt() + errors_there[:, :, :, 0].sqrt()) / 2  # the mean of its two ends
    gains = (distance_before - errors_after.sqrt()) * (1 - RESIDUE_PENALTY * residue).clamp_min(0)
    moved = shifts.abs().amax(3) > 1  # the solver finds a shift of one pixel by itself
    return gains.clamp_min(0) * moved[..., None, None]


def _places_at(t: Tensor, corners: Tensor, shifts: Tensor, h: int, w: int) -> Tensor:
    """(batch, n, frame, BLOCK, BLOCK): where each block's pixels are at time `t`, as indices in a flattened frame."""
    share = torch.stack([t, 1 - t], 1).view(-1, 1, 2, 1)
    moved_corners = corners[:, :, None] + (share * shifts).round().long()
    left, top = moved_corners[..., None, None].unbind(3)
    steps = torch.arange(BLOCK, device=t.device)
    y = (top + steps[:, None]).clamp(0, h - 1)
    x = (left + steps).clamp(0, w - 1)
    return y * w + x


def _paint(motion: Tensor, motions: Tensor, gains: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
    """Paint the blocks' motions over `motion`, and their gains over zeros. At each pixel, the largest gain stays."""
    batch, _, h, w = motion.shape
    gains, order = gains.flatten(1).sort(dim=1, stable=True)
    # Ranks count from 1, so that 0 marks a pixel that nothing is painted on. The padding below gives it a value.
    ranks = torch.arange(1.0, 1 + order.shape[1], device=motion.device).expand_as(gains)
    sorted_places = places.flatten(1).gather(1, order)
    winner = gains.new_zeros(batch, h * w).scatter_reduce_(1, sorted_places, ranks, "amax").long()
    gain = F.pad(gains, (1, 0)).gather(1, winner).view(batch, 1, h, w)
    chosen = F.pad(order, (1, 0)).gather(1, winner)[:, None].expand(-1, 2, -1)
    found = motions.movedim(3, 1).flatten(2).gather(2, chosen).view_as(motion)
    return torch.where(gain > 0, found, motion), gain
