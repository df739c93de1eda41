"""The paper's network: Table 1, with Xavier's initialisation."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from adaconv.model.family import Network
from adaconv.model.ops.devices import layout
from adaconv.model.paper import STRIDE, TRUNK_FIELD, KernelArchitecture


class KernelNetwork(Network):
    architecture: KernelArchitecture

    def __init__(self, architecture: KernelArchitecture, first: nn.Conv2d | None = None) -> None:
        """It has none of the additions, whatever the architecture says. Their subclass may give a `first` layer."""
        super().__init__()
        self.architecture = architecture
        a, b, c, d = architecture.channels
        size, hidden = architecture.kernel_size, architecture.hidden
        trunk_side = (architecture.receptive_field - TRUNK_FIELD) // STRIDE + 1  # of its output, for one kernel
        first = first or nn.Conv2d(6, a, 7)
        # Direct synthesis predicts a pixel and its eight neighbours, so that the same losses apply.
        outputs = 2 * size * size if architecture.synthesis == "kernel" else 3 * 9
        # fmt: off
        self.trunk = nn.Sequential(                                # 6 x 79 x 79
            first, nn.BatchNorm2d(a), nn.ReLU(True),               # 32 x 73 x 73
            nn.Conv2d(a, a, 2, stride=2), nn.ReLU(True),           # 32 x 36 x 36
            nn.Conv2d(a, b, 5), nn.BatchNorm2d(b), nn.ReLU(True),  # 64 x 32 x 32
            nn.Conv2d(b, b, 2, stride=2), nn.ReLU(True),           # 64 x 16 x 16
            nn.Conv2d(b, c, 5), nn.BatchNorm2d(c), nn.ReLU(True),  # 128 x 12 x 12
            nn.Conv2d(c, c, 2, stride=2), nn.ReLU(True),           # 128 x 6 x 6
            nn.Conv2d(c, d, 3), nn.BatchNorm2d(d), nn.ReLU(True),  # 256 x 4 x 4
        )
        self.hidden = nn.Conv2d(d, hidden, trunk_side)             # 2048 x 1 x 1
        self.output = nn.Conv2d(hidden, outputs, 1)                # 3362 x 1 x 1
        # fmt: on
        # A network on the meta device is about to be loaded, and arithmetic there takes seconds of imports.
        if not self.output.weight.is_meta:
            self._initialise()

    def _initialise(self) -> None:
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d):
                nn.init.xavier_uniform_(layer.weight)
                if layer.bias is not None:
                    nn.init.zeros_(layer.bias)

    def forward(self, first: Tensor, last: Tensor) -> Tensor:
        """Kernels for every eighth pixel whose receptive field lies inside (batch, 3, h, w) frames.

        The result is (batch, rows, columns, 2, size, size): each kernel is the two sub-kernels, under
        one softmax. With direct synthesis it is (batch, rows, columns, 3, 9) colours.
        """
        logits = self.logits(torch.cat([first, last], 1))
        if self.architecture.synthesis == "direct":
            return logits
        return self._softmax(logits)

    def logits(self, pair: Tensor) -> Tensor:
        """What `forward` gives, before the softmax, for (batch, 6, h, w) pairs."""
        pair = pair.contiguous(memory_format=layout(pair.device))
        logits = self.output(F.relu(self.hidden(self.trunk(pair)))).permute(0, 2, 3, 1).float()
        size = self.architecture.kernel_size
        return logits.unflatten(3, (3, 9) if self.architecture.synthesis == "direct" else (2, size, size))

    def _softmax(self, logits: Tensor) -> Tensor:
        return logits.flatten(3).softmax(3).view_as(logits)
