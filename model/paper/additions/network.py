"""The paper's network with the additions that `KernelArchitecture` turns on."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from adaconv.model.ops.devices import autocast, layout
from adaconv.model.paper import STRIDE, KernelArchitecture
from adaconv.model.paper.additions.matching import Evidence, Matching
from adaconv.model.paper.additions.mixer import Mixer
from adaconv.model.paper.network import KernelNetwork

# With matching, the trunk and the last layer are turned down. At full strength their noise costs more than they add.
TRUNK_GAIN, OUTPUT_GAIN = 0.3, 0.1

# How the last layer starts, with `centre_peak`.
PEAK_STEEPNESS = 1.25  # the weights fall with this power of the squared distance, so distant taps can still be learned
MOTION_SPREADS = (1.5, 3, 6, 10)  # pixels; the hidden units draw their motions with each of these in turn
BLOB_WIDTH = 0.8  # pixels: the sigma of the blob of a hidden unit whose motion is zero
BLOB_GROWTH = 0.3  # pixels that a blob's sigma grows by, for each pixel of its motion
BLOB_HEIGHT = 0.3  # logits that a blob adds at its centre, for each unit of its hidden unit
# The most that a logit may lie under its kernel's peak. Lighter taps would be denormal numbers, which slow a CPU.
LOGIT_RANGE = 25.0


class ExtendedNetwork(KernelNetwork):
    def __init__(self, architecture: KernelArchitecture) -> None:
        first = NormalisedConv2d(6, architecture.channels[0], 7, bias=False) if architecture.normalise else None
        super().__init__(architecture, first)
        self.matching = Matching(architecture) if architecture.matching else None
        self.mixer = Mixer() if architecture.mixing else None

    @torch.no_grad()
    def _initialise(self) -> None:
        super()._initialise()
        if self.architecture.centre_peak:
            self._start_from_motions()
        if self.architecture.matching:
            self.output.weight.zero_()

    def _start_from_motions(self) -> None:
        """Start as a peak at the centre, which each hidden unit pulls towards one straight motion."""
        size, hidden = self.architecture.kernel_size, self.architecture.hidden
        offsets = torch.arange(size) - size // 2
        peak = -PEAK_STEEPNESS * torch.log1p(offsets[:, None] ** 2 + offsets**2.0)
        self.output.get_parameter("bias").copy_(peak.flatten().repeat(2))

        spreads = torch.tensor(MOTION_SPREADS).repeat(hidden)[:hidden]
        y, x = torch.randn(2, hidden) * spreads
        width = BLOB_WIDTH + BLOB_GROWTH * torch.hypot(x, y)
        square_distances = (offsets[:, None, None] - y) ** 2 + (offsets[:, None] - x) ** 2  # (size, size, hidden)
        blobs = torch.exp(-square_distances / (2 * width**2))
        blobs = F.threshold(blobs, 1e-12, 0)  # denormal numbers are slow
        both_frames = torch.stack([blobs, blobs.flip(0, 1)])  # a motion meets them on opposite sides
        self.output.weight.copy_(BLOB_HEIGHT * both_frames.view(-1, hidden, 1, 1))

    def logits(self, pair: Tensor) -> Tensor:
        if self.matching:
            return self.matched_logits(*self.look(pair))
        return super().logits(pair)

    def _softmax(self, logits: Tensor) -> Tensor:
        if self.matching:
            below_peak = logits - logits.detach().amax((3, 4, 5), keepdim=True)
            logits = F.threshold(below_peak, -LOGIT_RANGE, -LOGIT_RANGE, inplace=True)
        return super()._softmax(logits)

    def look(self, pair: Tensor) -> tuple[Tensor, Evidence]:
        """With matching, what neighbouring kernels share: the hidden layer before its ReLU, and the evidence."""
        assert self.matching is not None
        field = self.architecture.receptive_field
        height, width = (side - (side - field) % STRIDE for side in pair.shape[2:])
        pair = pair[..., :height, :width]
        with autocast(pair.device, torch.float32):
            evidence = self.matching.gather(pair.contiguous())
        return self.hidden(self.trunk(pair.contiguous(memory_format=layout(pair.device)))), evidence

    def matched_logits(self, hidden: Tensor, evidence: Evidence) -> Tensor:
        """(batch, rows, columns, 2, size, size). Only layers run in mixed precision: costs span many powers of ten."""
        assert self.matching is not None
        with autocast(hidden.device, torch.float32):
            windows, cues = self.matching.pool(evidence)
        hidden = F.relu(TRUNK_GAIN * hidden + self.matching.read(cues))
        hidden = hidden.contiguous(memory_format=layout(hidden.device))
        trust = self.matching.trust_head(hidden).permute(0, 2, 3, 1).float()
        own_logits = self.output(OUTPUT_GAIN * hidden).permute(0, 2, 3, 1)
        with autocast(hidden.device, torch.float32):
            term = self.matching.term(trust, windows, evidence)
        return term.add_(own_logits.unflatten(3, term.shape[3:]))


class NormalisedConv2d(nn.Conv2d):
    """Convolves each window of the two frames less its mean colour, over its contrast.

    Motion looks the same at any brightness and contrast, and this spares the network learning so.
    Statistics of a whole crop would do that too, but a pixel's kernel would then depend on the crop.
    """

    FLAT = 0.02  # contrast under which a window is mostly noise

    def forward(self, input: Tensor) -> Tensor:
        weight = self.weight.unflatten(1, (2, 3))
        weight = (weight - weight.mean((1, 3, 4), keepdim=True)).flatten(1, 2)
        first, last = input[:, 1], input[:, 4]  # green stands for brightness
        moments = torch.stack([first + last, first.square() + last.square()], 1) / 2
        size = self.kernel_size[0]
        moments = moments.unfold(2, size, 1).mean(4).unfold(3, size, 1).mean(4)
        mean, mean_square = moments.split(1, 1)
        gain = torch.rsqrt(mean_square - mean.square() + self.FLAT**2)
        response = F.conv2d(input - 0.5, weight)
        return response * gain.to(response.dtype)  # the batch normalisation that follows supplies a bias
