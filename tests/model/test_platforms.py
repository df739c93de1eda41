"""Macs, NVIDIA cards and Windows, stood in for at torch's own boundary."""

import json
import platform
import runpy
import shutil
import subprocess
import sys
import threading
import time
from collections import defaultdict
from dataclasses import replace
from functools import partial
from pathlib import Path

import cv2
import numpy as np
import psutil
import pytest
import torch
from torch.nn import functional as F

import adaconv
from adaconv import AdaconvError
from adaconv.dataset.manifest import open_dataset
from adaconv.model import doctor
from adaconv.model import family as families
from adaconv.model.aligned import family
from adaconv.model.aligned.alignment import Flows
from adaconv.model.aligned.cpu.frames import CpuFrames
from adaconv.model.inference import synthesis
from adaconv.model.model_files import load_model
from adaconv.model.ops import devices, tensors
from adaconv.model.training import run_folder
from adaconv.model.training.distributed import ProcessGroup
from adaconv.model.training.schedule import Progress
from adaconv.model.training.trainer import Trainer, batches_for
from benchmarks.gpu import EXAMPLE
from tests.clips import encode, pan, snapshot
from tests.model.training.conftest import QUICK

ROOT, CPU = Path(__file__).parents[2], torch.device("cpu")


def fail(message, kind=RuntimeError):
    def failing(*_, **__):
        raise kind(message)

    return failing


def quick_learner(dataset):
    recipe = QUICK.recipe("compact", 150)
    return Trainer(recipe, QUICK, ProcessGroup(CPU)), batches_for(recipe, open_dataset(dataset), "train")[0]


def test_training_on_a_macs_cpu_calls_nothing_of_cudas(dataset, tmp_path, monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    for name in ("stream", "Stream", "current_stream", "set_device"):
        monkeypatch.setattr(torch.cuda, name, fail(f"torch.cuda.{name} was called"))
    assert adaconv.train(dataset, tmp_path, replace(QUICK, steps=1)).finished


@pytest.mark.parametrize("device", ["mps", "cpu"])
def test_batch_norm_sees_channels_last_except_on_mps(dataset, monkeypatch, device):
    real_layout = devices.layout
    for module in [module for name, module in sys.modules.items() if name.startswith("adaconv.model.")]:
        if getattr(module, "layout", None) is real_layout:
            monkeypatch.setattr(module, "layout", lambda _: real_layout(torch.device(device)))
    trainer, batch = quick_learner(dataset)
    seen = []
    for layer in trainer.network.modules():
        if isinstance(layer, torch.nn.BatchNorm2d):
            layer.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0].is_contiguous()))
    trainer.step(batch, 0)
    assert seen == 4 * [device == "mps"]


@pytest.mark.parametrize("mode", ["bilinear", "bicubic"])
def test_sampling_without_border_padding_gives_the_same_values(monkeypatch, mode):
    torch.manual_seed(0)
    images, grid = torch.rand(2, 3, 9, 14), 2.8 * torch.rand(2, 20, 30, 2) - 1.4
    expected = F.grid_sample(images, grid, mode, "border", False)
    monkeypatch.setattr(F, "grid_sample", fail("MPS: Unsupported Border padding mode"))
    monkeypatch.setattr(tensors, "_has_grid_sample", tensors._has_grid_sample.__wrapped__)
    assert torch.allclose(tensors.grid_sample(images, grid, mode), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("machine", "macos", "words"),
    [("arm64", "14.7", "macOS 15"), ("x86_64", "15.1", "Intel"), ("arm64", "15.0", None), ("arm64", "26.1", None)],
)
def test_make_says_where_the_dependencies_cannot_be_had(monkeypatch, machine, macos, words):
    for name, value in (("system", "Darwin"), ("machine", machine), ("mac_ver", (macos,))):
        monkeypatch.setattr(platform, name, lambda value=value: value)
    problem = runpy.run_path(str(ROOT / ".ci/check_platform.py"))["problem"]()
    assert words in problem if words else problem == ""


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_make_can_choose_torchs_build():
    plan = subprocess.run(
        ["make", "-n", "demo", "TORCH=cu999", "PINS="], cwd=ROOT, capture_output=True, text=True
    ).stdout
    assert "/whl/cu999" in plan and "+cu999" in plan and "--constraint" not in plan


@pytest.mark.parametrize(
    ("build", "available", "failure", "words"),
    [
        (None, False, "", "GTX 1080 with driver 550.1, but PyTorch .* without CUDA; .*TORCH=cu126"),
        ("13.0", False, "", "CUDA 13.0 does not start on the GTX 1080 with driver 550.1; .*580"),
        (
            "13.0",
            True,
            "CUDA error: no kernel image is available for execution\nmore",
            "no code for this card.*TORCH=cu126",
        ),
        ("13.0", True, "CUDA error: out of memory", "memory is full"),
    ],
)
def test_an_unusable_gpu_is_explained_and_auto_takes_the_cpu(
    tmp_path, monkeypatch, caplog, build, available, failure, words
):
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'GTX 1080, 550.1'\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("ADACONV_DEVICE")
    monkeypatch.setattr(torch.version, "cuda", build)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: available)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: int(available))
    monkeypatch.setattr(torch.nn.Module, "to", fail(failure))
    assert devices.pick_device("auto") == CPU
    with pytest.raises(AdaconvError, match=words) as raised:
        devices.pick_device("cuda")
    assert str(raised.value).split(": ", 1)[1] in caplog.text


def test_a_device_is_tried_backwards_only_for_training(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "backward", fail("no backward"))
    devices.try_out(CPU, training=False)
    with pytest.raises(RuntimeError, match="no backward"):
        devices.try_out(CPU, training=True)


@pytest.mark.usefixtures("little_drawing")
def test_out_of_memory_names_the_batch_size_and_the_run_goes_on_with_a_smaller_one(dataset, tmp_path, monkeypatch):
    adaconv.train(dataset, tmp_path, replace(QUICK, steps=2, batch_size=4))
    before = snapshot(tmp_path)
    with monkeypatch.context() as patch, pytest.raises(AdaconvError, match=r"^out of memory.*Lower --batch-size$"):
        patch.setattr(torch.Tensor, "backward", fail("CUDA out of memory.\nTried", torch.OutOfMemoryError))
        adaconv.train(dataset, tmp_path, replace(QUICK, steps=3, batch_size=4))
    assert before.items() <= snapshot(tmp_path).items()
    assert adaconv.train(dataset, tmp_path, replace(QUICK, steps=3, batch_size=3)).steps == 3


@pytest.mark.parametrize("frames", [CpuFrames, family.TorchFrames])  # a GPU has the second
def test_inference_retries_in_smaller_tiles_and_keeps_to_them(monkeypatch, frames):
    first, _, last = pan(1, 3, (2, 1), (1000, 48))
    monkeypatch.setenv("ADACONV_PLAIN_TORCH", str(int(frames is not CpuFrames)))
    model = adaconv.Interpolator(options=adaconv.InferenceOptions(precision="float32"))
    expected, make, refused = model(first, last), frames.make, []

    def short_of_memory(self, network, window, *arguments):
        if (width := 4 * window.motion.cues.shape[2]) >= 500:
            refused.append(width)
            raise RuntimeError("MPS backend out of memory")
        return make(self, network, window, *arguments)

    monkeypatch.setattr(family, "TILE_PIXELS", 2 * 1000 * 48)
    monkeypatch.setattr(frames, "make", short_of_memory)
    for _ in range(2):
        assert cv2.absdiff(model(first, last), expected).max() <= 1
        assert refused == [1008, 672]  # whole, and then in two tiles; the second frame tries neither
    monkeypatch.setattr(synthesis, "synthesise", fail("", torch.OutOfMemoryError))
    with pytest.raises(AdaconvError, match="even in small tiles"):
        adaconv.Interpolator()(first, last)


@pytest.mark.parametrize("name", ["auto", "float32"])
def test_float32_turns_tf32_off_while_a_network_runs_on_cuda(dataset, request, monkeypatch, name):
    monkeypatch.setenv("ADACONV_PLAIN_TORCH", "1")
    switches = torch.backends.cudnn, torch.backends.cuda.matmul
    for switch in switches:
        request.addfinalizer(partial(setattr, switch, "allow_tf32", switch.allow_tf32))
        switch.allow_tf32 = True
    trainer, batch = quick_learner(dataset)
    model = adaconv.Interpolator(None, adaconv.InferenceOptions(precision=name))
    trainer.precision, trainer.group = name, ProcessGroup(torch.device("cuda"))  # the weights stay on the CPU
    model.device, model.dtype, trainer.dtype = torch.device("cuda"), torch.float32, torch.float32
    seen = []
    for layer in (trainer.objective, model.network.read):
        seen.append(found := set())
        layer.register_forward_hook(lambda *_, found=found: found.update(switch.allow_tf32 for switch in switches))
    trainer.step(batch, 0)
    model(*pan(1, 2, (2, 1), (64, 64)))
    assert seen == 2 * [{name == "auto"}] and all(switch.allow_tf32 for switch in switches)


@pytest.mark.parametrize("name", ["shipped", "compact", "pyramid", EXAMPLE])
def test_threads_prepare_frames_on_the_cpu_while_one_has_the_gpu(tmp_path, monkeypatch, name):
    frames = pan(1, 6, (4, 1), (192, 96)) // 2
    for frame in frames:
        cv2.putText(frame, "Text", (20, 60), cv2.FONT_HERSHEY_SIMPLEX, 2, (255, 255, 255), 4)
    source = encode(tmp_path / "in.mp4", frames, "-crf", 0)
    monkeypatch.setenv("ADACONV_PLAIN_TORCH", "1")
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(torch, "set_num_threads", lambda _: None)
    model = adaconv.Interpolator(name, adaconv.InferenceOptions(precision="float32"))
    model.device = torch.device("mps")  # the weights stay on the CPU
    holder, seen = [], defaultdict(set)

    class Turn:
        lock = threading.Lock()

        def __enter__(self):
            self.lock.acquire()
            holder.append(threading.get_ident())
            time.sleep(0.05)

        def __exit__(self, *_):
            holder.clear()
            self.lock.release()

    def note(work):
        who = holder[:]
        seen[work].add("nobody" if not who else "itself" if who == [threading.get_ident()] else "another")

    def watch(owner, work):
        function = getattr(owner, work)
        monkeypatch.setattr(owner, work, lambda *a, **k: (time.sleep(0.02), note(work), function(*a, **k))[-1])

    monkeypatch.setattr(synthesis, "_gpu_turn", Turn())
    cpu_work = [(families, "to_tensor"), (families, "to_array")]
    if name == "shipped":
        cpu_work = [(family, work) for work in ("estimate_flows", "to_tensor", "to_array", "find_held", "_window")]
        cpu_work.append((Flows, "at"))
    for owner, work in cpu_work:
        watch(owner, work)
    for layer in model.network.modules():
        layer.register_forward_pre_hook(lambda *_: note("network"))
    adaconv.interpolate_video(source, tmp_path / "out.mp4", interpolator=model)
    assert seen.pop("network") == {"itself"} and set(seen) == {work for _, work in cpu_work}
    assert set.union(*seen.values()) == {"nobody", "another"}


def test_float16_skips_a_step_that_overflows_and_saves_its_scale(dataset, tmp_path, monkeypatch):
    monkeypatch.setattr("adaconv.model.training.trainer.autocast_dtype", lambda *_: torch.float16)
    trainer, batch = quick_learner(dataset)
    before = [parameter.clone() for parameter in trainer.network.parameters()]
    scale = trainer.scaler.get_scale()
    trainer.network.output.bias.register_hook(lambda gradient: gradient * np.inf)
    trainer.step(batch, 0.5)
    assert all(map(torch.equal, before, trainer.network.parameters())) and not trainer.optimiser.state
    run_folder.save_run(tmp_path, trainer, Progress(), {})
    resumed, _ = quick_learner(dataset)
    run_folder.restore_checkpoint(tmp_path, resumed)
    assert resumed.scaler.get_scale() == scale / 2


@pytest.mark.skipif(not hasattr(psutil.Process, "memory_maps"), reason="cannot list mapped files")
def test_nothing_holds_a_loaded_file_which_windows_could_then_not_replace(dataset, tmp_path):
    trainer, batch = quick_learner(dataset)
    trainer.step(batch, 0)
    run_folder.save_run(tmp_path, trainer, Progress(), {})
    run_folder.restore_checkpoint(tmp_path, trainer)
    model = load_model(tmp_path)
    process = psutil.Process()
    held = [item.path for item in (*process.memory_maps(), *process.open_files())]
    assert model.architecture.kernel_size == 11 and not [path for path in held if str(tmp_path) in path]


def test_doctor_reports_each_check_and_finds_a_wrong_gradient(monkeypatch, capsys):
    from adaconv.cli import app

    monkeypatch.setattr(doctor, "PRESETS", {name: doctor.PRESETS[name] for name in ("compact", "pyramid")})
    step = Trainer.step
    steps = []

    def wrong_once(self, batch, spent):
        steps.append(step(self, batch, spent))
        if len(steps) == 2:  # compact's step on the device; the first is the CPU's, to compare with
            for parameter in self.network.parameters():
                parameter.grad.neg_()
        return steps[-1]

    monkeypatch.setattr(Trainer, "step", wrong_once)
    assert app(["doctor", "--json", "--seconds", "0", "--device", "cpu"], standalone_mode=False) == 1
    found = json.loads(capsys.readouterr().out)
    assert [(check["name"], bool(check["problem"])) for check in found["checks"]] == [
        ("train compact", True), ("load compact", False), ("train pyramid", False), ("load pyramid", False),
        ("interpolate 640x360", False),
    ]  # fmt: skip
    assert torch.__version__.startswith(found["versions"]["torch"]) and found["devices"]["cpu"] == "usable"
    assert all(check["speed"] > 0 for check in found["checks"]) and " at " in found["versions"]["ffmpeg"]
