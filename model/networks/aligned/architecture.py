"""The sizes of the aligned network."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

from adaconv.errors import require


@dataclass(frozen=True, kw_only=True)
class AlignedArchitecture:
    family: ClassVar[str] = "aligned"
    channels: tuple[int, int, int, int] = (32, 64, 96, 128)  # at 1/2, 1/4, 1/8 and 1/16 of the size

    def reshaped(self, **flags: Any) -> Self:
        require(not flags, "--receptive-field, --kernel-size and --synthesis apply to the presets paper and compact")
        return self

    def widest_grid(self, patch_size: int, asked: int | None) -> int:
        require((asked or 4) % 4 == 0, "--grid counts 4x4 blocks for `aligned`; give a multiple of 4")
        return patch_size // 16 * 4
