"""Building a dataset, from sources to shards."""

from collections import Counter
from contextlib import AbstractContextManager
from os import PathLike
from typing import TYPE_CHECKING

from adaconv.console import log
from adaconv.dataset.manifest import PROGRESS, Manifest, Split, StoredDataset
from adaconv.dataset.sharing import shareable
from adaconv.errors import AdaconvError, require
from adaconv.files import Paths
from adaconv.pipeline.cluster.connection import Cluster, local_cluster, remote_cluster
from adaconv.pipeline.cluster.sandbox import DISK_FULL
from adaconv.pipeline.extract.inputs import place_of
from adaconv.pipeline.extract.rules import UNWANTED, Rules
from adaconv.pipeline.job import Job, Settings
from adaconv.pipeline.lineage import Retention, listed_name, record_places
from adaconv.pipeline.plan import Plan, Planner
from adaconv.pipeline.select.corpus import Corpus, Exclusion, LeftOut
from adaconv.pipeline.select.selection import Selection
from adaconv.pipeline.select.split import settle_splits
from adaconv.pipeline.sources.entries import Entry
from adaconv.pipeline.sources.options import DownloadOptions, SearchOptions
from adaconv.pipeline.sources.search import Search
from adaconv.pipeline.time_left import Countdown
from adaconv.pipeline.write.card import offer_fetched_videos, write_card_and_attribution
from adaconv.pipeline.write.publish import claim, publish
from adaconv.pipeline.write.users_text import inherit_attribution
from adaconv.report.advice import lost_validation, lost_videos, shared_footage, shortfall

if TYPE_CHECKING:
    from distributed import Client


def build_dataset(
    sources: Paths,
    out: str | PathLike[str],
    settings: Settings = None,
    *,
    search: SearchOptions | None = None,
    downloads: DownloadOptions | None = None,
    workers: int | None = None,
    scheduler: "str | PathLike[str] | Client | None" = None,
    format_version: int | None = None,
    parent: str | PathLike[str] | None = None,
) -> Manifest:
    """Build the dataset of `sources` in `out`, or continue, extend or repair the one that is there.

    A source is a video file, numbered images, a folder, a URL, a .txt or .csv list of those, or a service: "flickr",
    "flickr-archive" or "commons". With none, it is Flickr if FLICKR_API_KEY is set, Commons if there are keywords,
    and otherwise the archive.
    `workers` is the number of local decoders; `scheduler` is a Dask cluster instead: its address, its scheduler
    file, or a connected `Client`, which is left open.
    `format_version` 1 to 4 builds by that format's rules; a dataset in `out` always keeps its own.
    `parent` is a dataset to derive this one from: its videos, downloads, settings and splits are taken, and `sources`
    may be empty. To change only some of its settings, give `settings` as a dict, such as `{"draw": "spread"}`.

    Returns the manifest, which has a verdict on each input; a bad video stops nothing. It names each video as it was
    given, whereas `manifest.json` has no absolute paths. Raises `AdaconvError` if `out` holds something else, a source
    does not exist, no video is usable, or the disk or a service gives out.
    """
    job = Job.of(sources, out, settings, search, downloads, format_version, parent)
    require(workers is None or scheduler is None, "give --workers or --scheduler, not both")
    require(workers is None or workers >= 1, "--workers must be at least 1")
    try:
        with claim(job.work, job.settings, job.rules) as previous:
            manifest = _build(job, workers, scheduler, previous)
    except OSError as error:
        if error.errno not in DISK_FULL:
            raise
        raise AdaconvError(
            f"the disk is full ({error.strerror}); free some space, then run the same command to continue"
        ) from None
    for advice in (shortfall(manifest), lost_videos(manifest), shared_footage(manifest), lost_validation(manifest)):
        if advice:
            log.warning("%s", advice)
    return manifest


def plan_dataset(
    sources: Paths,
    out: str | PathLike[str],
    settings: Settings = None,
    *,
    search: SearchOptions | None = None,
    downloads: DownloadOptions | None = None,
    parent: str | PathLike[str] | None = None,
) -> Plan:
    """Return an estimate of the videos, download, disk and hours that `build_dataset` would take.

    It makes no request and writes nothing. Raises `AdaconvError` if a source does not exist or the size cannot fit.
    """
    job = Job.of(sources, out, settings, search, downloads, None, parent)
    if job.parent:
        job.parent.announce_mining(job.rules, job.work)
    searches = job.searches(may_ask=False)
    return job.planner(searches).start(dry_run=True)


def _build(
    job: Job, workers: int | None, scheduler: "str | PathLike[str] | Client | None", previous: StoredDataset | None
) -> Manifest:
    """Settle the size, start the cluster and run the stages. After Ctrl-C, say how to use what has been fetched."""
    searches = job.searches(may_ask=True)
    planner = job.planner(searches)
    planner.start()
    if job.parent:
        job.parent.announce_mining(job.rules, job.work)
        job.parent.warn_of_share(job.settings)
        job.parent.lend_scores(job.work)
    try:
        with _cluster(workers, scheduler, job, searching=bool(searches)) as cluster:
            return _run_stages(job, cluster, searches, planner, previous)
    except KeyboardInterrupt:
        if job.parent:  # a list could not say all that is taken from it
            raise
        searched = [entry for search in searches for entry in search.history.entries]
        folder = job.downloads.folder_for(job.work.dataset)
        offer_fetched_videos(job.found.entries + searched, job.settings, job.rules.format_version, job.work, folder)
        raise


def _run_stages(
    job: Job, cluster: Cluster, searches: list[Search], planner: Planner, previous: StoredDataset | None
) -> Manifest:
    """The paper's section 3.2.1."""
    # These import Dask, which the cluster has by now loaded while its decoders were starting.
    from adaconv.pipeline.scheduler import Scheduler
    from adaconv.pipeline.write.staging import stage_dataset

    parent, work = job.parent, job.work
    earlier = [dataset for dataset in (parent and parent.dataset, previous) if dataset]
    retention = Retention(earlier, work, job.rules)
    entries = job.found.entries + retention.hidden(job.found)
    exclusion = Exclusion(job.settings.exclude, [dataset.manifest for dataset in earlier])
    if not searches and all(entry.path for entry in entries):
        exclusion.check_names(entries)

    # Fetch the videos, drop the interlaced ones, rescale the rest, cut patch triplets and measure their flow.
    corpus = Corpus(job.settings, job.rules)
    countdown = Countdown()
    Scheduler(cluster, corpus, work, job.downloads, planner, retention, exclusion).run(entries, searches, countdown)
    corpus.merge_found_again()
    exclusion.apply(corpus)
    retention.check(corpus)
    remembered = _remembered_splits(job, previous, corpus)
    predecessors = retention.predecessors(corpus)
    if predecessors:
        example = corpus.source_of(min(predecessors))
        log.warning(
            "%d sequences of images have changed, such as %s, so their samples are new", len(predecessors), example
        )
    remembered = {new: remembered[old] for new, old in predecessors.items() if old in remembered} | remembered
    splits = settle_splits(corpus, remembered, work.scores)
    _check_has_candidates(corpus)
    if previous:
        _check_continues(previous, corpus, set(predecessors.values()))
    if parent:
        parent.warn_of_changes(corpus)
    corpus.settings = planner.fit_samples(corpus.settings, corpus.candidates)

    # Draw 2N weighted by flow, drop shot boundaries, keep the N of highest entropy.
    selection = Selection(corpus, splits)

    if parent and parent.rules.key != job.rules.key:
        earlier.remove(parent.dataset)  # its pixels may have been cut otherwise
    manifest = stage_dataset(cluster, selection, corpus, work, earlier, countdown)
    _publish(job, manifest, entries)
    _warn_of_moves(remembered, manifest, job.rules)
    _warn_of_empty_ranges(corpus)
    return manifest


def _warn_of_empty_ranges(corpus: Corpus) -> None:
    empty = [(corpus.source_of(video), start) for video in corpus.rows for start in corpus.mined[video].empty_starts]
    if empty:
        source, start = min(empty)
        log.warning(
            "%d listed ranges are too short for a sample or lie past their video's end, such as that from %g s in %s; "
            "start and end count seconds",
            *(len(empty), start, source),
        )


def _remembered_splits(job: Job, previous: StoredDataset | None, corpus: Corpus) -> dict[str, Split]:
    """Those of the parent, and of the dataset that is there already."""
    own = previous.manifest.known_sides if previous else {}
    parents = job.parent.dataset.manifest.known_sides if job.parent else {}
    listed = {item.id for item in corpus.inputs if item.entry.split}
    in_both = (corpus.rows.keys() - listed) & own.keys() & parents.keys()
    moved = sorted(video for video in in_both if parents[video] != own[video])
    if moved:
        outcome = "They move here too, so scores from before and after do not compare"
        if not job.rules.follows_parent:
            outcome = f"A dataset of format {job.rules.format_version} keeps its own; derive one anew in another --out"
        example = f"{corpus.source_of(moved[0])} ({own[moved[0]]} to {parents[moved[0]]})"
        log.warning("%d videos have changed splits in the parent, such as %s. %s", len(moved), example, outcome)
    return own | parents if job.rules.follows_parent else parents | own


def _publish(job: Job, manifest: Manifest, entries: list[Entry]) -> None:
    dataset = job.work.dataset
    locations = {entry.source: entry.path for entry in entries if entry.path}
    shared = shareable(manifest)
    pairs = list(zip(manifest.videos, shared.videos, strict=True))
    files = {renamed: locations[video.source] for video, renamed in pairs if video.source in locations}
    given = {renamed.source: video.source for video, renamed in pairs}
    listed = {video.source: listed_name(dataset, video, path) for video, path in files.items()}
    write_card_and_attribution(dataset, shared, listed)
    record_places(dataset, files, given, listed, job.download_folders)
    if job.parent:
        inherit_attribution(job.parent.dataset.folder, dataset)
    publish(dataset, shared)
    job.work.pixels.clear()


def _cluster(
    workers: int | None, scheduler: "str | PathLike[str] | Client | None", job: Job, *, searching: bool
) -> AbstractContextManager[Cluster]:
    if scheduler is None:
        return local_cluster(workers, preload="adaconv.pipeline.extract.mining")
    paths = [place_of(entry.path) for entry in job.found.entries if entry.path]
    paths += job.download_folders[1:]
    if job.parent:
        paths.append(job.parent.dataset.folder)
    writable = [job.work.folder]
    has_urls = any(not entry.path for entry in job.found.entries)
    if searching or has_urls:
        writable.append(job.downloads.folder_for(job.work.dataset))
    return remote_cluster(scheduler, __name__, writable, paths)


def _check_has_candidates(corpus: Corpus) -> None:
    if corpus.candidates:
        return
    reasons: Counter[str] = Counter()
    for stage in corpus.funnel():
        reasons += Counter(stage.dropped)
    require(
        not reasons[UNWANTED],
        f'--where "{corpus.settings.where}" matches none of the {reasons[UNWANTED]:,} candidates; loosen it',
    )
    why = ", ".join(f"{reason}: {count}" for reason, count in reasons.most_common()) or "none was found"
    lost = [record for record in corpus.records() if record.status != "used"]
    if lost:
        example = lost[0]
        why += f"; {example.source}: {example.detail or example.reason}"
    raise AdaconvError(f"no video gave a usable patch ({why}); fix these or give other videos")


def _check_continues(previous: StoredDataset, corpus: Corpus, changed: set[str]) -> None:
    """Refuse to replace a dataset with one that has none of its videos. Those that have `changed` are still there."""
    before = {video.id for video in previous.manifest.videos if video.status == "used"}
    left_out = {item.id for item in corpus.inputs if isinstance(item.failure, LeftOut)}
    gone = before - set(corpus.rows) - left_out - changed
    if gone == before:
        (previous.folder / PROGRESS).unlink()  # this build is not one to continue
        raise AdaconvError(
            f"{previous.folder} holds a dataset of other videos; name its sources too, or use another --out"
        )
    if gone:
        log.warning("%d videos of the existing dataset are not in these sources and leave it", len(gone))


def _warn_of_moves(remembered: dict[str, Split], manifest: Manifest, rules: Rules) -> None:
    moved = [video for video in manifest.videos if video.split and remembered.get(video.id, video.split) != video.split]
    if not moved:
        return
    cause = "as the split column says"
    if not rules.remembers_splits:
        cause = f"since format {rules.format_version} does not keep splits; a dataset that --from derives does"
    log.warning(
        "%d videos have changed splits, such as %s (%s to %s), %s. Scores from before and after do not compare",
        len(moved),
        moved[0].source,
        remembered[moved[0].id],
        moved[0].split,
        cause,
    )
