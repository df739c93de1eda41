"""Whole frames of fast footage, by this code and by a commit's: the mean and the worst change in PSNR.

Run it for every change to inference. Each video gives a short run of frames at each gap, from where it moves most.
Every other frame is dropped and made again, both from single pairs and as a video, which can look at earlier frames.
Some runs are made again under captions, for the share of those that is spoilt.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from adaconv.video.pixels.flow import FlowSearch, dis_flow
from benchmarks.harness import check_out, ffmpeg, parser, scratch, videos_in

ROOT = Path(__file__).parents[1]
GAPS = (1, 2, 3, 4)  # frames from the middle one to each side
PAIRS = 4  # in a run
MOST_FRAMES = 160  # of each video's start are looked at
FAST = 8.0  # pixels at 480x270, from a frame to the next but one; a video is fast if a twentieth of it moves further
CUT = 30.0  # mean difference in grey levels, beyond which two frames are taken for different shots
CAPTION_EVERY = 4  # one run in this many is also made under captions


class Frame(NamedTuple):
    video: str
    gap: int
    number: int

    def __str__(self) -> str:
        return f"{self.video}, frame {self.number} from {self.number - self.gap} and {self.number + self.gap}"


def decode(video: Path, width: int, height: int) -> np.ndarray:
    scale = ["-vf", f"scale={width}:{height}:flags=area", "-fps_mode", "passthrough", "-frames:v", MOST_FRAMES]
    data = ffmpeg("-i", video, *scale, "-f", "rawvideo", "-pix_fmt", "rgb24", "-")
    return np.frombuffer(data, np.uint8).reshape(-1, height, width, 3)


def speeds_of(frames: np.ndarray) -> np.ndarray:
    """For each frame but the last two, how far its fastest twentieth moves in two frames. NaN at a cut."""
    greys = [cv2.cvtColor(cv2.resize(f, (480, 270), interpolation=cv2.INTER_AREA), cv2.COLOR_RGB2GRAY) for f in frames]
    speeds = []
    for first, second, third in zip(greys, greys[1:], greys[2:], strict=False):
        lengths = np.hypot(*cv2.split(dis_flow(first, third, FlowSearch(finest_scale=1))))
        speeds.append(np.nan if cv2.absdiff(first, second).mean() > CUT else np.percentile(lengths, 95))
    return np.array(speeds)


def write_runs(video: Path, size: tuple[int, int], folder: Path) -> dict[str, list[Frame]]:
    """Save the video's fastest run at each gap, if it is fast. Returns each file's middle frames."""
    frames, runs = decode(video, *size), {}
    speeds = speeds_of(frames)
    for gap in GAPS:
        length = 2 * gap * PAIRS
        means = [speeds[start : start + length].mean() for start in range(len(speeds) - length + 1)]
        if not means or np.nan_to_num(means).max() < FAST:
            continue
        start = int(np.nanargmax(means))
        numbers = range(start, start + length + 1, gap)
        name = f"{video.name}-{gap}.npy"
        np.save(folder / name, frames[numbers])
        runs[name] = [Frame(video.name, gap, number) for number in numbers[1::2]]
    return runs


def write_captioned(runs: list[Path], folder: Path) -> None:
    """The same runs under text and a badge, and ink.png, which is white where those cover the picture."""
    height, width = np.load(runs[0]).shape[1:3]
    scale, layer = height / 270, np.zeros((height, width, 4), np.uint8)
    for text, place, size, colour in [
        ("Next stop: Harbour Road", (0.15, 0.86), 0.8, (255, 255, 255, 255)),
        ("Standing still", (0.3, 0.5), 0.8, (255, 255, 255, 255)),
        ("12:04:59 LIVE", (0.04, 0.15), 0.5, (255, 255, 0, 255)),
    ]:
        corner = round(place[0] * width), round(place[1] * height)
        cv2.putText(layer, text, corner, cv2.FONT_HERSHEY_SIMPLEX, size * scale, colour, 2, cv2.LINE_AA)
    cv2.circle(layer, (round(0.88 * width), round(0.17 * height)), round(18 * scale), (220, 20, 20, 255), -1)
    folder.mkdir()
    cv2.imwrite(folder / "ink.png", 255 * (layer[..., 3] == 255).astype(np.uint8))
    for run in runs:
        covered = np.load(run) * (1 - layer[..., 3:] / 255) + layer[..., :3]
        np.save(folder / run.name, np.rint(covered).clip(0, 255).astype(np.uint8))


def scores_of(runs: Path, flags: list[str], package: Path | None = None) -> dict[str, dict[str, list[float]]]:
    """By way of making and by run, each frame's score. Two versions of a package need two processes."""
    environment = os.environ | ({"PYTHONPATH": str(package)} if package else {})
    command = [sys.executable, "-P", ROOT / "benchmarks" / "score_runs.py", runs, *flags]
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def compare(title: str, runs: dict[str, list[Frame]], ours: dict, theirs: dict) -> None:
    frames = [frame for run in runs.values() for frame in run]
    gaps = np.array([frame.gap for frame in frames])
    for way in ours:
        new, old = (np.concatenate([scores[way][name] for name in runs]) for scores in (ours, theirs))
        changes = new - old
        print(f"{title}, {way}: {new.mean():.3f} dB, a change of {changes.mean():+.3f}")
        print("  by gap: " + ", ".join(f"{changes[gaps == gap].mean():+.3f}" for gap in np.unique(gaps)))
        print(f"  worst: {changes.min():+.2f}, {frames[changes.argmin()]}")
        print(f"  best: {changes.max():+.2f}, {frames[changes.argmax()]}", flush=True)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--against", default="HEAD", help="a commit")
    arguments.add_argument("--size", default="480x270")
    arguments.add_argument("--every", type=int, default=1, help="take one video in this many")
    arguments.add_argument("--quality", default="balanced")
    arguments.add_argument("--model", help="in place of the shipped one")
    arguments.add_argument("--rule", action="store_true", help="also compare with no rule for fixed things")
    options = arguments.parse_args()
    width, height = map(int, options.size.split("x"))
    flags = ["--quality", options.quality, *(["--model", options.model] if options.model else [])]
    with scratch() as folder:
        runs: dict[str, list[Frame]] = {}
        for video in videos_in(options.source)[:: options.every]:
            runs |= write_runs(video, (width, height), folder)
        if not runs:
            raise SystemExit(f"no video in {options.source} is fast")
        print(f"{PAIRS * len(runs)} frames of {len({run[0].video for run in runs.values()})} videos", flush=True)
        ours = scores_of(folder, flags)
        package = check_out(options.against, folder / "commit")
        compare(f"Against {options.against}", runs, ours, scores_of(folder, flags, package))
        if options.rule:
            compare("Against no rule", runs, ours, scores_of(folder, [*flags, "--no-rule"]))
        write_captioned([folder / name for name in runs][::CAPTION_EVERY], captioned := folder / "captioned")
        for name, version in (("this code", None), (options.against, package)):
            for way, spoilt in scores_of(captioned, flags, version).items():
                print(f"Captions spoilt by {name}, {way}: {np.mean(list(spoilt.values())):.2%}")


if __name__ == "__main__":
    main()
