"""Training on several datasets."""

import logging
import signal
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import adaconv
from adaconv import AdaconvError, TrainOptions
from adaconv.cli import app
from adaconv.dataset.manifest import open_dataset
from adaconv.model.data.samples import MixedSamples, Mixture
from adaconv.model.training.trainer import Trainer, batches_for
from tests.clips import stored
from tests.conftest import SETTINGS
from tests.model.training.conftest import FLAGS, QUICK, same_weights


@pytest.fixture(scope="module")
def other(dataset, tmp_path_factory):
    """With larger patches, and trained on the video that `dataset` holds out."""
    held_out = next(video.source for video in adaconv.inspect(dataset).videos if video.split == "val")
    out = tmp_path_factory.mktemp("other")
    adaconv.build_dataset(held_out, out, replace(SETTINGS, samples=12, patch_size=160), workers=1)
    return out


@given(st.lists(st.integers(1, 30), min_size=1, max_size=4))
def test_each_part_gives_its_share_evenly_and_skips_nothing(weights):
    mixed = MixedSamples(range(len(weights)), weights, 1)
    turns = [mixed._locate(position) for position in range(2 * sum(weights))]
    for part, weight in enumerate(weights):
        assert sorted(place for owner, place in turns if owner == part) == list(range(2 * weight))
        counts = np.cumsum([owner == part for owner, _ in turns])
        assert np.abs(counts - np.arange(1, len(turns) + 1) * weight / sum(weights)).max() < len(weights) + 1


def test_every_other_position_has_both_parts_too():
    mixed = MixedSamples(range(2), (1, 1), 1)
    assert np.mean([mixed._locate(position)[0] for position in range(0, 2000, 2)]) == pytest.approx(0.5, abs=0.06)


def test_a_batch_holds_crops_of_both_in_their_shares(dataset, other):
    data = Mixture((open_dataset(dataset), open_dataset(other)), (3, 1))
    samples, centres = data.samples("train", 0), stored(other)["patches"][:, :, 5:155, 5:155]
    from_other = [any(np.array_equal(samples.triplet(i), centre) for centre in centres) for i in range(8)]
    assert sum(from_other[:4]) == sum(from_other[4:]) == 1
    assert all(np.array_equal(samples.triplet(i, slice(9, 20)), samples.triplet(i)[:, 9:20]) for i in range(4))
    for preset in ("paper", "compact", "aligned", "pyramid"):
        recipe = TrainOptions(batch_size=4).recipe(preset, data.patch_size)
        assert len(batches_for(recipe, data, "train")[1][0]) == 4


def test_a_mixed_run_resumes_exactly_and_names_a_leak(dataset, other, tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    app(
        ["train", str(dataset), str(other), "--out", str(tmp_path / "whole"), *FLAGS, "--steps", "6"],
        standalone_mode=False,
    )
    assert f"1 videos that {dataset} holds out" in caplog.text and f"train in {other}" in caplog.text
    options = replace(QUICK, steps=6)
    step = Trainer.step

    def signalling(*arguments):
        signal.raise_signal(signal.SIGTERM)
        return step(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "step", signalling)
        assert adaconv.train([dataset, other], tmp_path / "broken", options).steps == 1
    for sources, changes, message in [
        ([dataset], {}, r"other settings \(dataset"),
        ([dataset, other], {"shares": "1,1"}, r"other settings \(shares"),
        ([dataset, other], {"shares": "1"}, "one number for each"),
        ([dataset, dataset], {}, "named twice"),
    ]:
        with pytest.raises(AdaconvError, match=message):
            adaconv.train(sources, tmp_path / "broken", replace(options, **changes))
    adaconv.train([dataset, other], tmp_path / "broken", options)
    assert same_weights(tmp_path / "whole/last.safetensors", tmp_path / "broken/last.safetensors")
