"""The options of interpolation. Nothing here needs torch."""

from dataclasses import dataclass, field
from fractions import Fraction
from typing import Literal

from adaconv.dataset.settings import DefaultInt
from adaconv.errors import AdaconvError, require, require_choice
from adaconv.files import names_in
from adaconv.model.recipe import Precision, Quality
from adaconv.text import seconds_in

Sound = Literal["stretch", "drop"]
Cuts = Literal["hold", "ignore"]


@dataclass(frozen=True, kw_only=True)
class InferenceOptions:
    """How an `Interpolator` runs its model. Raises `AdaconvError` for a bad value."""

    quality: Quality = "balanced"
    """Trades time for accuracy, in the shipped model and other aligned or pyramid ones. draft uses no model."""
    kernel_stride: int = field(default=DefaultInt(1), metadata={"show_default": False})
    """paper and compact models: estimate kernels 1, 2, 4 or 8 pixels apart. Default: 8 with matching, else 1.
    A model with a mixer always uses 8."""
    half_scale: bool = False
    """Work at half the size, which doubles the motion that a paper or compact model can follow."""
    device: str = "auto"
    """auto (CUDA, then MPS, then the CPU), cpu, cuda, cuda:1 or mps."""
    precision: Precision = "auto"
    """auto uses 16-bit arithmetic where the hardware has it. float32 never does."""
    hold: tuple[str, ...] = field(default=(), repr=False, metadata={"typed_as": list[str], "show_default": False})
    """Cross-fade a part that does not move, such as a see-through logo: WxH+X+Y in pixels, or a picture of the frame's
    size that is white there. Give it again for more."""
    usual_stride: bool = field(default=False, metadata={"flag": False})
    """Take the model's usual stride in place of a `kernel_stride` of 1. It is set if no `kernel_stride` is given."""

    def __post_init__(self) -> None:
        require_choice("quality", self.quality, Quality)
        require_choice("precision", self.precision, Precision)
        require(self.kernel_stride in (1, 2, 4, 8), "--kernel-stride must be 1, 2, 4 or 8")
        object.__setattr__(self, "hold", tuple(names_in(self.hold)))
        if isinstance(self.kernel_stride, DefaultInt):
            object.__setattr__(self, "kernel_stride", 1)
            object.__setattr__(self, "usual_stride", True)
        elif self.kernel_stride != 1:
            object.__setattr__(self, "usual_stride", False)


@dataclass(frozen=True, kw_only=True)
class VideoOptions:
    """What `interpolate_video` makes of a video. Raises `AdaconvError` for a bad value or combination."""

    factor: int | None = None
    """Multiply the frame rate by this. Default: 2."""
    fps: str | float | Fraction | None = field(default=None, metadata={"typed_as": str | None})
    """Convert to this frame rate, such as 60 or 30000/1001."""
    slow: float | None = None
    """Slow down this many times, at the same frame rate."""
    sound: Sound = "stretch"
    """With --slow: stretch the sound, keeping its pitch, or drop it. drop works without --slow too."""
    deinterlace: bool = False
    """Make a frame of each field first; or of film with 3:2 pulldown, get its own frames back."""
    crf: int = 16
    """Quality of the encoding, from 0 to 51: lower is better and larger. 0 is lossless in H.264 and WebP."""
    overwrite: bool = False
    """Replace files that have the output's names."""
    cuts: Cuts = "hold"
    """hold shows the last frame of a shot until the cut; ignore interpolates across it."""
    input_fps: str | float | Fraction | None = field(default=None, metadata={"typed_as": str | None})
    """The frame rate of a source with no clock: numbered images (default: 24) or a bare stream."""
    loop: bool = False
    """Also make the frames from the last picture back to the first."""
    start: str | float | None = field(default=None, metadata={"typed_as": str | None})
    """Begin this far into the source: seconds, or such as 1:30."""
    duration: str | float | None = field(default=None, metadata={"typed_as": str | None})
    """Take only this much of the source."""
    compare: bool = False
    """Put the original on the left of the result."""
    full_colour: bool = False
    """Keep the source's chroma resolution, depth and odd size, though some players refuse them. On with --crf 0."""

    def __post_init__(self) -> None:
        given = sum(value is not None for value in (self.factor, self.fps, self.slow))
        require(given <= 1, "give one of --factor, --fps and --slow")
        require(self.factor is None or 1 <= self.factor <= 64, "--factor must be from 1 to 64")
        require(self.slow is None or 1 <= self.slow <= 64, "--slow must be from 1 to 64")
        require(self.rate is None or 0 < self.rate <= 1000, "--fps must be above 0 and at most 1000")
        require(0 <= self.crf <= 51, "--crf must be from 0 to 51")
        require_choice("sound", self.sound, Sound)
        require_choice("cuts", self.cuts, Cuts)
        require(self.input_rate is None or 0 < self.input_rate <= 1000, "--input-fps must be above 0 and at most 1000")
        start, duration = self.window
        require(duration != 0, "--duration must be above 0")
        require(
            not (self.loop and (start or duration)), "--loop takes the whole source; leave out --start and --duration"
        )

    @property
    def rate(self) -> Fraction | None:
        """`fps` as a fraction. 23.976, 29.97 and 59.94 mean the NTSC rates that they round."""
        return _rate("fps", self.fps)

    @property
    def input_rate(self) -> Fraction | None:
        return _rate("input-fps", self.input_fps)

    @property
    def window(self) -> tuple[Fraction, Fraction | None]:
        """`start` and `duration` in seconds."""
        return _seconds("start", self.start) or Fraction(0), _seconds("duration", self.duration)


def _rate(flag: str, text: object) -> Fraction | None:
    if text is None:
        return None
    try:
        rate = Fraction(str(text))
    except (ValueError, ZeroDivisionError):
        raise AdaconvError(f"--{flag} {text} is not a rate; write 60, 59.94 or 60000/1001") from None
    ntsc = round(rate) * Fraction(1000, 1001)
    return ntsc if rate.denominator > 1 and abs(rate - ntsc) < 0.005 else rate.limit_denominator(10_000)


def _seconds(flag: str, text: object) -> Fraction | None:
    if text is None:
        return None
    seconds = seconds_in(str(text).strip())
    require(seconds is not None, f"--{flag} {text} is not a time; write 90, 1.5 or 1:30")
    return seconds
