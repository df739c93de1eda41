from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from adaconv import DatasetSettings
from adaconv.dataset.manifest import FORMAT_VERSION
from adaconv.dataset.settings import sample_count
from adaconv.pipeline.extract import keys
from adaconv.pipeline.extract.candidates import entropy, histogram_distance
from adaconv.pipeline.extract.flow import summarise
from adaconv.pipeline.extract.rules import rules_for
from adaconv.pipeline.select import draw, split
from adaconv.pipeline.select.draw import DropReason
from adaconv.pipeline.workspace import scored_row


def candidates(count, seed=0):
    random = np.random.default_rng(seed)
    rows = np.zeros(count, scored_row())
    rows["token"] = keys.tokens(seed, 0, count)
    for name in ("flow", "entropy", "histogram_distance"):
        rows[name] = random.random(count)
    return rows


def select(rows, lengths, **settings):
    settings = DatasetSettings(**settings)
    return draw.select(rows, np.array(lengths), settings, rules_for(FORMAT_VERSION, settings))


def test_inclusion_rates_are_those_of_drawing_one_at_a_time():
    flow, trials = np.array([1.0, 2.0, 4.0, 9.0, 0.0]), 20_000
    expected = np.zeros(5)
    for a, b in permutations(range(5), 2):
        expected[[a, b]] += flow[a] / flow.sum() * flow[b] / (flow.sum() - flow[a])
    drawn_keys = np.array([keys.draw_keys(keys.tokens(seed, 3, 5), flow) for seed in range(trials)])
    rates = np.bincount(np.argsort(-drawn_keys)[:, :2].ravel(), minlength=5) / trials
    assert rates == pytest.approx(expected, abs=0.012)


@given(st.integers(1, 300), st.integers(1, 120), st.integers(0, 1000))
def test_selection_is_draw_then_boundaries_then_entropy(count, samples, seed):
    rows = candidates(count, seed)
    drawn_keys = keys.draw_keys(rows["token"], rows["flow"])
    drawn = sorted(range(count), key=lambda i: -drawn_keys[i])[: 2 * samples]
    within = [i for i in drawn if rows["histogram_distance"][i] <= 0.35]
    kept = sorted(within, key=lambda i: -rows["entropy"][i])[:samples]
    reasons = select(rows, [count], samples=samples, recipe="paper")
    assert set(np.flatnonzero(reasons == DropReason.CHOSEN)) == set(kept)
    assert np.sum(reasons == DropReason.SHOT_BOUNDARY) == len(drawn) - len(within)


def test_default_count_is_a_quarter_up_to_the_papers():
    assert [sample_count(DatasetSettings(), n) for n in (2, 4000, 5_000_000)] == [1, 1000, 250_000]


@pytest.mark.parametrize(
    ("others", "recipe", "share"), [(39, "default", 0.1), (3, "default", 0.99), (39, "paper", 0.89)]
)
def test_a_long_video_is_thinned_only_in_a_large_corpus(others, recipe, share):
    lengths = np.array([30_000] + [100] * others)
    pool = select(candidates(lengths.sum()), lengths, recipe=recipe) != DropReason.LONG_VIDEO
    assert pool[30_000:].all()
    assert pool[:30_000].sum() / pool.sum() == pytest.approx(share, abs=0.01)


@given(st.lists(st.integers(0, 500), max_size=40), st.floats(0.01, 0.9), st.integers(0, 99))
def test_hold_out_takes_some_videos_but_never_all(counts, share, seed):
    samples = {f"video {i}": count for i, count in enumerate(counts)}
    giving = {video for video, count in samples.items() if count}
    held = split.hold_out(samples, share, seed)
    assert set() < held < giving if len(giving) > 1 else not held
    assert held == split.hold_out(dict(reversed(samples.items())), share, seed)


def test_entropy_and_histogram_distance_of_known_patches():
    patches = np.zeros((3, 16, 16, 3), np.uint8)
    assert entropy(patches) == 0
    patches[:] = np.arange(256).reshape(16, 16, 1)
    assert (entropy(patches), histogram_distance(patches)) == (8, 0)
    patches[:2], patches[2, :4], patches[2, 4:] = 0, 0, 255
    assert histogram_distance(patches) == 0.75


def test_opposite_motions_do_not_cancel_and_non_finite_flow_is_left_out():
    flow = np.zeros((4, 4, 2), np.float32)
    flow[:2, :, 0], flow[2:, :, 0] = 25, -25
    flow[0, 0], flow[3, 3] = np.nan, np.inf
    found = summarise(flow)
    assert (found.mean, found.x, found.fast_share) == (25, 0, 1)
    assert summarise(flow * np.nan) is None
