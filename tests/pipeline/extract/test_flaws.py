"""The flaws that video picks up on the web, put into clips whose truth is known."""

import cv2
import numpy as np
import pytest

import adaconv
from adaconv.video.judging.blockiness import blockiness
from tests.clips import cli, encode, pan, stored, texture

WEB = ("-c:v", "libx264", "-preset", "veryfast")


def converted(frames, before, after):
    """Each new frame mixes the two old ones around its time."""
    whole, part = np.divmod(np.arange((len(frames) - 1) * after // before) * before / after, 1)
    first, share = whole.astype(int), part[:, None, None, None].astype(np.float32)
    return np.rint(frames[first] * (1 - share) + frames[first + 1] * share).astype(np.uint8)


@pytest.mark.parametrize(
    ("before", "after"), [(24, 30), (25, 30), (20, 30), (30, 25), (30, 24), (24, 60), (25, 60), (30, 60)]
)
def test_a_change_of_rate_by_blending_gives_no_candidate(tmp_path, mined, before, after):
    clip = encode(
        tmp_path / "a.mp4", converted(pan(1, 38 * before // after, (1 if after == 2 * before else 3, 0)), before, after)
    )
    verdict, rows = mined(clip)
    assert len(rows) == 0 and verdict.dropped_patches["blended frames"] == verdict.triplets > 5


@pytest.mark.parametrize("step", [0.25, 0.5])
def test_a_photo_that_slides_by_parts_of_a_pixel_is_not_blended(tmp_path, mined, step):
    photo = cv2.resize(texture(1, 360, 380), None, fx=2, fy=2, interpolation=cv2.INTER_CUBIC)
    frames = np.stack([cv2.warpAffine(photo, np.array([[1, 0, -step * n], [0, 1, 0]]), (720, 720)) for n in range(36)])
    assert "blended frames" not in mined(encode(tmp_path / "a.mp4", frames))[0].dropped_patches


def test_only_the_blended_stretch_of_a_video_goes_and_an_older_format_keeps_it(tmp_path, mined):
    frames = pan(1, 280, (2, 0), (240, 240))
    clip = encode(tmp_path / "a.mp4", np.concatenate([frames[:216], converted(frames[216:], 24, 30)[:72]]))
    assert mined(clip, patch_size=64)[1]["frame"].tolist() == list(range(0, 216, 3))
    assert mined(clip, patch_size=64, skip_filter="blended-frames")[1]["frame"].max() > 270
    assert mined(clip, 3, patch_size=64)[1]["frame"].max() > 270


@pytest.mark.parametrize(
    ("gains", "columns", "reason"),
    [
        ((1.03, 0.97, 1.03), slice(None), "flicker"),
        ((1, 1.03, 1), slice(None), "flicker"),
        ((1, 0.96, 1), slice(200), "flicker"),
        ((1, 1.03, 1.06), slice(None), "fade or dissolve"),
        ((1, 1.004, 1), slice(None), None),
    ],
)
def test_flicker_is_a_brightness_that_neither_neighbour_predicts(tmp_path, mined, gains, columns, reason):
    frames = pan(2, 6, (4, 0)).astype(np.float32)
    frames[:, :, columns] *= np.tile(gains, 2)[:, None, None, None]
    clip = encode(tmp_path / "a.mp4", np.rint(frames).clip(0, 255).astype(np.uint8))
    assert mined(clip)[0].dropped_triplets == ({reason: 2} if reason else {})
    if reason == "flicker":
        assert mined(clip, 3)[0].dropped_triplets == {}
    else:
        assert mined(clip, skip_filter="fade-or-dissolve")[0].dropped_triplets == {}


def test_flicker_between_wide_bars_is_found_and_its_video_is_named(tmp_path):
    frames = (pan(2, 6) * np.resize([0.94, 1], 6)[:, None, None, None]).astype(np.uint8)
    clips = [encode(tmp_path / "a.mp4", frames, "-vf", "pad=960:540:266:150"), encode(tmp_path / "b.mp4", pan(1, 6))]
    manifest = adaconv.build_dataset(clips, tmp_path / "out", workers=1)
    assert [video.detail for video in manifest.videos] == ["no candidates: flicker", ""]


@pytest.mark.parametrize(("lines", "resized"), [(240, 360), (240, 480), (240, 720), (240, 288), (360, 300), (360, 270)])
def test_interlacing_is_found_after_resizing(tmp_path, mined, lines, resized):
    fields = pan(3, 36, (2, 0), (320, lines))
    woven = fields[::2].copy()
    woven[:, 1::2] = fields[1::2, 1::2]
    scale = ("-vf", f"scale=320:{resized}")
    verdict, _ = mined(encode(tmp_path / "a.mp4", woven, *scale))
    frequency = lines / 2 / resized
    assert verdict.rejection == "interlaced" and f"{1 / min(frequency, 1 - frequency):.1f} lines" in verdict.detail
    assert not mined(tmp_path / "a.mp4", 3)[0].rejection
    assert not mined(encode(tmp_path / "b.mp4", fields[::2], *scale))[0].rejection


@pytest.mark.parametrize("step", [(1, 1), (0, 3), (0, 6), (0, 14)])
def test_an_enlarged_picture_that_moves_up_has_no_combs(tmp_path, mined, step):
    clip = encode(tmp_path / "a.mp4", pan(3, 24, step), "-vf", "scale=426:720")
    assert not mined(clip)[0].rejection and not mined(encode(tmp_path / "b.mp4", pan(3, 24, step)))[0].rejection


@pytest.mark.parametrize("speed", [1, 2, 3, 5])
def test_scrolling_text_has_no_combs(tmp_path, mined, speed):
    page, random = np.full((700, 640, 3), 240, np.uint8), np.random.default_rng(0)
    for y in range(20, 700, 30):
        words = "".join(random.choice(list("etaoin shrdlu"), 60))
        cv2.putText(page, words, (10, y), cv2.FONT_HERSHEY_SIMPLEX, 0.7, (20, 20, 20), 1, cv2.LINE_AA)
    frames = np.stack([page[speed * n :][:480] for n in range(36)])
    assert not mined(encode(tmp_path / "a.mp4", frames))[0].rejection


def test_moving_stripes_are_no_combs(tmp_path, mined):
    stripes = 30 * np.cos(2 * np.pi * np.arange(240) / 3)[:, None, None]
    assert not mined(encode(tmp_path / "a.mp4", (pan(3, 18) + stripes).clip(0, 255).astype(np.uint8)))[0].rejection


@pytest.mark.parametrize("bits", [8, 10])
def test_blockiness_is_of_a_grid_wherever_it_starts(bits):
    smooth = cv2.GaussianBlur(texture(1, 240, 320)[..., 0], (0, 0), 2)
    blocks = smooth[::8, ::8].repeat(8, 0).repeat(8, 1)
    kind = np.uint8 if bits == 8 else np.uint16
    measured = [blockiness(plane.astype(kind) << (bits - 8), bits) for plane in (smooth, blocks, blocks[3:, 5:])]
    assert measured[0] < 0.15 and min(measured[1:]) > 0.99


def test_a_starved_video_is_kept_measured_and_named(tmp_path):
    for name, seed, crf in (("good", 1, 18), ("starved", 2, 50)):
        frames = np.stack([cv2.GaussianBlur(frame, (0, 0), 3) for frame in pan(seed, 24)])
        encode(tmp_path / f"in/{name}.mp4", frames, "-crf", crf, codec=WEB)
    settings = adaconv.DatasetSettings(samples=500, patches_per_triplet=4, time_tolerance=0.5)
    good, starved = adaconv.build_dataset(tmp_path / "in", tmp_path / "out", settings, workers=1).videos
    assert good.samples and starved.samples
    report = adaconv.inspect(tmp_path / "out")
    (warning,) = (warning for warning in report.warnings if "Heavy compression" in warning)
    assert report.blocky_videos == [starved.id] and "starved.mp4" in warning and "good.mp4" not in warning
    assert adaconv.inspect(tmp_path / "out", where=warning.split('"')[1]).samples == good.samples
    assert "blocky" in cli("inspect", tmp_path / "out", "--videos").stdout.partition("Stage")[0]


@pytest.mark.parametrize("has_things", [False, True])
def test_the_report_says_how_much_has_no_motion_but_the_cameras(tmp_path, has_things):
    photo, things = texture(1, 360, 640), pan(2, 12, (-2, 1), (640, 360))
    zooms = [cv2.getRotationMatrix2D((200, 100), 0.1 * number, 1.008**number) for number in range(12)]
    frames = np.stack([cv2.warpAffine(photo, zoom, (640, 360), flags=cv2.INTER_CUBIC) for zoom in zooms])
    if has_things:  # bands that slide across it, narrower than a patch
        frames = np.where((np.arange(360) // 24 % 2 == 0)[:, None, None], things, frames)
    settings = adaconv.DatasetSettings(samples=500, patches_per_triplet=10)
    manifest = adaconv.build_dataset(encode(tmp_path / "a.mp4", frames), tmp_path / "out", settings, workers=1)
    share = adaconv.inspect(tmp_path / "out").camera_only_share
    assert manifest.samples > 30 and (share < 0.1 if has_things else share > 0.9)
    assert np.median(stored(tmp_path / "out")["spread"]) > 0.6  # so a zoom is not simply a patch with no spread
