"""How badly two frames match along each tap of a kernel. Nothing here is learnt.

If a pixel moves by 2d from the first frame to the last, the middle frame's pixel at x is first(x - d) and also
last(x + d). So the cost of tap d is the mean square of first(x - d) - last(x + d), over a cell of 8x8 pixels.
"""

import torch
from torch import Tensor

from adaconv.model import jit
from adaconv.model.motion.planes import box_blur
from adaconv.model.networks.kernel.architecture import STRIDE
from adaconv.model.networks.kernel.cells import CELL_SPAN, LEAST_CURVATURE, LEAST_SHARE, NOISE, SAMPLES
from adaconv.model.networks.kernel.cpu_costs import costs_on_cpu


def cell_costs(frames: Tensor, radius: int) -> tuple[Tensor, Tensor]:
    """The cost of every tap up to `radius` from the centre, and the log of that cost with odd motions forgiven.

    `frames` are (batch, 2, 3, h, w). The first cell's centre is `radius + CELL_REACH` pixels from their corner, and
    the others follow `STRIDE` apart. Both results are (batch, rows, columns, taps), with taps in reading order.
    """
    # Without the blur, fine patterns would fall between the samples. Its rim is made from padding, and is left out.
    planes = box_blur(_opponent_colours(frames))[..., 1:-1, 1:-1]
    if jit.suits(planes.device):
        costs, forgiven = costs_on_cpu(planes, radius)
    else:
        costs = _square_differences(planes, radius)
        forgiven = forgive_odd_motions(costs)
    return costs.flatten(3), forgiven.log_().flatten(3)


def _opponent_colours(frames: Tensor) -> Tensor:
    """Brightness and two colour differences, whose squares sum to the mean square of red, green and blue."""
    red, green, blue = frames.unbind(2)
    return torch.stack([(red + green + blue) / 3, (red - blue) / 6**0.5, (2 * green - red - blue) / 18**0.5], 2)


def _square_differences(planes: Tensor, radius: int) -> Tensor:
    """(batch, rows, columns, tap y, tap x) costs."""
    size = 2 * radius + 1  # taps
    side = 2 * radius + CELL_SPAN  # pixels of the patch that a cell's taps read
    # Each is (batch, channel, rows, columns, side, side).
    firsts, lasts = planes.unfold(3, side, STRIDE).unfold(4, side, STRIDE).unbind(1)
    firsts = firsts.flip(4, 5)  # so that in both frames a step along the taps is a step forwards
    costs = planes.new_full((len(planes), *lasts.shape[2:4], size, size), NOISE)
    for channel, y, x, weight in SAMPLES:
        flipped_y, flipped_x = CELL_SPAN - 1 - y, CELL_SPAN - 1 - x
        first = firsts[:, channel, ..., flipped_y : flipped_y + size, flipped_x : flipped_x + size]
        difference = first - lasts[:, channel, ..., y : y + size, x : x + size]
        costs.addcmul_(difference, difference, value=weight)
    return costs


def forgive_odd_motions(costs: Tensor) -> Tensor:
    """Each of (..., tap y, tap x) costs, lowered to the least within half a tap of it.

    Taps are two pixels of motion apart, so an odd motion fits none of them and could lose to a false match.
    Across and down, the costs in between are taken from a parabola through each tap and its two neighbours.
    """
    forgiven = costs.clone()
    inner = costs.shape[-1] - 2  # taps with a neighbour on both sides
    for axis in (-2, -1):
        before, here, after = (costs.narrow(axis, start, inner) for start in range(3))
        slope = (after - before).abs() / 2
        curvature = (after + before - 2 * here).clamp(min=LEAST_CURVATURE)
        distance = (slope / curvature).clamp(max=0.5)  # in taps, to the least value
        forgiven.narrow(axis, 1, inner).sub_((slope - curvature * distance / 2) * distance)
    return torch.maximum(forgiven, LEAST_SHARE * costs)
