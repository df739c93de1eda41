"""Scoring the same held-out crops each time, shared among the ranks."""

from dataclasses import dataclass, replace
from itertools import chain
from threading import Event

import numpy as np
import torch
from torch import Tensor

from adaconv.console import log
from adaconv.model.data.loader import Batches
from adaconv.model.data.mixture import Mixture
from adaconv.model.devices.precision import autocast, float32_mode
from adaconv.model.evaluation.metrics import psnr_of
from adaconv.model.networks.presets import PRESETS, Preset
from adaconv.model.networks.recipe import Recipe
from adaconv.model.training.feed import Feed
from adaconv.model.training.learner import Learner
from adaconv.model.training.objective import batches_for
from adaconv.model.training.progress import Progress, Validation

CPU_CROPS, GPU_CROPS = 256, 4096
CROPS_PER_SAMPLE = 4  # at most
STEPS_PER_BATCH = 12  # of training, at least, for each batch of validation; that keeps it under 5% of the time


@dataclass(frozen=True)
class HeldOut:
    """Which crops a run validates on. It keeps them whatever its batch size and device, so that its scores compare."""

    crops: int  # at least, if there are enough samples
    drawn_together: int  # crops from one random sequence

    @classmethod
    def of(cls, preset: Preset, device: torch.device, begun: dict | None) -> "HeldOut":
        if begun and "validation" in begun:
            return cls(**begun["validation"])
        crops = CPU_CROPS if device.type == "cpu" else GPU_CROPS
        return cls(crops, begun["batch_size"] if begun else PRESETS[preset].batch_size)  # format 1 went by the batch

    def batches(self, recipe: Recipe, data: Mixture) -> Batches | None:
        if not data.shards("val"):
            return None
        return batches_for(replace(recipe, batch_size=self.drawn_together), data, "val")


class Validator:
    def __init__(self, batches: Batches | None, crops: int, learner: Learner, workers: int, stop: Event) -> None:
        self._learner, self._stop, group = learner, stop, learner.group
        self.feed: Feed | None = None
        self.least_interval = 0  # steps
        if batches is not None:
            count = -(-min(crops, CROPS_PER_SAMPLE * len(batches.samples)) // batches.size)
            self.feed = Feed(batches, range(group.rank, count, group.world_size), workers, group, stop)
            passes = -(-count * batches.size // (learner.recipe.batch_size * group.world_size))
            self.least_interval = STEPS_PER_BATCH * passes
        elif group.is_main:
            log.warning("The dataset has no validation split, so the last weights count as the best")

    def close(self) -> None:
        if self.feed:
            self.feed.close()

    @torch.no_grad()
    def __call__(self, state: Progress) -> Validation | None:
        """PSNR over the supervised pixels, beside a blend's. None if a stop was asked for before it ended."""
        learner, group = self._learner, self._learner.group
        since = state.validations[-1].step if state.validations else 0
        losses = [value for step, value in state.losses if step > since] or [value for _, value in state.losses[-1:]]
        loss = float(np.mean(losses or 0))
        if self.feed is None:
            return Validation(state.step, state.seconds, loss, None, None)
        group.broadcast(learner.network.buffers())  # batch normalisation's statistics differ from rank to rank
        totals = torch.zeros(4, device=group.device)  # our squared error, a blend's, crops, ranks that stopped
        learner.objective.eval()
        # No more crops go through the network at once than in training, since memory may be short.
        parts = (zip(*(x.split(learner.recipe.batch_size) for x in batch), strict=True) for batch in self.feed)
        for part in chain.from_iterable(parts):
            if self._stop.is_set():
                totals[3] = 1
                break
            totals[:2] += len(part[0]) * self._squared_errors(part)
            totals[2] += len(part[0])
        learner.objective.train()
        ours, blend, crops, stopped = group.mean(totals)
        if stopped:
            return None
        return Validation(state.step, state.seconds, loss, *(psnr_of(255**2 * sum_ / crops) for sum_ in (ours, blend)))

    def _squared_errors(self, batch: tuple[Tensor, ...]) -> Tensor:
        """The network's mean, and a blend's."""
        learner, device = self._learner, self._learner.group.device
        with autocast(device, learner.dtype), float32_mode(device, learner.precision):
            scored = learner.objective(*batch)
        return torch.stack([(x.clamp(0, 1) - scored.truth).square().mean() for x in (scored.predicted, scored.blend)])
