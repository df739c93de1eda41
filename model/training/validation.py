"""Scoring the same held-out crops each time, shared among the ranks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from threading import Event

import numpy as np
import torch
from torch import Tensor

from adaconv.console import log
from adaconv.model.data.batches import Batches
from adaconv.model.data.samples import Mixture
from adaconv.model.evaluation.metrics import psnr_of
from adaconv.model.ops.devices import autocast, float32_mode
from adaconv.model.recipe import Recipe
from adaconv.model.training.loader import BatchLoader
from adaconv.model.training.schedule import Progress, Validation
from adaconv.model.training.trainer import Trainer, batches_for

CPU_CROPS, GPU_CROPS = 256, 4096  # in one validation
CROPS_PER_SAMPLE = 4  # in one validation, at most; it limits the crops of a small validation split
STEPS_PER_BATCH = 12  # the least steps of training for each batch of validation, which then takes under 5% of the time


@dataclass(frozen=True)
class ValidationCrops:
    """Which crops a run validates on. It keeps them whatever its batch size and device, so that its scores compare."""

    crops: int  # at least, if there are enough samples
    drawn_together: int  # the batch size that they are made with, which decides their random places

    @classmethod
    def of(cls, usual_batch: int, device: torch.device, begun: dict | None) -> "ValidationCrops":
        if begun and "validation" in begun:
            return cls(**begun["validation"])
        crops = CPU_CROPS if device.type == "cpu" else GPU_CROPS
        if begun:  # a run of format 1, which drew them in batches of its own size
            return cls(crops, begun["batch_size"])
        return cls(crops, usual_batch)

    def batches(self, recipe: Recipe, data: Mixture) -> Batches | None:
        if not data.has("val"):
            return None
        return batches_for(replace(recipe, batch_size=self.drawn_together), data, "val")


class Validator:
    """`batches` is None for a dataset without a validation split."""

    def __init__(self, batches: Batches | None, crops: int, trainer: Trainer, workers: int, stop: Event) -> None:
        self._trainer = trainer
        self._stop = stop
        self.loader: BatchLoader | None = None
        self.least_interval = 0  # steps of training between two validations
        group = trainer.group
        if batches is not None:
            crops = min(crops, CROPS_PER_SAMPLE * len(batches.samples))
            batch_count = math.ceil(crops / batches.size)
            self.loader = BatchLoader(batches, range(group.rank, batch_count, group.world_size), workers, group, stop)
            crops_per_step = trainer.recipe.batch_size * group.world_size
            self.least_interval = STEPS_PER_BATCH * math.ceil(batch_count * batches.size / crops_per_step)
        elif group.is_main:
            log.warning("The dataset has no validation split, so the last weights count as the best")

    def close(self) -> None:
        if self.loader:
            self.loader.close()

    @torch.no_grad()
    def __call__(self, state: Progress) -> Validation | None:
        """PSNR over the supervised pixels, beside a blend's. None if a stop was asked for before it ended."""
        loss = _recent_loss(state)
        if self.loader is None:
            return Validation(state.step, state.seconds, loss, None, None)
        trainer, group = self._trainer, self._trainer.group
        group.broadcast(trainer.network.buffers())  # batch normalisation's statistics differ from rank to rank

        totals = torch.zeros(4, device=group.device)  # one tensor, so that the ranks exchange it in one go
        errors, crops_done, was_stopped = totals.split([2, 1, 1])
        trainer.objective.eval()
        for batch in _in_parts(self.loader, trainer.recipe.batch_size):
            if self._stop.is_set():
                was_stopped.fill_(1)
                break
            size = len(batch[0])
            errors += size * self._squared_errors(batch)
            crops_done += size
        trainer.objective.train()

        our_error, blend_error, crops, share_stopped = group.mean(totals)
        if share_stopped > 0:
            return None
        psnr = psnr_of(255**2 * our_error / crops)
        blend_psnr = psnr_of(255**2 * blend_error / crops)
        return Validation(state.step, state.seconds, loss, psnr, blend_psnr)

    def _squared_errors(self, batch: tuple[Tensor, ...]) -> Tensor:
        """The mean squared error of the network, and that of a blend."""
        trainer, device = self._trainer, self._trainer.group.device
        with autocast(device, trainer.dtype), float32_mode(device, trainer.precision):
            result = trainer.objective(*batch)
        errors = [(colours.clamp(0, 1) - result.truth).square().mean() for colours in (result.predicted, result.blend)]
        return torch.stack(errors)


def _recent_loss(state: Progress) -> float:
    """The mean training loss since the last validation. If none was recorded since, the latest one."""
    if not state.losses:
        return 0.0
    since = state.validations[-1].step if state.validations else 0
    losses = [loss for step, loss in state.losses if step > since]
    if losses:
        return float(np.mean(losses))
    _, latest = state.losses[-1]
    return latest


def _in_parts(loader: BatchLoader, size: int) -> Iterator[tuple[Tensor, ...]]:
    """The loader's batches, cut to at most `size` crops. More than training takes at once might not fit in memory."""
    for batch in loader:
        pieces = [tensor.split(size) for tensor in batch]
        yield from zip(*pieces, strict=True)
