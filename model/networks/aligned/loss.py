"""The aligned preset's loss: the frame's error, and two terms that guide the motion."""

from collections.abc import Sequence

import torch
from torch import Tensor

from adaconv.model.motion.planes import halve
from adaconv.model.networks import losses
from adaconv.model.networks.aligned.kernels import Choices
from adaconv.model.networks.aligned.network import AlignedNetwork
from adaconv.model.networks.kind import Scored

MOTION_WEIGHT, CHOICE_WEIGHT = 0.35, 0.5
MOTION_KNEE = 0.3  # pixels; beyond it, the loss grows only with the error's logarithm


def score_batch(network: AlignedNetwork, batch: Sequence[Tensor], gradient_weight: float) -> Scored:
    """`batch` is the network's five arguments, the true (batch, 3, h, w) window and its (batch, 2, h, w) motion."""
    frames, hypotheses, cues, t, origin, truth, motion = batch
    frames, truth = frames / 255, truth / 255
    kernels = network(frames, hypotheses, cues, t, origin)
    predicted = kernels.apply()
    to_first, to_last = kernels.offsets[..., 1::2, 1::2].unbind(1)
    assert kernels.choices
    loss = losses.log_error(predicted, truth) + CHOICE_WEIGHT * choice_loss(kernels.choices, truth, t)
    loss = loss + MOTION_WEIGHT * motion_loss(to_last - to_first, motion[..., 1::2, 1::2])
    if gradient_weight:
        around = (losses.neighbourhoods(image, 3) for image in (predicted, truth))
        loss = loss + gradient_weight * losses.gradient_loss(*around)
    if network.training:
        return Scored(loss, predicted.detach(), truth, None)
    side = truth.shape[2]
    blends = torch.lerp(frames[:, 0], frames[:, 1], t[:, None, None, None])
    windows = [
        blend[:, y : y + side, x : x + side] for blend, (x, y) in zip(blends, origin.int().tolist(), strict=True)
    ]
    return Scored(loss, predicted.detach(), truth, torch.stack(windows))


def motion_loss(hypotheses: Tensor, truth: Tensor) -> Tensor:
    """Pulls (batch, hypothesis, 2, h, w) motions to the (batch, 2, h, w) truth, which is NaN where unknown.

    The nearer hypothesis is pulled harder, which leaves the other free to follow a second surface.
    """
    errors = (hypotheses - truth.nan_to_num()[:, None]).abs().sum(2)
    errors = ((errors.mean(1) + errors.amin(1)) / 2).masked_fill(truth[:, 0].isnan(), 0)
    return torch.log1p(errors.mean((1, 2)) / MOTION_KNEE).mean()


def choice_loss(choices: Choices, truth: Tensor, t: Tensor) -> Tensor:
    """Pulls the choice to candidates whose own colours match the true frame.

    The gradient through a sample's position reaches only a pixel or so; this reaches a candidate at any distance.
    """
    colours = torch.lerp(choices.colours[:, 0], choices.colours[:, 1], t[:, None, None, None, None])
    errors = (colours - halve(halve(truth))[:, None]).abs().mean(2)
    return torch.log((choices.weights * errors[:, None]).sum(2).mean((1, 2, 3)) * 255 + 1).mean()
