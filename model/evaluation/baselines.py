"""What a network has to beat. Each baseline takes two uint8 RGB frames and gives the one at time `t`.

`interpolate_along` makes that frame from any optical flow. It follows the Middlebury benchmark's method (Baker et al.,
2011), which the paper applies to every flow that it compares with. A flow is (height, width, 2): the x and y by which
each pixel of the first frame moves to the last.
"""

from fractions import Fraction
from importlib import import_module
from itertools import product

import cv2
import numpy as np

from adaconv.errors import needs_package
from adaconv.model.aligned.family import AlignedPair
from adaconv.model.aligned.passes import passes_for
from adaconv.model.evaluation.case import HALF
from adaconv.model.ops.frames import Pair, cross_fade
from adaconv.model.recipe import NetworkQuality
from adaconv.video.ffmpeg import program, run
from adaconv.video.pixels.flow import warp

MINTERPOLATE = {"mi_mode": "mci", "mc_mode": "aobmc"}
MINTERPOLATE_SIDE = 32  # pixels; a smaller frame is padded, since minterpolate needs two blocks each way

SAME_MOTION = 0.5  # pixels by which two motions of one surface may differ
AROUND = np.ones((3, 3), np.uint8)


def blend(first: np.ndarray, last: np.ndarray, t: Fraction = HALF) -> np.ndarray:
    return np.rint(cross_fade(first, last, float(t))).astype(np.uint8)


def flow_warp(first: np.ndarray, last: np.ndarray, t: Fraction = HALF, *, quality: NetworkQuality) -> np.ndarray:
    """Both frames warped and averaged: the aligned model's own alignment, with no network."""
    pair = Pair.of(first / np.float32(255), last / np.float32(255))
    middles = [AlignedPair(pair, plan).without_network(float(t)) for plan in passes_for(quality, pair.size)]
    return np.rint(255 * np.mean(middles, 0)).clip(0, 255).astype(np.uint8)


def deepflow(first: np.ndarray, last: np.ndarray, t: Fraction = HALF) -> np.ndarray:
    """OpenCV's DeepFlow, which has that method's variational solver but not its descriptor matching."""
    greys = [cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY) for frame in (first, last)]
    flow = cv2.optflow.createOptFlow_DeepFlow().calc(greys[0], greys[1], None)  # type: ignore[call-overload]
    return interpolate_along(first, last, flow, float(t))


def minterpolate_problem() -> str:
    """Why it cannot run here; "" if it can."""
    try:
        import_module("ffmpeg")
        program()
    except ModuleNotFoundError as error:
        return needs_package(error)
    return ""


def minterpolate(first: np.ndarray, last: np.ndarray, t: Fraction = HALF) -> np.ndarray:
    """FFmpeg's filter, given only the two frames. It needs one more on each side, so each comes twice."""
    import ffmpeg

    height, width = first.shape[:2]
    padded_height, padded_width = max(height, MINTERPOLATE_SIDE), max(width, MINTERPOLATE_SIDE)
    padding = [(0, 0), (0, padded_height - height), (0, padded_width - width), (0, 0)]
    frames = np.pad(np.stack([first, first, last, last]), padding, mode="edge")
    wanted = t.denominator + t.numerator  # the frames of the first second lie between the two copies of `first`
    graph = (
        ffmpeg.input("pipe:", format="rawvideo", pix_fmt="rgb24", s=f"{padded_width}x{padded_height}", framerate=1)
        .filter("scale", out_range="pc")
        .filter("format", "yuv444p")
        .filter("minterpolate", fps=t.denominator, scd="none", **MINTERPOLATE)
        .output("pipe:", format="rawvideo", pix_fmt="rgb24", vframes=wanted + 1)
    )
    made = np.frombuffer(run(graph, frames.tobytes()), np.uint8).reshape(-1, *frames.shape[1:])
    return made[wanted, :height, :width]


def interpolate_along(first: np.ndarray, last: np.ndarray, flow: np.ndarray, t: float = 0.5) -> np.ndarray:
    """Frames are uint8 RGB. A pixel blends both, unless only one of them shows it."""
    first, last = first.astype(np.float32), last.astype(np.float32)
    mismatch = np.abs(warp(last, flow) - first).sum(2)
    at_middle, known = _carry(flow, mismatch, t)
    motion = _fill_holes(at_middle, known)
    to_first, to_last = -t * motion, (1 - t) * motion  # from each pixel of the new frame

    at_last, reached = _carry(flow, mismatch, 1.0)
    only_in_last = ~reached
    only_in_first = np.linalg.norm(warp(at_last, flow) - flow, axis=2) > SAME_MOTION

    leaving = warp(only_in_first.astype(np.float32), to_first)
    entering = warp(only_in_last.astype(np.float32), to_last)
    share_of_last = (t + ((1 - t) * entering - t * leaving))[..., None]
    middle = (1 - share_of_last) * warp(first, to_first) + share_of_last * warp(last, to_last)
    return np.rint(middle).astype(np.uint8)


def _carry(flow: np.ndarray, mismatch: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
    """The flow of each pixel at `time`, and where there is one.

    Each vector moves to the four pixels around its place at that time. Where several arrive, the best match wins.
    """
    height, width = mismatch.shape
    best_first = np.argsort(mismatch, axis=None, kind="stable")
    vectors = flow.reshape(-1, 2)[best_first]
    y, x = np.divmod(best_first, width)
    x, y = x + time * vectors[:, 0], y + time * vectors[:, 1]
    nobody = len(vectors)
    winners = np.full(height * width, nobody)  # places in `best_first`
    for round_x, round_y in product((np.floor, np.ceil), repeat=2):
        column, row = round_x(x).astype(int), round_y(y).astype(int)
        inside = (column >= 0) & (column < width) & (row >= 0) & (row < height)
        np.minimum.at(winners, (row * width + column)[inside], np.flatnonzero(inside))
    reached = winners < nobody
    carried = np.zeros_like(vectors)
    carried[reached] = vectors[winners[reached]]
    return carried.reshape(flow.shape), reached.reshape(height, width)


def _fill_holes(flow: np.ndarray, known: np.ndarray) -> np.ndarray:
    """From the outside in, each pixel of a hole takes the mean of its known neighbours. Holes must hold zeros."""
    while known.any() and not known.all():
        counts = cv2.filter2D(known.astype(np.float32), -1, AROUND)
        rim = ~known & (counts > 0)
        flow[rim] = cv2.filter2D(flow, -1, AROUND)[rim] / counts[rim, None]
        known = known | rim
    return flow
