"""Finding the videos that share footage.

A video's fingerprint is the perceptual hashes of its distinct views, which survive rescaling, regrading and trimming.
To compare them, views are sorted by some of their bits, which puts similar ones next to each other, and only neighbours
are compared. That is repeated with other bits. So the work grows with the number of views, not its square.
"""

import cv2
import numpy as np

from adaconv.pipeline.extract.thresholds import ViewLimits
from adaconv.pipeline.workspace import VIEW

GRID = 18  # cells a side: the 16 that give bits, and a border

SAME_VIEW = 152  # bits of 512 that may differ. Unrelated views differ in about 256; higher joins more videos
HASH_BITS = 512  # in a view's hash
KEY_BITS = 32  # of the hash, by which one sort orders the views
SORTS = 24  # of all the views, each by other bits; more miss fewer matches, and take longer
NEIGHBOURS = 3  # that each view is compared with in one sort, at least
# Comparisons in each sort. A small corpus spends them on more neighbours, and so finds the weaker likeness of a
# shared room.
AFFORDABLE_COMPARISONS = 300_000
SHARED_SHARE = 0.25  # two videos are joined if this share of either one's triplets show the same views; a logo is less
SHARED_TRIPLETS = 100  # two videos are also joined if this many of either one's triplets show the same views


class Fingerprint:
    """Collects a video's distinct views."""

    def __init__(self, limits: ViewLimits) -> None:
        self._limits = limits
        self._hashes: list[np.ndarray] = []
        self._triplets: list[int] = []
        self._last = np.zeros(8, np.uint64)

    def add(self, thumbnail: np.ndarray) -> None:
        """Count a grey frame, without its black bars, of a triplet that passed the filter."""
        bits = perceptual_hash(thumbnail, self._limits)
        if bits is None:
            return
        if self._hashes and np.bitwise_count(bits ^ self._last).sum() <= self._limits.new_view:
            self._triplets[-1] += 1
            return
        if len(self._hashes) == self._limits.most_views:
            self._merge_neighbours()
        self._hashes.append(bits)
        self._triplets.append(1)
        self._last = bits

    def _merge_neighbours(self) -> None:
        """Halve the number of views: the first of each pair stands for both."""
        self._hashes = self._hashes[::2]
        self._triplets = np.reshape(self._triplets, (-1, 2)).sum(1).tolist()

    def views(self) -> np.ndarray:
        return np.array(list(zip(self._hashes, self._triplets, strict=True)), VIEW)


def perceptual_hash(grey: np.ndarray, limits: ViewLimits) -> np.ndarray | None:
    """512 bits: on a grid of 16x16 cells, the signs of two second differences. None for a plain picture.

    Each bit depends on one small area, so a person in front of a fixed camera changes only some.
    """
    if min(grey.shape) < GRID:
        return None
    cells = cv2.resize(grey.astype(np.float32), (GRID, GRID), interpolation=cv2.INTER_AREA)
    peaks = (cells - cv2.blur(cells, (3, 3)))[1:-1, 1:-1]
    saddles = np.diff(np.diff(cells[1:, 1:], axis=0), axis=1)
    if np.count_nonzero(np.abs(peaks) < limits.flat) > limits.plain_share * peaks.size:
        return None
    return np.packbits(np.stack([peaks, saddles]) > 0).view(np.uint64)


def find_links(fingerprints: dict[str, np.ndarray]) -> list[tuple[str, str]]:
    """From each video's `VIEW` rows, the pairs of videos that share footage."""
    ids = sorted(fingerprints)
    return [(ids[one], ids[other]) for one, other in _pairs_that_share_footage([fingerprints[video] for video in ids])]


def _pairs_that_share_footage(fingerprints: list[np.ndarray]) -> list[tuple[int, int]]:
    """A video is known here by its place in the list."""
    count = len(fingerprints)
    views = np.concatenate([np.empty(0, VIEW), *fingerprints])
    owners = np.repeat(np.arange(count), [len(fingerprint) for fingerprint in fingerprints])
    view, other_video = _similar_views(np.ascontiguousarray(views["hash"]), owners, count)

    # Each pair of videos is packed into one number, so that NumPy can count by pair.
    pairs, pair_of_view = np.unique(owners[view] * count + other_video, return_inverse=True)
    first, second = np.divmod(pairs, max(1, count))
    shared_triplets = np.bincount(pair_of_view, weights=views["triplets"][view])
    all_triplets = np.bincount(owners, weights=views["triplets"], minlength=count)
    enough = shared_triplets >= np.minimum(SHARED_SHARE * all_triplets[first], SHARED_TRIPLETS)
    return list(zip(first[enough].tolist(), second[enough].tolist(), strict=True))


def _similar_views(hashes: np.ndarray, owners: np.ndarray, videos: int) -> tuple[np.ndarray, np.ndarray]:
    """Distinct pairs of a view and another video that has one like it."""
    random = np.random.default_rng(0)
    words = np.ascontiguousarray(hashes.T)  # (8, views)
    neighbours = max(NEIGHBOURS, AFFORDABLE_COMPARISONS // max(1, len(hashes)))
    pairs = np.empty(0, np.int64)  # each packed as view * videos + other video
    for _ in range(SORTS):
        order = _order_by_bits(words, random.choice(HASH_BITS, KEY_BITS, replace=False).tolist())
        ranked = np.ascontiguousarray(hashes[order].T)
        ranked_owners = owners[order]
        found = [pairs]
        for distance in range(1, min(len(order), neighbours + 1)):
            different = np.bitwise_count(ranked[:, distance:] ^ ranked[:, :-distance]).sum(0, dtype=np.uint16)
            of_two_videos = ranked_owners[distance:] != ranked_owners[:-distance]
            near = np.flatnonzero((different <= SAME_VIEW) & of_two_videos)
            for one, other in ((near, near + distance), (near + distance, near)):
                found.append(order[one].astype(np.int64) * videos + ranked_owners[other])
        pairs = np.unique(np.concatenate(found))
    return np.divmod(pairs, max(1, videos))


def _order_by_bits(words: np.ndarray, bits: list[int]) -> np.ndarray:
    """The views' indices, sorted by these bits of their hashes."""
    count = words.shape[1]
    keys = np.zeros(count, np.uint64)
    for bit in bits:
        word, place = divmod(bit, 64)
        value = (words[word] >> np.uint64(place)) & np.uint64(1)
        keys = (keys << np.uint64(1)) | value
    # With the index in the low 32 bits, a plain sort does the work of a stable argsort.
    keys_and_indices = (keys << np.uint64(32)) | np.arange(count, dtype=np.uint64)
    return np.sort(keys_and_indices).astype(np.uint32)
