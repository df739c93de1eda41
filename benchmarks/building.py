"""A whole default build against a bare decode of the same files, and against the paper's recipe."""

import compileall
import os
import statistics
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from adaconv.pipeline.extract.inputs import extent_of
from adaconv.video.reading.decoding import open_video, scaled_size
from benchmarks.harness import check_out, ffmpeg, parser, scratch, seconds, videos_in

LIKE_VIMEO = ("--frames", "7", "--patch-size", "448x256", "--short-side")


def bare_decode(videos: list[Path]) -> float:
    """One single-threaded ffmpeg on each core, largest video first, as the builder orders them."""
    videos = sorted(videos, key=lambda video: extent_of(video).pixels, reverse=True)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return seconds(
            lambda: list(pool.map(lambda v: ffmpeg("-threads", 1, "-i", v, "-an", "-f", "null", "-"), videos))
        )


def build(videos: list[Path], *flags: str, package: Path | None = None) -> float:
    """`package` is a folder that holds another version of adaconv."""
    environment = os.environ | ({"PYTHONPATH": str(package)} if package else {})
    with scratch() as out:
        command = [sys.executable, "-P", "-m", "adaconv", "dataset", *videos, "--out", out, *flags]
        return seconds(lambda: subprocess.run(command, env=environment, capture_output=True, check=True))


def against(commit: str, videos: list[Path], flags: tuple[str, ...], rounds: int) -> None:
    """Each round runs theirs, ours, ours and theirs, so that a drift in the machine's speed falls on both."""
    with scratch() as theirs, scratch() as ours:
        packages = {"theirs": check_out(commit, theirs), "ours": check_out("HEAD", ours)}
        for package in packages.values():
            compileall.compile_dir(package / "adaconv", quiet=1)
        ratios = []
        for _ in range(rounds):
            times: Counter[str] = Counter()
            for name in ("theirs", "ours", "ours", "theirs"):
                times[name] += build(videos, *flags, package=packages[name]) / 2
            ratios.append(times["ours"] / times["theirs"])
            print(f"{commit} {times['theirs']:.1f} s, HEAD {times['ours']:.1f} s, ratio {ratios[-1]:.3f}", flush=True)
    print(f"median ratio to {commit}: {statistics.median(ratios):.3f}")


def is_wide_enough(path: Path, short_side: int) -> bool:
    """A build does not decode a video that cannot hold the patch, so the baseline must not either."""
    with open_video(path) as video:
        width, _ = scaled_size(video.info, short_side)
    return width >= 448


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--rounds", type=int, default=3)
    arguments.add_argument("--paper-every", type=int, default=16, help="compare recipes on every Nth video")
    arguments.add_argument("--vimeo", metavar="SHORT_SIDE", help="build septuplets of 448x256 at this size instead")
    arguments.add_argument("--against", metavar="COMMIT", help="compare the last commit with this one instead")
    options = arguments.parse_args()
    videos, ratios = videos_in(options.source), []
    flags = (*LIKE_VIMEO, options.vimeo) if options.vimeo else ("--samples", "1000")
    if options.vimeo:
        videos = [video for video in videos if is_wide_enough(video, int(options.vimeo))]
    if options.against:
        against(options.against, videos, flags, options.rounds)
        return
    for _ in range(options.rounds):
        floor, ours = bare_decode(videos), build(videos, *flags)
        ratios.append(ours / floor)
        print(f"{len(videos)} videos: decode {floor:.1f} s, build {ours:.1f} s, ratio {ratios[-1]:.2f}", flush=True)
    print(f"median ratio {statistics.median(ratios):.2f}")
    if options.paper_every:
        few = videos[:: options.paper_every]
        ours, paper = build(few), build(few, "--recipe", "paper")
        print(f"{len(few)} videos: default {ours:.1f} s, paper recipe {paper:.1f} s, {paper / ours:.1f} times as long")


if __name__ == "__main__":
    main()
