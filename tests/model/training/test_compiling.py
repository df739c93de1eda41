"""--compile, with CUDA's graphs stood in for by a recording of the CPU's operations."""

import random
import time
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from importlib import import_module
from unittest.mock import Mock

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import adaconv
from adaconv import TrainOptions
from adaconv.dataset.manifest import open_dataset
from adaconv.model.custom.network import CustomNetwork
from adaconv.model.data.samples import Mixture
from adaconv.model.training import compiling
from adaconv.model.training.distributed import ProcessGroup
from adaconv.model.training.trainer import Trainer, batches_for
from benchmarks.gpu import mode_of, trainer_for
from tests.model.training.conftest import QUICK, same_weights

CPU = ProcessGroup(torch.device("cpu"))
STEPS = 8


class Graph(TorchDispatchMode):
    """As with CUDA, a capture changes nothing, and a replay has the capture's numbers and memory."""

    def __init__(self):
        super().__init__()
        self.calls, self.overwritten = [], []

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        options = options or {}
        assert operation is not torch.ops.aten._local_scalar_dense.default, "a capture cannot read a value"
        if operation._schema.is_mutable or "batch_norm" in operation.__name__:
            self.overwritten += [(one, one.clone()) for one in tensors_in((arguments, options))]
        result = operation(*arguments, **options)
        if not operation.is_view and operation.namespace == "aten":
            self.calls.append((partial(operation, *arguments, **options), tensors_in(result)))
        return result

    @contextmanager
    def capturing(self, **_):
        with self:
            yield
        for tensor, before in reversed(self.overwritten):
            overwrite(tensor, before)

    @torch.no_grad()
    def replay(self):
        for call, places in self.calls:
            for place, result in zip(places, tensors_in(call()), strict=True):
                overwrite(place, result)


def tensors_in(values):
    return [value for value in tree_leaves(values) if isinstance(value, torch.Tensor)]


def overwrite(place, values):
    if 0 not in place.stride() or place.is_contiguous():  # an expanded tensor is only read
        place.data.copy_(values)


@pytest.fixture
def graphs(monkeypatch):
    monkeypatch.setenv("ADACONV_PLAIN_TORCH", "1")
    monkeypatch.setattr("adaconv.model.training.trainer.can_capture", lambda _: True)
    monkeypatch.setattr(torch, "compile", lambda module, **_: module)
    for name in ("torch.optim.adam", "torch.optim.adamax"):
        monkeypatch.setattr(import_module(name), "_get_capturable_supported_devices", lambda **_: ["cpu"])
    doubles = {"Stream": Mock, "current_stream": Mock, "stream": nullcontext, "set_sync_debug_mode": Mock()}
    for name, double in (doubles | {"CUDAGraph": Graph, "graph": Graph.capturing}).items():
        monkeypatch.setattr(torch.cuda, name, double)


class Small(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layer = nn.Conv2d(3, 3, 1)

    def forward(self, first, last, t):
        return first + self.layer(last - first) * self.gain(t)

    def gain(self, t):
        return 1


def learn(dataset, network, *, compiled):
    """Each step has another batch, and another learning rate."""
    options = replace(QUICK, compile=compiled, precision="float32")
    if isinstance(network, str):
        recipe, start = replace(options.recipe("compact", 150), optimiser=network), None
    else:
        start = CustomNetwork.of(network())
        recipe = TrainOptions(crop=16, learning_rate=0.01).custom_recipe(start.architecture, 150, fine_tuning=False)
    trainer = Trainer(recipe, options, CPU, start)
    batches, losses = batches_for(recipe, open_dataset(dataset), "train"), []
    for step in range(STEPS):
        trainer.seed_step(step)
        losses.append(trainer.step(batches[step], (step + 0.5) / STEPS))
    return trainer, torch.stack(losses)


def assert_learns_as_eager(dataset, network):
    (eager, expected), (compiled, losses) = (learn(dataset, network, compiled=flag) for flag in (False, True))
    assert torch.allclose(losses, expected, rtol=2e-3)
    ours, theirs = (
        nn.utils.parameters_to_vector(p.contiguous() for p in t.network.parameters()) for t in (compiled, eager)
    )
    assert (ours - theirs).abs().median() < 2e-5
    return compiled


@pytest.mark.usefixtures("graphs")
@pytest.mark.parametrize("network", ["muon", "adamax", Small])
def test_replays_follow_the_batches_and_the_schedule(dataset, network):
    assert mode_of(assert_learns_as_eager(dataset, network)) == "CUDA graph"


class Drawing(Small):
    def gain(self, t):
        return random.random()


class Counting(Small):
    calls = 0

    def gain(self, t):
        self.calls += 1
        return 1 / self.calls


class DrawingAlone(Small):
    def __init__(self):
        super().__init__()
        self.generator = random.Random(0)

    def gain(self, t):
        return self.generator.random()


class Rebinding(Small):
    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))

    def gain(self, t):
        self.calls = self.calls + 1
        return self.calls


class Waiting(Small):
    def gain(self, t):
        compiling.warnings.warn(compiling.SYNC_WARNING, stacklevel=1)
        return float(t[0])


@pytest.mark.usefixtures("graphs")
@pytest.mark.filterwarnings(f"ignore:{compiling.SYNC_WARNING}")
@pytest.mark.parametrize(
    ("network", "why"),
    [
        (Drawing, "draws"),
        (DrawingAlone, "draws"),
        (Counting, "keeps state"),
        (Rebinding, "keeps state"),
        (Waiting, "waits"),
    ],
)
def test_a_step_that_a_graph_would_freeze_is_not_captured(dataset, caplog, network, why):
    assert mode_of(assert_learns_as_eager(dataset, network)) == "compiled"
    assert "without a CUDA graph" in caplog.text and why in caplog.text


@pytest.mark.usefixtures("graphs")
def test_a_failed_capture_falls_back(dataset, caplog, monkeypatch):
    monkeypatch.setattr(torch.cuda, "graph", Mock(side_effect=RuntimeError("operation not permitted\nmore")))
    assert mode_of(assert_learns_as_eager(dataset, Small)) == "FAILED, so eager"
    assert caplog.text.count("without --compile, which has failed with RuntimeError: operation not permitted") == 1


def test_a_run_goes_on_without_a_compiler_and_the_networks_own_error_is_raised(dataset, tmp_path, monkeypatch, caplog):
    def no_compiler(*_):
        raise OSError("no C++ compiler")

    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=no_compiler))
    for name in ("eager", "compiled"):
        adaconv.train(dataset, tmp_path / name, TrainOptions(steps=2, crop=16, compile=name != "eager"), model=Small())
    assert same_weights(*(tmp_path / name / "last.safetensors" for name in ("eager", "compiled")))
    assert caplog.text.count("Going on without --compile") == 1 and "no C++ compiler" in caplog.text

    class Broken(Small):
        def loss(self, *_):
            return {}["key"]

    with pytest.raises(KeyError):
        adaconv.train(dataset, tmp_path / "broken", TrainOptions(steps=2, crop=16, compile=True), model=Broken())


def test_compiling_does_not_use_up_the_minutes(dataset, tmp_path, monkeypatch):
    def slow_compiler(graph, _):
        time.sleep(1)
        return graph

    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=slow_compiler))
    torch.compiler.reset()
    assert adaconv.train(dataset, tmp_path, TrainOptions(minutes=0.01, crop=16, compile=True), model=Small()).steps > 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper", "compact", "example"])
def test_the_loss_compiles_as_one_graph_with_the_same_gradient(dataset, monkeypatch, name):
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend="aot_eager", fullgraph=True))
    monkeypatch.setattr("adaconv.model.training.trainer.autocast_dtype", lambda *_: torch.float32)
    torch.compiler.reset()
    data, gradients = Mixture.of(open_dataset(dataset)), []
    for compiled in (False, True):
        trainer = trainer_for(name, data, CPU, quick=True, compiled=compiled)
        trainer.step(batches_for(trainer.recipe, data, "train")[0], 0.5)
        gradients.append(torch.cat([weight.grad.flatten() for weight in trainer.network.parameters()]))
    assert mode_of(trainer) == "compiled"
    assert (gradients[1] - gradients[0]).norm() < 0.01 * gradients[0].norm()
