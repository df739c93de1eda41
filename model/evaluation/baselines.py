"""What a network has to beat. Each takes two uint8 RGB frames and gives the one between."""

import cv2
import ffmpeg
import numpy as np
import torch

from adaconv.model.evaluation.flow_interpolation import interpolate_along
from adaconv.model.motion.pairs import Pair
from adaconv.model.networks.aligned.passes import PASSES
from adaconv.model.networks.aligned.whole_frame import AlignedPair
from adaconv.model.networks.recipe import NetworkQuality
from adaconv.video.ffmpeg import run

MINTERPOLATE = {"mi_mode": "mci", "mc_mode": "aobmc"}
SMALLEST_SIDE = 32  # minterpolate needs two blocks each way


def blend(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    return np.rint(first / 2 + last / 2).astype(np.uint8)


def flow_warp(first: np.ndarray, last: np.ndarray, quality: NetworkQuality) -> np.ndarray:
    """Both frames warped and averaged: the aligned model's own alignment, with no network."""
    pair = Pair.of(first / np.float32(255), last / np.float32(255))
    middles = [AlignedPair(pair, plan, torch.device("cpu")).without_network(0.5) for plan in PASSES[quality]]
    return np.rint(255 * np.mean(middles, 0)).clip(0, 255).astype(np.uint8)


def deepflow(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """OpenCV's DeepFlow, which has that method's variational solver but not its descriptor matching."""
    greys = [cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY) for frame in (first, last)]
    flow = cv2.optflow.createOptFlow_DeepFlow().calc(greys[0], greys[1], None)  # type: ignore[call-overload]
    return interpolate_along(first, last, flow)


def minterpolate(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """FFmpeg's filter, given only the two frames. It needs one more on each side, so each comes twice."""
    height, width = first.shape[:2]
    padded_height, padded_width = max(height, SMALLEST_SIDE), max(width, SMALLEST_SIDE)
    padding = [(0, 0), (0, padded_height - height), (0, padded_width - width), (0, 0)]
    frames = np.pad(np.stack([first, first, last, last]), padding, mode="edge")
    graph = (
        ffmpeg.input("pipe:", format="rawvideo", pix_fmt="rgb24", s=f"{padded_width}x{padded_height}", framerate=1)
        .filter("scale", out_range="pc")
        .filter("format", "yuv444p")
        .filter("minterpolate", fps=2, scd="none", **MINTERPOLATE)
        .output("pipe:", format="rawvideo", pix_fmt="rgb24", vframes=4)
    )
    # At twice the rate, the first three frames lie on and between the two copies of `first`.
    made = np.frombuffer(run(graph, frames.tobytes()), np.uint8).reshape(frames.shape)
    return made[3, :height, :width]
