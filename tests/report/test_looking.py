"""The page's galleries, and datasets side by side."""

import base64
import io
import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import sync_playwright

import adaconv
from adaconv.report import page
from adaconv.report.statistics import contents_of
from tests.clips import cli, error, stored
from tests.conftest import SETTINGS


def pixels_of(clip):
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(clip.data_url.split(",")[1]))))


def nearest(data, clip):
    """The row whose pixels the clip shows."""
    shown = pixels_of(clip)
    strips = (Image.fromarray(np.hstack(list(sample))).resize(shown.shape[1::-1]) for sample in data["patches"])
    return int(np.argmin([error(strip, shown) for strip in strips]))


@pytest.fixture(scope="module")
def other(dataset, tmp_path_factory):
    out = tmp_path_factory.mktemp("other") / "<i>uniform"
    adaconv.build_dataset([], out, {"draw": "uniform", "samples": 30}, parent=dataset, workers=1)
    return out


def test_the_ends_are_the_extremes_and_a_videos_samples_are_its_own(dataset):
    data = stored(dataset)
    shown = page.Galleries(contents_of(dataset, None), dict.fromkeys(data["video"], ""))
    for name, (lowest, highest) in shown.ends().items():
        assert data[name][[nearest(data, lowest[0]), nearest(data, highest[-1])]].tolist() == [
            min(data[name]),
            max(data[name]),
        ]
    by_video = shown.by_video()
    assert set(by_video) == set(data["video"])
    assert all(data["video"][nearest(data, clips[-1])] == video for video, clips in by_video.items())


def test_the_page_is_bounded_however_many_videos_there_are(dataset, tmp_path, monkeypatch):
    monkeypatch.setattr("adaconv.report.page.MOST_OF_VIDEOS", 3)
    monkeypatch.setattr("adaconv.report.page.VIDEO_PIXELS", 9 * 20**2)
    adaconv.write_html(dataset, tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text()
    images = re.findall(r'base64,([^"]+)', "".join(re.findall(r"(?s)<details>.*?</details>", page)))
    assert [Image.open(io.BytesIO(base64.b64decode(image))).size for image in images] == [(60, 20)] * 3
    assert "the 3 videos that give the most" in page


def test_a_comparison_has_the_figures_that_plain_h5py_gives(dataset, other):
    found = json.loads(cli("inspect", dataset, other, "--json").stdout)
    first, second = stored(dataset), stored(other)
    assert found["settings"] == {"--samples": ["48", "30"], "--draw": ["flow", "uniform"]}
    assert [found["funnel"][name] for name in ("draw by flow", "draw evenly", "entropy")] == [
        [96, None],
        [None, 60],
        [48, 30],
    ]
    for name, distributions in found["distributions"].items():
        assert [one["median"] for one in distributions] == pytest.approx(
            [np.median(first[name]), np.median(second[name])]
        )
    shared = {sample.tobytes() for sample in first["patches"]} & {sample.tobytes() for sample in second["patches"]}
    videos = set(first["video"]) & set(second["video"])
    assert found["overlaps"] == [
        {"first": 0, "second": 1, "videos": len(videos), "samples": len(shared), "crossed": []}
    ]
    assert shared and re.search(r"--draw +flow +uniform", cli("inspect", dataset, other).stdout)


def test_a_comparison_warns_of_sides_that_differ_and_takes_an_older_format(dataset, videos, tmp_path):
    adaconv.build_dataset(videos, tmp_path, replace(SETTINGS, validation_share=0), workers=1, format_version=1)
    found = adaconv.compare_datasets([dataset, tmp_path])
    assert found.overlaps[0].crossed == sorted(set(stored(dataset, "val")["video"]) & set(stored(tmp_path)["video"]))
    assert "do not compare" in found.warnings[0] and found.distributions["spread"][1] is None
    adaconv.write_html([dataset, tmp_path], tmp_path / "a.html")
    assert "does not have this column" in (tmp_path / "a.html").read_text()


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
@pytest.mark.slow
def test_a_video_opens_and_a_comparison_fits_in_a_browser(dataset, other, tmp_path):
    adaconv.write_html(dataset, tmp_path / "one.html")
    adaconv.write_html([dataset, other], tmp_path / "two.html")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 360, "height": 800})
        page.goto((tmp_path / "one.html").as_uri())
        image = page.locator("#own img").first
        assert not image.is_visible()
        page.locator("#own summary").first.click()
        assert image.is_visible() and image.evaluate("image => image.naturalWidth") > 0
        page.goto((tmp_path / "two.html").as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") <= 360 and "<i>uniform" in page.inner_text("h1")
        browser.close()


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
@pytest.mark.slow
def test_samples_are_marked_by_mouse_and_keyboard_and_the_saved_list_drops_them(septuplets, tmp_path):
    adaconv.write_html(septuplets, tmp_path / "a.html")
    data = stored(septuplets)
    slowest = np.argsort(data["flow"], kind="stable")[:3]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page()
        faults = []
        page.on("pageerror", lambda fault: faults.append(fault))
        page.on("request", lambda request: request.url.startswith(("file:", "data:")) or faults.append(request.url))
        page.goto((tmp_path / "a.html").as_uri())

        def shown_frame():
            url = page.locator("canvas").evaluate("canvas => canvas.toDataURL()")
            image = np.asarray(Image.open(io.BytesIO(base64.b64decode(url.split(",")[1]))).convert("RGB"))
            return np.argmin([error(image, frame) for frame in data["patches"][slowest[0]]])

        page.keyboard.press("Tab")
        page.keyboard.press("Enter")
        steps = []
        for key in ("ArrowRight", "ArrowRight", "ArrowLeft", "ArrowLeft", "ArrowLeft"):
            page.keyboard.press(key)
            steps.append(shown_frame())
        assert steps == [1, 2, 1, 0, 6] and page.locator("canvas").bounding_box()["width"] > 600
        assert page.inner_text("#id").startswith(data["video"][slowest[0]])
        assert f"flow {data['flow'][slowest[0]]:.1f} px" in page.inner_text("#measures")
        for key in ("x", "ArrowDown", "x", "x", "Escape"):  # the second is marked, and then unmarked
            page.keyboard.press(key)
        page.locator("button.clip").nth(2).click()
        page.click("#mark")
        with page.expect_download():
            page.keyboard.press("s")
        page.reload()
        with page.expect_download() as download:
            page.locator("#save").press("Enter")
        download.value.save_as(tmp_path / "drop.txt")
        browser.close()
    adaconv.merge_datasets(septuplets, tmp_path / "out", drop=tmp_path / "drop.txt")
    assert np.array_equal(stored(tmp_path / "out")["patches"], np.delete(data["patches"], slowest[::2], 0))
    assert not faults
