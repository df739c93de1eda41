"""The report as one HTML page that needs no network and runs no script."""

import base64
import io
import math
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
from PIL import Image

from adaconv.dataset.manifest import StoredDataset, open_dataset
from adaconv.dataset.shards import PatchArray, read_columns
from adaconv.dataset.sidecar import read_sidecar
from adaconv.errors import require
from adaconv.files import check_target, write_text
from adaconv.report.statistics import Report, inspect
from adaconv.report.templating import render

GALLERY = 24
GALLERY_SHARDS = 4  # each is a fair sample of its split, so a few are enough
TOP_VIDEOS = 10
ROSE_RADIUS = 80  # as in the template
PETAL_WIDTH = 0.92  # of a sector


@dataclass(frozen=True)
class Clip:
    """Three frames side by side, which the page shows one at a time."""

    data_url: str
    aspect: float  # of one frame; a tall one is cropped square
    caption: str
    title: str


def write_html(path: str | PathLike[str], file: str | PathLike[str], report: Report | None = None) -> None:
    """Write the report on the dataset or shard at `path` to `file`. Pass the report if you have it already.

    Raises `AdaconvError` as `inspect` does, or if `file` does not end in .html.
    """
    check_page(Path(file))
    report = report or inspect(path)
    titles = {video.id: video.title or video.source for video in report.videos}
    shards = [Path(path)] if report.kind == "shard" else []
    examples: dict[str, list[Clip]] = {}
    if report.kind == "dataset":
        dataset = open_dataset(Path(path) if Path(path).is_dir() else Path(path).parent)
        shards = [dataset.locate(shard) for shard in dataset.shards()[:GALLERY_SHARDS]]
        examples = _dropped_examples(dataset, titles)
    by_samples = sorted(report.videos, key=lambda video: -video.samples)
    page = render(
        "report.html.jinja",
        report=report,
        name=Path(report.path).absolute().name,
        gallery=_gallery(shards, titles),
        examples=examples,
        dropped={reason: (n, stage.unit) for stage in report.funnel for reason, n in stage.dropped.items()},
        groups=[[titles[video] for video in group] for group in report.groups],
        petals=_petals(report.flow.directions),
        top_videos=[(titles[video.id], video.samples) for video in by_samples[:TOP_VIDEOS] if video.samples],
        videos=sorted(by_samples, key=lambda video: video.status == "used"),
    )
    write_text(Path(file), page)


def check_page(file: Path) -> None:
    require(file.suffix.lower() in (".html", ".htm"), f"--html {file} must end in .html")
    check_target(file)


def _clip(jpeg: bytes, caption: str, title: str) -> Clip:
    width, height = Image.open(io.BytesIO(jpeg)).size
    return Clip(f"data:image/jpeg;base64,{base64.b64encode(jpeg).decode()}", max(1, width / 3 / height), caption, title)


def _dropped_examples(dataset: StoredDataset, titles: dict[str, str]) -> dict[str, list[Clip]]:
    """By the reason for which they were dropped."""
    examples: dict[str, list[Clip]] = {}
    if dataset.manifest.sidecar:
        for example in read_sidecar(dataset.locate(dataset.manifest.sidecar)).examples:
            examples.setdefault(example.reason, []).append(_clip(example.jpeg, "", titles.get(example.video, "")))
    return examples


def _gallery(shards: list[Path], titles: dict[str, str]) -> list[Clip]:
    """Samples at evenly spaced ranks of flow, from slow to fast."""
    samples = []
    for shard in shards:
        videos, rows = read_columns(shard)
        samples += [(flow, shard, row, videos[row]) for row, flow in enumerate(rows["flow"].tolist())]
    samples.sort()
    clips = []
    for rank in np.linspace(0, len(samples) - 1, min(GALLERY, len(samples))).round().astype(int):
        flow, shard, row, video = samples[rank]
        jpeg = io.BytesIO()
        Image.fromarray(np.hstack(list(PatchArray.of(shard).read(row)))).save(jpeg, "JPEG", quality=88)
        clips.append(_clip(jpeg.getvalue(), f"{flow:.1f} px", titles.get(video, video)))
    return clips


def _petals(counts: list[int]) -> list[tuple[str, int]]:
    """An SVG path for each sector of the rose, with an area that follows its count."""
    petals = []
    for sector, count in enumerate(counts):
        radius = ROSE_RADIUS * math.sqrt(count / max(1, *counts))
        angles = [2 * math.pi * (sector + side) / len(counts) for side in (-PETAL_WIDTH / 2, PETAL_WIDTH / 2)]
        start, end = (f"{radius * math.cos(a):.1f} {radius * math.sin(a):.1f}" for a in angles)
        petals.append((f"M0 0L{start}A{radius:.1f} {radius:.1f} 0 0 1 {end}Z", count))
    return petals
