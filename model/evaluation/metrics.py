"""How close a frame is to the truth. Images are (height, width, 3), in levels from 0 to 255."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

PERFECT_PSNR = 100.0  # dB; stands for infinity, so that means and JSON stay finite
SSIM_WINDOW, SSIM_SIGMA = 11, 1.5  # pixels
SSIM_C1, SSIM_C2 = (0.01 * 255) ** 2, (0.03 * 255) ** 2  # squared levels; they steady the ratios in dark or flat places


@dataclass(frozen=True)
class Scores:
    psnr: float
    ssim: float
    rms_error: float  # Middlebury's "interpolation error": the RMS length of the RGB difference
    mean_absolute_error: float  # what later papers print under that name: per channel


def psnr_of(mean_square_error: float) -> float:
    if math.isinf(mean_square_error):
        return -math.inf
    if mean_square_error == 0:
        return PERFECT_PSNR
    return min(10 * math.log10(255**2 / mean_square_error), PERFECT_PSNR)


def score(image: np.ndarray, truth: np.ndarray) -> Scores:
    error = image.astype(np.float64) - truth
    mean_square = float(np.square(error).mean())
    return Scores(
        psnr=psnr_of(mean_square),
        ssim=ssim(image, truth),
        rms_error=math.sqrt(3 * mean_square),
        mean_absolute_error=float(np.abs(error).mean()),
    )


def ssim(image: np.ndarray, truth: np.ndarray) -> float:
    """Wang et al. (2004), with their Gaussian window, averaged over the colour channels."""
    x, y = image.astype(np.float64), truth.astype(np.float64)
    mean_x, mean_y = _local_mean(x), _local_mean(y)
    product = mean_x * mean_y
    squares = mean_x**2 + mean_y**2
    covariance = _local_mean(x * y) - product
    variances = _local_mean(x * x + y * y) - squares
    luminance = (2 * product + SSIM_C1) / (squares + SSIM_C1)
    structure = (2 * covariance + SSIM_C2) / (variances + SSIM_C2)
    return float(np.mean(luminance * structure))


def _local_mean(values: np.ndarray) -> np.ndarray:
    """The mean in each window that lies inside the image; or around every pixel, if the image is smaller than one."""
    means = cv2.GaussianBlur(values, (SSIM_WINDOW, SSIM_WINDOW), SSIM_SIGMA)
    if min(means.shape[:2]) < SSIM_WINDOW:
        return means
    rim = SSIM_WINDOW // 2
    return means[rim:-rim, rim:-rim]
