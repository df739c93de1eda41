"""The aligned preset's parts, each against a known motion or a plain definition."""

import threading

import cv2
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional as F

import adaconv
from adaconv.model.aligned import AlignedArchitecture
from adaconv.model.aligned.alignment import GAIN, MATCH, STANDARD, STILL, estimate_flows
from adaconv.model.aligned.family import AlignedPair
from adaconv.model.aligned.network import AlignedNetwork
from adaconv.model.aligned.passes import Pass
from adaconv.model.aligned.training import AlignedBatches
from adaconv.model.data.batches import Sharding
from adaconv.model.data.samples import Pick
from adaconv.model.evaluation.baselines import flow_warp
from adaconv.model.inference.interpolator import thread_pool
from adaconv.model.ops import tensors
from adaconv.model.ops.frames import Pair
from adaconv.model.ops.tensors import to_tensor
from adaconv.system import prefetch
from tests.clips import error, pan, texture

BALL, CENTRE, THROW = 11, np.array([200, 130]), np.array([52, -24])


def thrown_ball(t):
    """A ball that crosses a still, dark wall by more than twice its own width."""
    frame = texture(1, 256, 384) // 3
    x, y = np.rint(CENTRE + (t - 0.5) * THROW).astype(int)
    inside = np.hypot(*np.mgrid[-BALL : BALL + 1, -BALL : BALL + 1]) <= BALL
    frame[y - BALL : y + BALL + 1, x - BALL : x + BALL + 1][inside] = 160 + texture(2, *inside.shape)[inside] // 3
    return frame


@pytest.mark.parametrize("t", [0.25, 0.5])
def test_block_matching_finds_a_ball_that_the_flow_loses(t):
    hypotheses, cues = estimate_flows(thrown_ball(0), thrown_ball(1), STANDARD).at(t)
    x, y = np.rint(CENTRE + (t - 0.5) * THROW).astype(int)
    assert np.abs(hypotheses[:, :, y // 2, x // 2] - THROW).max(1).min() > 20
    assert cues[MATCH, y // 4, x // 4] == pytest.approx(THROW, abs=2)
    assert cues[GAIN, y // 4, x // 4] > 0.2 and not cues[GAIN, :, :20].any()


def test_the_shipped_model_puts_the_ball_there():
    first, middle, last = (thrown_ball(t) for t in (0, 0.5, 1))
    around = np.s_[CENTRE[1] - 6 : CENTRE[1] + 7, CENTRE[0] - 6 : CENTRE[0] + 7]
    for result in (adaconv.interpolate(first, last), flow_warp(first, last, quality="balanced")):
        assert error(result[around], middle[around]) < 0.4 * error(first[around], middle[around])


@pytest.mark.parametrize("quality", ["fast", "balanced", "best"])
def test_single_pixel_detail_survives_with_and_without_the_network(quality):
    wall = texture(3, 131, 230) // 2 + np.random.default_rng(0).integers(0, 60, (131, 230, 3), np.uint8)
    first, middle, last = (wall[:, x : x + 201] for x in (0, 8, 16))
    softened = cv2.GaussianBlur(middle, (3, 3), 0)
    options = adaconv.InferenceOptions(quality=quality)
    for result in (adaconv.interpolate(first, last, options=options), flow_warp(first, last, quality=quality)):
        assert error(result, middle) < 0.5 * error(softened, middle)


def test_a_long_pan_counts_as_standing_still():
    hypotheses, cues = estimate_flows(*pan(1, 2, (60, 0), (320, 200)), STANDARD).at(0.5)
    assert np.median(hypotheses, (0, 2, 3)) == pytest.approx((60, 0), abs=0.1)
    assert cues[STILL, 0, 0] == pytest.approx((60, 0), abs=2)


def test_a_crop_that_follows_the_motion_still_tells_its_true_speed():
    class Panning:
        def triplet(self, _):
            return pan(3, 3, (8, 3), (192, 192))

        def mean_motion(self, _):
            return np.array([16, 6])

        def pick(self, _):
            return Pick((0, 1, 2), 0.5)

    _, hypotheses, cues, *_ = AlignedBatches(Sharding(Panning(), training=False), size=16, crop=64)[0]
    assert hypotheses.abs().mean() < 3
    speeds = (hypotheses.mean(1)[..., 16, 16] - cues[:, STILL, 0, 0]).abs().sort(1).values
    assert np.allclose(speeds, (6, 16), atol=0.5)


@pytest.mark.parametrize("mode", ["bilinear", "bicubic"])
def test_opencv_samples_as_the_gpu_path_does(mode, monkeypatch):
    torch.manual_seed(0)
    images, (x, y) = torch.rand(2, 3, 20, 30), 40 * torch.rand(2, 2, 9, 11) - 5
    quick = tensors.sample_at(images, x, y, mode)
    monkeypatch.setattr(tensors, "_REMAP_SIDE", 0)
    assert torch.allclose(quick, tensors.sample_at(images, x, y, mode), atol=1e-4)


def test_the_gradient_of_a_sample_is_the_slope_of_the_image():
    y, x = torch.meshgrid(torch.arange(40.0), torch.arange(40.0), indexing="ij")
    offsets = torch.full((1, 2, 1, 2, 8, 8), 1.3, requires_grad=True)
    values, outside = tensors.sample(
        (3 * x - y * y).expand(1, 2, 1, 40, 40), offsets, torch.tensor([[10, 5]]), "bilinear"
    )
    values.sum().backward()
    assert offsets.grad[0, 0, 0, :, 2, 4].tolist() == pytest.approx([3, -2 * (5 + 2 + 1.3)], abs=1e-3)
    assert not outside.any()


@pytest.mark.parametrize("shrink", [1, 2])
@torch.no_grad()
def test_kernels_sum_to_one_and_apply_as_defined(shrink):
    torch.manual_seed(0)
    network, (first, last) = AlignedNetwork(AlignedArchitecture(channels=(4, 4, 4, 4))), pan(2, 2, (5, 0), (96, 64))
    network.kernel_head.weight.normal_()
    network.kernel_head.bias[-4:] = -50  # no streak
    frames = to_tensor(first, last) / 255
    pair = AlignedPair(Pair.of(first / np.float32(255), last / np.float32(255)), Pass(STANDARD, shrink))
    kernels = pair.kernels(network, 0.3)
    stencil = torch.cat(kernels.stencil(), 1)[0]
    assert torch.allclose(stencil.sum(0), torch.tensor(1.0)) and kernels.shares.min() >= 0
    colour = torch.zeros(3)
    for tap, frame, hypothesis in np.ndindex(9, 2, 2):
        y, x = 29 + tap // 3, 39 + tap % 3
        place = (kernels.offsets[0, frame, hypothesis, :, y, x] + torch.tensor([x, y])) / torch.tensor([47.5, 31.5]) - 1
        value = F.grid_sample(frames[frame, None], place.view(1, 1, 1, 2), "bicubic", align_corners=True).flatten()
        colour += stencil[tap, 30, 40] * kernels.shares[0, frame, hypothesis, y, x] * value
    assert torch.allclose(kernels.apply()[0, :, 30, 40], colour, atol=1e-4)


@given(st.integers(0, 9), st.integers(0, 5))
def test_items_are_drawn_early_but_never_further(length, count):
    drawn = []
    turns = [(item, len(drawn)) for item in prefetch((drawn.append(i) or i for i in range(length)), count)]
    assert turns == [(i, min(length, i + 1 + count)) for i in range(length)]


def test_a_thread_pool_works_side_by_side_and_gives_the_threads_back():
    before, both = (torch.get_num_threads(), cv2.getNumThreads()), threading.Barrier(2, timeout=30)
    with thread_pool(2) as pool:
        shares = list(pool.map(lambda _: (both.wait(), torch.get_num_threads())[1], range(2)))
    assert shares == 2 * [max(1, before[0] // 2)] and (torch.get_num_threads(), cv2.getNumThreads()) == before
