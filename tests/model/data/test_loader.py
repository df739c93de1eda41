from itertools import product

import numpy as np
import torch

from adaconv.dataset.manifest import open_dataset
from adaconv.model.data.loader import Batches, Samples, Sharding
from adaconv.model.data.synthetic import layered_scene
from adaconv.model.networks.presets import PRESETS
from adaconv.model.training.objective import batches_for
from adaconv.video.flow import warp
from tests.clips import error, stored, texture


def test_crops_come_from_their_sample_with_every_flip_and_swap(dataset):
    samples, patches = Samples(open_dataset(dataset), "train", 0), stored(dataset, "train")["patches"]
    count = len(patches)
    passes = [[samples.triplet(p).tobytes() for p in range(start, start + count)] for start in (0, count)]
    assert passes[0] != passes[1] and sorted(passes[0]) == sorted(passes[1]) == sorted(p.tobytes() for p in patches)
    seen = set()
    for position, crop in enumerate(Batches(Sharding(samples), size=80, crop=148)[0][0].numpy()):
        (found,) = [
            (t, v, u, y, x)
            for t, v, u, y, x in product((1, -1), (1, -1), (1, -1), range(3), range(3))
            if np.array_equal(crop[::t, ::v, ::u], samples.triplet(position)[:, y : y + 148, x : x + 148])
        ]
        seen.add(found)
    assert len({found[:3] for found in seen}) == 8 and len({found[3:] for found in seen}) == 9


def test_ranks_share_out_the_batches(dataset):
    def batch(step, rank, ranks):
        return batches_for(PRESETS["compact"], open_dataset(dataset), "train", rank, ranks)[step][0]

    assert torch.equal(batch(1, 0, 2), batch(2, 0, 1)) and torch.equal(batch(1, 1, 2), batch(3, 0, 1))
    assert not torch.equal(batch(1, 0, 2), batch(1, 1, 2))


def test_a_synthetic_scenes_motion_explains_its_frames():
    frames, motion = layered_scene([texture(i, 256, 256) for i in range(3)], 128, 0.3, np.random.default_rng(4))
    for frame, travel in ((frames[0], -0.3), (frames[2], 0.7)):
        assert error(warp(frame, travel * motion), frames[1]) < 0.5 * error(frame, frames[1])
