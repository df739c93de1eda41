"""The paper's selection over a whole corpus: draw by flow, drop shot boundaries, keep the highest entropy."""

from enum import IntEnum

import numpy as np

from adaconv.dataset.settings import PAPER_SAMPLES, DatasetSettings
from adaconv.pipeline.select.keys import Purpose, draw_keys, uniform

# Histogram distances above which a patch counts as a shot boundary. The default recipe has already
# looked for cuts in the whole frame, so its limit only has to catch the blatant ones.
HISTOGRAM_LIMITS = {"paper": 0.35, "default": 0.7}
LARGE_CORPUS = 10  # videos from which the length of any one is capped


class DropReason(IntEnum):
    CHOSEN = 0
    LONG_VIDEO = 1
    NOT_DRAWN = 2
    SHOT_BOUNDARY = 3
    LOW_ENTROPY = 4

    @property
    def reason(self) -> str:
        return self.name.lower().replace("_", " ")


def sample_count(settings: DatasetSettings, candidates: int) -> int:
    return settings.samples or max(1, min(PAPER_SAMPLES, candidates // 4))


def select(rows: np.ndarray, lengths: np.ndarray, settings: DatasetSettings) -> np.ndarray:
    """The `DropReason` of each candidate. `rows` holds the videos one after another, `lengths` rows of each."""
    pool = cap_long_videos(rows, lengths, settings)
    count = sample_count(settings, len(pool))
    drawn = draw_by_flow(rows, pool, 2 * count)
    within_shot = drop_shot_boundaries(rows, drawn, settings)
    chosen = keep_highest_entropy(rows, within_shot, count)
    return drop_reasons(len(rows), pool, drawn, within_shot, chosen)


def cap_long_videos(rows: np.ndarray, lengths: np.ndarray, settings: DatasetSettings) -> np.ndarray:
    """This and the next three steps return the indices of the rows that they keep."""
    return (
        np.flatnonzero(~_beyond_share(rows["token"], lengths)) if settings.recipe == "default" else np.arange(len(rows))
    )


def draw_by_flow(rows: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
    return among[_highest(draw_keys(rows["token"][among], rows["flow"][among]), count)]


def drop_shot_boundaries(rows: np.ndarray, among: np.ndarray, settings: DatasetSettings) -> np.ndarray:
    return among[rows["histogram_distance"][among] <= HISTOGRAM_LIMITS[settings.recipe]]


def keep_highest_entropy(rows: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
    return among[_highest(rows["entropy"][among], count)]


def drop_reasons(count: int, *survivors: np.ndarray) -> np.ndarray:
    """From the indices that each of the four steps kept."""
    reasons = np.full(count, DropReason.LONG_VIDEO, np.uint8)
    following = (DropReason.NOT_DRAWN, DropReason.SHOT_BOUNDARY, DropReason.LOW_ENTROPY, DropReason.CHOSEN)
    for kept, reason in zip(survivors, following, strict=True):
        reasons[kept] = reason
    return reasons


def _highest(values: np.ndarray, count: int) -> np.ndarray:
    """Indices of the `count` highest values, in rising order of index. The earlier of equals wins."""
    if count >= len(values):
        return np.arange(len(values))
    bound = np.partition(values, -count)[-count]
    above = np.flatnonzero(values > bound)
    return np.sort(np.concatenate([above, np.flatnonzero(values == bound)[: count - len(above)]]))


def length_cap(lengths: np.ndarray) -> int:
    """The most candidates that one video may bring: a tenth of the pool, or three videos' worth."""
    cap, videos = int(lengths.max(initial=0)), np.count_nonzero(lengths)
    if videos < LARGE_CORPUS:
        return cap
    share = max(0.1, 3 / videos)
    while (allowed := int(share * np.minimum(lengths, cap).sum())) < cap:
        cap = allowed
    return cap


def _beyond_share(token: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Marks the candidates that thinning the longest videos evenly, down to the cap, removes."""
    beyond, cap = np.zeros(len(token), bool), length_cap(lengths)
    for end, length in zip(np.cumsum(lengths), lengths, strict=True):
        if length > cap:
            start = end - length
            beyond[start + _highest(uniform(token[start:end], Purpose.THIN), length - cap)] = True
    return beyond
