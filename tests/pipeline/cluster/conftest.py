import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import psutil
import pytest

from tests.clips import ADACONV

FLAGS = ("--samples", "48", "--patches-per-triplet", "8", "--validation-share", "0.2")


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return result


def finished_videos(out):
    return {path.name: path.stat().st_mtime_ns for path in out.glob(".work/scores/[!.]*.npz")}


def start_build(videos, out, *flags, preload=""):
    """`preload` is code that it runs first."""
    program = ADACONV
    if preload:
        program = [sys.executable, "-c", f"{preload}\nimport runpy\nrunpy.run_module('adaconv', run_name='__main__')"]
    command = [*program, "dataset", str(videos), "--out", str(out), *FLAGS, *map(str, flags)]
    build = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    deadline = threading.Timer(120, lambda: alive(build) and build.kill())  # so that a hang fails the test
    deadline.daemon = True
    deadline.start()
    return build


def alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class DaskCluster:
    """A real scheduler on loopback, and real workers."""

    def __init__(self, folder):
        self.folder, self.file, self.processes = folder, folder / "scheduler.json", []
        self.scheduler = self._start("scheduler", "--port", "0")
        wait_for(lambda: self.file.exists() and self.file.read_text().endswith("}"))
        self.address = json.loads(self.file.read_text())["address"]

    def worker(self, preload="", path=None):
        """`preload` is code that it runs first. `path` comes first on its PYTHONPATH."""
        (script := self.folder / f"preload_{len(self.processes)}.py").write_text(
            f"def dask_setup(_):\n    exec({preload!r}, {{}})"
        )
        return self._start("worker", "--nthreads", "1", "--no-nanny", "--preload", script, path=path)

    def _start(self, *arguments, path=None):
        quiet = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        process = psutil.Popen(
            [Path(sys.executable).with_name("dask"), *arguments, *quiet, "--scheduler-file", self.file],
            env=os.environ | ({"PYTHONPATH": str(path)} if path else {}),
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            cwd=self.folder,
        )
        self.processes.append(process)
        return process


@pytest.fixture
def cluster(tmp_path_factory):
    yield (started := DaskCluster(tmp_path_factory.mktemp("dask")))
    for process in filter(alive, started.processes):
        process.kill()
        process.wait()
