"""Models side by side on whole frames of the validation videos of SOURCE, a dataset, and on captions over pans."""

from collections import defaultdict
from pathlib import Path

import cv2
import numpy as np

import adaconv
from adaconv.dataset.manifest import open_dataset
from adaconv.model.evaluation.testsets import Case, find_triplets
from adaconv.model.motion.alignment import ROUGH, estimate_flows
from adaconv.system import keep_freed_memory
from benchmarks.harness import dataset_of, ffmpeg, parser, scratch

FAST = 8.0  # pixels, first frame to last; a frame counts as fast if a twentieth of it moves further
PANS = (4, 12, 28, 60)
SPOILT = 40  # levels


def is_fast(triplet: Case) -> bool:
    return (
        np.percentile(np.hypot(*estimate_flows(triplet.first, triplet.last, ROUGH).at(0.5).hypotheses.mean(0)), 95)
        > FAST
    )


def captioned(picture: np.ndarray, shift: int) -> tuple[np.ndarray, np.ndarray]:
    """Three frames of a pan under a fixed caption and a ring, and where those are."""
    ink, picture = np.zeros((360, 560), np.uint8), cv2.resize(picture, (640, 360), interpolation=cv2.INTER_AREA)
    cv2.putText(ink, "Next stop: Harbour Road", (60, 320), cv2.FONT_HERSHEY_SIMPLEX, 1.0, 255, 2, cv2.LINE_AA)
    cv2.circle(ink, (490, 60), 24, 255, 3, cv2.LINE_AA)
    frames, cover = np.stack([picture[:, x : x + 560] for x in (0, shift // 2, shift)]), ink[..., None] / 255
    return np.rint(frames * (1 - cover) + 255 * cover).astype(np.uint8), ink == 255


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--models", nargs="+", default=["shipped"])
    arguments.add_argument("--quality", default="balanced")
    arguments.add_argument("--limit", type=int, default=2, help="triplets of each video")
    options = arguments.parse_args()
    keep_freed_memory()
    sets = defaultdict(list)
    with dataset_of(options.source) as dataset, scratch() as folder:
        for video in (video.source for video in open_dataset(dataset).manifest.videos if video.split == "val"):
            for triplet in find_triplets(Path(video), options.limit):
                sets["fast" if is_fast(triplet) else "slow"].append(triplet)
            ffmpeg(
                "-i", video, "-an", "-vf", "scale=-2:240", "-frames:v", 90, "-crf", 32, small := folder / "small.mp4"
            )
            sets["240 lines, compressed"] += find_triplets(small, options.limit)
    pictures = list({triplet.sequence: triplet.middle for triplet in sets["slow"] + sets["fast"]}.values())[::2]
    for path in options.models:
        model = adaconv.Interpolator(path, adaconv.InferenceOptions(quality=options.quality))
        print(path)
        for name, triplets in sorted(sets.items()):
            psnr = np.mean([cv2.PSNR(model(triplet.first, triplet.last), triplet.middle) for triplet in triplets])
            print(f"  {name}, {len(triplets)} frames: {psnr:.2f} dB", flush=True)
        for shift in PANS:
            cases = [captioned(picture, shift) for picture in pictures]
            spoilt = [cv2.absdiff(model(f[0], f[2]), f[1]).max(2)[ink] > SPOILT for f, ink in cases]
            print(f"  caption over a {shift} px pan: {np.mean(spoilt):.1%} spoilt", flush=True)


if __name__ == "__main__":
    main()
