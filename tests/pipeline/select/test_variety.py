"""The Vimeo recipe, its parts, and counting the videos that give samples."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import adaconv
from adaconv import AdaconvError, DatasetSettings
from adaconv.pipeline.select.draw import keep_balanced
from tests.clips import cli, decode, encode, error, pan, shard_bytes, stored

PARTS = {"patch_size": "448x256", "short_side": "fit", "rank": "none", "balance": 2}
# Each video's own size, and the smallest in its proportions that holds 448x256.
SIZES = {(426, 240): (454, 256), (320, 240): (448, 336), (240, 426): (448, 796)}


@given(st.lists(st.integers(0, 40), min_size=1, max_size=12), st.integers(1, 120), st.floats(1, 4))
def test_a_balanced_choice_spreads_over_the_videos_and_takes_the_best_of_each(lengths, count, balance):
    videos = np.repeat(np.arange(len(lengths)), lengths)
    values = np.random.default_rng(0).random(len(videos)) + videos  # so that the last video would take all
    kept = keep_balanced(np.array(lengths), balance, values, np.arange(len(videos)), count)
    given_by = Counter(videos[kept].tolist())
    assert len(set(kept)) == min(count, len(videos)) and len(given_by) == min(count, np.count_nonzero(lengths))
    for video, taken in given_by.items():
        assert sorted(values[kept][videos[kept] == video]) == sorted(values[videos == video])[-taken:]
        if taken > max(1, balance * count / np.count_nonzero(lengths)):  # then no other has any to spare
            assert all(given_by[other] >= min(length, taken - 1) for other, length in enumerate(lengths))


def test_the_recipe_is_its_parts_and_scales_each_video_to_hold_the_patch(tmp_path):
    clips = [encode(tmp_path / f"in/{n}.mp4", pan(n, 9, (n + 1, 0), size)) for n, size in enumerate(SIZES)]
    manifest = adaconv.build_dataset(clips, tmp_path / "a", {"recipe": "vimeo", "samples": 3}, workers=1)
    data = stored(tmp_path / "a")
    for video, clip, size in zip(manifest.videos, clips, SIZES.values(), strict=True):
        (row,) = np.flatnonzero(data["video"] == video.id)
        frame, x, y = (data[name][row] for name in ("frame", "x", "y"))
        assert error(data["patches"][row], decode(clip, size)[frame : frame + 3, y : y + 256, x : x + 448]) < 2
    adaconv.build_dataset(clips, tmp_path / "b", PARTS | {"samples": 3}, workers=1)
    assert shard_bytes(tmp_path / "a") == shard_bytes(tmp_path / "b")


def test_a_setting_that_is_given_overrides_the_recipes_even_at_its_default_value():
    assert replace(DatasetSettings(), recipe="vimeo") == DatasetSettings(recipe="vimeo", **PARTS)
    own = DatasetSettings(recipe="vimeo", patch_size=150, short_side=720, rank="entropy", balance=0)
    assert replace(own, recipe="default") == DatasetSettings()


def test_a_derived_dataset_takes_the_recipes_parts_and_not_its_parents(dataset, tmp_path):
    settings = adaconv.build_dataset([], tmp_path, {"recipe": "vimeo", "samples": 5}, parent=dataset).settings
    assert {name: getattr(settings, name) for name in PARTS} == PARTS and settings.patches_per_triplet == 8


@pytest.mark.parametrize("settings", [{"recipe": "vimeo"}, {"short_side": "fit"}, {"balance": 2}])
def test_an_older_format_refuses_them(videos, tmp_path, settings):
    with pytest.raises(AdaconvError, match=f"format 4 has no --{next(iter(settings)).replace('_', '-')}"):
        adaconv.build_dataset(videos, tmp_path, settings, format_version=4)


def test_every_count_is_of_the_videos_that_gave_samples(tmp_path):
    for seed in range(3):
        frames = pan(seed, 12)
        encode(tmp_path / f"in/{seed}.mp4", frames // 4 + 90 if seed == 2 else frames)  # the last has low entropy
    out = tmp_path / "out"
    done = cli("dataset", tmp_path / "in", "--out", out, "--samples", 30, "--patches-per-triplet", 5, "--workers", 1)
    counts = Counter(stored(out)["video"])
    assert len(counts) == 2 and "from 2 of 3 videos (left out: 1 with no sample)" in done.stdout
    assert '1 for "low entropy" (--balance 2' in " ".join(done.stderr.split())
    assert "2 of 3 videos gave samples" in (out / "README.md").read_text()
    assert "from 2 of 3 videos" in cli("inspect", out, "--html", tmp_path / "a.html").stdout
    assert "<b>2</b><small>videos gave samples, of 3" in (tmp_path / "a.html").read_text()
    assert adaconv.inspect(out).evenness.most_over_mean == pytest.approx(max(counts.values()) / 15)
    assert len(adaconv.build_dataset([], tmp_path / "cured", {"balance": 2}, parent=out, workers=1).giving) == 3
