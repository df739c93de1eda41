"""A reader keeps what it opened, or stops with a clear error."""

import shutil

import numpy as np
import pytest

import adaconv
from adaconv import AdaconvError
from adaconv.dataset.manifest import open_dataset
from adaconv.dataset.shards import open_shards
from adaconv.model.data.samples import Samples
from tests.clips import encode, pan, stored
from tests.conftest import SETTINGS


def test_extending_a_dataset_under_its_readers_gives_no_wrong_pixels(dataset, videos, tmp_path):
    copy = shutil.copytree(dataset, tmp_path / "copy")
    before = {sample.tobytes() for sample in stored(copy, "train")["patches"]}
    opened, triplets = open_dataset(copy), adaconv.TripletDataset(copy)
    mapped, unmapped = (Samples(open_shards(opened, ["train"]), 0) for _ in range(2))
    mapped.triplet(0)

    adaconv.build_dataset([videos, encode(tmp_path / "new.mp4", pan(9, 18, (4, 3)))], copy, SETTINGS, workers=1)
    assert {sample.tobytes() for sample in stored(copy, "train")["patches"]} != before
    assert {mapped.triplet(position).tobytes() for position in range(len(mapped))} == before
    for read in (lambda: triplets[0], lambda: unmapped.triplet(0), lambda: mapped.triplet(len(mapped))):
        with pytest.raises(AdaconvError, match="changed or removed since it was opened"):
            read()
    with pytest.raises(AdaconvError, match="while it was being opened"):
        open_shards(opened)


def test_a_repair_does_not_disturb_a_reader(dataset, videos, tmp_path):
    copy = shutil.copytree(dataset, tmp_path / "copy")
    triplets = adaconv.TripletDataset(copy)
    first = triplets[0]
    (copy / "train/shard-00000.h5").unlink()
    adaconv.build_dataset(videos, copy, SETTINGS, workers=1)
    assert np.array_equal(triplets[0], first)
