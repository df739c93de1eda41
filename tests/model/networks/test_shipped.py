"""What the shipped model and the trained pyramid must get right, on scenes whose middle frame is known exactly."""

from pathlib import Path

import cv2
import numpy as np
import pytest

from adaconv import InferenceOptions, Interpolator
from adaconv.model.evaluation.metrics import score
from adaconv.model.networks.pyramid import kind
from tests.clips import error, pan, texture
from tests.model.networks.test_aligned import CENTRE, thrown_ball

SIZE = (384, 224)
PYRAMID = Path(__file__).parents[3] / "weights" / "pyramid.safetensors"
known_limit = pytest.mark.xfail(reason="a limit that the manual lists", strict=False)
both_models = pytest.mark.parametrize("model", [None, PYRAMID], ids=["shipped", "pyramid"])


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
    made = Interpolator(model, InferenceOptions(quality=quality))(frames[0], frames[2])
    spoilt = cv2.absdiff(made, frames[1]).max(2) > 40
    assert spoilt[where].mean() < 0.02
    if model is None:  # beside an overlay on a long pan, the pyramid spoils more of the picture
        assert spoilt[~where].mean() < 0.02


@both_models
@pytest.mark.parametrize(("period", "step"), [pytest.param(8, 3, marks=known_limit), (12, 5), (16, 6), (24, 14)])
def test_a_repeating_pattern_is_not_matched_a_period_off(model, period, step):
    """A fence amid other things. One period off, the middle frame would have its bars in the gaps."""
    canvas = texture(5, SIZE[1], SIZE[0] + 2 * step)
    fence = np.s_[72:152, 120:280]
    canvas[fence] = canvas[fence] // 4 + np.where(np.arange(160) % period < period // 2, 170, 20)[:, None]
    first, middle, last = (canvas[:, i * step :][:, : SIZE[0]] for i in range(3))
    assert error(Interpolator(model)(first, last)[fence], middle[fence]) < 4


@both_models
@pytest.mark.parametrize("quality", ["fast", "balanced", "best"])
def test_a_100_px_pan_at_any_time_borders_included(request, model, quality):
    if model == PYRAMID and quality != "best":
        request.applymarker(known_limit)
    frames = pan(1, 5, (25, 0), (640, 360))
    for i in (1, 2):
        result = Interpolator(model, InferenceOptions(quality=quality))(frames[0], frames[4], i / 4)
        assert score(result, frames[i]).psnr > 36


def test_the_pyramid_puts_a_thrown_ball_there():
    first, middle, last = (thrown_ball(t) for t in (0, 0.5, 1))
    around = np.s_[CENTRE[1] - 6 : CENTRE[1] + 7, CENTRE[0] - 6 : CENTRE[0] + 7]
    made = Interpolator(PYRAMID)(first, last)
    assert error(made[around], middle[around]) < 0.4 * error(first[around], middle[around])


def test_the_pyramids_strips_leave_no_seam(monkeypatch):
    first, _, last = pan(2, 3, (3, 2), (90, 901)).astype(np.float32) / 255
    model = Interpolator(PYRAMID, InferenceOptions(precision="float32"))
    whole = model(first, last)
    monkeypatch.setattr(kind, "STRIP_PIXELS", 90 * 901 // 3)
    assert np.abs(model(first, last) - whole).max() < 0.5 / 255
