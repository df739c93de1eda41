"""What a run may read, and what its model remembers of it."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

import adaconv
from adaconv import AdaconvError, Interpolator
from adaconv.dataset.manifest import open_dataset
from adaconv.model.data.samples import MappedShard
from adaconv.model.training import loop
from tests.clips import cli, encode, pan, stored
from tests.conftest import SETTINGS
from tests.model.training.conftest import QUICK

SHORT = replace(QUICK, steps=2)


@pytest.fixture(scope="module")
def turned(dataset, tmp_path_factory):
    """The same samples. Of the videos that `dataset` trains on, one is for val here, and one for test."""
    folder = tmp_path_factory.mktemp("turned")
    videos = sorted(open_dataset(dataset).manifest.videos, key=lambda video: (video.split, -video.samples))
    sides = ["val", "test"] + ["train"] * 3
    rows = [f"{video.source},{side}\n" for video, side in zip(videos, sides, strict=True)]
    (folder / "list.csv").write_text("url,split\n" + "".join(rows))
    adaconv.build_dataset(folder / "list.csv", folder / "dataset", parent=dataset, workers=1)
    return folder / "dataset"


def test_the_trainer_reads_only_the_rows_that_match_and_never_test(turned, tmp_path, monkeypatch):
    copy = shutil.copytree(turned, tmp_path / "copy")
    shutil.rmtree(copy / "test")
    read, triplet = set(), MappedShard.triplet

    def watched(self, row, *more):
        read.add((self.shard.path.parent.name, row))
        return triplet(self, row, *more)

    monkeypatch.setattr(MappedShard, "triplet", watched)
    adaconv.train(copy, tmp_path / "run", replace(QUICK, where="x < 600", batch_size=8))
    assert read == {(side, row) for side in ("train", "val") for row in np.flatnonzero(stored(copy, side)["x"] < 600)}
    with pytest.raises(AdaconvError, match='where "x < 600", not ""'):
        adaconv.train(copy, tmp_path / "run", QUICK)


def test_a_model_records_its_videos_and_those_of_its_init(run, dataset, turned, tmp_path, caplog):
    assert set(Interpolator(run).learnt_from) == set(stored(dataset, "train")["video"])
    start = shutil.copy(run / "model.safetensors", tmp_path)
    options = adaconv.TrainOptions(init=start, steps=1, batch_size=2, grid=2, device="cpu")
    adaconv.train(turned, tmp_path / "tuned", options)
    assert f"were learnt by --init {start}, so validation scores will be too high" in caplog.text
    (tmp_path / "model.safetensors").unlink()
    adaconv.train(turned, tmp_path / "tuned", replace(options, steps=2))
    assert set(Interpolator(tmp_path / "tuned/last.safetensors").learnt_from) == set(stored(dataset)["video"])


def test_evaluate_takes_a_split_and_warns_of_learnt_videos(run, dataset, turned, caplog):
    def scored(path, **options):
        return adaconv.evaluate(path, interpolator=Interpolator(run), baselines=[], limit=1, **options)

    assert scored(dataset).learnt == [] and not caplog.text
    (video,) = (video for video in open_dataset(turned).manifest.videos if video.split == "test")
    done = cli("evaluate", turned, "--model", run, "--split", "test", "--baselines", "none", "--limit", 2, "--json")
    assert list(json.loads(done.stdout)["sequences"]) == [video.title] and "has learnt from 1 of" in done.stderr
    assert scored(video.source).learnt == [video.source]
    with pytest.raises(AdaconvError, match="has no test split"):
        scored(dataset, split="test")
    with pytest.raises(AdaconvError, match="pick samples of a dataset"):
        scored(video.source, where="flow > 1")


@pytest.mark.parametrize("workers", [0, 1])
def test_a_run_stops_plainly_if_its_dataset_is_extended(dataset, videos, tmp_path, monkeypatch, workers):
    copy = shutil.copytree(dataset, tmp_path / "copy")
    record = loop.record_plan

    def extending(plan):
        record(plan)
        adaconv.build_dataset([videos, encode(tmp_path / "new.mp4", pan(9, 18, (4, 3)))], copy, SETTINGS, workers=1)

    monkeypatch.setattr(loop, "record_plan", extending)
    with pytest.raises(AdaconvError, match=r"\A\S+ has been changed or removed since it was opened"):
        adaconv.train(copy, tmp_path / "run", replace(SHORT, loader_workers=workers))
