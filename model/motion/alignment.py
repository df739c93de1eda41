"""Coarse-to-fine motion between two frames, carried to any time between them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import cv2
import numpy as np

from adaconv.model.motion.fast_objects import BlockMatches, match_blocks, paint
from adaconv.model.motion.frames import halve, pad_to_multiple
from adaconv.model.motion.pans import Pan, correlate_pan, overlap
from adaconv.video.pixels.flow import SMALLEST_SIDE, FlowSearch, dis_flow, warp

ROUGH, STANDARD, FINE = FlowSearch(1, 4, 5), FlowSearch(0, 8, 5), FlowSearch(0, 4, 5)  # of frames already at half size
LARGEST_PIXELS = 2560 * 1440  # larger frames are searched one scale coarser
MISFIT_WINDOW = 31  # half-size pixels a side
FAR_BETTER, MISFIT_NOISE = 2, 1.0  # a misfit is far better if it is this many times smaller, and these grey levels more
MISLED_SHARE = 0.01  # of the picture; where the pan fits far better on so much, the flow is searched for again


class Motion(NamedTuple):
    """What is known of the first-to-last motion at one time. Motions are x and y, in full-size pixels."""

    hypotheses: np.ndarray  # (2, 2, h / 2, w / 2): from the forward and from the backward flow
    cues: np.ndarray  # (CUES, h / 4, w / 4): see the slices below


MATCH = slice(0, 2)  # the motion that block matching found; where it found none, the hypotheses' mean
STILL = slice(2, 4)  # the motion that counts as standing still: none, or a long pan
GAIN = slice(4, 5)  # how much better the match matches than the flow
OCCLUSION = slice(5, 17)  # `Flows.occlusion_cues` of both frames, where each hypothesis and the match point
CUES = OCCLUSION.stop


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
        coarse = [halve(hypothesis) / 2 for hypothesis in hypotheses]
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


def estimate_flows(first: np.ndarray, last: np.ndarray, search: FlowSearch) -> Flows:
    """From (height, width, 3) RGB frames, uint8 or float from 0 to 1. Sides are rounded up to fours."""
    search = replace(search, finest_scale=search.finest_scale + (first[..., 0].size > LARGEST_PIXELS))
    white = 255 if first.dtype == np.uint8 else 1
    halves = [halve(pad_to_multiple(frame, 4)) for frame in (first, last)]
    a, b = (cv2.convertScaleAbs(cv2.cvtColor(half, cv2.COLOR_RGB2GRAY), alpha=255 / white) for half in halves)
    pan = correlate_pan(a, b)
    dx, dy = pan.long
    flows = np.stack([_flow(a, b, dx, dy, search), _flow(b, a, -dx, -dy, search)])
    _mend_repeats(a, b, flows, pan, search)

    images = np.stack([halve(half) for half in halves]).astype(np.float32) / white
    coarse = [halve(flow) / 2 for flow in flows]
    errors = np.stack([_squared_length(images[i] - warp(images[1 - i], coarse[i])) for i in range(2)])
    forward_backward = np.stack([_squared_length(coarse[i] + warp(coarse[1 - i], coarse[i])) for i in range(2)])
    matches = match_blocks(images, errors, coarse[0]), match_blocks(images[::-1], errors[::-1], coarse[1])
    return Flows(flows, matches, np.sqrt(np.stack([errors, forward_backward / 100], -1)), (2 * dx, 2 * dy))


def _squared_length(vectors: np.ndarray) -> np.ndarray:
    return cv2.transform(vectors * vectors, np.ones((1, vectors.shape[2])))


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
