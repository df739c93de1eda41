"""Every option of training and interpolation, and the presets. Nothing here needs torch."""

from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Literal, get_args

from adaconv.errors import AdaconvError, require

Preset = Literal["paper", "compact", "aligned"]
Synthesis = Literal["kernel", "direct"]
Quality = Literal["fast", "balanced", "best"]
Precision = Literal["auto", "float32"]
Sound = Literal["stretch", "drop"]


def _require_choice(name: str, value: object, choices: object) -> None:
    require(value in get_args(choices), f"--{name} must be one of {', '.join(map(str, get_args(choices)))}")


@dataclass(frozen=True, kw_only=True)
class KernelArchitecture:
    """The paper's network; the defaults are Table 1."""

    channels: tuple[int, int, int, int] = (32, 64, 128, 256)
    hidden: int = 2048
    receptive_field: int = 79
    kernel_size: int = 41
    synthesis: Synthesis = "kernel"
    normalise: bool = False  # the first layer sees each 7x7 window less its mean, over its contrast
    centre_peak: bool = False  # the last layer starts as a central peak and blobs, not from Xavier

    def __post_init__(self) -> None:
        side, size = self.receptive_field, self.kernel_size
        require(side >= 55 and side % 8 == 7, "--receptive-field must be 55, 63, 71, 79, 87 or so on in eights")
        require(size % 2 == 1 and 3 <= size <= side - 2, f"--kernel-size must be odd, from 3 to {side - 2}")


@dataclass(frozen=True, kw_only=True)
class AlignedArchitecture:
    channels: tuple[int, int, int, int] = (32, 64, 96, 128)  # at 1/2, 1/4, 1/8 and 1/16 of the size


Architecture = KernelArchitecture | AlignedArchitecture


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """All that decides a run's weights, besides its data and its length."""

    architecture: Architecture
    batch_size: int
    learning_rate: float
    grid: int
    gradient_weight: float = 1.0
    optimiser: Literal["adamax", "muon"] = "muon"
    scheduled: bool = True  # warm up, then decay to zero
    clip: float | None = None  # largest gradient norm
    seed: int = 0


PRESETS: dict[Preset, Recipe] = {
    "paper": Recipe(
        architecture=KernelArchitecture(),
        batch_size=128,
        learning_rate=1e-3,
        grid=1,
        optimiser="adamax",
        scheduled=False,
    ),
    "compact": Recipe(
        architecture=KernelArchitecture(channels=(16, 32, 64, 128), hidden=256, normalise=True, centre_peak=True),
        batch_size=8,
        learning_rate=4e-3,
        grid=9,
    ),
    "aligned": Recipe(
        architecture=AlignedArchitecture(), batch_size=6, learning_rate=1.5e-3, grid=36, gradient_weight=0, clip=1.0
    ),
}
DEFAULT_STEPS = 200_000  # of `paper`: about 100 passes over 250,000 samples
DEFAULT_MINUTES = {"compact": 5.0, "aligned": 60.0}


@dataclass(frozen=True, kw_only=True)
class TrainOptions:
    """An option left at None takes its preset's value."""

    preset: Preset | None = None
    """Default: paper on CUDA, compact elsewhere."""
    steps: int | None = None
    """Train until this many steps are done, counting those of earlier runs in the same --out."""
    minutes: float | None = None
    """Or until this much time is spent. Default: 200,000 steps (paper), 5 (compact), 60 (aligned)."""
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

    def __post_init__(self) -> None:
        require(self.steps is None or self.minutes is None, "give --steps or --minutes, not both")
        for name in ("steps", "minutes", "batch_size", "learning_rate", "grid"):
            value = getattr(self, name)
            require(value is None or 0 < value < float("inf"), f"--{name.replace('_', '-')} must be above 0")
        for name in ("seed", "gradient_weight", "loader_workers"):
            require(0 <= (getattr(self, name) or 0) < 2**63, f"--{name.replace('_', '-')} must not be negative")
        _require_choice("preset", self.preset or "paper", Preset)
        _require_choice("synthesis", self.synthesis, Synthesis)
        _require_choice("precision", self.precision, Precision)

    def recipe(self, preset: Preset, patch_size: int) -> Recipe:
        """The preset with these options applied, and its crop fitted to the dataset's patches."""
        base = PRESETS[preset]
        architecture, shape = base.architecture, self._given("receptive_field", "kernel_size")
        if isinstance(architecture, KernelArchitecture):
            if self.synthesis == "direct":  # it must see the colours that it is to predict
                shape |= {"synthesis": "direct", "normalise": False, "centre_peak": False}
            architecture = replace(architecture, **shape)
            widest = (patch_size - architecture.receptive_field) // 8 + 1
        else:
            require(
                not shape and self.synthesis == "kernel",
                "--receptive-field, --kernel-size and --synthesis apply to the presets paper and compact",
            )
            require((self.grid or 4) % 4 == 0, "--grid counts 4x4 blocks for `aligned`; give a multiple of 4")
            widest = patch_size // 16 * 4
        require(
            widest >= (self.grid or 1),
            f"the dataset's patches of {patch_size} px are too small for this network and grid; "
            "lower --grid or --receptive-field, or build with a larger --patch-size",
        )
        changes = self._given("batch_size", "learning_rate", "gradient_weight", "seed")
        return replace(base, architecture=architecture, grid=self.grid or min(base.grid, widest), **changes)

    def _given(self, *names: str) -> dict:
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}


@dataclass(frozen=True, kw_only=True)
class InferenceOptions:
    quality: Quality = "balanced"
    """Trades time for accuracy, in aligned models."""
    kernel_stride: int = 1
    """paper and compact models: estimate kernels on every 2nd, 4th or 8th pixel and interpolate them."""
    half_scale: bool = False
    """Work at half the size, which doubles the motion that a paper or compact model can follow."""
    device: str = "auto"
    """auto (CUDA, then MPS, then the CPU), cpu, cuda, cuda:1 or mps."""
    precision: Precision = "auto"
    """auto mixes in 16-bit arithmetic where the hardware has it."""

    def __post_init__(self) -> None:
        _require_choice("quality", self.quality, Quality)
        _require_choice("precision", self.precision, Precision)
        require(self.kernel_stride in (1, 2, 4, 8), "--kernel-stride must be 1, 2, 4 or 8")


@dataclass(frozen=True, kw_only=True)
class VideoOptions:
    factor: int | None = None
    """Multiply the frame rate by this. Default: 2."""
    fps: str | float | Fraction | None = field(default=None, metadata={"typed_as": str | None})
    """Convert to this frame rate, such as 60 or 30000/1001."""
    slow: float | None = None
    """Slow down this many times, at the same frame rate."""
    sound: Sound = "stretch"
    """With --slow: stretch the sound, keeping its pitch, or drop it. drop works without --slow too."""
    deinterlace: bool = False
    """Make a frame of each field first."""
    crf: int = 16
    """Quality of the encoding: lower is better and larger, 0 is lossless in H.264."""
    overwrite: bool = False
    """Replace the output video if it exists."""

    def __post_init__(self) -> None:
        given = sum(value is not None for value in (self.factor, self.fps, self.slow))
        require(given <= 1, "give one of --factor, --fps and --slow")
        require(self.factor is None or 1 <= self.factor <= 64, "--factor must be from 1 to 64")
        require(self.slow is None or 1 <= self.slow <= 64, "--slow must be from 1 to 64")
        require(self.rate is None or 0 < self.rate <= 1000, "--fps must be above 0 and at most 1000")
        require(0 <= self.crf <= 51, "--crf must be from 0 to 51")
        _require_choice("sound", self.sound, Sound)

    @property
    def rate(self) -> Fraction | None:
        """`fps` as a fraction. 23.976, 29.97 and 59.94 mean the NTSC rates that they round."""
        if self.fps is None:
            return None
        try:
            rate = Fraction(str(self.fps))
        except (ValueError, ZeroDivisionError):
            raise AdaconvError(f"--fps {self.fps} is not a rate; write 60, 59.94 or 60000/1001") from None
        ntsc = round(rate) * Fraction(1000, 1001)
        return ntsc if rate.denominator > 1 and abs(rate - ntsc) < 0.005 else rate.limit_denominator(10_000)
