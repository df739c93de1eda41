"""A training node that has PyTorch and a plain OpenCV, and nothing for video or for building."""

import json
import os
import subprocess
import sys
from pathlib import Path

import cv2
import pytest

from tests.clips import cli, pan

ROOT = Path(__file__).parents[1]
MISSING = ("av", "ffmpeg", "imageio_ffmpeg", "dask", "distributed", "yt_dlp", "tenacity", "cloudpickle")
START_UP = f"""
import sys

class Missing:
    def find_spec(self, name, path=None, target=None):
        if name in {MISSING} and sys._getframe(1).f_back.f_code.co_name != "find_spec":
            raise ModuleNotFoundError(f"No module named {{name!r}}", name=name)

sys.meta_path.insert(0, Missing())
import cv2
del cv2.optflow, cv2.ximgproc
"""


@pytest.fixture(scope="module")
def bare(tmp_path_factory):
    """The environment of such a machine, for a process and all that it starts."""
    folder = tmp_path_factory.mktemp("bare")
    (folder / "sitecustomize.py").write_text(START_UP)
    return os.environ | {"PYTHONPATH": str(folder), "PATH": str(folder)}


@pytest.fixture
def pictures(tmp_path):
    (tmp_path / "scene").mkdir()
    for number, frame in enumerate(pan(0, 3, size=(64, 48)), 1):
        cv2.imwrite(tmp_path / f"scene/im{number}.png", frame)
    return tmp_path / "scene"


def test_it_trains_and_scores_datasets_and_pictures(bare, dataset, pictures, tmp_path):
    done = cli("train", dataset, "--out", tmp_path / "run", "--steps", 1, "--grid", 2, "--kernel-size", 11, env=bare)
    assert done.returncode == 0, done.stderr
    models = ("--model", tmp_path / "run", "--model", "shipped")
    done = cli("evaluate", dataset, pictures, *models, "--limit", 1, "--json", env=bare)
    assert done.returncode == 0, done.stderr
    assert list(json.loads(done.stdout)["mean"]) == ["blend", "flow warp", str(tmp_path / "run"), "shipped"]
    assert "Leaving out the baseline minterpolate" in done.stderr


@pytest.mark.slow
def test_what_needs_a_missing_package_names_it(bare, videos, pictures, tmp_path):
    video = next(videos.iterdir())
    for arguments, package in [
        (("interpolate", video, "-o", "out.mp4"), "package av"),
        (("evaluate", video, "--baselines", "none"), "package av"),
        (("dataset", videos, "--out", "out"), "needs the package"),
        (("evaluate", pictures, "--baselines", "minterpolate"), "package ffmpeg-python"),
        (("evaluate", pictures, "--baselines", "deepflow"), "opencv-contrib"),
    ]:
        done = cli(*arguments, env=bare, cwd=tmp_path)
        assert done.returncode == 1 and done.stderr.count("\n") == 1 and package in done.stderr, done.stderr


@pytest.mark.slow
def test_the_doctor_the_benchmark_and_the_gpus_tests_run(bare):
    for arguments in (
        ["adaconv", "doctor", "--seconds", "0"],
        ["benchmarks.gpu", "--device", "cpu", "--quick", "--only", "train compact|frames shipped"],
        ["pytest", "tests/test_gpu.py", "-k", "compact or example or caption"],
    ):
        environment = bare | {"ADACONV_TEST_GPU": "cpu"}
        done = subprocess.run([sys.executable, "-m", *arguments], env=environment, cwd=ROOT, capture_output=True)
        assert done.returncode == 0, (done.stdout + done.stderr).decode()
    assert b"4 passed" in done.stdout
