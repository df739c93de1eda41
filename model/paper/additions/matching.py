"""The matching term: an addition to the paper's network, on with --matching.

A plain network needs very long to learn to compare two frames. Here the comparison is made for it, for every tap,
and added to that tap's logit. The network learns how far to trust each of three windows of comparison, and
whatever the comparison misses. A kernel still depends on its receptive field alone.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from adaconv.model.paper import STRIDE, KernelArchitecture
from adaconv.model.paper.additions.costs import CELL_REACH, cell_costs

WINDOWS = 3  # over which costs are pooled: of 1, 3 and 5 cells a side, where the receptive field has room
FIRST_TRUST = (-2.0, -0.5, 0.0)  # the untrained network's weight for each window's costs, before the softplus
CUES_PER_WINDOW = 3
CUE_WIDTH = 256  # hidden units that read the cues
TYPICAL_LOG_COST = -8.0  # the usual log cost of the best tap, which centres the cues
NEARNESS = 1.25  # the untrained network's preference for short taps, unless the last layer starts with a peak
BORDER_PENALTY = 4.0  # taken from the logit of a tap that reads a frame's repeated border


class Evidence(NamedTuple):
    """What comparing the frames says about a grid of kernels. The costs have `rings` more cells on every side."""

    costs: Tensor  # (batch, rows + 2 * rings, columns + 2 * rings, searched taps)
    forgiven: Tensor  # the same, as logs and with odd motions forgiven
    repeated_y: Tensor  # (batch, rows, columns, size): 1 for a line of taps that reads a repeated border
    repeated_x: Tensor

    def rows(self, start: int, stop: int) -> "Evidence":
        """For some rows of the grid."""
        extra_rows = self.costs.shape[1] - self.repeated_y.shape[1]  # the rings above and below
        cells = slice(start, stop + extra_rows)
        line = slice(start, stop)
        return Evidence(
            self.costs[:, cells], self.forgiven[:, cells], self.repeated_y[:, line], self.repeated_x[:, line]
        )


class Matching(nn.Module):
    def __init__(self, architecture: KernelArchitecture) -> None:
        super().__init__()
        self.size = architecture.kernel_size
        self.field = architecture.receptive_field
        # The cells around a pixel and the taps share the receptive field. With 79 and 41 there are two rings of
        # cells, and taps are searched up to 19 px; the outermost ones take their neighbours' evidence.
        room = self.field // 2 - CELL_REACH
        wanted = self.size // 2
        self.rings = min(WINDOWS - 1, max(0, (room - wanted + 1) // STRIDE))
        self.radius = min(wanted, room - STRIDE * self.rings)

        self.cues = nn.Conv2d(CUES_PER_WINDOW * WINDOWS, CUE_WIDTH, 1)
        self.mixer = nn.Conv2d(CUE_WIDTH, architecture.hidden, 1)
        self.trust_head = nn.Conv2d(architecture.hidden, WINDOWS + 1, 1)
        with torch.no_grad():
            self.trust_head.weight.mul_(0.1)
            nearness = 0.0 if architecture.centre_peak else NEARNESS
            self.trust_head.get_parameter("bias").copy_(torch.tensor([*FIRST_TRUST, nearness]))

    @torch.no_grad()
    def gather(self, pair: Tensor) -> Evidence:
        """From (batch, 6, h, w) pairs that hold a whole number of receptive fields, `STRIDE` apart."""
        unused = self.field // 2 - STRIDE * self.rings - self.radius - CELL_REACH
        used = pair[..., unused : pair.shape[2] - unused, unused : pair.shape[3] - unused]
        costs, forgiven = cell_costs(used.unflatten(1, (2, 3)), self.radius)
        repeated_y = self._repeated_columns(pair.mT).transpose(1, 2)
        return Evidence(costs, forgiven, repeated_y, self._repeated_columns(pair))

    def _repeated_columns(self, pair: Tensor) -> Tensor:
        """Whether each column of taps equals its neighbour towards the centre, all down the receptive field."""
        changes = (pair[..., 1:] - pair[..., :-1]).abs_().sum(1)
        same = (changes.unfold(1, self.field, STRIDE).sum(3) == 0).to(pair.dtype)
        same = same.unfold(2, self.field - 1, STRIDE)  # (batch, rows, columns, gap between two columns of the field)
        margin = (self.field - self.size) // 2
        half = self.size // 2
        left, right = same[..., margin : margin + half], same[..., margin + half : margin + 2 * half]
        centre = left[..., -1:] * right[..., :1]  # it must equal both its neighbours
        return torch.cat([left, centre, right], 3)

    @torch.no_grad()
    def pool(self, evidence: Evidence) -> tuple[list[Tensor], Tensor]:
        """For each window, the (batch, rows, columns, taps) logs of its costs. Also the cues.

        The (batch, cues, rows, columns) cues say of each window how well the best tap fits, and how much worse the
        central and the average tap do. The widest window pools logs, so that no single cell can veto a motion.
        """
        middle_rings = min(1, self.rings)
        narrow = _inner(evidence.costs, self.rings).log()
        middle = _spread(_inner(evidence.costs, self.rings - middle_rings), middle_rings).log_()
        wide = _spread(evidence.forgiven, self.rings)
        windows = [narrow, middle, wide]
        cues = []
        for window in windows:
            least = window.amin(3)
            central = window[..., window.shape[3] // 2]
            cues += [least - TYPICAL_LOG_COST, least - central, least - window.mean(3)]
        return windows, torch.stack(cues, 1) / 2

    def read(self, cues: Tensor) -> Tensor:
        """What the cues add to the network's hidden layer."""
        return self.mixer(F.relu(self.cues(cues)))

    def term(self, trust: Tensor, windows: list[Tensor], evidence: Evidence) -> Tensor:
        """(batch, rows, columns, 2, size, size) logits, from `trust_head`'s (batch, rows, columns, 4) output."""
        weights = -2 * F.softplus(2 * trust[..., :WINDOWS, None])
        fit = weights[..., 0, :] * windows[0]
        for index in range(1, WINDOWS):
            fit.addcmul_(weights[..., index, :], windows[index])
        searched = 2 * self.radius + 1  # taps a side
        unsearched = self.size // 2 - self.radius  # taps beyond those, on each side
        fit = F.pad(fit.view(-1, 1, searched, searched), 4 * [unsearched], "replicate")
        fit = fit.view(*trust.shape[:3], self.size, self.size)

        offsets = torch.arange(self.size, dtype=trust.dtype, device=trust.device) - self.size // 2
        nearness = trust[..., WINDOWS:, None]
        log_distance = torch.log1p(offsets[:, None] ** 2 + offsets**2)
        fit = fit.addcmul(nearness, log_distance, value=-1)
        both = torch.stack([fit.flip(3, 4), fit], 3)  # the first frame is read at -d
        repeated = evidence.repeated_y[..., None] + evidence.repeated_x[..., None, :]
        return both.sub_(repeated[:, :, :, None], alpha=BORDER_PENALTY)


def _inner(cells: Tensor, rings: int) -> Tensor:
    return cells[:, rings : cells.shape[1] - rings, rings : cells.shape[2] - rings]


def _spread(cells: Tensor, rings: int) -> Tensor:
    """The mean of each 3x3 cells, `rings` times over. Two matrix products read the cells less often than sums do."""
    batch, rows, columns, taps = cells.shape
    down = _averaging(rows, rings, cells.device) @ cells.flatten(2)
    return _averaging(columns, rings, cells.device) @ down.view(batch, -1, columns, taps)


def _averaging(count: int, rings: int, device: torch.device) -> Tensor:
    matrix = torch.eye(count, device=device)
    for _ in range(rings):
        matrix = (matrix[:-2] + matrix[1:-1] + matrix[2:]) / 3
    return matrix
