"""The included models by name, and files or folders that have such a name."""

import shutil
from pathlib import Path

import pytest

import adaconv
from adaconv import AdaconvError, Interpolator, TrainOptions
from adaconv.cli import app
from adaconv.model.evaluation.metrics import score
from adaconv.model.model_files import NAMED_MODELS, load_model
from tests.clips import encode, pan


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(("name", "family"), [("shipped", "aligned"), ("compact", "kernel"), ("pyramid", "pyramid")])
def test_an_included_model_follows_a_pan(name, family):
    first, middle, last = pan(1, 3, (5, -3), (160, 128))
    model = Interpolator(name)
    assert model.network.architecture.family == family
    assert score(model(first, last)[8:-8, 8:-8], middle[8:-8, 8:-8]).psnr > 38


@pytest.mark.parametrize("place", ["compact", "compact/model.safetensors"])
def test_a_file_or_folder_of_the_name_wins(blender, place):
    Path(place).parent.mkdir(exist_ok=True)
    shutil.copy(blender, place)
    assert load_model("compact").architecture.kernel_size == 3


def test_a_folder_that_hides_a_model_and_holds_none_is_named():
    Path("pyramid").mkdir()
    with pytest.raises(AdaconvError, match=r"\./pyramid hides the included model"):
        load_model("pyramid")


@pytest.mark.parametrize("path", ["./compact", Path("compact"), "compct"])
def test_a_path_is_never_taken_for_a_name(path):
    with pytest.raises(AdaconvError, match=r"does not exist.*shipped, compact, pyramid"):
        load_model(path)


def test_the_command_line_takes_a_name(capsys):
    encode("in.mp4", pan(1, 2, (2, 0), (64, 48)))
    app(["interpolate", "in.mp4", "-o", "out.mp4", "--model", "compact"], standalone_mode=False)
    assert "out.mp4: 4 frames" in capsys.readouterr().out


@pytest.mark.parametrize(("name", "grid"), [("compact", 2), ("pyramid", 8)])
@pytest.mark.usefixtures("little_drawing")
def test_fine_tuning_starts_from_the_named_weights(dataset, name, grid):
    options = TrainOptions(init=name, steps=1, grid=grid, learning_rate=1e-12, device="cpu")
    adaconv.train(dataset, "run", options)
    tuned, start = (dict(load_model(path).named_parameters()) for path in ("run/last.safetensors", NAMED_MODELS[name]))
    assert all((tuned[key] - start[key]).abs().max() < 1e-6 for key in start)
