"""What lets two runs be compared."""

import json
from dataclasses import replace

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import adaconv
from adaconv import AdaconvError, TrainOptions
from adaconv.dataset.manifest import open_dataset
from adaconv.model.aligned import training as aligned
from adaconv.model.paper.additions import training as kernel
from adaconv.model.pyramid import family as pyramid
from adaconv.model.training.monitor import smoothed
from adaconv.model.training.trainer import batches_for
from tests.clips import cli
from tests.model.training.conftest import QUICK

SHORT = replace(QUICK, steps=2)


@pytest.mark.parametrize(
    ("preset", "module"), [("paper", kernel), ("compact", kernel), ("aligned", aligned), ("pyramid", pyramid)]
)
@pytest.mark.parametrize("share", [0, 0.25, 1])
def test_the_share_of_synthetic_scenes_follows_its_flag(dataset, monkeypatch, preset, module, share):
    scenes, make = [], module.layered_scene
    monkeypatch.setattr(module, "layered_scene", lambda *arguments: scenes.append(1) or make(*arguments))
    recipe = TrainOptions(synthetic=share, batch_size=24, grid=4).recipe(preset, 150)
    batches_for(recipe, open_dataset(dataset), "val")[0]
    assert not scenes
    batches_for(recipe, open_dataset(dataset), "train")[0]
    assert len(scenes) == pytest.approx(24 * share, abs=4 if 0 < share < 1 else 0)


def test_a_run_prints_its_share_keeps_it_and_logs_its_rate_and_settings(dataset, tmp_path, caplog):
    caplog.set_level("INFO", "adaconv")
    adaconv.train(dataset, tmp_path, replace(SHORT, synthetic=0.25, learning_rate=0.002))
    assert "25% of the crops are synthetic" in caplog.text
    board = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert [event.value for event in board.Scalars("learning_rate")] == pytest.approx([0.0001, 0.002])
    assert b'"synthetic": 0.25' in board.Tensors("settings/text_summary")[0].tensor_proto.string_val[0]
    assert adaconv.train(dataset, tmp_path, replace(SHORT, steps=3, learning_rate=0.002)).steps == 3
    with pytest.raises(AdaconvError, match=r"synthetic 0.25, not 0.5"):
        adaconv.train(dataset, tmp_path, replace(SHORT, synthetic=0.5, learning_rate=0.002))


def test_runs_on_different_data_validate_on_the_same_crops(dataset, tmp_path):
    other = tmp_path / "other"
    adaconv.build_dataset([], other, {"draw": "uniform", "samples": 20}, parent=dataset, workers=1)
    own, others = (adaconv.train(data, tmp_path / f"run-{data.name}", SHORT).best for data in (dataset, other))
    options = replace(SHORT, validate_on=dataset, where="x > 100")
    shared = adaconv.train(other, tmp_path / "shared", options).best
    assert shared.blend_psnr == own.blend_psnr != others.blend_psnr
    with pytest.raises(AdaconvError, match="another --validate-on"):
        adaconv.train(other, tmp_path / "shared", replace(options, validate_on=None))


def test_small_patches_to_validate_on_never_shrink_what_is_trained_on(dataset, septuplets, tmp_path):
    with pytest.raises(AdaconvError, match=r"has patches of 128 px, too small .* --grid 7 or less"):
        adaconv.train(dataset, tmp_path, replace(SHORT, grid=None, validate_on=septuplets))


def test_a_mixer_has_its_recipe_without_matching_too():
    recipe = TrainOptions(matching=False, mixing=True).recipe("compact", 150)
    assert (recipe.gradient_weight, recipe.clip, recipe.architecture.matching) == (0, 1, False)


def test_a_fine_tuning_prints_its_gain(blender, dataset, tmp_path):
    flags = ("--init", blender, "--steps", 3, "--grid", 2, "--batch-size", 2, "--learning-rate", 0.01)
    done = cli("train", dataset, "--out", tmp_path, *flags)
    board = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    scores = [event.value for event in board.Scalars("validation/psnr")]
    assert f"{max(scores) - scores[0]:+.2f} dB over the weights that it started from" in done.stdout
    assert json.loads((tmp_path / "run.json").read_text())["validate_on"] is None


def test_smoothing_removes_noise_and_keeps_the_ends():
    line = np.linspace(2, 1, 500)
    assert np.abs(smoothed(line + np.resize([0.3, -0.3], 500)) - line).max() < 0.04
    assert smoothed(np.zeros(0)).size == 0


@pytest.mark.parametrize("preset", ["compact", "paper"])
def test_a_run_keeps_its_mixer_and_its_model_opens(dataset, tmp_path, preset):
    options = replace(SHORT, preset=preset, receptive_field=55)
    adaconv.train(dataset, tmp_path, replace(options, mixing=True, steps=1))
    assert adaconv.train(dataset, tmp_path, options).steps == 2
    assert adaconv.Interpolator(tmp_path).network.architecture.mixing
    with pytest.raises(AdaconvError, match="mixing True, not False"):
        adaconv.train(dataset, tmp_path, replace(options, mixing=False))
