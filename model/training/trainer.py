"""One step of training, whatever the network's family: its batches, its loss and its optimiser."""

import random
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from adaconv.dataset.manifest import Split, StoredDataset
from adaconv.model.custom.network import CustomNetwork
from adaconv.model.data.batches import Batches, Sharding
from adaconv.model.data.samples import Mixture
from adaconv.model.family import BatchResult, Network, family_of
from adaconv.model.model_files import build_network
from adaconv.model.ops.devices import autocast, autocast_dtype, float32_mode
from adaconv.model.recipe import Recipe
from adaconv.model.training.compiling import CapturedStep, Step, StepWithFallback, can_capture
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
        """It trains `start` itself, or else a new network."""
        self.recipe = recipe
        self.group = group
        self.precision = options.precision
        self.is_compiled = options.compile
        torch.manual_seed(recipe.seed)
        self.network = (start or build_network(recipe.architecture)).to_device(group.device).train()
        self.objective = Objective(self.network, recipe.gradient_weight)
        self.dtype = autocast_dtype(group.device, options.precision)
        captures = options.compile and can_capture(group)
        self.optimiser = _optimiser(recipe, self.network, self.dtype, capturable=captures)
        self.scaler = torch.GradScaler(group.device.type, enabled=self.dtype == torch.float16)
        self._is_custom = isinstance(self.network, CustomNetwork)
        forward: nn.Module = self.objective
        if group.world_size > 1:
            forward = DistributedDataParallel(self.objective, find_unused_parameters=self._is_custom)
        self.learn: Step = partial(self._learn, forward)
        if options.compile:
            warnings.filterwarnings("ignore", "Dynamo detected a call to a `functools.lru_cache`")  # ours are pure
            compiled: Step = partial(self._learn, torch.compile(forward, dynamic=False))
            self.learn = StepWithFallback(CapturedStep(compiled, self.network) if captures else compiled, self.learn)

    def seed_step(self, step: int) -> None:
        """A user's network may draw random numbers, as dropout does. So a run that resumes has to draw the same."""
        if self._is_custom:
            seed = int(np.random.SeedSequence([self.recipe.seed, step, self.group.rank]).generate_state(1)[0])
            for set_seed in (torch.manual_seed, np.random.seed, random.seed):
                set_seed(seed)

    def has_finite_weights(self) -> bool:
        """A user's buffers may hold infinity on purpose, as a mask for attention does."""
        weights = self.network.parameters() if self._is_custom else self.network.state_dict().values()
        return all(weight.isfinite().all() for weight in weights)

    def step(self, batch: list[Tensor], spent: float) -> Tensor:
        """Learn from one batch, and return its loss. `spent` is the share of the run that is over, from 0 to 1.

        In float16, a step that overflows changes no weight, and only lowers the scale of the loss.
        """
        factor = learning_rate_factor(spent) if self.recipe.scheduled else 1
        settings = self.optimiser.param_groups[0]
        if isinstance(settings["lr"], Tensor):
            settings["lr"].fill_(self.recipe.learning_rate * factor)
        else:
            settings["lr"] = self.recipe.learning_rate * factor
        return self.learn(batch)

    def _learn(self, forward: Callable[..., BatchResult], batch: Sequence[Tensor]) -> Tensor:
        with float32_mode(self.group.device, self.precision):
            with autocast(self.group.device, self.dtype):
                loss = forward(*batch).loss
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


def _optimiser(recipe: Recipe, network: Network, dtype: torch.dtype, *, capturable: bool) -> torch.optim.Optimizer:
    rate = torch.tensor(recipe.learning_rate, device=network.device) if capturable else recipe.learning_rate
    if recipe.optimiser == "adamax":
        return torch.optim.Adamax(network.parameters(), rate, ADAMAX_BETAS, capturable=capturable)
    if recipe.optimiser == "adamw":
        return torch.optim.AdamW(network.parameters(), rate, capturable=capturable)
    return ConvMuon(network, rate, dtype)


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
    samples = Mixture.of(dataset).samples(split, seed, any_time=family.any_time(recipe.architecture))
    sharding = Sharding(samples, training, seed, rank, world_size, skipped)
    return family.batches(recipe, sharding)
