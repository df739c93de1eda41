"""For each kind of network: its batches, and how one becomes a loss."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from adaconv.manifest import Split, StoredDataset
from adaconv.model import losses
from adaconv.model.aligned_loader import AlignedBatches
from adaconv.model.devices import autocast
from adaconv.model.loader import Batches, Samples
from adaconv.model.network import STRIDE, KernelNetwork
from adaconv.model.options import KernelArchitecture, Recipe
from adaconv.model.weights import Network

MOTION_WEIGHT, CHOICE_WEIGHT = 0.35, 0.5  # of the aligned preset's two guiding losses


class Scored(NamedTuple):
    loss: Tensor
    predicted: Tensor  # the colours of the supervised pixels
    truth: Tensor
    blend: Tensor | None  # may be left out while training


class Objective(nn.Module):
    def __init__(self, network: Network, gradient_weight: float) -> None:
        super().__init__()
        self.network, self.gradient_weight = network, gradient_weight

    def forward(self, *batch: Tensor) -> Scored:
        return self._on_grid(*batch) if isinstance(self.network, KernelNetwork) else self._on_window(*batch)

    def _on_grid(self, triplets: Tensor) -> Scored:
        """The paper's loss at every eighth pixel that has a whole receptive field in the crop."""
        assert isinstance(self.network, KernelNetwork)
        architecture = self.network.architecture
        frames = triplets.permute(0, 1, 4, 2, 3) / 255  # (batch, 3, colour, y, x)
        predicted = self.network(frames[:, 0], frames[:, 2])

        def within(radius: int) -> Tensor:
            margin = architecture.receptive_field // 2 - radius
            return frames[..., margin : frames.shape[3] - margin, margin : frames.shape[4] - margin]

        with autocast(frames.device, torch.float32):
            if architecture.synthesis == "kernel":
                predicted = losses.convolve(predicted, within(architecture.kernel_size // 2 + 1)[:, ::2])
            first, truth, last = (losses.neighbourhoods(frame, STRIDE) for frame in within(1).unbind(1))
            loss = losses.colour_loss(predicted, truth) + self.gradient_weight * losses.gradient_loss(predicted, truth)
        return Scored(loss, *(x[..., losses.CENTRE].detach() for x in (predicted, truth, (first + last) / 2)))

    def _on_window(
        self, frames: Tensor, guesses: Tensor, hints: Tensor, t: Tensor, origin: Tensor, truth: Tensor, motion: Tensor
    ) -> Scored:
        frames, truth = frames / 255, truth / 255
        kernels = self.network(frames, guesses, hints, t, origin)
        predicted, (to_first, to_last) = kernels.apply(), kernels.offsets[..., 1::2, 1::2].unbind(1)
        loss = losses.log_error(predicted, truth) + CHOICE_WEIGHT * losses.choice_loss(kernels.choices, truth, t)
        loss = loss + MOTION_WEIGHT * losses.motion_loss(to_last - to_first, motion[..., 1::2, 1::2])
        if self.gradient_weight:
            around = (losses.neighbourhoods(image, 3) for image in (predicted, truth))
            loss = loss + self.gradient_weight * losses.gradient_loss(*around)
        if self.training:
            return Scored(loss, predicted.detach(), truth, None)
        side, blends = truth.shape[2], torch.lerp(frames[:, 0], frames[:, 1], t[:, None, None, None])
        windows = [
            blend[:, y : y + side, x : x + side] for blend, (x, y) in zip(blends, origin.int().tolist(), strict=True)
        ]
        return Scored(loss, predicted.detach(), truth, torch.stack(windows))


def batches_for(recipe: Recipe, dataset: StoredDataset, split: Split, rank: int = 0, ranks: int = 1) -> Batches:
    """Validation batches are the same whatever the seed, and hold only real footage."""
    seed = recipe.seed if split == "train" else 0
    samples = Samples(dataset, split, seed)
    layout = {"size": recipe.batch_size, "seed": seed, "rank": rank, "ranks": ranks}
    if isinstance(recipe.architecture, KernelArchitecture):
        return Batches(samples, crop=recipe.architecture.receptive_field + STRIDE * (recipe.grid - 1), **layout)
    return AlignedBatches(samples, augment=split == "train", crop=4 * recipe.grid, **layout)
