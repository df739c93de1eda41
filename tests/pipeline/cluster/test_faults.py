"""Builds that are killed, starved or raced."""

import errno
import os
import shutil
import signal
import time

import psutil
import pytest

import adaconv
from adaconv import AdaconvError
from adaconv.pipeline.cluster import sandbox
from adaconv.pipeline.cluster.sandbox import stop_children
from adaconv.pipeline.extract.inputs import probe
from adaconv.pipeline.write import publish, staging
from tests.clips import cli, encode, pan, shard_bytes, snapshot
from tests.conftest import SETTINGS
from tests.pipeline.cluster.conftest import FLAGS, alive, finished_videos, start_build, wait_for

resource = pytest.importorskip("resource", reason="these faults are made with POSIX signals and limits")


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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
        patch.setattr(publish, "move_into_place", die_halfway)
        adaconv.build_dataset(sources, out, SETTINGS, workers=1)
    assert adaconv.verify(out) == [] and len(adaconv.inspect(out).videos) == 6
    adaconv.build_dataset(sources, out, SETTINGS, workers=1)
    assert adaconv.verify(out) == [] and not (out / ".work/staged").exists()


def test_a_finished_build_leaves_no_decoder_running(videos, tmp_path, monkeypatch):
    monkeypatch.setattr(sandbox, "stop_children", stop_children)  # the real one, which `kept_decoders` has replaced
    stop_children()
    before = set(psutil.Process().children())
    adaconv.build_dataset(videos / "pan-0.mp4", tmp_path, workers=2)
    assert set(psutil.Process().children()) <= before
