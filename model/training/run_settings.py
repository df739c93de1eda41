"""`run.json`: what a run was started with, and so has to keep."""

import hashlib
import json
from dataclasses import asdict
from pathlib import Path

from adaconv.dataset.manifest import StoredDataset, check_version
from adaconv.errors import AdaconvError, require
from adaconv.files import is_partial, write_text
from adaconv.model.data.mixture import Mixture, shards_for_training
from adaconv.model.networks.model_files import FORMAT_VERSION, MODEL_FILE
from adaconv.model.networks.presets import Preset
from adaconv.model.networks.recipe import Recipe
from adaconv.model.training.checkpoints import CHECKPOINT, FIRST_SAVE, LAST

SETTINGS = "run.json"
LOCK = ".lock"
VERIFIED = "verified.json"  # version 0.2 may have left it in a folder that is otherwise free
MAY_CHANGE = ("format_version", "batch_size")  # when a run resumes
SWITCHES = ("preset", "synthesis", "matching", "mixing")  # other settings follow from these, so they are named first
ADDED_IN_FORMAT_2 = {"matching": False, "varied": False}  # with the values that every run of format 1 has


def recorded_settings(run: Path) -> dict | None:
    """What the run in this folder was started with; None if the folder is free."""
    require(run.is_dir() or not run.exists(), f"--out {run} is a file; give a new or empty folder")
    names = [path.name for path in run.glob("*")]
    names = [name for name in names if not name.startswith((LOCK, VERIFIED)) and not is_partial(name)]
    if not names:
        return None
    try:
        settings = json.loads((run / SETTINGS).read_bytes())
        check_version(settings["format_version"], FORMAT_VERSION, run / SETTINGS)
    except (OSError, ValueError, KeyError, TypeError):
        raise AdaconvError(f"{run} holds other files, such as {min(names)}; give a new or empty --out") from None
    trained = MODEL_FILE in names or LAST in names
    resumable = CHECKPOINT in names or FIRST_SAVE in names
    require(
        resumable or not trained,
        f"{run} holds a trained model, and no {CHECKPOINT} to continue from. Training would replace the model, "
        f"so use another --out; --init {run} starts from it",
    )
    settings = ADDED_IN_FORMAT_2 | settings
    return {"mixing": False, "synthetic": _synthetic_share_of_old(settings)} | settings


def _synthetic_share_of_old(settings: dict) -> float:
    """Before format 3 it was not a setting."""
    if settings["varied"]:
        return 0.6
    return {"aligned": 0.4, "pyramid": 0.5, "pyramid-large": 0.5}.get(settings.get("preset", ""), 0.0)


def record_settings(
    run: Path, preset: Preset, recipe: Recipe, data: Mixture, validation: Mixture, begun: dict | None, notes: dict
) -> None:
    """Write `run.json`, unless the run has `begun` with other settings. `notes` are written and not compared."""
    options = asdict(recipe)
    sizes = options.pop("architecture")
    content = " ".join(_fingerprint(dataset) for dataset in data.datasets)
    settings = {"format_version": FORMAT_VERSION, "preset": preset, "dataset": content, "shares": data.shares}
    settings["where"] = data.where
    settings["validate_on"] = None if validation is data else _fingerprint(validation.datasets[0])
    settings = json.loads(json.dumps(settings | sizes | options))  # tuples become lists, as they are in `begun`
    if begun:
        _require_unchanged(run, settings, begun)
    write_text(run / SETTINGS, json.dumps(settings | notes, indent=1) + "\n")


def _fingerprint(dataset: StoredDataset) -> str:
    plans = "".join(shard.plan for shard in shards_for_training(dataset))
    return hashlib.sha256(plans.encode()).hexdigest()[:16]


def _require_unchanged(run: Path, settings: dict, begun: dict) -> None:
    for name, value in sorted(settings.items(), key=lambda setting: setting[0] not in SWITCHES):
        if name not in MAY_CHANGE and begun.get(name) != value:
            before, now = (f'"{one or ""}"' if name == "where" else one for one in (begun.get(name), value))
            what = "another --validate-on" if name == "validate_on" else f"{name.replace('_', ' ')} {before}, not {now}"
            raise AdaconvError(
                f"{run} holds a run with other settings ({what}); repeat its settings, or use another --out"
            )
