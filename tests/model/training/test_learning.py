"""Training goes the right way. The error is measured here, so a fault in a loss cannot hide it."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils._python_dispatch import TorchDispatchMode

import adaconv
from adaconv import TrainOptions
from adaconv.dataset.manifest import open_dataset
from adaconv.model import family
from adaconv.model.model_files import build_network
from adaconv.model.presets import PRESETS
from adaconv.model.pyramid import motion
from adaconv.model.training import muon
from adaconv.model.training.distributed import ProcessGroup
from adaconv.model.training.trainer import Trainer, batches_for

STEPS = 16
SMALL = {"batch_size": 2, "precision": "float32"}
RUNS = {
    "paper": TrainOptions(preset="paper", receptive_field=55, kernel_size=11, learning_rate=1e-4, grid=2, **SMALL),
    "paper with matching": TrainOptions(
        preset="paper", matching=True, receptive_field=55, learning_rate=2e-4, grid=2, **SMALL
    ),
    "compact": TrainOptions(preset="compact", grid=2, **SMALL),
    "aligned": TrainOptions(preset="aligned", grid=12, learning_rate=5e-3, **SMALL),
    "pyramid": TrainOptions(preset="pyramid", grid=12, learning_rate=6e-3, **SMALL),
    "pyramid-large": TrainOptions(preset="pyramid-large", grid=12, **SMALL),
}


def test_every_preset_is_tried_here():
    assert {options.preset for options in RUNS.values()} == set(PRESETS)


@pytest.mark.parametrize("name", RUNS)
def test_steps_on_one_batch_lower_its_error(dataset, name):
    recipe = RUNS[name].recipe(RUNS[name].preset, 150)
    trainer = Trainer(recipe, RUNS[name], ProcessGroup(torch.device("cpu")))
    batch = batches_for(recipe, open_dataset(dataset), "train")[0]

    def error():
        with torch.no_grad():
            scored = trainer.objective(*batch)
        return (scored.predicted - scored.truth).abs().mean().item()

    before = error()
    for step in range(STEPS):
        trainer.step(batch, step / STEPS)
    assert error() < 0.98 * before


def test_a_run_does_better_on_a_video_that_it_has_not_seen(dataset, tmp_path):
    """Against the same run at a rate too low to learn, which has the same statistics for batch normalisation."""
    scores = []
    for rate in (1e-12, None):
        adaconv.train(dataset, run := tmp_path / str(rate), replace(RUNS["compact"], steps=40, learning_rate=rate))
        model = adaconv.Interpolator(run / "last.safetensors", adaconv.InferenceOptions(precision="float32"))
        scores.append(adaconv.evaluate(dataset, interpolator=model, baselines=[], limit=4).mean["model"].psnr)
    assert scores[1] > scores[0] + 1


def test_the_log_error_is_the_log_of_the_rms_in_levels():
    truth = torch.zeros(2, 3, 4, 4)
    predicted = torch.tensor([3.0, 20.0]).view(2, 1, 1, 1).expand_as(truth) / 255
    assert family.log_error(predicted, truth, 0).item() == pytest.approx(np.log([3, 20]).mean())


def test_the_warps_gradient_is_that_of_sampling():
    y, x = torch.meshgrid(torch.arange(24.0), torch.arange(32.0), indexing="ij")
    frames = torch.stack([torch.sin(x / 5 + y / 9), torch.cos(x / 7 - y / 4)])[None, :, None]
    offsets = torch.full((1, 2, 2, 24, 32), 0.3, requires_grad=True)
    (ours,) = torch.autograd.grad(motion.warp_frames(frames, offsets)[0].sum(), offsets)
    places = torch.stack([(x + offsets[0, :, 0]) / 31, (y + offsets[0, :, 1]) / 23], -1)
    (exact,) = torch.autograd.grad(F.grid_sample(frames[0], 2 * places - 1, align_corners=True).sum(), offsets)
    assert torch.allclose(ours[..., 2:-2, 2:-2], exact[..., 2:-2, 2:-2], atol=0.02)


def muon_written_out(parameter, gradients, rate, hidden):
    mean, square = torch.zeros_like(parameter), gradients[0].square()
    for gradient in gradients:
        mean = 0.92 * mean + 0.08 * gradient
        square = 0.99 * square + 0.01 * gradient.square()
        update = mean / (square.sqrt() + 1e-8)
        if hidden:
            matrix = (0.92 * mean + 0.08 * gradient).flatten(1)
            left, values, right = torch.linalg.svd(matrix / matrix.norm(), full_matrices=False)
            for _ in range(5):
                values = 3.4445 * values - 4.775 * values**3 + 2.0315 * values**5
            update = 0.2 * max(matrix.shape) ** 0.5 * (left * values @ right).view_as(parameter) + 0.03 * parameter
        parameter = parameter - rate * update
    return parameter


@pytest.mark.parametrize("padded", [False, True])
def test_muon_in_batches_equals_muon_for_each_parameter(monkeypatch, padded):
    if padded:  # as on a GPU
        monkeypatch.setattr(muon, "_stack_key", lambda _: 0)
    torch.manual_seed(0)
    layers = {"a": (3, 5, 3), "twin": (3, 5, 3), "tall": (2, 9, 1), "b": (6, 6, 2), "head": (4, 2, 1)}
    network = nn.ModuleDict({name: nn.Conv2d(*sizes) for name, sizes in layers.items()})
    network.to(memory_format=torch.channels_last)
    parameters, optimiser = dict(network.named_parameters()), muon.ConvMuon(network, 0.1, torch.float32)
    gradients = {name: torch.randn(3, *parameter.shape) for name, parameter in parameters.items()}
    expected = {
        name: muon_written_out(parameter.detach(), gradients[name], 0.1, parameter.dim() == 4 and "head" not in name)
        for name, parameter in parameters.items()
    }
    for step in range(3):
        for name, parameter in parameters.items():
            parameter.grad = gradients[name][step]
        optimiser.step()
    for name, parameter in parameters.items():
        assert torch.allclose(parameter, expected[name], atol=1e-4), name


@pytest.mark.parametrize("preset", [name for name, recipe in PRESETS.items() if recipe.optimiser == "muon"])
def test_a_muon_step_on_a_gpu_is_few_operations(preset):
    network, calls = build_network(PRESETS[preset].architecture).to("meta"), Counter()
    for parameter in network.parameters():
        parameter.grad = torch.empty_like(parameter)
    optimiser = muon.ConvMuon(network, 0.1, torch.bfloat16)
    optimiser.step()

    class Counting(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            calls[operation] += 1
            return operation(*args, **kwargs or {})

    with Counting():
        optimiser.step()
    assert calls.total() < 190
    assert torch.ops.aten.hardshrink.default not in calls  # MPS lacks it in torch 2.6 and 2.7
