"""The paper's method: a network that estimates a large kernel for each pixel. Presets `paper` and `compact`.

    network.py            Table 1
    losses.py             equations 1 and 2
    shift_and_stitch.py   whole frames
    family.py             what training and inference call
    additions/            what is ours, and off in preset `paper`

This file has the network's sizes, and needs no torch.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from adaconv.errors import require
from adaconv.model.recipe import Synthesis

STRIDE = 8  # pixels between neighbouring outputs: three down-convolutions
TRUNK_FIELD = 55  # pixels a side that one output of the trunk depends on, and so the smallest receptive field


@dataclass(frozen=True, kw_only=True)
class KernelArchitecture:
    """The defaults are Table 1."""

    family: ClassVar[str] = "kernel"  # as model files name it
    channels: tuple[int, int, int, int] = (32, 64, 128, 256)
    hidden: int = 2048
    receptive_field: int = 79
    kernel_size: int = 41
    synthesis: Synthesis = "kernel"
    # The additions:
    normalise: bool = False  # the first layer sees each 7x7 window less its mean, over its contrast
    centre_peak: bool = False  # the last layer starts as a central peak and blobs, not from Xavier
    matching: bool = False  # the logits have a term for how well the frames match along each tap
    mixing: bool = False  # each pixel mixes the halves of eight kernels around it by learnt weights

    def __post_init__(self) -> None:
        side, size = self.receptive_field, self.kernel_size
        fits_trunk = side >= TRUNK_FIELD and (side - TRUNK_FIELD) % STRIDE == 0
        require(fits_trunk, "--receptive-field must be 55, 63, 71, 79, 87 or so on in eights")
        require(size % 2 == 1 and 3 <= size <= side - 2, f"--kernel-size must be odd, from 3 to {side - 2}")
        require(self.synthesis == "kernel" or not self.matching, "--synthesis direct has no kernels for --matching")
        require(self.synthesis == "kernel" or not self.mixing, "--synthesis direct has no kernels for --mixing")

    @property
    def has_additions(self) -> bool:
        return self.normalise or self.centre_peak or self.matching or self.mixing

    @property
    def border(self) -> str:
        """How frames are padded. The paper pads with zeros, which matching would take for a thing that stands still."""
        return "replicate" if self.matching else "constant"

    def reshaped(self, **flags: Any) -> Self:
        if flags.get("synthesis") == "direct":  # it must see the colours that it is to predict
            flags = {"normalise": False, "centre_peak": False, "matching": False, "mixing": False} | flags
        return replace(self, **flags)

    def widest_grid(self, patch_size: int, asked: int | None) -> int:
        return (patch_size - self.receptive_field) // STRIDE + 1
