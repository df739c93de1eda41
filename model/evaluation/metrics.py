"""How close a frame is to the truth. Images are (height, width, 3), in levels from 0 to 255."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

PERFECT_PSNR = 100.0  # dB; stands for infinity, so that means and JSON stay finite


@dataclass(frozen=True)
class Scores:
    psnr: float
    ssim: float
    rms_error: float  # Middlebury's "interpolation error": the RMS length of the RGB difference
    mean_absolute_error: float  # what later papers print under that name: per channel


def psnr_of(mean_square_error: float) -> float:
    if math.isinf(mean_square_error):
        return -math.inf
    return min(10 * math.log10(255**2 / mean_square_error), PERFECT_PSNR) if mean_square_error else PERFECT_PSNR


def score(image: np.ndarray, truth: np.ndarray) -> Scores:
    error = image.astype(np.float64) - truth
    mean_square = float(np.square(error).mean())
    return Scores(psnr_of(mean_square), ssim(image, truth), math.sqrt(3 * mean_square), float(np.abs(error).mean()))


def ssim(image: np.ndarray, truth: np.ndarray) -> float:
    """Wang et al. (2004), with their 11x11 Gaussian window, averaged over the colour channels."""

    def local(values: np.ndarray) -> np.ndarray:
        means = cv2.GaussianBlur(values, (11, 11), 1.5)
        return means[5:-5, 5:-5] if min(means.shape[:2]) > 10 else means

    x, y = image.astype(np.float64), truth.astype(np.float64)
    mean_x, mean_y = local(x), local(y)
    product, squares = mean_x * mean_y, mean_x**2 + mean_y**2
    c1, c2 = (0.01 * 255) ** 2, (0.03 * 255) ** 2
    structure = (2 * (local(x * y) - product) + c2) / (local(x * x + y * y) - squares + c2)
    return float(np.mean((2 * product + c1) / (squares + c1) * structure))
