"""The training loop."""

import math
import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict, dataclass
from itertools import islice
from pathlib import Path
from threading import Event

import torch

from adaconv.console import log
from adaconv.errors import AdaconvError
from adaconv.files import check_target, remove_partial_files
from adaconv.locks import exclusive
from adaconv.model.devices.memory import is_out_of_memory
from adaconv.model.networks.model_files import MODEL_FILE
from adaconv.model.networks.presets import DEFAULT_MINUTES, DEFAULT_STEPS
from adaconv.model.training import checkpoints, run_settings
from adaconv.model.training.distributed import join_process_group
from adaconv.model.training.feed import Feed, default_workers, fit_workers, refuse_unguarded_script
from adaconv.model.training.first_weights import starting_model
from adaconv.model.training.learner import Learner
from adaconv.model.training.monitor import Monitor
from adaconv.model.training.objective import batches_for
from adaconv.model.training.options import TrainOptions
from adaconv.model.training.progress import Progress, Validation
from adaconv.model.training.schedule import Budget
from adaconv.model.training.setup import (
    batches_to_skip,
    check_shards,
    choose_preset,
    choose_recipe,
    describe_mixture,
    open_mixture,
    warn_of_slow_training,
)
from adaconv.model.training.signals import stop_requests
from adaconv.model.training.validation import HeldOut, Validator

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
    dataset: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    out: str | os.PathLike[str],
    options: TrainOptions | None = None,
) -> TrainResult:
    """Train on a dataset or several, or continue the run in `out`. The best weights go to `out/model.safetensors`.

    Returns how far the run came; Ctrl-C and SIGTERM save it and return early. Raises `AdaconvError` for a
    damaged dataset, an `out` that holds something else, a device that cannot be used, or a loss that diverges.
    """
    refuse_unguarded_script()
    options, run = options or TrainOptions(), Path(out)
    folders = [dataset] if isinstance(dataset, str | os.PathLike) else dataset
    data = open_mixture([Path(folder) for folder in folders], options)
    with ExitStack() as stack:
        group = stack.enter_context(join_process_group(options.device))
        recorded = run_settings.recorded_settings(run)
        check_target(run / MODEL_FILE)
        begun = recorded if (run / checkpoints.CHECKPOINT).exists() else None
        start, origin = starting_model(options.init, run, begun)
        preset = choose_preset(options, group, recorded, start)
        recipe = choose_recipe(options, preset, data, begun, start)
        held_out = HeldOut.of(preset, group.device, begun)
        for one in data.datasets:
            check_shards(one, group, run)
        if group.is_main:
            stack.enter_context(exclusive(run / run_settings.LOCK, f"another training is running in {run}"))
            remove_partial_files(run)
            run_settings.record_settings(run, preset, recipe, data, begun, origin | {"validation": asdict(held_out)})
            describe_mixture(data)
            warn_of_slow_training(recipe, data)
        minutes = options.minutes or DEFAULT_MINUTES.get(preset)
        budget = Budget(options.steps or (None if minutes else DEFAULT_STEPS), 60 * (minutes or 0))
        stack.enter_context(_naming_lack_of_memory(run, recipe.batch_size))
        learner = Learner(recipe, options, group, start)
        state = checkpoints.restore_checkpoint(run, learner)
        if state.step and group.is_main:
            news = "is complete; raise --steps or --minutes to go on" if budget.is_finished(state) else "continues"
            log.info("The run in %s, at step %d, %s", run, state.step, news)
        if not budget.is_finished(state):
            skipped = batches_to_skip(state, recipe, group, recorded)
            source = batches_for(recipe, data, "train", group.rank, group.world_size, skipped)
            stop = stack.enter_context(stop_requests())
            workers = default_workers(group) if options.loader_workers is None else options.loader_workers
            crops = held_out.batches(recipe, data)
            workers = fit_workers(workers, [source] if crops is None else [source, crops], group)
            feed = stack.enter_context(closing(Feed(source, range(state.step, sys.maxsize), workers, group, stop)))
            validate = stack.enter_context(closing(Validator(crops, held_out.crops, learner, workers, stop)))
            monitor = Monitor(run, data, learner, state, stack) if group.is_main else None
            _loop(run, learner, state, budget, feed, validate, monitor, stop, validate_first=start is not None)
    return TrainResult(run / MODEL_FILE, state.step, state.seconds, state.best, budget.is_finished(state))


def _loop(
    run: Path,
    learner: Learner,
    state: Progress,
    budget: Budget,
    feed: Feed,
    validate: Validator,
    monitor: Monitor | None,
    stop: Event,
    *,
    validate_first: bool,
) -> None:
    group = learner.group
    batches, interval = iter(feed), 1 if group.device.type == "cpu" else GPU_SYNC_STEPS
    started, saved_at, stopping = time.monotonic() - state.seconds, state.seconds, False
    validating = budget.validation_is_due(state, validate.least_interval) or (validate_first and not state.validations)
    while True:
        if validating or stopping or state.seconds - saved_at > CHECKPOINT_SECONDS:
            _require_finite(all(x.isfinite().all() for x in learner.network.state_dict().values()), run, state)
            if validating and (validation := validate(state)):
                _require_finite(math.isfinite(validation.psnr or 0), run, state)
                state.validations.append(validation)
                if monitor:
                    monitor.show(validation)
            elif validating:  # it was cut short, and is still due when the run resumes
                stopping = True
            if monitor:
                checkpoints.save_run(run, learner, state)
                monitor.plot()
            saved_at = state.seconds
        if stopping or budget.spent(state) >= 1:
            return

        losses = []
        for batch in islice(batches, min(interval, (budget.steps or sys.maxsize) - state.step)):
            losses.append(learner.step(batch, budget.spent(state)))
            state.step += 1
            state.samples += state.batch

        # All processes take the same clock and the same decision to stop.
        local = torch.tensor([time.monotonic() - started, feed.waited, stop.is_set()], device=group.device)
        loss, state.seconds, waited, stops = group.mean(torch.cat([learner.mean_loss(losses)[None], local]))
        _require_finite(math.isfinite(loss), run, state)
        stopping, validating = stops > 0, budget.validation_is_due(state, validate.least_interval)
        if monitor:
            monitor.record(loss, budget.spent(state), waited)


def _kept(run: Path) -> str:
    return "The last checkpoint is untouched. " if (run / checkpoints.CHECKPOINT).exists() else ""


def _require_finite(finite: bool, run: Path, state: Progress) -> None:
    if not finite:
        raise AdaconvError(
            f"training diverged: the loss or the weights are not finite at step {state.step}. {_kept(run)}"
            "Start again in another --out with a lower --learning-rate, or with --precision float32",
        )


@contextmanager
def _naming_lack_of_memory(run: Path, batch_size: int) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        raise AdaconvError(f"out of memory with --batch-size {batch_size}. {_kept(run)}Lower --batch-size") from None
