"""Estimating what a build will download and store."""

import shutil
from itertools import islice
from pathlib import Path

from adaconv.console import log, size_text
from adaconv.dataset.manifest import WORK, is_finished
from adaconv.dataset.settings import PAPER_SAMPLES, DatasetSettings
from adaconv.errors import require
from adaconv.pipeline.sources.entries import Downloaded
from adaconv.pipeline.sources.options import DownloadOptions
from adaconv.pipeline.sources.rate_limits import WIKIMEDIA
from adaconv.pipeline.sources.search import Search

# Planning figures for one video, not measurements: 30 s at 4 Mbit/s, and 90 s at 2.7 Mbit/s.
TYPICAL_BYTES = {"flickr": 15e6, "commons": 30e6}
TYPICAL_TRIPLETS = {"flickr": 300, "commons": 900}


def check_space(searches: list[Search], settings: DatasetSettings, options: DownloadOptions, dataset: Path) -> None:
    """Say what the searches will download and store, and stop if it cannot fit."""
    if not searches:
        return
    folder = options.folder_for(dataset)
    folder.mkdir(parents=True, exist_ok=True)
    download = 0.0
    for search in searches:
        have = sum(bool(Downloaded.recall(entry, folder)) for entry in search.logged)
        size = max(0, search.wanted - have) * min(TYPICAL_BYTES[search.service], options.max_megabytes * 1e6)
        download += size
        if search.service == "commons" and WIKIMEDIA.bytes_per_second:
            hours = size / WIKIMEDIA.bytes_per_second / WIKIMEDIA.connections / 3600
            if hours > 0.1:
                log.info("At Wikimedia's limit of 25 Mbit/s, downloading takes about %.1f hours", hours)
    candidates = sum(s.wanted * TYPICAL_TRIPLETS[s.service] for s in searches) * settings.patches_per_triplet
    samples = min(settings.samples or min(PAPER_SAMPLES, candidates // 4), candidates)
    shards = samples * 9 * settings.patch_size**2
    cached = sum(path.stat().st_size for path in islice((dataset / WORK).glob("pixels/*/*"), 3 * samples))
    building = max(0, (2 if is_finished(dataset) else 3) * shards - cached)
    log.info(
        "Expect about %s of downloads and a dataset of %s, which needs up to %s while it is built",
        *map(size_text, (download, shards, 3 * shards)),
    )
    same_disk = folder.stat().st_dev == dataset.stat().st_dev
    for place, needed in ((dataset, building + same_disk * download), (folder, download)):
        free = shutil.disk_usage(place).free
        require(
            free >= needed or not download,
            f"{place} has {size_text(free)} free and the build needs about {size_text(needed)}; "
            "free some space, or lower --videos and --samples",
        )
