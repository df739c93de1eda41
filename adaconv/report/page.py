"""The report as one HTML page that needs no network.

However large the dataset is, the number and the size of the samples that it shows are bounded.
"""

import base64
import hashlib
import io
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np
from markupsafe import escape
from PIL import Image

from adaconv.dataset.shards import columns_of, has_column
from adaconv.dataset.sharing import Shortener, shared_name
from adaconv.dataset.sidecar import SCALES
from adaconv.errors import require
from adaconv.files import Paths, check_target, names_in, write_text
from adaconv.report.comparison import UNITS, Comparison, compare_datasets
from adaconv.report.statistics import Contents, Report, contents_of, report_on
from adaconv.report.templating import render
from adaconv.system import usable_cores

SLOW_TO_FAST = 24  # samples in the gallery that is ordered by flow
AT_EACH_END = 4  # samples that are shown with the lowest values of a measure, and with the highest
PER_VIDEO = 6  # samples that are shown of one video, at most
MOST_OF_VIDEOS = 3000  # samples of all the videos together; with more videos than this, some show none
# Samples are shrunk as far as it takes to stay within these.
GALLERY_PIXELS = 350_000  # in all the frames of one sample of the galleries
VIDEO_PIXELS = 20_000_000  # in all the frames of all the videos' samples
WEBP_SIDE = 16_000  # pixels; the format holds little more
FULL_QUALITY, VIDEO_QUALITY = 88, 75  # of WebP
CAPTIONS = {
    "flow": "{:.1f} px",
    "spread": "{:.2f} px",
    "local_motion": "{:.2f} px",
    "entropy": "{:.2f} bits",
    "sharpness": "{:.1f}",
    "blockiness": "{:.2f}",
    "histogram_distance": "{:.2f}",
    "time": "{:.2f}",
    "off_line": "{:.1f} px",
}

TOP_VIDEOS = 10
MOST_BARS = 80  # in the chart of each video's samples
MOST_ROWS = 5000  # in the table of videos, and the most names in the table of groups
ROSE_RADIUS = 80  # of the chart of directions, in the units of its SVG in the template
PETAL_WIDTH = 0.92  # share of its sector that a direction fills in that chart


@dataclass(frozen=True)
class Clip:
    """Frames side by side, which the page shows one at a time."""

    data_url: str
    frames: int
    aspect: float  # of one frame; a tall one is cropped square
    caption: str
    title: str
    id: str = ""  # of a sample; an example of what was dropped has none
    measures: str = ""

    @classmethod
    def of(cls, encoded: bytes, frames: int, caption: str, title: str) -> "Clip":
        image = Image.open(io.BytesIO(encoded))
        url = f"data:{image.get_format_mimetype()};base64,{base64.b64encode(encoded).decode()}"
        return cls(url, frames, max(1, image.width / frames / image.height), caption, title)


class Galleries:
    def __init__(self, contents: Contents, titles: dict[str, str]) -> None:
        self._contents, self._titles = contents, titles
        self._starts = np.cumsum([0, *map(len, contents.shards)])
        self._frames = contents.shards[0].patches.sample_shape.frames if contents.shards else 0
        self._by_flow = np.argsort(contents.rows["flow"], kind="stable")

    def slow_to_fast(self) -> list[Clip]:
        return [self._full_clip(sample, "flow") for sample in _evenly(self._by_flow, SLOW_TO_FAST)]

    def ends(self) -> dict[str, tuple[list[Clip], list[Clip]]]:
        """By measure, the samples that are lowest in it and those that are highest, both in rising order."""
        ends = {}
        for name in CAPTIONS:
            if has_column(name, self._contents.manifest.format_version):
                order = np.argsort(self._contents.rows[name], kind="stable")
                lowest = [self._full_clip(sample, name) for sample in order[:AT_EACH_END]]
                ends[name] = lowest, [self._full_clip(sample, name) for sample in order[-AT_EACH_END:]]
        return ends

    def by_video(self) -> dict[str, list[Clip]]:
        """By id, from slow to fast. The videos that give the most samples come first."""
        samples: dict[str, list[int]] = {}
        for sample, video in zip(self._by_flow.tolist(), self._contents.videos[self._by_flow], strict=True):
            samples.setdefault(video, []).append(sample)
        videos = sorted(samples, key=lambda video: -len(samples[video]))[:MOST_OF_VIDEOS]
        each = min(PER_VIDEO, MOST_OF_VIDEOS // max(1, len(videos)))
        chosen = {video: _evenly(np.array(samples[video]), each) for video in videos}
        pixels = min(GALLERY_PIXELS, VIDEO_PIXELS // max(1, sum(map(len, chosen.values()))))
        with ThreadPoolExecutor(usable_cores()) as pool:
            clips = pool.map(lambda some: [self._video_clip(sample, pixels) for sample in some], chosen.values())
            return dict(zip(chosen, clips, strict=True))

    def _full_clip(self, sample: int, measure: str) -> Clip:
        title = self._titles.get(self._contents.videos[sample], "")
        return self._clip(sample, measure, title, GALLERY_PIXELS, FULL_QUALITY)

    def _video_clip(self, sample: int, pixels: int) -> Clip:
        return self._clip(sample, "flow", f"frame {self._contents.rows['frame'][sample]}", pixels, VIDEO_QUALITY)

    def _clip(self, sample: int, measure: str, title: str, pixels: int, quality: int) -> Clip:
        number = int(np.searchsorted(self._starts, sample, side="right")) - 1
        shard, index = self._contents.shards[number], sample - self._starts[number]
        row = shard.rows[index]
        columns = columns_of(self._contents.manifest.format_version)
        measures = [f"{name} {CAPTIONS[name].format(row[name])}" for name in CAPTIONS if name in columns]
        measures += [f"in {shard.split}"] if shard.split else []
        encoded = _encoded(shard.read(index), pixels, quality)
        clip = Clip.of(encoded, self._frames, CAPTIONS[measure].format(row[measure]), title)
        return replace(clip, id=shard.id_of(index), measures=", ".join(measures))


def _encoded(frames: np.ndarray, pixels: int, quality: int) -> bytes:
    """Side by side, and shrunk to so many `pixels` in all."""
    count, height, width, _ = frames.shape
    scale = min(1, math.sqrt(pixels / (count * height * width)), WEBP_SIDE / (count * width))
    size = (max(1, round(width * scale)), max(1, round(height * scale)))
    shrunk = [np.asarray(Image.fromarray(frame).resize(size, Image.Resampling.BOX)) for frame in frames]
    encoded = io.BytesIO()
    Image.fromarray(np.hstack(shrunk)).save(encoded, "WEBP", quality=quality, method=0)
    return encoded.getvalue()


def _evenly(samples: np.ndarray, count: int) -> list[int]:
    """At most `count` of them, from the first to the last; if it is one, the middle one."""
    count = min(count, len(samples))
    places = np.linspace(0, len(samples) - 1, count).round().astype(int) if count != 1 else [len(samples) // 2]
    return samples[places].tolist()


def write_html(
    path: Paths,
    file: str | PathLike[str],
    report: Report | Comparison | None = None,
) -> None:
    """Write the report on the dataset or shard at `path` to `file`, or the comparison of several datasets.

    Pass the report or the comparison if you have it already, or made it with `where`.
    Raises `AdaconvError` as `inspect` does, or if `file` does not end in .html.
    """
    check_page(Path(file))
    paths = names_in(path)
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
    script = render("viewer.js")
    page = render(
        "report.html.jinja",
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        marks_key=hashlib.sha256(repr(contents.manifest.shards).encode()).hexdigest()[:16],
        report=report,
        name=Path(report.path).absolute().name,
        scales=SCALES,
        gallery=galleries.slow_to_fast(),
        ends=galleries.ends(),
        own=galleries.by_video(),
        giving=[video for video in by_samples if video.samples],
        per_video=_evenly(np.array([video.samples for video in by_samples]), MOST_BARS),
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
