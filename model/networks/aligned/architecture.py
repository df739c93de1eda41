"""The sizes of the aligned network."""

from dataclasses import dataclass
from typing import ClassVar

from adaconv.model.networks.recipe import WindowArchitecture


@dataclass(frozen=True, kw_only=True)
class AlignedArchitecture(WindowArchitecture):
    family: ClassVar[str] = "aligned"
    channels: tuple[int, int, int, int] = (32, 64, 96, 128)  # at 1/2, 1/4, 1/8 and 1/16 of the size
