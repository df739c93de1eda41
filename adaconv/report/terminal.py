"""The report as text."""

import math
from collections.abc import Iterable, Sequence
from string import ascii_uppercase

from rich.console import Console
from rich.table import Table
from rich.text import Text

from adaconv.console import plain, size_text
from adaconv.dataset.manifest import Stage
from adaconv.dataset.sidecar import SCALES
from adaconv.report.comparison import Comparison
from adaconv.report.statistics import Flow, Measure, Report, Time
from adaconv.report.templating import label_of

BLOCKS, ASCII_BLOCKS = " ▁▂▃▄▅▆▇█", " .:-=+*#@"


def table(
    header: Sequence[str], rows: Iterable[Sequence[str]], *, numeric: Iterable[int] = (), whole: Sequence[int] = ()
) -> Table:
    """`numeric` columns are aligned to the right, and `whole` ones are never folded."""
    grid = Table(box=None, pad_edge=False, header_style="bold")
    right = set(numeric)
    for index, name in enumerate(header):
        grid.add_column(name, justify="right" if index in right else "left", overflow="fold", no_wrap=index in whole)
    for row in rows:
        grid.add_row(*(Text(plain(cell)) for cell in row))
    return grid


def print_summary(report: Report, console: Console) -> None:
    console.print(plain(f"{report.path} ({report.kind})"), style="bold", soft_wrap=True)
    if report.samples:
        _print_totals(report, console)
    if report.funnel:
        console.print(_funnel_table(report.funnel))
    if report.samples:
        console.print("", _histogram_table(report, _blocks_for(console)))
        console.print("", table(("Flow", "", "Ours", "Paper"), report.beside_paper(), numeric=(2, 3)))
    for warning in report.warnings:
        console.print(plain(f"warning: {warning}"), style="yellow")


def print_comparison(comparison: Comparison, console: Console) -> None:
    """The datasets are called A, B and so on, since their paths would not fit over the columns."""
    reports = comparison.reports
    letters = [*ascii_uppercase, *map(str, range(len(reports)))][: len(reports)]
    for letter, report in zip(letters, reports, strict=True):
        console.print(plain(f"{letter}: {report.path}"), style="bold", soft_wrap=True)
    numeric = range(1, len(reports) + 1)
    for title, counts in (("", comparison.sizes()), ("Kept by", comparison.funnel)):
        rows = [(name, *("" if count is None else f"{count:,}" for count in row)) for name, row in counts.items()]
        console.print("", table((title, *letters), rows, numeric=numeric))
    settings = [(flag, *values) for flag, values in comparison.settings.items()]
    console.print("", table(("Settings that differ", *letters), settings) if settings else "\nNo setting differs.")
    console.print("", _distribution_table(comparison, letters, _blocks_for(console)))
    shared = [
        (f"{letters[one.first]} and {letters[one.second]}", f"{one.videos:,}", f"{one.samples:,}")
        for one in comparison.overlaps
    ]
    console.print("", table(("In common", "Videos", "Samples"), shared, numeric=(1, 2)))
    for warning in comparison.warnings:
        console.print(plain(f"warning: {warning}"), style="yellow")


def _distribution_table(comparison: Comparison, letters: list[str], blocks: str) -> Table:
    rows = []
    for name, distributions in comparison.distributions.items():
        present = [(letter, one) for letter, one in zip(letters, distributions, strict=True) if one]
        for number, (letter, one) in enumerate(present):
            label = "" if number else f"{label_of(name)}, 0-{one.histogram.edges[-1]:g}"
            figures = (f"{value:.2f}" for value in (one.mean, one.low, one.median, one.high))
            rows.append((label, letter, _sparkline(one.histogram.samples, blocks), *figures))
    return table(("", "", "Samples", "Mean", "5%", "Median", "95%"), rows, numeric=range(3, 7))


def _blocks_for(console: Console) -> str:
    return BLOCKS if console.encoding.startswith("utf") else ASCII_BLOCKS


def _print_totals(report: Report, console: Console) -> None:
    used = report.evenness.videos
    testing = f", {report.test_samples:,} for testing" if report.test_samples else ""
    console.print(
        f"{report.samples:,} samples ({report.validation_samples:,} for validation{testing}) from {used:,} of "
        f"{len(report.videos):,} videos; shards: {len(report.shards):,}, {size_text(report.size)}"
    )
    notes = []
    if report.settings:
        notes.append(f"{report.settings.frames} frames of {report.settings.shape.size}")
    if report.enlarged_share:
        notes.append(f"{report.enlarged_share:.0%} enlarged")
    if report.camera_only_share is not None:
        notes.append(f"{report.camera_only_share:.0%} with no motion but the camera's")
    if report.groups:
        notes.append(f"groups that share footage: {len(report.groups):,}")
    if notes:
        console.print("; ".join(notes))
    if report.merged_from:
        console.print(plain("Merged from " + ", ".join(f"{one.name} ({one.samples:,})" for one in report.merged_from)))
    if report.resolutions:
        counts = ", ".join(f"{count:,} at {lines}p" for lines, count in report.resolutions)
        console.print(f"Videos by resolution: {counts}")
    console.print(f"Samples per video: {report.evenness}")


def _funnel_table(funnel: list[Stage]) -> Table:
    rows = []
    for stage in funnel:
        dropped = ", ".join(f"{count:,} {reason}" for reason, count in stage.dropped.items())
        if stage.note:
            dropped = f"{dropped} ({stage.note})".strip()
        rows.append((stage.name, f"{stage.entered:,}", f"{stage.kept:,}", stage.unit, dropped))
    return table(("Stage", "In", "Out", "", "Dropped"), rows, numeric=(1, 2))


def _histogram_table(report: Report, blocks: str) -> Table:
    figures: dict[str, Flow | Measure | Time] = {
        f"Flow, 0-{report.flow.histogram.edges[-1]:g} px": report.flow,
        "Entropy, 0-8 bits": report.entropy,
    }
    for name, measure in report.measures.items():
        if name != "local_motion":  # the totals have its share, and the summary has to fit a screen
            figures[f"{label_of(name)}, 0-{SCALES[name].end:g}"] = measure
    if report.time:
        figures["Time, 0-1"] = report.time
    rows = []
    for name, figure in figures.items():
        candidates, samples = figure.histogram.candidates, figure.histogram.samples
        rows.append((name, _sparkline(candidates, blocks), _sparkline(samples, blocks), f"{figure.mean:.2f}"))
    return table(("", "Candidates", "Samples", "Mean"), rows, numeric=(3,))


def _sparkline(counts: list[int] | None, blocks: str) -> str:
    """Heights are rounded up, so that only an empty bin is blank."""
    if not counts:
        return ""
    tallest = max(1, *counts)
    return "[" + "".join(blocks[math.ceil((len(blocks) - 1) * count / tallest)] for count in counts) + "]"


def print_shards(report: Report, console: Console) -> None:
    rows = [
        (s.path, f"{s.samples:,}", f"{s.videos:,}", size_text(s.size), f"{s.flow_mean:.1f}", f"{s.entropy_mean:.2f}")
        for s in report.shards
    ]
    console.print(table(("Shard", "Samples", "Videos", "Size", "Flow", "Entropy"), rows, numeric=range(1, 6)), "")


def print_videos(report: Report, console: Console) -> None:
    notes = {video.id: video.detail for video in report.videos if video.status == "used"}
    notes |= dict.fromkeys(report.blocky_videos, "blocky")
    rows = [
        (v.source, v.id, v.status, f"{v.samples:,}", v.split or "", v.group[:6], v.reason or notes.get(v.id, ""))
        for v in report.videos
    ]
    console.print(
        table(("Video", "Id", "Status", "Samples", "Split", "Group", "Reason"), rows, numeric=(3,), whole=(1,)), ""
    )
