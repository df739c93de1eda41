"""Our own trainer takes three frames and a square from a sample of any shape."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

import adaconv
from adaconv import TrainOptions
from adaconv.dataset.manifest import open_dataset
from adaconv.dataset.settings import SampleShape
from adaconv.model.data.samples import Mixture, Pick, Picker
from adaconv.model.pyramid import family as pyramid
from adaconv.model.training.trainer import batches_for
from tests.clips import stored

STEADY = np.linspace(0, 1, 7)


def picked(picker, times=STEADY, flow=1):
    return {picker.pick(SampleShape(7, 8, 8), times, flow, [seed]).frames for seed in range(400)}


def test_a_model_of_the_middle_gets_even_frames_and_another_gets_all():
    every = set(combinations(range(7), 3))
    assert picked(Picker(any_time=True)) == every
    assert picked(Picker()) == {(a, b, c) for a, b, c in every if b - a == c - b}


def test_frames_further_apart_keep_to_the_datasets_limits():
    assert picked(Picker(any_time=True, max_flow=40), flow=20) == {
        (a, b, c) for a, b, c in combinations(range(7), 3) if c - a <= 4
    }
    speeding_up = np.cumsum([0, *1.4 ** np.arange(6)])  # half-way within 0.1 only between neighbours
    assert picked(Picker(), speeding_up / speeding_up[-1]) == {(a, a + 1, a + 2) for a in range(5)}


def test_a_pick_tells_the_truth_about_its_pixels(septuplets):
    data, lefts = stored(septuplets, "train"), set()
    samples = Mixture.of(open_dataset(septuplets)).samples("train", 0, any_time=True)
    for position in range(40):
        pick, triplet = samples.pick(position), samples.triplet(position)
        a, b, c = pick.frames
        squares = data["patches"][:, [a, b, c], :, pick.left : pick.left + 128]
        (row,) = np.flatnonzero((squares == triplet).all(axis=(1, 2, 3, 4)))
        assert pick.time == pytest.approx((b - a) / (c - a), abs=0.06)
        assert samples.mean_motion(position) == pytest.approx(
            np.array([data["flow_x"][row], data["flow_y"][row]]) * (c - a) / 2
        )
        assert np.array_equal(samples.triplet(position, slice(5, 9)), triplet[:, 5:9])
        lefts.add(pick.left)
    assert min(lefts) < 16 and max(lefts) > 48


def shift_between(first, other):
    """In whole pixels, by trying them all."""
    reach = 26
    centre = first[:, reach:-reach, reach:-reach].astype(int)
    side = centre.shape[1]
    places = [(x, y) for x in range(2 * reach + 1) for y in range(2 * reach + 1)]
    errors = [np.abs(other[:, y : y + side, x : x + side] - centre).sum() for x, y in places]
    return np.subtract(places[np.argmin(errors)], reach)


@pytest.mark.parametrize("preset", ["pyramid", "aligned"])
def test_the_time_in_a_batch_is_where_its_middle_frame_lies(septuplets, monkeypatch, preset):
    monkeypatch.setattr(pyramid, "OVERLAY_SHARE", 0)
    recipe = replace(TrainOptions(grid=16, synthetic=0).recipe(preset, 128), batch_size=12)
    batch = [tensor.numpy() for tensor in batches_for(recipe, open_dataset(septuplets), "train")[0]]
    if preset == "pyramid":
        triplets, times = batch
    else:
        ends, _, _, times, origins, middles, _ = batch
        windows = [pair[..., y : y + 64, x : x + 64] for pair, (x, y) in zip(ends, origins.astype(int), strict=True)]
        triplets = [(first, middle, last) for (first, last), middle in zip(windows, middles, strict=True)]
    assert np.ptp(times) > 0.3
    for (first, middle, last), time in zip(triplets, times, strict=True):
        assert shift_between(first, middle) == pytest.approx(time * shift_between(first, last), abs=1.5)


def test_shapes_mix_in_one_run_and_are_evaluated(septuplets, dataset, tmp_path, little_drawing):
    options = TrainOptions(preset="compact", steps=2, batch_size=4, grid=2, kernel_size=11, device="cpu")
    assert adaconv.train([septuplets, dataset], tmp_path, options).finished
    scores = adaconv.evaluate(septuplets, interpolator=adaconv.Interpolator(tmp_path), baselines=["blend"], limit=1)
    patches = stored(septuplets, "val")["patches"]
    before, middle, after = patches[len(patches) // 2, 2:5].astype(float)
    blend = 10 * np.log10(255**2 / np.mean(((before + after) / 2 - middle) ** 2))
    assert scores.mean["blend"].psnr == pytest.approx(blend, abs=0.1)
    frames, times = adaconv.TripletDataset(septuplets, with_time=True)[0]
    assert frames.shape == (7, 3, 128, 192) and times.tolist() == stored(septuplets, "train")["times"][0, 1:-1].tolist()


def test_aligned_takes_evenly_spaced_frames_at_their_measured_time(septuplets, monkeypatch):
    monkeypatch.setattr(Picker, "pick", lambda *_: Pick((0, 3, 6), 0.25))
    times = batches_for(TrainOptions(grid=16, synthetic=0).recipe("aligned", 128), open_dataset(septuplets), "train")[
        0
    ][3]
    assert set(times.tolist()) <= {0.25, 0.75}
