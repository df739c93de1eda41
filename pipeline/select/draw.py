"""The paper's selection over a whole corpus: draw by flow, drop shot boundaries, keep the highest entropy."""

from enum import IntEnum

import numpy as np

from adaconv.dataset.settings import PAPER_SAMPLES, DatasetSettings
from adaconv.pipeline.select.keys import Purpose, draw_keys, uniform

# Histogram distances above which a patch counts as a shot boundary. The default recipe has already
# looked for cuts in the whole frame, so its limit only has to catch the blatant ones.
HISTOGRAM_LIMITS = {"paper": 0.35, "default": 0.7}
LARGE_CORPUS = 10  # videos from which the length of any one is capped
CAP_SHARE = 0.1  # of all candidates, that one video may bring
CAP_VIDEOS = 3  # or as many as this number of average videos bring, if that is more
CANDIDATES_PER_SAMPLE = 4  # without --samples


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
    if settings.samples:
        return settings.samples
    return max(1, min(PAPER_SAMPLES, candidates // CANDIDATES_PER_SAMPLE))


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
    if settings.recipe != "default":
        return np.arange(len(rows))
    return np.flatnonzero(~_beyond_share(rows["token"], lengths))


def draw_by_flow(rows: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
    keys = draw_keys(rows["token"][among], rows["flow"][among])
    return among[_highest(keys, count)]


def drop_shot_boundaries(rows: np.ndarray, among: np.ndarray, settings: DatasetSettings) -> np.ndarray:
    return among[rows["histogram_distance"][among] <= HISTOGRAM_LIMITS[settings.recipe]]


def keep_highest_entropy(rows: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
    return among[_highest(rows["entropy"][among], count)]


def drop_reasons(count: int, *survivors: np.ndarray) -> np.ndarray:
    """From the indices that each of the four steps kept. A row is dropped by the step after the last that kept it."""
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
    equal = np.flatnonzero(values == bound)
    return np.sort(np.concatenate([above, equal[: count - len(above)]]))


def length_cap(lengths: np.ndarray) -> int:
    """The most candidates that one video may bring: a tenth of the pool, or three videos' worth."""
    cap = int(lengths.max(initial=0))
    videos = np.count_nonzero(lengths)
    if videos < LARGE_CORPUS:
        return cap
    share = max(CAP_SHARE, CAP_VIDEOS / videos)
    while True:  # a lower cap shrinks the pool, which may lower the cap again
        allowed = int(share * np.minimum(lengths, cap).sum())
        if allowed >= cap:
            return cap
        cap = allowed


def _beyond_share(token: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Marks the candidates that thinning the longest videos evenly, down to the cap, removes."""
    beyond = np.zeros(len(token), bool)
    cap = length_cap(lengths)
    for end, length in zip(np.cumsum(lengths), lengths, strict=True):
        if length > cap:
            start = end - length
            lots = uniform(token[start:end], Purpose.THIN)
            beyond[start + _highest(lots, length - cap)] = True
    return beyond
