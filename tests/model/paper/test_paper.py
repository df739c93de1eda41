"""The network, its losses and whole-frame inference, against the paper's definitions written out."""

from dataclasses import replace
from itertools import product

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional as F

from adaconv.model.model_files import build_network
from adaconv.model.paper import KernelArchitecture, losses
from adaconv.model.paper.family import synthesise_frame
from adaconv.model.presets import PRESETS
from adaconv.model.training.trainer import Objective

TINY = KernelArchitecture(channels=(4, 4, 6, 8), hidden=16)
MATCHING = replace(TINY, matching=True)


def sharp_network(architecture):
    """Random weights, scaled so that kernels are peaked and differ from pixel to pixel."""
    torch.manual_seed(0)
    network = build_network(architecture).requires_grad_(False)
    for _ in range(30):  # gives batch normalisation real statistics
        network.trunk(torch.rand(2, 6, 87, 87))
    network.output.weight.normal_(0, 4 if architecture.synthesis == "kernel" else 0.2)
    if architecture.matching:
        network.output.weight.mul_(10)
    return network.eval()


def padded(network, frames, margin):
    return F.pad(frames, 4 * [margin], "replicate" if network.architecture.matching else "constant")


def tolerance(network):
    """With matching, a CPU leaves out the very lightest taps."""
    return 1e-3 if network.architecture.matching else 2e-4


def kernel_at(network, frames, x, y):
    side = network.architecture.receptive_field
    return network(*padded(network, frames, side // 2)[:, None, :, y : y + side, x : x + side])[0, 0, 0]


def convolve_at(network, kernel, frames, x, y):
    size = kernel.shape[-1]
    return (padded(network, frames, size // 2)[..., y : y + size, x : x + size] * kernel[:, None]).sum((0, 2, 3))


def test_the_paper_preset_is_table_1():
    recipe, shapes = PRESETS["paper"], []
    network = build_network(recipe.architecture).eval()
    for layer in network.modules():
        if isinstance(layer, torch.nn.Conv2d):
            layer.register_forward_hook(lambda m, _, out: shapes.append((m.kernel_size[0], *out.shape[1:3])))
    assert network(*torch.rand(2, 1, 3, 79, 79)).shape == (1, 1, 1, 2, 41, 41)
    assert shapes == [(7, 32, 73), (2, 32, 36), (5, 64, 32), (2, 64, 16), (5, 128, 12), (2, 128, 6), (3, 256, 4),
                      (4, 2048, 1), (1, 3362, 1)]  # fmt: skip
    assert [m.num_features for m in network.trunk if isinstance(m, torch.nn.BatchNorm2d)] == [32, 64, 128, 256]
    assert network.output.weight.std().item() == pytest.approx((2 / (2048 + 3362)) ** 0.5, rel=0.01)  # Xavier
    assert (recipe.batch_size, recipe.learning_rate, recipe.gradient_weight, recipe.grid) == (128, 0.001, 1, 1)


def test_one_softmax_spans_both_frames():
    kernels = sharp_network(TINY)(*torch.rand(2, 5, 3, 95, 95))
    assert kernels.min() >= 0
    assert torch.allclose(kernels.sum((3, 4, 5)), torch.tensor(1.0), atol=1e-4)
    assert kernels[:, :, :, 0].sum((3, 4)).std() > 0.01


@pytest.mark.parametrize(("grid", "weight"), [(1, 1.0), (3, 1.0), (2, 0.0)])
def test_the_loss_is_a_literal_loop_over_equations_1_and_2(grid, weight):
    network, side = sharp_network(TINY), 79 + 8 * (grid - 1)
    triplets = torch.randint(256, (2, 3, side, side, 3), dtype=torch.uint8)
    colour = gradient = 0
    for triplet, y, x in product(triplets, range(39, side - 39, 8), range(39, side - 39, 8)):
        frames = triplet.permute(0, 3, 1, 2) / 255
        kernel = kernel_at(network, frames[::2], x, y)
        colour += (convolve_at(network, kernel, frames[::2], x, y) - frames[1, :, y, x]).abs().sum()
        for neighbour in set(product((-1, 0, 1), repeat=2)) - {(0, 0)}:
            gradients = frames.roll(neighbour, (2, 3)) - frames
            gradient += (convolve_at(network, kernel, gradients[::2], x, y) - gradients[1, :, y, x]).abs().sum()
    expected = (colour + weight * gradient) / (2 * grid**2)
    assert Objective(network, weight)(triplets).loss.item() == pytest.approx(expected.item(), rel=1e-4)


@pytest.mark.parametrize(
    "architecture",
    [
        TINY,
        replace(TINY, normalise=True, centre_peak=True),
        replace(TINY, receptive_field=63, kernel_size=11),
        replace(TINY, synthesis="direct"),
        MATCHING,
        replace(MATCHING, receptive_field=63, kernel_size=11),
        replace(MATCHING, receptive_field=55, kernel_size=53),
        replace(MATCHING, receptive_field=71),
        replace(MATCHING, receptive_field=87, kernel_size=3),
    ],
)
def test_whole_frames_equal_the_pixel_by_pixel_definition(architecture, monkeypatch):
    monkeypatch.setattr("adaconv.model.paper.shift_and_stitch.MOST_INPUTS", 24)  # so that tiny layers are split too
    network, frames = sharp_network(architecture), torch.rand(2, 3, 13, 21)
    torch.nn.init.normal_(network.hidden.bias, std=0.1)
    expected, side = torch.empty(3, 13, 21), architecture.receptive_field
    fields = padded(network, frames, side // 2).unfold(2, side, 1).unfold(3, side, 1).flatten(2, 3).transpose(1, 2)
    for (y, x), kernel in zip(product(range(13), range(21)), network(*fields)[:, 0, 0], strict=True):
        direct = architecture.synthesis == "direct"
        expected[:, y, x] = kernel[:, losses.CENTRE] if direct else convolve_at(network, kernel, frames, x, y)
    assert expected.std() > 0.01
    for tile in (16, 256) if architecture == MATCHING or not architecture.matching else (256,):
        made = synthesise_frame(network, frames, torch.float32, tile=tile)
        assert torch.allclose(made, expected, atol=tolerance(network))


@pytest.fixture(scope="module", params=[TINY, MATCHING], ids=["plain", "matching"])
def network(request):
    return sharp_network(request.param)


@given(st.sampled_from([1, 2, 4, 8]), st.data())
def test_any_size_and_stride_equals_interpolated_kernels(network, stride, data):
    tile = 8 * stride if network.architecture.matching else 64  # matching takes a pass for each phase
    height, width = (data.draw(st.integers(1, 2 * tile - 2)) for _ in range(2))
    frames = torch.rand(2, 3, height, width, generator=torch.Generator().manual_seed(height))
    result = synthesise_frame(network, frames, torch.float32, stride, tile)
    assert result.shape == (3, height, width)
    y, x = data.draw(st.integers(0, height - 1)), data.draw(st.integers(0, width - 1))
    larger, kernel = padded(network, frames, stride)[..., stride:, stride:], 0
    for v, u in product(*((at // stride * stride, at // stride * stride + stride) for at in (y, x))):
        kernel = kernel + (1 - abs(v - y) / stride) * (1 - abs(u - x) / stride) * kernel_at(network, larger, u, v)
    assert torch.allclose(result[:, y, x], convolve_at(network, kernel, frames, x, y), atol=2.5 * tolerance(network))
