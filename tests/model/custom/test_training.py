"""Training a user's module."""

import json
import logging
import random
import shlex
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from torch import nn

import adaconv
from adaconv import AdaconvError, Interpolator, TrainOptions, TripletDataset
from adaconv.model.ops import devices
from adaconv.model.training import validation
from adaconv.model.training.trainer import Trainer
from tests.clips import cli, pan, stored
from tests.model.custom.conftest import EXAMPLE, NET, Fade, Middle, write
from tests.model.training.conftest import same_weights

QUICK = TrainOptions(steps=4, batch_size=2, crop=32, precision="float32")
FLAGS = ("--steps", 4, "--batch-size", 2, "--crop", 32)


@pytest.fixture(autouse=True)
def short_validation(monkeypatch):
    monkeypatch.setattr(validation, "CPU_CROPS", 16)


def batches_of(dataset, module, **options):
    """What its loss is given, as (sample, frame, h, w, 3) bytes and their times."""
    seen = []

    def loss(*batch):
        seen.append(batch)
        return module.gain.square()

    module.loss = loss
    adaconv.train(dataset, "run", replace(QUICK, **options), model=module)
    *frames, times = (torch.cat(part) for part in zip(*seen, strict=True))
    return as_bytes(torch.stack(frames, 1)), times.numpy()


def as_bytes(frames):
    return (255 * frames).round().byte().movedim(-3, -1).numpy()


def origins_of(triplet, columns):
    """By brute force: each time, three frames, flips and corner that give this triplet. A pan has several."""
    side, patches = triplet.shape[1], columns["patches"]
    for flips in ((), (1,), (2,), (1, 2)):
        crops = np.flip(triplet, flips)
        places = np.argwhere(patches[..., 0] == crops[1, 0, 0, 0])
        for sample, middle, y, x in places[(patches[*places.T] == crops[1, 0, 0]).all(1)]:
            window = patches[sample, :, y : y + side, x : x + side]
            found = [[i for i, frame in enumerate(window) if np.array_equal(frame, crop)] for crop in crops]
            if all(found) and found[1] == [middle]:
                frames = [index for (index,) in found]
                first, between, last = columns["times"][sample, frames]
                yield (between - first) / (last - first), frames, flips, (y, x)


def assert_augmented(triplets, times, septuplets, *, any_time):
    columns = stored(septuplets, "train")
    nearest = [
        min(origins_of(triplet, columns), key=lambda origin, t=t: abs(origin[0] - t))
        for triplet, t in zip(triplets, times, strict=True)
    ]
    measured, frames, flips, corners = zip(*nearest, strict=True)
    assert np.allclose(times, measured if any_time else 0.5, atol=1e-5)
    assert {a + c == 2 * b for a, b, c in frames} == ({True, False} if any_time else {True})
    assert {a < c for a, _, c in frames} == {True, False} and len(set(flips)) == 4 and len(set(corners)) > 12


@pytest.mark.parametrize("module", [Fade, Middle])
def test_it_gets_flipped_and_reversed_crops_of_three_of_seven_at_their_times(septuplets, module):
    triplets, times = batches_of(septuplets, module(), batch_size=6)
    assert triplets.shape == (24, 3, 32, 32, 3)
    assert_augmented(triplets, times, septuplets, any_time=module is Fade)


def test_triplet_dataset_gives_the_same_to_a_loop_of_ones_own(septuplets):
    torch.manual_seed(0)
    timed = TripletDataset(septuplets, with_time=True, crop=32, augment=True)
    frames, times = zip(*(timed[index % len(timed)] for index in range(24)), strict=True)
    assert_augmented(as_bytes(torch.stack(frames)), torch.stack(times).numpy(), septuplets, any_time=True)
    even = TripletDataset(septuplets, crop=32, augment=True)
    assert_augmented(as_bytes(torch.stack([even[0] for _ in range(24)])), [0.5] * 24, septuplets, any_time=False)
    assert torch.equal(TripletDataset(septuplets, crop=32)[1], TripletDataset(septuplets)[1][..., 48:80, 80:112])
    with pytest.raises(AdaconvError, match="from 1 to 128"):
        TripletDataset(septuplets, crop=129)


def test_the_default_crop_fits_the_patches_and_the_multiple(dataset):
    module = Fade()
    module.multiple = 32
    triplets, _ = batches_of(dataset, module, crop=None, steps=1)
    assert triplets.shape[2:4] == (128, 128)


def test_synthetic_scenes_are_no_crops_and_lie_at_any_time(dataset):
    triplets, times = batches_of(dataset, Fade(), synthetic=1.0)
    assert np.ptp(times) > 0.3
    assert not list(origins_of(triplets[0], stored(dataset, "train")))


def test_the_default_is_charbonnier_with_adamw(dataset):
    """The first step of Adam is its rate, and the schedule starts at a twentieth."""
    triplets, times = batches_of(dataset, Fade(), steps=1)
    module = Fade(0.5)
    result = adaconv.train(dataset, "plain", replace(QUICK, steps=1, learning_rate=0.2), model=module)
    first, middle, last = triplets.swapaxes(0, 1) / 255
    made = 0.5 * (first + times[:, None, None, None] * (last - first))
    assert result.best.loss == pytest.approx(np.sqrt((made - middle) ** 2 + 1e-6).mean(), rel=1e-5)
    assert module.gain.item() == pytest.approx(0.5 * (1 - 0.01 * 0.01) + 0.01, abs=1e-6)


def test_one_wild_gradient_does_not_swamp_the_steps_after_it(dataset):
    """Unclipped, it would carry the gain downwards, against all the later gradients, for the whole run."""

    class Spiking(Fade):
        def loss(self, first, middle, last, t):
            return slopes.pop() * self.gain.sum()

    slopes = [*9 * [-1.0], 1e4]
    adaconv.train(dataset, "spiking", replace(QUICK, steps=10, learning_rate=0.01), model=(module := Spiking(1.0)))
    assert module.gain.item() > 1


class Noisy(nn.Module):
    """With all that makes a run hard to resume or to save."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(1)
        self.layers = nn.Sequential(nn.Conv2d(3, 3, 3, padding=1), nn.BatchNorm2d(3), nn.Dropout(0.3))
        self.tied, self.unused, self.frozen = self.layers[0], nn.Linear(2, 2), nn.Conv2d(3, 3, 1).requires_grad_(False)
        self.register_buffer("mask", torch.tensor(-torch.inf))

    def forward(self, first, last, t):
        jitter = random.random() + np.random.rand() if self.training else 1
        self.last_jitter = jitter
        change = self.frozen(self.layers(last - first)).view(len(first), -1).view_as(first)
        return first + 0.1 * jitter * change


def test_a_stopped_run_ends_with_the_weights_of_an_unbroken_one(dataset, monkeypatch):
    options = replace(QUICK, steps=6, synthetic=0.5)
    adaconv.train(dataset, "whole", options, model=Noisy().eval())
    seed_step = Trainer.seed_step

    def stopping(trainer, step):
        seed_step(trainer, step)
        if step == 2:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(Trainer, "seed_step", stopping)
    assert adaconv.train(dataset, "parts", options, model=Noisy()).steps == 3
    assert adaconv.train(dataset, "parts", options, model=Noisy()).finished
    assert same_weights("whole/last.safetensors", "parts/last.safetensors")
    module = Noisy()
    module.load_state_dict(load_file("parts/model.safetensors"))
    module.load_state_dict(load_file("parts/last.safetensors"))
    assert module.layers[1].num_batches_tracked == 6 and torch.equal(module.frozen.weight, Noisy().frozen.weight)


def test_mixed_precision_reaches_the_module(dataset, monkeypatch):
    monkeypatch.setattr(devices, "cpu_has_bfloat16", lambda: True)
    module, types = Noisy(), set()
    module.tied.register_forward_hook(lambda layer, _, output: types.add((layer.training, output.dtype)))
    adaconv.train(dataset, "run", replace(QUICK, steps=1, precision="auto"), model=module)
    assert {dtype for training, dtype in types if training} == {torch.bfloat16}


def test_a_run_is_continued_only_by_its_own_code_and_settings(dataset):
    write("net.py", NET)
    adaconv.train(dataset, "run", QUICK, model="net.py:Net")
    write("net.py", "# A remark.\n" + NET)
    assert adaconv.train(dataset, "run", replace(QUICK, steps=5), model="./net.py:Net").steps == 5
    with pytest.raises(AdaconvError, match="crop 32, not 48"):
        adaconv.train(dataset, "run", replace(QUICK, crop=48), model="net.py:Net")
    write("net.py", NET.replace("self.gain *", "self.gain**2 *"))
    with pytest.raises(AdaconvError, match=r"other code.*--weights run/last.safetensors"):
        adaconv.train(dataset, "run", QUICK, model="net.py:Net")


def test_the_same_module_goes_on_in_one_process_but_not_one_of_other_settings(dataset):
    module = Noisy()
    adaconv.train(dataset, "run", QUICK, model=module)
    assert adaconv.train(dataset, "run", replace(QUICK, steps=5), model=module).steps == 5
    module.layers[2].p = 0.5
    with pytest.raises(AdaconvError, match="other code"):
        adaconv.train(dataset, "run", replace(QUICK, steps=6), model=module)


def test_a_bare_run_imports_nothing_and_gives_the_flags_that_load_it(dataset, command, caplog):
    write("my net.py", "open('imported', 'w').close()\n" + NET)
    assert command("train", dataset, "--out", "run", "--model", "my net.py:Net", *FLAGS)[0] == 0
    Path("imported").unlink()
    scoring = ("evaluate", dataset, "--split", "train", "--limit", 1, "--baselines", "none")
    status, _, advice = command(*scoring, "--model", "run")
    assert status == 1 and not Path("imported").exists()
    assert "add --model 'my net.py:Net'" in command("train", dataset, "--out", "run", *FLAGS)[2]
    assert "--weights run" in command("train", dataset, "--out", "other", "--init", "run")[2]
    assert not Path("imported").exists()
    assert command(*scoring, *shlex.split(advice.split(" give ")[1]))[0] == 0
    assert "has learnt from" in caplog.text


def test_weights_are_the_start_and_bring_their_videos(dataset, caplog):
    caplog.set_level(logging.INFO)
    first = Fade(0.5)
    adaconv.train(dataset, "first", replace(QUICK, learning_rate=0.01), model=first)
    tuning = replace(QUICK, weights="first", steps=1)
    adaconv.train(dataset, "second", tuning, model=(second := Fade()))
    assert second.gain.item() == pytest.approx(first.gain.item(), abs=1e-4) and first.gain > 0.51
    assert set(json.loads(Path("second/run.json").read_text())["init_videos"]) == set(stored(dataset, "train")["video"])
    torch.save(Fade(0.1).state_dict(), "other.pt")
    with pytest.raises(AdaconvError, match="began with --weights first"):
        adaconv.train(dataset, "second", replace(tuning, weights="other.pt"), model=Fade())
    adaconv.train(dataset, "first", replace(QUICK, learning_rate=0.01, steps=6), model=first)
    with pytest.raises(AdaconvError, match="first has changed"):
        adaconv.train(dataset, "second", tuning, model=Fade())
    assert adaconv.train(dataset, "second", replace(QUICK, steps=2), model=Fade()).steps == 2


def test_a_wrong_range_that_shows_only_once_it_has_learnt_stops_the_run(dataset):
    module = Fade(0.0)
    module.loss = lambda *_: -module.gain
    with pytest.raises(AdaconvError, match="must run from 0 to 1"):
        adaconv.train(dataset, "run", replace(QUICK, learning_rate=30), model=module)


def test_the_seed_decides_the_first_weights(dataset):
    write("net.py", NET.replace("torch.ones", "torch.rand"))
    for run, seed in (("a", 0), ("b", 0), ("c", 1)):
        adaconv.train(dataset, run, replace(QUICK, steps=1, seed=seed), model="net.py:Net")
    a, b, c = (load_file(f"{run}/last.safetensors")["gain"] for run in "abc")
    assert torch.equal(a, b) and (a - c).abs().max() > 0.01


def with_loss(loss):
    module = Fade()
    module.loss = loss
    return module


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Fade(255.0), {}, "must run from 0 to 1"),
        (Fade(float("nan")), {}, "returns NaN"),
        (Fade().requires_grad_(False), {}, "no parameters to train"),
        (with_loss(nn.L1Loss()), {}, r"must take \(first, middle, last, t\)"),
        (Fade(), {"crop": 151}, "--crop 151 exceeds"),
        (Fade(), {"preset": "paper", "grid": 2}, "--preset, --grid cannot be used with --model"),
        (None, {}, "--crop cannot be used without --model"),
        ("shipped", {}, "--init takes our models"),
    ],
)
def test_a_mistake_is_named_before_the_folder_is_made(dataset, model, options, message):
    with pytest.raises(AdaconvError, match=message):
        adaconv.train(dataset, "run", replace(QUICK, **options), model=model)
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda first, *_: first, "must be a scalar"),
        (lambda first, *_: first.mean(), "no gradient"),
        (lambda first, *_: first.requires_grad_().mean() * torch.nan, "not finite"),
    ],
)
def test_a_wrong_loss_gets_one_line(dataset, loss, message):
    with pytest.raises(AdaconvError, match=message):
        adaconv.train(dataset, "run", QUICK, model=with_loss(loss))


@pytest.mark.slow
def test_the_example_learns_to_beat_the_blend_on_held_out_scenes(dataset):
    options = TrainOptions(steps=300, batch_size=4, crop=96, learning_rate=0.002, synthetic=0.8, precision="float32")
    result = adaconv.train(dataset, "run", options, model=EXAMPLE)
    assert result.start.psnr == pytest.approx(result.start.blend_psnr, abs=0.01)
    assert result.best.psnr > result.best.blend_psnr + 1
    first, middle, _, _, last = pan(99, 5, (1, -2), (150, 110))
    made = Interpolator(EXAMPLE, weights="run")(first, last, 0.25)
    blend = 0.75 * first + 0.25 * last
    assert np.square(made - middle.astype(float)).mean() < 0.25 * np.square(blend - middle).mean()


@pytest.mark.slow
def test_two_ranks_train_a_module_with_unused_parameters_on_two_datasets(dataset, septuplets):
    write("net.py", NET.replace("super().__init__()", "super().__init__(); self.unused = nn.Linear(2, 2)"))
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", 2, "--master-addr", "127.0.0.1"]
    flags = ["--out", "run", "--model", "net.py:Net", "--where", "flow > 1", *FLAGS]
    command = [*torchrun, "-m", "adaconv", "train", dataset, septuplets, *flags]
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=200)
    assert done.returncode == 0 and "4 steps" in done.stdout, done.stderr
    assert (load_file("run/last.safetensors")["gain"] != 1).all() and any(Path("run/tensorboard").iterdir())


@pytest.mark.slow
def test_compiling_gives_the_same_weights(dataset):
    write("net.py", NET)
    for run, flags in (("eager", ()), ("compiled", ("--compile",))):
        done = cli("train", dataset, "--out", run, "--model", "net.py:Net", *FLAGS, *flags)
        assert done.returncode == 0, done.stderr
    eager, compiled = (load_file(f"{run}/last.safetensors")["gain"] for run in ("eager", "compiled"))
    assert torch.allclose(eager, compiled, atol=1e-6) and (eager != 1).all()
