"""What a release wrote still opens, and its commands continue it. `make_fixtures.py` made these files."""

import json
import shutil
import tarfile
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import adaconv
from adaconv.model.presets import PRESETS, UNMIXED_COMPACT
from tests.clips import encode, pan, shard_bytes, snapshot, stored
from tests.recordings import JPEGS
from tests.release.make_fixtures import HERE, RUNS, RUNS_OF, SETTINGS, narrowed

SETTINGS = adaconv.DatasetSettings(**SETTINGS)
VIDEOS = [f"videos/{number}.mp4" for number in range(4)]
DATASET_FORMAT = {"v1": 1, "v2": 2, "v3": 3, "v4": 4}
every_run = pytest.mark.parametrize(
    ("release", "run"), [(release, run) for release, runs in RUNS_OF.items() for run in runs], indirect=["release"]
)
needs_the_releases_rounding = pytest.mark.skipif(
    not cv2.ipp.useIPP(), reason="the files were made on x86, where OpenCV resizes with Intel's IPP"
)


@pytest.fixture(autouse=True, params=RUNS_OF)
def release(request, tmp_path, monkeypatch):
    """A release's name. Its files are in the working directory."""
    with tarfile.open(HERE / request.param / "files.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return request.param


def test_a_dataset_reads_verifies_inspects_and_exports():
    patches = stored("dataset", "train")["patches"]
    triplets = torch.stack(list(adaconv.TripletDataset("dataset")))
    assert np.array_equal((255 * triplets).round().permute(0, 1, 3, 4, 2), patches)
    assert adaconv.verify("dataset") == []
    report = adaconv.inspect("dataset")
    assert (report.samples, report.settings) == (6, SETTINGS)
    assert report.flow.mean == pytest.approx(stored("dataset")["flow"].mean())
    adaconv.write_html("dataset", "report.html")
    assert "slow to fast" in Path("report.html").read_text()
    assert adaconv.export_vimeo("dataset", "vimeo") == 6


@needs_the_releases_rounding
@pytest.mark.parametrize("keep_scores", [True, False])
def test_its_command_repairs_a_dataset_to_the_same_bytes(release, keep_scores):
    before = shard_bytes("dataset")
    Path("dataset/train/shard-00000.h5").unlink()
    if not keep_scores:
        shutil.rmtree("dataset/.work")
    assert adaconv.build_dataset(VIDEOS[:3], "dataset", SETTINGS, workers=1).format_version == DATASET_FORMAT[release]
    assert shard_bytes("dataset") == before and adaconv.verify("dataset") == []


@needs_the_releases_rounding
def test_its_command_extends_a_dataset_as_the_release_did_and_mines_only_the_new_video(decoded):
    manifest = adaconv.build_dataset(VIDEOS, "dataset", SETTINGS, workers=1)
    assert [name for job, name in decoded if job == "mine"] == ["3.mp4"]
    assert {shard.path: shard.plan for shard in manifest.shards} == json.loads(Path("extended.json").read_text())
    assert adaconv.verify("dataset") == []


def test_extending_it_keeps_the_users_text_and_renews_the_releases(release):
    with open("dataset/README.md", "a") as card:
        card.write("\nCite us.\n")
    adaconv.build_dataset(VIDEOS, "dataset", SETTINGS, workers=1)
    for videos in (VIDEOS[:3], VIDEOS):  # in two steps, since from format 4 on the first three keep their splits
        adaconv.build_dataset(videos, "fresh", SETTINGS, workers=1, format_version=DATASET_FORMAT[release])
    assert Path("dataset/README.md").read_text() == Path("fresh/README.md").read_text() + "\nCite us.\n"
    assert snapshot("dataset").keys() == snapshot("fresh").keys()
    assert Path("dataset/attribution.csv").read_bytes() == Path("fresh/attribution.csv").read_bytes()


def test_a_dataset_derived_from_it_keeps_its_splits():
    before = {split: set(stored("dataset", split)["video"]) for split in ("train", "val")}
    manifest = adaconv.build_dataset(VIDEOS[3], "derived", parent="dataset", workers=1)
    assert manifest.settings == SETTINGS and len(manifest.sides) == 4
    assert all(manifest.sides[video] == split for split, videos in before.items() for video in videos)


@every_run
def test_a_model_file_gives_the_same_frame(run):
    outputs = np.load("outputs.npz")
    model = adaconv.Interpolator(f"{run}-finished.safetensors", adaconv.InferenceOptions(precision="float32"))
    difference = np.abs(model(outputs["first"], outputs["last"], 0.25).astype(int) - outputs[run])
    assert difference.max() <= 1 and difference.mean() < 0.01  # processors round differently


@every_run
@pytest.mark.usefixtures("little_drawing")
def test_a_checkpoint_resumes_to_the_weights_of_an_unbroken_run(run, monkeypatch):
    for preset, recipe in narrowed(PRESETS).items():
        monkeypatch.setitem(PRESETS, preset, recipe)
    monkeypatch.setattr(
        "adaconv.model.training.options.UNMIXED_COMPACT", narrowed({"compact": UNMIXED_COMPACT})["compact"]
    )
    halfway, expected = load_file(f"{run}/last.safetensors"), load_file(f"{run}-finished.safetensors")
    halfway = {name: tensor.clone() for name, tensor in halfway.items()}
    options = adaconv.TrainOptions(**RUNS[run], device="cpu", precision="float32")
    assert adaconv.train("dataset", run, options).steps == 4
    assert adaconv.train("dataset", run, options).finished  # also once this release has rewritten its settings
    resumed = load_file(f"{run}/last.safetensors")

    def distance(weights):
        return sum((weights[name] - expected[name]).abs().sum() for name in expected if name.endswith("weight"))

    assert distance(resumed) < 0.02 * distance(halfway)


@needs_the_releases_rounding
@pytest.mark.parametrize("release", ["v1"], indirect=True)
def test_format_1_has_its_middles_half_way_and_can_be_built_anew():
    assert {time.item() for _, time in adaconv.TripletDataset("dataset", with_time=True)} == {0.5}
    assert adaconv.inspect("dataset").time is None
    adaconv.build_dataset(VIDEOS[:3], "rebuilt", SETTINGS, workers=1, format_version=1)
    assert shard_bytes("rebuilt") == shard_bytes("dataset")
    assert "--format-version 1" in Path("rebuilt/README.md").read_text()
    with pytest.raises(adaconv.AdaconvError, match="format 1 has no --frame-gap"):
        adaconv.build_dataset(VIDEOS[:3], "dataset", replace(SETTINGS, frame_gap=2))


@needs_the_releases_rounding
@pytest.mark.parametrize("release", ["v2"], indirect=True)
def test_format_2_can_be_built_anew_and_takes_no_video_that_it_could_not_read():
    adaconv.build_dataset(VIDEOS[:3], "rebuilt", SETTINGS, workers=1, format_version=2)
    assert shard_bytes("rebuilt") == shard_bytes("dataset")
    manifest = json.loads(Path("dataset/manifest.json").read_text())
    lost = {"id": "0", "source": VIDEOS[3], "status": "failed", "reason": "decoder error", "detail": "IndexError: list"}
    Path("dataset/manifest.json").write_text(json.dumps(manifest | {"videos": [*manifest["videos"], lost]}))
    encode("camera.mjpeg", pan(1, 6), codec=JPEGS)
    adaconv.build_dataset([*VIDEOS, "camera.mjpeg"], "dataset", SETTINGS, workers=1)
    assert shard_bytes("rebuilt") == shard_bytes("dataset")


@needs_the_releases_rounding
def test_an_unfinished_build_ends_as_it_began():
    before = shard_bytes("dataset")
    Path("dataset/manifest.json").rename("dataset/.work/progress.json")
    for split in ("train", "val"):
        shutil.rmtree(f"dataset/{split}")
    adaconv.build_dataset(VIDEOS[:3], "dataset", SETTINGS, workers=1)
    assert shard_bytes("dataset") == before
