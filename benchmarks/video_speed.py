"""Seconds for each new frame: each --quality beside ffmpeg's minterpolate. Then memory, by length and size."""

import subprocess
from collections import defaultdict
from functools import partial
from itertools import product
from pathlib import Path
from typing import get_args

import numpy as np

import adaconv
from adaconv.model.ops.devices import cpu_has_bfloat16
from adaconv.model.recipe import NetworkQuality
from adaconv.system import keep_freed_memory
from adaconv.video.ffmpeg import program
from adaconv.video.reading.decoding import extent
from benchmarks.harness import ADACONV, X264, core_seconds, ffmpeg, parser, scratch, seconds, videos_in, watched

FRAMES = 13
DRAFT_FRAMES = 100  # of each clip, at most
JOBS = (("1280x720", 2), ("1280x720", 4), ("1920x1080", 2))  # sizes and factors
LENGTHS_AND_SIZES = [(60, "192x108"), (600, "192x108"), (FRAMES, "1280x720"), (60, "1280x720")]
LENGTHS_AND_SIZES += [(FRAMES, "1920x1080"), (3, "3840x2160")]
ENCODE = ("-c:v", "libx264", "-preset", "fast", "-crf", 16)  # as adaconv encodes


def sample_clips(source: Path, folder: Path, frames: int, size: str = "1280x720") -> list[Path]:
    """The starts of three of the videos, at 25 fps."""
    videos = videos_in(source)
    chosen = videos[len(videos) // 6 :: max(1, len(videos) // 3)][:3]
    clips = [folder / f"{i}.mp4" for i in range(len(chosen))]
    for clip, video in zip(clips, chosen, strict=True):
        ffmpeg("-i", video, "-vf", "setpts=N/25/TB", "-s", size, "-r", 25, "-frames:v", frames, *X264, clip)
    return clips


def minterpolate(factor: int) -> tuple[str, str]:
    return "-vf", f"minterpolate=fps={25 * factor}:mi_mode=mci:mc_mode=aobmc:scd=none"


def speed(clips: list[Path], factor: int, out: Path, model: str | None) -> None:
    """Both sides decode, interpolate and encode. They take turns, so that a busy spell slows all alike."""
    precisions = ("auto", "float32") if cpu_has_bfloat16() else ("float32",)
    models = {
        f"{quality} --precision {precision}": adaconv.Interpolator(
            model, adaconv.InferenceOptions(quality=quality, precision=precision)
        )
        for precision in precisions
        for quality in get_args(NetworkQuality)
    }
    for loaded in models.values():
        loaded(*np.random.default_rng(0).integers(0, 255, (2, 720, 1280, 3), np.uint8))  # a first call sets up
    theirs, ours, options = [], defaultdict(list), adaconv.VideoOptions(factor=factor, overwrite=True)
    for clip in clips:
        # minterpolate makes nothing of the last pair
        filtering = partial(ffmpeg, "-i", clip, *minterpolate(factor), *ENCODE, out)
        theirs.append(seconds(filtering) / (FRAMES - 2) / (factor - 1))
        for name, loaded in models.items():
            work = partial(adaconv.interpolate_video, clip, out, options, interpolator=loaded)
            ours[name].append(seconds(work) / (FRAMES - 1) / (factor - 1))
    print(f"minterpolate: {np.mean(theirs):.3f} s")
    for name, times in ours.items():
        print(f"--quality {name}: {np.mean(times):.3f} s, {sum(times) / sum(theirs):.2f} times minterpolate's")


def mvtools(python: Path, clip: Path, out: Path) -> None:
    raw = out.with_suffix(".yuv")
    ffmpeg("-i", clip, "-f", "rawvideo", raw)
    with subprocess.Popen([python, Path(__file__).with_name("mvtools_peer.py"), raw], stdout=subprocess.PIPE) as peer:
        subprocess.run(
            [program(), "-v", "error", "-y", "-i", "-", *map(str, ENCODE), out], stdin=peer.stdout, check=True
        )


def draft(clips: list[Path], out: Path, peer: Path | None) -> None:
    """Whole commands, with their start-up and x264."""

    def command(clip: Path) -> list:
        return [*ADACONV, "interpolate", clip, "-o", out, "--overwrite", "--quality", "draft"]

    methods = {
        "minterpolate": lambda clip: ffmpeg("-i", clip, *minterpolate(2), *ENCODE, out),
        "draft": lambda clip: subprocess.run(command(clip), check=True, capture_output=True),
    }
    if peer:
        methods["MVTools"] = lambda clip: mvtools(peer, clip, out)
    totals: dict[str, float] = defaultdict(float)
    for clip, (name, method) in product(clips, methods.items()):
        totals[name] += core_seconds(partial(method, clip))
    frames = sum(extent(clip)[2] for clip in clips)
    for name, total in totals.items():
        share = total / totals["minterpolate"]
        print(f"{name}: {total / frames:.3f} core-seconds for each of {frames} frames, {share:.2f} of minterpolate's")
    print(f"draft's memory: {watched(command(clips[0])).total:.0f} MB", flush=True)


def memory(clip: Path, out: Path, model: str | None) -> None:
    source = out.with_name("in.mp4")
    flags = ["--precision", "float32", *(["--model", model] if model else [])]
    for frames, size in LENGTHS_AND_SIZES:
        ffmpeg("-stream_loop", -1, "-i", clip, "-s", size, "-frames:v", frames, *X264, source)
        usage = watched([*ADACONV, "interpolate", source, "-o", out, "--overwrite", *flags])
        print(f"{frames} frames of {size}: {usage.total:.0f} MB", flush=True)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--model", help="in place of the shipped one")
    arguments.add_argument("--brief", action="store_true", help="time only 720p at --factor 2")
    arguments.add_argument("--draft", action="store_true", help="time only --quality draft")
    arguments.add_argument("--mvtools", type=Path, help="a Python with vapoursynth and vapoursynth-mvtools, to compare")
    options = arguments.parse_args()
    keep_freed_memory()
    with scratch() as folder:
        if not (options.model or options.brief):
            draft(sample_clips(options.source, folder, DRAFT_FRAMES), folder / "out.mp4", options.mvtools)
        if options.draft:
            return
        for size, factor in JOBS[:1] if options.brief else JOBS:
            print(f"{size}, --factor {factor}")
            speed(sample_clips(options.source, folder, FRAMES, size), factor, folder / "out.mp4", options.model)
        memory(sample_clips(options.source, folder, FRAMES)[0], folder / "out.mp4", options.model)


if __name__ == "__main__":
    main()
