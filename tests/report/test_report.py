import json
import math
import shutil
from dataclasses import replace

import cv2
import numpy as np
import pytest
import torch
from playwright.sync_api import sync_playwright

import adaconv
from adaconv import AdaconvError
from adaconv.dataset.manifest import open_dataset
from adaconv.report.advice import warnings_for
from tests.clips import cli, encode, pan, stored

HOSTILE = '<img src=x onerror="document.title=1">[bold]\x1b[2J'


def edited(dataset, tmp_path, change):
    copy = shutil.copytree(dataset, tmp_path / "copy")
    manifest = json.loads((copy / "manifest.json").read_text())
    change(manifest)
    (copy / "manifest.json").write_text(json.dumps(manifest))
    return copy


def test_every_figure_equals_one_recomputed_with_plain_h5py(dataset):
    report, data = json.loads(cli("inspect", dataset, "--json").stdout), stored(dataset)
    flow, entropy = data["flow"], data["entropy"]
    assert (report["samples"], report["validation_samples"]) == (len(flow), len(stored(dataset, "val")["flow"]))
    assert {name: value for name, value in report["flow"].items() if isinstance(value, float)} == pytest.approx(
        {
            "mean": flow.mean(),
            "max": flow.max(),
            "top5_mean": np.mean(sorted(flow, reverse=True)[: math.ceil(0.05 * len(flow))]),
            "fast_share": np.mean(flow >= 20),
            "pixel_fast_share": data["fast_share"].mean(),
            "pixel_max": data["flow_peak"].max(),
        }
    )
    assert [report["entropy"][name] for name in ("min", "mean", "max")] == pytest.approx(
        [entropy.min(), entropy.mean(), entropy.max()]
    )
    for name in ("flow", "entropy"):
        histogram = report[name]["histogram"]
        assert histogram["samples"] == np.histogram(data[name], histogram["edges"])[0].tolist()
        assert sum(histogram["candidates"]) == sum(video["candidates"] for video in report["videos"])
    degrees = (np.degrees(np.arctan2(data["flow_y"], data["flow_x"])) + 11.25) % 360
    assert report["flow"]["directions"] == np.histogram(degrees, 16, (0, 360))[0].tolist()
    assert [v["samples"] for v in report["videos"]] == [np.sum(data["video"] == v["id"]) for v in report["videos"]]
    assert report["licences"] == {"unknown": len(flow)}
    for shard in report["shards"]:
        part = stored(dataset, shard["split"])
        assert (shard["samples"], shard["videos"]) == (len(part["flow"]), len(set(part["video"])))
        assert (shard["flow_mean"], shard["entropy_mean"]) == pytest.approx(
            (part["flow"].mean(), part["entropy"].mean())
        )
    shares = np.bincount(np.rint(data["patches"][0] @ [0.299, 0.587, 0.114]).astype(int).ravel()) / (3 * 150**2)
    assert entropy[0] == pytest.approx(-sum(p * math.log2(p) for p in shares if p), abs=0.01)


@pytest.mark.parametrize(("max_flow", "end"), [(96, 96), (64.5, 64.5), (1000, 80)])
def test_the_chart_of_flow_reaches_as_far_as_the_limit(tmp_path, max_flow, end):
    video = encode(tmp_path / "a.mp4", pan(1, 3, (31, 0), (1280, 720)))  # 62 px from first frame to last
    settings = adaconv.DatasetSettings(max_flow=max_flow, patch_size=256, patches_per_triplet=8, samples=2)
    adaconv.build_dataset(video, tmp_path / "out", settings, workers=1)
    histogram = adaconv.inspect(tmp_path / "out").flow.histogram
    assert histogram.edges[-1] == end
    assert np.argmax(histogram.samples) == np.argmax(histogram.candidates) == int(20 * 62 / end)
    adaconv.write_html(tmp_path / "out", tmp_path / "a.html")
    assert f"<span>{end} px</span></div>" in (tmp_path / "a.html").read_text()


def test_one_shard_and_the_summary(dataset, tmp_path):
    lone = shutil.copy(dataset / "val/shard-00000.h5", tmp_path)
    report = adaconv.inspect(lone)
    assert report.kind == "shard" and report.samples == sum(video.samples for video in report.videos) > 0
    adaconv.write_html(lone, tmp_path / "shard.html")
    assert "slow to fast" in (tmp_path / "shard.html").read_text()
    lines = cli("inspect", dataset).stdout.splitlines()
    assert len(lines) <= 30 and max(map(len, lines[1:])) <= 80


def test_each_warning_appears_only_with_its_cause(dataset):
    manifest = open_dataset(dataset).manifest
    healthy = replace(manifest, videos=[replace(video, samples=9) for video in manifest.videos])
    assert warnings_for(healthy, 0.1) == []
    full_draw = [replace(stage, kept=stage.entered) for stage in healthy.funnel]
    for changed, fast_share, words in [
        (healthy, 0.01, "Little large motion"),
        (replace(healthy, videos=[replace(healthy.videos[0], samples=40)]), 0.1, "dominates"),
        (
            replace(healthy, shards=[replace(s, split="train") for s in healthy.shards]),
            0.1,
            "validation split is empty",
        ),
        (replace(healthy, videos=[replace(healthy.videos[0], status="failed")]), 0.1, "failed to download"),
        (replace(healthy, funnel=full_draw), 0.1, "draw took 100%"),
    ]:
        (warning,) = warnings_for(changed, fast_share)
        assert words in warning


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
@pytest.mark.slow
def test_the_page_in_a_browser(dataset, tmp_path):
    copy = edited(
        dataset, tmp_path, lambda m: m["videos"][0].update(title=HOSTILE, source=HOSTILE, page="javascript:1")
    )
    assert "\x1b" not in cli("inspect", copy, "--videos", "--html", tmp_path / "a.html").stdout
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page, requests = browser.new_page(), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "a.html").as_uri())
        for width in (360, 1280):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        tops = [page.locator("section", has_text=text).first.bounding_box()["y"] for text in ("Time of", "Beside the")]
        assert tops[0] == tops[1]
        assert {url.split(":")[0] for url in requests} <= {"file", "data"}
        assert page.locator("img[src=x], a[href^=javascript]").count() == 0
        assert "<img src=x" in page.inner_text("main") and "low entropy" in page.inner_text("#dropped").lower()
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.evaluate("document.getAnimations().length") > 24
        browser.close()


def test_verify_finds_a_video_in_both_splits(dataset, tmp_path):
    def leak(manifest):
        manifest["shards"].append(manifest["shards"][-1] | {"path": "train/shard-00001.h5", "split": "train"})

    copy = edited(dataset, tmp_path, leak)
    shutil.copy(copy / "val/shard-00000.h5", copy / "train/shard-00001.h5")
    assert {(p.subject, p.problem) for p in adaconv.verify(copy)} == {
        (video, "feeds both splits") for video in stored(dataset, "val")["video"]
    }


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.update(format_version=99), "newer than this adaconv"),
        (lambda m: m.pop("settings"), "damaged"),
        (lambda m: m["shards"][0].update(path="../../x.h5"), "outside the dataset"),
    ],
)
def test_unreadable_manifests(dataset, tmp_path, change, message):
    with pytest.raises(AdaconvError, match=message):
        adaconv.inspect(edited(dataset, tmp_path, change))
    with pytest.raises(AdaconvError, match="is not a dataset"):
        adaconv.inspect(tmp_path)


def test_the_torch_dataset_and_the_export_hold_the_stored_pixels(dataset, tmp_path):
    patches = stored(dataset, "val")["patches"]
    loader = torch.utils.data.DataLoader(adaconv.TripletDataset(dataset, "val"), batch_size=2, num_workers=1)
    assert np.array_equal((torch.cat(list(loader)) * 255).round().permute(0, 1, 3, 4, 2), patches)
    assert adaconv.export_vimeo(dataset, tmp_path / "vimeo") == 48
    names = (tmp_path / "vimeo/tri_testlist.txt").read_text().split()
    images = [
        [cv2.imread(f"{tmp_path}/vimeo/sequences/{name}/im{i}.png")[..., ::-1] for i in (1, 2, 3)] for name in names
    ]
    assert np.array_equal(images, patches)
    with pytest.raises(AdaconvError, match="not empty"):
        adaconv.export_vimeo(dataset, tmp_path / "vimeo")


def test_the_cards_command_rebuilds_the_dataset(dataset, tmp_path):
    copy = shutil.copytree(dataset, tmp_path / "copy")
    command = next(line for line in (copy / "README.md").read_text().splitlines() if line.startswith("adaconv "))
    assert cli(*command.split()[1:], cwd=copy).returncode == 0
    assert np.array_equal(stored(tmp_path / "rebuilt")["patches"], stored(dataset)["patches"])
