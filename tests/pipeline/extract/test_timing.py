"""The time of the middle frame, the filters on it, and frame gaps: on clips whose true times are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import adaconv
from adaconv import AdaconvError, DatasetSettings
from adaconv.pipeline import workspace
from tests.clips import decode, encode, error, pan, stored, texture

SIZE = (640, 360)  # rescaling doubles every distance


def slide(xs, ys=None):
    canvas = texture(1, 420, 900)
    return np.stack([canvas[y : y + 360, x : x + 640] for x, y in zip(xs, ys or [0] * len(xs), strict=True)])


@pytest.mark.parametrize(("steps", "kept"), [((4, 4), 1), ((3, 4), 1), ((7, 5), 1), ((7, 2), 0), ((2, 6), 0)])
def test_the_stored_time_is_the_true_one_and_the_tolerance_decides(tmp_path, mined, steps, kept):
    clip = encode(tmp_path / "a.mp4", slide([0, steps[0], sum(steps)]))
    _, rows = mined(clip, patches_per_triplet=20, time_tolerance=0.5)
    assert rows["time"] == pytest.approx(20 * [steps[0] / sum(steps)], abs=0.05) and rows["off_line"].max() < 1
    verdict, rows = mined(clip, patches_per_triplet=20)
    assert (len(rows), verdict.dropped_patches.get("middle not half-way", 0)) == (20 * kept, 20 - 20 * kept)


def test_off_line_is_the_distance_from_the_straight_path(tmp_path, mined):
    _, rows = mined(encode(tmp_path / "a.mp4", slide([0, 5, 10], [0, 2, 0])), patches_per_triplet=20)
    assert (np.median(rows["off_line"]), np.median(rows["time"])) == pytest.approx((4, 0.5), rel=0.1)


def test_a_still_patch_is_half_way_and_on_the_line(tmp_path, mined):
    frames = slide([0, 0, 0])
    frames[:, :60] = slide([0, 6, 12])[:, :60]
    _, rows = mined(encode(tmp_path / "a.mp4", frames), patches_per_triplet=20)
    still = rows[rows["y"] > 140]
    assert len(still) > 8 and set(still[["time", "off_line"]].tolist()) == {(0.5, 0)}


def test_a_part_that_moves_on_twos_gives_no_sample(tmp_path, mined):
    frames = pan(1, 6, (3, 0), SIZE)
    frames[:, 60:300, 160:480] = pan(2, 3, (0, 6), (320, 240)).repeat(2, 0)
    verdict, rows = mined(encode(tmp_path / "a.mp4", frames), patches_per_triplet=60)
    width, height = (
        np.minimum(rows[a] + 150, end) - np.maximum(rows[a], start)
        for a, start, end in (("x", 320, 960), ("y", 120, 600))
    )
    assert len(rows) > 20 and (width.clip(0) * height.clip(0)).max() < 0.35 * 150**2
    assert verdict.dropped_patches["copied middle"] > 30


@pytest.mark.parametrize("other", ["black", "white", "scene"])
def test_fades_and_dissolves_go_and_the_shots_around_them_stay(tmp_path, mined, other):
    after = pan(2, 24, (0, 2)) if other == "scene" else np.full((24, 240, 426, 3), 255 * (other == "white"))
    share = np.clip((np.arange(24) - 5.5) / 18, 0, 1)[:, None, None, None]
    clip = encode(tmp_path / "a.mp4", np.rint((1 - share) * pan(1, 24) + share * after).astype(np.uint8))
    verdict, rows = mined(clip)
    assert rows["frame"].tolist() == [0, 3] and verdict.dropped_triplets["fade or dissolve"] >= 5


def test_the_paper_recipe_stores_the_time_and_drops_nothing_for_it(tmp_path, mined):
    _, rows = mined(encode(tmp_path / "a.mp4", slide([0, 8, 10])), recipe="paper")
    assert rows["time"] == pytest.approx([0.8], abs=0.05)


@pytest.mark.parametrize("cached", [True, False])
def test_a_gap_takes_every_nth_frame(tmp_path, monkeypatch, cached):
    monkeypatch.setattr(workspace, "BUDGET", 2.9 * cached)
    clip = encode(tmp_path / "a.mp4", pan(1, 22, (1, 0)))
    adaconv.build_dataset(clip, tmp_path / "out", DatasetSettings(samples=3, frame_gap=3), workers=1)
    data, frames = stored(tmp_path / "out"), decode(clip, (1280, 720))
    assert (
        sorted(data["frame"]) == [0, 7, 14]
        and set(data["gap"]) == {3}
        and data["flow"] == pytest.approx(3 * [18], rel=0.1)
    )
    for patches, f, x, y in zip(*(data[name] for name in ("patches", "frame", "x", "y")), strict=True):
        assert error(patches, frames[f : f + 7 : 3, y : y + 150, x : x + 150]) < 1.2


def test_auto_widens_the_gap_only_for_slow_motion(tmp_path, mined):
    slow = np.stack([frame[::4, ::4] for frame in pan(1, 30, (1, 0), (1704, 960))])  # 0.75 px a frame, rescaled
    assert mined(encode(tmp_path / "slow.mp4", slow), frame_gap="auto")[1]["gap"].tolist()[-3:] == [4, 4, 4]
    assert set(mined(encode(tmp_path / "fast.mp4", pan(1, 12, (3, 0))), frame_gap="auto")[1]["gap"]) == {1}


@pytest.mark.parametrize("fault", ["inserted frame", "missing frame"])
def test_the_filter_sees_the_frames_that_a_gap_skips(tmp_path, mined, fault):
    frames, options, reason = pan(1, 14, (1, 0)), (), "cut"
    if fault == "inserted frame":
        frames[8] = pan(2, 1)[0]
    else:
        options, reason = ("-vf", "setpts='PTS+gte(N,9)+gte(N,12)'", "-fps_mode", "passthrough"), "uneven timestamps"
    verdict, rows = mined(encode(tmp_path / "a.mkv", frames, *options), frame_gap=3)
    assert (rows["frame"].tolist(), verdict.dropped_triplets) == ([0], {reason: 1})


@given(st.one_of(st.integers(-2, 12), st.text(max_size=3)))
def test_a_gap_is_a_small_number_or_auto(gap):
    if str(gap).strip() in list("12345678"):
        assert DatasetSettings(frame_gap=gap) == DatasetSettings(frame_gap=int(gap))
    else:
        with pytest.raises(AdaconvError, match="--frame-gap must be"):
            DatasetSettings(frame_gap=gap)


def test_times_reach_the_torch_dataset_and_the_report(tmp_path):
    clip = encode(tmp_path / "a.mp4", slide([0, 7, 10]))
    adaconv.build_dataset(clip, out := tmp_path / "out", DatasetSettings(patches_per_triplet=16, time_tolerance=0.3))
    frames, time = adaconv.TripletDataset(out, with_time=True)[1]
    assert time.item() == pytest.approx(0.7, abs=0.03) and (frames == adaconv.TripletDataset(out)[1]).all()
    report = adaconv.inspect(out)
    assert (report.time.uneven_share, report.time.gaps, report.enlarged_share) == (1, {1: 4}, 1)
    assert any("--time-tolerance" in warning for warning in report.warnings)
