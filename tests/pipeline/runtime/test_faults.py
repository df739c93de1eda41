"""Builds that are killed, starved or raced, and builds on a real Dask cluster."""

import errno
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest

import adaconv
from adaconv import AdaconvError
from adaconv.pipeline.extract.probe import probe
from adaconv.pipeline.runtime import sandbox
from adaconv.pipeline.write import publish, staging
from tests.clips import ADACONV, cli, encode, pan, shard_bytes, snapshot
from tests.conftest import SETTINGS

FLAGS = ("--samples", "48", "--patches-per-triplet", "8", "--validation-share", "0.2")


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return result


def finished_videos(out):
    return {path.name: path.stat().st_mtime_ns for path in out.glob(".work/scores/[!.]*.npz")}


def start_build(videos, out, *flags):
    command = [*ADACONV, "dataset", str(videos), "--out", str(out), *FLAGS, *flags]
    return psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)


def alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_an_interrupted_build_resumes_to_the_same_shards(dataset, videos, tmp_path, how):
    build = start_build(videos, tmp_path, "--workers", "1")
    done_before = wait_for(lambda: finished_videos(tmp_path))
    children = build.children()
    assert {link.laddr.ip for link in build.net_connections()} == {"127.0.0.1"}
    build.send_signal(how)
    assert "Traceback" not in build.communicate()[1] and build.returncode != 0
    wait_for(lambda: not any(map(alive, children)))
    assert adaconv.inspect(tmp_path).kind == "build in progress"
    with pytest.raises(AdaconvError, match="has not finished"):
        adaconv.verify(tmp_path)
    adaconv.build_dataset(videos, tmp_path, SETTINGS, workers=2)
    assert done_before.items() <= finished_videos(tmp_path).items()
    assert shard_bytes(tmp_path) == shard_bytes(dataset)


def test_a_second_build_is_refused_and_a_killed_decoder_costs_nothing(dataset, videos, tmp_path):
    build = start_build(videos, tmp_path, "--workers", "1")
    wait_for(lambda: finished_videos(tmp_path))
    build.children()[0].kill()
    with pytest.raises(AdaconvError, match="another build is running"):
        adaconv.build_dataset(videos, tmp_path, SETTINGS)
    build.communicate()
    assert build.returncode == 0 and shard_bytes(tmp_path) == shard_bytes(dataset)


def crash(*_):
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    os.abort()


def hang(*_):
    time.sleep(100)


def test_a_decoder_that_crashes_or_hangs_costs_one_video_until_the_next_run(dataset, videos, tmp_path, monkeypatch):
    real = sandbox.call

    def sabotaged(function, path, *arguments, patience):
        if function is not probe and path.name in ("pan-1.mp4", "pan-3.mp4"):
            return real(crash) if path.name == "pan-1.mp4" else real(hang, patience=1)
        return real(function, path, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(sandbox, "call", sabotaged)
        manifest = adaconv.build_dataset(videos, tmp_path, SETTINGS, workers=2)
    assert [video.reason for video in manifest.videos] == ["", "decoder crashed", "", "decoder hung", ""]
    assert any("failed" in warning for warning in adaconv.inspect(tmp_path).warnings)
    adaconv.build_dataset(videos, tmp_path, SETTINGS, workers=1)
    assert shard_bytes(tmp_path) == shard_bytes(dataset)


def test_a_full_disk_is_named_and_the_build_continues_later(dataset, videos, tmp_path):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, 1 << 20))

    done = cli("dataset", videos, "--out", tmp_path, *FLAGS, preexec_fn=limit_files)
    assert done.returncode == 1 and done.stderr.startswith("error: the disk is full") and done.stderr.count("\n") == 1
    done_before = finished_videos(tmp_path)
    adaconv.build_dataset(videos, tmp_path, SETTINGS, workers=1)
    assert finished_videos(tmp_path) == done_before and shard_bytes(tmp_path) == shard_bytes(dataset)


def test_a_rebuild_that_fails_leaves_a_whole_dataset(dataset, videos, tmp_path, monkeypatch):
    out = shutil.copytree(dataset, tmp_path / "out")
    sources = [videos, encode(tmp_path / "more.mp4", pan(50, 18, (4, 1)))]

    def no_space(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(AdaconvError, match="disk is full"):
        patch.setattr(staging, "write_shard", no_space)
        adaconv.build_dataset(sources, out, SETTINGS, workers=1)
    assert snapshot(out) == snapshot(dataset)

    def die_halfway(folder):
        (folder / ".work/staged/train/shard-00000.h5").replace(folder / "train/shard-00000.h5")
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(publish, "_move_into_place", die_halfway)
        adaconv.build_dataset(sources, out, SETTINGS, workers=1)
    assert adaconv.verify(out) == [] and len(adaconv.inspect(out).videos) == 6
    adaconv.build_dataset(sources, out, SETTINGS, workers=1)
    assert adaconv.verify(out) == [] and not (out / ".work/staged").exists()


@contextmanager
def dask_cluster(folder, worker_paths):
    """A real scheduler, and a worker for each PYTHONPATH."""
    folder.mkdir()
    dask, address_file = str(Path(sys.executable).with_name("dask")), folder / "scheduler.json"
    common = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        address_file,
    ]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "cwd": folder}
    processes = [psutil.Popen([dask, "scheduler", "--port", "0", *common], **quiet)]
    try:
        for path in worker_paths:
            worker = [dask, "worker", "--nthreads", "1", "--no-nanny", *common]
            processes.append(psutil.Popen(worker, env=os.environ | {"PYTHONPATH": str(path)}, **quiet))
        from distributed import Client

        with Client(scheduler_file=str(address_file), set_as_default=False) as client:
            client.wait_for_workers(len(worker_paths), timeout=90)
            address = client.scheduler.address
        yield address, processes[1:]
    finally:
        for process in filter(alive, processes):
            process.kill()
            process.wait()


def test_an_existing_cluster_that_loses_a_worker(dataset, videos, tmp_path):
    with dask_cluster(tmp_path / "dask", ["", ""]) as (address, workers):
        build = start_build(videos, tmp_path / "out", "--scheduler", address)
        wait_for(lambda: finished_videos(tmp_path / "out"))
        workers[0].kill()
        messages = build.communicate()[1]
        assert build.returncode == 0, messages
        assert shard_bytes(tmp_path / "out") == shard_bytes(dataset)

        # This name leads to the video only from this process, as a disk that workers lack would.
        with (videos / "pan-0.mp4").open() as file, pytest.raises(AdaconvError, match=r"worker .* cannot use /dev/fd"):
            os.dup2(file.fileno(), 900)
            adaconv.build_dataset("/dev/fd/900", tmp_path / "unshared", scheduler=address)
        os.close(900)


def test_a_worker_without_the_package_is_named(videos, tmp_path):
    (tmp_path / "adaconv.py").write_text("raise ImportError('not installed here')")
    with dask_cluster(tmp_path / "dask", [tmp_path]) as (address, _), pytest.raises(AdaconvError) as raised:
        adaconv.build_dataset(videos, tmp_path / "out", scheduler=address)
    assert "worker tcp://127.0.0.1" in str(raised.value) and "cannot import adaconv" in str(raised.value)
