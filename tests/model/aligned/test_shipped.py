"""What the shipped model and the trained pyramid must get right, on scenes whose middle frame is known exactly."""

from functools import cache
from itertools import islice
from pathlib import Path

import av
import cv2
import numpy as np
import pytest

from adaconv import InferenceOptions, Interpolator, VideoOptions, interpolate_video
from adaconv.model.evaluation.metrics import score
from adaconv.model.pyramid import family
from adaconv.model.rules import RULES, hold_captions
from tests.clips import error, pan, texture
from tests.model.aligned.test_aligned import CENTRE, thrown_ball

SIZE = (384, 224)
PYRAMID = Path(__file__).parents[3] / "weights" / "pyramid.safetensors"
both_models = pytest.mark.parametrize("model", [None, PYRAMID], ids=["shipped", "pyramid"])


@cache
def loaded(model=None, quality="balanced"):
    """Loading a model takes longer than most of these tests."""
    return Interpolator(model, InferenceOptions(quality=quality))


def overlay():
    """Outlined text, thin text, a badge and a rule: their colours, and where they are."""
    layer = np.zeros((*SIZE[::-1], 4), np.uint8)
    for colour, thickness in (((0, 0, 0, 255), 5), ((255, 255, 255, 255), 2)):
        cv2.putText(layer, "Standing still", (70, 190), cv2.FONT_HERSHEY_SIMPLEX, 1, colour, thickness)
    cv2.putText(layer, "12:04:59 LIVE", (20, 40), cv2.FONT_HERSHEY_PLAIN, 1.2, (255, 255, 0, 255), 1)
    cv2.circle(layer, (330, 45), 18, (220, 20, 20, 255), -1)
    cv2.line(layer, (190, 70), (190, 140), (0, 0, 0, 255), 2)
    return layer[..., :3], layer[..., 3] == 255


@both_models
@pytest.mark.parametrize("quality", ["fast", "balanced"])
@pytest.mark.parametrize("step", [(1, 0), (3, 2), (0, -7), (14, 0), (-40, 6)])
def test_what_is_fixed_on_the_screen_stays_at_any_speed(model, step, quality):
    frames, (colours, where) = pan(4, 3, step, SIZE), overlay()
    frames[:, where] = colours[where]
    made = loaded(model, quality)(frames[0], frames[2])
    spoilt = cv2.absdiff(made, frames[1]).max(2) > 40
    assert spoilt[where].mean() < 0.02
    if model is None:  # beside an overlay on a long pan, the pyramid spoils more of the picture
        assert spoilt[~where].mean() < 0.02


@both_models
@pytest.mark.parametrize(("period", "step"), [(8, 3), (12, 5), (16, 6), (24, 14)])
def test_a_repeating_pattern_is_not_matched_a_period_off(model, period, step):
    """A fence amid other things. One period off, the middle frame would have its bars in the gaps."""
    canvas = texture(5, SIZE[1], SIZE[0] + 2 * step)
    fence = np.s_[72:152, 120:280]
    canvas[fence] = canvas[fence] // 4 + np.where(np.arange(160) % period < period // 2, 170, 20)[:, None]
    first, middle, last = (canvas[:, i * step :][:, : SIZE[0]] for i in range(3))
    worst = 18 if (model, period) == (PYRAMID, 8) else 4  # a limit that the manual lists
    assert error(loaded(model)(first, last)[fence], middle[fence]) < worst


@both_models
@pytest.mark.parametrize("quality", ["fast", "balanced", "best"])
def test_a_100_px_pan_at_any_time_borders_included(model, quality):
    floor = 31 if model == PYRAMID and quality != "best" else 36  # a limit that the manual lists
    frames = pan(1, 5, (25, 0), (640, 360))
    for i in (1, 2):
        result = loaded(model, quality)(frames[0], frames[4], i / 4)
        assert score(result, frames[i]).psnr > floor


@pytest.mark.parametrize(("period", "step"), [(24, 4), (16, 3), (12, 2)])
def test_a_fence_across_the_whole_picture_moves_with_it(period, step):
    canvas = cv2.GaussianBlur(texture(6, 360, 700), (0, 0), 3) // 2
    canvas[:, np.arange(700) % period < period // 4] = 230
    first, middle, last = (canvas[:, i * step :][:, :640] for i in range(3))
    assert score(loaded()(first, last), middle).psnr > 30


@pytest.mark.parametrize("quality", ["fast", "balanced", "best"])
@pytest.mark.parametrize(("upright", "grey"), [(False, 0), (True, 0), (False, 128)])
def test_the_picture_does_not_bleed_into_bars(quality, upright, grey):
    frames = pan(7, 3, (0, 12), (320, 240)) // 2 + 20 + np.uint8(80 if grey else 0)
    bars = np.r_[:43, 197:240]
    frames[:, bars] = grey + np.random.default_rng(0).integers(0, 3, frames[:, bars].shape)
    cv2.putText(frames[0], "Subtitle", (90, 228), cv2.FONT_HERSHEY_PLAIN, 1.2, (255, 255, 255))
    frames[1:, 205:] = frames[0, 205:]
    given = frames.swapaxes(1, 2) if upright else frames
    made = loaded(quality=quality)(given[0], given[2])
    made = made.swapaxes(0, 1) if upright else made
    assert cv2.absdiff(made[bars], frames[1, bars]).max() <= 3 and score(made, frames[1]).psnr > 36


def test_a_subtitle_that_appears_in_a_bar_lets_nothing_bleed_into_it():
    frames = pan(7, 3, (0, 12), (320, 240)) // 2 + 60
    frames[:, :43] = frames[:, 197:] = 0
    cv2.putText(frames[2], "Subtitle", (90, 232), cv2.FONT_HERSHEY_PLAIN, 1.2, (255, 255, 255))
    for given in (frames, frames[:, ::-1]):
        made = loaded()(given[0], given[2])
        assert made[np.r_[30:43, 197:210]].max() <= 3


def test_what_moves_in_a_bar_is_followed_however_faint():
    """A night sky over a level horizon."""
    frames = pan(3, 3, (5, 0), (320, 240)) // 2 + 60
    frames[:, :120] = 8
    for step, frame in enumerate(frames):
        cv2.circle(frame, (150 + 3 * step, 60), 8, (20, 20, 20), -1)
    sky = np.s_[40:80, 130:180]
    blend = frames[0] // 2 + frames[2] // 2
    assert error(loaded()(frames[0], frames[2])[sky], frames[1][sky]) < error(blend[sky], frames[1][sky]) / 3


@pytest.mark.parametrize("upright", [False, True])
def test_a_panel_that_slides_over_a_plain_background_is_no_picture_between_bars(upright):
    frames = np.full((3, 270, 480, 3), 240, np.uint8)
    for step, frame in enumerate(frames):
        frame[70:130, 40 + 6 * step : 200 + 6 * step] = (30, 60, 200)
    first, middle, last = frames.swapaxes(1, 2) if upright else frames
    assert score(loaded()(first, last), middle).psnr > 50


def test_background_that_shows_in_both_frames_makes_no_hole_in_what_crosses_it():
    """Posts at uneven distances, before a plain wall."""
    step = 12
    canvas, posts = np.full((SIZE[1], SIZE[0] + 2 * step, 3), 200, np.uint8), texture(8, SIZE[1], 500) // 2
    for x in np.cumsum(np.random.default_rng(0).integers(26, 48, 9)):
        canvas[:, x : x + 10] = posts[:, x : x + 10]
    canvas[:40], canvas[-40:] = posts[:40, : canvas.shape[1]], posts[-40:, : canvas.shape[1]]
    first, middle, last = (canvas[:, i * step :][:, : SIZE[0]] for i in range(3))
    holes = loaded()(first, last).min(2) > 170
    assert holes[middle.max(2) < 128].mean() < 0.002


@pytest.mark.parametrize(("name", "number"), [("moonwalk.mp4", 47), ("motocross-jump.mp4", 7)])
def test_the_rule_for_fixed_things_does_no_harm_to_fast_footage(media, monkeypatch, name, number):
    with av.open(media / "footage" / name) as video:
        frames = islice(video.decode(video=0), number - 2, number + 3, 2)
        first, middle, last = (frame.to_ndarray(format="rgb24", width=480, height=270) for frame in frames)
    with_rule = score(Interpolator()(first, last), middle).psnr
    monkeypatch.delitem(RULES, hold_captions)
    assert with_rule > score(Interpolator()(first, last), middle).psnr - 0.05


@pytest.mark.parametrize("scale", [1, 2])
def test_earlier_frames_of_a_video_prove_a_mark_too_small_for_one_pair(tmp_path, scale):
    frames, mark = pan(9, 6, (10, 0), (192, 128)) // 2, np.s_[60:70, 90:92]
    frames[:, *mark] = 255
    frames = frames.repeat(scale, 1).repeat(scale, 2)
    model = Interpolator(options=InferenceOptions(half_scale=scale == 2))
    (tmp_path / "in").mkdir()
    for number, frame in enumerate(frames):
        cv2.imwrite(tmp_path / "in" / f"{number}.png", frame[..., ::-1])
    interpolate_video(tmp_path / "in", tmp_path / "out" / "%02d.png", VideoOptions(cuts="ignore"), interpolator=model)
    frames = [cv2.resize(cv2.imread(path), (192, 128)) for path in sorted((tmp_path / "out").iterdir())]
    made = [frame[mark].min() for frame in frames]
    assert made[1] < 200 and min(made[7], made[9]) > (254 if scale == 1 else 220)


def test_the_pyramid_puts_a_thrown_ball_there():
    first, middle, last = (thrown_ball(t) for t in (0, 0.5, 1))
    around = np.s_[CENTRE[1] - 6 : CENTRE[1] + 7, CENTRE[0] - 6 : CENTRE[0] + 7]
    made = Interpolator(PYRAMID)(first, last)
    assert error(made[around], middle[around]) < 0.4 * error(first[around], middle[around])


def test_the_pyramids_strips_leave_no_seam(monkeypatch):
    first, _, last = pan(2, 3, (3, 2), (90, 901)).astype(np.float32) / 255
    model = Interpolator(PYRAMID, InferenceOptions(precision="float32"))
    whole = model(first, last)
    monkeypatch.setattr(family, "STRIP_PIXELS", 90 * 901 // 3)
    assert np.abs(model(first, last) - whole).max() < 0.5 / 255


@pytest.mark.parametrize("seed", [234, 243, 386])
def test_smooth_pictures_with_nothing_in_common_have_no_pan_beyond_their_sides(seed):
    """For these seeds, phase correlation gives a shift that is longer than the picture."""
    blobs = np.random.default_rng(seed).integers(256, size=(2, 4, 4, 3), dtype=np.uint8)
    first, last = (cv2.resize(picture, (96, 96), interpolation=cv2.INTER_CUBIC) for picture in blobs)
    middle = loaded()(first, last)
    assert min(first.mean(), last.mean()) - 10 < middle.mean() < max(first.mean(), last.mean()) + 10
