"""Only cuts are cuts."""

import cv2
import numpy as np
import pytest

import adaconv
from adaconv import VideoOptions
from adaconv.cli import app
from tests.clips import decode, encode, error, pan, texture
from tests.model.inference.conftest import SIZE, TRUTH, retimed

WIDE = (320, 180)


def cut_times(tmp_path, frames, blend, **options):
    source = encode(tmp_path / "in.mp4", np.asarray(frames, np.uint8), rate=10)
    return adaconv.interpolate_video(
        source, tmp_path / "out.mp4", VideoOptions(**options), interpolator=blend
    ).cut_times


@pytest.mark.parametrize("steps", [[110] * 7, [4, 20, 60, 120, 120, 50, 6]])
def test_a_whip_pan_is_no_cut(tmp_path, blend, steps):
    scene = texture(1, 180, 1200)
    frames = [cv2.blur(scene[:, x : x + 320], (step // 2, 1)) for x, step in zip(np.cumsum(steps), steps, strict=True)]
    assert cut_times(tmp_path, frames, blend) == ()


@pytest.mark.parametrize(
    ("colour", "shares"),
    [
        (255, [0, 0, 0, 0.7, 0, 0]),
        (255, [0, 0, 0, 1, 0, 0]),
        (0, [0, 0, 0.3, 0.6, 1, 1]),
        (255, [0, 0, 0.5, 1, 0.5, 0]),
        (0, [1, 1, 0.5, 0, 0, 0]),
    ],
)
def test_a_flash_or_a_fade_is_no_cut(tmp_path, blend, colour, shares):
    frames = [
        (1 - share) * frame + share * colour for frame, share in zip(pan(1, 6, (2, 0), WIDE), shares, strict=True)
    ]
    assert cut_times(tmp_path, frames, blend) == ()


def test_a_fade_is_smooth(tmp_path):
    shares = np.linspace(1, 0.2, 9)[:, None, None, None]
    frames = np.rint(TRUTH[:9] * shares).astype(np.uint8)
    made = decode(retimed(encode(tmp_path / "in.mp4", frames[::2])), SIZE)
    assert max(error(made[i, 8:-8, 16:-16], frames[i, 8:-8, 16:-16]) for i in range(1, 9, 2)) < 3


@pytest.mark.parametrize("following", ["other scene", "brighter scene", "black", "fast pan"])
def test_real_cuts_are_found_at_their_times(tmp_path, blend, following):
    after = pan(2, 4, (60 if following == "fast pan" else 2, 0), WIDE)
    after = {"black": 0 * after, "brighter scene": after // 2 + 120}.get(following, after)
    assert cut_times(tmp_path, np.concatenate([pan(1, 4, (2, 0), WIDE), after]), blend) == (0.4,)


def test_the_command_reports_cuts_or_ignores_them(tmp_path, blend, capsys):
    frames = np.concatenate([pan(1, 3, (2, 0), SIZE), pan(2, 3, (2, 0), SIZE)])
    assert cut_times(tmp_path, frames, blend, cuts="ignore") == ()
    assert error(decode(tmp_path / "out.mp4", SIZE)[5], frames[2:4].mean(0)) < 4
    assert not app(["interpolate", str(tmp_path / "in.mp4"), "-o", str(tmp_path / "held.mp4")], standalone_mode=False)
    assert "cuts kept: 1, at 0:00.300" in capsys.readouterr().out
