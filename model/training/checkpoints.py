"""A run's folder: claiming it, and saving and restoring everything that training needs to go on."""

import hashlib
import json
from dataclasses import asdict
from pathlib import Path

import torch
from pydantic import TypeAdapter

from adaconv.dataset.manifest import StoredDataset, check_version
from adaconv.errors import AdaconvError, require
from adaconv.files import PARTIAL_PREFIX, write_text
from adaconv.model.networks.model_files import (
    CHECKPOINT_VERSION,
    FORMAT_VERSION,
    MODEL_FILE,
    read_tensors,
    save_model,
    write_tensors,
)
from adaconv.model.networks.presets import Preset
from adaconv.model.networks.recipe import Recipe
from adaconv.model.training.learner import Learner
from adaconv.model.training.progress import Progress

CHECKPOINT, LAST, SETTINGS, LOCK = "checkpoint.safetensors", "last.safetensors", "run.json", ".lock"
MAY_CHANGE = ("format_version", "batch_size")  # when a run resumes
VERIFIED = "verified.json"
ADDED_IN_FORMAT_2 = {"matching": False, "varied": False}  # with the values that every run of format 1 has


def recorded_settings(run: Path) -> dict | None:
    """What the run in this folder was started with; None if the folder is free."""
    require(run.is_dir() or not run.exists(), f"--out {run} is a file; give a new or empty folder")
    names = [path.name for path in run.glob("*") if not path.name.startswith((LOCK, PARTIAL_PREFIX, VERIFIED))]
    if not names:
        return None
    try:
        settings = json.loads((run / SETTINGS).read_bytes())
        check_version(settings["format_version"], FORMAT_VERSION, run / SETTINGS)
    except (OSError, ValueError, KeyError, TypeError):
        raise AdaconvError(f"{run} holds other files, such as {min(names)}; give a new or empty --out") from None
    return ADDED_IN_FORMAT_2 | settings


def record_settings(run: Path, preset: Preset, recipe: Recipe, dataset: StoredDataset) -> None:
    """Write `run.json`, unless the folder holds a run that was started differently."""
    options = asdict(recipe)
    content = hashlib.sha256("".join(shard.plan for shard in dataset.shards()).encode()).hexdigest()[:16]
    settings = {"format_version": FORMAT_VERSION, "preset": preset, "dataset": content}
    text = json.dumps(settings | options.pop("architecture") | options, indent=1)
    if (run / CHECKPOINT).exists() and (before := recorded_settings(run)):
        for name, value in json.loads(text).items():
            require(
                name in MAY_CHANGE or before.get(name) == value,
                f"{run} holds a run with other settings ({name.replace('_', ' ')} {before.get(name)}, not {value}); "
                "repeat its settings, or use another --out",
            )
    write_text(run / SETTINGS, text + "\n")


def save_run(run: Path, learner: Learner, progress: Progress) -> None:
    """Write the checkpoint and the latest weights, and the model file if these weights are the best."""
    network, optimiser = learner.network, learner.optimiser
    if progress.best is None or progress.best.step == progress.step:
        save_model(run / MODEL_FILE, network, step=progress.step)
    save_model(run / LAST, network, step=progress.step)
    tensors = {f"network/{name}": tensor for name, tensor in network.state_dict().items()}
    for index, state in optimiser.state_dict()["state"].items():
        tensors |= {f"optimiser/{index}/{name}": tensor for name, tensor in state.items()}
    notes = {"format_version": CHECKPOINT_VERSION, "progress": asdict(progress), "scaler": learner.scaler.state_dict()}
    write_tensors(run / CHECKPOINT, tensors, notes)


def restore_checkpoint(run: Path, learner: Learner) -> Progress:
    path, remedy = run / CHECKPOINT, "restore it from a copy, or start again in another --out"
    if not path.exists():
        return Progress()
    tensors, notes = read_tensors(path, remedy)
    network, optimiser = learner.network, learner.optimiser
    weights, moments = {}, optimiser.state_dict()
    parameters = list(network.parameters())
    try:
        for key, tensor in tensors.items():
            part, name = key.split("/", 1)
            if part == "network":
                weights[name] = tensor
            else:
                index, name = name.split("/")
                if tensor.dim():  # in its parameter's memory layout, as the optimiser made it
                    tensor = torch.empty_like(parameters[int(index)]).copy_(tensor)
                moments["state"].setdefault(int(index), {})[name] = tensor
        network.load_state_dict(weights)
        optimiser.load_state_dict(moments)
        if notes.get("scaler"):
            learner.scaler.load_state_dict(notes["scaler"])
        return TypeAdapter(Progress).validate_python(notes["progress"])
    except (KeyError, ValueError, IndexError, RuntimeError):
        raise AdaconvError(f"{path} is not a checkpoint of this run; {remedy}") from None
