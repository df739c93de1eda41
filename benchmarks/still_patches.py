"""Whether a draw by flow fails on still patches for lack of them: one run on it, and one with some of those added."""

import argparse
from functools import partial
from pathlib import Path

import adaconv
from adaconv.cli.score_tables import print_evaluation
from benchmarks import ablations
from benchmarks.data_sets import DataSets
from benchmarks.data_worth import OPTIONS

TEST_SAMPLES = 600


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("sources", type=Path, nargs="+", help="folders of progressive videos")
    arguments.add_argument("--keep", type=Path, required=True, help="a folder for the datasets and the runs")
    options = arguments.parse_args()
    sets, models = DataSets(options.sources, options.keep), {}
    for name in ("paper", "with-still"):
        run = options.keep / "runs" / name
        adaconv.train(sets.get(name), run, OPTIONS)
        models[name] = partial(ablations.interpolate, ablations.load(run))
    for where in ("flow < 1", "flow >= 1"):
        print(f"\nTest samples where {where}")
        found = adaconv.evaluate(
            sets.get("test"),
            interpolator=models,
            baselines=["blend"],
            split="test",
            where=where,
            limit=TEST_SAMPLES,
            by="flow",
        )
        print_evaluation(found, with_sequences=True)


if __name__ == "__main__":
    main()
