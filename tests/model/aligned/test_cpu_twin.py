"""The aligned network's compiled loops against torch, and the work that inference skips or shares."""

from dataclasses import dataclass

import numba
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F

from adaconv import InferenceOptions, Interpolator
from adaconv.model.aligned import AlignedArchitecture
from adaconv.model.aligned.cpu import features
from adaconv.model.aligned.cpu import frames as cpu_frames
from adaconv.model.aligned.cpu import kernels as cpu_kernels
from adaconv.model.aligned.cpu.sampling import Levels, bordered
from adaconv.model.aligned.cpu.winograd import WinogradConv
from adaconv.model.aligned.network import AlignedNetwork
from adaconv.model.ops import jit, simd
from adaconv.model.ops.frames import CachedFrame, Pair
from tests.clips import pan, texture
from tests.model.aligned.test_aligned import thrown_ball
from tests.model.aligned.test_shipped import SIZE, overlay

ROUNDING = 0.2 / 255


def exact_model(quality="balanced"):
    return Interpolator(options=InferenceOptions(quality=quality, precision="float32"))


def captioned_pan():
    frames, (colours, where) = pan(4, 2, (9, -5), SIZE), overlay()
    frames[:, where] = colours[where]
    return frames


SCENES = {
    "thrown ball": lambda: np.stack([thrown_ball(0), thrown_ball(1)])[:, 60:200, 100:300],
    "long pan, odd size": lambda: pan(1, 2, (41, 3), (203, 117)),
    "alpha": lambda: np.concatenate([pan(2, 2, (5, 2), (90, 70)), pan(3, 2, (5, 2), (90, 70))[..., :1]], 3),
    "captions": captioned_pan,
}


@pytest.mark.parametrize("quality", ["fast", "balanced"])
@pytest.mark.parametrize("scene", SCENES)
def test_the_loops_make_the_frame_that_torch_makes_in_any_strips(monkeypatch, scene, quality):
    model, (first, last) = exact_model(quality), SCENES[scene]() / np.float32(255)
    monkeypatch.setattr(cpu_frames, "STRIP_PIXELS", first[..., 0].size // 3)
    made = model.between(first, last)(0.3)
    monkeypatch.setattr(jit, "suits", lambda _: False)
    assert 0 < np.abs(made - model.between(first, last)(0.3)).max() < ROUNDING


def test_bfloat16_gives_nearly_the_same_frame():
    model, frames = exact_model(), pan(2, 2, (5, 2), (96, 64)) / np.float32(255)
    exact = model.between(*frames)(0.3)
    model.dtype = torch.bfloat16
    assert 0 < np.abs(model.between(*frames)(0.3) - exact).mean() < ROUNDING


@given(st.integers(1, 30), st.integers(1, 30), st.sampled_from([16, 48]), st.sampled_from([5, 32]))
@torch.no_grad()
def test_winograd_is_a_convolution(height, width, inputs, outputs):
    torch.manual_seed(0)
    conv, image = nn.Conv2d(inputs, outputs, 3, padding=1), torch.randn(1, inputs, height, width)
    assert torch.allclose(WinogradConv(conv, 0.1)(image), F.leaky_relu(conv(image), 0.1), atol=1e-4)


def test_the_vectors_exp_is_numpys():
    @numba.njit
    def in_place(values):
        for row in range(len(values)):
            simd.store(values, (row, 0), simd.exp(simd.load16(values, (row, 0))))

    logits = np.linspace(-100, 100, 16_000, dtype=np.float32).reshape(-1, 16)
    in_place(result := logits.copy())
    assert np.allclose(result, np.exp(logits.clip(-60, 60)), rtol=1e-5, atol=0)


@torch.no_grad()
def test_changed_weights_are_noticed():
    model, fresh, (first, last) = exact_model(), exact_model(), pan(2, 2, (5, 2), (90, 70))
    before = model(first, last)
    for changed in (model, fresh):
        changed.network.kernel_body[0].weight.mul_(-2)
    assert np.array_equal(model(first, last), fresh(first, last)) and not np.array_equal(model(first, last), before)


@pytest.mark.parametrize(("offset", "corner"), [(np.nan, 0), (-np.inf, 0), (-1e30, 0), (np.inf, -1), (1e30, -1)])
def test_motion_that_is_not_a_number_reads_a_corner_and_nothing_outside_the_frame(offset, corner):
    frames = np.random.default_rng(0).random((2, 9, 12, 4), np.float32)
    samples, _ = cpu_kernels.sample_places(*map(bordered, frames), np.full((9, 12, 8), offset, np.float32), 0, 0)
    assert np.allclose(samples, frames[[0, 0, 1, 1], corner, corner].ravel(), atol=1e-6)


@pytest.mark.parametrize(("layer", "outputs"), [("motion_head", 32), ("context_head", 4), ("kernel_head", 32)])
def test_a_layer_of_another_size_is_refused_before_a_loop_reads_beyond_it(layer, outputs):
    model = exact_model()
    old = model.network.get_submodule(layer)
    model.network.add_module(layer, nn.Conv2d(old.in_channels, outputs, old.kernel_size, padding=old.padding))
    with pytest.raises(ValueError, match="expects an array of shape"):
        model(*pan(2, 2, (5, 2), (90, 70)))


@dataclass(frozen=True, kw_only=True)
class LaterArchitecture(AlignedArchitecture):
    switch: bool = True


@pytest.mark.parametrize("why", ["none", "subclass", "architecture", "input", "switch"])
def test_torch_makes_the_frame_of_a_network_that_the_loops_do_not_know(monkeypatch, why):
    model = exact_model()
    if why == "subclass":
        model.network.__class__ = type("Mine", (AlignedNetwork,), {})
    elif why == "architecture":
        model.network.architecture = LaterArchitecture()
    elif why == "input":
        monkeypatch.delitem(features.MOTION_GROUPS, "novelty")
    elif why == "switch":
        monkeypatch.setenv("ADACONV_PLAIN_TORCH", "1")
    forwards = []
    model.network.register_forward_hook(lambda *_: forwards.append(1))
    model(*pan(2, 2, (5, 2), (90, 70)))
    assert len(forwards) == (why != "none")


@pytest.mark.parametrize("change", ["activation", "slope", "dilation"])
def test_a_changed_layer_makes_the_frame_that_torch_makes(monkeypatch, change):
    model, frames = exact_model(), SCENES["thrown ball"]()
    for block in (model.network.down4, model.network.kernel_body):
        if change == "dilation":
            block[0].dilation = block[0].padding = (2, 2)
        else:
            block[1] = nn.GELU() if change == "activation" else nn.LeakyReLU(0.6)
    made = model(*frames)
    monkeypatch.setenv("ADACONV_PLAIN_TORCH", "1")
    assert np.abs(made.astype(int) - model(*frames)).max() <= 1


def test_the_network_runs_only_around_what_moves(monkeypatch):
    frames, patch = np.stack(3 * [texture(1, 300, 500)]), texture(2, 40, 40)
    for step, frame in enumerate(frames):
        frame[130:170, 220 + 3 * step : 260 + 3 * step] = patch
    make, areas = cpu_frames.CpuFrames.make, []

    def watched(self, network, window, *arguments):
        areas.append(16 * window.motion.cues[0].size)
        return make(self, network, window, *arguments)

    monkeypatch.setattr(cpu_frames.CpuFrames, "make", watched)
    made = exact_model()(frames[0], frames[2])
    assert len(areas) == 1 and areas[0] < 300 * 500 / 5 and np.array_equal(made[:60], frames[1, :60])
    assert np.abs(made[135:165, 228:258].astype(int) - frames[1, 135:165, 228:258]).mean() < 2
    assert np.array_equal(exact_model()(frames[0], frames[0]), frames[0]) and len(areas) == 1


def test_two_pairs_prepare_the_frame_between_them_once(monkeypatch):
    plain, model = pan(2, 3, (5, 2), (96, 64)) / np.float32(255), exact_model()
    expected, prepare, prepared = model.between(plain[1], plain[2])(0.5), Levels.of, []
    monkeypatch.setattr(Levels, "of", lambda frame: (prepared.append(1), prepare(frame))[1])
    shared = [CachedFrame(frame) for frame in plain]
    made = [model.between(*pair.pixels, pair)(0.5) for pair in (Pair(*shared[:2]), Pair(*shared[1:]))]
    assert np.array_equal(made[1], expected) and len(prepared) == 3
