"""A merge of a dataset's two halves beside copying their shards, and its memory at a tenth of the samples."""

import os
import shutil
import statistics
from functools import partial
from pathlib import Path

import adaconv
from benchmarks.harness import ADACONV, dataset_of, parser, scratch, seconds, watched

SETTINGS = adaconv.DatasetSettings(recipe="vimeo", samples=2500)
ROUNDS = 11


def copy(shards: list[Path], out: Path, *, durable: bool) -> None:
    """A merge's shards are on the disk when it ends, and so are those of a `durable` copy."""
    for number, shard in enumerate(shards):
        with Path(shutil.copyfile(shard, out / str(number))).open("rb") as file:
            if durable:
                os.fsync(file.fileno())


def main() -> None:
    with dataset_of(parser(__doc__).parse_args().source, SETTINGS) as dataset, scratch() as folder:
        halves = [folder / "even", folder / "odd"]
        for remainder, half in enumerate(halves):
            adaconv.merge_datasets(dataset, half, where=f"frame % 2 == {remainder}")
        shards = [shard for half in halves for shard in half.glob("*/shard-*.h5")]
        print(f"{len(shards)} shards, {sum(shard.stat().st_size for shard in shards) / 1e9:.1f} GB")
        ratios: dict[str, list[float]] = {}
        for _ in range(ROUNDS):
            for half in halves:
                (half / ".work/verified.json").unlink(missing_ok=True)
            times = {}
            for name, work in {
                "copy": lambda out: copy(shards, out, durable=True),
                "copy to the page cache": lambda out: copy(shards, out, durable=False),
                "first merge": lambda out: adaconv.merge_datasets(halves, out),  # which also checks their checksums
                "later merge": lambda out: adaconv.merge_datasets(halves, out),
            }.items():
                with scratch() as out:
                    os.sync()
                    times[name] = seconds(partial(work, out))
                ratios.setdefault(name, []).append(times[name] / times["copy"])
            print(", ".join(f"{name} {time:.2f} s" for name, time in times.items()), flush=True)
        print("median ratios:", ", ".join(f"{name} {statistics.median(some):.2f}" for name, some in ratios.items()))
        few = watched([*ADACONV, "merge", *halves, "--out", folder / "few", "--where", "frame % 10 == 0"])
        whole = watched([*ADACONV, "merge", *halves, "--out", folder / "whole"])
        print(f"the command: {whole.seconds:.1f} s and {whole.total:.0f} MB, and {few.total:.0f} MB for a tenth")


if __name__ == "__main__":
    main()
