"""A run's folder: the checkpoint, which has all that training needs to go on, and `run.json`.

`run.json` has what the run was started with, and so has to keep: its settings, its data, and the model of --init.
"""

import hashlib
import json
import os
import shlex
from collections.abc import Callable
from dataclasses import asdict, fields
from pathlib import Path

import torch
from pydantic import TypeAdapter
from torch import Tensor

from adaconv.console import log
from adaconv.dataset.manifest import StoredDataset, check_version
from adaconv.errors import AdaconvError, require
from adaconv.files import is_partial, printable, write_text
from adaconv.model.custom import CUSTOM
from adaconv.model.data.samples import Mixture, shards_for_training
from adaconv.model.family import Network
from adaconv.model.model_files import (
    CHECKPOINT_VERSION,
    MODEL_FILE,
    MODEL_VERSION,
    TrainingVideos,
    build_network,
    checksum,
    load_model,
    read_tensors,
    save_model,
    training_videos_of,
    write_tensors,
)
from adaconv.model.presets import PRESETS
from adaconv.model.recipe import Architecture, Recipe
from adaconv.model.training.schedule import Progress
from adaconv.model.training.trainer import Trainer
from adaconv.model.weights import load_weights, read_weights

CHECKPOINT = "checkpoint.safetensors"
LAST = "last.safetensors"
# This file exists during a run's first save. It tells a run that died then from one whose checkpoint was deleted.
FIRST_SAVE = ".first-save"

SETTINGS_FILE = "run.json"
LOCK = ".lock"
VERIFIED = "verified.json"  # version 0.2 may have left it in a folder that is otherwise free
MAY_CHANGE = ("format_version", "batch_size", "model")  # when a run resumes
SWITCHES = ("preset", "synthesis", "matching", "mixing")  # other settings follow from these, so they are named first
ADDED_IN_FORMAT_2 = {"matching": False, "varied": False}  # with the values that every run of format 1 has

Init = str | os.PathLike[str] | None


def save_run(run: Path, trainer: Trainer, progress: Progress, learnt: TrainingVideos) -> None:
    """Write the checkpoint and the latest weights, and the model file if these weights are the best."""
    network, optimiser = trainer.network, trainer.optimiser
    if not (run / CHECKPOINT).exists():
        (run / FIRST_SAVE).touch()
    if progress.best is None or progress.best.step == progress.step:
        save_model(run / MODEL_FILE, network, step=progress.step, videos=learnt)
    save_model(run / LAST, network, step=progress.step, videos=learnt)
    tensors = {f"network/{name}": tensor for name, tensor in network.state_dict().items()}
    for index, state in optimiser.state_dict()["state"].items():
        tensors |= {f"optimiser/{index}/{name}": tensor for name, tensor in state.items()}
    notes = {"format_version": CHECKPOINT_VERSION, "progress": asdict(progress), "scaler": trainer.scaler.state_dict()}
    write_tensors(run / CHECKPOINT, tensors, notes)
    (run / FIRST_SAVE).unlink(missing_ok=True)


def restore_checkpoint(run: Path, trainer: Trainer) -> Progress:
    """Load the run's checkpoint into the trainer, if there is one, and return how far the run has come."""
    path = run / CHECKPOINT
    if not path.exists():
        return Progress()
    remedy = "restore it from a copy, or start again in another --out"
    tensors, notes = read_tensors(path, remedy)
    try:
        _load_tensors(tensors, trainer)
        if notes.get("scaler"):
            trainer.scaler.load_state_dict(notes["scaler"])
        return TypeAdapter(Progress).validate_python(notes["progress"])
    except (KeyError, ValueError, IndexError, RuntimeError):
        raise AdaconvError(f"{path} is not a checkpoint of this run; {remedy}") from None


def _load_tensors(tensors: dict[str, Tensor], trainer: Trainer) -> None:
    """Their keys are network/NAME and optimiser/INDEX/NAME, where INDEX is the number of a parameter."""
    weights = {}
    moments = trainer.optimiser.state_dict()
    parameters = list(trainer.network.parameters())
    for key, tensor in tensors.items():
        part, name = key.split("/", 1)
        if part == "network":
            weights[name] = tensor
        else:
            index, name = name.split("/")
            if tensor.dim() > 0:  # give it its parameter's memory layout, as the optimiser did
                tensor = torch.empty_like(parameters[int(index)]).copy_(tensor)
            moments["state"].setdefault(int(index), {})[name] = tensor
    trainer.network.load_state_dict(weights)
    trainer.optimiser.load_state_dict(moments)


def recorded_settings(run: Path) -> dict | None:
    """What the run in this folder was started with; None if the folder is free."""
    require(run.is_dir() or not run.exists(), f"--out {run} is a file; give a new or empty folder")
    names = [path.name for path in run.glob("*")]
    names = [name for name in names if not name.startswith((LOCK, VERIFIED)) and not is_partial(name)]
    if not names:
        return None
    try:
        settings = json.loads((run / SETTINGS_FILE).read_bytes())
        check_version(settings["format_version"], MODEL_VERSION, run / SETTINGS_FILE)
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
    run: Path, preset: str, recipe: Recipe, data: Mixture, validation: Mixture, begun: dict | None, notes: dict
) -> None:
    """Write `run.json`, unless the run has `begun` with other settings. `notes` are written and not compared."""
    options = asdict(recipe)
    sizes = options.pop("architecture")
    content = " ".join(_fingerprint(dataset) for dataset in data.datasets)
    settings = {"format_version": MODEL_VERSION, "preset": preset, "dataset": content, "shares": data.shares}
    settings["where"] = data.where
    settings["validate_on"] = None if validation is data else _fingerprint(validation.datasets[0])
    settings = json.loads(json.dumps(settings | sizes | options))  # tuples become lists, as they are in `begun`
    if begun:
        _require_unchanged(run, settings, begun)
    write_text(run / SETTINGS_FILE, json.dumps(settings | notes, indent=1) + "\n")


def _fingerprint(dataset: StoredDataset) -> str:
    plans = "".join(shard.plan for shard in shards_for_training(dataset))
    return hashlib.sha256(plans.encode()).hexdigest()[:16]


def _require_unchanged(run: Path, settings: dict, begun: dict) -> None:
    for name, value in sorted(settings.items(), key=lambda setting: setting[0] not in SWITCHES):
        if name not in MAY_CHANGE and begun.get(name) != value:
            require(
                name != "code",
                f"{run} holds a run of other code than this, or of another version of Python. Restore that code, or "
                f"use another --out, where --weights {shlex.quote(str(run / LAST))} starts from its weights",
            )
            label = grid_flag(settings["preset"]) if name == "grid" else name.replace("_", " ")
            before, now = (f'"{one or ""}"' if name == "where" else one for one in (begun.get(name), value))
            what = "another --validate-on" if name == "validate_on" else f"{label} {before}, not {now}"
            raise AdaconvError(
                f"{run} holds a run with other settings ({what}); repeat its settings, or use another --out"
            )


def grid_flag(preset: str) -> str:
    return "crop" if preset == CUSTOM else "grid"


def start_flag(preset: str) -> str:
    return "--weights" if preset == CUSTOM else "--init"


def require_same_kind(run: Path, begun: dict, *, custom: bool) -> None:
    """A user's code is imported only when they name it, so their run cannot bring it along as it does a preset."""
    if begun["preset"] == CUSTOM:
        require(
            custom,
            f"{run} holds a run of a network whose code is not ours. "
            f"If you trust that code, add --model {shlex.quote(begun['model'])}",
        )
    else:
        require(not custom, f"{run} holds a run of preset {begun['preset']}; leave out --model, or use another --out")


def starting_model(init: Init, run: Path, begun: dict | None) -> tuple[Network | None, dict]:
    """The network to fine-tune, if any, and what `run.json` is to record of it.

    A run that resumes must name the same --init, as it must repeat its other settings.
    `begun` is the settings of a run that has a checkpoint. That holds the weights, so only the shape is needed then.
    """
    if begun:
        record = _recorded_origin(init, run, begun, lambda: load_model(_named(init)).state_dict())
        return (None if init is None else build_network(_recorded_architecture(begun))), record
    if init is None:
        return None, {"init": None}
    network = load_model(_named(init))
    return network.requires_grad_(), _origin(init, network.state_dict(), training_videos_of(_named(init)))


def starting_weights(network: Network, weights: Init, run: Path, begun: dict | None) -> dict:
    """Like `starting_model`, for --weights, which it loads into a user's own network."""
    if begun:
        return _recorded_origin(weights, run, begun, lambda: read_weights(weights or "")[0])
    if weights is None:
        return {"init": None}
    tensors, videos = read_weights(weights)
    load_weights(network, tensors, weights)
    return _origin(weights, tensors, videos)


def _origin(init: str | os.PathLike[str], tensors: dict[str, Tensor], videos: TrainingVideos) -> dict:
    return {"init": printable(os.fspath(init)), "init_checksum": checksum(tensors), "init_videos": videos}


def _recorded_architecture(settings: dict) -> Architecture:
    kind = type(PRESETS[settings["preset"]].architecture)
    sizes = {field.name: settings[field.name] for field in fields(kind) if field.name in settings}
    return TypeAdapter(kind).validate_python(sizes)


def _named(init: Init) -> Init:
    return None if init == "shipped" else init  # the included model, even if there is a file of that name


def _recorded_origin(init: Init, run: Path, begun: dict, read: Callable[[], dict[str, Tensor]]) -> dict:
    """What `run.json` says of the weights that the run began from. An `init` has to be those; `read` gives its own."""
    record = {name: begun[name] for name in ("init", "init_checksum", "init_videos") if name in begun}
    if init is None:
        return record
    if "init" not in record:
        log.warning("The run in %s has no record of its --init, so a change to that has no effect", run)
        return record
    same_name = printable(os.fspath(init)) == record["init"]
    try:
        same_weights = checksum(read()) == record.get("init_checksum")
    except AdaconvError:
        same_weights = same_name  # the file may be gone; the checkpoint no longer needs it
    flag = start_flag(begun["preset"])
    began = f"with {flag} {record['init']}" if record["init"] else f"without {flag}"
    require(
        same_name or same_weights,
        f"{run} holds a run that began {began}, not {init}; repeat its settings, or use another --out",
    )
    if not same_weights:
        require(
            begun["preset"] != CUSTOM,
            f"{init} has changed since this run began from it; leave out --weights to continue, or use another --out",
        )
        log.warning("%s has changed since this run began from it. To start from it anew, use another --out", init)
    return record
