"""The manual's examples run, and its links and paths lead somewhere."""

import inspect
import re
import shutil
from pathlib import Path

import pytest

import adaconv

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_examples_of_the_api_page_run_in_order(videos, tmp_path, monkeypatch):
    shutil.copytree(videos, tmp_path / "videos")
    shutil.copy(videos / "pan-0.mp4", tmp_path / "in.mp4")
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in re.findall(r"```python\n(.*?)```", (ROOT / "docs/api.md").read_text(), re.DOTALL):
        exec(example, names)
    assert names["middle"].shape == names["first"].shape and names["result"].finished
    assert (tmp_path / "out.mp4").exists() and names["scores"].mean["model"].psnr > names["scores"].mean["blend"].psnr


@pytest.mark.parametrize("name", adaconv.__all__)
def test_an_exported_name_has_a_docstring_and_is_on_the_api_page(name):
    assert not (inspect.getdoc(getattr(adaconv, name)) or f"{name}(").startswith(f"{name}(")  # a dataclass's own
    assert f"`{name}" in (ROOT / "docs/api.md").read_text()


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
