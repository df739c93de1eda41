"""The options of training. Nothing here needs torch."""

import os
import re
from dataclasses import dataclass, field, replace

from adaconv.errors import require, require_choice
from adaconv.model.networks.presets import PRESETS, Preset
from adaconv.model.networks.recipe import Architecture, Precision, Recipe, Synthesis

FINE_TUNING_RATE = 0.2  # share of the preset's learning rate


@dataclass(frozen=True, kw_only=True)
class TrainOptions:
    """How `train` runs. An option left at None takes its preset's value. Raises `AdaconvError` for a bad value."""

    preset: Preset | None = None
    """Default: paper on CUDA, compact elsewhere."""
    steps: int | None = None
    """Train until this many steps are done, counting those of earlier runs in the same --out."""
    minutes: float | None = None
    """Or until this much time is spent. Default: 5 (compact), 240 (pyramid-large), 60; paper has 200,000 steps."""
    seed: int = 0
    """Decides the first weights, the order of the samples and their augmentation."""
    device: str = "auto"
    """auto (CUDA, then MPS, then the CPU), cpu, cuda, cuda:1 or mps."""
    batch_size: int | None = None
    """Crops in a step, for each process."""
    learning_rate: float | None = None
    """The optimiser's step size, at its peak."""
    gradient_weight: float | None = None
    """Lambda, the weight of the gradient loss. 0 trains on the colour loss alone."""
    grid: int | None = None
    """Supervise this many pixels, squared, in each crop: 1 is the paper's recipe, 9 fills a 150 patch."""
    receptive_field: int | None = None
    """Side of the patches that the network sees: 55, 63, 71, 79 and so on."""
    kernel_size: int | None = None
    """Side of each frame's sub-kernel; odd."""
    synthesis: Synthesis = "kernel"
    """direct predicts colours in place of kernels: the paper's baseline."""
    precision: Precision = "auto"
    """auto mixes in 16-bit arithmetic where the hardware has it."""
    compile: bool = False
    """Use torch.compile."""
    loader_workers: int | None = None
    """Processes that prepare batches. Default: none on a CPU, up to 8 beside a GPU."""
    init: str | os.PathLike[str] | None = field(default=None, metadata={"typed_as": str | None})
    """Fine-tune a model file, a run's folder, shipped, compact or pyramid, at a fifth of the preset's learning rate."""
    matching: bool | None = None
    """Tell the network how well the frames match along each tap of its kernel. Default: on in compact, off in paper."""
    shares: str | None = None
    """With several datasets, each one's share of the crops, such as 3,1. Default: by their sizes."""

    def __post_init__(self) -> None:
        require(self.steps is None or self.minutes is None, "give --steps or --minutes, not both")
        for name in ("steps", "minutes", "batch_size", "learning_rate", "grid"):
            value = getattr(self, name)
            require(value is None or 0 < value < float("inf"), f"--{name.replace('_', '-')} must be above 0")
        for name in ("seed", "gradient_weight", "loader_workers"):
            require(0 <= (getattr(self, name) or 0) < 2**63, f"--{name.replace('_', '-')} must not be negative")
        require_choice("preset", self.preset or "paper", Preset)
        require_choice("synthesis", self.synthesis, Synthesis)
        require_choice("precision", self.precision, Precision)
        shares_are_valid = self.shares is None or re.fullmatch(r"[1-9]\d*([,:][1-9]\d*)*", self.shares.replace(" ", ""))
        require(bool(shares_are_valid), "--shares must be whole numbers above 0, such as 3,1")

    @property
    def dataset_shares(self) -> tuple[int, ...] | None:
        return None if self.shares is None else tuple(map(int, re.split("[,:]", self.shares.replace(" ", ""))))

    def recipe(self, preset: Preset, patch_size: int, start: Architecture | None = None) -> Recipe:
        """The preset with these options applied, and its crop fitted to the dataset's patches.

        `start` is the architecture of a model to fine-tune.
        """
        base = PRESETS[preset]
        if start:
            require(
                base.architecture.family == start.family,
                f"--init holds no model of preset {preset}; leave --preset out",
            )
            base = replace(
                base, architecture=start, learning_rate=base.learning_rate * FINE_TUNING_RATE, scheduled=True
            )
        shape = self._given("receptive_field", "kernel_size", "matching")
        if self.synthesis != "kernel":
            shape["synthesis"] = self.synthesis
        architecture = base.architecture.reshaped(**shape)
        require(start in (None, architecture), "--init brings its own architecture; leave out the flags that change it")
        widest = architecture.widest_grid(patch_size, self.grid)
        require(
            widest >= (self.grid or 1),
            f"the dataset's patches of {patch_size} px are too small for this network and grid; "
            "lower --grid or --receptive-field, or build with a larger --patch-size",
        )
        changes = self._given("batch_size", "learning_rate", "gradient_weight", "seed")
        return replace(base, architecture=architecture, grid=self.grid or min(base.grid, widest), **changes)

    def _given(self, *names: str) -> dict:
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}
