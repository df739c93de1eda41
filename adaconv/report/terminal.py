"""The report as text."""

import math
from collections.abc import Iterable, Sequence

from rich.console import Console
from rich.table import Table
from rich.text import Text

from adaconv.console import plain, size_text
from adaconv.dataset.manifest import Stage
from adaconv.report.statistics import Entropy, Flow, Report, Time

BLOCKS, ASCII_BLOCKS = " ▁▂▃▄▅▆▇█", " .:-=+*#@"


def table(header: Sequence[str], rows: Iterable[Sequence[str]], *, numeric: Iterable[int] = ()) -> Table:
    grid = Table(box=None, pad_edge=False, header_style="bold")
    right = set(numeric)
    for index, name in enumerate(header):
        grid.add_column(name, justify="right" if index in right else "left", overflow="fold")
    for row in rows:
        grid.add_row(*(Text(plain(cell)) for cell in row))
    return grid


def print_summary(report: Report, console: Console) -> None:
    console.print(plain(f"{report.path} ({report.kind})"), style="bold", soft_wrap=True)
    if report.samples:
        _print_totals(report, console)
    if report.funnel:
        console.print("", _funnel_table(report.funnel))
    if report.samples:
        console.print("", _histogram_table(report, BLOCKS if console.encoding.startswith("utf") else ASCII_BLOCKS))
        console.print("", table(("Flow", "", "Ours", "Paper"), report.beside_paper(), numeric=(2, 3)))
    for warning in report.warnings:
        console.print(plain(f"warning: {warning}"), style="yellow")


def _print_totals(report: Report, console: Console) -> None:
    used = sum(video.status == "used" for video in report.videos)
    console.print(
        f"{report.samples:,} samples ({report.validation_samples:,} for validation) from {used:,} of "
        f"{len(report.videos):,} videos; shards: {len(report.shards):,}, {size_text(report.size)}"
    )
    notes = []
    if report.enlarged_share:
        notes.append(f"{report.enlarged_share:.0%} of them enlarged from under 720 lines")
    if report.groups:
        notes.append(f"groups of videos that share footage: {len(report.groups):,}")
    if notes:
        console.print("; ".join(notes))
    if report.resolutions:
        counts = ", ".join(f"{count:,} at {lines}p" for lines, count in report.resolutions)
        console.print(f"Videos by resolution: {counts}")


def _funnel_table(funnel: list[Stage]) -> Table:
    rows = []
    for stage in funnel:
        dropped = ", ".join(f"{count:,} {reason}" for reason, count in stage.dropped.items())
        rows.append((stage.name, f"{stage.entered:,}", f"{stage.kept:,}", stage.unit, dropped))
    return table(("Stage", "In", "Out", "", "Dropped"), rows, numeric=(1, 2))


def _histogram_table(report: Report, blocks: str) -> Table:
    figures: dict[str, Flow | Entropy | Time] = {
        f"Flow, 0-{report.flow.histogram.edges[-1]:g} px": report.flow,
        "Entropy, 0-8 bits": report.entropy,
    }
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
    rows = [(v.source, v.status, f"{v.samples:,}", v.split or "", v.group[:6], v.reason) for v in report.videos]
    console.print(table(("Video", "Status", "Samples", "Split", "Group", "Reason"), rows, numeric=(2,)), "")
