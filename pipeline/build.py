"""Building a dataset, from sources to shards."""

import os
from collections import Counter
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from adaconv.console import log
from adaconv.dataset.manifest import PROGRESS, Manifest, StoredDataset
from adaconv.dataset.settings import DatasetSettings
from adaconv.errors import AdaconvError, require
from adaconv.pipeline.extract.filters import Filter, cache_key, filters_for
from adaconv.pipeline.extract.opening import place_of
from adaconv.pipeline.runtime.cluster import Cluster, local_cluster, remote_cluster
from adaconv.pipeline.runtime.tasks import DISK_FULL
from adaconv.pipeline.runtime.workspace import Workspace
from adaconv.pipeline.schedule.plan import Plan, Planner, remembered_size
from adaconv.pipeline.schedule.retention import Retention
from adaconv.pipeline.select.corpus import Corpus
from adaconv.pipeline.select.draw import select
from adaconv.pipeline.select.selection import Selection
from adaconv.pipeline.sources.default_service import default_service
from adaconv.pipeline.sources.entries import Entry
from adaconv.pipeline.sources.options import DownloadOptions, SearchOptions
from adaconv.pipeline.sources.resolve import Sources, resolve
from adaconv.pipeline.sources.search import Search, query_of
from adaconv.pipeline.write.card import write_card_and_attribution
from adaconv.pipeline.write.publish import claim, format_for, publish
from adaconv.pipeline.write.salvage import offer_fetched_videos
from adaconv.report.advice import one_group, shortfall

if TYPE_CHECKING:
    from distributed import Client


def build_dataset(
    sources: Sequence[str | PathLike[str]] | str | PathLike[str],
    out: str | PathLike[str],
    settings: DatasetSettings | None = None,
    *,
    search: SearchOptions | None = None,
    downloads: DownloadOptions | None = None,
    workers: int | None = None,
    scheduler: "str | PathLike[str] | Client | None" = None,
    format_version: int | None = None,
) -> Manifest:
    """Build the dataset of `sources` in `out`, or continue, extend or repair the one that is there.

    A source is a video file, numbered images, a folder, a URL, a .txt or .csv list of those, or a service: "flickr",
    "flickr-archive" or "commons". With none, it is Flickr if FLICKR_API_KEY is set, Commons if there are keywords,
    and otherwise the archive.
    `workers` is the number of local decoders; `scheduler` is a Dask cluster instead: its address, its scheduler
    file, or a connected `Client`, which is left open.
    `format_version` 1 or 2 builds by that format's rules; a dataset in `out` always keeps its own.

    Returns the manifest, which has a verdict on each input; a bad video stops nothing. Raises `AdaconvError` if
    `out` holds something else, a source does not exist, no video is usable, or the disk or a service gives out.
    """
    job = _Job.of(sources, out, settings, search, downloads, format_version)
    require(workers is None or scheduler is None, "give --workers or --scheduler, not both")
    require(workers is None or workers >= 1, "--workers must be at least 1")
    try:
        with claim(job.work.dataset, job.settings, job.work.format_version) as previous:
            searches, planner = job.plan(may_ask=True)
            planner.start()
            try:
                with _cluster(workers, scheduler, job, searching=bool(searches)) as cluster:
                    manifest = _run_stages(job, cluster, searches, planner, previous)
            except KeyboardInterrupt:
                entries = job.found.entries + [entry for one in searches for entry in one.history.entries]
                offer_fetched_videos(entries, job.settings, job.work, job.downloads.folder_for(job.work.dataset))
                raise
    except OSError as error:
        if error.errno not in DISK_FULL:
            raise
        raise AdaconvError(
            f"the disk is full ({error.strerror}); free some space, then run the same command to continue"
        ) from None
    for advice in filter(None, (shortfall(manifest), one_group(manifest))):
        log.warning("%s", advice)
    return manifest


def plan_dataset(
    sources: Sequence[str | PathLike[str]] | str | PathLike[str],
    out: str | PathLike[str],
    settings: DatasetSettings | None = None,
    *,
    search: SearchOptions | None = None,
    downloads: DownloadOptions | None = None,
) -> Plan:
    """Return an estimate of the videos, download, disk and hours that `build_dataset` would take.

    It makes no request and writes nothing. Raises `AdaconvError` if a source does not exist or the size cannot fit.
    """
    return _Job.of(sources, out, settings, search, downloads, None).plan(may_ask=False)[1].start(dry_run=True)


def _run_stages(
    job: "_Job", cluster: Cluster, searches: list[Search], planner: Planner, previous: StoredDataset | None
) -> Manifest:
    """The paper's section 3.2.1."""
    # These import Dask, which the cluster has by now loaded while its decoders were starting.
    from adaconv.pipeline.schedule.scheduler import Scheduler
    from adaconv.pipeline.write.staging import stage_dataset

    # Fetch the videos, drop the interlaced ones, rescale the rest, cut patch triplets and measure their flow.
    retention = Retention(previous, job.work)
    scheduler = Scheduler(cluster, job.settings, job.filters, job.work, job.downloads, planner, retention)
    entries = job.found.entries + retention.hidden(job.found)
    corpus = scheduler.run(entries, searches)
    retention.check(corpus)
    _check_corpus(corpus, previous)
    corpus.settings = planner.fit_samples(corpus.candidates)

    # Draw 2N weighted by flow, drop shot boundaries, keep the N of highest entropy.
    selection = Selection(corpus, select(*corpus.table(), corpus.settings))

    manifest = stage_dataset(cluster, selection, corpus, job.work, previous)
    write_card_and_attribution(job.work.dataset, manifest, _locations(entries))
    publish(job.work.dataset, manifest)
    job.work.clear_pixels()
    return manifest


@dataclass(frozen=True)
class _Job:
    """A build's arguments, with the defaults filled in."""

    found: Sources
    named: bool  # whether any source was
    filters: list[Filter]
    settings: DatasetSettings
    search: SearchOptions
    downloads: DownloadOptions
    work: Workspace

    @classmethod
    def of(
        cls,
        sources: Sequence[str | PathLike[str]] | str | PathLike[str],
        out: str | PathLike[str],
        settings: DatasetSettings | None,
        search: SearchOptions | None,
        downloads: DownloadOptions | None,
        format_version: int | None,
    ) -> "_Job":
        settings, downloads, out = settings or DatasetSettings(), downloads or DownloadOptions(), Path(out).absolute()
        format_version, search = format_for(out, settings, format_version), search or SearchOptions()
        filters = filters_for(settings, format_version)
        work = Workspace(out, format_version, cache_key(filters, format_version))
        settings = replace(settings, samples=settings.samples or remembered_size(work).get("samples"))
        downloads = replace(
            downloads,
            downloads=downloads.folder_for(out),  # absolute, since workers have their own directory
            contact=downloads.contact or os.environ.get("ADACONV_CONTACT"),
        )
        sources = [sources] if isinstance(sources, str | PathLike) else sources
        found = resolve(sources, exclude=out, images=format_version >= 3)  # older formats keep their samples
        require(
            not (search.keywords and found.services) or any(service.takes_keywords for service in found.services),
            f"{' and '.join(service.name for service in found.services)} cannot be searched by --keywords; "
            "leave them out, or use `commons`",
        )
        return cls(found, bool(sources), filters, settings, search, downloads, work)

    def plan(self, *, may_ask: bool) -> tuple[list[Search], Planner]:
        """`may_ask` allows requests."""
        dataset, services, searches = self.work.dataset, self.found.services, []
        if services or not self.named:
            query = query_of(self.search, self.settings.seed, self.downloads, dataset)
            has_keywords = self.search.keywords is not None
            services = services or [default_service(dataset, query, has_keywords=has_keywords, may_ask=may_ask)]
            searches = [Search.start(service, query, self.search.videos, dataset) for service in services]
        return searches, Planner(self.found.entries, searches, self.settings, self.search, self.downloads, self.work)


def _cluster(
    workers: int | None, scheduler: "str | PathLike[str] | Client | None", job: _Job, *, searching: bool
) -> AbstractContextManager[Cluster]:
    if scheduler is None:
        return local_cluster(workers, preload="adaconv.pipeline.extract.mining")
    paths = [place_of(entry.path) for entry in job.found.entries if entry.path]
    writable = [job.work.folder]
    if searching or len(paths) < len(job.found.entries):
        writable.append(job.downloads.folder_for(job.work.dataset))
    return remote_cluster(scheduler, writable, paths)


def _locations(entries: list[Entry]) -> dict[str, Path]:
    return {entry.source: entry.path for entry in entries if entry.path}


def _check_corpus(corpus: Corpus, previous: StoredDataset | None) -> None:
    if not corpus.candidates:
        lost = [record for record in corpus.records() if record.status != "used"]
        reasons = sum((Counter(stage.dropped) for stage in corpus.funnel()), Counter[str]())
        why = ", ".join(f"{reason}: {count}" for reason, count in reasons.most_common()) or "none was found"
        instance = f"; {lost[0].source}: {lost[0].detail or lost[0].reason}" if lost else ""
        raise AdaconvError(f"no video gave a usable patch ({why}{instance}); fix these or give other videos")
    if previous:
        before = {video.id for video in previous.manifest.videos if video.status == "used"}
        gone = before - set(corpus.rows)
        if gone == before:
            (previous.folder / PROGRESS).unlink()  # this build is not one to continue
            raise AdaconvError(
                f"{previous.folder} holds a dataset of other videos; name its sources too, or use another --out"
            )
        if gone:
            log.warning("%d videos of the existing dataset are not in these sources and leave it", len(gone))
