"""The sizes of the pyramid network."""

from dataclasses import dataclass
from typing import ClassVar

from adaconv.model.networks.recipe import WindowArchitecture


@dataclass(frozen=True, kw_only=True)
class PyramidArchitecture(WindowArchitecture):
    """Each field has a number for each stage: the coarse levels, which share weights; half size; and the kernels."""

    family: ClassVar[str] = "pyramid"
    channels: tuple[int, int, int] = (48, 16, 24)
    layers: tuple[int, int, int] = (4, 2, 2)
