"""`run.json`: what a run was started with, and so has to keep."""

import hashlib
import json
from dataclasses import asdict
from pathlib import Path

from adaconv.dataset.manifest import check_version
from adaconv.errors import AdaconvError, require
from adaconv.files import is_partial, write_text
from adaconv.model.data.mixture import Mixture
from adaconv.model.networks.model_files import FORMAT_VERSION, MODEL_FILE
from adaconv.model.networks.presets import Preset
from adaconv.model.networks.recipe import Recipe
from adaconv.model.training.checkpoints import CHECKPOINT, FIRST_SAVE, LAST

SETTINGS, LOCK, VERIFIED = "run.json", ".lock", "verified.json"
MAY_CHANGE = ("format_version", "batch_size")  # when a run resumes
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
    trained, resumable = {MODEL_FILE, LAST} & set(names), {CHECKPOINT, FIRST_SAVE} & set(names)
    require(
        bool(resumable) or not trained,
        f"{run} holds a trained model, and no {CHECKPOINT} to continue from. Training would replace the model, "
        f"so use another --out; --init {run} starts from it",
    )
    return ADDED_IN_FORMAT_2 | settings


def record_settings(run: Path, preset: Preset, recipe: Recipe, data: Mixture, begun: dict | None, notes: dict) -> None:
    """Write `run.json`, unless the run has `begun` with other settings. `notes` are written and not compared."""
    options = asdict(recipe)
    plans = ["".join(shard.plan for shard in dataset.shards()) for dataset in data.datasets]
    content = " ".join(hashlib.sha256(plan.encode()).hexdigest()[:16] for plan in plans)
    settings = {"format_version": FORMAT_VERSION, "preset": preset, "dataset": content, "shares": data.shares}
    settings = json.loads(json.dumps(settings | options.pop("architecture") | options))  # tuples become lists
    for name, value in settings.items():
        if begun and name not in MAY_CHANGE and begun.get(name) != value:
            raise AdaconvError(
                f"{run} holds a run with other settings ({name.replace('_', ' ')} {begun.get(name)}, not {value}); "
                "repeat its settings, or use another --out"
            )
    write_text(run / SETTINGS, json.dumps(settings | notes, indent=1) + "\n")
