"""The training loop."""

import math
import os
import sys
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import torch
from torch.utils.data import DataLoader

from adaconv.console import log
from adaconv.dataset.manifest import StoredDataset, open_dataset
from adaconv.errors import AdaconvError
from adaconv.files import exclusive, remove_partial_files
from adaconv.model import devices
from adaconv.model.networks.model_files import MODEL_FILE
from adaconv.model.networks.presets import DEFAULT_MINUTES, DEFAULT_STEPS
from adaconv.model.training import checkpoints
from adaconv.model.training.checkpoints import Progress, Validation
from adaconv.model.training.distributed import join_process_group
from adaconv.model.training.learner import Learner
from adaconv.model.training.monitor import Monitor
from adaconv.model.training.objective import batches_for
from adaconv.model.training.options import TrainOptions
from adaconv.model.training.schedule import Budget
from adaconv.model.training.setup import check_shards, choose_preset
from adaconv.model.training.signals import prepare_loader_worker, stop_requests

CHECKPOINT_SECONDS = 120
GPU_SYNC_STEPS = 25  # between looks at the loss, each of which makes the host wait


@dataclass(frozen=True)
class TrainResult:
    model: Path
    steps: int
    seconds: float
    best: Validation | None
    finished: bool  # False after Ctrl-C or SIGTERM


def train(
    dataset: str | os.PathLike[str], out: str | os.PathLike[str], options: TrainOptions | None = None
) -> TrainResult:
    """Train on a dataset, or continue the run in `out`. The best weights go to `out/model.safetensors`.

    Returns how far the run came; Ctrl-C and SIGTERM save it and return early. Raises `AdaconvError` for a
    damaged dataset, an `out` that holds something else, a device that cannot be used, or a loss that diverges.
    """
    options, run, data = options or TrainOptions(), Path(out), open_dataset(Path(dataset))
    with ExitStack() as stack:
        group = stack.enter_context(join_process_group(options.device))
        preset = choose_preset(options, group, checkpoints.recorded_settings(run))
        recipe = options.recipe(preset, data.manifest.settings.patch_size)
        if group.is_main:
            check_shards(data)
            stack.enter_context(exclusive(run / checkpoints.LOCK, f"another training is running in {run}"))
            remove_partial_files(run)
            checkpoints.record_settings(run, preset, recipe, data)
        minutes = options.minutes or DEFAULT_MINUTES.get(preset)
        budget = Budget(options.steps or (None if minutes else DEFAULT_STEPS), 60 * (minutes or 0))
        learner = Learner(recipe, options, group)
        state = checkpoints.restore_checkpoint(run, learner.network, learner.optimiser)
        if state.step and group.is_main:
            news = "is complete; raise --steps or --minutes to go on" if budget.spent(state) >= 1 else "continues"
            log.info("The run in %s, at step %d, %s", run, state.step, news)
        if budget.spent(state) < 1:
            monitor = Monitor(run, data, recipe, state, stack) if group.is_main else None
            _loop(run, learner, _loader(data, learner, state, options), state, budget, monitor)
    return TrainResult(run / MODEL_FILE, state.step, state.seconds, state.best, budget.spent(state) >= 1)


def _loop(
    run: Path, learner: Learner, loader: DataLoader, state: Progress, budget: Budget, monitor: Monitor | None
) -> None:
    group = learner.group
    interval = 1 if group.device.type == "cpu" else GPU_SYNC_STEPS
    losses, due = [], budget.validations_due(state)
    started, saved_at = time.monotonic() - state.seconds, state.seconds
    with stop_requests() as stop:
        for batch in devices.on_device(loader, group.device):
            losses.append(learner.step(batch, budget.spent(state)))
            state.step += 1
            if state.step % interval and state.step != budget.steps:
                continue

            # All processes take the same clock and the same decision to stop.
            local = torch.tensor([time.monotonic() - started, stop.is_set()], device=group.device)
            loss, state.seconds, stopping = group.mean(torch.cat([torch.stack(losses).mean()[None], local]))
            _require_finite(math.isfinite(loss), run, state)
            losses.clear()
            due, was_due, finished = budget.validations_due(state), due, budget.spent(state) >= 1
            validating = due > was_due or finished
            if monitor:
                monitor.record(loss, budget.spent(state), group.world_size)
            if monitor and (validating or stopping or state.seconds - saved_at > CHECKPOINT_SECONDS):
                _require_finite(all(x.isfinite().all() for x in learner.network.state_dict().values()), run, state)
                if validating:
                    state.validations.append(monitor.validate(learner.objective, group.device, learner.dtype))
                    _require_finite(math.isfinite(state.validations[-1].psnr or 0), run, state)
                checkpoints.save_run(run, learner.network, learner.optimiser, state)
                monitor.plot()
                saved_at = state.seconds
            if stopping or finished:
                return


def _loader(data: StoredDataset, learner: Learner, state: Progress, options: TrainOptions) -> DataLoader:
    group, workers = learner.group, options.loader_workers
    if workers is None:
        workers = 0 if group.device.type == "cpu" else min(8, (os.cpu_count() or 1) // group.world_size)
    return DataLoader(
        batches_for(learner.recipe, data, "train", group.rank, group.world_size),
        batch_size=None,
        sampler=range(state.step, sys.maxsize),
        num_workers=workers,
        worker_init_fn=prepare_loader_worker,
        pin_memory=group.device.type == "cuda",
    )


def _require_finite(finite: bool, run: Path, state: Progress) -> None:
    if not finite:
        kept = "The last checkpoint is untouched. " if (run / checkpoints.CHECKPOINT).exists() else ""
        raise AdaconvError(
            f"training diverged: the loss or the weights are not finite at step {state.step}. {kept}"
            "Start again in another --out with a lower --learning-rate, or with --precision float32",
        )
