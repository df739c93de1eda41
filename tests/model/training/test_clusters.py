"""Signals, spawned workers and several ranks, with real processes."""

import logging
import os
import shutil
import signal
import socket
import subprocess
import sys
from dataclasses import replace

import psutil
import pytest
import torch

import adaconv
from adaconv import AdaconvError, system
from adaconv.dataset import verify
from adaconv.dataset.manifest import open_dataset
from adaconv.model.model_files import read_tensors
from adaconv.model.paper.additions.training import VariedBatches
from adaconv.model.training import distributed, loader, monitor, schedule, setup
from adaconv.model.training.distributed import ProcessGroup
from adaconv.model.training.schedule import Budget, Progress, Validation
from adaconv.model.training.trainer import Objective
from tests.model.training.conftest import FLAGS, QUICK, same_weights
from tests.pipeline.cluster.conftest import wait_for

STARTING = "import multiprocessing\nmultiprocessing.set_start_method({!r}, force=True)\nfrom adaconv.cli import main\n"


def progress_of(run):
    return read_tensors(run / "checkpoint.safetensors", "")[1]["progress"]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize(("start", "number"), [("fork", signal.SIGTERM), ("spawn", signal.SIGINT)])
@pytest.mark.slow
def test_a_signal_to_every_process_saves_and_exits(dataset, tmp_path, start, number):
    """Under spawn it arrives while the worker is still importing."""
    if start == "fork" and sys.platform != "linux":
        pytest.skip("forking is safe only on Linux")
    script = tmp_path / "guarded.py"
    script.write_text(STARTING.format(start) + "if __name__ == '__main__':\n    main()\n")
    program = [sys.executable, script]
    run = tmp_path / "run"
    command = [*program, "train", dataset, "--out", run, *FLAGS, "--steps", "4000", "--loader-workers", "1"]
    process = psutil.Popen(command, stderr=subprocess.PIPE, text=True)
    wait_for(lambda: (run / "tensorboard").exists() and len(process.children()) == (1 if start == "fork" else 2))
    for member in (*process.children(), process):
        member.send_signal(number)
    messages = process.stderr.read()
    assert process.wait() == 130 and "Traceback" not in messages
    assert f"Saved at step {progress_of(run)['step']}" in messages and progress_of(run)["step"] < 4000


@pytest.mark.slow
def test_a_script_without_a_main_guard_is_told_so(dataset, tmp_path):
    (script := tmp_path / "unguarded.py").write_text(STARTING.format("spawn") + "main()\n")
    command = [sys.executable, script, "train", dataset, "--out", tmp_path / "run", *FLAGS, "--loader-workers", "1"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert done.returncode == 1 and '__name__ == "__main__"' in done.stderr and "another training" not in done.stderr


def test_a_signal_cuts_a_validation_short_and_the_next_run_makes_it(dataset, run, tmp_path, monkeypatch):
    forward = Objective.forward
    scored = []

    def signalling(self, *batch):
        if not self.training:
            scored.append(batch)
            signal.raise_signal(signal.SIGTERM)
        return forward(self, *batch)

    with monkeypatch.context() as patch:
        patch.setattr(Objective, "forward", signalling)
        result = adaconv.train(dataset, tmp_path, QUICK)
    assert (result.steps, result.finished, result.best, len(scored)) == (8, False, None, 1)
    assert adaconv.train(dataset, tmp_path, QUICK).best.psnr == progress_of(run)["validations"][-1]["psnr"]


@pytest.mark.slow
def test_two_ranks_share_validation_and_one_rank_goes_on_from_their_samples(
    dataset, run, tmp_path, monkeypatch, caplog
):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2", "--master-addr", "127.0.0.1"]
    command = [*torchrun, "--master-port", port, "-m", "adaconv", "train", dataset, "--out", tmp_path, *FLAGS]
    loopback = {"GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1]}
    done = subprocess.run([*command, "--steps", "8"], capture_output=True, text=True, env=os.environ | loopback)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count(": 8 steps") == 1 and "of the time waiting for data" in done.stderr
    assert not same_weights(tmp_path / "last.safetensors", run / "last.safetensors")  # the second rank counted
    shared, alone = (progress_of(folder)["validations"][-1]["blend_psnr"] for folder in (tmp_path, run))
    assert shared == pytest.approx(alone, abs=1e-3)

    make = VariedBatches.make
    numbers = []

    def recording(self, number, random):
        numbers.append(number)
        return make(self, number, random)

    monkeypatch.setattr(VariedBatches, "make", recording)
    adaconv.train(dataset, tmp_path, replace(QUICK, steps=10))
    assert numbers[:2] == [16, 17] and "from 4 to 2 samples; going on from sample 32" in caplog.text


def test_ranks_share_the_shards_and_unchanged_ones_are_not_hashed_again(dataset, tmp_path, monkeypatch):
    copy = shutil.copytree(dataset, tmp_path / "data")
    check = verify.file_problem
    hashed = []

    def recording(path, shard):
        hashed.append(shard.split)
        return check(path, shard)

    monkeypatch.setattr(verify, "file_problem", recording)
    monkeypatch.setattr(ProcessGroup, "gather", lambda self, value: [value])
    data, cpu = open_dataset(copy), torch.device("cpu")
    setup.check_shards(data, ProcessGroup(cpu, 1, 2))
    assert hashed == ["val"]
    for _ in range(2):
        setup.check_shards(data, ProcessGroup(cpu))
    assert hashed == ["val", "train", "val"]
    with (copy / "val/shard-00000.h5").open("r+b") as file:
        file.write(b"x")
    with pytest.raises(AdaconvError, match="is altered"):
        setup.check_shards(data, ProcessGroup(cpu))


def test_damage_that_verify_has_found_stops_training_and_evaluating(dataset, tmp_path, monkeypatch):
    copy = shutil.copytree(dataset, tmp_path / "data")
    monkeypatch.setattr(verify, "stamp_of", lambda _, shard: shard.sha256)  # a failing disk changes no time
    setup.check_shards(open_dataset(copy), ProcessGroup(torch.device("cpu")))
    shard = copy / "val/shard-00000.h5"
    shard.write_bytes(shard.read_bytes()[:-9] + b"not sound")
    assert adaconv.verify(copy)
    with pytest.raises(AdaconvError, match="is altered"):
        setup.check_shards(open_dataset(copy), ProcessGroup(torch.device("cpu")))
    with pytest.raises(AdaconvError, match="is altered"):
        adaconv.evaluate([copy], baselines=[], limit=1)


def test_a_moved_dataset_needs_no_second_check_nor_does_a_read_only_one(videos, tmp_path, monkeypatch):
    hashed, check, alone = [], verify.file_problem, ProcessGroup(torch.device("cpu"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    adaconv.build_dataset(videos / "pan-0.mp4", tmp_path / "built", workers=1)
    setup.check_shards(open_dataset(tmp_path / "built"), alone)
    monkeypatch.setattr(verify, "file_problem", lambda path, shard: hashed.append(path) or check(path, shard))
    setup.check_shards(open_dataset((tmp_path / "built").rename(tmp_path / "moved")), alone)
    assert not hashed
    copy = shutil.copytree(tmp_path / "moved", tmp_path / "copy", ignore=shutil.ignore_patterns(".work"))
    (copy / ".work").touch()  # not even root can write into a file
    for _ in range(2):
        setup.check_shards(open_dataset(copy), alone)
    assert hashed == [copy / "train/shard-00000.h5"]


@pytest.mark.parametrize(
    ("cores", "quota", "here", "gigabytes", "from_disk", "workers"),
    [
        (16, "max", 4, 128, False, 3),
        (16, "max", 4, 128, True, 6),
        (1, "max", 1, 128, True, 1),
        (64, "300000", 1, 128, False, 2),
        (64, "max", 1, 512, False, 63),
        (64, "max", 2, 32, False, 8),
    ],
)
def test_workers_follow_this_jobs_cores_and_memory(
    tmp_path, monkeypatch, cores, quota, here, gigabytes, from_disk, workers
):
    monkeypatch.setattr(loader, "usable_memory", lambda: gigabytes * 10**9)
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(cores)), raising=False)
    monkeypatch.setattr(system, "CPU_QUOTA", tmp_path / "cpu.max")
    system.CPU_QUOTA.write_text(f"{quota} 100000")
    assert loader.default_workers(ProcessGroup(torch.device("cuda"), 0, 32, here), from_disk=from_disk) == workers


def test_without_nccl_cuda_ranks_use_gloo(monkeypatch):
    for available, backend in ((True, "nccl"), (False, "gloo")):
        monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda available=available: available)
        assert distributed.backend_for(torch.device("cuda")) == backend


def test_validation_waits_for_enough_training():
    state = Progress()
    budget = Budget(steps=1000, seconds=0)
    steps = []
    while state.step < 1000:
        state.step += 1
        if budget.validation_is_due(state, least_interval=240):
            state.validations.append(Validation(state.step, 0, 0, 0, 0))
            steps.append(state.step)
    assert steps == [240, 480, 720, 960, 1000] and budget.is_finished(state)


def test_a_run_holds_back_a_validation_that_would_cost_more_than_its_training(dataset, tmp_path, monkeypatch):
    monkeypatch.setattr(schedule, "LEAST_GAP_STEPS", 2)
    adaconv.train(dataset, tmp_path, replace(QUICK, steps=3))
    assert [validation["step"] for validation in progress_of(tmp_path)["validations"]] == [3]


def test_a_starved_device_gets_advice(dataset, tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    monkeypatch.setattr(monitor, "STARVED_SHARE", 0)
    adaconv.train(dataset, tmp_path, replace(QUICK, steps=3))
    assert "raise --loader-workers" in caplog.text
