"""What a 720p frame costs with the included compact model in float32, beside ffmpeg's minterpolate."""

from functools import partial

import cv2
import numpy as np
import torch

import adaconv
from adaconv.system import keep_freed_memory
from benchmarks.harness import ADACONV, core_seconds, ffmpeg, parser, scratch, watched
from benchmarks.video_speed import minterpolate, sample_clips

FRAMES = 5


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--model", default="compact", help="in place of the included one")
    options = arguments.parse_args()
    keep_freed_memory()
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    model = adaconv.Interpolator(options.model, adaconv.InferenceOptions(precision="float32", device="cpu"))
    model(*np.zeros((2, 720, 1280, 3), np.uint8))  # a first call sets up, once for any length of video
    ours, theirs = [], []
    with scratch() as folder:
        for clip in sample_clips(options.source, folder, FRAMES):
            raw = ffmpeg("-i", clip, "-f", "rawvideo", "-pix_fmt", "rgb24", "-")
            frames = np.frombuffer(raw, np.uint8).reshape(-1, 720, 1280, 3)
            ours += [core_seconds(partial(model, *frames[index : index + 2])) for index in range(FRAMES - 1)]
            filtering = partial(ffmpeg, "-i", clip, *minterpolate(2), "-f", "null", "-")
            theirs.append(core_seconds(filtering) / (FRAMES - 2))  # it makes nothing of the last pair
        print(f"core-seconds a frame: {np.mean(ours):.2f}; minterpolate {np.mean(theirs):.2f}")
        print(f"ratio: {np.mean(ours) / np.mean(theirs):.1f}")
        flags = ["--model", options.model, "--precision", "float32", "--device", "cpu"]
        usage = watched([*ADACONV, "interpolate", clip, "-o", folder / "out.mp4", *flags])
        print(f"peak memory of the command: {usage.total:.0f} MB, of which the largest process {usage.largest:.0f} MB")


if __name__ == "__main__":
    main()
