"""What only a GPU can show. These tests need no ffmpeg, PyAV or Dask. ADACONV_TEST_GPU=cpu rehearses them."""

import os
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import adaconv
from adaconv import InferenceOptions, TrainOptions
from adaconv.dataset.manifest import open_dataset
from adaconv.model.data.made_up import pan, write_pans
from adaconv.model.data.samples import Mixture
from adaconv.model.ops.devices import on_device, present_gpus, problem_with
from adaconv.model.presets import PRESETS
from adaconv.model.training.distributed import ProcessGroup
from adaconv.model.training.trainer import batches_for
from benchmarks.gpu import EXAMPLE, TRAINED, mode_of, trainer_for


@pytest.fixture(autouse=True)
def kept_decoders():
    """In place of the one that imports the builder."""


@pytest.fixture(scope="module")
def gpu():
    """The name of the kind that this machine has."""
    usable = [kind for kind in present_gpus() if not problem_with(torch.device(kind), training=True)]
    return os.environ.get("ADACONV_TEST_GPU") or (usable[0] if usable else pytest.skip("needs CUDA or MPS"))


@pytest.fixture(scope="module")
def cuda(gpu):
    if gpu != "cuda" or torch.cuda.get_device_capability()[0] < 8:
        pytest.skip("needs CUDA with bfloat16, since a float16 step asks whether it overflowed")
    return torch.device("cuda", 0)


@pytest.fixture(scope="module")
def pans(tmp_path_factory):
    return write_pans(tmp_path_factory.mktemp("pans"), 16)


def assert_makes_the_cpus_frame(gpu, model, size, options=None, **weights):
    first, _, last = pan(*size, 99)
    made = []
    for device in ("cpu", gpu):
        settings = replace(options or InferenceOptions(), device=device)
        made.append(adaconv.Interpolator(model, settings, **weights)(first, last))
    assert cv2.absdiff(*made).mean() < 1


@pytest.mark.parametrize("name", [*PRESETS, "example"])
def test_a_gpu_trains_and_makes_the_cpus_frame(gpu, pans, tmp_path, name):
    options = TrainOptions(steps=2 if gpu == "cpu" else 30, batch_size=2, device=gpu)
    if name == "example":
        assert adaconv.train(pans, tmp_path, options, model=EXAMPLE).finished
        assert_makes_the_cpus_frame(gpu, EXAMPLE, (72, 96), weights=tmp_path)
    else:
        assert adaconv.train(pans, tmp_path, replace(options, preset=name)).finished
        assert_makes_the_cpus_frame(gpu, tmp_path, (72, 96))


@pytest.mark.parametrize("name", ["shipped", "compact", "pyramid"])
def test_an_included_model_makes_the_cpus_frame(gpu, name):
    assert_makes_the_cpus_frame(gpu, name, (360, 800))  # which a CPU makes in several tiles


def test_a_gpu_holds_a_caption_still(gpu):
    frames = pan(240, 420, 0) // 2
    for frame in frames:
        cv2.putText(frame, "A caption", (40, 130), cv2.FONT_HERSHEY_SIMPLEX, 2, (255, 255, 255), 4)
    made = adaconv.Interpolator(None, InferenceOptions(device=gpu))(frames[0], frames[2])
    assert np.mean(made[(frames[0] == 255).all(2)] > 250) > 0.95


@pytest.mark.parametrize("name", TRAINED)
def test_a_step_never_waits_for_cuda(cuda, pans, name):
    data = Mixture.of(open_dataset(pans))
    trainer = trainer_for(name, data, ProcessGroup(cuda), quick=True)
    (batch,) = on_device([batches_for(trainer.recipe, data, "train")[0]], cuda)
    trainer.step(batch, 0.5)
    torch.cuda.set_sync_debug_mode("error")
    try:
        trainer.step(batch, 0.5)
    finally:
        torch.cuda.set_sync_debug_mode("default")


def weights_of(trainer):
    return torch.cat([weight.detach().flatten() for weight in trainer.network.parameters()])


class Uncapturable(torch.nn.Conv2d):
    def __init__(self):
        super().__init__(3, 3, 1)

    @torch.compiler.disable
    def forward(self, first, last):
        if first.is_cuda and torch.cuda.is_current_stream_capturing():
            first.sum().item()
        return first + torch.nn.functional.dropout(super().forward(last - first))


def test_a_run_goes_on_after_a_failed_capture(cuda, pans, tmp_path, caplog):
    options = TrainOptions(steps=12, crop=32, device="cuda", compile=True)
    assert adaconv.train(pans, tmp_path, options, model=Uncapturable()).finished
    assert "Going on without --compile" in caplog.text


@pytest.mark.parametrize("name", ["paper", "compact", "example"])
def test_a_cuda_graph_learns_as_eager_steps_do(cuda, pans, name):
    data, losses, changes = Mixture.of(open_dataset(pans)), [], []
    torch.compiler.reset()
    for compiled in (False, True):
        trainer = trainer_for(name, data, ProcessGroup(cuda), quick=False, compiled=compiled)
        batches = batches_for(trainer.recipe, data, "train")
        loaded = on_device((batches[step] for step in range(40)), cuda)
        before = weights_of(trainer)
        losses.append(torch.stack([trainer.step(batch, step / 40) for step, batch in enumerate(loaded)]).cpu())
        changes.append(weights_of(trainer) - before)
    eager, graphed = losses
    assert (changes[1] - changes[0]).norm() < 0.7 * changes[0].norm()  # with no update it would be 1
    assert mode_of(trainer) == "CUDA graph" and len(graphed.unique()) == 40
    assert graphed[20:].mean() == pytest.approx(eager[20:].mean(), rel=0.2)


def test_a_compiled_run_resumes_without_compiling_and_with_it(cuda, pans, tmp_path):
    for steps, compiled in ((8, True), (16, False), (24, True)):
        options = TrainOptions(preset="paper", steps=steps, device="cuda", compile=compiled)
        assert adaconv.train(pans, tmp_path, options).finished
        assert load_file(Path(tmp_path, "checkpoint.safetensors"))["optimiser/0/step"] == steps
