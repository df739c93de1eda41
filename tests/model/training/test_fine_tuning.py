import json
import shutil
from dataclasses import replace

import pytest

import adaconv
from adaconv import AdaconvError, TrainOptions
from adaconv.model.model_files import DEFAULT_MODEL, load_model
from adaconv.model.presets import PRESETS, nearest_preset
from tests.model.training.conftest import same_weights

TUNING = TrainOptions(steps=2, batch_size=8, grid=2, device="cpu")


def test_a_run_starts_from_the_models_weights_and_sizes_and_outlives_the_file(dataset, run, tmp_path):
    start = shutil.copy(run / "model.safetensors", tmp_path)
    out = tmp_path / "run"
    adaconv.train(dataset, out, replace(TUNING, init=start))
    settings = json.loads((out / "run.json").read_text())
    assert (settings["preset"], settings["kernel_size"]) == ("compact", 11)
    assert settings["learning_rate"] == pytest.approx(PRESETS["compact"].learning_rate / 5)
    before, after = (load_model(path).hidden.weight for path in (start, out / "last.safetensors"))
    assert 0 < (after - before).norm() < 0.02 * before.norm()
    for file in (tmp_path / "model.safetensors", out / "last.safetensors"):
        file.unlink()
    assert adaconv.train(dataset, out, replace(TUNING, init=start, steps=3)).steps == 3


@pytest.mark.parametrize("preset", ["paper", "compact"])
@pytest.mark.parametrize("flags", [{}, {"matching": False}, {"mixing": False}, {"matching": True, "mixing": True}])
def test_a_model_is_fine_tuned_by_the_preset_that_made_it(preset, flags):
    assert nearest_preset(TrainOptions(**flags).recipe(preset, 150).architecture) == preset


def test_fine_tuning_that_does_harm_leaves_the_weights_it_started_from(dataset, tmp_path):
    result = adaconv.train(dataset, tmp_path, replace(TUNING, init="shipped", grid=16, learning_rate=0.1))
    assert result.best.step == 0 and same_weights(result.model, DEFAULT_MODEL)
    assert not same_weights(tmp_path / "last.safetensors", DEFAULT_MODEL)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"preset": "aligned"}, "no model of preset aligned"),
        ({"kernel_size": 9}, "its own architecture"),
        ({"init": "nowhere"}, "does not exist"),
    ],
)
def test_flags_that_contradict_the_model_are_refused(dataset, run, tmp_path, change, message):
    with pytest.raises(AdaconvError, match=message):
        adaconv.train(dataset, tmp_path, replace(TUNING, **{"init": run} | change))
