"""What the shipped model must get right, on scenes whose middle frame is known exactly."""

import cv2
import numpy as np
import pytest

import adaconv
from adaconv import InferenceOptions
from adaconv.model.evaluation.metrics import score
from tests.clips import error, pan, texture

SIZE = (384, 224)


def overlay():
    """Outlined text, thin text, a badge and a rule: their colours, and where they are."""
    layer = np.zeros((*SIZE[::-1], 4), np.uint8)
    for colour, thickness in (((0, 0, 0, 255), 5), ((255, 255, 255, 255), 2)):
        cv2.putText(layer, "Standing still", (70, 190), cv2.FONT_HERSHEY_SIMPLEX, 1, colour, thickness)
    cv2.putText(layer, "12:04:59 LIVE", (20, 40), cv2.FONT_HERSHEY_PLAIN, 1.2, (255, 255, 0, 255), 1)
    cv2.circle(layer, (330, 45), 18, (220, 20, 20, 255), -1)
    cv2.line(layer, (190, 70), (190, 140), (0, 0, 0, 255), 2)
    return layer[..., :3], layer[..., 3] == 255


@pytest.mark.parametrize("quality", ["fast", "balanced"])
@pytest.mark.parametrize("step", [(1, 0), (3, 2), (0, -7), (14, 0), (-40, 6)])
def test_what_is_fixed_on_the_screen_stays_at_any_speed(step, quality):
    frames, (colours, where) = pan(4, 3, step, SIZE), overlay()
    frames[:, where] = colours[where]
    made = adaconv.interpolate(frames[0], frames[2], options=InferenceOptions(quality=quality))
    spoilt = cv2.absdiff(made, frames[1]).max(2) > 40
    assert spoilt[where].mean() < 0.02 and spoilt[~where].mean() < 0.02


@pytest.mark.parametrize(("period", "step"), [(8, 3), (12, 5), (16, 6), (24, 14)])
def test_a_repeating_pattern_is_not_matched_a_period_off(period, step):
    """A fence amid other things. One period off, the middle frame would have its bars in the gaps."""
    canvas = texture(5, SIZE[1], SIZE[0] + 2 * step)
    fence = np.s_[72:152, 120:280]
    canvas[fence] = canvas[fence] // 4 + np.where(np.arange(160) % period < period // 2, 170, 20)[:, None]
    first, middle, last = (canvas[:, i * step :][:, : SIZE[0]] for i in range(3))
    assert error(adaconv.interpolate(first, last)[fence], middle[fence]) < 4


@pytest.mark.parametrize("quality", ["fast", "balanced", "best"])
def test_a_100_px_pan_at_any_time_borders_included(quality):
    frames = pan(1, 5, (25, 0), (640, 360))
    for i in (1, 2):
        result = adaconv.interpolate(frames[0], frames[4], i / 4, options=InferenceOptions(quality=quality))
        assert score(result, frames[i]).psnr > 36
