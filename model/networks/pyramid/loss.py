"""The pyramid presets' loss: the frame's error, and that of the frames which the coarse motions alone would give.

It uses no true motion, even in synthetic scenes: what interpolates best is not the true motion, and training
towards that made the frames worse.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from adaconv.model.motion.planes import double, halve
from adaconv.model.motion.sampling import warp
from adaconv.model.motion.warping import travel_from
from adaconv.model.networks import losses
from adaconv.model.networks.kind import Scored
from adaconv.model.networks.pyramid.kernels import TIME_MARGIN
from adaconv.model.networks.pyramid.network import Level, PyramidNetwork

LEVEL_WEIGHTS = (0.15, 0.075)  # of the quarter-size and the eighth-size motion
NOISE = 2.0  # squared levels of error that no network can remove
OUTSIDE_PENALTY = 8  # on the log weight of a place that has left its frame


def score_batch(network: PyramidNetwork, batch: Sequence[Tensor], gradient_weight: float) -> Scored:
    """`batch` is uint8 (batch, 3, 3, h, w) triplets and their (batch,) times."""
    triplets, t = batch
    frames = triplets[:, ::2] / 255
    truth = triplets[:, 1] / 255
    predicted, levels = network(frames, t)
    loss = losses.log_error(predicted, truth, NOISE)
    if gradient_weight:
        around = (losses.neighbourhoods(image, 3) for image in (predicted, truth))
        loss = loss + gradient_weight * losses.gradient_loss(*around)
    if not network.training:
        blend = torch.lerp(frames[:, 0], frames[:, 1], t.view(-1, 1, 1, 1))
        return Scored(loss, predicted, truth, blend)

    small_frames, small_truth = halve(frames), halve(truth)
    for doublings, (level, weight) in enumerate(zip(levels, LEVEL_WEIGHTS, strict=False), 1):
        rough = _frame_from(level, doublings, small_frames, t)
        loss = loss + weight * losses.log_error(rough, small_truth, NOISE)
    return Scored(loss, predicted.detach(), truth, None)


def _frame_from(level: Level, doublings: int, frames: Tensor, t: Tensor) -> Tensor:
    """The frames, warped along a level's motion and blended. `doublings` bring that motion to their size."""
    motion = level.motion
    for _ in range(doublings):
        motion = double(2 * motion)
    warped, gone = warp(frames, travel_from(t)[..., 0] * motion[:, None])
    by_time = torch.logit(t.view(-1, 1, 1, 1), TIME_MARGIN)
    share_of_last = (by_time + OUTSIDE_PENALTY * (gone[:, :1] - gone[:, 1:])).sigmoid()
    return torch.lerp(warped[:, 0], warped[:, 1], share_of_last)
