"""One step of learning."""

import torch
from torch import Tensor, nn

from adaconv.model import devices
from adaconv.model.networks.model_files import build_network
from adaconv.model.networks.recipe import Recipe
from adaconv.model.training.distributed import ProcessGroup
from adaconv.model.training.muon import ConvMuon
from adaconv.model.training.objective import Objective
from adaconv.model.training.options import TrainOptions
from adaconv.model.training.schedule import learning_rate_factor


class Learner:
    """A network with its optimiser. Nothing in a step makes the host wait for the device."""

    def __init__(self, recipe: Recipe, options: TrainOptions, group: ProcessGroup) -> None:
        self.recipe, self.group = recipe, group
        torch.manual_seed(recipe.seed)
        self.network = build_network(recipe.architecture)
        self.network.to(group.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.objective = Objective(self.network, recipe.gradient_weight)
        self.dtype = devices.autocast_dtype(group.device, options.precision)
        self.optimiser: torch.optim.Optimizer
        if recipe.optimiser == "adamax":
            self.optimiser = torch.optim.Adamax(self.network.parameters(), recipe.learning_rate, (0.9, 0.999))
        else:
            self.optimiser = ConvMuon(self.network, recipe.learning_rate, self.dtype)
        self._scaler = torch.GradScaler(enabled=self.dtype == torch.float16)
        self._forward = nn.parallel.DistributedDataParallel(self.objective) if group.world_size > 1 else self.objective
        if options.compile:
            self._forward.compile()

    def step(self, batch: list[Tensor], spent: float) -> Tensor:
        factor = learning_rate_factor(spent) if self.recipe.scheduled else 1
        self.optimiser.param_groups[0]["lr"] = self.recipe.learning_rate * factor
        with devices.autocast(self.group.device, self.dtype):
            loss = self._forward(*batch).loss
        self.optimiser.zero_grad()
        self._scaler.scale(loss).backward()
        self._scaler.unscale_(self.optimiser)
        if self._scaler.is_enabled():  # GradScaler.step would ask the device whether float16 overflowed
            for parameter in self.network.parameters():
                if parameter.grad is not None:
                    parameter.grad.nan_to_num_(0, 0, 0)
        if self.recipe.clip:
            nn.utils.clip_grad_norm_(self.network.parameters(), self.recipe.clip)
        self.optimiser.step()
        self._scaler.update()
        return loss.detach()
