import json
import os
import shutil
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import adaconv
from adaconv import AdaconvError, TrainOptions
from adaconv.cli import app
from adaconv.dataset.manifest import open_dataset
from adaconv.model import model_files
from adaconv.model.data.samples import Mixture
from adaconv.model.evaluation.kernel_figure import PixelKernel
from adaconv.model.ops import devices
from adaconv.model.paper import KernelArchitecture
from adaconv.model.presets import PRESETS, RECOMMENDED
from adaconv.model.recipe import Recipe
from adaconv.model.training import validation
from adaconv.model.training.distributed import ProcessGroup
from adaconv.model.training.setup import choose_preset, warn_of_slow_training
from adaconv.model.training.trainer import Trainer, batches_for
from tests.clips import snapshot, texture
from tests.model.training.conftest import FLAGS, QUICK, same_weights

OTHER_SHAPES = [
    replace(QUICK, synthesis="direct"),
    replace(QUICK, matching=False),
    TrainOptions(preset="paper", matching=True),
]


@pytest.mark.slow
def test_training_on_known_shifts_puts_the_kernels_mass_there():
    shifts, canvas, random = [(2, 0), (-2, 0), (0, 2), (0, -2)], texture(0, 400, 400), np.random.default_rng(0)

    def triplet(dx, dy, image):
        x, y = random.integers(10, 300, 2)
        return torch.from_numpy(np.stack([image[y - t * dy :, x - t * dx :][:71, :71] for t in (-1, 0, 1)]))

    small = KernelArchitecture(channels=(16, 16, 16, 16), hidden=32, receptive_field=55, kernel_size=7, normalise=True)
    recipe = Recipe(architecture=small, batch_size=8, learning_rate=0.01, grid=3)
    trainer = Trainer(recipe, QUICK, ProcessGroup(torch.device("cpu")))
    for step in range(150):
        trainer.step([torch.stack([triplet(*shift, canvas) for shift in 2 * shifts])], step / 150)
    for dx, dy in shifts:
        frames = triplet(dx, dy, texture(1, 400, 400)).permute(0, 3, 1, 2)[:, None] / 255
        kernel = trainer.network.eval()(frames[0], frames[2])[0].mean((0, 1)).detach().numpy()
        assert kernel[0, 3 - dy, 3 - dx] + kernel[1, 3 + dy, 3 + dx] > 0.7


def test_a_centroid_is_x_and_y_from_the_pixel():
    weights = np.zeros((2, 3, 3), np.float32)
    weights[:, 2, 1] = 0.5
    assert PixelKernel(0, 0, weights).centroids == [(0, 1), (0, 1)]


@pytest.mark.parametrize(
    ("flags", "matching"),
    [([], True), (["--no-matching"], False), (["--synthesis", "direct"], False), (["--matching"], True)],
)
def test_matching_follows_its_flags_and_a_run_keeps_it(dataset, tmp_path, flags, matching):
    command = ["train", str(dataset), "--out", str(tmp_path), *FLAGS]
    app([*command, *flags, "--steps", "1"], standalone_mode=False)
    app([*command, *(flags if "direct" in flags else []), "--steps", "2"], standalone_mode=False)
    assert model_files.load_model(tmp_path).architecture.matching is matching
    with pytest.raises(AdaconvError, match="matching"):
        app([*command, *flags, "--no-matching" if matching else "--matching"], standalone_mode=False)


def test_the_papers_own_recipe_names_the_flags_that_we_recommend(dataset, caplog):
    caplog.set_level("INFO", "adaconv")
    for preset, flags in (("compact", {}), ("paper", {"matching": True}), ("paper", {"synthetic": 0.5}), ("paper", {})):
        assert RECOMMENDED not in caplog.text
        warn_of_slow_training(TrainOptions(**flags).recipe(preset, 150), Mixture.of(open_dataset(dataset)))
    assert RECOMMENDED in caplog.text
    assert f"--preset paper {RECOMMENDED}" in (Path(__file__).parents[3] / "docs/guide/paper.md").read_text()


def test_a_run_leaves_weights_logs_and_a_curve(run):
    assert {"model.safetensors", "last.safetensors", "loss.png"} <= set(os.listdir(run))
    assert (run / "loss.png").read_bytes().startswith(b"\x89PNG")
    board = EventAccumulator(str(run / "tensorboard")).Reload()
    assert [event.step for event in board.Scalars("validation/psnr")] == [8] and board.Tags()["images"]
    assert model_files.load_model(run).architecture.kernel_size == 11


@pytest.mark.parametrize(
    "options",
    [
        replace(QUICK, steps=5),
        TrainOptions(preset="aligned", steps=5, batch_size=2, grid=8, device="cpu"),
        TrainOptions(preset="pyramid", steps=5, batch_size=2, grid=8, device="cpu"),
    ],
    ids=lambda options: options.preset,
)
def test_a_resumed_run_ends_with_the_weights_of_an_unbroken_one(dataset, tmp_path, monkeypatch, options):
    monkeypatch.setattr(validation, "CROPS_PER_SAMPLE", 1)  # validating would take longer than the five steps
    adaconv.train(dataset, tmp_path / "whole", options)
    step = Trainer.step
    signals = iter([signal.SIGINT, None, signal.SIGTERM])  # during steps 1, 2 and 3

    def interrupting(self, *arguments):
        number = next(signals, None)
        if number:
            os.kill(os.getpid(), number)
        return step(self, *arguments)

    monkeypatch.setattr(Trainer, "step", interrupting)
    results = [adaconv.train(dataset, tmp_path / "broken", replace(options, loader_workers=n)) for n in (0, 0, 1)]
    assert [(r.steps, r.finished) for r in results] == [(1, False), (3, False), (options.steps, True)]
    for name in ("model.safetensors", "last.safetensors"):
        assert same_weights(tmp_path / "whole" / name, tmp_path / "broken" / name)


def test_a_non_finite_loss_stops_and_keeps_the_checkpoint(dataset, run, tmp_path, monkeypatch):
    copy = shutil.copytree(run, tmp_path / "run")
    monkeypatch.setattr(
        "adaconv.model.paper.additions.training.log_error", lambda predicted, _: predicted.sum() * float("nan")
    )
    with pytest.raises(AdaconvError, match="not finite at step 9"):
        adaconv.train(dataset, copy, replace(QUICK, steps=9))
    assert snapshot(run).items() <= snapshot(copy).items()


def test_damage_and_mistakes_are_named(dataset, run, tmp_path):
    def flip_a_byte(path):
        data = bytearray(path.read_bytes())
        data[-50] ^= 1
        path.write_bytes(data)

    copy, data = shutil.copytree(run, tmp_path / "run"), shutil.copytree(dataset, tmp_path / "data")
    flip_a_byte(copy / "checkpoint.safetensors")
    flip_a_byte(data / "train/shard-00000.h5")
    for source, out, options, message in [
        (dataset, copy, QUICK, "checkpoint.safetensors is damaged"),
        (data, tmp_path / "new", QUICK, "shard-00000.h5 is altered"),
        (dataset, run, replace(QUICK, seed=1), r"other settings \(seed 0, not 1\)"),
        (dataset, data, QUICK, "holds other files"),
        (dataset, tmp_path / "new", replace(QUICK, grid=10), "too small"),
        (dataset, tmp_path / "new", replace(QUICK, receptive_field=80), "--receptive-field must be"),
        (dataset, tmp_path / "new", replace(QUICK, device="cuda:99"), "no device cuda:99"),
    ]:
        with pytest.raises(AdaconvError, match=message):
            adaconv.train(source, out, options)
    assert not (tmp_path / "new").exists()


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_model_files_are_never_unpickled_and_carry_a_version(run, tmp_path):
    torch.save(Trap(tmp_path / "sprung"), tmp_path / "model.safetensors")
    with pytest.raises(AdaconvError, match="not written by adaconv"):
        model_files.load_model(tmp_path)
    assert not (tmp_path / "sprung").exists()
    with pytest.raises(AdaconvError, match="not a model file"):
        model_files.load_model(run / "checkpoint.safetensors")
    model_files.save_model(tmp_path / "new.safetensors", model_files.load_model(run), format_version=5)
    with pytest.raises(AdaconvError, match="newer than this adaconv"):
        model_files.load_model(tmp_path / "new.safetensors")
    assert json.loads((run / "run.json").read_text())["format_version"] == 4


@pytest.mark.parametrize("options", [TrainOptions(preset=p) for p in PRESETS] + OTHER_SHAPES)
def test_a_step_stays_on_its_device_and_never_reads_a_value(dataset, options):
    """Meta tensors fail when mixed with CPU ones, or when the host asks for a number."""
    recipe, meta = replace(options, batch_size=2).recipe(options.preset, 150), torch.device("meta")
    (batch,) = devices.on_device([batches_for(recipe, open_dataset(dataset), "train")[0]], meta)
    trainer = Trainer(recipe, options, ProcessGroup(meta))
    assert trainer.step(batch, 0.5).device == meta
    assert all(parameter.grad.device == meta for parameter in trainer.network.parameters())


def test_device_preset_and_precision_follow_the_hardware(monkeypatch):
    monkeypatch.delenv("ADACONV_DEVICE")
    monkeypatch.setattr(devices, "try_out", lambda *_, **__: None)
    monkeypatch.setattr(devices, "nvidia_card", lambda: "")
    for cuda, mps, device, preset in ((1, 1, "cuda:0", "paper"), (0, 1, "mps", "compact"), (0, 0, "cpu", "compact")):
        monkeypatch.setattr(torch.cuda, "is_available", lambda cuda=cuda: bool(cuda))
        monkeypatch.setattr(torch.cuda, "device_count", lambda cuda=cuda: cuda)
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (7, 5))
        monkeypatch.setattr(torch.backends.mps, "is_available", lambda mps=mps: bool(mps))
        assert str(found := devices.pick_device("auto")) == device
        assert choose_preset(TrainOptions(), ProcessGroup(found), None) == preset
    assert devices.autocast_dtype(torch.device("cuda"), "auto") == torch.float16
    monkeypatch.setattr(devices, "cpu_has_bfloat16", lambda: False)
    assert devices.autocast_dtype(torch.device("cpu"), "auto") == torch.float32


def test_the_environment_says_what_auto_means_and_nothing_else(monkeypatch):
    monkeypatch.setattr(devices, "present_gpus", lambda: ["mps"])
    monkeypatch.setattr(devices, "problem_with", lambda *_, **__: "")
    monkeypatch.setenv("ADACONV_DEVICE", "cuda:1")
    assert [str(devices.pick_device(name)) for name in ("auto", "cpu")] == ["cuda:1", "cpu"]
    monkeypatch.setenv("ADACONV_DEVICE", "gpu")
    with pytest.raises(AdaconvError, match=r"^ADACONV_DEVICE=gpu is not a device"):
        devices.pick_device("auto")
