"""How much a build will download and store, how long that takes, and how large a build fits on the disk."""

import math
import os
from bisect import bisect_right
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from adaconv.console import log, size_text
from adaconv.dataset.manifest import is_finished
from adaconv.dataset.settings import DatasetSettings, candidates_in, sample_count
from adaconv.errors import AdaconvError
from adaconv.files import nearest_existing, read_record, write_record
from adaconv.pipeline.cluster import sandbox
from adaconv.pipeline.extract.inputs import extent_of
from adaconv.pipeline.sources import flickr
from adaconv.pipeline.sources.entries import Downloaded, Entry
from adaconv.pipeline.sources.http import paced
from adaconv.pipeline.sources.options import MEGABYTE, DownloadOptions, SearchOptions
from adaconv.pipeline.sources.search import Search
from adaconv.pipeline.sources.services import SERVICES
from adaconv.pipeline.workspace import Workspace
from adaconv.system import free_bytes

FOOTPRINT = 1.2  # free space that a build needs, over the size of its shards
NAMED_URL = flickr.SERVICE.typical  # what is assumed of a video that a list names
FIRST_CORRECTION = 20  # downloads, from which their real sizes replace the planning figures
SECONDS_PER_HOUR = 3600


@dataclass(frozen=True)
class Plan:
    """Estimates, in bytes and hours."""

    videos: int
    samples: int
    download: float  # still to be fetched
    dataset: float
    disk: float  # still needed on the dataset's disk, with the downloads if they go there
    free: float
    hours: float  # at least, for the downloads, within the services' limits on requests and bandwidth
    note: str = ""  # on videos that will probably be enlarged

    def __str__(self) -> str:
        fetching = ""
        if self.download:
            fetching = f"{size_text(self.download)} to download in {self.hours:.1f} hours or more, "
        note = f". {self.note}" if self.note else ""
        return (
            f"{self.videos:,} videos, {fetching}{self.samples:,} samples in {size_text(self.dataset)}; "
            f"it needs {size_text(self.disk)} of the {size_text(self.free)} free{note}"
        )


class _Fetching(NamedTuple):
    """What is left to download from one service."""

    size: float  # bytes
    hours: float


class Planner:
    """A size that the user left open shrinks to fit, and is remembered, so that the same command continues."""

    def __init__(
        self,
        entries: Sequence[Entry],
        searches: list[Search],
        settings: DatasetSettings,
        search: SearchOptions,
        downloads: DownloadOptions,
        work: Workspace,
    ) -> None:
        self._entries = entries
        self._searches = searches
        self._settings = settings
        self._downloads = downloads
        self._work = work
        self._folder = downloads.folder_for(work.dataset)
        self._may_shrink = not search.videos_given and settings.samples is None and not is_finished(work.dataset)
        self._videos = int(search.videos)  # from each service
        if not search.videos_given:
            self._videos = remembered_size(work).get("videos", self._videos)
        self._typical = {one.service.name: one.service.typical for one in searches}
        self._named_frames = 0.0  # in the videos that the sources name; counted only where it matters
        self._sizes: dict[str, list[int]] = {}  # bytes of each finished download, by service
        for one in searches:
            fetched = (Downloaded.recall(entry, self._folder) for entry in one.history.entries)
            self._sizes[one.service.name] = [done.path.stat().st_size for done in fetched if done]
        urls = [entry for entry in entries if not entry.path]
        self._named_to_fetch = [entry for entry in urls if not Downloaded.recall(entry, self._folder)]
        self._next_correction = FIRST_CORRECTION
        self._cached = work.pixels.size()

    def start(self, *, dry_run: bool = False) -> Plan:
        """Settle the size. Raises `AdaconvError` if one that was asked for cannot fit."""
        asked = self._settings.samples
        if dry_run or (asked and FOOTPRINT * asked * self._settings.sample_bytes > free_bytes(self._work.dataset)):
            self._named_frames = sum(_frames_in(entry, self._folder) for entry in self._entries)
        if not self._fits(self._videos):
            self._shrink_or_refuse(remember=not dry_run)
        for search in self._searches:
            search.wanted = self._videos
        plan = self.estimate(self._videos)
        if self._searches and not dry_run:
            log.info("Expect about %s", plan)
        return plan

    def _shrink_or_refuse(self, *, remember: bool) -> None:
        if self._searches and self._may_shrink:
            fetched = max(map(len, self._sizes.values()), default=0)  # those cost nothing more, so they all stay
            videos = max(fetched, self._most_videos())
            if videos:
                self._shrink(videos, remember=remember)
                return
        if not is_finished(self._work.dataset) and (self._searches or self._settings.samples):
            raise AdaconvError(self._refusal())

    def note_download(self, service: str, size: int) -> None:
        self._sizes[service].append(size)

    def correct(self, frames_per_video: float) -> None:
        """At 20 downloads, and then each time that they have doubled, estimate again from what has come."""
        count = sum(map(len, self._sizes.values()))
        if count < self._next_correction or not frames_per_video:
            return
        self._next_correction = 2 * count
        self._cached = self._work.pixels.size()
        self._typical = {name: replace(typical, frames=frames_per_video) for name, typical in self._typical.items()}
        if self._may_shrink and not self._fits(self._videos):
            taken = max(search.used + search.open for search in self._searches)
            self._shrink(max(taken, self._most_videos()), remember=True)
        log.info("From %d downloads, expect %s", count, self.estimate(self._videos))
        if not self._may_shrink and not self._fits(self._videos):
            log.warning("At these sizes %s", self._refusal())

    def fit_samples(self, settings: DatasetSettings, candidates: int) -> DatasetSettings:
        """Return the settings. If they leave the number of samples open and the disk is too small, it is lowered."""
        wanted = sample_count(settings, candidates)
        fitting = samples_that_fit(free_bytes(self._work.dataset) + self._work.pixels.size(), settings)
        if settings.samples or is_finished(self._work.dataset) or not 0 < fitting < wanted:
            return settings
        log.warning("%s samples do not fit on the disk, so taking %s", f"{wanted:,}", f"{fitting:,}")
        remember_size(self._work, samples=fitting)
        return replace(settings, samples=fitting)

    def downloads_to_come(self) -> float:
        """Bytes that will land on the dataset's disk."""
        if not self._searches or not self._same_disk():
            return 0
        return self.estimate(self._videos).download

    def estimate(self, videos: int) -> Plan:
        """With this many videos from each service."""
        download = hours = 0.0
        frames = self._named_frames
        for service in self._sizes:
            fetching = self._fetching(service, videos)
            download += fetching.size
            hours = max(hours, fetching.hours)  # the services are asked side by side
            frames += videos * self._typical[service].frames
        download += len(self._named_to_fetch) * NAMED_URL.size
        candidates = int(candidates_in(frames, self._settings))
        samples = min(candidates, sample_count(self._settings, candidates))
        dataset = samples * self._settings.sample_bytes
        disk = max(0, FOOTPRINT * dataset - self._cached) + self._on_dataset_disk(download)
        total = len(self._entries) + videos * len(self._searches)
        return Plan(total, samples, download, dataset, disk, free_bytes(self._work.dataset), hours, self._note())

    def _note(self) -> str:
        short_side = self._settings.lines
        for search in self._searches:
            lines = search.service.typical.most_lines
            if lines and short_side > lines:
                return (
                    f"The videos of {search.service.policy.name} are probably not what the paper used: they very "
                    f"likely have {lines} lines or fewer, and are enlarged to {short_side}; "
                    "--short-side native keeps their own size"
                )
        return ""

    def _fetching(self, service: str, videos: int) -> _Fetching:
        sizes = self._sizes[service]
        typical = self._typical[service]
        missing = max(0, videos - len(sizes))
        mean_size = sum(sizes) / len(sizes) if len(sizes) >= FIRST_CORRECTION else typical.size
        size = missing * min(mean_size, MEGABYTE * self._downloads.max_megabytes)
        policy = paced(SERVICES[service].policy, identified=bool(self._downloads.contact))
        transfer_seconds = size / ((policy.bytes_per_second or math.inf) * policy.connections)
        request_seconds = missing * typical.requests * policy.interval
        return _Fetching(size, max(transfer_seconds, request_seconds) / SECONDS_PER_HOUR)

    def _on_dataset_disk(self, download: float) -> float:
        return download if self._same_disk() else 0.0

    def _same_disk(self) -> bool:
        return len({os.stat(nearest_existing(place)).st_dev for place in (self._folder, self._work.dataset)}) == 1

    def _fits(self, videos: int) -> bool:
        plan = self.estimate(videos)
        nothing_to_add = is_finished(self._work.dataset) and not plan.download
        return nothing_to_add or (plan.disk <= plan.free and plan.download <= free_bytes(self._folder))

    def _most_videos(self) -> int:
        """The largest number under the present one that fits; 0 if none does."""
        return bisect_right(range(1, self._videos), False, key=lambda videos: not self._fits(videos))

    def _shrink(self, videos: int, *, remember: bool) -> None:
        if videos >= self._videos:
            return
        free = size_text(free_bytes(self._work.dataset))
        log.warning(
            "%s videos do not fit in the %s that are free, so taking %s", f"{self._videos:,}", free, f"{videos:,}"
        )
        self._videos = videos
        for search in self._searches:
            search.wanted = videos
        if remember:
            remember_size(self._work, videos=videos)

    def _refusal(self) -> str:
        plan = self.estimate(self._videos)
        if plan.disk > plan.free:
            place, needed, free = self._work.dataset, plan.disk, plan.free
        else:
            place, needed, free = self._folder, plan.download, free_bytes(self._folder)
        return f"{place} has {size_text(free)} free and the build needs about {size_text(needed)}; {self._remedy(plan)}"

    def _remedy(self, plan: Plan) -> str:
        flags = []
        if self._searches and (videos := self._most_videos()):
            flags.append(f"--videos {videos}")
        room = plan.free + self._cached - self._on_dataset_disk(plan.download)
        samples = samples_that_fit(room, self._settings)
        if plan.download <= free_bytes(self._folder) and samples > 0:
            flags.append(f"--samples {samples}")
        if not flags:
            return "free some space, or lower both --videos and --samples"
        return f"ask for {' or '.join(flags)}, which would fit"


def samples_that_fit(room: float, settings: DatasetSettings) -> int:
    return int(room / FOOTPRINT / settings.sample_bytes)


def remembered_size(work: Workspace) -> dict[str, int]:
    """The `videos` and `samples` that were chosen to fit the disk, if any were."""
    return read_record(work.folder / "size.json", dict[str, int]) or {}


def remember_size(work: Workspace, **size: int) -> None:
    write_record(work.folder / "size.json", remembered_size(work) | size)


def _frames_in(entry: Entry, downloads: Path) -> float:
    at_hand = entry if entry.path else Downloaded.recall(entry, downloads)
    if not (at_hand and at_hand.path):
        return NAMED_URL.frames
    with suppress(OSError, RuntimeError, sandbox.DecoderDied, sandbox.DecoderHung):
        return sandbox.call(extent_of, at_hand.path).frames
    return 0
