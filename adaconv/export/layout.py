"""What a layout has to provide, and what the layouts share."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple, Protocol

import cv2
import numpy as np

from adaconv.dataset.manifest import Manifest, Split
from adaconv.dataset.reading import ShardView, sample_name
from adaconv.dataset.shards import columns_of
from adaconv.report.hub import SPLIT_NAMES


class Sample(NamedTuple):
    shard: ShardView
    place: int  # among the view's samples
    number: int  # of its shard in the whole dataset, from 1

    @property
    def name(self) -> str:
        return sample_name(self.number, self.shard.numbers[self.place])


@dataclass(frozen=True)
class Part:
    """A file or a folder, which is written whole or again."""

    path: str
    shards: list[ShardView]


@dataclass(frozen=True)
class Source:
    """The samples that are to be exported."""

    manifest: Manifest
    shards: list[ShardView]

    def samples(self, shards: list[ShardView]) -> Iterator[Sample]:
        numbers = {shard.path: number for number, shard in enumerate(self.manifest.shards, 1)}
        return (Sample(shard, place, numbers[shard.name]) for shard in shards for place in range(len(shard)))

    @property
    def columns(self) -> list[str]:
        """The numeric ones that the dataset's format has."""
        return columns_of(self.manifest.format_version)

    @property
    def frame_names(self) -> list[str]:
        return [f"im{number}" for number in range(1, self.manifest.settings.frames + 1)]

    def record(self, sample: Sample) -> dict[str, Any]:
        """Its columns. A float is the shortest number that gives the same float32."""
        shard, place = sample.shard, sample.place
        numbers = shard.columns(place, self.columns)
        times = [float(str(time)) for time in shard.times[place]]
        return {"name": sample.name, "video": shard.videos[place], **numbers, "times": times}

    def files(self, pattern: str, most_bytes: float) -> list[Part]:
        """Whole shards, gathered into files of about so many bytes of pixels."""
        parts = []
        for split, shards in groupby(self.shards, lambda shard: shard.split):
            files: list[list[ShardView]] = [[]]
            for shard in shards:
                if sum(map(len, files[-1])) * self.manifest.settings.sample_bytes >= most_bytes:
                    files.append([])
                files[-1].append(shard)
            for number, file in enumerate(files):
                parts.append(Part(pattern.format(f"{SPLIT_NAMES[str(split)]}-{number:05d}-of-{len(files):05d}"), file))
        return parts

    def patterns(self, pattern: str) -> dict[Split, str]:
        """What finds each split's `files`."""
        return {shard.split: pattern.format(f"{SPLIT_NAMES[shard.split]}-*") for shard in self.shards if shard.split}


class Layout(Protocol):
    def parts(self) -> list[Part]: ...

    def encode(self, sample: Sample, part: Part, path: str) -> Any:
        """Runs on many threads at once. `path` is where the part is being written."""

    def write(self, path: str, encoded: Iterator[Any]) -> None:
        """Write a part from what `encode` gave for each of its samples, in order."""

    def finish(self) -> None:
        """Write what makes the parts usable, once they are all in place."""

    def hub_files(self) -> dict[Split, str]: ...

    def hub_features(self) -> dict[str, str]: ...


def pngs(frames: np.ndarray) -> list[bytes]:
    """OpenCV's default is the fastest, and it lets other threads run meanwhile."""
    return [cv2.imencode(".png", cv2.cvtColor(frame, cv2.COLOR_RGB2BGR))[1].tobytes() for frame in frames]
