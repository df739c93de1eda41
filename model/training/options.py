"""The options of training. Nothing here needs torch."""

import os
import re
from dataclasses import dataclass, field, replace

from adaconv.dataset.settings import flag_of
from adaconv.errors import require, require_choice
from adaconv.model.custom import CustomArchitecture
from adaconv.model.presets import PRESETS, UNMIXED_COMPACT, Preset, custom_recipe
from adaconv.model.recipe import Architecture, Precision, Recipe, Synthesis

FINE_TUNING_RATE = 0.2  # share of the preset's learning rate
CUSTOM_ONLY = ("weights", "crop")
PRESETS_ONLY = (
    "preset",
    "init",
    "grid",
    "gradient_weight",
    "receptive_field",
    "kernel_size",
    "synthesis",
    "matching",
    "mixing",
)


@dataclass(frozen=True, kw_only=True)
class TrainOptions:
    """How `train` runs. An option left at None takes its preset's value. Raises `AdaconvError` for a bad value."""

    preset: Preset | None = None
    """Which network to train, and how. Default: that of --init, or else paper on CUDA and compact elsewhere."""
    steps: int | None = None
    """Train until this many steps are done, counting those of earlier runs in the same --out."""
    minutes: float | None = None
    """Train for this long, in place of --steps. Default: 5 for compact, 60 for aligned, pyramid and --model,
    and 240 for pyramid-large; paper runs for 200,000 steps."""
    seed: int = 0
    """Decides the first weights, the order of the samples and their augmentation."""
    device: str = "auto"
    """auto (CUDA, then MPS, then the CPU), cpu, cuda, cuda:1 or mps."""
    batch_size: int | None = None
    """How many crops each step learns from; with several GPUs, on each. Lower it if memory runs out."""
    learning_rate: float | None = None
    """How far each step moves the weights. Most runs warm up to this rate and then lower it to zero."""
    gradient_weight: float | None = None
    """How much errors in edges count beside errors in colour (the paper's lambda). 0 counts colour alone.
    Default: 1 for paper, and for compact without its mixer; else 0."""
    grid: int | None = None
    """How much of each crop is compared with the true frame. For paper and compact, N by N pixels that lie 8 apart
    (default 1 and 13, or 9 for compact without its mixer). For aligned, pyramid and pyramid-large, a whole square of 4N
    pixels a side, where N is a multiple of 4 (default 36, 32 and 48). A default shrinks to fit the patches."""
    receptive_field: int | None = None
    """For paper and compact: the side, in pixels, of the square that the network looks at to make one pixel.
    55, 63, 71 and so on in eights. Default: 79."""
    kernel_size: int | None = None
    """For paper and compact: the side, in pixels, of the square in each frame that a new pixel is mixed from. Larger
    follows faster motion. Odd, and less than --receptive-field. Default: 41."""
    synthesis: Synthesis = "kernel"
    """For paper and compact: kernel mixes each new pixel from pixels of the two frames. direct predicts its colour
    outright, which the paper does only for comparison."""
    precision: Precision = "auto"
    """auto uses faster 16-bit arithmetic where the hardware has it. float32 never does."""
    compile: bool = False
    """Use torch.compile, and on CUDA a CUDA graph. It can take minutes to start, and may make the steps faster."""
    loader_workers: int | None = None
    """Processes that prepare batches. Default: none on a CPU; beside a GPU, as the cores and the memory allow."""
    init: str | os.PathLike[str] | None = field(default=None, metadata={"typed_as": str | None})
    """Fine-tune this model: a model file, a run's folder, or one of the included shipped, compact and pyramid. It takes
    the model's preset, at a fifth of the learning rate. Without --minutes or --steps, shipped and pyramid train for
    an hour, and compact for 5 minutes."""
    matching: bool | None = None
    """For paper and compact: compare the two frames along every possible motion and give the network the result, so
    that it learns far sooner. Default: on in compact, off in paper."""
    shares: str | None = None
    """With several datasets, each one's share of the crops, such as 3,1. Default: by their sizes."""
    where: str | None = None
    """Train and validate only on the samples that meet a condition, such as "flow >= 6 and entropy > 5"."""
    synthetic: float | None = None
    """The share of the crops, from 0 to 1, that are synthetic scenes with textures from the dataset. Default: 0 for
    paper and --model, 0.6 for compact, 0.4 for aligned, and 0.5 for the pyramids."""
    validate_on: str | os.PathLike[str] | None = field(default=None, metadata={"typed_as": str | None})
    """Validate on this dataset's validation split, whole, so that runs on different data compare."""
    mixing: bool | None = None
    """For paper and compact: each pixel mixes the kernels around it, and the two frames, by learnt weights, so that it
    can follow an outline and leave out a frame that hides it. Default: on in compact with matching."""
    weights: str | os.PathLike[str] | None = field(default=None, metadata={"typed_as": str | None})
    """For --model: start from these weights, at a fifth of the learning rate. They are safetensors, a run's folder or
    a torch state dict."""
    crop: int | None = None
    """For --model: the side of each crop, in pixels. Default: 224, or as much as the patches allow."""

    def __post_init__(self) -> None:
        require(self.steps is None or self.minutes is None, "give --steps or --minutes, not both")
        for name in ("steps", "minutes", "batch_size", "learning_rate", "grid", "crop"):
            value = getattr(self, name)
            require(value is None or 0 < value < float("inf"), f"{flag_of(name)} must be above 0")
        for name in ("seed", "gradient_weight", "loader_workers"):
            value = getattr(self, name)
            require(value is None or 0 <= value < 2**63, f"{flag_of(name)} must not be negative")
        require(self.synthetic is None or 0 <= self.synthetic <= 1, "--synthetic must be from 0 to 1")
        if self.preset:
            require_choice("preset", self.preset, Preset)
        require_choice("synthesis", self.synthesis, Synthesis)
        require_choice("precision", self.precision, Precision)
        if self.shares is not None:
            match = re.fullmatch(r"[1-9]\d*([,:][1-9]\d*)*", self.shares.replace(" ", ""))
            require(match is not None, "--shares must be whole numbers above 0, such as 3,1")

    @property
    def dataset_shares(self) -> tuple[int, ...] | None:
        if self.shares is None:
            return None
        numbers = re.split("[,:]", self.shares.replace(" ", ""))
        return tuple(int(number) for number in numbers)

    def recipe(self, preset: Preset, patch_size: int, start: Architecture | None = None) -> Recipe:
        """The preset with these options applied, and its crop fitted to the dataset's patches.

        `start` is the architecture of a model to fine-tune.
        """
        base = UNMIXED_COMPACT if preset == "compact" and self._is_unmixed(start) else PRESETS[preset]
        if start:
            require(
                base.architecture.family == start.family,
                f"--init holds no model of preset {preset}; leave --preset out",
            )
            base = replace(
                base, architecture=start, learning_rate=base.learning_rate * FINE_TUNING_RATE, scheduled=True
            )
        shape = self._given("receptive_field", "kernel_size", "matching", "mixing")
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
        changes = self._given("batch_size", "learning_rate", "gradient_weight", "seed", "synthetic")
        if self.synthetic and base.architecture.family == "kernel":
            changes["varied"] = True
        grid = self.grid or min(base.grid, widest)
        return replace(base, architecture=architecture, grid=grid, **changes)

    def custom_recipe(self, architecture: CustomArchitecture, patch_size: int, *, fine_tuning: bool) -> Recipe:
        """Like `recipe`, for a user's own network."""
        base = custom_recipe(architecture)
        if fine_tuning:
            base = replace(base, learning_rate=base.learning_rate * FINE_TUNING_RATE)
        widest = architecture.widest_grid(patch_size, self.crop)
        require(
            widest >= (self.crop or 1),
            f"--crop {self.crop} exceeds the dataset's patches of {patch_size} px; "
            "lower it, or build with a larger --patch-size",
        )
        changes = self._given("batch_size", "learning_rate", "seed", "synthetic")
        return replace(base, grid=self.crop or min(base.grid, widest), **changes)

    def check_for(self, *, custom: bool) -> None:
        """Raises `AdaconvError` for an option that would have no effect on a user's own network, or on a preset."""
        names = PRESETS_ONLY if custom else CUSTOM_ONLY
        given = [flag_of(name) for name in names if getattr(self, name) != getattr(TrainOptions, name)]
        remedy = "it takes --weights and --crop" if custom else "a preset takes --init and --grid"
        require(not given, f"{', '.join(given)} cannot be used {'with' if custom else 'without'} --model; {remedy}")

    def _is_unmixed(self, start: Architecture | None) -> bool:
        if start:
            return not getattr(start, "mixing", False)
        if self.mixing is not None:
            return not self.mixing
        return self.matching is False or self.synthesis != "kernel"

    def _given(self, *names: str) -> dict:
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}
