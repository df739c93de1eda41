"""Merging copies exactly the samples that it says, and keeps footage out of two splits."""

import csv
import json
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import adaconv
from adaconv import AdaconvError
from tests.clips import cli, encode, ffmpeg, pan, snapshot, stored
from tests.conftest import SETTINGS

SPLITS = ("train", "val", "test")


def samples(dataset):
    """By its id, as the manual spells it: each sample's split and every column, read with plain h5py."""
    found = {}
    for split in SPLITS:
        data = stored(dataset, split)
        for row in range(len(data.get("x", []))):
            video, frame, gap, x, y = (data[name][row] for name in ("video", "frame", "gap", "x", "y"))
            name = f"{video}-f{frame}-{frame + gap * (len(data['times'][row]) - 1)}-x{x}-y{y}"
            assert name not in found
            found[name] = (split, *(np.asarray(column[row]).tobytes() for column in data.values()))
    return found


def build(out, *rows):
    (out.parent / "list.csv").write_text("path,split,licence\n" + "".join(f"{row[0]},{row[1]},Ours\n" for row in rows))
    return adaconv.build_dataset(out.parent / "list.csv", out, replace(SETTINGS, samples=10, balance=1), workers=1)


@pytest.fixture(scope="module")
def other(tmp_path_factory):
    """Its videos are gone."""
    folder = tmp_path_factory.mktemp("other")
    clips = [encode(folder / f"in/{seed}.mp4", pan(seed, 9)) for seed in (20, 21)]
    build(folder / "other", (clips[0], "train"), (clips[1], "test"))
    shutil.rmtree(folder / "in")
    return folder / "other"


@pytest.mark.usefixtures("little_drawing")
def test_a_merge_has_each_sample_once_and_is_a_dataset_like_any(dataset, other, tmp_path):
    out, edited = tmp_path / "out", shutil.copytree(other, tmp_path / "edited")
    credits = edited / "attribution.csv"
    credits.write_bytes(credits.read_bytes().replace(b'"unknown"', b'"A. Maker"', 1))
    done = cli("merge", dataset, edited, dataset, "--out", out)
    assert "58 samples" in done.stdout and "48 taken already" in done.stdout
    assert samples(out) == samples(dataset) | samples(other) and not adaconv.verify(out)
    assert adaconv.inspect(out).licences == {"unknown": 48, "Ours": 10}
    assert 'license_name: "ours"' in (out / "README.md").read_text()
    assert not any(str(tmp_path.parent).encode() in data for data in snapshot(out).values())
    adaconv.merge_datasets(out, tmp_path / "again")
    assert all("A. Maker" in (one / "attribution.csv").read_text() for one in (out, tmp_path / "again"))

    adaconv.write_html(out, tmp_path / "a.html")
    adaconv.train(out, tmp_path / "run", adaconv.TrainOptions(preset="compact", steps=1, batch_size=2))
    with pytest.raises(AdaconvError, match=r"merged from other datasets.*build from"):
        adaconv.build_dataset(dataset / "videos.csv", out)
    with pytest.raises(AdaconvError, match=r"merged from other datasets.*draw from"):
        adaconv.build_dataset([], tmp_path / "derived", parent=out)


def test_a_subset_is_exact_and_an_id_is_the_same_everywhere(septuplets, tmp_path):
    before = samples(septuplets)
    dropped = list(before)[::4]
    (tmp_path / "drop.txt").write_text("# bad ones\n" + "\n".join(dropped[1:]), encoding="utf-16")
    out = tmp_path / "out"
    adaconv.merge_datasets(septuplets, out, where="x > 30", drop=[tmp_path / "drop.txt", dropped[0]])
    wanted = [name for name in before if name not in dropped and int(name.split("-")[3][1:]) > 30]
    assert list(samples(out).items()) == [(name, before[name]) for name in wanted] and 5 < len(wanted) < 15

    adaconv.export_dataset(out, tmp_path / "export")
    with (tmp_path / "export/samples.csv").open() as file:
        assert [row["id"] for row in csv.DictReader(file)] == wanted
    for place, split in ((out, "test"), (tmp_path / "export", None)):
        scores = adaconv.evaluate(place, interpolator=lambda first, _: first, baselines=[], split=split)
        scores.write_csv(tmp_path / "a.csv")
        with (tmp_path / "a.csv").open() as file:
            assert [row["id"] for row in csv.DictReader(file)] == [one for one in wanted if before[one][0] == "test"]


@pytest.mark.parametrize("copy", ["the same file", "encoded again"])
def test_footage_in_two_splits_is_refused_with_the_names(videos, tmp_path, copy):
    one, second = videos / "pan-3.mp4", tmp_path / "copy.mp4"
    shutil.copy(one, second) if copy == "the same file" else ffmpeg("-i", one, "-crf", 25, second)
    build(tmp_path / "a", (one, "train"), (videos / "pan-0.mp4", "val"))
    theirs = build(tmp_path / "b", (second, "test"), (videos / "pan-1.mp4", "train"))
    adaconv.merge_datasets(tmp_path / "a", tmp_path / "subset")  # which still knows its footage
    with pytest.raises(AdaconvError, match=r"pan-3.mp4 \(\w+\) is in train of .*copy.mp4 \(\w+\) is in test of"):
        adaconv.merge_datasets([tmp_path / "subset", tmp_path / "b"], tmp_path / "out")
    assert not (tmp_path / "out").exists()
    copied = next(video.id for video in theirs.videos if video.split == "test")
    adaconv.merge_datasets([tmp_path / "a", tmp_path / "b"], tmp_path / "out", where=f"video != '{copied}'")


def test_losing_all_validation_gets_a_warning(dataset, tmp_path, caplog):
    adaconv.merge_datasets(dataset, tmp_path, drop=[name for name, row in samples(dataset).items() if row[0] == "val"])
    assert "No validation sample is left" in caplog.text


def test_a_video_keeps_the_credit_that_any_dataset_has_for_it(dataset, tmp_path):
    video = adaconv.inspect(dataset).videos[0]
    build(tmp_path / "credited", (video.source, video.split))
    merged = adaconv.merge_datasets([dataset, tmp_path / "credited"], tmp_path / "out")
    assert [one.id for one in merged.videos if one.licence == "Ours"] == [video.id]


def test_what_cannot_be_merged_is_named_and_nothing_is_changed(dataset, septuplets, other, tmp_path):
    (tmp_path / "foreign.txt").write_text(next(iter(samples(other))))
    (tmp_path / "names.txt").write_text("00001/0001\n")
    damaged = shutil.copytree(other, tmp_path / "damaged")
    shard = damaged / "train/shard-00000.h5"
    shard.write_bytes(shard.read_bytes()[:-3] + b"bad")
    before = snapshot(tmp_path)
    for inputs, options, message in [
        ([dataset, septuplets], {}, "triplets of 150x150, and .* septuplets of 192x128"),
        ([dataset], {"drop": tmp_path / "foreign.txt"}, "names no sample"),
        ([dataset], {"drop": tmp_path / "names.txt"}, "holds no sample's id"),
        ([dataset], {"where": "flow < 0"}, "leave no sample"),
        ([dataset], {"out": tmp_path}, "holds other files"),
        ([dataset], {"out": damaged}, "a dataset of other samples"),
        ([damaged], {"out": damaged / "inside"}, "must lie outside"),
        ([damaged], {}, "altered"),
    ]:
        with pytest.raises(AdaconvError, match=message):
            adaconv.merge_datasets(inputs, **{"out": tmp_path / "out"} | options)
    assert snapshot(tmp_path) == before


KILLED = """
import os, sys, adaconv
from adaconv.pipeline import merge
merge.usable_cores = lambda: 0
original = merge.write_shard
merge.write_shard = lambda path, *more: os._exit(9) if path.parent.name == "test" else original(path, *more)
adaconv.merge_datasets(sys.argv[1:3], sys.argv[3])
"""


def test_a_killed_merge_continues_and_a_damaged_one_is_repaired(dataset, other, tmp_path):
    out = tmp_path / "out"
    assert subprocess.run([sys.executable, "-c", KILLED, dataset, other, out]).returncode == 9
    with pytest.raises(AdaconvError, match=r"merge in .* has not finished"):
        adaconv.inspect(out)
    written = (out / ".work/staged/train/shard-00000.h5").stat().st_mtime_ns
    adaconv.merge_datasets([dataset, other], out)
    (out / "val/shard-00000.h5").write_bytes(b"")
    adaconv.merge_datasets([dataset, other], out)
    adaconv.merge_datasets([dataset, other], tmp_path / "unbroken")
    assert snapshot(out) == snapshot(tmp_path / "unbroken")
    assert (out / "train/shard-00000.h5").stat().st_mtime_ns == written
    origins = json.loads((out / "manifest.json").read_text())["merged_from"]
    assert [(one["name"], one["samples"]) for one in origins] == [("dataset", 48), ("other", 10)]
