"""The paper's loss on a batch of crops: each kernel is applied at its pixel and the eight around it.

Convolution is linear, so differencing a kernel's results at nine offsets equals applying it to the
eight gradient images of equation 2.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from adaconv.model.devices import autocast
from adaconv.model.networks import losses
from adaconv.model.networks.kernel.architecture import STRIDE
from adaconv.model.networks.kernel.network import KernelNetwork
from adaconv.model.networks.kind import Scored


def score_batch(network: KernelNetwork, batch: Sequence[Tensor], gradient_weight: float) -> Scored:
    """The loss at every eighth pixel that has a whole receptive field in its (3, side, side, 3) crop."""
    architecture = network.architecture
    frames = batch[0].permute(0, 1, 4, 2, 3) / 255  # (batch, 3, colour, y, x)
    predicted = network(frames[:, 0], frames[:, 2])

    def within(radius: int) -> Tensor:
        margin = architecture.receptive_field // 2 - radius
        return frames[..., margin : frames.shape[3] - margin, margin : frames.shape[4] - margin]

    with autocast(frames.device, torch.float32):
        if architecture.synthesis == "kernel":
            predicted = convolve(predicted, within(architecture.kernel_size // 2 + 1)[:, ::2])
        first, truth, last = (losses.neighbourhoods(frame, STRIDE) for frame in within(1).unbind(1))
        loss = losses.colour_loss(predicted, truth) + gradient_weight * losses.gradient_loss(predicted, truth)
    return Scored(loss, *(x[..., losses.CENTRE].detach() for x in (predicted, truth, (first + last) / 2)))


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
