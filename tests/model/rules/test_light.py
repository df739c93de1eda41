"""A change of light costs nothing, and steady light changes nothing."""

import cv2
import numpy as np
import pytest

import adaconv
from adaconv.model.evaluation.kernel_figure import kernels_at
from adaconv.model.rules import RULES, even_out_light
from tests.clips import decode, encode, error, pan, texture
from tests.model.inference.conftest import SIZE, TRUTH, retimed

ACROSS = np.linspace(0, 1, 256)[:, None]
LIGHTS = {
    "brighter": lambda frame, t: frame * (0.7 + 0.3 * t),
    "darker": lambda frame, t: frame * (1 - 0.4 * t),
    "gain and offset": lambda frame, t: frame * (1 - 0.3 * t) + 60 * t,
    "warmer": lambda frame, t: frame * (0.8 + t * np.array([0.2, 0, -0.2])),
    "on the right": lambda frame, t: frame * (0.7 + 0.3 * t * (6 * ACROSS - 3).clip(0, 1)),
}


def scene(t):
    """A square that moves by 16 px, before a background that moves by 4."""
    frame = texture(1, 160, 260)[:, 4 - round(4 * t) :][:, :256].copy()
    frame[50:110, 90 + round(16 * t) :][:, :60] = texture(2, 60, 60)
    return frame


def lit(light, t, light_of=None):
    return np.rint(LIGHTS[light](scene(t), t if light_of is None else light_of)).astype(np.uint8)


@pytest.fixture(scope="module", params=["shipped", "compact"])
def model(request):
    return adaconv.Interpolator(request.param, adaconv.InferenceOptions(precision="float32"))


@pytest.mark.parametrize("light", LIGHTS)
def test_a_change_of_light_costs_under_a_decibel(model, light):
    steady = model(lit(light, 0, light_of=0.5), lit(light, 1, light_of=0.5))
    changing = model(lit(light, 0), lit(light, 1))
    assert cv2.PSNR(changing, lit(light, 0.5)) > cv2.PSNR(steady, lit(light, 0.5)) - 1


@pytest.mark.parametrize("t", [0.25, 0.75])
def test_a_frame_has_the_light_of_its_time(model, t):
    assert model(lit("darker", 0), lit("darker", 1), t).mean() == pytest.approx(lit("darker", t).mean(), abs=0.5)


def test_steady_light_is_left_alone(model, monkeypatch):
    made = model(scene(0), scene(1))
    monkeypatch.delitem(RULES, even_out_light)
    assert np.array_equal(made, model(scene(0), scene(1)))


def test_no_light_reaches_a_bar_a_badge_or_alpha():
    first, last = (np.dstack([lit("gain and offset", t), np.full((160, 256), 255, np.uint8)]) for t in (0, 1))
    for frame in (first, last):
        frame[:20, :, :3], frame[130:150, 20:60, :3] = 0, 230
    made = adaconv.interpolate(first, last, 0.25)
    assert not made[:20, :, :3].any()
    assert error(made[132:148, 22:58, :3], 230) < 1
    assert (made[..., 3] == 255).all()


def test_kernels_follow_the_motion_in_changing_light():
    first, last = pan(1, 2, (12, 0), (192, 160))
    (kernel,) = kernels_at(adaconv.Interpolator("compact"), first // 2, last, [(96, 80)])
    assert np.allclose(kernel.centroids, [(-6, 0), (6, 0)], atol=0.3)


def test_a_video_steps_smoothly_to_another_exposure(tmp_path):
    gains = np.array([0.7, 0.7, 0.7, 0.7, 0.7, 0.85, 1, 1, 1, 1, 1])[:, None, None, None]
    frames = np.rint(TRUTH[:11] * gains).astype(np.uint8)
    made = decode(retimed(encode(tmp_path / "in.mp4", frames[::2])), SIZE)
    assert error(made[5, 8:-8, 16:-16], frames[5, 8:-8, 16:-16]) < 3
