"""Kernels whose places the network finds itself, coarse to fine. Presets `pyramid` and `pyramid-large`.

This folder is frozen: it is kept so that its models and runs keep working, and gets nothing new. Start at `network.py`.
This file has the network's sizes, and needs no torch.
"""

from dataclasses import dataclass
from typing import ClassVar

from adaconv.model.recipe import WindowArchitecture


@dataclass(frozen=True, kw_only=True)
class PyramidArchitecture(WindowArchitecture):
    """Each field has a number for each stage: the coarse levels, which share weights; half size; and the kernels."""

    family: ClassVar[str] = "pyramid"
    channels: tuple[int, int, int] = (48, 16, 24)
    layers: tuple[int, int, int] = (4, 2, 2)
