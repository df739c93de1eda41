"""The commands that make and examine datasets."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import adaconv
from adaconv.cli.flags import FLAG_ORDER
from adaconv.console import log, plain, say, size_text, stdout
from adaconv.dataset.manifest import open_dataset
from adaconv.dataset.settings import DatasetSettings
from adaconv.errors import require
from adaconv.export import LayoutName
from adaconv.pipeline.sources.options import DownloadOptions, SearchOptions

JsonFlag = Annotated[bool, Option("--json", help="Print every figure as JSON.")]
WhereFlag = Annotated[str | None, Option(help='Take only the samples that meet a condition, such as "flow >= 6".')]


def dataset(
    sources: Annotated[list[str] | None, Argument(metavar="SOURCE")] = None,
    *,
    context: typer.Context,
    out: Annotated[Path, Option(help="The dataset's folder. Running again continues, extends or repairs it.")],
    parent: Annotated[
        Path | None,
        Option("--from", help="Take this dataset's videos, downloads, settings and splits. Any flag overrides them."),
    ] = None,
    settings: Annotated[dict, DatasetSettings],
    search: SearchOptions,
    fetching: DownloadOptions,
    workers: Annotated[int | None, Option(help="Local decoders. Default: one a core.")] = None,
    scheduler: Annotated[str | None, Option(help="Address of a Dask cluster with shared storage.")] = None,
    scheduler_file: Annotated[Path | None, Option(help="A Dask scheduler file, in place of --scheduler.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Print the plan; fetch and write nothing.")] = False,
    format_version: Annotated[int | None, Option(help="1 to 4 builds by the rules of that older format.")] = None,
) -> None:
    """Build a dataset of patch triplets, or of longer samples, from videos.

    A SOURCE is a video, numbered images, a folder, a URL, a .txt or .csv list of those, `flickr`, `flickr-archive` or
    `commons`. With none, it is Flickr if FLICKR_API_KEY is set, Commons with --keywords, and otherwise the archive.
    """
    require(
        context.meta[FLAG_ORDER].count("parent") < 2,
        "--from takes one dataset; to join several, run `adaconv merge A B --out C`",
    )
    require(scheduler is None or scheduler_file is None, "give --scheduler or --scheduler-file, not both")
    if dry_run:
        plan = adaconv.plan_dataset(sources or [], out, settings, search=search, downloads=fetching, parent=parent)
        say(f"About {plan}")
        return
    manifest = adaconv.build_dataset(
        sources or [],
        out,
        settings,
        search=search,
        downloads=fetching,
        workers=workers,
        scheduler=scheduler_file or scheduler,
        format_version=format_version,
        parent=parent,
    )
    size = size_text(sum(shard.size for shard in manifest.shards))
    screening = manifest.funnel[0]
    videos = f"{len(manifest.giving):,} of {screening.entered:,} videos"
    left_out = screening.dropped | {"with no sample": screening.kept - len(manifest.giving)}
    if lost := ", ".join(f"{count:,} {reason}" for reason, count in left_out.items() if count):
        videos += f" (left out: {lost})"
    say(f"{out}: {manifest.samples:,} samples, {size}, from {videos}")


def inspect(
    path: Annotated[list[Path], Argument(help="A dataset, one shard, or a build in progress; or datasets to compare.")],
    as_json: JsonFlag = False,
    html: Annotated[Path | None, Option(help="Also write a self-contained page.")] = None,
    verify: Annotated[bool, Option("--verify", help="Check every file against the manifest first.")] = False,
    shards: Annotated[bool, Option("--shards", help="List every shard.")] = False,
    videos: Annotated[bool, Option("--videos", help="List every video.")] = False,
    where: WhereFlag = None,
) -> None:
    """Show what a dataset holds, and whether to trust it. Several are put side by side."""
    from adaconv.report import page, terminal

    if html:
        page.check_page(html)
    if verify:
        for one in path:
            _verify_or_exit(one, as_json)
    report = adaconv.inspect(path[0], where=where) if len(path) == 1 else adaconv.compare_datasets(path, where=where)
    if as_json:
        figures = asdict(report)
        if verify:
            figures["problems"] = []
        print(json.dumps(figures, indent=1))
    else:
        for each in [report] if isinstance(report, adaconv.Report) else report.reports:
            if shards:
                terminal.print_shards(each, stdout)
            if videos:
                terminal.print_videos(each, stdout)
        if isinstance(report, adaconv.Report):
            terminal.print_summary(report, stdout)
        else:
            terminal.print_comparison(report, stdout)
        if verify:
            print("Verified: every file matches the manifest, and no video feeds both splits.")
    if html:
        adaconv.write_html(path, html, report)
        log.info("Wrote %s", html)


def _verify_or_exit(path: Path, as_json: bool) -> None:
    from adaconv.dataset.shards import REPAIR

    problems = adaconv.verify(path)
    if not problems:
        return
    if as_json:
        print(json.dumps({"problems": [asdict(problem) for problem in problems]}, indent=1))
    else:
        for problem in problems:
            print(plain(f"{problem.subject}: {problem.problem}"))
    log.warning("%s failed verification; %s", path, REPAIR)
    raise typer.Exit(1)


def merge(
    datasets: Annotated[list[Path], Argument(help="One dataset to take some samples of, or several of one shape.")],
    out: Annotated[Path, Option("--out", "-o", help="The new dataset's folder. Running again continues.")],
    where: WhereFlag = None,
    drop: Annotated[
        list[str] | None, Option(help="Leave out a sample by its id, or those in a list that the report has saved.")
    ] = None,
) -> None:
    """Copy the samples of datasets into a new one. It needs no videos, and every sample keeps its split."""
    manifest = adaconv.merge_datasets(datasets, out, where=where, drop=drop or ())
    size = size_text(sum(shard.size for shard in manifest.shards))
    left_out = ", ".join(f"{count:,} {reason}" for reason, count in manifest.funnel[0].dropped.items())
    note = f" (samples left out: {left_out})" if left_out else ""
    say(f"{out}: {manifest.samples:,} samples, {size}, from {len(manifest.giving):,} videos{note}")


def export(
    path: Annotated[Path, Argument(help="A dataset.")],
    out: Annotated[str, Option("--out", "-o", help="A new folder, or an address such as s3://BUCKET/NAME.")],
    layout: Annotated[LayoutName, Option(help="Folders of PNG files, or Parquet or tar files.")] = "vimeo",
    flow: Annotated[bool, Option("--flow", help="Add classical estimates of flow, for IFRNet and AMT.")] = False,
    where: WhereFlag = None,
) -> None:
    """Write a dataset for other trainers, or for the Hugging Face Hub. Running again continues."""
    from adaconv.export.destination import without_password

    count = adaconv.export_dataset(path, out, layout, where=where, flow=flow)
    say(f"{without_password(out)}: {count:,} {open_dataset(path).manifest.settings.shape.noun}")
