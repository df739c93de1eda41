"""Seconds for each new 720p frame: each --quality beside ffmpeg's minterpolate. Then memory, by length and size."""

from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import get_args

import numpy as np

import adaconv
from adaconv.model.devices import cpu_has_bfloat16, keep_freed_memory
from adaconv.model.networks.recipe import Quality
from benchmarks.harness import ADACONV, X264, ffmpeg, parser, scratch, seconds, videos_in, watched

FRAMES = 13
MINTERPOLATE = ("-vf", "minterpolate=fps=50:mi_mode=mci:mc_mode=aobmc:scd=none")
ENCODE = ("-c:v", "libx264", "-preset", "fast", "-crf", 16)  # as adaconv encodes


def sample_clips(source: Path, folder: Path, frames: int) -> list[Path]:
    """The starts of three of the videos, at 720p."""
    videos = videos_in(source)
    chosen = videos[len(videos) // 6 :: max(1, len(videos) // 3)][:3]
    clips = [folder / f"{i}.mp4" for i in range(len(chosen))]
    for clip, video in zip(clips, chosen, strict=True):
        ffmpeg("-i", video, "-vf", "scale=1280:720,setpts=N/25/TB", "-r", 25, "-frames:v", frames, *X264, clip)
    return clips


def speed(clips: list[Path], out: Path, model: Path | None) -> None:
    """Both sides decode, interpolate and encode. They take turns, so that a busy spell slows all alike."""
    precisions = ("auto", "float32") if cpu_has_bfloat16() else ("float32",)
    models = {
        f"{quality} --precision {precision}": adaconv.Interpolator(
            model, adaconv.InferenceOptions(quality=quality, precision=precision)
        )
        for precision in precisions
        for quality in get_args(Quality)
    }
    for loaded in models.values():
        loaded(*np.zeros((2, 720, 1280, 3), np.uint8))  # a first call sets up, once for any length of video
    theirs, ours, options = [], defaultdict(list), adaconv.VideoOptions(overwrite=True)
    for clip in clips:
        # minterpolate makes nothing of the last pair
        theirs.append(seconds(partial(ffmpeg, "-i", clip, *MINTERPOLATE, *ENCODE, out)) / (FRAMES - 2))
        for name, loaded in models.items():
            work = partial(adaconv.interpolate_video, clip, out, options, interpolator=loaded)
            ours[name].append(seconds(work) / (FRAMES - 1))
    print(f"minterpolate: {np.mean(theirs):.3f} s")
    for name, times in ours.items():
        print(f"--quality {name}: {np.mean(times):.3f} s, {sum(times) / sum(theirs):.2f} times minterpolate's")


def memory(clip: Path, out: Path, model: Path | None) -> None:
    source, flags = out.with_name("in.mp4"), ["--model", model] if model else []
    for frames, size in ((60, "192x108"), (600, "192x108"), (FRAMES, "1280x720"), (3, "3840x2160")):
        ffmpeg("-stream_loop", -1, "-i", clip, "-s", size, "-frames:v", frames, *X264, source)
        usage = watched([*ADACONV, "interpolate", source, "-o", out, "--overwrite", *flags])
        print(f"{frames} frames of {size}: {usage.total:.0f} MB", flush=True)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--model", type=Path, help="in place of the shipped one")
    options = arguments.parse_args()
    keep_freed_memory()
    with scratch() as folder:
        clips = sample_clips(options.source, folder, FRAMES)
        speed(clips, folder / "out.mp4", options.model)
        memory(clips[0], folder / "out.mp4", options.model)


if __name__ == "__main__":
    main()
