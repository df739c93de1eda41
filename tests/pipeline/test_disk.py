"""Builds on a small disk. It is stood in for by a free space that falls as the build's folder grows."""

import logging
import re
import shutil
from contextlib import suppress
from dataclasses import replace

import pytest

import adaconv
from adaconv import AdaconvError, DatasetSettings, DownloadOptions, SearchOptions
from adaconv.pipeline import plan, scheduler
from adaconv.pipeline.workspace import PixelCache
from tests.clips import cli, shard_bytes
from tests.conftest import SETTINGS
from tests.pipeline.sources.test_renditions import item


@pytest.fixture
def disk(tmp_path, monkeypatch):
    """Call it with a capacity. It returns the bytes in use at each look, and at each read of the cache."""
    usage, seen, read = shutil.disk_usage(tmp_path), [], PixelCache.read

    def used():
        seen.append(0)
        for path in tmp_path.rglob("*.*"), tmp_path.glob("**/pixels/*/[!.]*"):
            for file in path:
                with suppress(OSError):
                    seen[-1] += 512 * file.stat().st_blocks
        return seen[-1]

    def with_capacity(capacity):
        monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=int(capacity) - used()))
        monkeypatch.setattr(PixelCache, "read", lambda *arguments: (used(), read(*arguments))[1])
        return seen

    return with_capacity


def test_a_build_fits_in_1_3_times_its_size_with_the_same_bytes(dataset, videos, tmp_path, disk):
    size = adaconv.inspect(dataset).size
    seen = disk(1.3 * size)
    adaconv.build_dataset(videos, tmp_path, SETTINGS, workers=1)
    assert shard_bytes(tmp_path) == shard_bytes(dataset) and size < max(seen) < 1.3 * size


def test_an_open_sample_count_shrinks_to_fit_and_is_remembered(videos, tmp_path, disk, caplog):
    disk(8e6)
    first = adaconv.build_dataset(videos, tmp_path, replace(SETTINGS, samples=None), workers=1)
    assert 25 < first.samples == first.settings.samples < 40 and f"so taking {first.samples}" in caplog.text
    disk(1e12)
    assert adaconv.build_dataset(videos, tmp_path, replace(SETTINGS, samples=None), workers=1) == first


def test_a_count_that_cannot_fit_is_refused_at_the_start_with_one_that_does(videos, tmp_path, disk):
    disk(5e6)
    with pytest.raises(AdaconvError, match=r"5.0 MB free.*--samples (\d+), which would fit") as raised:
        adaconv.build_dataset(videos, tmp_path, SETTINGS, workers=1)
    assert not list(tmp_path.glob(".work/scores/*"))
    samples = int(re.search(r"--samples (\d+)", str(raised.value))[1])
    assert (
        adaconv.build_dataset(videos, tmp_path, replace(SETTINGS, samples=samples), workers=1).samples == samples == 20
    )


def test_a_count_that_the_videos_cannot_reach_is_not_refused(videos, tmp_path, disk):
    disk(2e7)
    assert adaconv.build_dataset(videos, tmp_path, DatasetSettings(samples=250_000), workers=1).samples == 30


def test_the_plan_counts_requests_and_bandwidth_and_takes_what_fits(tmp_path, disk):
    disk(1e12)
    whole = adaconv.plan_dataset("commons", tmp_path / "out", downloads=DownloadOptions(contact="a@example.org"))
    assert (whole.videos, whole.samples, whole.download, whole.hours) == (3000, 250_000, 90e9, pytest.approx(8))
    small = adaconv.plan_dataset("commons", tmp_path / "out", downloads=DownloadOptions(max_megabytes=1))
    assert small.hours == pytest.approx(3000 * 6.5 / 3600)
    disk(50e9)
    fitted = adaconv.plan_dataset("commons", tmp_path / "out")
    assert fitted.videos == int(50e9 / (30e6 + 1.2 * 900 / 4 * 202_500)) and not list(tmp_path.iterdir())
    with pytest.raises(AdaconvError, match=f"--videos {fitted.videos}, which would fit"):
        adaconv.plan_dataset("commons", tmp_path / "out", search=SearchOptions(videos=3000))


def test_dry_run_prints_the_plan_and_writes_nothing(videos, tmp_path):
    done = cli("dataset", videos, "--out", tmp_path / "out", "--dry-run", "--patches-per-triplet", 8)
    assert done.stdout.startswith("About 5 videos, 60 samples in 12.2 MB") and not list(tmp_path.iterdir())


def test_a_bare_search_takes_what_fits_corrects_its_estimate_and_remembers(
    fast, clips, tmp_path, disk, monkeypatch, caplog
):
    caplog.set_level(logging.INFO)
    monkeypatch.setattr(plan, "FIRST_CORRECTION", 2)
    monkeypatch.setattr(scheduler, "SAVE_SECONDS", 0)
    fast.items, search = [item(i, data) for i, data in enumerate(clips)], SearchOptions(keywords="surfing")
    disk(300e6)
    first = adaconv.build_dataset("commons", tmp_path, search=search, workers=1)
    assert (
        len(first.videos) == 3 and "3,000 videos do not fit in the 300.0 MB that are free, so taking 3" in caplog.text
    )
    assert re.search(r"From \d downloads, expect 3 videos, .*1 samples in 20\d kB", caplog.text)
    for capacity in (1e12, 1e6):
        disk(capacity)
        assert adaconv.build_dataset("commons", tmp_path, search=search, workers=1) == first
