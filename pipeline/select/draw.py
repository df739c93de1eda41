"""The paper's selection over a whole corpus: draw by flow, drop shot boundaries, keep the highest entropy."""

from enum import IntEnum
from functools import partial

import numpy as np

from adaconv.dataset.settings import DatasetSettings, sample_count
from adaconv.pipeline.extract.keys import Columns, Purpose, keys_for, uniform
from adaconv.pipeline.extract.rules import Rules

LARGE_CORPUS = 10  # videos from which the length of any one is capped
CAP_SHARE = 0.1  # of all candidates, that one video may bring
CAP_VIDEOS = 3  # one video may bring as many candidates as this many average ones, if that is more than `CAP_SHARE`


class DropReason(IntEnum):
    CHOSEN = 0
    LONG_VIDEO = 1
    NOT_DRAWN = 2
    SHOT_BOUNDARY = 3
    OUTRANKED = 4


def select(columns: Columns, lengths: np.ndarray, settings: DatasetSettings, rules: Rules) -> np.ndarray:
    """The `DropReason` of each candidate. `columns` has the videos one after another, `lengths` rows of each."""
    tokens = columns["token"]
    pool = cap_long_videos(tokens, lengths) if rules.caps_long_videos else np.arange(len(tokens))
    count = sample_count(settings, len(pool))
    keys = keys_for(settings.draw, columns)
    keep = partial(keep_balanced, lengths, settings.balance) if settings.balance else keep_highest
    drawn = keep(keys, pool, 2 * count)
    within_shot = drawn[columns["histogram_distance"][drawn] <= rules.histogram_limit]
    chosen = keep(keys if settings.rank == "none" else columns[settings.rank], within_shot, count)
    return drop_reasons(len(tokens), pool, drawn, within_shot, chosen)


def cap_long_videos(tokens: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The indices of the candidates that are left when the longest videos are thinned evenly, down to the cap."""
    kept = np.ones(len(tokens), bool)
    cap = length_cap(lengths)
    for end, length in zip(np.cumsum(lengths), lengths, strict=True):
        if length > cap:
            start = end - length
            lots = uniform(tokens[start:end], Purpose.THIN)
            kept[start + _highest(lots, length - cap)] = False
    return np.flatnonzero(kept)


def keep_highest(values: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
    """Those `count` of the indices `among` whose values are highest."""
    return among[_highest(values[among], count)]


def keep_balanced(lengths: np.ndarray, balance: float, values: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
    """As `keep_highest`, but each video's highest comes first, and none gets over `balance` times the mean.

    If that leaves too few, the videos that have more give them in turn.
    """
    videos = np.searchsorted(np.cumsum(lengths), among, side="right")
    order = np.lexsort((-values[among], videos))
    among, videos = among[order], videos[order]
    places = np.arange(len(among)) - np.searchsorted(videos, videos)  # within its video, from 0 for the highest
    mean = count / max(1, len(np.unique(videos)))
    cap = max(1, int(balance * mean))
    turns = np.where(places < cap, np.minimum(places, 1), places)
    return np.sort(among[np.lexsort((-values[among], turns))[:count]])


def drop_reasons(count: int, *survivors: np.ndarray) -> np.ndarray:
    """From the indices that each of the four steps kept. A row is dropped by the step after the last that kept it."""
    reasons = np.full(count, DropReason.LONG_VIDEO, np.uint8)
    following = (DropReason.NOT_DRAWN, DropReason.SHOT_BOUNDARY, DropReason.OUTRANKED, DropReason.CHOSEN)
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
