"""Watching a run: the progress bar, validation, TensorBoard and the loss curve."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from adaconv.console import log, progress
from adaconv.dataset.manifest import StoredDataset
from adaconv.files import atomic_write
from adaconv.model import devices
from adaconv.model.evaluation.metrics import psnr_of
from adaconv.model.inference.interpolator import synthesise
from adaconv.model.networks.kind import Effort
from adaconv.model.networks.recipe import Recipe
from adaconv.model.training.checkpoints import Progress, Validation
from adaconv.model.training.objective import Objective, batches_for

VALIDATION_CROPS = {"cpu": 256, "other": 4096}
CURVE_POINTS = 500  # in a whole run
PICTURES = 3


class Monitor:
    def __init__(self, run: Path, data: StoredDataset, recipe: Recipe, state: Progress, stack: ExitStack) -> None:
        self._run, self._recipe, self._state = run, recipe, state
        self._held_out = batches_for(recipe, data, "val") if data.shards("val") else None
        if self._held_out is None:
            log.warning("The dataset has no validation split, so the last weights count as the best")
        self._board = stack.enter_context(SummaryWriter(str(run / "tensorboard"), purge_step=state.step + 1))
        self._bar = stack.enter_context(progress("Training", 1.0))
        self._recent: list[float] = []
        self._point = -1
        self._start = (state.step, state.seconds)

    def record(self, loss: float, spent: float, processes: int) -> None:
        state = self._state
        self._recent.append(loss)
        if int(spent * CURVE_POINTS) > self._point:
            self._point = int(spent * CURVE_POINTS)
            state.losses.append((state.step, float(np.mean(self._recent))))
            self._board.add_scalar("loss", state.losses[-1][1], state.step)
            self._recent.clear()
        steps, seconds = state.step - self._start[0], state.seconds - self._start[1]
        speed = steps * self._recipe.batch_size * processes / max(seconds, 1e-3)
        smooth = np.mean([value for _, value in state.losses[-5:]])
        self._bar.update(spent, note=f"step {state.step:,}, loss {smooth:.3f}, {speed:,.0f} crops/s")

    @torch.no_grad()
    def validate(self, objective: Objective, device: torch.device, dtype: torch.dtype) -> Validation:
        """PSNR over the supervised pixels of the same held-out crops every time, beside a blend's."""
        state = self._state
        since = state.validations[-1].step if state.validations else 0
        loss = float(np.mean([value for step, value in state.losses if step > since] or state.losses[-1][1]))
        if self._held_out is None:
            return Validation(state.step, state.seconds, loss, None, None)
        crops = min(VALIDATION_CROPS["cpu" if device.type == "cpu" else "other"], 4 * len(self._held_out.samples))
        batches = (self._held_out[step] for step in range(-(-crops // self._held_out.size)))
        errors = []
        objective.eval()
        for batch in devices.on_device(batches, device):
            with devices.autocast(device, dtype):
                scored = objective(*batch)
            errors.append(
                torch.stack([(x.clamp(0, 1) - scored.truth).square().mean() for x in (scored.predicted, scored.blend)])
            )
        psnr, blend = (psnr_of(255**2 * error) for error in torch.stack(errors).mean(0).tolist())
        self._show_pictures(objective, dtype)
        objective.train()
        self._board.add_scalar("validation/psnr", psnr, state.step)
        self._board.add_scalar("validation/blend_psnr", blend, state.step)
        log.info("step %d: loss %.3f, validation PSNR %.2f dB (blend %.2f dB)", state.step, loss, psnr, blend)
        return Validation(state.step, state.seconds, loss, psnr, blend)

    def _show_pictures(self, objective: Objective, dtype: torch.dtype) -> None:
        assert self._held_out is not None
        rows = []
        for position in range(PICTURES):
            first, middle, last = self._held_out.samples.triplet(position).astype(np.float32) / 255
            ours = synthesise(objective.network, first, last, Effort(dtype, kernel_stride=8))(0.5)
            rows.append(np.hstack([middle, (first + last) / 2, ours.clip(0, 1)]))
        self._board.add_image("truth, blend, ours", np.vstack(rows), self._state.step, dataformats="HWC")

    def plot(self) -> None:
        figure = Figure(figsize=(9, 3.4), layout="constrained")
        left, right = figure.subplots(1, 2)
        left.plot(*zip(*self._state.losses, strict=True), linewidth=1)
        left.set(xlabel="step", title="Training loss")
        right.set(xlabel="step", ylabel="dB", title="Validation PSNR")
        if scored := [v for v in self._state.validations if v.psnr is not None]:
            right.plot([v.step for v in scored], [v.psnr for v in scored], "o-", label="network")
            right.axhline(scored[-1].blend_psnr, color="grey", linestyle="--", label="blend")
            right.legend()
        with atomic_write(self._run / "loss.png", durable=False) as temporary:
            figure.savefig(temporary, dpi=110)
