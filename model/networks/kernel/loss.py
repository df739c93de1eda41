"""The paper's loss on a batch of crops: each kernel is applied at its pixel and the eight around it.

Convolution is linear, so differencing a kernel's results at nine offsets equals applying it to the
eight gradient images of equation 2.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from adaconv.model.devices.precision import autocast
from adaconv.model.networks import losses
from adaconv.model.networks.kernel.architecture import STRIDE
from adaconv.model.networks.kernel.halves import REACH, moments, pieces_of
from adaconv.model.networks.kernel.mixing import colours_of
from adaconv.model.networks.kernel.network import KernelNetwork
from adaconv.model.networks.kind import Scored

SHARE_WEIGHT = 2.0  # of the loss on the frames' shares, beside the log of the error


def score_batch(network: KernelNetwork, batch: Sequence[Tensor], gradient_weight: float) -> Scored:
    """The loss at every eighth pixel that has a whole receptive field in its (3, side, side, 3) crop."""
    architecture = network.architecture
    frames = batch[0].permute(0, 1, 4, 2, 3).contiguous() / 255  # (batch, 3, colour, y, x)
    if network.mixer:
        return _score_mixed(network, frames, batch[1] if len(batch) > 1 else None, gradient_weight)
    predicted = network(frames[:, 0], frames[:, 2])

    def within(radius: int) -> Tensor:
        """The frames, as far as `radius` pixels beyond the outermost supervised ones."""
        margin = architecture.receptive_field // 2 - radius
        return frames[..., margin : frames.shape[3] - margin, margin : frames.shape[4] - margin]

    with autocast(frames.device, torch.float32):
        if architecture.synthesis == "kernel":
            first_and_last = within(architecture.kernel_size // 2 + 1)[:, ::2]
            predicted = convolve(predicted, first_and_last)
        first, truth, last = (losses.neighbourhoods(frame, STRIDE) for frame in within(1).unbind(1))
        loss = losses.colour_loss(predicted, truth) + gradient_weight * losses.gradient_loss(predicted, truth)
    blend = (first + last) / 2
    return Scored(loss, predicted[..., losses.CENTRE].detach(), truth[..., losses.CENTRE], blend[..., losses.CENTRE])


def _score_mixed(network: KernelNetwork, frames: Tensor, hidden: Tensor | None, gradient_weight: float) -> Scored:
    """The loss at every pixel between the kernels. A lone kernel stands at all four corners of one cell."""
    assert network.mixer
    logits = network.logits(frames[:, ::2].flatten(1, 2))
    logits = logits.expand(-1, max(2, logits.shape[1]), max(2, logits.shape[2]), -1, -1, -1)
    centre = network.architecture.receptive_field // 2
    margin = network.architecture.kernel_size // 2 + REACH - centre  # it is cut off where this is negative
    with autocast(frames.device, torch.float32):
        sources = F.pad(frames[:, ::2].flatten(1, 2), 2 * [margin, margin + STRIDE], "replicate").unflatten(1, (2, 3))
        colours, kernel_moments = colours_of(pieces_of(logits, sources)), moments(logits)
    mixture = network.mixer(colours, kernel_moments)
    with autocast(frames.device, torch.float32):
        predicted = mixture.apply(colours)
        height, width = predicted.shape[2:]
        made = (..., slice(centre, centre + height), slice(centre, centre + width))
        first, truth, last = frames[made].unbind(1)
        loss = losses.log_error(predicted, truth)
        if gradient_weight:
            around = (losses.neighbourhoods(image, 3) for image in (predicted, truth))
            loss = loss + gradient_weight * losses.gradient_loss(*around)
        if hidden is not None:
            loss = loss + SHARE_WEIGHT * _share_loss(mixture.share[:, 0], *hidden[made].unbind(1))
    return Scored(loss, predicted.detach(), truth, (first + last) / 2)


def _share_loss(share: Tensor, hidden_in_first: Tensor, hidden_in_last: Tensor) -> Tensor:
    """The cross-entropy towards the frame that shows a pixel, where only one does; as a mean over all pixels."""
    of_shown = torch.where(hidden_in_last, share, 1 - share)
    return -((hidden_in_first ^ hidden_in_last) * (of_shown + 1e-6).log()).mean()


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
