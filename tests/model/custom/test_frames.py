"""A user's module or function in `Interpolator` and in a video."""

import logging
import threading
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import adaconv
from adaconv import AdaconvError, Interpolator, VideoOptions
from adaconv.model.ops import devices
from tests.clips import cli, decode, encode, error, ffmpeg, pan
from tests.model.custom.conftest import NET, Fade, Middle, write
from tests.model.inference.conftest import Blend

SIZE = (64, 48)
FIRST, LAST = np.random.default_rng(0).random((2, 21, 30, 3), np.float32)


def mean_of(first, last):
    return ((first.astype(int) + last + 1) // 2).astype(np.uint8)


class Blur(nn.Module):
    """Its frame depends on what lies beyond the border."""

    multiple = 8

    def forward(self, first, last, t):
        assert first.shape[2] % 8 == first.shape[3] % 8 == 0 and t.shape == (1,) and first.is_contiguous()
        return first.roll((-1, -1), (2, 3)) * t + last * (1 - t) / 2


@given(st.integers(2, 20), st.integers(2, 20), st.floats(0.125, 0.875))
def test_the_frame_is_the_modules_own_with_the_border_repeated(height, width, t):
    first, last = FIRST[:height, :width], LAST[:height, :width]
    padded = np.pad(first, [(0, -height % 8), (0, -width % 8), (0, 0)], "edge")
    expected = np.roll(padded, (-1, -1), (0, 1))[:height, :width] * t + last * (1 - t) / 2
    assert np.allclose(Interpolator(Blur())(first, last, t), expected, atol=1e-6)


def test_none_of_our_rules_nor_16_bits_touch_its_frames(monkeypatch):
    monkeypatch.setattr(devices, "cpu_has_bfloat16", lambda: True)

    class Grey(nn.Module):
        def forward(self, first, last):
            return nn.functional.conv2d(torch.ones_like(first), torch.full((3, 3, 1, 1), 0.1001))

    frame = pan(1, 1, size=(160, 128))[0] / np.float32(255)
    frame[:24] = frame[-24:] = 0
    for last in (frame, frame / 2, np.roll(frame, 3, 1)):  # still, darker, and moving between bars
        assert np.allclose(Interpolator(Grey())(frame, last), 0.3003, atol=1e-6)


@pytest.mark.parametrize(("model", "tolerance"), [(Middle(), 1e-6), (mean_of, 2 / 255)])
def test_without_a_time_other_times_come_by_recursion(model, tolerance):
    for t in (0.25, 0.5, 0.875):
        assert np.allclose(Interpolator(model)(FIRST, LAST, t), FIRST + t * (LAST - FIRST), atol=tolerance)


def test_depth_grey_and_alpha_come_through():
    first, last = np.zeros((2, 4, 4, 4), np.uint16)
    first[:], last[:] = (40001, 20001, 1001, 65535), (9, 9, 9, 13107)
    made = Interpolator(Fade())(first, last, 0.25)
    assert np.allclose(made[0, 0], (37501.5, 18751.5, 939, 52428), atol=1)  # weighted 15 to 1, by time and alpha
    assert (Interpolator(Fade(0.5))(first, first)[..., 3] == 65535).all()
    assert (Interpolator(Fade())(first[..., 0], last[..., 0]) == 20005).all()


def test_a_module_is_used_as_it_is_now_and_is_left_in_its_mode():
    class Dropping(Fade):
        def __init__(self):
            super().__init__()
            self.dropout, self.frozen = nn.Dropout(), nn.BatchNorm2d(3).eval()

        def forward(self, first, last, t):
            return self.dropout(first.mul_(self.gain))

    module = Dropping()
    at = Interpolator(module).between(FIRST, LAST)
    module.gain.data /= 2
    assert np.array_equal(at(0.3), FIRST / 2) and np.array_equal(at(0.6), FIRST / 2)
    assert module.training and module.dropout.training and not module.frozen.training and module.gain.requires_grad


class Returning(nn.Module):
    def __init__(self, make):
        super().__init__()
        self.make = make

    def forward(self, first, last):
        return self.make(first)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda frame: frame * 255, r"values from .* to 25\d; a frame must run from 0 to 1"),
        (lambda frame: frame * 2 - 1, "must run from 0 to 1"),
        (lambda frame: frame.index_fill(3, torch.tensor(0), torch.nan), "NaN"),
        (lambda frame: frame[0], r"shape \(3, 21, 30\).*\(1, 3, 21, 30\)"),
        (lambda frame: (frame, frame), "a tuple"),
        (lambda frame: frame.byte(), "uint8"),
    ],
)
def test_a_wrong_frame_gets_one_line(make, message):
    with pytest.raises(AdaconvError, match=message):
        Interpolator(Returning(make))(FIRST, LAST)


def test_a_little_overshoot_is_clipped():
    assert np.allclose(Interpolator(Fade(1.2))(FIRST, FIRST), (1.2 * FIRST).clip(0, 1))


@pytest.mark.parametrize("signature", ["x", "*frames", "a, b, t, truth", "a, b, scale=1, t=0.5"])
def test_a_forward_of_another_form_is_refused(signature):
    module = type("Other", (nn.Module,), {"forward": eval(f"lambda self, {signature}: None")})()
    with pytest.raises(AdaconvError, match=r"must take \(first, last, t\)"):
        Interpolator(module)


def test_torchs_wrappers_are_taken_off():
    for wrapped in (torch.compile(Fade(0.5)), nn.DataParallel(Fade(0.5))):
        assert np.array_equal(Interpolator(wrapped)(FIRST, FIRST), FIRST / 2)


def test_a_wrapper_around_an_interpolator_is_not_taken_for_a_function():
    class Wrapper:
        def __getattr__(self, name, inner=Interpolator(Fade(0.5))):  # noqa: B008
            return getattr(inner, name)

    adaconv.interpolate_video(encode("in.mp4", pan(1, 2, (1, 0), SIZE)), "out.mp4", interpolator=Wrapper())
    original, made = decode("out.mp4", SIZE)[:2]
    assert made.mean() == pytest.approx(original.mean() / 2, abs=3)


def test_evaluate_takes_a_module_that_needs_a_time():
    found = adaconv.evaluate(encode("in.mp4", pan(1, 3, (1, 0), SIZE)), interpolator=Fade(), baselines=["blend"])
    assert found.mean["model"].psnr == pytest.approx(found.mean["blend"].psnr, abs=0.2)


def test_running_out_of_memory_names_half_scale_which_helps():
    def small_only(frame):
        return frame if frame.shape[3] < 20 else torch.empty(2**50)

    with pytest.raises(AdaconvError, match=r"out of memory.*--half-scale"):
        Interpolator(Returning(small_only))(FIRST, LAST)
    halved = Interpolator(Returning(small_only), adaconv.InferenceOptions(half_scale=True))
    assert halved(FIRST, LAST).shape == FIRST.shape


@pytest.mark.parametrize("model", [Fade(), Middle(), mean_of], ids=["module", "middle", "function"])
def test_a_video_keeps_its_sound_and_its_cut(model):
    frames = np.concatenate([pan(1, 5, (1, 0), SIZE), 255 - pan(2, 5, (1, 0), SIZE) // 2])
    encode("silent.mp4", frames, rate=10)
    ffmpeg("-i", "silent.mp4", "-f", "lavfi", "-i", "sine=d=1", "-c:v", "copy", "in.mp4")
    result = adaconv.interpolate_video("in.mp4", "out.mp4", VideoOptions(factor=4, crf=0), interpolator=model)
    source, made = decode("in.mp4", SIZE).astype(float), decode("out.mp4", SIZE)
    assert result.cut_times == (0.5,) and error(made[19], source[4]) < 1
    assert error(made[5], 0.75 * source[1] + 0.25 * source[2]) < 1 < error(made[5], source[2])
    assert len(ffmpeg("-i", "out.mp4", "-ar", 8000, "-f", "s16le", "-")) == pytest.approx(16000, rel=0.05)


def test_a_function_makes_an_image_and_its_mistakes_are_named():
    ffmpeg("-i", encode("in.mp4", pan(1, 2, (3, 0), SIZE)), "%d.png")
    adaconv.interpolate_images("1.png", "2.png", "out.png", interpolator=mean_of)
    assert np.array_equal(decode("out.png", SIZE), mean_of(decode("1.png", SIZE), decode("2.png", SIZE)))
    with pytest.raises(AdaconvError, match=r"gives float64 of shape.*uint8"):
        adaconv.interpolate_images("1.png", "2.png", "out.png", interpolator=lambda first, last: first / 255)


@pytest.mark.slow
def test_a_module_works_between_pipes_though_it_prints():
    write("net.py", "print('loaded')\n" + NET.replace("return self", "print('FRAME'); return self"))
    ffmpeg("-i", encode("in.mp4", pan(1, 3, (1, 0), SIZE)), "in.y4m")
    with open("in.y4m") as source:
        done = cli("interpolate", "-", "-o", "-", "--model", "net.py:Net", stdin=source, encoding="latin-1")
    assert done.returncode == 0 and done.stdout.count("FRAME\n") == 6
    assert done.stdout.startswith("YUV4MPEG2") and "loaded" in done.stderr


class Dimmed(Interpolator):
    def __init__(self, gain):
        super().__init__()
        self.gain = gain

    def between(self, first, last):
        return lambda t: self.gain * (first + last) / 2


def dimmed(first, last, gain):
    return (mean_of(first, last) * gain).astype(np.uint8)


def closure(gain):
    weights = np.array([gain])
    return lambda first, last: dimmed(first, last, weights)


def from_file(gain):
    write("parts.py", f"def gain(): return {gain}")
    write("net.py", "import parts\n" + NET.replace("self.gain *", "parts.gain() *"))
    return Interpolator("net.py:Net")


def with_setting(gain):
    return Returning(partial(torch.mul, other=gain))


@pytest.mark.parametrize(
    "make",
    [
        lambda gain: Blend() if gain == 1 else Dimmed(gain),
        Dimmed,
        Fade,
        closure,
        lambda gain: partial(dimmed, gain=gain),
        from_file,
        with_setting,
    ],
)
def test_only_the_same_code_and_weights_stand_in_for_an_earlier_job(make):
    encode("in/a.mp4", pan(1, 3, (1, 0), SIZE))

    def run(gain):
        result = adaconv.interpolate_folder("in", "out", VideoOptions(overwrite=True), interpolator=make(gain))
        return len(result.written), decode("out/a.mp4", SIZE)[1].mean()

    written, bright = run(1.0)
    assert written == 1 and run(1.0) == (0, bright)
    assert run(0.5) == (1, pytest.approx(bright / 2, abs=3))


def test_the_identity_follows_weights_that_change_but_not_comments():
    module = Fade()
    model = Interpolator(module)
    before = model.identity
    module.eval()
    assert model.identity == before
    module.gain.data += 1
    assert model.identity != before
    write("net.py", NET)
    before = Interpolator("net.py:Net").identity
    write("net.py", "# A remark.\n" + NET)
    assert Interpolator("net.py:Net").identity == before


def test_a_model_that_changes_itself_as_it_runs_is_continued():
    encode("in.mp4", pan(1, 8, (1, 0), SIZE))
    calls = []

    def counting(first, last):
        calls.append(len(calls))
        if len(calls) == 6:
            raise KeyboardInterrupt
        return mean_of(first, last)

    with pytest.raises(KeyboardInterrupt):
        adaconv.interpolate_video("in.mp4", "out/", interpolator=counting)
    adaconv.interpolate_video("in.mp4", "out/", interpolator=counting)
    assert len(calls) < 6 + 7 and len(list(Path("out").glob("*.png"))) == 16


def test_what_cannot_be_compared_is_done_again_unless_it_is_given_an_identity(caplog):
    caplog.set_level(logging.INFO)
    encode("in/a.mp4", pan(1, 3, (1, 0), SIZE))
    session = threading.Lock()

    def opaque(first, last):
        with session:
            return mean_of(first, last)

    def written(model):
        return len(adaconv.interpolate_folder("in", "out", VideoOptions(overwrite=True), interpolator=model).written)

    assert (written(opaque), written(opaque)) == (1, 1) and "set `identity`" in caplog.text
    named = Interpolator(opaque)
    named.identity = "version 1"
    assert (written(named), written(named)) == (1, 0)
    halved = Interpolator(opaque, adaconv.InferenceOptions(half_scale=True))
    halved.identity = "version 1"
    assert written(halved) == 1
