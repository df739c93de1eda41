"""Coarse-to-fine motion between two frames, carried to any time between them.

A phase correlation finds the whole picture's shift. DIS optical flow does the rest, usually at half size.
Blocks that the flow has lost are then matched at a quarter size, once for a pair, and painted at any time.
The weights were trained on these exact outputs, so the pyramid's pan and block matcher cannot stand in.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import cv2
import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from adaconv.model.ops.frames import half_size, pad_to_multiple
from adaconv.model.ops.motion import SEARCH_RADIUS, match_costs, pixel_weights
from adaconv.video.pixels.flow import SMALLEST_SIDE, FlowSearch, dis_flow, warp

# The searches for flow, in frames that are already at half size.
ROUGH = FlowSearch(finest_scale=1, block=4, refinements=5)
STANDARD = FlowSearch(finest_scale=0, block=8, refinements=5)
FINE = FlowSearch(finest_scale=0, block=4, refinements=5)

LARGEST_PIXELS = 2560 * 1440  # in a frame; a larger one is searched one scale coarser
MISFIT_WINDOW = 31  # half-size pixels a side, of the window over which a flow's misfit is averaged
FAR_BETTER = 2  # times smaller than another that a misfit must be, to count as far better
MISFIT_NOISE = 1.0  # grey levels by which a misfit must be smaller besides, to count as far better
MISLED_SHARE = 0.01  # of the picture; if the pan fits far better than the flow on this much, the flow is found again

SMALLEST_PAN_SIDE = 32  # pixels; a smaller picture has no pan
CORRELATED_SIDE = 128  # pixels; the pictures are shrunk until the short side is under twice this
LONG_PAN = 12  # pixels; DIS follows shorter ones unaided
LONGEST_PAN = 0.6  # as a share of the picture's side
PAN_RESIDUE = 0.5  # share of the change between the pictures that a long pan may leave unexplained

BLOCK = 8  # quarter-size pixels a side, of the blocks that are matched
BLOCK_STRIDE = 4  # quarter-size pixels from one block to the next
PIXELS_PER_SEARCH = 256  # quarter-size pixels for each block that is searched for, which is one block in 16
EXTRA_SEARCHES = 8  # blocks that are searched for besides, so that small frames have some too
SMALLEST_ERROR = 0.002  # a block's mean squared colour distance, below which the flow is trusted
MATCH_RESIDUE = 0.5  # share of the flow's error that a block's match may leave
SHORTEST_DETOUR = 1.5  # quarter-size pixels; a match that is nearer to where the flow leads adds nothing


class Motion(NamedTuple):
    """What is known of the first-to-last motion at one time. Motions are x and y, in full-size pixels."""

    hypotheses: np.ndarray  # (2, 2, h / 2, w / 2): from the forward and from the backward flow
    cues: np.ndarray  # (CUES, h / 4, w / 4): see the slices below


MATCH = slice(0, 2)  # the motion that block matching found; where it found none, the hypotheses' mean
STILL = slice(2, 4)  # the motion that counts as standing still: none, or a long pan
GAIN = slice(4, 5)  # how much nearer in colour the block's match is than the flow's
OCCLUSION = slice(5, 17)  # `Flows.occlusion_cues` of both frames, where each hypothesis and the match point
CUES = OCCLUSION.stop


class Pan(NamedTuple):
    """x and y, in the pictures' pixels."""

    strongest: tuple[float, float] = (0, 0)  # however short, and however little it explains
    long: tuple[int, int] = (0, 0)  # none, unless it is long and explains most of the change


@dataclass(frozen=True)
class BlockMatches:
    """One row for each pixel of each matched block."""

    places: np.ndarray  # (n, 2), x and y in the block's own frame
    motions: np.ndarray  # (n, 2), to the other frame
    gains: np.ndarray  # (n,): how much nearer in colour the match is than the flow's


@dataclass(frozen=True)
class Flows:
    """Pairs hold the first frame's, then the last's."""

    flows: np.ndarray  # (2, h / 2, w / 2, 2): where each pixel goes in the other frame, in half-size pixels
    matches: tuple[BlockMatches, BlockMatches]
    # (2, h / 4, w / 4, 2): the colour distance that a pixel's flow leaves, and how far the other flow
    # disagrees. Both are large where the other frame hides the pixel.
    occlusion_cues: np.ndarray
    pan: tuple[int, int]

    def at(self, t: float) -> Motion:
        """Each flow is right where its own frame shows the pixel, so the hypotheses differ around occlusions."""
        hypotheses = []
        for flow, back in ((self.flows[0], -t), (-self.flows[1], 1 - t)):
            motion = flow
            for _ in range(2):  # fixed-point steps towards the source pixel that passes through here
                motion = warp(flow, motion * np.float32(back))
            hypotheses.append(motion)
        coarse = [half_size(hypothesis) / 2 for hypothesis in hypotheses]
        match, gain = np.dsplit(paint(*self.matches, t, (coarse[0] + coarse[1]) / 2), [2])
        cues = [4 * match, np.broadcast_to(np.array(self.pan, np.float32), match.shape), gain]
        for motion in (*coarse, match):
            cues += [
                warp(cue, motion * np.float32(to)) for cue, to in zip(self.occlusion_cues, (-t, 1 - t), strict=True)
            ]
        planes = [2 * plane for hypothesis in hypotheses for plane in cv2.split(hypothesis)]
        return Motion(
            np.stack(planes).reshape(2, 2, *planes[0].shape),
            np.stack([plane for cue in cues for plane in cue.transpose(2, 0, 1)]),
        )


def estimate_flows(first: np.ndarray, last: np.ndarray, search: FlowSearch, *, full_size: bool = False) -> Flows:
    """From (height, width, 3) RGB frames, uint8 or float from 0 to 1. Sides are rounded up to fours."""
    search = replace(search, finest_scale=search.finest_scale + (first[..., 0].size > LARGEST_PIXELS))
    white = 255 if first.dtype == np.uint8 else 1
    frames = [pad_to_multiple(frame, 4) for frame in (first, last)]
    halves = [half_size(frame) for frame in frames]

    def greys(images: list[np.ndarray]) -> list[np.ndarray]:
        return [cv2.convertScaleAbs(cv2.cvtColor(one, cv2.COLOR_RGB2GRAY), alpha=255 / white) for one in images]

    a, b = greys(halves)
    pan = correlate_pan(a, b)
    dx, dy = pan.long
    if full_size:
        flows = np.stack([half_size(flow) / 2 for flow in _both_flows(greys(frames), 2 * dx, 2 * dy, search)])
    else:
        flows = np.stack(_both_flows([a, b], dx, dy, search))
    _mend_repeats(a, b, flows, pan, search)

    images = np.stack([half_size(half) for half in halves]).astype(np.float32) / white
    coarse = [half_size(flow) / 2 for flow in flows]
    errors = np.stack([_squared_length(images[i] - warp(images[1 - i], coarse[i])) for i in range(2)])
    forward_backward = np.stack([_squared_length(coarse[i] + warp(coarse[1 - i], coarse[i])) for i in range(2)])
    matches = match_blocks(images, errors, coarse[0]), match_blocks(images[::-1], errors[::-1], coarse[1])
    return Flows(flows, matches, np.sqrt(np.stack([errors, forward_backward / 100], -1)), (2 * dx, 2 * dy))


def _squared_length(vectors: np.ndarray) -> np.ndarray:
    return cv2.transform(vectors * vectors, np.ones((1, vectors.shape[2])))


def _both_flows(greys: list[np.ndarray], dx: int, dy: int, search: FlowSearch) -> list[np.ndarray]:
    first, last = greys
    return [_flow(first, last, dx, dy, search), _flow(last, first, -dx, -dy, search)]


def _flow(first: np.ndarray, last: np.ndarray, dx: int, dy: int, search: FlowSearch) -> np.ndarray:
    """Flow on the part that both frames show after a pan; the rest moves as its edge does."""
    shared = overlap(first, last, dx, dy)
    height, width = shared[0].shape
    below, beside = (max(0, SMALLEST_SIDE - side) for side in (height, width))
    a, b = (cv2.copyMakeBorder(part, 0, below, 0, beside, cv2.BORDER_REPLICATE) for part in shared)
    flow = dis_flow(a, b, search)[:height, :width]
    if dx or dy:
        flow = cv2.copyMakeBorder(flow, max(0, -dy), max(0, dy), max(0, -dx), max(0, dx), cv2.BORDER_REPLICATE)
        flow += (dx, dy)
    return flow


def _mend_repeats(first: np.ndarray, last: np.ndarray, flows: np.ndarray, pan: Pan, search: FlowSearch) -> None:
    """Search again from the pan, at fine scales only, where the pan fits far better than the flows. In place.

    At a coarse scale a fence or a brick wall aliases, and leads the flow to a match that is a period off.
    """
    shift = np.array(pan.strongest, np.float32)
    misfit = _misfit(first, last, flows[0])
    if np.mean(_fits_far_better(_misfit(first, last, np.broadcast_to(shift, flows[0].shape)), misfit)) < MISLED_SHARE:
        return
    dx, dy = (round(part) for part in pan.strongest)
    local = replace(search, coarsest_scale=search.finest_scale)
    for flow, (a, b), sign in zip(flows, [(first, last), (last, first)], (1, -1), strict=True):
        other = _flow(a, b, sign * dx, sign * dy, local)
        theirs, ours = _misfit(a, b, other), _misfit(a, b, flow)
        around = cv2.dilate(_fits_far_better(theirs, ours).astype(np.uint8), np.ones((MISFIT_WINDOW, MISFIT_WINDOW)))
        np.copyto(flow, other, where=((around > 0) & (theirs <= ours))[..., None])


def _misfit(first: np.ndarray, last: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """The mean difference in grey levels that a flow leaves around each pixel."""
    return cv2.boxFilter(cv2.absdiff(first, warp(last, flow)), cv2.CV_32F, (MISFIT_WINDOW, MISFIT_WINDOW))


def _fits_far_better(misfit: np.ndarray, other_misfit: np.ndarray) -> np.ndarray:
    return FAR_BETTER * misfit + MISFIT_NOISE < other_misfit


def correlate_pan(first: np.ndarray, last: np.ndarray) -> Pan:
    """Between two grey uint8 pictures."""
    if min(first.shape) < SMALLEST_PAN_SIDE:
        return Pan()
    shrink = max(1, min(first.shape) // CORRELATED_SIDE)
    a, b = (cv2.resize(f, None, fx=1 / shrink, fy=1 / shrink, interpolation=cv2.INTER_AREA) for f in (first, last))
    a, b = ((f - f.mean()).astype(np.float32) for f in (a, b))
    window = cv2.createHanningWindow(a.shape[::-1], cv2.CV_32F) ** 0.25
    change = cv2.absdiff(first, last).mean()
    shifts = []
    for source in (a, a - b):  # a sharp caption can outvote the picture, and the difference has none
        (x, y), _ = cv2.phaseCorrelate(source.copy(), b.copy(), window)  # it may window its arguments in place
        within_reach = abs(x) <= LONGEST_PAN * a.shape[1] and abs(y) <= LONGEST_PAN * len(a)
        if not within_reach:  # where there is no clear peak, the answer can be any number
            continue
        shifts.append((shrink * x, shrink * y))
        if shrink * np.hypot(x, y) >= LONG_PAN:
            dx, dy = round(shrink * x), round(shrink * y)
            if cv2.absdiff(*overlap(first, last, dx, dy)).mean() < PAN_RESIDUE * change:
                return Pan(shifts[-1], (dx, dy))
    return Pan(shifts[0]) if shifts else Pan()


def overlap(first: np.ndarray, last: np.ndarray, dx: int, dy: int) -> tuple[np.ndarray, np.ndarray]:
    """The part of each picture that the other shows too, after this pan."""
    height, width = first.shape[0] - abs(dy), first.shape[1] - abs(dx)
    return first[max(0, -dy) :, max(0, -dx) :][:height, :width], last[max(0, dy) :, max(0, dx) :][:height, :width]


def match_blocks(images: np.ndarray, errors: np.ndarray, flow: np.ndarray) -> BlockMatches:
    """Small, fast things: the blocks that the flow has lost, and where they went. All is at a quarter size.

    From `images[0]` to `images[1]`. `errors` holds the squared colour distance that each one's flow leaves.
    """
    y, x = _worst_blocks(errors[0])
    if not len(y):
        none = np.empty((0, 2), np.float32)
        return BlockMatches(places=none, motions=none, gains=none[:, 0])
    corners = np.column_stack([x, y]).astype(np.float32)
    places = corners[:, None, None] + np.indices((BLOCK, BLOCK), np.float32).T  # (n, BLOCK, BLOCK, 2)
    blocks = _windows(images[0], BLOCK)[y, x]
    before = _windows(errors[0], BLOCK)[y, x]  # each pixel's squared distance by the flow
    weights = pixel_weights(torch.from_numpy(before)).numpy()
    error = (weights * before).sum((1, 2))
    expected = flow[y + BLOCK // 2, x + BLOCK // 2]
    motions = _search(blocks, weights, error, images[1], errors[1], corners, expected)

    # Keep the matches that fit far better than the flow, and differ from it.
    targets = (places + motions[:, None, None]).reshape(len(y), -1, 2)
    matched = cv2.remap(images[1], targets, None, cv2.INTER_LINEAR).reshape(-1, BLOCK, BLOCK, 3)
    after = np.square(matched.transpose(0, 3, 1, 2) - blocks).sum(1)  # each pixel's squared distance by the match
    there = cv2.remap(errors[1], targets, None, cv2.INTER_LINEAR).reshape(after.shape)  # and by the other flow
    residue = (weights * after).sum((1, 2)) / error
    gains = ((before**0.5 + there**0.5) / 2 - after**0.5) * (1 - residue[:, None, None])
    good = (residue < MATCH_RESIDUE) & (abs(motions - expected).max(1) > SHORTEST_DETOUR)
    return BlockMatches(places[good].reshape(-1, 2), motions[good].repeat(BLOCK**2, 0), gains[good].ravel().clip(0))


def paint(forward: BlockMatches, backward: BlockMatches, t: float, background: np.ndarray) -> np.ndarray:
    """(h, w, 3): the first-to-last motion and the gain of the best match at each pixel at time `t`.

    Where there is none, the motion is `background`'s and the gain is 0.
    """
    places = np.concatenate([forward.places + t * forward.motions, backward.places + (1 - t) * backward.motions])
    motions = np.concatenate([forward.motions, -backward.motions])
    gains = np.concatenate([forward.gains, backward.gains])
    values = np.column_stack([motions, gains])
    order = gains.argsort(kind="stable")
    x, y = np.rint(places[order]).astype(int).clip(0, np.subtract(background.shape[1::-1], 1)).T
    canvas = np.dstack([background, np.zeros_like(background[..., 0])])
    canvas[y, x] = values[order]  # of several at one pixel, the last stays
    return canvas


def _search(
    blocks: np.ndarray,
    weights: np.ndarray,
    flow_error: np.ndarray,
    other: np.ndarray,
    other_errors: np.ndarray,
    corners: np.ndarray,
    flow: np.ndarray,
) -> np.ndarray:
    """Each block's motion from its corner to its best match in the other image, around where its flow leads."""
    height, width = other.shape[:2]
    centres = np.rint(corners + flow).astype(int).clip(0, (width - BLOCK, height - BLOCK))
    planar = np.ascontiguousarray(other.transpose(2, 0, 1))
    arguments = blocks, weights[:, None], flow_error[:, None, None], planar, other_errors[None], centres
    batch_of_one = [torch.from_numpy(part).contiguous()[None] for part in arguments]
    costs = match_costs(*batch_of_one)[0].numpy()
    return (centres - SEARCH_RADIUS + _lowest(costs) - corners).astype(np.float32)


def _worst_blocks(error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = (max(0, side - BLOCK + 1) for side in error.shape)
    scores = cv2.boxFilter(error, -1, (BLOCK, BLOCK), anchor=(0, 0))[:rows:BLOCK_STRIDE, :columns:BLOCK_STRIDE]
    worst = np.argsort(-scores, None, kind="stable")[: error.size // PIXELS_PER_SEARCH + EXTRA_SEARCHES]
    y, x = np.divmod(worst[scores.flat[worst] > SMALLEST_ERROR], max(1, scores.shape[1]))
    return BLOCK_STRIDE * y, BLOCK_STRIDE * x


def _lowest(costs: np.ndarray) -> np.ndarray:
    """The x and y of each surface's minimum, between pixels by a parabola through its neighbours."""
    inner, each = costs[:, 1:-1, 1:-1], np.arange(len(costs))
    y, x = np.add(np.divmod(inner.reshape(len(costs), -1).argmin(1), inner.shape[2]), 1)
    before = np.stack([costs[each, y, x - 1], costs[each, y - 1, x]], 1) - costs[each, y, x, None]
    after = np.stack([costs[each, y, x + 1], costs[each, y + 1, x]], 1) - costs[each, y, x, None]
    return np.column_stack([x, y]) + (0.5 * (before - after) / np.maximum(before + after, 1e-9)).clip(-0.5, 0.5)


def _windows(image: np.ndarray, side: int) -> np.ndarray:
    return sliding_window_view(image, (side, side), (0, 1))
