"""The report as one HTML page that needs no network and runs no script."""

import math
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

from markupsafe import escape

from adaconv.dataset.sharing import Shortener, shared_name
from adaconv.dataset.sidecar import SCALES
from adaconv.errors import require
from adaconv.files import check_target, write_text
from adaconv.report.comparison import UNITS, Comparison, compare_datasets
from adaconv.report.contents import contents_of
from adaconv.report.galleries import Clip, Galleries
from adaconv.report.statistics import Report, report_on
from adaconv.report.templating import render

TOP_VIDEOS = 10
MOST_ROWS = 5000  # in the table of videos, and names in that of groups
ROSE_RADIUS = 80  # as in the template
PETAL_WIDTH = 0.92  # of a sector


def write_html(
    path: str | PathLike[str] | Sequence[str | PathLike[str]],
    file: str | PathLike[str],
    report: Report | Comparison | None = None,
) -> None:
    """Write the report on the dataset or shard at `path` to `file`, or the comparison of several datasets.

    Pass the report or the comparison if you have it already, or made it with `where`.
    Raises `AdaconvError` as `inspect` does, or if `file` does not end in .html.
    """
    check_page(Path(file))
    paths = [path] if isinstance(path, str | PathLike) else path
    if len(paths) == 1 and not isinstance(report, Comparison):
        page = _report_page(Path(paths[0]), report)
    else:
        comparison = report if isinstance(report, Comparison) else compare_datasets(paths)
        page = _shared(render("comparison.html.jinja", comparison=comparison, units=UNITS), comparison.reports)
    write_text(Path(file), page)


def check_page(file: Path) -> None:
    require(file.suffix.lower() in (".html", ".htm"), f"--html {file} must end in .html")
    check_target(file)


def _report_page(path: Path, report: Report | None) -> str:
    contents = contents_of(path, report.where if report else None)
    report = report or report_on(contents)
    named = report
    report = replace(report, videos=[replace(video, source=shared_name(video.source)) for video in report.videos])
    titles = {video.id: video.title or shared_name(video.source) for video in contents.manifest.videos}
    galleries = Galleries(contents, titles)
    examples: dict[str, list[Clip]] = {}  # by the reason for which they were dropped
    for example in contents.sidecar.examples if contents.sidecar else []:
        examples.setdefault(example.reason, []).append(Clip.of(example.jpeg, 3, "", titles.get(example.video, "")))
    by_samples = sorted(report.videos, key=lambda video: -video.samples)
    videos = sorted(by_samples, key=lambda video: video.status == "used")[:MOST_ROWS]
    listed = {video.id for video in videos}
    groups = [[titles[video] for video in group if video in listed] for group in report.groups]
    page = render(
        "report.html.jinja",
        report=report,
        name=Path(report.path).absolute().name,
        scales=SCALES,
        gallery=galleries.slow_to_fast(),
        ends=galleries.ends(),
        own=galleries.by_video(),
        giving=[video for video in by_samples if video.samples],
        examples=examples,
        dropped={reason: (n, stage.unit) for stage in report.funnel for reason, n in stage.dropped.items()},
        groups=[group for group in groups if group],
        petals=_petals(report.flow.directions),
        top_videos=[(titles[video.id], video.samples) for video in by_samples[:TOP_VIDEOS] if video.samples],
        videos=videos,
    )
    return _shared(page, [named])


def _shared(page: str, reports: list[Report]) -> str:
    """Without the folders of the datasets and their videos, which its warnings and details may name."""
    paths = [report.path for report in reports] + [video.source for report in reports for video in report.videos]
    return Shortener(str(escape(path)) for path in paths)(page)


def _petals(counts: list[int]) -> list[tuple[str, int]]:
    """An SVG path for each sector of the rose, with an area that follows its count."""
    petals = []
    for sector, count in enumerate(counts):
        radius = ROSE_RADIUS * math.sqrt(count / max(1, *counts))
        angles = [2 * math.pi * (sector + side) / len(counts) for side in (-PETAL_WIDTH / 2, PETAL_WIDTH / 2)]
        start, end = (f"{radius * math.cos(a):.1f} {radius * math.sin(a):.1f}" for a in angles)
        petals.append((f"M0 0L{start}A{radius:.1f} {radius:.1f} 0 0 1 {end}Z", count))
    return petals
