"""Every family of network, and the recipes that --preset names. Nothing here needs torch."""

from dataclasses import asdict, replace
from typing import Literal

from adaconv.model.aligned import AlignedArchitecture
from adaconv.model.custom import CUSTOM, CustomArchitecture
from adaconv.model.paper import KernelArchitecture
from adaconv.model.pyramid import PyramidArchitecture
from adaconv.model.recipe import Architecture, Recipe

ARCHITECTURES: tuple[type[Architecture], ...] = (KernelArchitecture, AlignedArchitecture, PyramidArchitecture)

Preset = Literal["paper", "compact", "aligned", "pyramid", "pyramid-large"]
# Preset `compact` without its mixer, or without matching.
UNMIXED_COMPACT = Recipe(
    architecture=KernelArchitecture(
        channels=(16, 32, 64, 128), hidden=256, normalise=True, centre_peak=True, matching=True
    ),
    batch_size=8,
    learning_rate=4e-3,
    grid=9,
    varied=True,
    synthetic=0.6,
)
PRESETS: dict[Preset, Recipe] = {
    "paper": Recipe(
        architecture=KernelArchitecture(),
        batch_size=128,
        learning_rate=1e-3,
        grid=1,
        optimiser="adamax",
        scheduled=False,
    ),
    # With matching, the trunk adds little, and its time is better spent on the mixer.
    "compact": replace(
        UNMIXED_COMPACT,
        architecture=replace(UNMIXED_COMPACT.architecture, channels=(8, 16, 32, 64), hidden=64, mixing=True),
        batch_size=4,
        grid=13,
        gradient_weight=0,
        clip=1.0,
    ),
    "aligned": Recipe(
        architecture=AlignedArchitecture(),
        batch_size=6,
        learning_rate=1.5e-3,
        grid=36,
        gradient_weight=0,
        clip=1.0,
        synthetic=0.4,
    ),
    "pyramid": Recipe(
        architecture=PyramidArchitecture(),
        batch_size=6,
        learning_rate=2e-3,
        grid=32,
        gradient_weight=0,
        clip=1.0,
        synthetic=0.5,
    ),
    "pyramid-large": Recipe(
        architecture=PyramidArchitecture(channels=(96, 32, 48), layers=(8, 4, 4)),
        batch_size=16,
        learning_rate=1.5e-3,
        grid=48,
        gradient_weight=0,
        clip=1.0,
        synthetic=0.5,
    ),
}
DEFAULT_STEPS = 200_000  # of `paper`: about 100 passes over 250,000 samples
RECOMMENDED = "--matching --grid 9 --batch-size 8 --learning-rate 0.0002"  # flags for `paper`
DEFAULT_CROP = 224  # pixels, for a user's own network
DEFAULT_MINUTES = {CUSTOM: 60.0, "compact": 5.0, "aligned": 60.0, "pyramid": 60.0, "pyramid-large": 240.0}


def custom_recipe(architecture: CustomArchitecture) -> Recipe:
    """For a user's own network. Flow networks have rare gradients a hundred times the usual, so those are clipped."""
    return Recipe(
        architecture=architecture,
        batch_size=8,
        learning_rate=3e-4,
        grid=architecture.widest_grid(DEFAULT_CROP, None),
        gradient_weight=0,
        optimiser="adamw",
        clip=1.0,
    )


def nearest_preset(architecture: Architecture) -> Preset:
    """The preset of the same family that has the most sizes in common with it."""

    def sizes_in_common(preset: Preset) -> int:
        forms = [PRESETS[preset], UNMIXED_COMPACT] if preset == "compact" else [PRESETS[preset]]
        return max(len(asdict(form.architecture).items() & asdict(architecture).items()) for form in forms)

    same_kind = [name for name, recipe in PRESETS.items() if recipe.architecture.family == architecture.family]
    return max(same_kind, key=sizes_in_common)
