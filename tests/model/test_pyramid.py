"""The pyramid network's parts, each against a known motion or a plain definition."""

import cv2
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional as F

from adaconv.model.data.batches import Sharding
from adaconv.model.data.samples import Pick
from adaconv.model.family import InferenceConfig
from adaconv.model.ops import tensors
from adaconv.model.pyramid import PyramidArchitecture, candidates, family
from adaconv.model.pyramid.family import PyramidBatches
from adaconv.model.pyramid.motion import linearise, search_pan, solve
from adaconv.model.pyramid.network import PyramidNetwork
from tests.clips import pan
from tests.model.aligned.test_aligned import CENTRE, THROW, thrown_ball

HALF = torch.tensor([0.5])


def tensor(frames):
    return torch.from_numpy(np.ascontiguousarray(frames)).permute(0, 3, 1, 2).contiguous() / 255


@pytest.fixture(scope="module")
def network():
    torch.manual_seed(0)
    network = PyramidNetwork(PyramidArchitecture(channels=(8, 8, 8))).eval().requires_grad_(False)
    network.kernels.trunk.head.weight.mul_(20)  # so that the kernels are far from plain
    return network


@given(st.integers(1, 12), st.integers(1, 12))
def test_resizing_and_filtering_are_torchs_own(height, width):
    image = torch.rand(2, 3, height, width, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    padded = F.pad(image, (1, 1 + width % 2, 1, 1 + height % 2), mode="replicate").flatten(0, 1)[:, None]
    taps = torch.tensor([1.0, 3, 3, 1], dtype=torch.float64) / 8
    assert torch.allclose(tensors.double(image), F.interpolate(image, scale_factor=2, mode="bilinear"))
    assert torch.allclose(
        tensors.reduce(image).flatten(), F.conv2d(padded, torch.outer(taps, taps)[None, None], stride=2).flatten()
    )
    assert torch.allclose(tensors.halve(image), F.avg_pool2d(image, 2, ceil_mode=True))
    assert torch.autograd.gradcheck(lambda x: torch.stack(tensors.neighbours(x)), image[0, 0, :4, :4].requires_grad_())


def test_the_solver_finds_a_shift_between_pixels():
    canvas = cv2.GaussianBlur(pan(1, 1, size=(400, 400))[0], (0, 0), 4)
    grey = tensor(np.stack([canvas[3::4, 1::4], canvas[::4, 2::4]]))[None].mean(2, keepdim=True)
    motion = torch.zeros(1, 2, 100, 100)
    for _ in range(3):
        motion = solve(motion, linearise(grey, motion, HALF), torch.ones_like(motion), 4)
    assert motion.flatten(2).median(2).values[0].tolist() == pytest.approx([-0.25, 0.75], abs=0.05)


def test_the_searches_find_a_pan_and_a_thrown_ball():
    assert search_pan(tensor(pan(1, 2, (11, -4), (48, 32)))[None]).flatten().tolist() == [11, -4]
    frames = tensors.halve(tensors.halve(tensor([thrown_ball(0), thrown_ball(1)])))[None]
    motion, gain = candidates.match_blocks(frames, torch.zeros(1, 2, 64, 96), HALF)
    x, y = CENTRE // 4
    assert (4 * motion[0, :, y, x]).tolist() == THROW.tolist() and gain[0, 0, y, x] > 0.2 and not gain[..., :20].any()


def test_a_pixel_is_its_kernel_on_both_frames_and_the_kernel_sums_to_one(network):
    frames = tensor(pan(2, 2, (5, -2), (96, 64)))
    made, points = family.between(network, frames, InferenceConfig())(0.5), [(40, 30), (0, 63)]
    for (x, y), kernel in zip(points, family.kernels(network, frames, points, InferenceConfig()), strict=True):
        size = kernel.shape[1]
        patches = F.pad(frames, 4 * [size // 2])[..., y : y + size, x : x + size]
        assert torch.allclose((patches * torch.from_numpy(kernel)[:, None]).sum((0, 2, 3)), made[:, y, x], atol=1e-4)
        assert kernel.sum() == pytest.approx(1, abs=1e-4)


@given(st.integers(1, 70), st.integers(1, 70), st.sampled_from(["fast", "balanced"]), st.floats(0, 1))
def test_two_equal_frames_give_that_frame_whatever_the_weights(network, height, width, quality, t):
    frame = torch.rand(4, height, width, generator=torch.Generator().manual_seed(0))
    assert torch.allclose(
        family.between(network, torch.stack([frame, frame]), InferenceConfig(quality=quality))(t), frame, atol=1e-6
    )


def test_bfloat16_gives_nearly_the_same_frame(network):
    frames = tensor(pan(2, 2, (5, -2), (96, 64)))
    exact, mixed = (
        family.between(network, frames, InferenceConfig(dtype))(0.3) for dtype in (torch.float32, torch.bfloat16)
    )
    assert 0 < (exact - mixed).abs().mean() < 0.5 / 255


def test_real_crops_have_their_middle_at_their_time():
    class Uneven:
        def triplet(self, _):
            return pan(3, 5, (2, 1), (160, 160))[[0, 1, 4]]

        def mean_motion(self, _):
            return np.array([8, 4])

        def pick(self, _):
            return Pick((0, 1, 2), 0.25)

    triplets, times = PyramidBatches(Sharding(Uneven(), training=False), size=16, crop=96)[0]
    assert set(times.tolist()) == {0.25, 0.75}
    flow = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    for grey, t in zip(triplets[:, :, 1].contiguous().numpy(), times.tolist(), strict=True):
        part, whole = (np.median(flow.calc(grey[0], grey[i], None), (0, 1)) for i in (1, 2))
        assert part == pytest.approx(t * whole, abs=0.6)


def test_no_result_depends_on_what_lies_beside_a_tensor_in_memory(network):
    frames, storage = tensor(pan(2, 2, (1, 0), (16, 16)))[None], torch.full((1, 2, 256), torch.nan)
    storage[..., 0] = 1
    motion, grey = storage[..., :1, None].expand(-1, -1, 16, 16), frames.mean(2, keepdim=True)
    assert network.coarse(frames, [grey], motion, None, HALF)[0].isfinite().all()
