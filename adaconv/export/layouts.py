"""What a layout has to provide, and two layouts: Vimeo-90K's and WebDataset's. `parquet.py` has the third."""

import io
import json
import struct
import tarfile
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple, Protocol

import cv2
import numpy as np

from adaconv.console import log
from adaconv.dataset.manifest import Manifest, Split
from adaconv.dataset.shards import ShardView, columns_of, sample_name
from adaconv.errors import require
from adaconv.export.destination import Destination
from adaconv.report.templating import SPLIT_NAMES
from adaconv.text import csv_text
from adaconv.video.pixels.flow import FlowSearch, dis_flow, warp

PREFIXES = {3: "tri", 7: "sep"}  # of the lists, by the number of frames

FINE = FlowSearch(finest_scale=0, refinements=5)
LEAST_SHIFT = 2  # pixels of mean motion, from which it is worth a second search that starts there

TAR_FILES = "data/{}.tar"
TAR_BYTES = 2e9  # of pixels; as PNG they take about half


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
        return {"name": sample.name, "video": shard.videos[place], **numbers, "times": times, "id": shard.id_of(place)}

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


class Vimeo:
    """Vimeo-90K's layout: a folder of PNG files for each sample, and lists of those folders."""

    def __init__(self, source: Source, out: Destination, *, flow: bool) -> None:
        frames = source.manifest.settings.frames
        require(
            frames in PREFIXES,
            f"Vimeo-90K has triplets and septuplets, and these samples have {frames} frames; "
            "give --layout parquet or webdataset, or derive a dataset with --from and --frames 7",
        )
        require(frames == 3 or not flow, "--flow is for triplets, as IFRNet and AMT read them; leave it out")
        self._source, self._out, self._flow = source, out, flow
        self._prefix = PREFIXES[frames]

    def parts(self) -> list[Part]:
        folders = ("sequences", "flow") if self._flow else ("sequences",)
        firsts = [next(self._source.samples([shard])) for shard in self._source.shards]
        return [Part(f"{folder}/{first.number:05d}", [first.shard]) for folder in folders for first in firsts]

    def encode(self, sample: Sample, part: Part, path: str) -> None:
        frames = sample.shard.read(sample.place)
        if part.path.startswith("flow/"):
            files = flo_files(frames, sample.shard.rows[sample.place])
        else:
            files = {f"{name}.png": png for name, png in zip(self._source.frame_names, pngs(frames), strict=True)}
        _, _, row = sample.name.partition("/")
        for name, data in files.items():
            self._out.write(f"{path}/{row}/{name}", data)

    def write(self, path: str, encoded: Iterator[Any]) -> None:
        deque(encoded, maxlen=0)  # the threads have written the files

    def finish(self) -> None:
        self._write_table()
        train = self._listed("train")
        lists = {"test": self._listed("val")}
        if any(shard.split == "test" for shard in self._source.manifest.shards):
            lists = {"val": lists["test"], "test": self._listed("test")}
        for name in [name for name, text in (lists | {"train": train}).items() if not text]:
            log.warning("%s_%slist.txt is empty, since none of these samples is in its split", self._prefix, name)
        for name, text in lists.items():
            self._out.write(f"{self._prefix}_{name}list.txt", text)
        if self._prefix == "sep":
            self._out.write("all_sep.txt", train)  # GIMM-VFI trains on this one
        self._out.write(f"{self._prefix}_trainlist.txt", train)

    def hub_files(self) -> dict[Split, str]:
        return {}

    def hub_features(self) -> dict[str, str]:
        return {}

    def _listed(self, split: Split) -> bytes:
        """Train is in the order of the groups, so that a trainer that validates on its tail gets other videos."""
        samples = list(self._source.samples([shard for shard in self._source.shards if shard.split == split]))
        if split == "train":
            groups = {video.id: (video.group or video.id, video.id) for video in self._source.manifest.videos}
            samples.sort(key=lambda sample: groups[sample.shard.videos[sample.place]])
        return "".join(f"{sample.name}\n" for sample in samples).encode()

    def _write_table(self) -> None:
        source = self._source
        with self._out.open("samples.csv") as file:
            time_names = [f"time_{name}" for name in source.frame_names]
            file.write(_line(["name", "split", "video", *source.columns, *time_names, "id"]))
            for sample in source.samples(source.shards):
                name, *cells, times, sample_id = source.record(sample).values()
                file.write(_line([name, sample.shard.split, *cells, *times, sample_id]))


def _line(cells: list[object]) -> bytes:
    return csv_text([cells], lineterminator="\n").encode()


def flo_files(frames: np.ndarray, row: np.void) -> dict[str, bytes]:
    """The flows from a triplet's middle frame to its other two, which IFRNet and AMT take as a teacher.

    They are keyed by their files' names. `row` has the sample's columns.
    """
    first, middle, last = (cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY) for frame in frames)
    motion, time = np.array([row["flow_x"], row["flow_y"]]), row["time"]
    return {
        "flow_t0.flo": _flo(_flow(middle, first, -time * motion)),
        "flow_t1.flo": _flo(_flow(middle, last, (1 - time) * motion)),
    }


def _flow(middle: np.ndarray, other: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """DIS on a bare patch loses large motion, so it also starts from the mean that the builder found in context."""
    flows = [dis_flow(middle, other, FINE)]
    if np.abs(guess).max() >= LEAST_SHIFT:
        shift = np.broadcast_to(np.rint(guess).astype(np.float32), (*middle.shape, 2))
        flows.append(dis_flow(middle, warp(other, shift), FINE) + shift)
    return min(flows, key=lambda flow: cv2.norm(middle, warp(other, flow), cv2.NORM_L1))


def _flo(flow: np.ndarray) -> bytes:
    """Middlebury's format. OpenCV can write it only to a local file."""
    height, width = flow.shape[:2]
    return b"PIEH" + struct.pack("<ii", width, height) + flow.astype("<f4").tobytes()


class WebDataset:
    """Tar files, in which the neighbouring files with one prefix are a sample."""

    def __init__(self, source: Source, out: Destination) -> None:
        self._source, self._out = source, out

    def parts(self) -> list[Part]:
        return self._source.files(TAR_FILES, TAR_BYTES)

    def encode(self, sample: Sample, part: Part, path: str) -> dict[str, bytes]:
        images = zip(self._source.frame_names, pngs(sample.shard.read(sample.place)), strict=True)
        files = {f"{name}.png": png for name, png in images} | {
            "json": json.dumps(self._source.record(sample)).encode()
        }
        key = sample.name.replace("/", "-")
        return {f"{key}.{name}": data for name, data in files.items()}

    def write(self, path: str, encoded: Iterator[dict[str, bytes]]) -> None:
        with self._out.open(path) as file, tarfile.open(fileobj=file, mode="w") as archive:
            for files in encoded:
                for name, data in files.items():
                    member = tarfile.TarInfo(name)
                    member.size = len(data)
                    archive.addfile(member, io.BytesIO(data))

    def finish(self) -> None:
        """The card is all that they need."""

    def hub_files(self) -> dict[Split, str]:
        return self._source.patterns(TAR_FILES)

    def hub_features(self) -> dict[str, str]:
        return {}
