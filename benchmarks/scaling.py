"""Time, memory and scratch disk at ten times the footage, on a long 4K video, and selection at full size."""

import time
from pathlib import Path

import numpy as np

import adaconv
from adaconv.pipeline.runtime.workspace import CANDIDATE, VIEW
from adaconv.pipeline.select import draw
from adaconv.pipeline.select.groups import find_groups
from benchmarks.harness import ADACONV, X264, ffmpeg, parser, scratch, seconds, videos_in, watched


def compare(name: str, small: list[Path], large: list[Path], samples: int) -> None:
    found = []
    for videos in (small, large):
        with scratch() as out:
            usage = watched([*ADACONV, "dataset", *videos, "--out", out, "--samples", samples], out / ".work")
            report = adaconv.inspect(out)
            found.append(usage)
            print(
                f"{name}, {sum(video.frames for video in report.videos)} frames: {usage.seconds:.1f} s, "
                f"{usage.total:.0f} MB in all, {usage.largest:.0f} MB in the largest process, "
                f"scratch {usage.disk * 1e6 / report.size:.2f} times the dataset",
                flush=True,
            )
    print(
        f"{name} at 10x: time {found[1].seconds / found[0].seconds:.1f}x, memory {found[1].total / found[0].total:.2f}x"
    )


def select_from_millions() -> None:
    rows, random = np.zeros(5_000_000, CANDIDATE), np.random.default_rng(0)
    rows["token"] = random.integers(2**63, size=len(rows))
    rows["flow"], rows["entropy"] = random.exponential(5, len(rows)), random.uniform(0, 8, len(rows))
    ours = seconds(lambda: draw.select(rows, np.full(5000, 1000), adaconv.DatasetSettings()))
    sort = seconds(lambda: np.argsort(rows["flow"]))
    print(f"selecting 250,000 of 5,000,000: {ours:.2f} s, {ours / sort:.1f} times one sort of their flow")


def group_thousands() -> None:
    """30 views a video, and a noisy copy of one video in ten."""
    random, times = np.random.default_rng(0), []
    for count in (3000, 30_000):
        views, copies = np.ones((count, 30), VIEW), count // 10
        views["hash"] = random.integers(2**64, size=(count, 30, 8), dtype=np.uint64)
        noise = np.packbits(random.random((copies, 30, 512), np.float32) < 0.1, -1).view(np.uint64)
        views["hash"][-copies:] = views["hash"][:copies] ^ noise
        started = time.perf_counter()
        groups = find_groups({f"{i:05d}": rows for i, rows in enumerate(views)})
        times.append(time.perf_counter() - started)
        print(f"grouping {count:,}: {times[-1]:.1f} s, {count - len(set(groups.values()))} of {copies} copies found")
    print(f"grouping at 10x: time {times[1] / times[0]:.1f}x")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--every", type=int, default=6, help="use every Nth video as the base")
    options = arguments.parse_args()
    base = videos_in(options.source)[:: options.every]
    with scratch() as folder:
        copies = [folder / f"{copy}-{video.name}" for copy in range(10) for video in base]
        for copy, video in zip(copies, 10 * base, strict=True):  # the title makes each copy a different video
            ffmpeg("-i", video, "-an", "-c", "copy", "-metadata", f"title={copy.name}", copy)
        compare("footage", copies[: len(base)], copies, 200)
        short, long = folder / "short.mp4", folder / "long.mp4"
        ffmpeg("-i", base[0], "-vf", "scale=3840:2160", "-frames:v", 57, *X264, short)
        ffmpeg("-stream_loop", 9, "-i", short, "-c", "copy", long)
        compare("one 4K video", [short], [long], 10)
    select_from_millions()
    group_thousands()


if __name__ == "__main__":
    main()
