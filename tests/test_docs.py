"""The manual's examples run, and its links and paths lead somewhere."""

import importlib
import inspect
import re
import shutil
from pathlib import Path

import pytest

import adaconv
from adaconv.pipeline.extract import filters
from tests.clips import encode, pan

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.slow
def test_the_examples_of_the_api_page_run_in_order(videos, tmp_path, monkeypatch):
    shutil.copytree(videos, tmp_path / "videos")
    shutil.copy(videos / "pan-0.mp4", tmp_path / "in.mp4")
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in re.findall(r"```python\n(.*?)```", (ROOT / "docs/reference/api.md").read_text(), re.DOTALL):
        exec(example, names)
    assert names["middle"].shape == names["first"].shape and names["result"].finished
    assert (tmp_path / "out.mp4").exists() and names["scores"].mean["model"].psnr > names["scores"].mean["blend"].psnr


@pytest.mark.parametrize("name", adaconv.__all__)
def test_an_exported_name_has_a_docstring_and_is_on_the_api_page(name):
    assert not (inspect.getdoc(getattr(adaconv, name)) or f"{name}(").startswith(f"{name}(")  # a dataclass's own
    assert f"`{name}" in (ROOT / "docs/reference/api.md").read_text()


def test_every_benchmark_imports_and_make_knows_it():
    scripts = {path.stem for path in (ROOT / "benchmarks").glob("*.py") if "def main" in path.read_text()}
    listed = re.search(r"^BENCH +\?= (.*)", (ROOT / "Makefile").read_text(), re.MULTILINE)[1].split()
    assert set(listed) == scripts - {"score_runs", "full_size", "data_worth", "still_patches", "gpu"}
    for name in scripts - {"score_runs"}:
        assert callable(importlib.import_module(f"benchmarks.{name}").main)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_source_paths_exist(page):
    text = page.read_text()
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
    assert [p for p in re.findall(r"`((?:adaconv|pipeline|model)/[\w/.]*)`", text) if not (ROOT / p).exists()] == []


def test_the_example_filter_takes_effect_on_a_dataset_that_is_already_mined(tmp_path, monkeypatch):
    monkeypatch.setattr(filters, "FILTERS", list(filters.FILTERS))
    encode(tmp_path / "in/dark.mp4", pan(1, 6) // 5 + 10)
    encode(tmp_path / "in/bright.mp4", pan(2, 6))
    settings = adaconv.DatasetSettings(samples=4)
    assert adaconv.build_dataset(tmp_path / "in", tmp_path / "out", settings, workers=1).samples == 4
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/reference/architecture.md").read_text(), re.DOTALL)
    exec(example, {"__name__": "__main__"})
    manifest = adaconv.build_dataset(tmp_path / "in", tmp_path / "out", settings, workers=1)
    assert manifest.funnel[2].dropped == {"too dark": 2} and [video.samples for video in manifest.videos] == [2, 0]
