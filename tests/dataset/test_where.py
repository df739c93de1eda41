"""`--where` means what Python would make of it, row by row, and nothing but a condition gets through."""

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import adaconv
from adaconv import AdaconvError
from adaconv.dataset.where import Where
from tests.clips import cli, stored

A, B = "0123456789abcdef", "fedcba9876543210"
ROWS = np.array([(flow, x) for flow in (0, 1.5, 6, 30) for x in (0, 3, 70_000)], [("flow", "<f4"), ("x", "<i4")])
VIDEOS = np.array([A, B, B] * 4, object)

numbers = st.recursive(
    st.sampled_from(["flow", "x", "0", "1.5", "3", "6"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner) | st.builds("abs(-{})".format, inner)
    ),
    max_leaves=3,
)
signs = st.sampled_from(["<", "<=", "==", "!=", ">=", ">"])
comparisons = (
    st.builds("{} {} {}".format, numbers, signs, numbers)
    | st.builds("{} {} {} {} {}".format, numbers, signs, numbers, signs, numbers)
    | st.sampled_from([f"video == '{A}'", f'video not in ("{A}",)', "x in [0, 3]", "x % 2 == 1", "x * x > 1e9"])
)
conditions = st.recursive(
    comparisons,
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from(["and", "or"]), inner) | st.builds("not ({})".format, inner)
    ),
    max_leaves=4,
)


@given(conditions)
def test_a_condition_picks_the_rows_for_which_python_finds_it_true(text):
    names = [{"flow": flow, "x": x, "video": video} for (flow, x), video in zip(ROWS.tolist(), VIDEOS, strict=True)]
    assert Where.parse(text, ["flow", "x"]).matches(ROWS, VIDEOS).tolist() == [eval(text, one) for one in names]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("flwo > 1", "no column flwo; the columns are flow, x, video"),
        ("flow", "is a number, where a condition is needed"),
        ("flow > 1 and x", "x is a number"),
        ("(flow > 1) + 1 > 0", "is a condition, where a number"),
        ("video == 'bear.mp4'", "no video's id"),
        ("video == 3", "where a video's id is needed"),
        (f"video < '{A}'", "where a number is needed"),
        ("flow = 1", "cannot be read"),
        ("flow > 1 & x > 2", "cannot be read"),
        ("flow > 1 AND x > 2", "cannot be read"),
        ("flow > 1 # and x > 2", "cannot be read"),
        ("flow > 1,5", "cannot be read"),
        ("open('made', 'w') == 1", "cannot be read"),
        ("flow.real > 1", "cannot be read"),
        ("9 ** 9 ** 9 > 1", "cannot be read"),
        (f"flow > {'9' * 400}", "cannot be read"),
        ("not " * 5000 + "x > 1", "cannot be read"),
    ],
    ids=lambda text: text[:24],
)
def test_anything_else_is_refused_with_the_cause(text, message):
    with pytest.raises(AdaconvError, match=message):
        Where.parse(text, ["flow", "x"])


def test_it_picks_the_same_rows_of_a_dataset_for_every_reader(dataset, tmp_path):
    where, train, val = "x < 500 and entropy > 1", stored(dataset, "train"), stored(dataset, "val")
    picked, held_out = train["patches"][train["x"] < 500], val["patches"][val["x"] < 500]
    assert 0 < len(picked) < len(train["x"]) and 0 < len(held_out) < len(val["x"])

    triplets = [(255 * triplet).round().permute(0, 2, 3, 1) for triplet in adaconv.TripletDataset(dataset, where=where)]
    assert np.array_equal(triplets, picked)
    report = adaconv.inspect(dataset, where=where)
    assert (report.samples, report.validation_samples) == (len(picked) + len(held_out), len(held_out))
    assert sum(video.samples for video in report.videos) == report.funnel[-1].kept == report.samples
    assert cli("export", dataset, "--out", tmp_path, "--where", where).returncode == 0
    names = sorted((tmp_path / "tri_trainlist.txt").read_text().split())
    assert np.array_equal(
        [cv2.imread(f"{tmp_path}/sequences/{name}/im2.png")[..., ::-1] for name in names], picked[:, 1]
    )
    assert len(list(tmp_path.glob("sequences/*/*"))) == report.samples


def test_a_match_of_nothing_is_an_error_for_every_reader(dataset, tmp_path):
    for read in (
        lambda where: adaconv.TripletDataset(dataset, where=where),
        lambda where: adaconv.inspect(dataset, where=where),
        lambda where: adaconv.inspect(dataset / "val/shard-00000.h5", where=where),
        lambda where: adaconv.export_dataset(dataset, tmp_path / "out", where=where),
        lambda where: adaconv.train(dataset, tmp_path / "out", adaconv.TrainOptions(where=where, device="cpu")),
        lambda where: adaconv.evaluate(dataset, where=where),
    ):
        with pytest.raises(AdaconvError, match="matches no sample"):
            read("flow > 1000")
    assert not (tmp_path / "out").exists()
