"""Dense inverse search (DIS) optical flow, and warping by a flow."""

import threading
from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np

from adaconv.errors import require

SMALL = 256 * 256  # pixels; the solver of a smaller image is kept for the next one
SMALLEST_SIDE = 48  # pixels; pad a smaller image to this, since DIS needs room for its pyramid


@dataclass(frozen=True)
class FlowSearch:
    """How hard DIS looks."""

    finest_scale: int  # it runs coarse to fine, down to 1 / 2**finest_scale of the size
    block: int = 8  # pixels a side at each scale
    refinements: int = 0  # variational steps at each scale; with none, the whole search is rough and quick
    coarsest_scale: int = -1  # -1 lets the images' size decide
    stride: int = 0  # pixels from block to block; 0 is half a block with refinements, and three quarters without


def dis_flow(first: np.ndarray, last: np.ndarray, search: FlowSearch) -> np.ndarray:
    """The (height, width, 2) motion of each pixel of grey `first`, as x and y."""
    dis = _kept_solver(threading.get_ident(), first.shape) if first.size < SMALL else _new_solver()
    dis.setFinestScale(search.finest_scale)
    dis.setCoarsestScale(search.coarsest_scale)
    dis.setPatchSize(search.block)
    if search.refinements:
        dis.setPatchStride(search.stride or search.block // 2)
        dis.setGradientDescentIterations(16)
    else:
        dis.setPatchStride(search.stride or search.block * 3 // 4)
        dis.setGradientDescentIterations(8)
    dis.setVariationalRefinementIterations(search.refinements)
    dis.setVariationalRefinementAlpha(12)  # less smoothness and more colour constancy than the default,
    dis.setVariationalRefinementDelta(12)  # which interpolates better
    return dis.calc(np.ascontiguousarray(first), np.ascontiguousarray(last), None)  # type: ignore[call-overload]


def _new_solver() -> cv2.DISOpticalFlow:
    return cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)


@lru_cache(maxsize=16)
def _kept_solver(thread: int, shape: tuple[int, ...]) -> cv2.DISOpticalFlow:
    """On small images, making a solver's buffers shows in the time; on large ones, keeping them shows in the memory.

    Threads must not share them.
    """
    return _new_solver()


def warp(image: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """Sample `image` at each pixel's position plus its flow, repeating the border."""
    places = positions(*flow.shape[:2]) + flow
    return cv2.remap(image, places, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)


@lru_cache(maxsize=16)
def positions(height: int, width: int) -> np.ndarray:
    """(height, width, 2): each pixel's x and y. It is shared, so nobody may write to it."""
    return np.dstack(np.meshgrid(np.arange(width), np.arange(height))).astype(np.float32)


def require_contrib(purpose: str) -> None:
    """DeepFlow and SimpleFlow are not in a plain OpenCV."""
    require(hasattr(cv2, "optflow"), f"{purpose} needs opencv-contrib-python-headless, in place of this plain OpenCV")
