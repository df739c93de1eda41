"""Applying kernels to training crops, and the paper's two losses.

Both losses work on neighbourhoods: (..., 3, 9) colours of a pixel and the eight around it, in reading
order. Convolution is linear, so differencing a kernel's results at nine offsets equals applying it to
the eight gradient images of equation 2.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from adaconv.model.aligned_kernels import Choices
from adaconv.model.network import STRIDE
from adaconv.model.sampling import halve

CENTRE = 4
NOISE = 5.0  # squared levels of error that no network can remove


def convolve(kernels: Tensor, frames: Tensor) -> Tensor:
    """Apply each of a grid of kernels at its pixel and at the eight around it.

    kernels: (batch, grid, grid, 2, size, size), `STRIDE` pixels apart
    frames:  (batch, 2, 3, side, side), with side = size + STRIDE * (grid - 1) + 2
    returns: (batch, grid, grid, 3, 9)
    """
    size, spread = kernels.shape[-1], STRIDE * (kernels.shape[1] - 1)
    # (batch, colour and offset, y, frame and x)
    shifted = frames.unfold(3, 3, 1).unfold(4, 3, 1).permute(0, 2, 5, 6, 3, 1, 4).flatten(1, 3).flatten(3)
    # Padded to the full width, the kernels of one grid row meet the same strip: one matrix product.
    # Writing them STRIDE further apart than they are read moves each to its own column.
    wide = F.pad(kernels.transpose(3, 4), (0, spread)).flatten(3)
    skewed = F.pad(wide, (0, STRIDE)).flatten(2)[..., : wide[0, 0].numel()].unflatten(2, wide.shape[2:])
    rows = [row @ shifted[:, :, STRIDE * i : STRIDE * i + size].flatten(2).mT for i, row in enumerate(skewed.unbind(1))]
    return torch.stack(rows, 1).unflatten(3, (3, 9))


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


def log_error(predicted: Tensor, truth: Tensor) -> Tensor:
    """The aligned preset's loss on (batch, 3, h, w) images: the log of each one's RMS error in levels.

    It ranks as mean PSNR does, and stops a few hopeless crops from setting the whole gradient.
    """
    return 0.5 * torch.log(255**2 * (predicted - truth).square().mean((1, 2, 3)) + NOISE).mean()


def motion_loss(guesses: Tensor, truth: Tensor) -> Tensor:
    """Pulls (batch, guess, 2, h, w) motions to the (batch, 2, h, w) truth, which is NaN where unknown.

    The nearer guess is pulled harder, which leaves the other free to follow a second surface.
    """
    errors = (guesses - truth.nan_to_num()[:, None]).abs().sum(2)
    errors = (errors.mean(1) + errors.amin(1)) / 2 * ~truth[:, 0].isnan()
    return torch.log1p(errors.mean((1, 2)) / 0.3).mean()


def choice_loss(choices: Choices, truth: Tensor, t: Tensor) -> Tensor:
    """Pulls the choice to candidates whose own colours match the true frame.

    The gradient through a sample's position reaches only a pixel or so; this reaches a candidate at any distance.
    """
    colours = torch.lerp(choices.colours[:, 0], choices.colours[:, 1], t[:, None, None, None, None])
    errors = (colours - halve(halve(truth))[:, None]).abs().mean(2)
    return torch.log((choices.weights * errors[:, None]).sum(2).mean((1, 2, 3)) * 255 + 1).mean()
