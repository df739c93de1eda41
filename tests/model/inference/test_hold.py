"""--hold."""

import cv2
import numpy as np
import pytest

import adaconv
from adaconv import AdaconvError, InferenceOptions, Interpolator
from tests.clips import cli, decode, encode, error, pan

SIZE = (192, 112)
FRAMES = pan(1, 3, (6, 0), SIZE)
FADED = FRAMES[0] * 0.75 + FRAMES[2] * 0.25
PART, PLACE = np.s_[20:50, 40:100], "60x30+40+20"


@pytest.mark.parametrize(
    ("model", "options"),
    [(None, {}), (None, {"quality": "draft"}), (None, {"half_scale": True}), ("compact", {}), (lambda a, _: a, {})],
)
def test_the_part_is_cross_faded_with_a_soft_edge_and_the_rest_is_the_models(model, options):
    held, free = (
        Interpolator(model, InferenceOptions(hold=hold, **options))(*FRAMES[::2], 0.25) for hold in (PLACE, ())
    )
    assert np.abs(held[PART] - FADED[PART]).max() <= 0.51 and error(free[PART], FADED[PART]) > 3
    assert np.array_equal(held[54:], free[54:])
    assert error(held[51, 40:100], (free[51, 40:100] + FADED[51, 40:100]) / 2) < 0.6


def test_a_mask_equals_its_rectangles_and_another_mask_is_another_job(tmp_path):
    mask = np.zeros(SIZE[::-1], np.uint8)
    mask[PART] = mask[90:, 180:] = 255
    cv2.imwrite(tmp_path / "mask.png", mask)
    by_mask, by_boxes = (
        Interpolator(options=InferenceOptions(hold=hold)) for hold in (tmp_path / "mask.png", [PLACE, "50x50+180+90"])
    )
    assert np.array_equal(by_mask(*FRAMES[::2]), by_boxes(*FRAMES[::2]))
    cv2.imwrite(tmp_path / "mask.png", mask[::-1])
    assert len({by_mask.identity, Interpolator(options=by_mask.options).identity, Interpolator().identity}) == 3


def test_a_draft_of_a_video_holds_it_too(tmp_path):
    source = encode(tmp_path / "a.mp4", FRAMES[::2])
    assert cli("interpolate", source, "-o", tmp_path / "b.mp4", "--quality", "draft", "--hold", PLACE).returncode == 0
    first, made, last, _ = decode(tmp_path / "b.mp4", SIZE)
    assert error(made[PART], (first[PART] / 2 + last[PART] / 2)) < 4 < error(made[PART], FRAMES[1][PART])


@pytest.mark.parametrize(
    ("place", "message"),
    [
        ("10x10+192+0", "holds no pixel"),
        ("10,10", "neither WxH"),
        ("small.png", "is 4x4, and"),
        ("black.png", "nothing white"),
    ],
)
def test_a_place_that_holds_nothing_is_refused(tmp_path, monkeypatch, place, message):
    monkeypatch.chdir(tmp_path)
    cv2.imwrite("small.png", np.full((4, 4), 255, np.uint8))
    cv2.imwrite("black.png", np.zeros(SIZE[::-1], np.uint8))
    with pytest.raises(AdaconvError, match=message):
        adaconv.interpolate(*FRAMES[::2], options=InferenceOptions(hold=place))
