"""Made-up footage, for checking and timing a machine that has no video and nothing to decode one with."""

from pathlib import Path

import cv2
import numpy as np

from adaconv.dataset.manifest import FORMAT_VERSION, MANIFEST, Manifest, ShardRecord, Split, VideoRecord
from adaconv.dataset.settings import DatasetSettings
from adaconv.dataset.shards import COLUMNS, write_shard
from adaconv.files import sha256, write_text

PAN_SPEED = 3  # pixels a frame
NOISE_GRAIN = 6  # pixels; the size of the blobs
PATCH_SIZE = 256  # pixels; every preset's usual crop fits in it


def pan(height: int, width: int, seed: int) -> np.ndarray:
    """Three uint8 frames of smooth noise that moves to the right."""
    shape = (height // NOISE_GRAIN, width // NOISE_GRAIN, 3)
    noise = np.random.default_rng(seed).integers(256, size=shape, dtype=np.uint8)
    canvas = cv2.resize(noise, (width + 2 * PAN_SPEED, height), interpolation=cv2.INTER_CUBIC)
    return np.stack([canvas[:, x : x + width] for x in (2 * PAN_SPEED, PAN_SPEED, 0)])


def write_pans(folder: Path, samples: int) -> Path:
    """A dataset with so many pans for training, and one for validation."""
    settings = DatasetSettings(patch_size=PATCH_SIZE)
    seeds: dict[Split, range] = {"train": range(samples), "val": range(samples, samples + 1)}
    shards, videos = [], []
    for split, of_split in seeds.items():
        rows = np.zeros(len(of_split), [*COLUMNS.descr, ("times", "<f4", 3)])
        rows["flow"] = rows["flow_x"] = 2 * PAN_SPEED
        rows["time"], rows["times"], rows["gap"] = 0.5, (0, 0.5, 1), 1
        name, video = f"{split}/shard-00000.h5", f"pans-{split}"
        patches = (pan(PATCH_SIZE, PATCH_SIZE, seed) for seed in of_split)
        write_shard(folder / name, len(rows) * [video], rows, patches, settings.shape, FORMAT_VERSION)
        checksum = sha256(folder / name)
        shards.append(ShardRecord(name, (folder / name).stat().st_size, checksum, split, len(rows), plan=checksum))
        videos.append(VideoRecord(id=video, source=video, status="used", split=split, samples=len(rows)))
    manifest = Manifest(format_version=FORMAT_VERSION, settings=settings, seed=0, shards=shards, videos=videos)
    write_text(folder / MANIFEST, manifest.to_json())
    return folder
