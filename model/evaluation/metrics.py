"""How close a frame is to the truth. Images are (height, width, 3), in levels from 0 to 255."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from adaconv.model.evaluation.case import Window

PERFECT_PSNR = 100.0  # dB; stands for infinity, so that means and JSON stay finite
SSIM_WINDOW, SSIM_SIGMA = 11, 1.5  # pixels
BOX_WINDOW = 7  # pixels
# What the Gaussian window takes from each channel when it runs across the three, with the outer ones repeated.
_COLOUR_WEIGHTS = cv2.GaussianBlur(np.eye(3), (1, SSIM_WINDOW), SSIM_SIGMA, borderType=cv2.BORDER_REPLICATE)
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


def score(image: np.ndarray, truth: np.ndarray, window: Window = "gaussian") -> Scores:
    x, y = image.astype(np.float32), truth.astype(np.float32)
    mean_square = cv2.norm(x, y, cv2.NORM_L2SQR) / x.size
    return Scores(
        psnr=psnr_of(mean_square),
        ssim=_ssim(x, y, window),
        rms_error=math.sqrt(3 * mean_square),
        mean_absolute_error=cv2.norm(x, y, cv2.NORM_L1) / x.size,
    )


def _ssim(x: np.ndarray, y: np.ndarray, window: Window) -> float:
    """Wang et al. (2004), in terms of the images' sum and difference, with which float32 is exact enough."""
    total, difference = cv2.addWeighted(x, 1, y, 1, -255), x - y
    mean_total, mean_difference = _local_mean(total, window), _local_mean(difference, window)
    shift = np.square(mean_difference)
    total_variance = _local_mean(np.square(total), window) - np.square(mean_total)
    difference_variance = _local_mean(np.square(difference), window) - shift
    c2 = SSIM_C2 * (1 - 1 / BOX_WINDOW**2) if window == "box" else SSIM_C2  # as if with a sample's variances
    luminance = 1 - 2 * shift / (np.square(mean_total + 255) + shift + 2 * SSIM_C1)
    structure = 1 - 2 * difference_variance / (total_variance + difference_variance + 2 * c2)
    values = luminance * structure
    rim = {"gaussian": SSIM_WINDOW // 2, "box": BOX_WINDOW // 2, "across colours": 0}[window]
    if rim and min(values.shape[:2]) > 2 * rim:  # only the windows that lie inside the image count, if there are any
        values = values[rim:-rim, rim:-rim]
    return float(np.mean(cv2.mean(values)[: values.shape[2]]))


def _local_mean(values: np.ndarray, window: Window) -> np.ndarray:
    if window == "box":
        return cv2.blur(values, (BOX_WINDOW, BOX_WINDOW))
    if window == "gaussian":
        return cv2.GaussianBlur(values, (SSIM_WINDOW, SSIM_WINDOW), SSIM_SIGMA)
    mixed = cv2.transform(values, _COLOUR_WEIGHTS)
    return cv2.GaussianBlur(mixed, (SSIM_WINDOW, SSIM_WINDOW), SSIM_SIGMA, borderType=cv2.BORDER_REPLICATE)
