"""Scoring the same held-out crops each time, shared among the ranks."""

from threading import Event

import numpy as np
import torch

from adaconv.console import log
from adaconv.dataset.manifest import StoredDataset
from adaconv.model import devices
from adaconv.model.evaluation.metrics import psnr_of
from adaconv.model.training.feed import Feed
from adaconv.model.training.learner import Learner
from adaconv.model.training.objective import batches_for
from adaconv.model.training.progress import Progress, Validation

CPU_CROPS, GPU_CROPS = 256, 4096
STEPS_PER_BATCH = 12  # of training, at least, for each batch of validation; that keeps it under 5% of the time


class Validator:
    def __init__(self, data: StoredDataset, learner: Learner, workers: int, stop: Event) -> None:
        self._learner, self._stop, group = learner, stop, learner.group
        self.feed: Feed | None = None
        self.least_interval = 0  # steps
        if data.shards("val"):
            batches = batches_for(learner.recipe, data, "val")
            crops = min(CPU_CROPS if group.device.type == "cpu" else GPU_CROPS, 4 * len(batches.samples))
            count = -(-crops // batches.size)
            self.feed = Feed(batches, range(group.rank, count, group.world_size), workers, group, stop)
            self.least_interval = STEPS_PER_BATCH * -(-count // group.world_size)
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
        totals = torch.zeros(4, device=group.device)  # our squared error, a blend's, batches, ranks that stopped
        learner.objective.eval()
        for batch in self.feed:
            if self._stop.is_set():
                totals[3] = 1
                break
            with devices.autocast(group.device, learner.dtype), devices.float32_mode(group.device, learner.precision):
                scored = learner.objective(*batch)
            totals[:2] += torch.stack(
                [(x.clamp(0, 1) - scored.truth).square().mean() for x in (scored.predicted, scored.blend)]
            )
            totals[2] += 1
        learner.objective.train()
        ours, blend, batches, stopped = group.mean(totals)
        if stopped:
            return None
        return Validation(
            state.step, state.seconds, loss, *(psnr_of(255**2 * error / batches) for error in (ours, blend))
        )
