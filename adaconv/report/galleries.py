"""The samples that the page shows. However large the dataset is, their number and size are bounded."""

import base64
import io
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from PIL import Image

from adaconv.dataset.shards import has_column
from adaconv.report.contents import Contents
from adaconv.system import usable_cores

SLOW_TO_FAST = 24  # samples
AT_EACH_END = 4  # samples, of each measure
PER_VIDEO = 6  # samples, at most
MOST_OF_VIDEOS = 3000  # samples of all the videos together; with more videos than this, some show none
# The side, in pixels, that a sample is shrunk to. Those of the videos get smaller as their number grows.
FULL_SIDE = 150
VIDEO_SIDE = 112
VIDEO_PIXELS = 15_000_000  # in all the frames of the videos' samples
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


@dataclass(frozen=True)
class Clip:
    """Frames side by side, which the page shows one at a time."""

    data_url: str
    frames: int
    aspect: float  # of one frame; a tall one is cropped square
    caption: str
    title: str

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
        side = min(VIDEO_SIDE, math.isqrt(VIDEO_PIXELS // max(1, self._frames * sum(map(len, chosen.values())))))
        with ThreadPoolExecutor(usable_cores()) as pool:
            clips = pool.map(lambda some: [self._video_clip(sample, side) for sample in some], chosen.values())
            return dict(zip(chosen, clips, strict=True))

    def _full_clip(self, sample: int, measure: str) -> Clip:
        caption = CAPTIONS[measure].format(self._contents.rows[measure][sample])
        title = self._titles.get(self._contents.videos[sample], "")
        return Clip.of(self._encoded(sample, FULL_SIDE, FULL_QUALITY), self._frames, caption, title)

    def _video_clip(self, sample: int, side: int) -> Clip:
        row = self._contents.rows[sample]
        caption = CAPTIONS["flow"].format(row["flow"])
        return Clip.of(self._encoded(sample, side, VIDEO_QUALITY), self._frames, caption, f"frame {row['frame']}")

    def _encoded(self, sample: int, side: int, quality: int) -> bytes:
        shard = int(np.searchsorted(self._starts, sample, side="right")) - 1
        frames = self._contents.shards[shard].read(sample - self._starts[shard])
        images = [Image.fromarray(frame) for frame in frames]
        for image in images:
            image.thumbnail((side, side), Image.Resampling.BOX)
        encoded = io.BytesIO()
        Image.fromarray(np.hstack([np.asarray(image) for image in images])).save(
            encoded, "WEBP", quality=quality, method=0
        )
        return encoded.getvalue()


def _evenly(samples: np.ndarray, count: int) -> list[int]:
    """At most `count` of them, from the first to the last; if it is one, the middle one."""
    count = min(count, len(samples))
    places = np.linspace(0, len(samples) - 1, count).round().astype(int) if count != 1 else [len(samples) // 2]
    return samples[places].tolist()
