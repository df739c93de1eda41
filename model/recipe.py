"""What a run is made of, besides its data and its length. Nothing here needs torch."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Protocol, Self

from adaconv.errors import require

Precision = Literal["auto", "float32"]
NetworkQuality = Literal["fast", "balanced", "best"]
Quality = Literal["draft", NetworkQuality]
Synthesis = Literal["kernel", "direct"]

GRID_BLOCK = 4  # pixels a side, of the blocks that the grid of a `WindowArchitecture` counts
GRID_MULTIPLE = 4  # such a grid must be a multiple of this


class Architecture(Protocol):
    """A frozen dataclass with the sizes of one family of network. Model files store its fields."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    family: ClassVar[str]  # its name in model files

    def reshaped(self, **flags: Any) -> Self:
        """With --receptive-field, --kernel-size, --synthesis, --matching and --mixing applied, if they were given."""

    def widest_grid(self, patch_size: int, asked: int | None) -> int:
        """The largest --grid whose crop fits in a patch. Raises `AdaconvError` if `asked` can never be one."""


class WindowArchitecture:
    """For families that supervise every pixel of a window, whose grid counts 4x4 blocks."""

    def reshaped(self, **flags: Any) -> Self:
        require(
            not flags,
            "--receptive-field, --kernel-size, --synthesis, --matching and --mixing are for paper and compact",
        )
        return self

    def widest_grid(self, patch_size: int, asked: int | None) -> int:
        if asked:
            require(asked % GRID_MULTIPLE == 0, "--grid counts 4x4 blocks in this preset; give a multiple of 4")
        blocks = patch_size // GRID_BLOCK
        return blocks - blocks % GRID_MULTIPLE


@dataclass(frozen=True, kw_only=True)
class Recipe:
    architecture: Architecture
    batch_size: int
    learning_rate: float
    # The side of a crop's supervised part. The paper's family counts pixels that lie 8 apart, a user's own network
    # counts pixels (--crop), and the others count blocks.
    grid: int
    gradient_weight: float = 1.0
    optimiser: Literal["adamax", "adamw", "muon"] = "muon"
    scheduled: bool = True  # warm up, then decay to zero
    clip: float | None = None  # largest gradient norm
    seed: int = 0
    varied: bool = False  # for the paper's family of network: shrunk crops and borders, and room for synthetic scenes
    synthetic: float = 0.0  # share of the crops; their middle frames are exact, where real ones are seldom half-way
