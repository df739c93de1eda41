"""`--draw`, `--rank`, `--where` and `--exclude`, and the measures that they go by."""

import shutil
from dataclasses import replace

import cv2
import numpy as np
import pytest

import adaconv
from adaconv import AdaconvError
from adaconv.pipeline.extract import keys
from adaconv.pipeline.extract.candidates import sharpness
from adaconv.pipeline.select.draw import DropReason
from tests.clips import encode, pan, stored
from tests.pipeline.conftest import SMALL
from tests.pipeline.select.test_draw import candidates, select


def test_a_pan_has_no_spread_and_halves_that_part_have_their_speed(tmp_path, mined):
    size = (1280, 720)
    frames = pan(1, 3, (3, 0), size)
    _, rows = mined(encode(tmp_path / "pan.mp4", frames), patches_per_triplet=10)
    assert rows["spread"].max() < 0.3 and rows["flow"].min() > 5.5
    frames[:, 360:] = pan(2, 3, (-3, 0), size)[:, 360:]
    _, rows = mined(encode(tmp_path / "parting.mp4", frames), patches_per_triplet=200)
    upper = ((360 - rows["y"]) / 150).clip(0, 1)  # the share of each patch that moves right
    expected = 24 * upper * (1 - upper)  # of two motions that are 12 px apart
    across = expected > 4
    assert np.median(rows["spread"][across] / expected[across]) == pytest.approx(1, abs=0.15)  # DIS blurs the border


def test_sharpness_is_the_deviation_of_the_middle_frames_laplacian():
    patches = pan(1, 3, size=(64, 48))
    grey = cv2.cvtColor(patches[1], cv2.COLOR_RGB2GRAY).astype(float)
    laplacian = grey[:-2, 1:-1] + grey[2:, 1:-1] + grey[1:-1, :-2] + grey[1:-1, 2:] - 4 * grey[1:-1, 1:-1]
    assert sharpness(patches) == pytest.approx(laplacian.std())
    patches[1] = cv2.GaussianBlur(patches[1], (0, 0), 2)
    assert sharpness(patches) < laplacian.std() / 4


@pytest.mark.parametrize(("draw", "shares"), [("flow", (0.9, 0.5)), ("uniform", (0.5, 0.5)), ("spread", (0.5, 0.9))])
def test_the_draw_is_weighted_by_what_is_asked(draw, shares):
    rows = candidates(60_000)
    rows["flow"], rows["spread"] = np.where(np.random.default_rng(1).random((2, len(rows))) < 0.5, 9, 1)
    drawn = rows[select(rows, [len(rows)], samples=1000, draw=draw) != DropReason.NOT_DRAWN]
    assert (np.mean(drawn["flow"] == 9), np.mean(drawn["spread"] == 9)) == pytest.approx(shares, abs=0.03)


@pytest.mark.parametrize("rank", ["entropy", "sharpness", "none"])
def test_the_last_step_keeps_the_highest_of_what_is_asked(rank):
    rows = candidates(1000)
    rows["sharpness"] = np.random.default_rng(1).random(len(rows))
    values = keys.draw_keys(rows["token"], rows["flow"]) if rank == "none" else rows[rank]
    reasons = select(rows, [len(rows)], samples=50, rank=rank)
    assert np.sum(reasons == DropReason.CHOSEN) == 50
    assert values[reasons == DropReason.CHOSEN].min() > values[reasons == DropReason.OUTRANKED].max()


def test_a_condition_that_matches_nothing_can_be_loosened_without_mining_again(videos, tmp_path, decoded):
    video = videos / "pan-0.mp4"
    with pytest.raises(AdaconvError, match="matches none of the 24 candidates"):
        adaconv.build_dataset(video, tmp_path, replace(SMALL, where="x > 5000"), workers=1)
    decoded.clear()
    manifest = adaconv.build_dataset(video, tmp_path, replace(SMALL, where="x > 500"), workers=1)
    assert manifest.samples == 6 and stored(tmp_path)["x"].min() > 500 and decoded == [("recut", video.name)]
    with pytest.raises(AdaconvError, match='--where "x > 500", not ""'):
        adaconv.build_dataset(video, tmp_path, SMALL, workers=1)


@pytest.mark.parametrize("name", ["1.mp4", "in/bad/1.mp4", "in/bad/", "id"])
def test_an_excluded_video_goes_with_its_copies(clips, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in/bad").mkdir(parents=True)
    (tmp_path / "in/0.mp4").write_bytes(clips[0])
    (tmp_path / "in/bad/1.mp4").write_bytes(clips[1])
    shutil.copy("in/bad/1.mp4", "in/copy.mp4")
    good, bad, _ = adaconv.build_dataset("in", "out", SMALL, workers=1).videos
    manifest = adaconv.build_dataset("in", "out", replace(SMALL, exclude=bad.id if name == "id" else name), workers=1)
    assert set(stored("out")["video"]) == {good.id} and manifest.settings.exclude == (bad.id,)
    assert manifest.funnel[0].dropped == {"excluded": 2}


def test_skipping_the_filters_of_whole_videos_and_of_bars(tmp_path, mined):
    woven = encode(tmp_path / "woven.mp4", pan(7, 30), "-vf", "tinterlace=interleave_top")
    assert (mined(woven)[0].rejection, mined(woven, skip_filter="interlaced")[0].rejection) == ("interlaced", "")
    frames = pan(1, 3)
    frames[:, :60] = frames[:, -60:] = 0
    barred = encode(tmp_path / "barred.mp4", frames)
    assert mined(barred, patches_per_triplet=30)[1]["y"].min() >= 180
    assert mined(barred, patches_per_triplet=30, skip_filter="black-bars")[1]["y"].min() < 150
