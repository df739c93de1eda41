"""Watching a run: the progress bar, the log, TensorBoard and the loss curve."""

import textwrap
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from adaconv.console import log, progress
from adaconv.files import atomic_write, printable
from adaconv.model.data.samples import Mixture
from adaconv.model.family import InferenceConfig
from adaconv.model.inference.synthesis import synthesise
from adaconv.model.ops.frames import Pair
from adaconv.model.training.run_folder import SETTINGS_FILE
from adaconv.model.training.schedule import Progress, Validation
from adaconv.model.training.trainer import Trainer

CURVE_POINTS = 500  # in a whole run
SMOOTHED_POINTS = 5  # the progress bar shows the mean of the curve's last few
SMOOTHING = 0.02  # of the curve's length: the sigma of the Gaussian that smooths it in loss.png
PICTURES = 3  # held-out triplets that TensorBoard shows
STARVED_SHARE = 0.25  # of the time; a device that waits for data longer gets advice


def _as_text(folder: Path, stack: ExitStack) -> str:
    """TensorBoard takes only names that are UTF-8, so it reaches any other folder through a link."""
    if printable(folder) == str(folder):
        return str(folder)
    folder.mkdir(exist_ok=True)
    link = Path(stack.enter_context(TemporaryDirectory()), "tensorboard")
    link.symlink_to(folder.absolute())
    return str(link)


def smoothed(values: np.ndarray) -> np.ndarray:
    """The mean around each value, over as many of its neighbours as there are."""
    places = np.arange(len(values))
    weights = np.exp(-0.5 * np.square((places[:, None] - places) / max(1, SMOOTHING * len(values))))
    return weights @ values / weights.sum(1)


class Monitor:
    """Only the main process has one."""

    def __init__(self, run: Path, data: Mixture, trainer: Trainer, state: Progress, stack: ExitStack) -> None:
        self._run = run
        self._trainer = trainer
        self._state = state
        self._held_out = data.samples("val", 0) if data.has("val") else None
        board_folder = _as_text(run / "tensorboard", stack)
        self._board = stack.enter_context(SummaryWriter(board_folder, purge_step=state.step + 1))
        self._board.add_text("settings", textwrap.indent((run / SETTINGS_FILE).read_text(), "    "), state.step + 1)
        self._bar = stack.enter_context(progress("Training", 1.0))
        self._recent: list[float] = []  # the losses since the curve's last point
        self._last_point = -1
        self._waiting = 0.0  # share of the time that the device has waited for data
        self._advised = False
        self._samples_at_start = state.samples
        self._seconds_at_start = state.seconds

    def record(self, loss: float, spent: float, waited: float) -> None:
        """`waited` is how many seconds the device has waited for data since this process started."""
        state = self._state
        self._recent.append(loss)
        point = int(spent * CURVE_POINTS)
        if point > self._last_point:
            self._last_point = point
            mean_loss = float(np.mean(self._recent))
            state.losses.append((state.step, mean_loss))
            self._board.add_scalar("loss", mean_loss, state.step)
            self._board.add_scalar("learning_rate", self._trainer.optimiser.param_groups[0]["lr"], state.step)
            self._recent.clear()
        samples = state.samples - self._samples_at_start
        seconds = max(state.seconds - self._seconds_at_start, 1e-3)
        self._waiting = waited / seconds
        smooth = np.mean([value for _, value in state.losses[-SMOOTHED_POINTS:]])
        self._bar.update(spent, note=f"step {state.step:,}, loss {smooth:.3f}, {samples / seconds:,.0f} crops/s")

    def show(self, validation: Validation) -> None:
        parts = [f"loss {validation.loss:.3f}"] if validation.step else []
        if validation.psnr is not None:
            parts.append(f"validation PSNR {validation.psnr:.2f} dB (blend {validation.blend_psnr:.2f} dB)")
            self._board.add_scalar("validation/psnr", validation.psnr, validation.step)
            self._board.add_scalar("validation/blend_psnr", validation.blend_psnr, validation.step)
            self._show_pictures()
        if validation.step:
            parts.append(f"{self._waiting:.0%} of the time waiting for data")
        if parts:
            log.info("step %d: %s", validation.step, ", ".join(parts))
        if self._waiting > STARVED_SHARE and not self._advised:
            log.warning("The device is waiting for data; raise --loader-workers, or put the dataset on a local SSD")
            self._advised = True

    def _show_pictures(self) -> None:
        assert self._held_out is not None
        network = self._trainer.network.eval()
        config = InferenceConfig(self._trainer.dtype, kernel_stride=8, trained=False)
        rows = []
        for position in range(PICTURES):
            first, middle, last = self._held_out.triplet(position).astype(np.float32) / 255
            ours = synthesise(network, Pair.of(first, last), config)(0.5)
            rows.append(np.hstack([middle, (first + last) / 2, ours.clip(0, 1)]))
        network.train()
        self._board.add_image("truth, blend, ours", np.vstack(rows), self._state.step, dataformats="HWC")

    def plot(self) -> None:
        figure = Figure(figsize=(9, 3.4), layout="constrained")
        left, right = figure.subplots(1, 2)
        steps, losses = np.reshape(self._state.losses, (-1, 2)).T
        left.plot(steps, losses, linewidth=0.6, color="C0", alpha=0.3)
        left.plot(steps, smoothed(losses), color="C0")
        left.set(xlabel="step", title="Training loss")
        right.set(xlabel="step", ylabel="dB", title="Validation PSNR")
        scored = [validation for validation in self._state.validations if validation.psnr is not None]
        if scored:
            right.plot([point.step for point in scored], [point.psnr for point in scored], "o-", label="network")
            right.axhline(scored[-1].blend_psnr, color="grey", linestyle="--", label="blend")
            right.legend()
        with atomic_write(self._run / "loss.png", durable=False) as temporary:
            figure.savefig(temporary, dpi=110)
