"""Scoring anyone's method, several side by side, and by a dataset's columns."""

import csv

import numpy as np
import pytest
from PIL import Image
from scipy import stats
from skimage.metrics import peak_signal_noise_ratio

import adaconv
from adaconv import AdaconvError, Interpolator
from tests.clips import cli, encode, pan, stored


def first_frame(first, last):
    return first


def mean_frame(first, last):
    return (first / 2 + last / 2).astype(np.uint8)


def save(root, triplets):
    for name, frames in triplets.items():
        (root / name).mkdir(parents=True)
        for number, frame in enumerate(frames, 1):
            Image.fromarray(frame).save(root / name / f"im{number}.png")
    return root


@pytest.fixture(scope="module")
def pans():
    return {name: pan(speed, 3, (speed, 0), (64, 48)) for speed, name in enumerate(["a", "b", "c", "=d"], 1)}


def test_a_function_is_scored_with_the_callers_metrics_and_cannot_spoil_the_frames(tmp_path, pans):
    def spoiling(first, last):
        made = first.copy()
        first[:] = last[:] = 0
        return made

    metrics = {"worst": lambda made, truth: np.abs(made.astype(int) - truth).max()}
    found = adaconv.evaluate(save(tmp_path, pans), interpolator=spoiling, baselines=[], metrics=metrics)
    assert found.names == {"model": "spoiling"} and found.differences == []
    for name, (first, middle, _) in pans.items():
        result = found.sequences[name]["model"]
        assert result.psnr == pytest.approx(peak_signal_noise_ratio(middle, first))
        assert result.metrics == {"worst": np.abs(first.astype(int) - middle).max()}
    both = adaconv.evaluate(tmp_path, interpolator={"one": spoiling, "two": first_frame}, baselines=[])
    assert both.mean["two"].psnr == found.mean["model"].psnr


@pytest.mark.parametrize("wrong", [lambda a, b: a / 255, lambda a, b: a[1:], lambda a, b: None, "compact"])
def test_a_function_that_gives_no_frame_is_named(tmp_path, pans, wrong):
    with pytest.raises(AdaconvError, match=r"has to give a uint8 array of shape \(48, 64, 3\)|is no function"):
        adaconv.evaluate(save(tmp_path, pans), interpolator=wrong, baselines=[])


@pytest.mark.parametrize("count", [1, 2, 4])
def test_two_models_get_a_paired_interval_over_the_sequences(tmp_path, pans, count):
    save(tmp_path, dict(list(pans.items())[:count]))
    found = adaconv.evaluate(tmp_path, interpolator=[first_frame, mean_frame], baselines=[])
    (difference,) = found.differences
    ours, theirs = ([one[name].psnr for one in found.sequences.values()] for name in ("mean_frame", "first_frame"))
    assert difference.mean == pytest.approx(np.mean(ours) - np.mean(theirs)) and difference.wins == count
    assert difference.interval == (
        pytest.approx(stats.ttest_rel(ours, theirs).confidence_interval()) if count > 1 else None
    )


@pytest.mark.parametrize("layout", ["vimeo", "export", "export, saved by a spreadsheet", "snu-film"])
def test_the_interval_is_over_videos_where_a_sequence_is_none(tmp_path, pans, layout):
    names = ["00001/0001", "00001/0002", "00002/0001", "00002/0002"]
    save(tmp_path / "sequences", dict(zip(names, pans.values(), strict=True)))
    videos = [0, 0, 1, 1]
    if layout == "snu-film":
        lines = [" ".join(f"sequences/{name}/im{number}.png" for number in (1, 2, 3)) for name in names]
        (tmp_path / "test-easy.txt").write_text("\n".join(lines))
        videos = [0, 1, 0, 1]
    else:
        (tmp_path / "tri_testlist.txt").write_text("\n".join(names))
    if layout.startswith("export"):
        videos = [0, 1, 1, 0]
        table = "name,video\n" + "".join(f"{name},{video}\n" for name, video in zip(names, videos, strict=True))
        (tmp_path / "samples.csv").write_text(table if layout == "export" else "sep=;\n" + table.replace(",", ";"))
    found = adaconv.evaluate(tmp_path, interpolator=[first_frame, mean_frame], baselines=[])
    gains = np.array([one.results["mean_frame"].psnr - one.results["first_frame"].psnr for one in found.samples])
    by_video = [gains[np.equal(videos, video)].mean() for video in (0, 1)]
    assert found.differences[0].interval == pytest.approx(stats.ttest_1samp(by_video, 0).confidence_interval())


@pytest.mark.parametrize("metrics", [[max], {"worst": 1}, {"psnr": max}, {"sharpness": max}])
def test_metrics_that_cannot_work_are_refused(tmp_path, metrics):
    with pytest.raises(AdaconvError, match="metric"):
        adaconv.evaluate(tmp_path, interpolator=first_frame, metrics=metrics)


def test_a_metric_that_gives_no_number_is_named(tmp_path, pans):
    with pytest.raises(AdaconvError, match="the metric worst has to give one number"):
        adaconv.evaluate(save(tmp_path, pans), interpolator=first_frame, baselines=[], metrics={"worst": np.subtract})


def test_a_black_or_still_triplet_is_left_out_and_counted(tmp_path, pans):
    black = np.zeros_like(pans["a"])
    black[1, 0, 0] = 1
    fade = np.zeros_like(black) + np.arange(3, dtype=np.uint8)[:, None, None, None]
    save(tmp_path, {"a": pans["a"], "black": black, "still": pans["b"][:1].repeat(3, 0), "fade": fade})
    found = adaconv.evaluate(tmp_path, interpolator=first_frame, baselines=[])
    assert list(found.sequences) == ["a"] and found.left_out == {"black or still picture": 3}


def test_finished_frames_are_found_by_the_names_of_an_export(dataset, tmp_path):
    adaconv.export_dataset(dataset, tmp_path / "export")
    for name in (tmp_path / "export/tri_testlist.txt").read_text().split():
        (tmp_path / "made" / name).mkdir(parents=True)
        Image.open(tmp_path / "export/sequences" / name / "im1.png").save(tmp_path / "made" / name / "im2.png")
    for path in (dataset, tmp_path / "export"):
        found = adaconv.evaluate(path, interpolator=first_frame, predictions=tmp_path / "made", baselines=[])
        assert found.differences[0].interval in (None, (0, 0)) and found.differences[0].mean == 0
    (tmp_path / "made" / name / "im2.png").unlink()
    with pytest.raises(AdaconvError, match=f"no finished frame for {name}; write it to"):
        adaconv.evaluate(
            dataset, interpolator=pytest.fail, predictions=tmp_path / "made", baselines=[]
        )  # before any work
    frame = next((tmp_path / "made").rglob("*.png"))
    assert "input" in cli("evaluate", dataset, "--predictions", tmp_path / "made", "--plot", frame).stderr


def test_a_videos_finished_frames_are_named_by_their_numbers(tmp_path):
    frames = pan(1, 5, size=(64, 48))
    (tmp_path / "made/a").mkdir(parents=True)
    for number in (1, 3):
        Image.fromarray(frames[number]).save(tmp_path / f"made/a/{number:06d}.png")
    video = encode(tmp_path / "a.mkv", frames, pixel_format="gbrp", codec=("-c:v", "ffv1"))
    found = adaconv.evaluate(video, predictions=tmp_path / "made", baselines=[])
    assert (found.triplets, found.mean["model"].psnr) == (2, 100)


def test_scores_are_broken_down_by_a_column(dataset):
    found = adaconv.evaluate(
        dataset, interpolator=first_frame, baselines=[], split="train", by=["flow", "video", "gap"]
    )
    data = stored(dataset, "train")
    psnr = np.array([peak_signal_noise_ratio(middle, first) for first, middle, _ in data["patches"]])
    fastest = data["flow"] > np.quantile(data["flow"], 0.75)
    assert [part.samples for part in found.by["flow"]][-1] == fastest.sum() and len(found.by["flow"]) == 4
    assert found.by["flow"][-1].mean["model"].psnr == pytest.approx(psnr[fastest].mean())
    assert {part.label: part.samples for part in found.by["video"]} == {
        video: (data["video"] == video).sum() for video in data["video"]
    }
    assert [(part.label, part.samples) for part in found.by["gap"]] == [("1", len(psnr))]
    with pytest.raises(AdaconvError, match="has no such column; it has frame, x, y"):
        adaconv.evaluate(dataset, interpolator=first_frame, by="speed")


def test_the_command_names_each_model_and_writes_each_samples_scores(blender, dataset, tmp_path, pans):
    flags = ("--model", blender, "--model", "compact", "--baselines", "none", "--csv", tmp_path / "s.csv")
    done = cli("evaluate", dataset, *flags, "--limit", 3, "--by", "gap")
    assert f"compact less {blender}: +" in done.stdout and "Samples" in done.stdout
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    assert [row["method"] for row in rows] == 3 * [str(blender), "compact"]
    assert {np.float32(row["flow"]) for row in rows} <= set(stored(dataset, "val")["flow"])

    found = adaconv.evaluate(save(tmp_path / "set", pans), interpolator=Interpolator(blender), baselines=[])
    found.write_csv(tmp_path / "s.csv")
    assert "\n'=d,'=d," in (tmp_path / "s.csv").read_text()
    assert "same file" in cli("evaluate", dataset, "--csv", dataset / "videos.csv").stderr.replace(
        "an input", "same file"
    )
