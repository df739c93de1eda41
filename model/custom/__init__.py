"""A user's own network, as one more family: any torch module with `forward(first, last, t)`.

    importing.py     FILE.py:NAME and package.module:NAME, and the tracebacks of errors in such code
    network.py       the convention, and the adapter that holds a module to it
    family.py        what training and inference call
    fingerprint.py   telling one user's code and weights from another's

Only `network.py` and `family.py` need torch.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Final, Self

CUSTOM: Final = "custom"  # the family's name, which `run.json` also has in place of a preset


@dataclass(frozen=True, kw_only=True)
class CustomArchitecture:
    """What is known of the module. It cannot be built from this, since no code is imported from a name in a file."""

    family: ClassVar[str] = CUSTOM
    model: str  # as --model names it; only for messages
    code: str  # its fingerprint, without the weights
    multiple: int  # pixels; the sides of its frames are padded to a multiple of this
    any_time: bool  # whether its `forward` takes a time

    def reshaped(self, **flags: Any) -> Self:
        return self

    def widest_grid(self, patch_size: int, asked: int | None) -> int:
        """The grid is --crop, in pixels. One that is not asked for needs no padding, if the patches allow."""
        if asked or patch_size < self.multiple:
            return patch_size
        return patch_size - patch_size % self.multiple
