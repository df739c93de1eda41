"""Grouping the videos that share footage, by their fingerprints.

Views are sorted by some of their bits, which puts similar ones next to each other, and only neighbours
are compared. That is repeated with other bits. So the work grows with the number of views, not its square.
"""

from collections.abc import Sequence

import numpy as np

from adaconv.pipeline.runtime.workspace import VIEW

SAME_VIEW = 152  # bits of 512 that may differ. Unrelated views differ in about 256; higher joins more videos
SORTS, KEY_BITS, NEIGHBOURS = 24, 32, 3  # more sorts or neighbours miss fewer matches, and take longer
SHARED_SHARE = 0.25  # of either video's triplets; less in common, as with a logo, does not join two videos,
SHARED_TRIPLETS = 100  # unless it is this many


def find_groups(fingerprints: dict[str, np.ndarray], related: Sequence[list[str]] = ()) -> dict[str, str]:
    """From each video's `VIEW` rows, the name of its group: the lowest id in it. `related` ones are joined too."""
    ids = sorted(fingerprints)
    views = np.concatenate([np.empty(0, VIEW), *(fingerprints[video] for video in ids)])
    owners = np.repeat(np.arange(len(ids)), [len(fingerprints[video]) for video in ids])
    view, other = _similar_views(np.ascontiguousarray(views["hash"]), owners, len(ids))
    pairs, pair_of = np.unique(owners[view] * len(ids) + other, return_inverse=True)
    shared, totals = np.bincount(pair_of, views["triplets"][view]), np.bincount(owners, views["triplets"], len(ids))
    enough = shared >= np.minimum(SHARED_SHARE * totals[pairs // max(1, len(ids))], SHARED_TRIPLETS)

    parents = list(range(len(ids)))

    def root(video: int) -> int:
        while parents[video] != video:
            parents[video] = parents[parents[video]]
            video = parents[video]
        return video

    numbers = {video: index for index, video in enumerate(ids)}
    joined = [divmod(pair, len(ids)) for pair in pairs[enough].tolist()]
    for pair in joined + [(numbers[videos[0]], numbers[video]) for videos in related for video in videos[1:]]:
        low, high = sorted(map(root, pair))
        parents[high] = low
    return {video: ids[root(index)] for index, video in enumerate(ids)}


def _similar_views(hashes: np.ndarray, owners: np.ndarray, videos: int) -> tuple[np.ndarray, np.ndarray]:
    """Distinct pairs of a view and another video that has one like it."""
    random, found = np.random.default_rng(0), [np.empty(0, np.int64)]
    words = np.ascontiguousarray(hashes.T)
    for _ in range(SORTS):
        keys = np.zeros(len(hashes), np.uint64)
        for bit in random.choice(512, KEY_BITS, replace=False).tolist():
            keys = keys << np.uint64(1) | words[bit // 64] >> np.uint64(bit % 64) & np.uint64(1)
        order = np.sort(keys << np.uint64(32) | np.arange(len(keys), dtype=np.uint64)).astype(np.uint32)
        ranked, ranked_owners = np.ascontiguousarray(hashes[order].T), owners[order]
        # A small corpus can afford to look much further, and so finds the weaker likeness of a shared room.
        for distance in range(1, min(len(order), max(NEIGHBOURS, 300_000 // max(1, len(order))) + 1)):
            different = np.bitwise_count(ranked[:, distance:] ^ ranked[:, :-distance]).sum(0, dtype=np.uint16)
            near = np.flatnonzero((different <= SAME_VIEW) & (ranked_owners[distance:] != ranked_owners[:-distance]))
            for one, other in ((near, near + distance), (near + distance, near)):
                found.append(order[one].astype(np.int64) * videos + ranked_owners[other])
        found = [np.unique(np.concatenate(found))]
    return np.divmod(found[0], max(1, videos))
