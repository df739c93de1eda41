"""A run never loses its model, compares unlike scores, or waits for ever."""

import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace

import psutil
import pytest
import torch

import adaconv
from adaconv import AdaconvError, TrainOptions
from adaconv.model.presets import PRESETS
from adaconv.model.training import loader, run_folder
from adaconv.model.training.trainer import Trainer
from tests.clips import snapshot
from tests.model.training.conftest import QUICK, same_weights
from tests.model.training.test_clusters import progress_of

BATCH_BYTES = (2 * 11 + 4 * 9) * 87**2  # of QUICK: one of training, with its two masks, and one of validation
SHORT = replace(QUICK, steps=2)


@pytest.fixture
def forked_workers():
    """Only a forked worker inherits a test's patches."""
    if sys.platform != "linux":
        pytest.skip("forking is safe only on Linux")
    before = multiprocessing.get_start_method()
    multiprocessing.set_start_method("fork", force=True)
    yield
    multiprocessing.set_start_method(before, force=True)


@pytest.mark.parametrize("change", [{"seed": 1}, {"steps": 1}])
def test_a_model_whose_checkpoint_was_deleted_is_not_replaced(dataset, run, tmp_path, change):
    out = shutil.copytree(run, tmp_path / "run")
    (out / "checkpoint.safetensors").unlink()
    before = snapshot(out)
    with pytest.raises(AdaconvError, match="holds a trained model"):
        adaconv.train(dataset, out, replace(QUICK, **change))
    assert snapshot(out) == before


def test_a_run_that_dies_in_its_first_save_starts_again(dataset, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(run_folder, "write_tensors", lambda *_: 1 / 0)
        adaconv.train(dataset, tmp_path, SHORT)
    assert (tmp_path / "model.safetensors").exists() and adaconv.train(dataset, tmp_path, SHORT).finished


@pytest.mark.parametrize("options", [SHORT, TrainOptions(preset="pyramid", steps=1, grid=8, device="cpu")])
def test_the_batch_size_does_not_change_the_validated_crops(dataset, tmp_path, options):
    results = [adaconv.train(dataset, tmp_path / str(size), replace(options, batch_size=size)) for size in (2, 5)]
    assert results[0].best.blend_psnr == pytest.approx(results[1].best.blend_psnr, abs=1e-3)


def test_a_run_of_format_1_keeps_the_crops_of_its_own_batch_size(dataset, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(PRESETS, "compact", replace(PRESETS["compact"], batch_size=2))
        first = adaconv.train(dataset, tmp_path, SHORT).best
    settings = json.loads((tmp_path / "run.json").read_text())
    del settings["validation"]
    (tmp_path / "run.json").write_text(json.dumps(settings))
    for steps, size in ((3, 3), (4, 1)):
        adaconv.train(dataset, tmp_path, replace(QUICK, steps=steps, batch_size=size))
    scores = [validation["blend_psnr"] for validation in progress_of(tmp_path)["validations"]]
    assert scores == pytest.approx(3 * [first.blend_psnr], abs=1e-3)


def test_a_resumed_run_notices_another_init(dataset, run, tmp_path, caplog):
    other = adaconv.train(dataset, tmp_path / "other", SHORT).model
    start = shutil.copy(run / "model.safetensors", tmp_path)
    tuning = TrainOptions(steps=1, batch_size=8, grid=2, device="cpu", init=start, learning_rate=1e-3)
    out = tmp_path / "tuned"
    adaconv.train(dataset, out, tuning)
    assert adaconv.train(dataset, out, replace(tuning, init=run)).finished  # the same weights by another name
    for init in (other, "mistyped"):
        with pytest.raises(AdaconvError, match="began with --init"):
            adaconv.train(dataset, out, replace(tuning, init=init))
    with pytest.raises(AdaconvError, match="began without --init"):
        adaconv.train(dataset, other.parent, replace(SHORT, init=start, learning_rate=4e-3))
    shutil.copy(other, start)
    assert adaconv.train(dataset, out, tuning).finished and "has changed since this run began" in caplog.text


@pytest.mark.skipif(not loader.SHARED_MEMORY.is_dir(), reason="needs /dev/shm")
@pytest.mark.parametrize(("batches", "workers", "words"), [(3, 0, "using none"), (5, 1, "using 1")])
def test_workers_are_fitted_to_the_shared_memory(dataset, tmp_path, monkeypatch, caplog, batches, workers, words):
    step = Trainer.step
    children = []

    def recording(*arguments):
        children.append(multiprocessing.active_children())
        return step(*arguments)

    others = len(multiprocessing.active_children())
    monkeypatch.setattr(loader, "free_bytes", lambda _: batches * BATCH_BYTES)
    monkeypatch.setattr(Trainer, "step", recording)
    adaconv.train(dataset, tmp_path, replace(SHORT, loader_workers=4))
    assert len(children[0]) - others == workers and words in caplog.text


@pytest.mark.usefixtures("forked_workers")
def test_a_run_goes_on_when_the_shared_memory_fills(dataset, run, tmp_path, monkeypatch, caplog):
    share = torch.Tensor.share_memory_
    calls = []

    def filling(tensor):
        calls.append(None)
        if len(calls) > 3:
            raise RuntimeError("unable to allocate shared memory(shm)")
        return share(tensor)

    monkeypatch.setattr(torch.Tensor, "share_memory_", filling)
    adaconv.train(dataset, tmp_path, replace(QUICK, loader_workers=1))
    assert "is full, so going on without" in caplog.text
    assert same_weights(tmp_path / "last.safetensors", run / "last.safetensors")


@pytest.mark.usefixtures("forked_workers")
@pytest.mark.parametrize("signalled", [False, True])
def test_a_stuck_worker_is_given_up_and_does_not_deafen_the_run(dataset, tmp_path, monkeypatch, caplog, signalled):
    def stick(_):
        if signalled:
            os.kill(os.getppid(), signal.SIGTERM)
        os.kill(os.getpid(), signal.SIGSTOP)

    monkeypatch.setattr(loader, "_prepare_worker", stick)
    monkeypatch.setattr(loader, "POLL_SECONDS", 0.1)
    monkeypatch.setattr(loader, "STALL_SECONDS", 300 if signalled else 0.5)
    monkeypatch.setattr(torch.utils.data._utils, "MP_STATUS_CHECK_INTERVAL", 0.1)
    result = adaconv.train(dataset, tmp_path, replace(SHORT, loader_workers=1))
    assert (result.finished, "have sent nothing" in caplog.text) == (not signalled, not signalled)
    assert not [child for child in psutil.Process().children() if child.status() == psutil.STATUS_STOPPED]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and mutexes")
def test_a_signal_ends_a_command_that_waits_outside_python():
    script = """
import ctypes, adaconv, adaconv.cli, adaconv.cli.watchdog
adaconv.cli.watchdog.GRACE_SECONDS = 0.1
def deaf(*_, **__):
    print(flush=True)
    lock = ctypes.create_string_buffer(64)
    for _ in range(2):
        ctypes.CDLL(None).pthread_mutex_lock(lock)
adaconv.export_dataset = deaf
adaconv.cli.main()
"""
    command = [sys.executable, "-c", script, "export", "dataset", "-o", "out"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        process.stdout.readline()
        time.sleep(0.2)
        process.terminate()
        try:
            assert process.wait(20) == 130 and "still waiting" in process.stderr.read()
        finally:
            process.kill()
