"""The settings that decide which samples a dataset holds, and the shape and number of samples that follow from them."""

import math
import re
from dataclasses import dataclass, field, fields
from functools import lru_cache
from typing import Literal, NamedTuple, cast

from adaconv.errors import AdaconvError, require, require_choice
from adaconv.files import names_in
from adaconv.text import one_line

CHANNELS = 3  # red, green and blue
NOUNS = {3: "triplets", 5: "quintuplets", 7: "septuplets", 9: "nonuplets"}  # for each number of frames

RecipeName = Literal["default", "paper", "vimeo"]
Draw = Literal["flow", "uniform", "spread"]
Rank = Literal["entropy", "sharpness", "none"]

PAPER_SAMPLES = 250_000
CANDIDATES_PER_SAMPLE = 4  # without --samples, one candidate in this many becomes a sample
MAX_FRAME_GAP = 8  # frames
SHORT_SIDE = 720  # pixels, after rescaling: the default, and the size at which cuts and fades are judged
NATIVE, FIT = "native", "fit"  # the values of --short-side that are no number
SMALLEST_PATCH, LARGEST_SIDE = 32, 4320  # pixels

# The settings that a recipe stands for, unless they are given.
RECIPE_SETTINGS = {"vimeo": {"patch_size": "448x256", "short_side": FIT, "rank": "none", "balance": 2.0}}


class Default:
    """Marks an option's default, which can so be told from the same value given by the caller."""


class DefaultInt(Default, int):
    pass


class DefaultFloat(Default, float):
    pass


class DefaultStr(Default, str):
    pass


class SampleShape(NamedTuple):
    frames: int
    height: int
    width: int

    @property
    def array(self) -> tuple[int, int, int, int]:
        """The shape of its uint8 pixels."""
        return (*self, CHANNELS)

    @property
    def bytes(self) -> int:
        return math.prod(self.array)

    @property
    def side(self) -> int:
        """Of the largest square that a frame holds."""
        return min(self.width, self.height)

    @property
    def noun(self) -> str:
        """In the plural."""
        return NOUNS[self.frames]

    @property
    def size(self) -> str:
        return f"{self.width}x{self.height}"


@dataclass(frozen=True, kw_only=True)
class DatasetSettings:
    """What `build_dataset` keeps. The same videos and settings give the same samples in the same order.

    Raises `AdaconvError` for a value out of range.
    """

    samples: int | None = None
    """Samples in all splits together. Default: 250,000 or a quarter of the candidates, if that is less."""
    patches_per_triplet: int = 1
    """Candidates cut from each group of frames. Raise it when there is little footage."""
    seed: int = 0
    """Decides the patches' places, the draw, the split and the order."""
    recipe: RecipeName = "default"
    """`paper` follows the paper to the letter; `default` adds filters and is far faster. `vimeo` is `default` with
    --patch-size 448x256 --short-side fit --rank none --balance 2."""
    patch_size: int | str = field(default=DefaultInt(150), metadata={"typed_as": str})
    """Side of a stored patch in pixels, or its width and height, such as 448x256."""
    validation_share: float = 0.1
    """Share of the samples to hold out, as whole videos."""
    min_lines: int = 240
    """Reject videos whose short side is under this many pixels. The paper recipe rejects none."""
    max_flow: float = 40.0
    """Drop patches that move more pixels than this from any frame to the next but one. The paper recipe drops none."""
    time_tolerance: float = field(default=0.1, metadata={"since": 2})
    """Drop patches with a frame further than this from half-way between its neighbours. The paper recipe drops none."""
    frame_gap: int | str = field(default=1, metadata={"typed_as": str, "since": 2})
    """Take every Nth frame, up to 8, for slow footage. `auto` widens the gap where motion is small."""
    frames: int = field(default=3, metadata={"since": 4})
    """Frames in a sample: 3, 5, 7 or 9."""
    short_side: int | str = field(default=DefaultInt(SHORT_SIDE), metadata={"typed_as": str, "since": 4})
    """Rescale each video so that its short side has this many pixels. `native` keeps each at its own size, and `fit`
    makes each just large enough to hold a patch."""
    draw: Draw = field(default="flow", metadata={"since": 4})
    """What the draw of twice --samples is weighted by. `spread` favours things that move against each other."""
    rank: Rank = field(default=cast(Rank, DefaultStr("entropy")), metadata={"since": 4})
    """Of the patches that are drawn, keep those that are highest in this. `none` keeps the first to be drawn."""
    balance: float = field(default=DefaultFloat(0), metadata={"since": 5})
    """Take a sample from every video, and from none more than this many times the mean, unless the others have run
    out. 0 sets no limit."""
    where: str = field(default="", metadata={"since": 4, "show_default": False})
    """Draw only from candidates that meet this condition on their columns, such as "flow >= 6 and entropy > 5"."""
    exclude: tuple[str, ...] = field(default=(), metadata={"typed_as": list[str], "since": 4, "show_default": False})
    """Leave out a video, named by its id, URL, path, file name or folder. Give it again for more."""
    skip_filter: tuple[str, ...] = field(
        default=(), metadata={"typed_as": list[str], "since": 4, "show_default": False}
    )
    """Keep what a filter would drop. Name it by its reason, such as copied-middle. Give it again for more."""

    def __post_init__(self) -> None:
        require(self.samples is None or self.samples >= 1, "--samples must be at least 1")
        require(1 <= self.patches_per_triplet <= 256, "--patches-per-triplet must be from 1 to 256")
        require(0 <= self.seed < 2**63, "--seed must be from 0 to 2**63 - 1")
        require_choice("recipe", self.recipe, RecipeName)
        for name, value in RECIPE_SETTINGS.get(self.recipe, {}).items():
            if isinstance(getattr(self, name), Default):
                object.__setattr__(self, name, value)
        require(self.frames in NOUNS, "--frames must be 3, 5, 7 or 9")
        self._settle_sizes()
        require(0 <= self.validation_share < 1, "--validation-share must be at least 0 and under 1")
        require(self.min_lines >= 0, "--min-lines must not be negative")
        require(self.max_flow > 0, "--max-flow must be above 0")
        require(0 < self.time_tolerance <= 0.5, "--time-tolerance must be above 0 and at most 0.5")
        gap = str(self.frame_gap).strip().lower()
        require(
            gap in ("auto", *map(str, range(1, MAX_FRAME_GAP + 1))),
            f"--frame-gap must be auto, or from 1 to {MAX_FRAME_GAP}",
        )
        object.__setattr__(self, "frame_gap", gap if gap == "auto" else int(gap))
        require_choice("draw", self.draw, Draw)
        require_choice("rank", self.rank, Rank)
        require(self.balance == 0 or 1 <= self.balance < math.inf, "--balance must be 1 or more, or 0 for no limit")
        self._respell("balance", float(self.balance))
        object.__setattr__(self, "where", one_line(self.where))
        object.__setattr__(self, "exclude", tuple(sorted(set(names_in(self.exclude)) - {""})))
        skipped = {filter_name(name) for names in names_in(self.skip_filter) for name in names.split(",")}
        object.__setattr__(self, "skip_filter", tuple(sorted(skipped - {""})))

    def _settle_sizes(self) -> None:
        """Check them, and spell each in one way."""
        side = str(self.short_side).strip().lower()
        is_number = side.isdecimal() and SMALLEST_PATCH <= int(side) <= LARGEST_SIDE and int(side) % 2 == 0
        require(
            is_number or side in (NATIVE, FIT),
            f"--short-side must be native, fit, or an even number from {SMALLEST_PATCH} to {LARGEST_SIDE}",
        )
        self._respell("short_side", int(side) if is_number else side)

        width, height = _sides_of(self.patch_size)
        limit = int(side) if is_number else LARGEST_SIDE
        require(
            SMALLEST_PATCH <= min(width, height) <= limit and max(width, height) <= 2 * LARGEST_SIDE,
            f"--patch-size must be from {SMALLEST_PATCH} to {limit} on its short side, to fit in --short-side {side}",
        )
        self._respell("patch_size", width if width == height else f"{width}x{height}")

    def _respell(self, name: str, value: float | str) -> None:
        """A default stays one, so that `replace` with another recipe gets that recipe's."""
        if not isinstance(getattr(self, name), Default):
            object.__setattr__(self, name, value)

    @property
    def lines(self) -> int:
        """The least short side that a video is rescaled to; 0 if each keeps its own."""
        if self.short_side == NATIVE:
            return 0
        return self.shape.side if self.short_side == FIT else int(self.short_side)

    @property
    def shape(self) -> SampleShape:
        width, height = _sides_of(self.patch_size)
        return SampleShape(self.frames, height, width)

    @property
    def sample_bytes(self) -> int:
        return self.shape.bytes


@lru_cache
def _sides_of(patch_size: int | str) -> tuple[int, int]:
    """The width and the height."""
    found = re.fullmatch(r"\s*(\d+)\s*(?:[xX\N{MULTIPLICATION SIGN}]\s*(\d+)\s*)?", str(patch_size))
    if not found:
        raise AdaconvError(f"--patch-size {patch_size} is no size; write a side such as 256, or WIDTHxHEIGHT")
    return int(found[1]), int(found[2] or found[1])


def filter_name(reason: str) -> str:
    """A reason for dropping something, as --skip-filter spells it."""
    return re.sub(r"[\s_-]+", "-", reason.strip().lower())


def settings_of(format_version: int) -> list[str]:
    """The names of the settings that this version of the format has."""
    return [one.name for one in fields(DatasetSettings) if one.metadata.get("since", 1) <= format_version]


def first_format(settings: DatasetSettings) -> dict[str, int]:
    """For each setting that is not at its default, as a message names it, the first format that has it."""
    changed = [one for one in fields(settings) if getattr(settings, one.name) != one.default]
    formats = {"--recipe vimeo": 5} if settings.recipe == "vimeo" else {}
    formats |= {flag_of(one.name): one.metadata.get("since", 1) for one in changed}
    if settings.short_side == FIT:
        formats[f"--short-side {FIT}"] = 5
    return formats


def flag_of(setting: str) -> str:
    return f"--{setting.replace('_', '-')}"


def value_text(value: object) -> str:
    """A setting's value, for a message."""
    if value is None:
        return "the default"
    text = ",".join(value) if isinstance(value, tuple) else str(value)
    return f'"{text}"' if " " in text or not text else text


def candidates_in(frames: float, settings: DatasetSettings) -> float:
    """If no filter drops any. A gap that adapts is taken to be 1."""
    gap = settings.frame_gap if isinstance(settings.frame_gap, int) else 1
    return frames / ((settings.frames - 1) * gap + 1) * settings.patches_per_triplet


def sample_count(settings: DatasetSettings, candidates: int) -> int:
    if settings.samples:
        return settings.samples
    return max(1, min(PAPER_SAMPLES, candidates // CANDIDATES_PER_SAMPLE))
