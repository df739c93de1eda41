"""The mixer, against its definition written out."""

from dataclasses import replace
from itertools import product
from unittest.mock import patch

import cv2
import numpy as np
import pytest
import torch
from torch.nn import functional as F

from adaconv import Interpolator
from adaconv.model.evaluation.kernel_figure import kernels_at
from adaconv.model.model_files import build_network
from adaconv.model.ops import jit
from adaconv.model.paper.additions.halves import CANDIDATES, by_candidate, moments, pieces_of
from adaconv.model.paper.additions.training import score_mixed_batch
from adaconv.model.paper.additions.whole_frame import mixed_kernel
from adaconv.model.paper.family import synthesise_frame
from tests.clips import pan
from tests.model.paper.test_matching import tensor
from tests.model.paper.test_paper import MATCHING, TINY


@pytest.fixture(params=[TINY, MATCHING], ids=["plain", "matching"])
def network(request):
    """Its mixer is far from where it starts, so that every output matters."""
    torch.manual_seed(0)
    network = build_network(replace(request.param, mixing=True)).eval().requires_grad_(False)
    network.mixer.head.weight.mul_(300)
    return network


@pytest.mark.parametrize("compiled", [True, False])
def test_each_half_is_applied_to_its_cells_and_has_the_gradient_of_that(compiled):
    torch.manual_seed(0)
    logits, frames = (4 * torch.randn(2, 2, 3, 2, 5, 5)).requires_grad_(), torch.rand(2, 2, 4, 45, 53)
    with patch.object(jit, "suits", return_value=compiled):
        found = pieces_of(logits, frames)
    expected = torch.empty(found.shape)
    for pair, row, column, candidate, frame in product(*map(range, found.shape[:5])):
        weights = logits[pair, row, column, frame].exp()
        weights = weights * (weights > weights.max() / 1000)
        weights = (weights / weights.sum()).view(1, 1, 5, 5)
        top, left = 16 + 8 * (np.array([row, column]) - CANDIDATES[candidate])
        patches = frames[pair, frame, :, None, top : top + 12, left : left + 12]
        expected[pair, row, column, candidate, frame] = F.conv2d(patches, weights)[:, 0]
    assert torch.allclose(found, expected, atol=1e-5)
    slope = torch.randn(found.shape)
    ours, theirs = (torch.autograd.grad(pieces, logits, slope)[0] for pieces in (found, expected))
    assert torch.allclose(ours, theirs, atol=1e-4) and theirs.abs().max() > 1


def test_a_cell_takes_its_corners_and_the_kernels_beyond_them_as_far_as_there_are_any():
    numbers = torch.arange(20.0).view(1, 4, 5, 1, 1, 1).expand(1, 4, 5, 8, 2, 2)
    cells = by_candidate(numbers)[0, :, ::2, ::2]
    assert cells[:, 1, 1].tolist() == [6, 7, 11, 12, 0, 3, 15, 18]
    assert cells[:, 0, 0].tolist() == [0, 1, 5, 6, 0, 1, 5, 12]


def test_moments_are_the_motion_and_the_blur():
    logits = torch.full((1, 1, 1, 2, 7, 7), -50.0)
    logits[..., 0, 4, 1] = logits[..., 1, 2, 4] = logits[..., 1, 2, 6] = 0
    assert moments(logits).flatten().tolist() == pytest.approx([4, -2, 0.5, 0], abs=1e-5)


def test_a_pixel_is_its_one_kernel_applied_to_the_frames(network):
    frames = tensor(pan(1, 2, (3, -2), (171, 45)))
    made = synthesise_frame(network, frames, torch.float32)
    for x, y in ((0, 0), (7, 23), (88, 16), (170, 44)):
        kernel = mixed_kernel(network, frames, x, y)
        side = kernel.shape[1]
        padded = F.pad(frames, 4 * [side // 2], network.architecture.border)
        expected = (kernel[:, None] * padded[..., y : y + side, x : x + side]).sum((0, 2, 3))
        assert torch.allclose(made[:, y, x], expected, atol=1 / 255) and kernel.sum() == pytest.approx(1, abs=1e-4)


def test_tiles_leave_no_seam_and_other_channels_get_the_same_kernels(network):
    frames = tensor(pan(1, 2, (3, -2), (250, 30)))
    frames = torch.cat([frames, frames[:, 1:2]], 1)
    whole, tiled = (synthesise_frame(network, frames, torch.float32, tile=tile) for tile in (256, 24))
    assert torch.allclose(whole, tiled, atol=0.1 / 255) and torch.allclose(whole[1], whole[3], atol=1e-6)


@pytest.mark.parametrize("grid", [1, 3])
def test_training_supervises_the_pixels_that_it_makes_and_reaches_every_weight(grid):
    torch.manual_seed(0)
    network = build_network(replace(MATCHING, mixing=True, centre_peak=True))
    side = MATCHING.receptive_field + 8 * (grid - 1)
    batch = torch.from_numpy(np.stack([pan(seed, 3, (2, -1), (side, side)) for seed in range(2)]))
    scored = score_mixed_batch(network, [batch], 1)
    assert (scored.predicted - scored.truth).abs().mean() < (scored.blend - scored.truth).abs().mean() / 3
    scored.loss.backward()
    assert all(weight.grad is not None for weight in network.parameters())
    assert network.output.weight.grad.any() and network.mixer.at_eighth[0].weight.grad.any()


@pytest.mark.parametrize(("hiding", "sign"), [(0, -1), (1, 1)])
def test_the_share_is_pulled_towards_the_frame_that_shows_a_pixel(hiding, sign):
    torch.manual_seed(0)
    network = build_network(replace(MATCHING, mixing=True))
    side = MATCHING.receptive_field + 8
    frames, hidden = torch.full((1, 3, side, side, 3), 100, dtype=torch.uint8), torch.zeros(1, 2, side, side).bool()
    hidden[:, hiding] = True
    score_mixed_batch(network, [frames, hidden], 0).loss.backward()
    _, of_first_frames_share, _ = network.mixer.head.bias.grad.split(network.mixer.outputs)
    assert (-sign * of_first_frames_share > 0).all()


def lettering(background=255):
    picture = np.full((96, 128, 3), background, np.uint8)
    for line in range(5):
        cv2.putText(picture, "Hello world 123", (3, 16 + 17 * line), 0, 0.45, (0, 0, 0), 1, cv2.LINE_AA)
    return picture


@pytest.fixture(scope="module")
def compact():
    return Interpolator("compact")


def test_a_still_picture_comes_back_unchanged(compact):
    stripes = lettering()
    stripes[40:90:2, 30:100] = 0
    assert np.array_equal(compact(stripes, stripes), stripes)


def test_still_lettering_is_not_sharpened_beside_motion(compact):
    first, last = pan(1, 2, (4, 0), (128, 96))
    first[:48] = last[:48] = lettering()[:48]
    assert np.abs(compact(first, last)[:32].astype(int) - first[:32]).max() <= 6


@pytest.mark.parametrize("first", [np.full((96, 128, 3), 100, np.uint8), lettering(200)], ids=["plain", "lettering"])
def test_a_fade_to_a_plain_frame_is_a_blend(compact, first):
    white = np.full_like(first, 255)
    for pair in (first, white), (white, first):
        assert np.abs(compact(*pair) - (first / 2 + white / 2)).max() <= 1
    (kernel,) = kernels_at(compact, first, white, [(60, 40)])
    assert kernel.shares == [0.5, 0.5] and kernel.centroids == [(0, 0), (0, 0)]


def test_a_thing_that_crosses_a_plain_background_is_still_followed(compact):
    frames = np.full((3, 96, 192, 3), 90, np.uint8)
    for frame, left in zip(frames, (50, 66, 82), strict=True):
        frame[32:64, left : left + 32] = pan(1, 1, (0, 0), (32, 32))[0]
    assert cv2.PSNR(compact(frames[0], frames[2]), frames[1]) > 10 + cv2.PSNR(
        frames[0] // 2 + frames[2] // 2, frames[1]
    )
