"""Time, memory and scratch disk at ten times the footage, length or number of videos; selection at full size."""

import sys
import time
from pathlib import Path

import numpy as np

import adaconv
from adaconv.dataset.manifest import FORMAT_VERSION
from adaconv.pipeline.extract.fingerprint import find_links
from adaconv.pipeline.extract.keys import keys_for
from adaconv.pipeline.extract.rules import rules_for
from adaconv.pipeline.select.corpus import Corpus, Input
from adaconv.pipeline.select.selection import Selection
from adaconv.pipeline.select.split import Groups, settle_splits
from adaconv.pipeline.sources.entries import Entry
from adaconv.pipeline.workspace import VIEW, CacheBudget, MiningResult, Workspace, scored_row
from benchmarks.harness import ADACONV, X264, ffmpeg, parser, scratch, seconds, videos_in, watched

MANY_VIDEOS, FEW_FRAMES = 3000, 6
SCORED_VIDEOS, ROWS_PER_VIDEO = 5000, 1000
SELECTIONS = (
    adaconv.DatasetSettings(),
    adaconv.DatasetSettings(draw="spread", rank="sharpness", where="flow >= 1 and entropy > 1"),
)


def compare(name: str, small: list[Path], large: list[Path], samples: int, *flags: str) -> None:
    """`small` and `large` are the sources of two builds."""
    found = []
    for videos in (small, large):
        with scratch() as out:
            usage = watched([*ADACONV, "dataset", *videos, "--out", out, "--samples", samples, *flags], out / ".work")
            report = adaconv.inspect(out)
            frames = sum(video.frames for video in report.videos)
            found.append(usage)
            print(
                f"{name}, {len(report.videos)} videos, {frames} frames: {usage.seconds:.1f} s, "
                f"{usage.total:.0f} MB in all, {usage.largest:.0f} MB in the largest process, "
                f"scratch {usage.disk * 1e6 / report.size:.2f} times the dataset",
                flush=True,
            )
    print(
        f"{name} at 10x: time {found[1].seconds / found[0].seconds:.1f}x, memory {found[1].total / found[0].total:.2f}x"
    )


def cut_many(videos: list[Path], folder: Path) -> tuple[Path, Path]:
    """Two folders of tiny videos, each from another place in the footage: a tenth of `MANY_VIDEOS`, and all."""
    many, few = folder / "many", folder / "many" / "few"
    few.mkdir(parents=True)
    for number, video in enumerate(videos):
        size = "scale=426:240,setsar=1"
        splitting = ("-g", FEW_FRAMES, "-sc_threshold", 0, "-f", "segment", "-segment_time", 0.01)
        for flip in ("null", "hflip"):
            pattern = many / f"{number}-{flip}-%04d.mp4"
            ffmpeg("-i", video, "-vf", f"{size},{flip}", *X264, *splitting, "-reset_timestamps", 1, pattern)
    pieces = sorted(many.glob("*.mp4"))
    if len(pieces) < MANY_VIDEOS:
        raise SystemExit(f"the footage gives only {len(pieces)} pieces of {FEW_FRAMES} frames")
    for piece in pieces[MANY_VIDEOS:]:
        piece.unlink()
    for piece in pieces[:MANY_VIDEOS:10]:
        piece.rename(few / piece.name)
    return few, many


def select_from_millions() -> None:
    """From scores on disk to each split's samples, with groups, splits, funnel and statistics, in a new process."""
    for settings in SELECTIONS:
        with scratch() as folder:
            flows = write_scores(folder, settings)
            sort = seconds(flows.argsort)
            code = f"from benchmarks.scaling import *; select_in(Path({str(folder)!r}), adaconv.{settings!r})"
            usage = watched([sys.executable, "-c", code], folder)
        print(
            f"selecting from {len(flows):,} rows, draw by {settings.draw}: {usage.seconds:.1f} s, "
            f"{usage.seconds / sort:.0f} times one sort of their flow; {usage.largest:.0f} MB",
            flush=True,
        )


def workspace(folder: Path, settings: adaconv.DatasetSettings) -> Workspace:
    return Workspace.of(folder, settings.shape, rules_for(FORMAT_VERSION, settings).key)


def write_scores(folder: Path, settings: adaconv.DatasetSettings) -> np.ndarray:
    """Random scores of `SCORED_VIDEOS` videos, with 30 views each. Returns all their flows."""
    work = workspace(folder, settings)
    random, flows = np.random.default_rng(0), []
    for video in range(SCORED_VIDEOS):
        rows, views = np.zeros(ROWS_PER_VIDEO, scored_row()), np.ones(30, VIEW)
        rows["token"] = random.integers(2**63, size=len(rows))
        for name, mean in (("flow", 5), ("spread", 1), ("sharpness", 10)):
            rows[name] = random.exponential(mean, len(rows))
        rows["entropy"], rows["time"] = random.uniform(0, 8, len(rows)), 0.5
        views["hash"] = random.integers(2**64, size=views["hash"].shape, dtype=np.uint64)
        work.scores.save(MiningResult(id=f"{video:016x}", frames=3000, views=views), rows, {})
        flows.append(rows["flow"])
    return np.concatenate(flows)


def select_in(folder: Path, settings: adaconv.DatasetSettings) -> None:
    """What a build does with cached scores before it cuts any pixel."""
    work = workspace(folder, settings)
    corpus, budget = Corpus(settings, rules_for(FORMAT_VERSION, settings)), CacheBudget(work.pixels, settings.samples)
    for video in range(SCORED_VIDEOS):
        video_id = f"{video:016x}"
        candidates = corpus.add_content(*work.scores.load(video_id))
        budget.settle(video_id, candidates["token"], keys_for(settings.draw, candidates))
        corpus.add_input(Input(Entry(video_id), id=video_id))
    selection = Selection(corpus, settle_splits(corpus, {}, work.scores))
    selection.sidecar(work.scores)
    assert sum(len(rows) for _, rows in selection.samples().values()) == 250_000
    assert selection.manifest().funnel[-1].kept == 250_000


def group_thousands() -> None:
    """30 views a video, and a noisy copy of one video in ten."""
    random, times = np.random.default_rng(0), []
    for count in (3000, 30_000):
        views, copies = np.ones((count, 30), VIEW), count // 10
        views["hash"] = random.integers(2**64, size=(count, 30, 8), dtype=np.uint64)
        noise = np.packbits(random.random((copies, 30, 512), np.float32) < 0.1, -1).view(np.uint64)
        views["hash"][-copies:] = views["hash"][:copies] ^ noise
        started = time.perf_counter()
        fingerprints = {f"{i:05d}": rows for i, rows in enumerate(views)}
        groups = set(map(Groups(find_links(fingerprints)).name_of, fingerprints))
        times.append(time.perf_counter() - started)
        print(f"grouping {count:,}: {times[-1]:.1f} s, {count - len(groups)} of {copies} copies found")
    print(f"grouping at 10x: time {times[1] / times[0]:.1f}x")


def build_ten_times(source: Path, every: int) -> None:
    base = videos_in(source)[::every]
    with scratch() as folder:
        copies = [folder / f"{copy}-{video.name}" for copy in range(10) for video in base]
        for copy, video in zip(copies, 10 * base, strict=True):  # the title makes each copy a different video
            ffmpeg("-i", video, "-an", "-c", "copy", "-metadata", f"title={copy.name}", copy)
        compare("footage", copies[: len(base)], copies, 200)
        short, long = folder / "short.mp4", folder / "long.mp4"
        ffmpeg("-i", base[0], "-vf", "scale=3840:2160", "-frames:v", 57, *X264, short)
        ffmpeg("-stream_loop", 9, "-i", short, "-c", "copy", long)
        compare("one 4K video", [short], [long], 10)
        few, many = cut_many(videos_in(source), folder)
        compare("tiny videos", [few], [many], 100)


def build_the_largest(source: Path) -> None:
    """Nine whole frames of 1280x720 in each sample."""
    with scratch() as folder:
        short, long = folder / "short.mp4", folder / "long.mp4"
        ffmpeg("-i", videos_in(source)[0], "-vf", "scale=1920:1080", "-frames:v", 54, *X264, short)
        ffmpeg("-stream_loop", 9, "-i", short, "-c", "copy", long)
        flags = ("--frames", "9", "--patch-size", "1280x720", "--time-tolerance", "0.5", "--max-flow", "200")
        compare("nine frames of 1280x720", [short], [long], 20, *flags)


def main() -> None:
    parts = ["building", "largest", "selecting", "grouping"]
    arguments = parser(__doc__)
    arguments.add_argument("--every", type=int, default=6, help="use every Nth video as the base")
    arguments.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = arguments.parse_args()
    if "building" in options.only:
        build_ten_times(options.source, options.every)
    if "largest" in options.only:
        build_the_largest(options.source)
    if "selecting" in options.only:
        select_from_millions()
    if "grouping" in options.only:
        group_thousands()


if __name__ == "__main__":
    main()
