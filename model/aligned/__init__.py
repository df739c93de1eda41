"""The shipped model: small kernels, centred by classical optical flow. Preset `aligned`.

    alignment.py   the flow, which has no weights
    network.py     the network that refines it
    kernels.py     what the network gives, and how that makes a frame
    passes.py      what each --quality does
    training.py    batches and loss
    family.py      whole frames, and what training and inference call
    cpu/           the network's twin in compiled loops

This file has the network's sizes, and needs no torch.
"""

from dataclasses import dataclass
from typing import ClassVar

from adaconv.model.recipe import WindowArchitecture


@dataclass(frozen=True, kw_only=True)
class AlignedArchitecture(WindowArchitecture):
    family: ClassVar[str] = "aligned"
    channels: tuple[int, int, int, int] = (32, 64, 96, 128)  # at 1/2, 1/4, 1/8 and 1/16 of the size
