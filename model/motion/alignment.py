"""Coarse-to-fine motion between two frames, carried to any time between them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import cv2
import numpy as np

from adaconv.model.motion.block_matching import BlockMatches, match_blocks, paint
from adaconv.video.flow import Search, dis_flow, warp

ROUGH, STANDARD, FINE = Search(1, 4, 5), Search(0, 8, 5), Search(0, 4, 5)  # of frames already at half size
SMALLEST_SIDE = 48  # smaller images are padded, since DIS needs room for its pyramid
SHORTEST_PAN = 12  # half-size pixels; DIS follows shorter ones unaided
LARGEST_PIXELS = 2560 * 1440  # larger frames are searched one scale coarser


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
        coarse = [_halve(hypothesis) / 2 for hypothesis in hypotheses]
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


def estimate_flows(first: np.ndarray, last: np.ndarray, search: Search) -> Flows:
    """From (height, width, 3) RGB frames, uint8 or float from 0 to 1. Sides are rounded up to fours."""
    search = replace(search, finest_scale=search.finest_scale + (first[..., 0].size > LARGEST_PIXELS))
    white, (below, beside) = 255 if first.dtype == np.uint8 else 1, (-side % 4 for side in first.shape[:2])
    if below or beside:
        first, last = (cv2.copyMakeBorder(f, 0, below, 0, beside, cv2.BORDER_REPLICATE) for f in (first, last))
    halves = [_halve(frame) for frame in (first, last)]
    a, b = (cv2.convertScaleAbs(cv2.cvtColor(half, cv2.COLOR_RGB2GRAY), alpha=255 / white) for half in halves)
    dx, dy = _long_pan(a, b)
    flows = np.stack([_flow(a, b, dx, dy, search), _flow(b, a, -dx, -dy, search)])

    images = np.stack([_halve(half) for half in halves]).astype(np.float32) / white
    coarse = [_halve(flow) / 2 for flow in flows]
    errors = np.stack([_squared_length(images[i] - warp(images[1 - i], coarse[i])) for i in range(2)])
    forward_backward = np.stack([_squared_length(coarse[i] + warp(coarse[1 - i], coarse[i])) for i in range(2)])
    matches = match_blocks(images, errors, coarse[0]), match_blocks(images[::-1], errors[::-1], coarse[1])
    return Flows(flows, matches, np.sqrt(np.stack([errors, forward_backward / 100], -1)), (2 * dx, 2 * dy))


def _halve(image: np.ndarray) -> np.ndarray:
    return cv2.resize(image, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)


def _squared_length(vectors: np.ndarray) -> np.ndarray:
    return cv2.transform(vectors * vectors, np.ones((1, vectors.shape[2])))


def _flow(first: np.ndarray, last: np.ndarray, dx: int, dy: int, search: Search) -> np.ndarray:
    """Flow on the part that both frames show after a pan; the rest moves as its edge does."""
    shared = _overlap(first, last, dx, dy)
    height, width = shared[0].shape
    below, beside = (max(0, SMALLEST_SIDE - side) for side in (height, width))
    a, b = (cv2.copyMakeBorder(part, 0, below, 0, beside, cv2.BORDER_REPLICATE) for part in shared)
    flow = dis_flow(a, b, search)[:height, :width]
    if dx or dy:
        flow = cv2.copyMakeBorder(flow, max(0, -dy), max(0, dy), max(0, -dx), max(0, dx), cv2.BORDER_REPLICATE)
        flow += (dx, dy)
    return flow


def _overlap(first: np.ndarray, last: np.ndarray, dx: int, dy: int) -> tuple[np.ndarray, np.ndarray]:
    height, width = first.shape[0] - abs(dy), first.shape[1] - abs(dx)
    return first[max(0, -dy) :, max(0, -dx) :][:height, :width], last[max(0, dy) :, max(0, dx) :][:height, :width]


def _long_pan(first: np.ndarray, last: np.ndarray) -> tuple[int, int]:
    """The whole picture's shift, if it is long and explains most of the change; else none.

    DIS loses its way where much of a frame has no match in the other.
    """
    shrink = max(1, min(first.shape) // 128)
    if min(first.shape) < 32:
        return 0, 0
    a, b = (cv2.resize(f, None, fx=1 / shrink, fy=1 / shrink, interpolation=cv2.INTER_AREA) for f in (first, last))
    window, change = cv2.createHanningWindow(a.shape[::-1], cv2.CV_32F) ** 0.25, cv2.absdiff(first, last).mean()
    a, b = ((f - f.mean()).astype(np.float32) for f in (a, b))
    for source in (a, a - b):  # a sharp caption can outvote the picture, and the difference has none
        (x, y), _ = cv2.phaseCorrelate(source.copy(), b.copy(), window)  # it may window its arguments in place
        if shrink * np.hypot(x, y) >= SHORTEST_PAN and abs(x) <= 0.6 * a.shape[1] and abs(y) <= 0.6 * len(a):
            dx, dy = round(shrink * x), round(shrink * y)
            if cv2.absdiff(*_overlap(first, last, dx, dy)).mean() < 0.5 * change:
                return dx, dy
    return 0, 0
