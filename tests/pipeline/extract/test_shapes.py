"""Samples of more frames, of any rectangle, and at any size."""

import json
import shutil
from dataclasses import replace

import cv2
import numpy as np
import pytest

import adaconv
from adaconv import AdaconvError, DatasetSettings
from adaconv.pipeline import workspace
from adaconv.pipeline.extract.frames import Framing, HeldFrame
from adaconv.video.pixels.picture import Picture
from adaconv.video.reading.decoding import open_video
from tests.clips import cli, decode, encode, error, pan, shard_bytes, stored, texture

SEPTUPLETS = {"frames": 7, "patch_size": "192x96", "short_side": "native", "patches_per_triplet": 6}


def sliding(steps, seed=1, height=240):
    """The picture moves right by each of these steps in turn."""
    places = np.cumsum([0, *steps])
    canvas = texture(seed, height, 426 + places[-1])
    return np.stack([canvas[:, places[-1] - place :][:, :426] for place in places])


@pytest.mark.parametrize(
    ("frames", "short_side", "size", "gap"),
    [(9, "native", (1280, 720), 1), (5, 256, (456, 256), 2), (3, 1080, (1920, 1080), 1)],
)
def test_samples_are_the_videos_own_pixels_however_they_are_cut(tmp_path, monkeypatch, frames, short_side, size, gap):
    source = np.stack([cv2.GaussianBlur(frame, (0, 0), 2) for frame in pan(1, 18, (3, 0), (1280, 720))])
    video = encode(tmp_path / "a.mp4", source)
    settings = DatasetSettings(frames=frames, patch_size="200x120", short_side=short_side, frame_gap=gap, samples=4)
    settings = replace(settings, patches_per_triplet=4)
    adaconv.build_dataset(video, tmp_path / "out", settings, workers=1)
    data, truth = stored(tmp_path / "out"), decode(video, size)
    assert data["patches"].shape == (4, frames, 120, 200, 3) and adaconv.verify(tmp_path / "out") == []
    for patches, first, x, y in zip(data["patches"], data["frame"], data["x"], data["y"], strict=True):
        assert error(patches, truth[first::gap][:frames, y : y + 120, x : x + 200]) < 1.5
    assert data["flow"] == pytest.approx(6 * gap * size[1] / 720, rel=0.1)
    assert data["times"] == pytest.approx(np.tile(np.linspace(0, 1, frames), (4, 1)), abs=0.04)

    monkeypatch.setattr(workspace, "DISK_SHARE", 0)  # so that every patch is cut a second time
    adaconv.build_dataset(video, tmp_path / "recut", settings, workers=1)
    assert shard_bytes(tmp_path / "recut") == shard_bytes(tmp_path / "out")


@pytest.mark.parametrize("patch_size", ["192x96", "300x256"])
def test_each_frames_time_is_measured_and_flow_is_that_of_the_fastest_two_steps(tmp_path, mined, patch_size):
    steps, settings = [4, 5, 6, 8, 8, 6], SEPTUPLETS | {"patch_size": patch_size, "skip_filter": "cut"}
    clip = encode(tmp_path / "a.mp4", sliding(steps, height=360))
    _, rows = mined(clip, **settings)
    assert rows["times"] == pytest.approx(np.tile(np.cumsum([0, *steps]) / sum(steps), (6, 1)), abs=0.02)
    assert rows["time"].tolist() == rows["times"][:, 3].tolist() and rows["flow"] == pytest.approx(16, abs=0.7)
    assert mined(clip, **settings, max_flow=15)[0].dropped_patches == {"motion out of reach": 6}


@pytest.mark.parametrize("step", range(6))
def test_a_flaw_in_any_step_drops_the_sample(tmp_path, mined, step):
    def dropped(frames, *options):
        verdict, rows = mined(encode(tmp_path / "a.mkv", frames, *options), **SEPTUPLETS)
        assert not len(rows)
        return set(verdict.dropped_triplets | verdict.dropped_patches)

    steady = sliding([3] * 6)
    assert dropped(np.concatenate([steady[: step + 1], sliding([3] * 6, seed=2)[step + 1 :]])) == {"cut"}
    assert dropped(sliding([0 if number == step else 3 for number in range(6)])) <= {"repeated frame", "cut"}
    assert dropped(sliding([6 if number == step else 3 for number in range(6)])) <= {"middle not half-way", "cut"}
    late = ("-vf", f"setpts='(N+2*gt(N,{step}))/30/TB'", "-fps_mode", "passthrough")
    assert dropped(steady, *late) == {"uneven timestamps"}


@pytest.mark.parametrize("start", [0, 4])
def test_a_fade_at_either_end_drops_the_sample(tmp_path, mined, start):
    gains = 1 - 0.05 * (np.arange(7) - start).clip(0, 2)
    frames = (sliding([3] * 6) * gains[:, None, None, None]).astype(np.uint8)
    verdict, rows = mined(encode(tmp_path / "a.mp4", frames), **SEPTUPLETS, skip_filter="cut")
    assert verdict.dropped_triplets == {"fade or dissolve": 1} and not len(rows)


def test_telecine_is_found_though_groups_of_five_all_start_at_one_phase(tmp_path, mined):
    for skipped in range(5):
        clip = encode(tmp_path / "a.mp4", pan(7, 36), "-vf", f"telecine,trim=start_frame={skipped}")
        assert mined(clip, frames=5)[0].rejection == "interlaced"


def test_a_video_that_cannot_hold_a_patch_or_a_sample_gets_that_verdict(tmp_path, mined):
    narrow = encode(tmp_path / "a.mp4", pan(1, 7, size=(320, 240)))
    verdict, _ = mined(narrow, patch_size="448x256", short_side=256)
    assert verdict.rejection == "too small for the patch" and verdict.detail.startswith("342x256")
    assert mined(narrow, patch_size=256, short_side="native")[0].rejection == "too small for the patch"
    assert mined(narrow, frames=9)[0].detail == "it has too few frames for a nonuplet"


def test_the_frames_between_a_samples_own_are_not_held(tmp_path, mined, monkeypatch):
    released, release = [], HeldFrame.keep_only_thumbnail
    monkeypatch.setattr(HeldFrame, "keep_only_thumbnail", lambda frame: (released.append(frame.index), release(frame)))
    _, rows = mined(encode(tmp_path / "a.mp4", pan(1, 17, (1, 0))), frames=5, frame_gap=4, short_side="native")
    assert len(rows) == 1 and set(range(17)) - set(released) == {0, 1, 2, 4, 8, 12, 16}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"frames": 4}, "3, 5, 7 or 9"),
        ({"patch_size": "448*256"}, "is no size"),
        ({"patch_size": "448x16"}, "must be from 32"),
        ({"patch_size": 300, "short_side": 256}, "to fit in --short-side 256"),
        ({"short_side": "255"}, "an even number"),
    ],
)
def test_a_shape_that_cannot_be_is_refused(settings, message):
    with pytest.raises(AdaconvError, match=message):
        DatasetSettings(**settings)


@pytest.mark.parametrize("settings", [{"patch_size": "96x64"}, {"frames": 5}, {"short_side": "native"}])
def test_an_older_format_has_only_its_own_shapes(videos, tmp_path, settings):
    with pytest.raises(AdaconvError, match="format 3 has"):
        adaconv.build_dataset(videos, tmp_path, DatasetSettings(**settings), format_version=3)


def test_the_plan_the_report_and_verifying_follow_the_shape(septuplets, videos, tmp_path):
    report = adaconv.inspect(septuplets)
    plan = adaconv.plan_dataset(videos, tmp_path / "new", replace(report.settings, samples=None))
    assert plan.dataset == plan.samples * 7 * 128 * 192 * 3 and plan.samples == int(5 * 18 / 7 * 4) // 4
    assert (report.funnel[1].name, report.funnel[1].kept, report.enlarged_share) == ("septuplets", 10, 0)
    done = cli("inspect", septuplets, "--html", tmp_path / "a.html")
    assert "7 frames of 192x128" in done.stdout and "--frames: 7" in (tmp_path / "a.html").read_text()

    copy = shutil.copytree(septuplets, tmp_path / "copy")
    manifest = json.loads((copy / "manifest.json").read_text())
    manifest["settings"]["patch_size"] = "128x192"
    (copy / "manifest.json").write_text(json.dumps(manifest))
    assert adaconv.verify(copy)[0].problem == "holds 7 frames of 192x128 a sample, not 7 of 128x192"


def test_enlarging_is_named_in_the_report_and_in_the_archives_plan(dataset, septuplets, tmp_path):
    for folder, is_enlarged in ((dataset, True), (septuplets, False)):
        assert any("--short-side native" in warning for warning in adaconv.inspect(folder).warnings) == is_enlarged
    search = adaconv.SearchOptions(videos=5)
    for short_side, is_enlarged in ((720, True), ("native", False), (256, False)):
        plan = adaconv.plan_dataset("flickr-archive", tmp_path, DatasetSettings(short_side=short_side), search=search)
        assert ("--short-side native" in str(plan)) == is_enlarged


@pytest.mark.parametrize(
    ("pixel_format", "options"),
    [
        ("yuv420p", ("-vf", "scale=out_color_matrix=bt709", "-colorspace", "bt709")),
        ("yuvj420p", ()),
        ("yuv422p10le", ("-color_primaries", "bt2020", "-color_trc", "arib-std-b67", "-colorspace", "bt2020nc")),
        ("gbrp", ()),
        ("gray", ()),
    ],
)
def test_a_small_frame_has_the_colours_of_a_large_one(tmp_path, pixel_format, options):
    frames = np.stack([cv2.GaussianBlur(frame, (0, 0), 3) for frame in pan(1, 1, size=(640, 480))])
    codec = ("-c:v", "mjpeg", "-q:v", "1") if pixel_format == "yuvj420p" else ("-c:v", "ffv1")
    with open_video(encode(tmp_path / "a.mkv", frames, *options, pixel_format=pixel_format, codec=codec)) as video:
        frame = next(video.frames)
        turned = replace(video.info.orientation, transpose=True, flip_x=True)
        framing = Framing((300, 400), (720, 960), turned, (426, 240))
        assert error(framing.picture(frame).rgb(), Picture(frame.data, turned, (300, 400)).rgb()) < 0.8
