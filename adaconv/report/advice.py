"""Plain warnings about a dataset, each with its remedy."""

from collections import Counter
from collections.abc import Sequence

from adaconv.dataset.manifest import Manifest
from adaconv.dataset.settings import SHORT_SIDE, filter_name

FAST_SHARE = 0.03  # of pixels at 20 px or more; a dataset with less gets a warning, and the paper has 0.10
DOMINANT_SHARE = 0.25  # of the samples; a dataset with more from one video gets a warning
UNEVEN_SHARE = 0.25  # of the moving samples; a dataset with more whose middle is outside time 0.4 to 0.6 gets a warning
ENLARGED_SHARE = 0.5  # of the samples; a dataset with more from enlarged videos gets a warning
BLOCKY = 0.35  # blockiness, above which compression is heavy
NAMED_VIDEOS = 3  # in a warning
FULL_DRAW = 0.8  # of the candidates; a draw that takes more gets a warning
_MORE = "add videos, or build in a new --out with a higher --patches-per-triplet"
_CURES = {
    "too small": "lower --min-lines",
    "too small for the patch": "--short-side fit scales each to hold it",
    "not matched": "loosen --where",
    "motion out of reach": "raise --max-flow",
}


def shortfall(manifest: Manifest) -> str:
    asked = manifest.settings.samples
    if asked is None or manifest.samples >= asked:
        return ""
    return f"The videos gave only {manifest.samples:,} of the {asked:,} samples asked for. For more, {_MORE}."


def lost_videos(manifest: Manifest) -> str:
    """Of sound videos that the settings leave with no sample."""
    causes: Counter[str] = Counter()
    for video in manifest.videos:
        if video.status == "used" and not video.samples:
            causes[video.detail.partition(": ")[2] or "not drawn or outranked"] += 1
        elif video.reason in _CURES:
            causes[video.reason] += 1
    if not causes or not manifest.samples:
        return ""
    counts = "; ".join(f'{count:,} for "{cause}" ({_cure(cause, manifest)})' for cause, count in causes.most_common())
    return f"{causes.total():,} videos give no sample: {counts}. `adaconv inspect --videos` names them."


def _cure(cause: str, manifest: Manifest) -> str:
    if cause in _CURES:
        return _CURES[cause]
    if not cause.startswith(("low ", "not drawn", "drawn later")):
        return f"--skip-filter {filter_name(cause)} keeps what that drops"
    if manifest.settings.balance or manifest.samples < sum(video.candidates > 0 for video in manifest.videos):
        return "ask for more --samples"
    return "--balance 2 takes from every video, in a new --out"


def shared_footage(manifest: Manifest) -> str:
    giving = manifest.giving
    splits = {(video.group, video.split) for video in giving if video.group}
    divided = [group for group, count in Counter(group for group, _ in splits).items() if count > 1]
    if not divided:
        return ""
    if manifest.is_one_group:
        return (
            "All the videos share footage or a scene, so the split is by video, and validation scores will be too "
            "high. Add other videos."
        )
    example = next(video for video in giving if video.group in divided and video.split != "train")
    return (
        f"Videos that share footage lie in different splits, such as {example.source} and its group, so held-out "
        "scores will be too high. Put them in one with a list's split column, or drop some with --exclude."
    )


def lost_validation(manifest: Manifest) -> str:
    """Where the splits are settled, and those that give samples are all elsewhere."""
    giving = manifest.giving
    if (
        manifest.merged_from
        or not manifest.sides
        or not manifest.settings.validation_share
        or any(video.split == "val" for video in giving)
    ):
        return ""
    if len(giving) < 2 and "val" not in manifest.sides.values():
        return ""
    return (
        "The validation split is empty: videos keep their splits, and none in val gives a sample. Loosen the "
        "selection, add videos, or put some in val with a list's split column."
    )


def _heavy_compression(manifest: Manifest, blocky: Sequence[str]) -> str:
    if not blocky:
        return ""
    videos = {video.id: video for video in manifest.videos}
    share = sum(videos[video].samples for video in blocky) / manifest.samples
    names = ", ".join(videos[video].source for video in blocky[:NAMED_VIDEOS])
    if len(blocky) > NAMED_VIDEOS:
        names += f" and {len(blocky) - NAMED_VIDEOS:,} more, which --videos marks"
    return (
        f"Heavy compression: {share:.0%} of the samples are from blocky videos: {names}. "
        f'--where "blockiness < {BLOCKY}" leaves such samples out.'
    )


def warnings_for(
    manifest: Manifest,
    fast_share: float,
    uneven_share: float = 0.0,
    enlarged_share: float = 0.0,
    blocky_videos: Sequence[str] = (),
) -> list[str]:
    warnings = [
        shortfall(manifest),
        lost_videos(manifest),
        shared_footage(manifest),
        _heavy_compression(manifest, blocky_videos),
    ]
    if uneven_share > UNEVEN_SHARE:
        warnings.append(
            f"Uneven motion: {uneven_share:.0%} of the moving samples have their middle outside time 0.4 to 0.6. "
            "The pyramid presets train at each sample's time; for the others, lower --time-tolerance to 0.1."
        )
    if enlarged_share > ENLARGED_SHARE:
        warnings.append(
            f"Soft pictures: {enlarged_share:.0%} of the samples were enlarged from smaller videos. "
            "--short-side native keeps each video at its own size."
        )
    if failed := sum(video.status == "failed" for video in manifest.videos):
        warnings.append(f"{failed:,} of the videos failed to download or decode. Run the same command to retry.")
    if manifest.samples:
        warnings += _about_samples(manifest, fast_share)
    return [warning for warning in warnings if warning]


def _about_samples(manifest: Manifest, fast_share: float) -> list[str]:
    warnings = []
    if fast_share < FAST_SHARE and manifest.settings.draw == "flow" and manifest.settings.short_side == SHORT_SIDE:
        remedy = "Ask for fewer --samples so that the draw can be choosier, or add fast footage"
        if manifest.settings.frame_gap == 1:
            remedy += ", or try --frame-gap auto if it is slow motion or 60 fps"
        warnings.append(
            f"Little large motion: {fast_share:.1%} of pixels move 20 px or more (the paper has 10%). {remedy}."
        )
    top = max(manifest.videos, key=lambda video: video.samples)
    if top.samples > DOMINANT_SHARE * manifest.samples:
        share = top.samples / manifest.samples
        warnings.append(f"One video dominates: {share:.0%} of the samples are from {top.source}. Add others.")
    if not any(shard.split == "val" for shard in manifest.shards):
        warnings.append(
            lost_validation(manifest)
            or "The validation split is empty, so training cannot be judged. "
            "It needs samples from two videos or more, and a --validation-share above 0."
        )
    draw = next((stage for stage in manifest.funnel if stage.name.startswith("draw")), None)  # a merge has none
    if draw and manifest.settings.draw != "uniform" and draw.kept > FULL_DRAW * draw.entered:
        warnings.append(
            f"The draw took {draw.kept / draw.entered:.0%} of the candidates, so it hardly favours motion. "
            f"Ask for fewer --samples, {_MORE}."
        )
    return warnings
