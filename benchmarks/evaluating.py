"""`evaluate` with the shipped model and no baseline, beside making the same frames and scoring nothing."""

import statistics
from collections.abc import Callable
from pathlib import Path

import adaconv
from adaconv.cli import app
from adaconv.model.inference.interpolator import thread_pool
from adaconv.system import keep_freed_memory
from adaconv.video.pixels.images import read_rgb
from benchmarks.harness import dataset_of, parser, scratch, seconds

SETTINGS = adaconv.DatasetSettings(recipe="vimeo")
TRIPLETS, ROUNDS = 400, 5


def main() -> None:
    keep_freed_memory()
    with dataset_of(parser(__doc__).parse_args().source, SETTINGS) as dataset, scratch() as export:
        adaconv.export_dataset(dataset, export)
        names = (export / "tri_trainlist.txt").read_text().split()[:TRIPLETS]
        (export / "tri_testlist.txt").write_text("\n".join(names))
        clips = [export / "sequences" / name for name in names]
        model = adaconv.Interpolator()
        height, width, _ = read_rgb(clips[0] / "im1.png").shape

        def make(clip: Path) -> None:
            model(read_rgb(clip / "im1.png"), read_rgb(clip / "im3.png"))

        def in_threads() -> None:
            with thread_pool(model.frames_at_once(width, height)) as pool:
                list(pool.map(make, clips))

        works: dict[str, Callable[[], object]] = {
            "frames in threads": in_threads,
            "frames in turn": lambda: list(map(make, clips)),
            "evaluate": lambda: app(["evaluate", str(export), "--baselines", "none"], standalone_mode=False),
        }
        make(clips[0])
        rounds = [{name: seconds(work) for name, work in works.items()} for _ in range(ROUNDS)]
    for name in works:
        each = statistics.median(1000 * one[name] / len(clips) for one in rounds)
        ratios = sorted(one["evaluate"] / one[name] for one in rounds)
        spread = f"{ratios[0]:.2f} to {ratios[-1]:.2f}"
        print(f"{name}: {each:.1f} ms a triplet; evaluate takes {statistics.median(ratios):.2f} times that ({spread})")


if __name__ == "__main__":
    main()
