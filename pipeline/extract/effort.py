"""Roughly how much work each step of a build is, for telling the time left.

The unit is a millisecond of one core on the machine where these were measured. Only their ratios matter.
"""

from adaconv.dataset.settings import DatasetSettings
from adaconv.pipeline.extract.opening import Extent
from adaconv.pipeline.extract.rules import Rules

DECODING = 4e-6  # for each pixel of the source
JUDGING = 2.0  # for each frame
CUTTING = 7e-6  # for each byte of a sample
MEASURING = 1.6  # for each triplet of a sample
SIMPLE_FLOW = 300.0  # the same, in the paper recipe
WRITING = 1.5e-5  # for each byte of a sample, in a dataset that is larger than memory
CHECKING = 1.5e-6  # for each byte of a shard


def candidates_in(frames: float, settings: DatasetSettings) -> float:
    """If no filter drops any. A gap that adapts is taken to be 1."""
    gap = settings.frame_gap if isinstance(settings.frame_gap, int) else 1
    return frames / ((settings.frames - 1) * gap + 1) * settings.patches_per_triplet


def of_mining(extent: Extent, settings: DatasetSettings, rules: Rules) -> float:
    measuring = (SIMPLE_FLOW if rules.mining.by_simple_flow else MEASURING) * (settings.frames - 2)
    patches = candidates_in(extent.frames, settings)
    return of_cutting(extent.pixels, patches, settings) + JUDGING * extent.frames + measuring * patches


def of_cutting(pixels: float, samples: float, settings: DatasetSettings) -> float:
    """Of decoding so many pixels, and cutting so many samples from them."""
    return DECODING * pixels + CUTTING * samples * settings.sample_bytes


def of_writing(samples: float, settings: DatasetSettings) -> float:
    return WRITING * samples * settings.sample_bytes
