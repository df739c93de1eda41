"""Builds on a real Dask cluster, whose workers come late, go, and differ."""

import os
import re
import shutil
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import MagicMock

import pytest
from distributed import Client, LocalCluster

import adaconv
from adaconv import AdaconvError
from adaconv.pipeline.cluster import admission, connection, task_pool
from adaconv.pipeline.cluster.task_pool import TaskPool
from adaconv.pipeline.write import staging
from tests.clips import shard_bytes
from tests.conftest import SETTINGS
from tests.pipeline.cluster.conftest import finished_videos, start_build, wait_for

ON_LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "processes": False, "threads_per_worker": 1}
ON_LOOPBACK |= {"protocol": "tcp://", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False}}
# A build that does not sit out the usual waits for a worker, a lost result or a lost scheduler.
IMPATIENT = """
from adaconv.pipeline.cluster import admission, connection, task_pool
admission.QUIET_SECONDS = 0
admission.REMINDER_SECONDS = 1
task_pool.RESULT_SECONDS = 1
connection.CONNECT_SECONDS = 3
"""
# A worker that lacks the videos, from the start or once it has passed its check.
BLIND = """
import os
from adaconv.pipeline.cluster import sandbox
mounted, access = {mounted}, os.access
def call(*_, **__):
    global mounted
    mounted = False
    raise FileNotFoundError(2, "No such file or directory")
sandbox.call = call
os.access = lambda path, mode: access(path, mode) and (mounted or not path.endswith(".mp4"))
"""
# A worker that dies half-way through its second shard.
MORTAL = """
import os
from adaconv.pipeline.write import staging
write, written = staging.write_shard, []
def write_shard(path, videos, rows, patches, *more):
    if written:
        next(patches), next(patches)
        os._exit(1)
    written.append(write(path, videos, rows, patches, *more))
staging.write_shard = write_shard
"""


def read_until(build, words):
    lines = []
    while not lines or words not in lines[-1]:
        lines.append(build.stderr.readline())
        assert lines[-1], "".join(lines)
    return lines[-1]


@pytest.mark.slow
def test_a_build_outlasts_its_workers_and_gives_none_work_that_lacks_the_videos(dataset, videos, tmp_path, cluster):
    build = start_build(videos, tmp_path, "--scheduler-file", cluster.file, preload=IMPATIENT)
    read_until(build, "Waiting for a worker to join")
    first = cluster.worker()
    wait_for(lambda: finished_videos(tmp_path))
    first.kill()
    read_until(build, "has gone")
    read_until(build, "Waiting for a worker to join")
    for mounted in (False, True):
        cluster.worker(BLIND.format(mounted=mounted))
    for _ in range(2):
        line = read_until(build, "Giving no work to worker tcp://127.0.0.1")
        assert "cannot use" in line and "pan-0.mp4" in line
    cluster.worker()
    messages = build.communicate()[1]
    assert build.returncode == 0, messages
    assert shard_bytes(tmp_path) == shard_bytes(dataset)


@pytest.mark.slow
def test_a_worker_may_die_while_shards_are_written(videos, tmp_path, cluster, monkeypatch):
    monkeypatch.setattr(staging, "SHARD_BYTES", 2 << 20)
    monkeypatch.setattr(task_pool, "RESULT_SECONDS", 1)  # for the first shard's result, which may die with its worker
    mortal, collect = cluster.worker(MORTAL), TaskPool.collect

    def replacing(pool, timeout):
        if mortal.poll() is not None and len(cluster.processes) == 2:
            cluster.worker()
        collect(pool, timeout)

    monkeypatch.setattr(TaskPool, "collect", replacing)
    adaconv.build_dataset(videos, tmp_path / "remote", SETTINGS, scheduler=cluster.address)
    adaconv.build_dataset(videos, tmp_path / "local", SETTINGS, workers=1)
    assert mortal.returncode == 1 and shard_bytes(tmp_path / "remote") == shard_bytes(tmp_path / "local")


def twice(function, *arguments):
    with suppress(InterruptedError):
        function(*arguments)
    return function(*arguments)


@pytest.mark.parametrize("tight", [False, True])
def test_every_task_may_run_twice_and_a_shard_may_be_left_half_written(dataset, videos, tmp_path, monkeypatch, tight):
    submit, write, abandoned = Client.submit, staging.write_shard, []

    def abandoning(path, videos, rows, patches, *more):
        if not abandoned:
            abandoned.append(next(patches))
            raise InterruptedError
        return write(path, videos, rows, patches, *more)

    monkeypatch.setattr(staging, "write_shard", abandoning)
    monkeypatch.setattr(staging, "SPARE", 1e12 if tight else 1, raising=False)
    monkeypatch.setattr(Client, "submit", lambda client, *call, **options: submit(client, twice, *call, **options))
    adaconv.build_dataset(videos, tmp_path, SETTINGS, workers=1)
    assert abandoned and shard_bytes(tmp_path) == shard_bytes(dataset)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("__init__.py", "cannot import adaconv"),
        ("pipeline/extract/candidates.py", r"has adaconv 0\.\d+\.\d+ \(code"),
    ],
)
def test_a_worker_with_other_code_is_named(videos, tmp_path, cluster, change, message):
    root, copy = Path(__file__).parents[3], tmp_path / "site/adaconv"
    shutil.copytree(root / "adaconv", copy, ignore=shutil.ignore_patterns("pipeline", "model"))  # they may be links
    shutil.copytree(root / "pipeline", copy / "pipeline")
    with (copy / change).open("a") as file:
        file.write("raise ImportError('broken')" if change == "__init__.py" else "HISTOGRAM_BINS = 8")
    cluster.worker(path=copy.parent)
    with pytest.raises(AdaconvError, match=f"worker tcp://127.0.0.1:\\d+ {message}"):
        adaconv.build_dataset(videos, tmp_path / "out", scheduler=cluster.file)


def test_a_worker_with_another_processor_is_named_and_used(videos, tmp_path, cluster, caplog):
    cluster.worker(preload="import platform; platform.machine = lambda: 'riscv64'")
    assert adaconv.build_dataset(videos / "pan-0.mp4", tmp_path, scheduler=cluster.file).samples
    assert re.search(r"Worker tcp://127.0.0.1:\d+ has another processor \(riscv64", caplog.text)


@pytest.mark.slow
def test_a_lost_scheduler_gets_one_line(videos, tmp_path, cluster):
    build = start_build(videos, tmp_path, "--scheduler", cluster.address, preload=IMPATIENT)
    read_until(build, "Waiting for a worker")
    cluster.scheduler.kill()
    messages = build.communicate()[1]
    assert build.returncode == 1 and "Traceback" not in messages
    assert messages.splitlines()[-1].startswith(f"error: the cluster at {cluster.address} failed")


def test_an_adaptive_cluster_scales_from_nothing_and_its_client_stays_open(dataset, videos, tmp_path):
    with LocalCluster(n_workers=0, **ON_LOOPBACK) as adaptive, Client(adaptive, set_as_default=False) as client:
        adaptive.adapt(minimum=0, maximum=2, interval="100ms")
        adaconv.build_dataset(videos, tmp_path, SETTINGS, scheduler=client)
        assert client.status == "running" and shard_bytes(tmp_path) == shard_bytes(dataset)


def test_a_paused_worker_and_a_silent_scheduler_are_named(tmp_path, cluster, caplog, monkeypatch):
    monkeypatch.setattr(admission, "QUIET_SECONDS", 0)
    monkeypatch.setattr(admission, "REMINDER_SECONDS", 0)
    cluster.worker()
    with connection.remote_cluster(cluster.address, "adaconv", [tmp_path], []) as remote:
        monkeypatch.setattr(admission, "RESULT_SECONDS", 1)
        remote.client.run(lambda dask_worker: setattr(dask_worker.memory_manager, "memory_limit", 1))
        wait_for(lambda: remote.admission.update() or "which Dask has paused" in caplog.text)
        cluster.scheduler.suspend()
        remote.admission.update()
        cluster.scheduler.resume()
    assert "which does not answer" in caplog.text


def test_a_task_that_outlives_worker_after_worker_is_given_up():
    gone = SimpleNamespace(usable={"worker": 1}, present={}, update=lambda: None)
    client, results = MagicMock(), []
    client.submit.side_effect = lambda *_, **__: MagicMock()
    pool = TaskPool(connection.Cluster(client, gone))
    pool.submit("", results.append, print)
    wait_for(lambda: pool.collect(0) or results)
    assert results[0].reason == "worker lost" and client.submit.call_count == 4 and not len(pool)


@pytest.mark.parametrize(
    ("scheduler", "message"),
    [
        ("tls://127.0.0.1:1", "needs its certificates"),
        ("nowhere.json", "nowhere.json does not exist"),
        (Path(os.devnull), "holds no scheduler's address"),
    ],
)
def test_a_scheduler_that_cannot_be_reached_is_named(videos, tmp_path, monkeypatch, scheduler, message):
    monkeypatch.setattr(connection, "CONNECT_SECONDS", 0.2)
    with pytest.raises(AdaconvError, match=message):
        adaconv.build_dataset(videos, tmp_path, scheduler=scheduler)
