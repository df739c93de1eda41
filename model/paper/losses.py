"""The paper's loss: equation 1 on colours, and equation 2 on gradients.

Both work on neighbourhoods: (..., 3, 9) colours of a pixel and the eight around it, in reading order. Convolution is
linear, so differencing a kernel's results at those nine offsets equals applying it to the eight gradient images of
equation 2.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from adaconv.model.family import BatchResult
from adaconv.model.ops.devices import autocast
from adaconv.model.paper import STRIDE
from adaconv.model.paper.network import KernelNetwork

CENTRE = 4  # the pixel itself, among the nine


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


def score_batch(network: KernelNetwork, batch: Sequence[Tensor], gradient_weight: float) -> BatchResult:
    """The loss at every eighth pixel that has a whole receptive field in its (3, side, side, 3) crop."""
    architecture = network.architecture
    frames = frames_of(batch[0])
    predicted = network(frames[:, 0], frames[:, 2])

    def within(radius: int) -> Tensor:
        """The frames, as far as `radius` pixels beyond the outermost supervised ones."""
        margin = architecture.receptive_field // 2 - radius
        return frames[..., margin : frames.shape[3] - margin, margin : frames.shape[4] - margin]

    with autocast(frames.device, torch.float32):
        if architecture.synthesis == "kernel":
            first_and_last = within(architecture.kernel_size // 2 + 1)[:, ::2]
            predicted = convolve(predicted, first_and_last)
        first, truth, last = (neighbourhoods(frame, STRIDE) for frame in within(1).unbind(1))
        loss = colour_loss(predicted, truth) + gradient_weight * gradient_loss(predicted, truth)
    blend = (first + last) / 2
    return BatchResult(loss, predicted[..., CENTRE].detach(), truth[..., CENTRE], blend[..., CENTRE])


def frames_of(crops: Tensor) -> Tensor:
    """(batch, 3, colour, y, x) from 0 to 1, from uint8 (batch, 3, y, x, colour)."""
    return crops.permute(0, 1, 4, 2, 3).contiguous() / 255


def convolve(kernels: Tensor, frames: Tensor) -> Tensor:
    """Apply each of a grid of kernels at its pixel and at the eight around it.

    kernels: (batch, grid, grid, 2, size, size), `STRIDE` pixels apart
    frames:  (batch, 2, 3, side, side), with side = size + STRIDE * (grid - 1) + 2
    returns: (batch, grid, grid, 3, 9)
    """
    # (batch, colour and offset, y, frame, x)
    shifted = frames.unfold(3, 3, 1).unfold(4, 3, 1).permute(0, 2, 5, 6, 3, 1, 4).flatten(1, 3).contiguous()
    return _RowProducts.apply(kernels, shifted).unflatten(3, (3, 9))


class _RowProducts(torch.autograd.Function):
    """Padded with zeros to the full width, the kernels of one grid row meet the same strip: one matrix product.

    The gradient is written out, since autograd would fill and copy all those zeros several times over.
    """

    @staticmethod
    def forward(context: Any, kernels: Tensor, images: Tensor) -> Tensor:
        batch, _, columns, _, size, _ = kernels.shape
        context.save_for_backward(images)
        context.shape = kernels.shape
        padded = kernels.new_zeros(batch, columns, size, *images.shape[3:])
        results = []
        for row, kernels_of_row in enumerate(kernels.unbind(1)):
            _kernels_in(padded).copy_(kernels_of_row)
            results.append(padded.flatten(2) @ _strip(images, row, size).mT)
        return torch.stack(results, 1)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        (images,) = context.saved_tensors
        size = context.shape[-1]
        result = images.new_empty(context.shape)
        for row, gradient in enumerate(gradients[0].unbind(1)):
            padded = (gradient @ _strip(images, row, size)).unflatten(2, (size, 2, -1))
            result[:, row] = _kernels_in(padded)
        return result, None


def _strip(images: Tensor, row: int, size: int) -> Tensor:
    return images[:, :, STRIDE * row : STRIDE * row + size].flatten(2)


def _kernels_in(padded: Tensor) -> Tensor:
    """In (batch, column, y, frame, width), a view of each column's own (2, size, size) part."""
    batch, columns, size = padded.shape[:3]
    sample, column, down, frame, across = padded.stride()
    return padded.as_strided((batch, columns, 2, size, size), (sample, column + STRIDE * across, frame, down, across))


def image_gradient_loss(predicted: Tensor, truth: Tensor) -> Tensor:
    """Equation 2 for a network that makes whole (batch, 3, h, w) images, on neighbourhoods that do not overlap."""
    return gradient_loss(neighbourhoods(predicted, 3), neighbourhoods(truth, 3))
