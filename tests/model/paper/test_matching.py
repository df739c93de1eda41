"""The matching term, against its definition written out and against known motions."""

import json
from dataclasses import asdict, replace
from itertools import product
from unittest.mock import patch

import cv2
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional as F

from adaconv import InferenceOptions, Interpolator
from adaconv.model.model_files import build_network, save_model
from adaconv.model.ops import jit
from adaconv.model.paper.additions import costs, matching
from adaconv.model.paper.additions.halves import sparse_blocks
from adaconv.model.paper.family import synthesise_frame
from adaconv.model.paper.losses import convolve
from adaconv.model.paper.shift_and_stitch import blocks_by_fft
from adaconv.model.presets import PRESETS
from adaconv.model.training.trainer import Objective
from tests.clips import pan, texture
from tests.model.paper.test_paper import MATCHING, TINY, sharp_network


def tensor(frames):
    return torch.from_numpy(np.ascontiguousarray(frames)).permute(0, 3, 1, 2) / 255


@pytest.fixture(scope="module")
def untrained():
    torch.manual_seed(0)
    return build_network(PRESETS["compact"].architecture).eval().requires_grad_(False)


def test_a_cost_is_the_mean_square_difference_along_its_tap():
    radius, frames = 3, torch.rand(2, 2, 3, 23, 31, generator=torch.Generator().manual_seed(0))
    found = costs.cell_costs(frames, radius)[0].unflatten(3, (7, 7))
    assert found.shape[:3] == (2, 2, 3)
    smooth = F.avg_pool2d(frames.flatten(0, 1), 3, 1, 1).view_as(frames)
    for sample, row, column, dy, dx in product(range(2), range(2), range(3), (-3, 0, 2), (-1, 3)):
        first, last = smooth[sample]
        difference = first.roll((dy, dx), (1, 2)) - last.roll((-dy, -dx), (1, 2))
        cell = difference[:, 4 + 8 * row :, 4 + 8 * column :][:, :7, :7]
        brightness, colour = cell.mean(0)[::2, ::2].square().mean(), cell.var(0, correction=0)[1::4, 1::4].mean()
        expected = brightness + colour + costs.COST_FLOOR
        assert found[sample, row, column, 3 + dy, 3 + dx].item() == pytest.approx(expected.item(), rel=1e-4)


@given(st.integers(1, 20), st.integers(0, 17), st.integers(0, 17))
def test_the_cpus_compiled_loops_give_torchs_costs(radius, taller, wider):
    side = 2 * radius + 9
    frames = tensor(pan(radius, 4, (1, 2), (side + wider, side + taller))).unflatten(0, (2, 2))
    compiled = costs.cell_costs(frames, radius)
    with patch.object(jit, "suits", return_value=False):
        plain = costs.cell_costs(frames, radius)
    assert torch.allclose(compiled[0], plain[0], rtol=1e-4) and torch.allclose(compiled[1], plain[1], atol=1e-3)


def test_a_gpus_path_gives_the_cpus_frame(untrained, monkeypatch):
    frames = tensor(pan(2, 2, (5, -2), (40, 24)))
    on_cpu = synthesise_frame(untrained, frames, torch.float32, 4)
    monkeypatch.setattr(jit, "suits", lambda _: False)
    assert 0 < (synthesise_frame(untrained, frames, torch.float32, 4) - on_cpu).abs().max() < 0.25 / 255


def test_forgiving_finds_the_least_cost_within_half_a_tap():
    def bowl(y, x):
        return 20 + (y - 3.3) ** 2 + 2 * (x - 2.5) ** 2

    taps, nearby = torch.arange(7.0), torch.linspace(-0.5, 0.5, 101)
    forgiven = costs.forgive_odd_motions(bowl(taps[:, None], taps))
    for y, x in product(range(1, 6), repeat=2):
        assert forgiven[y, x].item() == pytest.approx(bowl(y + nearby[:, None], x + nearby).min().item(), abs=1e-3)


@pytest.mark.parametrize(("dx", "dy"), [(0, 0), (3, -2), (-19, 7), (1.5, 0), (-6.5, 11.5)])
def test_untrained_it_puts_the_kernel_on_a_known_motion(untrained, dx, dy):
    canvas = texture(3, 160, 160)
    frames = [cv2.warpAffine(canvas, np.array([[1, 0, t * dx - 40], [0, 1, t * dy - 40.0]]), (79, 79)) for t in (-1, 1)]
    kernel = untrained(*tensor(frames)[:, None])[0, 0, 0]
    offsets = torch.arange(41.0) - 20
    for side, half in zip((-1, 1), kernel, strict=True):
        near = ((offsets[:, None] - side * dy).abs() < 1) & ((offsets - side * dx).abs() < 1)
        assert half[near].sum() > 0.25  # of the frame's 0.5


def test_things_that_differ_only_in_colour_are_matched(untrained):
    shade = texture(4, 79, 91)[..., 0].astype(int)
    canvas = np.dstack([shade, np.full_like(shade, 128), 255 - shade]).astype(np.uint8)  # of one brightness
    kernel = untrained(*tensor([canvas[:, 12:], canvas[:, :-12]])[:, None])[0, 0, 0]
    assert kernel[1, 20, 26] > 0.4


@pytest.mark.parametrize("turns", range(4))
def test_taps_beyond_the_frame_lose_their_weight(untrained, turns, monkeypatch):
    """The pixel is 3 px from the border, and moves by 10 px into the frame. Only the last frame shows it."""
    frames = F.pad(tensor(pan(1, 2, (10, 0), (43, 79))), (36, 0, 0, 0), "replicate").rot90(turns, (2, 3))

    def share_beyond():
        return untrained(*frames[:, None])[0, 0, 0].rot90(-turns, (1, 2))[..., :17].sum()

    evidence = untrained.matching.gather(frames.flatten(0, 1)[None])
    repeated = (evidence.repeated_y[0, 0, 0, :, None] + evidence.repeated_x[0, 0, 0]).rot90(-turns)
    assert torch.equal(repeated, (torch.arange(41) < 17).float().expand(41, 41))
    penalised = share_beyond()
    monkeypatch.setattr(matching, "BORDER_PENALTY", 0)
    assert penalised < 0.1 * share_beyond()


@pytest.mark.parametrize("stride", [1, 2, 8])
def test_a_cpus_sparse_convolution_is_within_a_level_of_a_gpus_fft(stride):
    torch.manual_seed(0)
    logits = torch.randn(1, 4, 2, 41, 41) * torch.tensor([0, 1, 4, 20.0]).view(4, 1, 1, 1)
    logits[0, 0, 0, 0, 0] = np.log(255 * 3362) + 0.01  # the worst case: every other tap is just too light
    frames = torch.rand(2, 4, 39 + 2 * stride, 63 + 2 * stride)
    exact = blocks_by_fft(logits.flatten(2).softmax(2).view_as(logits), frames, stride, 8)
    assert (sparse_blocks(logits, frames, stride, 8) - exact).abs().max() < 1 / 255


@pytest.mark.parametrize("stride", [4, 8])
def test_a_whole_frame_stays_on_its_device(stride):
    """Meta tensors fail when mixed with CPU ones, or when the host asks for a number."""
    network, frames = build_network(MATCHING).eval().to("meta"), torch.empty(2, 4, 9, 30, device="meta")
    assert synthesise_frame(network, frames, torch.float32, stride).shape == (4, 9, 30)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_mixed_precision_gives_nearly_the_same_frame(untrained, dtype):
    frames = tensor(pan(2, 2, (5, -2), (24, 16)))
    exact, mixed = (synthesise_frame(untrained, frames, kind, 8) for kind in (torch.float32, dtype))
    assert 0 < (exact - mixed).abs().mean() < 0.25 / 255


def test_no_gradient_is_a_denormal_number_which_a_cpu_is_slow_on():
    network = sharp_network(MATCHING).requires_grad_()
    gradients = []
    logits = network.matched_logits

    def watched(*arguments):
        result = logits(*arguments)
        result.register_hook(gradients.append)
        return result

    network.matched_logits = watched
    Objective(network, 1)(torch.from_numpy(pan(1, 3, (2, 1), (95, 95)))[None]).loss.backward()
    sizes = gradients[0].abs()
    assert sizes[sizes > 0].min() > 1e-30


def test_the_gradient_of_the_convolution_is_exact():
    kernels = torch.rand(1, 2, 2, 2, 3, 3, dtype=torch.float64, requires_grad=True)
    frames = torch.rand(1, 2, 3, 13, 13, dtype=torch.float64)
    assert torch.autograd.gradcheck(lambda weights: convolve(weights, frames), kernels)


def test_options_keep_their_meaning_through_plain_data():
    default, dense = InferenceOptions(), InferenceOptions(kernel_stride=1)
    assert type(default.kernel_stride) is int and default.kernel_stride == 1 and default != dense
    for options in (default, dense):
        assert InferenceOptions(**json.loads(json.dumps(asdict(options)))) == options
    assert replace(default, quality="fast").usual_stride and not replace(default, kernel_stride=4).usual_stride


def test_gradients_lie_in_memory_as_their_parameters_do_which_several_gpus_need():
    network = build_network(MATCHING).to(memory_format=torch.channels_last)
    Objective(network, 1)(torch.from_numpy(pan(1, 3, (2, 1), (87, 87)))[None]).loss.backward()
    assert [name for name, weight in network.named_parameters() if weight.grad.stride() != weight.stride()] == []


@pytest.mark.parametrize(("architecture", "usual", "other"), [(MATCHING, 8, 1), (TINY, 1, 8)])
def test_the_usual_stride_follows_the_model_unless_one_is_given(tmp_path, architecture, usual, other):
    path = tmp_path / "model.safetensors"
    save_model(path, sharp_network(architecture))
    first, last = pan(1, 2, (3, 0), (12, 10))
    models = [
        Interpolator(path, InferenceOptions(**given))
        for given in ({}, {"kernel_stride": usual}, {"kernel_stride": other})
    ]
    default, same, different = (model(first, last) for model in models)
    assert np.array_equal(default, same) and not np.array_equal(default, different)
    assert models[0].identity == models[1].identity != models[2].identity
