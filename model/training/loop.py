"""The training loop."""

import math
import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from threading import Event

import torch
from torch import Tensor, nn

from adaconv.console import log
from adaconv.errors import AdaconvError, is_out_of_memory
from adaconv.files import names_in
from adaconv.locks import exclusive
from adaconv.model.custom.fingerprint import ignoring_own_changes
from adaconv.model.custom.network import CustomNetwork
from adaconv.model.model_files import MODEL_FILE, TrainingVideos
from adaconv.model.training.distributed import join_process_group
from adaconv.model.training.loader import (
    BatchLoader,
    default_workers,
    fit_workers,
    refuse_unguarded_script,
    stop_requests,
)
from adaconv.model.training.monitor import Monitor
from adaconv.model.training.options import TrainOptions
from adaconv.model.training.run_folder import CHECKPOINT, LOCK, restore_checkpoint, save_run
from adaconv.model.training.schedule import Budget, Progress, Validation
from adaconv.model.training.setup import (
    RunPlan,
    batches_to_skip,
    check_data,
    make_plan,
    open_mixture,
    record_plan,
)
from adaconv.model.training.trainer import Trainer, batches_for
from adaconv.model.training.validation import Validator

CHECKPOINT_SECONDS = 120
GPU_SYNC_STEPS = 25  # on a GPU the loss is read only this often, since reading it makes the host wait


@dataclass(frozen=True)
class TrainResult:
    model: Path
    steps: int
    seconds: float
    best: Validation | None
    finished: bool  # False after Ctrl-C or SIGTERM
    start: Validation | None = None  # of the weights that a fine-tuning or a user's own network started from


def train(
    dataset: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    out: str | os.PathLike[str],
    options: TrainOptions | None = None,
    *,
    model: nn.Module | str | None = None,
) -> TrainResult:
    """Train on a dataset or several, or continue the run in `out`. The best weights go to `out/model.safetensors`.

    `model` is your own torch module, which is trained in place, or "FILE.py:NAME" or "package.module:NAME" of a class
    or function that makes it. Without one, a preset is trained.

    Returns how far the run came; Ctrl-C and SIGTERM save it and return early. Raises `AdaconvError` for a
    damaged dataset, an `out` that holds something else, a device that cannot be used, or a loss that diverges.
    """
    refuse_unguarded_script()
    options = options or TrainOptions()
    run = Path(out)
    folders = names_in(dataset)
    data = open_mixture([Path(folder) for folder in folders], options)
    with ExitStack() as stack:
        group = stack.enter_context(join_process_group(options.device))
        plan = make_plan(run, data, options, group, model)
        check_data(plan, group)
        stack.enter_context(_explaining_out_of_memory(run, plan.recipe.batch_size))
        if isinstance(plan.start, CustomNetwork):
            stack.enter_context(ignoring_own_changes(plan.start.code))
            # Tried on one batch now, so that a mistake in it leaves the run's folder as it was.
            triplets, _ = batches_for(plan.recipe, plan.data, "train")[0]
            plan.start.to_device(group.device).check_trainable(triplets)
        if group.is_main:
            stack.enter_context(exclusive(run / LOCK, f"another training is running in {run}"))
            record_plan(plan)
        trainer = Trainer(plan.recipe, options, group, plan.start)
        state = restore_checkpoint(run, trainer)
        finished = plan.budget.is_finished(state)
        if state.step and group.is_main:
            news = "is complete; raise --steps or --minutes to go on" if finished else "continues"
            log.info("The run in %s, at step %d, %s", run, state.step, news)
        if not finished:
            loop = _open_loop(plan, trainer, state, options.loader_workers, stack)
            loop.train(validate_first=plan.start is not None)
    start = next((validation for validation in state.validations if not validation.step), None)
    return TrainResult(run / MODEL_FILE, state.step, state.seconds, state.best, plan.budget.is_finished(state), start)


@dataclass(frozen=True)
class _Loop:
    run: Path
    trainer: Trainer
    state: Progress
    budget: Budget
    loader: BatchLoader
    validate: Validator
    monitor: Monitor | None  # only the main process has one
    stop: Event
    learnt: TrainingVideos

    def train(self, *, validate_first: bool) -> None:
        """Take steps until the budget is spent or a stop is asked for. Validate and save on the way and at the end."""
        state, budget = self.state, self.budget
        batches = iter(self.loader)
        started = time.monotonic() - state.seconds
        saved_at = state.seconds
        stopping, is_compiling = False, self.trainer.is_compiled
        validating = self._validation_is_due() or (validate_first and not state.validations)
        while True:
            if validating or stopping or state.seconds - saved_at > CHECKPOINT_SECONDS:
                self._require_finite(self.trainer.has_finite_weights())
                if validating:
                    completed = self._validate()
                    if not completed:  # it is still due when the run resumes
                        stopping = True
                self._save()
                saved_at = state.seconds
            if stopping or budget.spent(state) >= 1:
                return

            own_loss = self._take_steps(batches)
            if is_compiling:  # that may take minutes, which are no part of the budget or the schedule
                started, is_compiling = time.monotonic() - state.seconds, False

            # Means over the processes, so that all take the same clock and the same decision to stop.
            own_values = [time.monotonic() - started, self.loader.waited, self.stop.is_set()]
            values = torch.cat([own_loss[None], torch.tensor(own_values, device=self.trainer.group.device)])
            loss, state.seconds, waited, share_stopping = self.trainer.group.mean(values)
            self._require_finite(math.isfinite(loss))
            stopping = share_stopping > 0
            validating = self._validation_is_due()
            if self.monitor:
                self.monitor.record(loss, budget.spent(state), waited)

    def _take_steps(self, batches: Iterator[list[Tensor]]) -> Tensor:
        """One step on a CPU, and several on a GPU. Returns their mean loss, which is still on the device."""
        count = 1 if self.trainer.group.device.type == "cpu" else GPU_SYNC_STEPS
        if self.budget.steps:
            count = min(count, self.budget.steps - self.state.step)
        losses = []
        for batch in islice(batches, count):
            self.trainer.seed_step(self.state.step)
            losses.append(self.trainer.step(batch, self.budget.spent(self.state)))
            self.state.step += 1
            self.state.samples += self.state.batch
        return self.trainer.mean_loss(losses)

    def _validation_is_due(self) -> bool:
        return self.budget.validation_is_due(self.state, self.validate.least_interval)

    def _validate(self) -> bool:
        """Score the network, and record and show the result. Returns False if a stop cut it short."""
        validation = self.validate(self.state)
        if validation is None:
            return False
        self._require_finite(validation.psnr is None or math.isfinite(validation.psnr))
        self.state.validations.append(validation)
        if self.monitor:
            self.monitor.show(validation)
        return True

    def _save(self) -> None:
        if self.monitor:
            save_run(self.run, self.trainer, self.state, self.learnt)
            self.monitor.plot()

    def _require_finite(self, finite: bool) -> None:
        if not finite:
            raise AdaconvError(
                f"training diverged: the loss or the weights are not finite at step {self.state.step}. "
                f"{_checkpoint_note(self.run)}"
                "Start again in another --out with a lower --learning-rate, or with --precision float32",
            )


def _open_loop(plan: RunPlan, trainer: Trainer, state: Progress, workers: int | None, stack: ExitStack) -> _Loop:
    """Set up the batches of training and of validation, and the monitor. `stack` closes them."""
    group = trainer.group
    skipped = batches_to_skip(state, plan.recipe, group, plan.recorded)
    training = batches_for(plan.recipe, plan.data, "train", group.rank, group.world_size, skipped)
    stop = stack.enter_context(stop_requests())
    held_out = plan.validation_crops.batches(plan.recipe, plan.validation)

    if workers is None:
        workers = default_workers(group, from_disk=plan.data.exceeds_memory)
    sources = [training] if held_out is None else [training, held_out]
    workers = fit_workers(workers, sources, group)

    loader = BatchLoader(training, range(state.step, sys.maxsize), workers, group, stop)
    stack.enter_context(closing(loader))
    validate = Validator(held_out, plan.validation_crops.crops, trainer, workers, stop)
    stack.enter_context(closing(validate))
    monitor = Monitor(plan.run, plan.validation, trainer, state, stack) if group.is_main else None
    return _Loop(plan.run, trainer, state, plan.budget, loader, validate, monitor, stop, plan.learnt)


def _checkpoint_note(run: Path) -> str:
    return "The last checkpoint is untouched. " if (run / CHECKPOINT).exists() else ""


@contextmanager
def _explaining_out_of_memory(run: Path, batch_size: int) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        message = f"out of memory with --batch-size {batch_size}. {_checkpoint_note(run)}Lower --batch-size"
        raise AdaconvError(message) from None
