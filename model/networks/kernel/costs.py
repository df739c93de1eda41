"""How badly two frames match along each tap of a kernel. Nothing here is learnt.

If a pixel moves by 2d from the first frame to the last, the middle frame's pixel at x is first(x - d) and also
last(x + d). So the cost of tap d is the mean square of first(x - d) - last(x + d), over a cell of 8x8 pixels.
"""

from itertools import product

import torch
from torch import Tensor

from adaconv.model.networks.kernel.architecture import STRIDE

# A cell's costs are measured on smoothed frames at these offsets, across and down, from its corner.
BRIGHTNESS_SAMPLES, COLOUR_SAMPLES = (0, 2, 4, 6), (1, 5)
CELL_SPAN = 7  # pixels from the first sample to the last
CELL_REACH = CELL_SPAN // 2 + 1  # pixels from a cell's centre that its cost depends on, with the smoothing
NOISE = (0.75 / 255) ** 2  # added to each cost, so that a perfect match in a flat area proves nothing
LEAST_SHARE = 0.1  # of a cost that is left when an odd motion is forgiven


def cell_costs(frames: Tensor, radius: int) -> tuple[Tensor, Tensor]:
    """The cost of every tap up to `radius` from the centre, and the log of that cost with odd motions forgiven.

    `frames` are (batch, 2, 3, h, w). The first cell's centre is `radius + CELL_REACH` pixels from their corner, and
    the others follow `STRIDE` apart. Both results are (batch, rows, columns, taps), with taps in reading order.
    """
    first, last = _smooth(_opponent_colours(frames)).unbind(1)
    side = 2 * radius + CELL_SPAN
    firsts, lasts = _patches(first, side, mirrored=True), _patches(last, side, mirrored=False)
    rows, cells, taps = len(firsts), firsts.shape[4], (2 * radius + 1) ** 2
    results = frames.new_empty(2, rows, cells, taps)
    step = 1 if frames.device.type == "cpu" else rows  # one row stays in a CPU's cache; a GPU wants few, large calls
    for row in range(0, rows, step):
        part = slice(row, row + step)
        found = _square_differences(firsts[part].flip(2), lasts[part])
        results[0, part] = found.flatten(1, 2).mT
        results[1, part] = forgive_odd_motions(found).log_().flatten(1, 2).mT
    costs, forgiven = results.unflatten(2, (len(frames), -1)).transpose(1, 2)
    return costs, forgiven


def _opponent_colours(frames: Tensor) -> Tensor:
    """Brightness and two colour differences, whose squares sum to the mean square of red, green and blue."""
    red, green, blue = frames.unbind(2)
    return torch.stack([(red + green + blue) / 3, (red - blue) / 6**0.5, (2 * green - red - blue) / 18**0.5], 2)


def _smooth(planes: Tensor) -> Tensor:
    """The mean of each 3x3 pixels. Without it, fine patterns would fall between the samples."""
    planes = planes[..., :-2, :] + planes[..., 1:-1, :] + planes[..., 2:, :]
    return (planes[..., :-2] + planes[..., 1:-1] + planes[..., 2:]) / 9


def _patches(planes: Tensor, side: int, *, mirrored: bool) -> Tensor:
    """Around each cell: (row, channel, y, x, batch and column).

    With the cells innermost, a shift of the patches is a few long runs of memory.
    """
    columns = (planes.shape[3] - side) // STRIDE + 1
    starts = range(side - 1, -1, -1) if mirrored else range(side)
    lines = planes.permute(1, 2, 0, 3)
    strips = torch.stack([lines[..., start::STRIDE][..., :columns] for start in starts], 2).flatten(3)
    return strips.unfold(1, side, STRIDE).permute(1, 0, 4, 2, 3)


def _square_differences(turned_firsts: Tensor, lasts: Tensor) -> Tensor:
    """(row, tap y, tap x, cell) costs from (row, channel, y, x, cell) patches.

    The first frame's are turned by half a circle, so that in both frames a step along the taps is a step forwards.
    """
    rows, _, side, _, cells = lasts.shape
    size = side - CELL_SPAN + 1
    costs = lasts.new_full((rows, size, size, cells), NOISE)
    difference = torch.empty_like(costs)
    for channel, samples in enumerate((BRIGHTNESS_SAMPLES, COLOUR_SAMPLES, COLOUR_SAMPLES)):
        for y, x in product(samples, repeat=2):
            v, u = CELL_SPAN - 1 - y, CELL_SPAN - 1 - x
            first = turned_firsts[:, channel, v : v + size, u : u + size]
            last = lasts[:, channel, y : y + size, x : x + size]
            torch.sub(first, last, out=difference)
            costs.addcmul_(difference, difference, value=1 / len(samples) ** 2)
    return costs


def forgive_odd_motions(costs: Tensor) -> Tensor:
    """Each of (any, tap y, tap x, any) costs, lowered to the least within half a tap of it.

    Taps are two pixels of motion apart, so an odd motion fits none of them and could lose to a false match.
    Across and down, the costs in between are taken from a parabola through each tap and its two neighbours.
    """
    forgiven = costs.clone()
    for axis in (1, 2):
        inner = max(0, costs.shape[axis] - 2)
        if inner:
            before, here, after = (costs.narrow(axis, start, inner) for start in range(3))
            slope = (after - before).abs_()  # twice the parabola's
            curvature = (after + before).sub_(here, alpha=2).clamp_(min=1e-12)
            distance = (slope / curvature).clamp_(max=1)  # to the least value, in half taps
            fall = slope.addcmul_(curvature, distance, value=-0.5)
            forgiven.narrow(axis, 1, inner).addcmul_(fall, distance, value=-0.25)
    return torch.maximum(forgiven, LEAST_SHARE * costs, out=forgiven)
