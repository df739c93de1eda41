"""`statistics.h5`: what the report needs to know about the candidates that were not kept."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from adaconv.dataset.shards import create_hdf5, open_shard
from adaconv.files import atomic_write

# Values beyond the last edge count in the last bin.
BINS = 20
USUAL_FLOW_END = 40.0  # pixels at which the histogram of flow ends, by default
LONGEST_FLOW_END = 200.0  # pixels; a higher limit on flow is as good as none
ENTROPY_EDGES = np.arange(0, 8.1, 0.4)


class Scale(NamedTuple):
    unit: str
    end: float

    @property
    def edges(self) -> np.ndarray:
        return np.linspace(0, self.end, BINS + 1)


# Of the measures that format 4 added.
SCALES = {
    "spread": Scale("px", 10),
    "local_motion": Scale("px", 5),
    "sharpness": Scale("levels", 40),
    "blockiness": Scale("", 1),
}


@dataclass(frozen=True)
class Example:
    """Something that a filter threw away."""

    reason: str
    video: str
    jpeg: bytes  # the three frames side by side


@dataclass(frozen=True)
class Sidecar:
    flow_counts: list[int]  # of all candidates
    entropy_counts: list[int]
    examples: list[Example]
    flow_end: float = USUAL_FLOW_END  # where the last bin of `flow_counts` ends
    counts: dict[str, list[int]] = field(default_factory=dict)  # of the measures in `SCALES`


def flow_edges(end: float) -> np.ndarray:
    return np.linspace(0, end, BINS + 1)


def flow_end_for(flows: np.ndarray, max_flow: float = math.inf) -> float:
    """The limit on flow, or without one, a round number beyond these flows."""
    if max_flow <= LONGEST_FLOW_END:
        return float(max_flow)
    beyond_all = BINS * math.ceil(float(flows.max(initial=0)) / BINS)
    return min(max(USUAL_FLOW_END, beyond_all), LONGEST_FLOW_END)


def bin_counts(values: np.ndarray, edges: np.ndarray) -> list[int]:
    return np.histogram(np.minimum(values, edges[-2:].mean()), edges)[0].tolist()


def write_sidecar(path: Path, sidecar: Sidecar) -> None:
    with atomic_write(path) as temporary, create_hdf5(temporary) as file:
        file.create_dataset("flow_counts", data=sidecar.flow_counts, track_times=False)
        if sidecar.flow_end != USUAL_FLOW_END:
            file.attrs["flow_end"] = sidecar.flow_end
        file.create_dataset("entropy_counts", data=sidecar.entropy_counts, track_times=False)
        for name, counts in sidecar.counts.items():
            file.create_dataset(f"{name}_counts", data=counts, track_times=False)
        for number, example in enumerate(sidecar.examples):
            data = np.frombuffer(example.jpeg, np.uint8)
            stored = file.create_dataset(f"example-{number:03d}", data=data, track_times=False)
            stored.attrs.update(reason=example.reason, video=example.video)


def read_sidecar(path: Path) -> Sidecar:
    with open_shard(path) as file:
        stored = [file[name] for name in sorted(file) if name.startswith("example-")]
        examples = [Example(item.attrs["reason"], item.attrs["video"], item[:].tobytes()) for item in stored]
        flow_end = float(file.attrs.get("flow_end", USUAL_FLOW_END))
        counts = {name: file[f"{name}_counts"][:].tolist() for name in SCALES if f"{name}_counts" in file}
        return Sidecar(file["flow_counts"][:].tolist(), file["entropy_counts"][:].tolist(), examples, flow_end, counts)
