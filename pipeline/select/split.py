"""Choosing the videos of the validation split."""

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
