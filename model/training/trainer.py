"""One step of training, whatever the network's family: its batches, its loss and its optimiser."""

import torch
from torch import Tensor, nn

from adaconv.dataset.manifest import Split, StoredDataset
from adaconv.model.data.batches import Batches, Sharding
from adaconv.model.data.samples import Mixture
from adaconv.model.family import BatchResult, Network, family_of
from adaconv.model.model_files import build_network
from adaconv.model.ops.devices import autocast, autocast_dtype, float32_mode, layout
from adaconv.model.recipe import Recipe
from adaconv.model.training.distributed import ProcessGroup
from adaconv.model.training.muon import ConvMuon
from adaconv.model.training.options import TrainOptions
from adaconv.model.training.schedule import learning_rate_factor

ADAMAX_BETAS = (0.9, 0.999)  # the paper's


class Trainer:
    """A network with its optimiser. Only float16's check for overflow makes the host wait for the device."""

    def __init__(
        self, recipe: Recipe, options: TrainOptions, group: ProcessGroup, start: Network | None = None
    ) -> None:
        self.recipe = recipe
        self.group = group
        self.precision = options.precision
        torch.manual_seed(recipe.seed)
        self.network = build_network(recipe.architecture)
        if start:
            self.network.load_state_dict(start.state_dict())
        self.network.to(group.device, memory_format=layout(group.device))  # type: ignore[call-overload]
        self.objective = Objective(self.network, recipe.gradient_weight)
        self.dtype = autocast_dtype(group.device, options.precision)
        self.optimiser: torch.optim.Optimizer
        if recipe.optimiser == "adamax":
            self.optimiser = torch.optim.Adamax(self.network.parameters(), recipe.learning_rate, ADAMAX_BETAS)
        else:
            self.optimiser = ConvMuon(self.network, recipe.learning_rate, self.dtype)
        self.scaler = torch.GradScaler(group.device.type, enabled=self.dtype == torch.float16)
        self._forward = nn.parallel.DistributedDataParallel(self.objective) if group.world_size > 1 else self.objective
        if options.compile:
            self._forward.compile()

    def step(self, batch: list[Tensor], spent: float) -> Tensor:
        """Learn from one batch, and return its loss. `spent` is the share of the run that is over, from 0 to 1.

        In float16, a step that overflows changes no weight, and only lowers the scale of the loss.
        """
        factor = learning_rate_factor(spent) if self.recipe.scheduled else 1
        self.optimiser.param_groups[0]["lr"] = self.recipe.learning_rate * factor
        with float32_mode(self.group.device, self.precision):
            with autocast(self.group.device, self.dtype):
                loss = self._forward(*batch).loss
            self.optimiser.zero_grad()
            self.scaler.scale(loss).backward()
            self.scaler.unscale_(self.optimiser)
            if self.recipe.clip:
                nn.utils.clip_grad_norm_(self.network.parameters(), self.recipe.clip)
            self.scaler.step(self.optimiser)
            self.scaler.update()
        return loss.detach()

    def mean_loss(self, losses: list[Tensor]) -> Tensor:
        """The mean of some steps' losses. In float16, those that overflowed are left out."""
        values = torch.stack(losses)
        if self.scaler.is_enabled():
            return values.where(values.isfinite(), torch.nan).nanmean()
        return values.mean()


class Objective(nn.Module):
    """From a batch to its loss. It is a module so that DistributedDataParallel and torch.compile can wrap it."""

    def __init__(self, network: Network, gradient_weight: float) -> None:
        super().__init__()
        self.network = network
        self.gradient_weight = gradient_weight
        self._loss = family_of(network.architecture).loss

    def forward(self, *batch: Tensor) -> BatchResult:
        return self._loss(self.network, batch, self.gradient_weight)


def batches_for(
    recipe: Recipe, dataset: StoredDataset | Mixture, split: Split, rank: int = 0, world_size: int = 1, skipped: int = 0
) -> Batches:
    """Validation batches are the same whatever the seed, and hold only real footage."""
    training = split == "train"
    seed = recipe.seed if training else 0
    family = family_of(recipe.architecture)
    samples = Mixture.of(dataset).samples(split, seed, any_time=family.any_time)
    sharding = Sharding(samples, training, seed, rank, world_size, skipped)
    return family.batches(recipe, sharding)
