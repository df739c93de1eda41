"""Distil a narrower network from the shipped one, and score both on held-out crops as it learns.

The student starts as a copy of the shipped network. The channels that it is to lose fade out over the first steps, so
that the others can take over their work, and are then cut off. With --out, the same command continues a run.
"""

import argparse
import math
from contextlib import ExitStack
from copy import deepcopy
from pathlib import Path
from statistics import fmean

import torch
from torch import Tensor, nn

from adaconv import DatasetSettings
from adaconv.dataset.manifest import open_dataset
from adaconv.files import atomic_write
from adaconv.model.data.loader import Batches
from adaconv.model.data.mixture import Mixture
from adaconv.model.evaluation.metrics import psnr_of
from adaconv.model.networks.aligned.architecture import AlignedArchitecture
from adaconv.model.networks.aligned.kernels import AlignedKernels
from adaconv.model.networks.aligned.loss import CHOICE_WEIGHT, MOTION_KNEE, MOTION_WEIGHT
from adaconv.model.networks.aligned.network import AlignedNetwork
from adaconv.model.networks.losses import log_error
from adaconv.model.networks.model_files import MODEL_FILE, load_model, save_model
from adaconv.model.networks.presets import PRESETS
from adaconv.model.training.muon import ConvMuon
from adaconv.model.training.objective import batches_for
from adaconv.model.training.schedule import learning_rate_factor
from adaconv.system import keep_freed_memory
from benchmarks.harness import dataset_of, scratch

SETTINGS = DatasetSettings(samples=8000, patches_per_triplet=6, patch_size=256, max_flow=96, seed=204)
RECIPE = PRESETS["aligned"]
PEAK_RATE = 1e-3
FADING = 0.15  # share of the steps
IMITATION_WEIGHT, IMITATION_NOISE = 0.5, 1.0  # of the error against the teacher's frame; see `log_error`
STAGE = 500  # steps from one checkpoint and score to the next
VALIDATION_BATCHES = 40


def fading_channels(wide: nn.Module, narrow: nn.Module) -> Tensor:
    """Multiply the channels of `wide` that `narrow` lacks by a gain, which is returned for the caller to change."""
    gain = torch.ones(())

    def fade_beyond(kept: int, layer: nn.Conv2d) -> None:
        stays = (torch.arange(layer.out_channels) < kept)[:, None, None]
        layer.register_forward_hook(lambda _layer, _inputs, output: output * torch.where(stays, 1, gain))

    for layer, counterpart in zip(wide.modules(), narrow.modules(), strict=True):
        if isinstance(layer, nn.Conv2d) and isinstance(counterpart, nn.Conv2d):
            fade_beyond(counterpart.out_channels, layer)
    return gain


def cut_down(wide: nn.Module, narrow: nn.Module) -> None:
    """Give `narrow` the first channels of `wide`."""
    for name, weight in narrow.state_dict().items():
        weight.copy_(wide.get_parameter(name).detach()[tuple(map(slice, weight.shape))])


def kernels_of(network: nn.Module, batch: tuple[Tensor, ...]) -> tuple[AlignedKernels, Tensor]:
    """The network's kernels, and the true frames."""
    frames, hypotheses, cues, t, origin, truth, _ = batch
    return network(frames / 255, hypotheses, cues, t, origin), truth / 255


def distillation_loss(student: nn.Module, teacher: nn.Module, batch: tuple[Tensor, ...]) -> Tensor:
    """The error against the true frame, and against the teacher's frame, motion and choice among candidates."""
    ours, truth = kernels_of(student, batch)
    theirs, _ = kernels_of(teacher, batch)
    assert ours.choices
    assert theirs.choices
    made = ours.apply()
    imitation = log_error(made, theirs.apply(), IMITATION_NOISE)
    distances = (ours.offsets[..., ::2, ::2] - theirs.offsets[..., ::2, ::2]).abs().flatten(1).mean(1)
    motion = torch.log1p(4 * distances / MOTION_KNEE).mean()  # as `motion_loss`: whole motions, summed over two axes
    choice = -(theirs.choices.weights * ours.choices.weights.clamp_min(1e-8).log()).sum(2).mean()
    return log_error(made, truth) + IMITATION_WEIGHT * imitation + MOTION_WEIGHT * motion + CHOICE_WEIGHT * choice


@torch.no_grad()
def held_out_psnr(network: nn.Module, batches: list[tuple[Tensor, ...]]) -> float:
    """The mean of each crop's own PSNR."""
    errors = []
    for batch in batches:
        kernels, truth = kernels_of(network, batch)
        difference = 255 * (kernels.apply().clamp(0, 1) - truth)
        errors += difference.square().mean((1, 2, 3)).tolist()
    return fmean(map(psnr_of, errors))


def distil(narrow: AlignedNetwork, training: Batches, validation: Batches, steps: int, checkpoint: Path) -> None:
    teacher = load_model().to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    wide = deepcopy(teacher).requires_grad_()
    gain = fading_channels(wide, narrow)
    optimisers = {network: ConvMuon(network, PEAK_RATE, torch.float32) for network in (wide, narrow)}
    kept = [wide, narrow, *optimisers.values()]
    first_step, fading_steps = 0, math.ceil(FADING * steps)
    flags = f"--steps {steps} --channels {' '.join(map(str, narrow.architecture.channels))}"
    if checkpoint.exists():
        first_step, begun_with, *states = torch.load(checkpoint)
        if begun_with != flags:
            raise SystemExit(f"{checkpoint.parent} holds a run with {begun_with}; repeat that, or use another --out")
        for part, state in zip(kept, states, strict=True):
            part.load_state_dict(state)
    held_out = [validation[number] for number in range(VALIDATION_BATCHES)]
    print(f"shipped: {held_out_psnr(teacher, held_out):.3f} dB", flush=True)

    for step in range(first_step, steps):
        gain.fill_(max(0, 1 - step / fading_steps) ** 2)
        if step == fading_steps:
            cut_down(wide, narrow)
        student = wide if step < fading_steps else narrow
        optimiser = optimisers[student]
        optimiser.param_groups[0]["lr"] = PEAK_RATE * learning_rate_factor(step / steps)
        optimiser.zero_grad()
        distillation_loss(student, teacher, training[step]).backward()
        if RECIPE.clip:
            nn.utils.clip_grad_norm_(student.parameters(), RECIPE.clip)
        optimiser.step()
        if (step + 1) % STAGE == 0 or step + 1 == steps:
            with atomic_write(checkpoint) as temporary:
                torch.save([step + 1, flags, *(part.state_dict() for part in kept)], temporary)
            print(f"student, step {step + 1}: {held_out_psnr(student, held_out):.3f} dB", flush=True)


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("sources", type=Path, nargs="+", help="folders of videos, or datasets of 256 px patches")
    arguments.add_argument("--out", type=Path, help="keep the student in this folder, which --model takes")
    arguments.add_argument("--channels", type=int, nargs=4, default=(16, 32, 48, 64))
    arguments.add_argument("--steps", type=int, default=10_000)
    options = arguments.parse_args()
    if options.steps < 2:
        arguments.error("--steps must be at least 2: one to fade, and one after the cut")
    widest = AlignedArchitecture().channels
    if not all(0 < count <= most for count, most in zip(options.channels, widest, strict=True)):
        arguments.error(f"--channels must each be from 1 to the shipped model's, which are {widest}")
    keep_freed_memory()
    narrow = AlignedNetwork(AlignedArchitecture(channels=tuple(options.channels)))
    narrow.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    with ExitStack() as stack:
        folders = [stack.enter_context(dataset_of(source, SETTINGS)) for source in options.sources]
        data = Mixture(tuple(map(open_dataset, folders)), None)
        out = options.out or stack.enter_context(scratch())
        out.mkdir(parents=True, exist_ok=True)
        training, validation = batches_for(RECIPE, data, "train"), batches_for(RECIPE, data, "val")
        distil(narrow, training, validation, options.steps, out / "distilling.pt")
        save_model(out / MODEL_FILE, narrow)


if __name__ == "__main__":
    main()
