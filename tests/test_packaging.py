import os
import re
import shutil
import subprocess
import sys
import tarfile
import tomllib
import zipfile
from pathlib import Path
from site import getsitepackages

import pytest

import adaconv
from tests.clips import cli

ROOT = Path(__file__).parent.parent
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text())
PROJECT = SETTINGS["project"]
SOURCE_FOLDERS = ("adaconv", "pipeline", "model")


def modules_after(code):
    script = f"import sys, adaconv, adaconv.cli\n{code}\nprint(*sys.modules)"
    return set(
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    )


@pytest.mark.slow
def test_each_command_imports_only_its_own_half(videos, tmp_path):
    assert not modules_after("") & {"torch", "dask", "yt_dlp", "cv2"}
    building = modules_after(f"adaconv.build_dataset({str(videos / 'pan-0.mp4')!r}, {str(tmp_path)!r}, workers=1)")
    assert "distributed" in building and "torch" not in building
    assert not modules_after("adaconv.train, adaconv.evaluate") & {"dask", "distributed", "yt_dlp"}
    assert "numba" not in modules_after("adaconv.Interpolator('pyramid')")


@pytest.mark.parametrize(("half", "other"), [("pipeline", "model"), ("model", "pipeline")])
def test_the_halves_never_import_each_other(half, other):
    assert not [path for path in (ROOT / half).rglob("*.py") if f"adaconv.{other}" in path.read_text()]


def test_every_exported_name_resolves():
    assert all(callable(getattr(adaconv, name)) for name in adaconv.__all__)


def test_the_conda_environment_and_version_follow_pyproject():
    listed = re.findall(r"^      - (.*)$", (ROOT / "environment.yml").read_text(), re.MULTILINE)
    assert listed[:-1] == PROJECT["dependencies"]
    assert adaconv.__version__ == PROJECT["version"]


def test_pyproject_lists_every_folder_of_source():
    packages = set()
    for folder in SOURCE_FOLDERS:
        for parent, _, names in os.walk(ROOT / folder):  # it does not follow the links that `make` leaves
            if any(name.endswith(".py") for name in names):
                name = ".".join(Path(parent).relative_to(ROOT).parts)
                packages.add(name if folder == "adaconv" else f"adaconv.{name}")
    missing = packages - set(SETTINGS["tool"]["setuptools"]["packages"])
    assert len(packages) > 20 and not missing, f"add {sorted(missing)} to `packages` in pyproject.toml"


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """The working tree as a clone on Windows has it, where a symbolic link becomes a small text file."""
    folder = tmp_path_factory.mktemp("git")
    origin = folder / "origin"
    for name in (*SOURCE_FOLDERS, "weights"):
        shutil.copytree(ROOT / name, origin / name, symlinks=True, ignore=shutil.ignore_patterns("__pycache__"))
    (origin / "data").mkdir()
    for name in (".gitignore", "LICENSE", "README.md", "pyproject.toml", "setup.py", "data/keywords.txt"):
        shutil.copy(ROOT / name, origin / name)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"]
    git += ["-c", "core.compression=0"]
    for command in (
        ["init"],
        ["add", "."],
        ["commit", "-m", "All"],
        ["clone", "-c", "core.symlinks=false", ".", "../clone"],
    ):
        subprocess.run([*git, *command], cwd=origin, capture_output=True, check=True)
    return folder / "clone"


def build(kind, source, out):
    script = f"from setuptools import build_meta; print(build_meta.build_{kind}({str(out)!r}))"
    done = subprocess.run([sys.executable, "-c", script], cwd=source, capture_output=True, text=True, check=True)
    return out / done.stdout.split()[-1]


def assert_works_from(site, root, cwd=None):
    """With no other adaconv in sight: -S leaves this environment's own editable install unread."""
    script = f"""
import site, sys
site.addsitedir({str(site)!r})
sys.path += {getsitepackages()!r}
import adaconv.model.presets as presets
from adaconv.pipeline.sources import search
from adaconv.model.model_files import NAMED_MODELS
print(*(file.resolve(strict=True) for file in NAMED_MODELS.values()), sep="\\n")
print(presets.__file__, search.__file__, search.keywords_of(search.SearchOptions())[0], sep="\\n")
"""
    done = subprocess.run([sys.executable, "-S", "-c", script], cwd=cwd or site, capture_output=True, text=True)
    *files, keyword = done.stdout.splitlines() or [done.stderr]
    assert keyword == "driving" and all(Path(file).is_relative_to(root) for file in files)


@pytest.mark.slow
def test_a_clone_without_links_gives_an_sdist_and_a_wheel_with_one_whole_package(clone, tmp_path):
    with tarfile.open(build("sdist", clone, tmp_path)) as sdist:
        sdist.extractall(tmp_path / "sdist", filter="data")
    wheel = zipfile.ZipFile(build("wheel", next((tmp_path / "sdist").iterdir()), tmp_path))
    expected = {"adaconv/data/keywords.txt"} | {
        f"adaconv/{path.relative_to(clone).as_posix().removeprefix('adaconv/')}"
        for folder in (*SOURCE_FOLDERS, "weights")
        for path in (clone / folder).rglob("*.*")
        if "__pycache__" not in path.parts
    }
    assert {name for name in wheel.namelist() if "dist-info" not in name} == expected
    assert {"adaconv/weights/compact.safetensors", "adaconv/report/templates/report.css"} < expected
    wheel.extractall(tmp_path / "site")
    assert_works_from(tmp_path / "site", tmp_path / "site")
    assert_works_from(tmp_path / "site", clone, cwd=clone)  # there, the clone's own adaconv/ hides the installed one


@pytest.mark.slow
def test_a_wheel_holds_nothing_that_an_earlier_version_left_in_the_clone(clone, tmp_path):
    copy = shutil.copytree(clone, tmp_path / "clone")
    stale = "adaconv/pipeline/lineage/__init__.py"  # it would hide lineage.py
    (copy / "build/lib" / stale).parent.mkdir(parents=True)
    (copy / "build/lib" / stale).touch()
    names = zipfile.ZipFile(build("wheel", copy, tmp_path)).namelist()
    assert "adaconv/pipeline/lineage.py" in names and stale not in names


@pytest.mark.slow
def test_a_clone_without_links_installs_as_editable(clone, tmp_path):
    zipfile.ZipFile(build("editable", clone, tmp_path)).extractall(tmp_path / "site")
    assert_works_from(tmp_path / "site", clone)


@pytest.mark.skipif(os.name != "posix" or not shutil.which("make"), reason="needs make")
def test_make_links_the_halves_and_refuses_a_copy_in_a_links_place(tmp_path):
    for folder in SOURCE_FOLDERS:
        (tmp_path / folder).mkdir()
    command = ["make", "--file", ROOT / "Makefile", "links"]
    subprocess.run(command, cwd=tmp_path, check=True)
    link = tmp_path / "adaconv" / "model"
    assert link.resolve() == (tmp_path / "model").resolve()
    link.unlink()
    link.mkdir()
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode != 0 and "adaconv/model is a copy" in done.stderr and link.is_dir()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("dataset", "nowhere", "--out", "out"), "nowhere does not exist"),
        (("dataset", ".", "--out", "out", "--samples", "0"), "--samples must be at least 1"),
        (("dataset", "."), "--out"),
        (("inspect", "."), "is not a dataset"),
        (("train", ".", "--out", "run", "--preset", "huge"), "--preset"),
    ],
)
def test_a_mistake_gets_one_line(tmp_path, arguments, cause):
    done = cli(*arguments, cwd=tmp_path)
    assert done.returncode != 0 and done.stdout == "" and not list(tmp_path.iterdir())
    assert done.stderr.startswith("error: ") and done.stderr.count("\n") == 1 and cause in done.stderr
