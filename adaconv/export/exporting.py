"""Running an export: on all cores, part by part, so that it can be continued and never looks finished before it is."""

import hashlib
import shlex
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from adaconv.console import Bar, log, progress
from adaconv.dataset.manifest import ATTRIBUTION, CARD, StoredDataset, open_dataset
from adaconv.dataset.settings import FIT
from adaconv.dataset.shards import open_shards, require_matches
from adaconv.dataset.sharing import Shortener
from adaconv.dataset.verify import require_intact
from adaconv.errors import AdaconvError, require, require_choice
from adaconv.export import LayoutName
from adaconv.export.destination import Destination
from adaconv.export.layouts import Layout, Part, Source, Vimeo, WebDataset
from adaconv.files import FOLDER_LITTER, is_partial, printable
from adaconv.report.templating import header_of, join_card, render, split_card
from adaconv.system import prefetch, usable_cores
from adaconv.text import one_line, read_text

UNFINISHED = "UNFINISHED"  # a file that is there from the start of an export to its end
STAGING = ".unfinished"  # a folder, for the parts and for a note of each one's size once it is whole
USUAL_CROP = 256  # pixels; the largest that the well-known trainers take
RIFE_STEP = 32  # pixels; RIFE validates only on sides that are multiples of it
REMOTE_THREADS = 16  # that write to a remote store, at least, since they mostly wait for the network
AHEAD_BYTES = 256e6  # of pixels that are being encoded at once, at most

OF_THE_FILES = ("configs", "dataset_info", "size_categories")  # keys of the header that do not carry over


def export_dataset(
    dataset: str | PathLike[str],
    out: str | PathLike[str],
    layout: LayoutName = "vimeo",
    *,
    where: str | None = None,
    flow: bool = False,
) -> int:
    """Write a dataset for other trainers, or go on doing so. `out` is a new folder, or an fsspec address in a string.

    `layout` is "vimeo", "parquet" or "webdataset". With `where`, only the samples that meet that condition are
    written. `flow` adds classical estimates of optical flow to Vimeo triplets. Returns the number of samples.
    Raises `AdaconvError` if the dataset is damaged, `where` matches nothing, a package is missing, or `out` holds
    something else or cannot be written.
    """
    require_choice("layout", layout, LayoutName)
    require(layout == "vimeo" or not flow, "--flow is for --layout vimeo, which IFRNet and AMT read")
    data = open_dataset(Path(dataset))
    where = one_line(where)
    source = Source(data.manifest, open_shards(data, where=where))
    require_matches(source.shards, where, data.folder)
    destination = Destination.of(out)
    writer = _layout(layout, source, destination, flow)
    card = card_of(data, source, writer, layout_name=layout, where=where, flow=flow)
    plan = hashlib.sha256(repr((layout, where, flow, data.manifest.shards)).encode()).hexdigest()[:16]

    exported = {shard.name for shard in source.shards}
    require_intact(data, [shard for shard in data.shards() if shard.path in exported])

    with destination.explaining_errors():
        _claim(destination, plan)
        _warn_of_sizes(data, layout)
        with destination.lock(f"{STAGING}/lock"):
            _Run(data, source, writer, destination).write_parts()
            copy_attribution(data, destination)
            writer.finish()
            destination.write(CARD, card.encode())
        destination.remove(STAGING)
        destination.remove(UNFINISHED)
    return sum(map(len, source.shards))


def export_vimeo(dataset: str | PathLike[str], out: str | PathLike[str]) -> int:
    """`export_dataset` in the Vimeo-90K layout: `out/sequences/SHARD/ROW/im1.png` and so on, with its lists."""
    return export_dataset(dataset, out, "vimeo")


def _layout(name: LayoutName, source: Source, out: Destination, flow: bool) -> Layout:
    if name == "vimeo":
        return Vimeo(source, out, flow=flow)
    if name == "webdataset":
        return WebDataset(source, out)
    try:
        from adaconv.export.parquet import Parquet
    except ImportError:
        raise AdaconvError(
            "--layout parquet needs pyarrow; run `pip install pyarrow`, or install adaconv's extra `parquet`"
        ) from None
    return Parquet(source, out)


def _claim(out: Destination, plan: str) -> None:
    """It has to be empty, or to hold the same export unfinished."""
    marker = f"This export is not finished. Run the same `adaconv export` command to continue it.\n{plan}\n".encode()
    names = out.names()
    for name in filter(is_partial, names):  # what version 0.2 left when it was killed
        out.remove(name)
    others = [name for name in names if not is_partial(name) and name not in FOLDER_LITTER]
    found = out.read(UNFINISHED)
    if not others or (others == [UNFINISHED] and not found):
        out.write(UNFINISHED, marker)
        return
    require(UNFINISHED in others, f"{out.name} is not empty; give a new --out")
    require(
        found == marker,
        f"{out.name} holds an unfinished export of other samples or in another layout; delete it, or give a new --out",
    )


def _warn_of_sizes(dataset: StoredDataset, layout: LayoutName) -> None:
    settings = dataset.manifest.settings
    width, height = settings.shape.width, settings.shape.height
    if settings.shape.side < USUAL_CROP:
        folder = dataset.folder if dataset.folder.name not in ("", "..") else dataset.folder.resolve()
        words = ["adaconv", "dataset", "--from", folder, "--out", f"{folder}-{USUAL_CROP}", "--patch-size", USUAL_CROP]
        own_lines = [video.lines for video in dataset.manifest.videos if video.status == "used"]
        if settings.short_side != FIT and (settings.lines or min(own_lines)) < USUAL_CROP:
            words += ["--short-side", USUAL_CROP]
        remedy = f"run: {printable(shlex.join(map(str, words)))}"
        if dataset.manifest.merged_from:
            remedy = f"merge datasets of --patch-size {USUAL_CROP}"
        log.warning(
            "These patches are %s, but RIFE, EMA-VFI and IFRNet crop 224 or 256 px and fail on less. For them, %s",
            settings.shape.size,
            remedy,
        )
    elif layout == "vimeo" and (width % RIFE_STEP or height % RIFE_STEP):
        log.warning(
            "RIFE validates only on sides that are multiples of %d, and these are %s", RIFE_STEP, settings.shape.size
        )


class _Run:
    def __init__(self, dataset: StoredDataset, source: Source, layout: Layout, out: Destination) -> None:
        self._source, self._layout, self._out = source, layout, out
        self._threads = usable_cores()
        if not (out.is_local or out.has_one_connection):
            self._threads = max(REMOTE_THREADS, self._threads)
        self._ahead = max(2, min(4 * self._threads, int(AHEAD_BYTES / dataset.manifest.settings.sample_bytes)))

    def write_parts(self) -> None:
        """None gets its name before all are whole, since a reader might take some of them for all."""
        parts = self._layout.parts()
        staged = {}
        total = sum(len(shard) for part in parts for shard in part.shards)
        with ThreadPoolExecutor(self._threads) as pool, progress("Exporting", total) as bar:
            for number, part in enumerate(parts):
                # A remote folder cannot be renamed, and is of no use without the lists.
                is_movable = self._out.is_local or bool(Path(part.path).suffix)
                path = f"{STAGING}/{number}" if is_movable else part.path
                note = f"{STAGING}/{number}.bytes"  # the parts that have a .size lack the ids, and are written again
                whole = self._whole_at(note, part.path, path)
                if whole:
                    bar.advance(sum(map(len, part.shards)))
                else:
                    self._write(part, path, pool, bar)
                    self._out.write(note, b"%d" % self._out.size(path))
                staged[part.path] = whole or path
        for target, path in staged.items():
            if path != target:
                self._out.remove(target)
                self._out.move(path, target)

    def _whole_at(self, note: str, *paths: str) -> str | None:
        """The size tells a part that a power cut has left short."""
        size = self._out.read(note)
        return next((path for path in paths if size and b"%d" % self._out.size(path) == size), None)

    def _write(self, part: Part, path: str, pool: Executor, bar: Bar) -> None:
        self._out.remove(path)
        jobs = (pool.submit(self._layout.encode, sample, part, path) for sample in self._source.samples(part.shards))

        def encoded() -> Iterator[Any]:
            for job in prefetch(jobs, self._ahead - 1):  # `pool.map` would start on all at once, and hold the results
                yield job.result()
                bar.advance()

        self._layout.write(path, encoded())


def card_of(dataset: StoredDataset, source: Source, layout: Layout, **choices: object) -> str:
    """The dataset's own card, as the user has left it, with what differs put first.

    `choices` are the export's, for the template.
    """
    samples = Counter(video for shard in source.shards for video in shard.videos)
    videos = [replace(video, samples=samples[video.id]) for video in dataset.manifest.videos]
    header, _ = split_card(header_of(videos, samples.total(), layout.hub_files(), layout.hub_features()))
    file = dataset.folder / CARD
    their_header, body = split_card(read_text(file) if file.is_file() else "")
    header |= {key: entry for key, entry in their_header.items() if key not in OF_THE_FILES}
    if "other" not in header["license"] and "license_name" not in their_header:
        header.pop("license_name", None)
    splits: Counter[str | None] = Counter()
    for shard in source.shards:
        splits[shard.split] += len(shard)
    shape = dataset.manifest.settings.shape
    has_test = bool(dataset.shards("test"))
    return join_card(
        header, render("export.md.jinja", shape=shape, splits=splits, has_test=has_test, card=body, **choices)
    )


def copy_attribution(dataset: StoredDataset, out: Destination) -> None:
    """Without the absolute paths that version 0.2 put in it."""
    file = dataset.folder / ATTRIBUTION
    if not file.is_file():
        log.warning("%s is missing, so the export has no credits; run `adaconv dataset` again to write it", file)
        return
    shorten = Shortener(video.source for video in dataset.manifest.videos)
    text = file.read_bytes().decode(errors="surrogateescape")  # so a file in any other encoding passes unchanged
    out.write(ATTRIBUTION, shorten(text).encode(errors="surrogateescape"))
