"""Known defects, put into known clips, must be counted under the right reason."""

from collections import Counter

import numpy as np
import pytest

from tests.clips import encode, ffmpeg, pan
from tests.recordings import B_FRAMES, copied, joined, stamped, with_tone

HD = (1280, 720)


@pytest.mark.parametrize("step", [(2, 0), (3, -4), (-10, 0), (0, 14), (18, 0)])
def test_flow_of_known_pans(tmp_path, mined, step):
    _, rows = mined(encode(tmp_path / "a.mp4", pan(3, 6, step, HD)), patches_per_triplet=20)
    assert len(rows) >= 38
    assert np.mean(np.abs(rows["flow"] / (2 * np.hypot(*step)) - 1) < 0.1) >= 0.9
    assert (np.median(rows["flow_x"]), np.median(rows["flow_y"])) == pytest.approx(2 * np.array(step), abs=0.5)


@pytest.mark.parametrize("step", [24, 50])
def test_motion_beyond_the_kernel_is_dropped(tmp_path, mined, step):
    verdict, rows = mined(encode(tmp_path / "a.mp4", pan(3, 6, (step, 0), HD)), patches_per_triplet=10)
    assert len(rows) == 0 and verdict.dropped_patches["motion out of reach"] >= 16


@pytest.mark.parametrize("after", [7, 8])
@pytest.mark.parametrize("kind", ["other scene", "same scene", "after stillness"])
def test_no_candidate_spans_a_cut(tmp_path, mined, kind, after):
    scene = pan(4, 80, (3, 0))
    first = scene[:after] if kind != "after stillness" else scene[:1].repeat(after, 0)
    second = scene[60:] if kind == "same scene" else pan(5, 20)
    verdict, rows = mined(encode(tmp_path / "a.mp4", np.concatenate([first, second])[:15]))
    assert verdict.dropped_triplets["cut"] == 1
    assert rows["frame"].tolist()[-2:] == [9, 12] and 6 not in rows["frame"]


def test_repeats_go_and_the_good_triplets_stay(tmp_path, mined):
    shown = np.arange(30) * 24 // 30
    verdict, rows = mined(encode(tmp_path / "a.mp4", pan(6, 24)[shown]))
    good = [i for i in range(0, 30, 3) if len(set(shown[i : i + 3])) == 3]
    assert rows["frame"].tolist() == good
    assert verdict.dropped_triplets == {"repeated frame": 10 - len(good)}


def test_a_repeat_is_found_when_only_a_small_thing_moves(tmp_path, mined):
    frames = pan(6, 1).repeat(6, 0) // 2 + np.random.default_rng(0).integers(3, size=(6, 240, 426, 1), dtype=np.uint8)
    for frame, x in zip(frames, (100, 103, 106, 109, 109, 112), strict=True):
        frame[100:112, x : x + 12] = 255
    verdict, rows = mined(encode(tmp_path / "a.mp4", frames))
    assert (rows["frame"].tolist(), verdict.dropped_triplets) == ([0], {"repeated frame": 1})


def test_uneven_timestamps(tmp_path, mined):
    clip = encode(tmp_path / "a.mkv", pan(6, 12), "-vf", "setpts='PTS+gte(N,5)'", "-fps_mode", "passthrough")
    verdict, rows = mined(clip)
    assert (rows["frame"].tolist(), verdict.dropped_triplets) == ([0, 6, 9], {"uneven timestamps": 1})


def test_b_frames_in_avi_and_copied_out_of_it_are_not_uneven(tmp_path, mined):
    source = encode(tmp_path / "a.avi", pan(6, 12), codec=B_FRAMES)
    assert len(mined(source)[1]) == len(mined(copied(source, ".mp4"))[1]) == 4


def test_under_jitter_the_measured_time_decides(tmp_path, mined):
    stamps = np.arange(12) / 30 + np.tile([0, 0.012], 6)
    shown = [0, 2, 4, 6, 8, 10, 12, 13, 16, 18, 20, 22]  # the third triplet's middle really is early
    clip = stamped(tmp_path / "a.mp4", pan(6, 23, (1, 0))[shown], stamps)
    verdict, rows = mined(clip)
    assert rows["frame"].tolist() == [0, 3, 9] and "uneven timestamps" not in verdict.dropped_triplets
    assert mined(clip, format_version=2)[0].dropped_triplets == {"uneven timestamps": 4}


def test_a_track_that_appears_costs_no_frame(tmp_path, mined):
    frames, sound = pan(6, 39), ("-output_ts_offset", 9, "-tables_version", 1)
    second = with_tone(tmp_path / "b.ts", frames[36:], 500, *sound, rate=4)
    assert mined(joined(tmp_path / "c.ts", encode(tmp_path / "a.ts", frames[:36], rate=4), second))[0].frames == 39


@pytest.mark.parametrize(
    ("filters", "options", "rejection"),
    [
        ("tinterlace=interleave_top,setfield=prog", (), "interlaced"),
        ("tinterlace=interleave_bottom,setfield=prog", (), "interlaced"),
        ("telecine,setfield=prog", (), "interlaced"),
        ("setfield=tff", ("-flags", "+ildct+ilme"), ""),
    ],
)
def test_interlacing_is_judged_from_the_pictures(tmp_path, mined, filters, options, rejection):
    assert mined(encode(tmp_path / "a.mp4", pan(7, 30), "-vf", filters, *options))[0].rejection == rejection


def test_interlacing_late_in_a_file(tmp_path, mined):
    fields = pan(7, 100)
    woven = fields[::2].copy()
    woven[:, 1::2] = fields[1::2, 1::2]
    assert mined(encode(tmp_path / "a.mp4", np.concatenate([pan(8, 120), woven])))[0].rejection == "interlaced"


@pytest.mark.parametrize("subtitle", [False, True])
def test_patches_avoid_bars(tmp_path, mined, subtitle):
    frames = pan(9, 6)
    frames[:, :40] = frames[:, -40:] = frames[:, :, :50] = frames[:, :, -50:] = 0
    frames[:, -25:-12, 160:260:3] = 255 * subtitle
    _, rows = mined(encode(tmp_path / "a.mp4", frames), patches_per_triplet=60)
    assert len(rows) > 100
    assert 120 <= rows["y"].min() < 160 and 560 < rows["y"].max() + 150 <= 600
    assert rows["x"].min() >= 150 and rows["x"].max() + 150 <= 1130


def test_small_short_and_absurd_videos(tmp_path, mined):
    small = encode(tmp_path / "small.mp4", pan(1, 3, size=(320, 180)))
    assert (mined(small)[0].rejection, mined(small, min_lines=100)[0].rejection) == ("too small", "")
    assert mined(encode(tmp_path / "short.mp4", pan(1, 2)))[0].rejection == "too short"
    ffmpeg("-f", "lavfi", "-i", "color=s=9000x1200", "-frames:v", 1, "-preset", "ultrafast", tmp_path / "huge.mp4")
    verdict = mined(tmp_path / "huge.mp4")[0]
    assert verdict.rejection == "too large" and "8192" in verdict.detail


def test_paper_recipe_stretches_and_does_not_guard(tmp_path, mined):
    frames = pan(1, 3, (1, 0), (160, 160))[[0, 1, 2, 2, 2, 2]]  # too small, square, and with repeats
    verdict, rows = mined(encode(tmp_path / "a.mp4", frames), recipe="paper")
    assert (verdict.rejection, verdict.dropped_triplets) == ("", {})
    assert rows["flow"] == pytest.approx([2 * 1280 / 160, 0], abs=2)


@pytest.mark.slow
def test_every_awkward_file_gets_the_right_verdict(media, mined):
    verdicts = {p.name: mined(p)[0] for p in sorted((media / "awkward").iterdir()) if p.suffix != ".csv"}
    assert {name: v.rejection for name, v in verdicts.items() if v.rejection} == {
        "audio-only.mp4": "no video stream",
        "interlaced-bff-pattern.mkv": "interlaced",
        "interlaced-dv-camcorder.avi": "interlaced",
        "h263-vfr.3gp": "too small",
        "odd-dimensions.webm": "too small",
        "prores-422-10bit.mov": "too small",
        "vp9-alpha.webm": "too small",
    }
    assert Counter(verdicts["telecine-soft-pattern.ts"].dropped_triplets)["uneven timestamps"] == 0
    assert Counter(verdicts["vfr-extreme.mp4"].dropped_triplets)["uneven timestamps"] > 0
