"""Losses on colours, which any kind of network can use.

The paper's two work on neighbourhoods: (..., 3, 9) colours of a pixel and the eight around it, in reading order.
"""

import torch
from torch import Tensor

CENTRE = 4  # the pixel itself, among the nine
NOISE = 5.0  # squared levels of error that no network can remove; higher attends less to easy crops


def neighbourhoods(image: Tensor, stride: int) -> Tensor:
    """(batch, rows, columns, 3, 9) from a (batch, 3, h, w) image, starting at pixel (1, 1)."""
    return image.unfold(2, 3, stride).unfold(3, 3, stride).permute(0, 2, 3, 1, 4, 5).flatten(4)


def colour_loss(predicted: Tensor, truth: Tensor) -> Tensor:
    """Equation 1, as a mean over pixels."""
    return (predicted - truth)[..., CENTRE].abs().sum(-1).mean()


def gradient_loss(predicted: Tensor, truth: Tensor) -> Tensor:
    """Equation 2, as a mean over pixels. The centre's difference from itself adds nothing."""
    error = predicted - truth
    return (error - error[..., CENTRE, None]).abs().sum((-2, -1)).mean()


def log_error(predicted: Tensor, truth: Tensor, noise: float = NOISE) -> Tensor:
    """The log of the RMS error, in levels, of each of (batch, 3, h, w) images, as a mean.

    It ranks as mean PSNR does, and stops a few hopeless crops from setting the whole gradient.
    """
    mean_squares = 255**2 * (predicted - truth).square().mean((1, 2, 3))
    return 0.5 * torch.log(mean_squares + noise).mean()
