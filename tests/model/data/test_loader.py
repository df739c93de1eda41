from dataclasses import replace
from itertools import product

import numpy as np
import psutil
import torch

from adaconv import system
from adaconv.dataset.manifest import open_dataset
from adaconv.dataset.shards import open_shards
from adaconv.model.data.batches import Batches, Sharding
from adaconv.model.data.samples import MappedShard, Mixture, Samples
from adaconv.model.data.synthetic import Scene, layered_scene
from adaconv.model.presets import PRESETS
from adaconv.model.training.setup import warn_of_slow_training
from adaconv.model.training.trainer import batches_for
from adaconv.video.pixels.flow import warp
from tests.clips import error, stored, texture


def test_crops_come_from_their_sample_with_every_flip_and_swap(dataset):
    samples, patches = Samples(open_shards(open_dataset(dataset), ["train"]), 0), stored(dataset, "train")["patches"]
    count = len(patches)
    passes = [[samples.triplet(p).tobytes() for p in range(start, start + count)] for start in (0, count)]
    assert passes[0] != passes[1] and sorted(passes[0]) == sorted(passes[1]) == sorted(p.tobytes() for p in patches)
    seen = set()
    for position, crop in enumerate(Batches(Sharding(samples), size=80, crop=148)[0][0].numpy()):
        sample = samples.triplet(position)
        (found,) = [
            (t, v, u, y, x)
            for t, v, u, y, x in product((1, -1), (1, -1), (1, -1), range(3), range(3))
            if np.array_equal(crop[::t, ::v, ::u][0, 0], sample[0, y, x : x + 148])  # one line rules out most
            if np.array_equal(crop[::t, ::v, ::u], sample[:, y : y + 148, x : x + 148])
        ]
        seen.add(found)
    assert len({found[:3] for found in seen}) == 8 and len({found[3:] for found in seen}) == 9


def test_ranks_share_out_the_batches(dataset):
    def batch(step, rank, ranks):
        return batches_for(replace(PRESETS["compact"], grid=2), open_dataset(dataset), "train", rank, ranks)[step][0]

    assert torch.equal(batch(1, 0, 2), batch(2, 0, 1)) and torch.equal(batch(1, 1, 2), batch(3, 0, 1))
    assert not torch.equal(batch(1, 0, 2), batch(1, 1, 2))


def test_a_synthetic_scenes_motion_explains_its_frames():
    frames, motion, _ = layered_scene([texture(i, 256, 256) for i in range(3)], 128, 0.3, np.random.default_rng(4))
    for frame, travel in ((frames[0], -0.3), (frames[2], 0.7)):
        assert error(warp(frame, travel * motion), frames[1]) < 0.5 * error(frame, frames[1])


def test_a_dataset_beyond_memory_gives_the_same_batches_from_only_the_lines_used(dataset, monkeypatch, caplog):
    data, recipe, requests = open_dataset(dataset), replace(PRESETS["paper"], batch_size=5), []
    request = MappedShard._request

    def recording(self, start, end):
        requests.append(self.shard.path.read_bytes()[start:end])
        request(self, start, end)

    monkeypatch.setattr(MappedShard, "_request", recording)
    (expected,) = batches_for(recipe, data, "train")[3]
    warn_of_slow_training(recipe, Mixture.of(data))
    assert not requests and "too large" not in caplog.text

    monkeypatch.setattr("adaconv.model.data.samples.usable_memory", lambda: 1_000_000)
    assert torch.equal(batches_for(recipe, data, "train")[3][0], expected)
    warn_of_slow_training(recipe, Mixture.of(data))
    assert "too large to stay in" in caplog.text
    strips = np.frombuffer(b"".join(requests), np.uint8).reshape(5, 3, 79, 150, 3)
    for crop, strip in zip(expected.numpy(), strips, strict=True):
        turns = product((1, -1), (1, -1), (1, -1), range(72))
        assert any(np.array_equal(crop[::t, ::v, ::u], strip[:, :, x : x + 79]) for t, v, u, x in turns)


def test_a_containers_memory_limit_counts(tmp_path, monkeypatch):
    monkeypatch.setattr(system, "MEMORY_LIMIT", tmp_path / "memory.max")
    system.MEMORY_LIMIT.write_text("max\n")
    assert system.usable_memory() == psutil.virtual_memory().total
    system.MEMORY_LIMIT.write_text("1000000\n")
    assert system.usable_memory() == 1_000_000


def test_varied_batches_repeat_borders_only_beyond_the_supervised_pixels(dataset):
    recipe = replace(PRESETS["compact"], batch_size=24, grid=2)
    batch, _ = batches_for(recipe, open_dataset(dataset), "train")[0]
    for turns in range(4):
        crops = batch.rot90(turns, (2, 3))
        repeated = (crops == crops[:, :, :1]).flatten(3).all(3).cumprod(2).sum(2)  # lines of each frame
        assert torch.equal(repeated[:, 0], repeated[:, 2]) and 30 < repeated.max() <= 40 and repeated[:, 1].max() < 30


def test_a_scene_knows_which_pixels_each_frame_hides():
    """A square moves 8 px to the right over a still background."""
    layers = np.zeros((3, 32, 32), np.uint8)
    for frame, left in zip(layers, (8, 12, 16), strict=True):
        frame[8:16, left : left + 8] = 1
    motion = np.dstack([8 * layers[1], 0 * layers[1]]).astype(np.float32)
    in_first, in_last = Scene(np.empty(0), motion, layers).hidden(0.5)
    assert in_first[8:16, 8:12].all() and in_last[8:16, 20:24].all() and in_first.sum() == in_last.sum() == 32
