"""Choosing the videos of the validation split."""

from collections import Counter

from adaconv.pipeline.select.keys import video_token


def hold_out(samples: dict[str, int], share: float, seed: int) -> set[str]:
    """Whole videos that hold about `share` of the samples: at least one, and never all."""
    videos = sorted((video for video in samples if samples[video]), key=lambda v: video_token(seed, f"val/{v}"))
    if len(videos) < 2 or not share:
        return set()
    target, total = share * sum(samples.values()), 0
    held: set[str] = set()
    for video in videos:
        if total < target and total + samples[video] <= 1.25 * target and len(held) + 1 < len(videos):
            held.add(video)
            total += samples[video]
    return held or {min(videos, key=lambda video: samples[video])}


def hold_out_groups(samples: dict[str, int], groups: dict[str, str], share: float, seed: int) -> set[str]:
    """Like `hold_out`, with each group on one side. If one group has all the samples, its videos are split."""
    by_group: Counter[str] = Counter()
    for video, count in samples.items():
        by_group[groups.get(video, video)] += count
    if len(+by_group) < 2:
        return hold_out(samples, share, seed)
    held = hold_out(by_group, share, seed)
    return {video for video in samples if groups.get(video, video) in held}
