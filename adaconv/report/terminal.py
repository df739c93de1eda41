"""The report as text."""

from collections.abc import Iterable, Sequence

from rich.console import Console
from rich.table import Table
from rich.text import Text

from adaconv.console import plain, size_text
from adaconv.report.statistics import Entropy, Flow, Report, Time


def table(header: Sequence[str], rows: Iterable[Sequence[str]], *, numeric: Iterable[int] = ()) -> Table:
    grid, right = Table(box=None, pad_edge=False, header_style="bold"), set(numeric)
    for index, name in enumerate(header):
        grid.add_column(name, justify="right" if index in right else "left", overflow="fold")
    for row in rows:
        grid.add_row(*(Text(plain(cell)) for cell in row))
    return grid


def print_summary(report: Report, console: Console) -> None:
    used = sum(video.status == "used" for video in report.videos)
    console.print(plain(f"{report.path} ({report.kind})"), style="bold", soft_wrap=True)
    if report.samples:
        console.print(
            f"{report.samples:,} samples ({report.validation_samples:,} for validation) from {used:,} of "
            f"{len(report.videos):,} videos; shards: {len(report.shards):,}, {size_text(report.size)}"
        )
        notes = [f"{report.enlarged_share:.0%} of them enlarged from under 720 lines"] if report.enlarged_share else []
        if report.groups:
            notes.append(f"groups of videos that share footage: {len(report.groups):,}")
        if notes:
            console.print("; ".join(notes))
        if report.resolutions:
            console.print("Videos by their lines: " + ", ".join(f"{n:,} of {lines}" for lines, n in report.resolutions))
    if report.funnel:
        rows = [
            (s.name, f"{s.entered:,}", f"{s.kept:,}", s.unit, ", ".join(f"{n:,} {why}" for why, n in s.dropped.items()))
            for s in report.funnel
        ]
        console.print("", table(("Stage", "In", "Out", "", "Dropped"), rows, numeric=(1, 2)))
    if report.samples:
        blocks = " ▁▂▃▄▅▆▇█" if console.encoding.startswith("utf") else " .:-=+*#@"
        figures: dict[str, Flow | Entropy | Time | None] = {
            "Flow, 0-40 px": report.flow,
            "Entropy, 0-8 bits": report.entropy,
            "Time, 0-1": report.time,
        }
        rows2 = [
            (
                name,
                _spark(figure.histogram.candidates, blocks),
                _spark(figure.histogram.samples, blocks),
                f"{figure.mean:.2f}",
            )
            for name, figure in figures.items()
            if figure
        ]
        console.print("", table(("", "Candidates", "Samples", "Mean"), rows2, numeric=(3,)))
        console.print("", table(("Flow", "", "Ours", "Paper"), report.beside_paper(), numeric=(2, 3)))
    for warning in report.warnings:
        console.print(plain(f"warning: {warning}"), style="yellow")


def _spark(counts: list[int] | None, blocks: str) -> str:
    return "[" + "".join(blocks[-(-8 * count // max(1, *counts))] for count in counts) + "]" if counts else ""


def print_shards(report: Report, console: Console) -> None:
    rows = [
        (s.path, f"{s.samples:,}", f"{s.videos:,}", size_text(s.size), f"{s.flow_mean:.1f}", f"{s.entropy_mean:.2f}")
        for s in report.shards
    ]
    console.print(table(("Shard", "Samples", "Videos", "Size", "Flow", "Entropy"), rows, numeric=range(1, 6)), "")


def print_videos(report: Report, console: Console) -> None:
    rows = [(v.source, v.status, f"{v.samples:,}", v.split or "", v.group[:6], v.reason) for v in report.videos]
    console.print(table(("Video", "Status", "Samples", "Split", "Group", "Reason"), rows, numeric=(2,)), "")
