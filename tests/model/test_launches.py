"""What the host asks of a GPU, counted without one; and the GPU's paths, on a CPU."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from adaconv.dataset.manifest import open_dataset
from adaconv.model.data.samples import Mixture
from adaconv.model.inference.synthesis import TILE_MEMORY_SHARE
from adaconv.model.model_files import build_network, load_model
from adaconv.model.paper import KernelArchitecture
from adaconv.model.paper.family import synthesise_frame
from adaconv.model.presets import PRESETS
from benchmarks import gpu
from benchmarks.operations import STAND_IN, Counts, count


def test_the_counter_sees_each_kind_of_wait_and_no_view():
    x = torch.ones(4, 250, device=STAND_IN)
    assert count(lambda: ((x[0].unsqueeze(0) + 1) * 2).neg()) == Counts(launches=3, waits=0, peak_bytes=2000)
    waits = [x.cpu, x.sum().item, lambda: x.new_tensor([1]), lambda: x[[0, 1]], lambda: x[np.arange(2)]]
    waits += [lambda: torch.ones(2).to(STAND_IN), lambda: x[torch.arange(2)]]
    assert [count(work).waits for work in waits] == len(waits) * [1]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * ("pyramid" in name)) for name in gpu.TRAINED]
)
def test_no_step_waits_for_the_device(dataset, name):
    step = gpu.stand_in_step(name, Mixture.of(open_dataset(dataset)), quick=True)
    step()
    found = count(step)
    assert found.waits == 0 and found.launches > 100


@pytest.mark.parametrize("gigabytes", [16, 80])
@pytest.mark.parametrize("name", ["paper", "compact", "aligned"])
def test_a_720p_frame_takes_few_launches_and_fits_in_memory(name, gigabytes):
    network = build_network(PRESETS[name].architecture).to_device(STAND_IN).eval()
    found = gpu.count_frame(network, gigabytes * 10**9)
    assert found.launches < 1500 and found.peak_bytes < TILE_MEMORY_SHARE * gigabytes * 10**9


@pytest.mark.parametrize("stride", [1, 2, 8])
@pytest.mark.parametrize("name", ["plain", "matching", "compact"])
def test_a_gpus_large_tiles_and_chunks_give_the_cpus_frame(monkeypatch, name, stride):
    torch.manual_seed(0)
    small = KernelArchitecture(channels=(4, 4, 4, 4), hidden=8, kernel_size=9, matching=name == "matching")
    network = load_model(name) if name == "compact" else build_network(small).eval().requires_grad_(False)
    if name == "plain":
        network.output.weight.mul_(300)  # so that the kernels differ from pixel to pixel
    frames = torch.rand(2, 4, 44, 60) if name == "plain" else torch.rand(2, 4, 12, 20)
    expected = synthesise_frame(network, frames, torch.float32, stride, tile=16)
    monkeypatch.setenv("ADACONV_PLAIN_TORCH", "1")
    for tile in (256, 2000):  # in several chunks, and in one
        assert torch.allclose(synthesise_frame(network, frames, torch.float32, stride, tile), expected, atol=1 / 255)


def benchmark(*arguments, **options):
    command = [sys.executable, "-m", "benchmarks.gpu", "--device", "cpu", "--quick", *map(str, arguments)]
    return subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, **options)


@pytest.mark.slow
def test_the_benchmark_runs_every_row(tmp_path):
    done = benchmark("--out", tmp_path / "rows.jsonl")
    assert done.returncode == 0, done.stderr
    rows = {row.pop("row"): row for row in map(json.loads, (tmp_path / "rows.jsonl").read_text().splitlines())}
    assert list(rows) == [
        "machine",
        *(f"train {name}" for name in gpu.TRAINED),
        *(f"frames {name}" for name in gpu.MODELS),
        *(f"compile {name}" for name in ("paper", "compact", "example")),
        *(f"count {name}" for name in gpu.TRAINED),
        *(f"compile {name}" for name in ("aligned", "pyramid", "pyramid-large")),
    ]
    for name in gpu.TRAINED:
        eager, compiled = rows[f"train {name}"], rows[f"compile {name}"]
        assert compiled["mode"] == "traced only" and eager["crops/s"] > 0 and eager["% of peak"] > 0
        assert compiled["first loss"] == pytest.approx(eager["first loss"], rel=0.05)
    assert all(rows[f"frames {name}"]["levels off the CPU"] < 1 for name in gpu.MODELS)


@pytest.mark.slow
def test_a_row_that_crashes_or_is_late_loses_only_itself(dataset, tmp_path):
    late = benchmark("--only", "count paper", "--minutes", 0.001)
    assert late.returncode == 1 and "stopped after" in late.stdout

    copy = tmp_path / "dataset"
    copy.mkdir()
    (copy / "manifest.json").write_bytes((dataset / "manifest.json").read_bytes())  # and no shard
    done = benchmark(copy, "--only", "train example|frames example")
    _, failed, measured = done.stdout.splitlines()
    assert done.returncode == 1 and "failed" in failed and "is missing" in done.stderr and "frames/s" in measured
