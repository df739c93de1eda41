import json
import os
import shutil
from dataclasses import replace

import numpy as np
import pytest

import adaconv
from adaconv import AdaconvError
from adaconv.pipeline import workspace
from adaconv.pipeline.write import staging
from tests.clips import cli, decode, encode, error, pan, shard_bytes, snapshot, stored
from tests.conftest import SETTINGS


def test_patches_equal_an_ffmpeg_decode_at_the_stated_frame_and_place(dataset):
    data = stored(dataset)
    assert data["patches"].shape == (48, 3, 150, 150, 3) and data["patches"].dtype == np.uint8
    for video in adaconv.inspect(dataset).videos:
        frames = decode(video.source, (1280, 720))
        for i in np.flatnonzero(data["video"] == video.id):
            f, x, y = data["frame"][i], data["x"][i], data["y"][i]
            assert error(data["patches"][i], frames[f : f + 3, y : y + 150, x : x + 150]) < 1.2
            assert error(data["patches"][i, :, :, 1:], frames[f : f + 3, y : y + 150, x : x + 149]) > 1.5


def test_splits_share_no_video_and_shards_mix_them(dataset):
    train, val = stored(dataset, "train")["video"], stored(dataset, "val")["video"]
    assert len(val) and not set(train) & set(val)
    assert np.mean(train[1:] != train[:-1]) > 0.4


def test_the_funnel_adds_up(dataset):
    funnel = adaconv.inspect(dataset).funnel
    assert [stage.kept for stage in funnel[:2]] == [5, 30] and funnel[2].entered == 30 * 8
    assert [stage.entered for stage in funnel[3:]] == [stage.kept for stage in funnel[2:-1]]
    assert (funnel[4].kept, funnel[-1].kept) == (96, 48)


def test_same_shards_whatever_the_workers_order_names_or_cache(dataset, videos, tmp_path, monkeypatch, decoded):
    renamed = [shutil.copy(path, tmp_path / f"{-i} it's $(x) %d.dat") for i, path in enumerate(videos.iterdir())]
    monkeypatch.setattr(workspace, "BUDGET", 0.3)
    adaconv.build_dataset(renamed[::-1], tmp_path / "out", SETTINGS, workers=3)
    assert any(job == "recut" for job, _ in decoded)
    assert shard_bytes(tmp_path / "out") == shard_bytes(dataset)


def test_another_seed_gives_other_samples(dataset, videos, tmp_path):
    adaconv.build_dataset(videos, tmp_path, replace(SETTINGS, seed=1, patch_size=96), workers=1)
    assert stored(tmp_path)["patches"].shape[2] == 96
    assert len(set(stored(tmp_path)["x"]) & set(stored(dataset)["x"])) < 10


def test_adding_a_video_mines_only_it_and_equals_a_fresh_build_with_its_splits(
    dataset, videos, tmp_path, tmp_path_factory, decoded
):
    files = sorted(videos.iterdir())
    adaconv.build_dataset(files[:-1], tmp_path, SETTINGS, workers=1)
    decoded.clear()
    adaconv.build_dataset(files, tmp_path, SETTINGS, workers=1)
    assert [name for job, name in decoded if job == "mine"] == [files[-1].name]
    assert sorted(map(bytes, stored(tmp_path)["patches"])) == sorted(map(bytes, stored(dataset)["patches"]))
    adaconv.build_dataset(tmp_path / "videos.csv", fresh := tmp_path_factory.mktemp("fresh"), SETTINGS, workers=1)
    assert shard_bytes(tmp_path) == shard_bytes(fresh)
    decoded.clear()
    adaconv.build_dataset(files, tmp_path, SETTINGS, workers=1)
    assert not decoded


def test_verify_names_damage_and_a_rerun_repairs_only_that(videos, tmp_path, monkeypatch):
    monkeypatch.setattr(staging, "SHARD_BYTES", 2 << 20)
    adaconv.build_dataset(videos, tmp_path, SETTINGS, workers=1)
    before, shards = snapshot(tmp_path), sorted(tmp_path.glob("train/*.h5"))
    assert adaconv.verify(tmp_path) == []
    shards[0].unlink()
    os.truncate(shards[1], 1000)
    shards[2].write_bytes(shards[2].read_bytes()[:-1] + b"\xff")
    untouched = shards[3].stat().st_ino
    done = cli("inspect", tmp_path, "--verify")
    assert done.returncode == 1
    assert [line.split(": ")[:2] for line in done.stdout.splitlines()] == [
        [f"train/shard-0000{i}.h5", problem] for i, problem in enumerate(("missing", "truncated", "altered"))
    ]
    adaconv.build_dataset(videos, tmp_path, SETTINGS, workers=1)
    assert snapshot(tmp_path) == before and shards[3].stat().st_ino == untouched


def test_scratch_stays_within_three_times_the_dataset(videos, tmp_path, monkeypatch):
    peaks, settle = [], workspace.CacheBudget.settle

    def measured(self, *arguments):
        peaks.append(len(list(tmp_path.glob(".work/pixels/*/*"))))
        settle(self, *arguments)

    monkeypatch.setattr(workspace.CacheBudget, "settle", measured)
    adaconv.build_dataset(videos, tmp_path, replace(SETTINGS, samples=10), workers=2)
    assert 10 < max(peaks) <= 30
    assert not (tmp_path / ".work/pixels").exists()


def test_bad_files_get_verdicts_and_a_shortfall_is_explained(videos, tmp_path):
    folder = tmp_path / "in"
    good = encode(folder / "good.mp4", pan(1, 30), "-movflags", "+faststart")
    shutil.copy(good, folder / "zcopy.mp4")
    (folder / "truncated.mp4").write_bytes(good.read_bytes()[: good.stat().st_size // 2])
    (folder / "empty.mp4").touch()
    (folder / "notes.txt").write_text("not a video")
    (folder / "page.mp4").write_text("<html>hello</html>")
    (folder / "list.mp4").write_text("ffconcat version 1.0\nfile good.mp4\n")
    (folder / "link.mp4").symlink_to("nowhere")
    shutil.copy(videos / "pan-1.mp4", os.fsdecode(bytes(folder) + b"/-caf\xe9\n:"))
    done = cli("dataset", folder, "--out", folder / "out", "--samples", 500)
    assert done.returncode == 0 and "of the 500 samples" in done.stderr and "--patches-per-triplet" in done.stderr
    found = json.loads(cli("inspect", folder / "out", "--json").stdout)["videos"]
    assert {os.path.basename(v["source"]): (v["status"], v["reason"]) for v in found} == {
        "good.mp4": ("used", ""),
        "truncated.mp4": ("used", ""),
        "-caf\\xe9\n:": ("used", ""),
        "zcopy.mp4": ("rejected", "duplicate"),
        "empty.mp4": ("rejected", "not a video"),
        "page.mp4": ("rejected", "not a video"),
        "list.mp4": ("rejected", "not a video"),
        "link.mp4": ("failed", "missing"),
    }
    assert len({video["id"] for video in found}) == len(found)


def test_mistakes_are_refused_and_nothing_is_overwritten(dataset, videos, tmp_path):
    (tmp_path / "empty").mkdir()
    (tmp_path / "theirs").mkdir()
    (tmp_path / "theirs" / "thesis.tex").write_text("precious")
    (tmp_path / "text.mp4").write_text("no video")
    other = encode(tmp_path / "other.mp4", pan(99, 6))
    built = shutil.copytree(dataset, tmp_path / "built")
    before = snapshot(tmp_path)
    for source, out, settings, message in [
        (tmp_path / "empty", "new", SETTINGS, "holds no videos"),
        (tmp_path / "missing", "new", SETTINGS, "does not exist"),
        (tmp_path / "text.mp4", "new", SETTINGS, "not a video"),
        (videos, "theirs", SETTINGS, "holds other files, such as thesis.tex"),
        (videos, "text.mp4", SETTINGS, "is a file"),
        (videos, built, replace(SETTINGS, seed=5), r"other settings \(--seed 0, not 5\)"),
        (other, built, SETTINGS, "a dataset of other videos"),
    ]:
        with pytest.raises(AdaconvError, match=message):
            adaconv.build_dataset(source, tmp_path / out, settings, workers=1)
    assert snapshot(tmp_path) == before


def test_settings_may_change_after_a_build_that_found_nothing(tmp_path):
    small = encode(tmp_path / "small.mp4", pan(1, 6, size=(320, 180)))
    with pytest.raises(AdaconvError, match="--min-lines"):
        adaconv.build_dataset(small, tmp_path / "out", workers=1)
    assert adaconv.build_dataset(small, tmp_path / "out", adaconv.DatasetSettings(min_lines=0), workers=1).samples == 1
