"""The small convolutional network that each stage is made of."""

from contextlib import nullcontext
from itertools import cycle, islice

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from adaconv.model.devices.memory import layout
from adaconv.model.devices.precision import autocast

# Each stage repeats its own as far as its layers go.
COARSE_DILATIONS = (1, 2, 4, 1)
FINE_DILATIONS = (1, 2)
KERNEL_DILATIONS = (1, 1, 2)
SLOPE = 0.1  # of the leaky ReLU, below zero
SMALL_MAP = 32  # pixels a side; on a CPU, dilated bfloat16 convolutions over smaller maps give wrong gradients


class Trunk(nn.Module):
    """Features are planar, where arithmetic is fastest, and hidden layers channels-last, where convolution is.

    The first and last layer are 1x1. They run as matrix products, which change the layout at no extra cost.
    """

    def __init__(self, inputs: int, width: int, outputs: int, dilations: list[int]) -> None:
        super().__init__()
        self.read = nn.Conv2d(inputs, width, 1)
        self.body = nn.ModuleList(nn.Conv2d(width, width, 3, padding=step, dilation=step) for step in dilations)
        self.head = nn.Conv2d(width, outputs, 1)
        with torch.no_grad():  # untrained, it changes little
            nn.init.kaiming_uniform_(self.read.weight, a=SLOPE)
            for conv in self.body:
                nn.init.kaiming_uniform_(conv.get_parameter("weight"), a=SLOPE).mul_(0.5)
            self.head.weight.mul_(0.05)
            self.head.get_parameter("bias").zero_()

    def forward(self, features: list[Tensor], state: Tensor | None) -> tuple[Tensor, Tensor]:
        """From (batch, any, h, w) features and a (batch, width, h, w) state: float32 outputs, and the hidden layer."""
        planes = torch.cat(features, 1)
        batch, _, h, w = planes.shape
        exact = self.training and planes.device.type == "cpu" and min(h, w) < SMALL_MAP
        with autocast(planes.device, torch.float32) if exact else nullcontext():
            weight = self.read.weight.flatten(1).T.expand(batch, -1, -1)
            hidden = torch.baddbmm(self.read.get_parameter("bias"), planes.flatten(2).mT, weight)
            del planes
            hidden = hidden.mT.view(batch, -1, h, w)  # from (batch, pixel, width)
            if state is not None:
                hidden = hidden + state
            hidden = F.leaky_relu(hidden, SLOPE, inplace=True)
            hidden = hidden.contiguous(memory_format=layout(hidden.device))
            for conv in self.body:
                hidden = hidden + F.leaky_relu(conv(hidden), SLOPE, inplace=True)
            weight = self.head.weight.flatten(1).expand(batch, -1, -1)
            outputs = torch.baddbmm(self.head.get_parameter("bias")[:, None], weight, hidden.flatten(2))
        return outputs.view(batch, -1, h, w).float(), hidden


def repeated(dilations: tuple[int, ...], layers: int) -> list[int]:
    return list(islice(cycle(dilations), layers))


def enlarge_state(state: Tensor, size: tuple[int, ...]) -> Tensor:
    return F.interpolate(state, scale_factor=2, mode="bilinear")[..., : size[-2], : size[-1]]
