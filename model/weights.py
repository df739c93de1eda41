"""--weights: anyone's state dict, from safetensors, a run's folder or a file of `torch.save`. No code is run."""

import re
from collections.abc import Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from pickle import UnpicklingError

import torch
from safetensors import SafetensorError
from safetensors.torch import load
from torch import Tensor

from adaconv.errors import AdaconvError, require
from adaconv.files import refuse_lfs_pointer
from adaconv.model.family import Network
from adaconv.model.model_files import TrainingVideos, locate_model, read_notes, read_tensors

WRAPPERS = re.compile(r"^(module\.|_orig_mod\.)+")  # what DataParallel and torch.compile put before every key
KEYS_SHOWN = 5  # of each kind that does not fit


def read_weights(path: str | PathLike[str]) -> tuple[dict[str, Tensor], TrainingVideos]:
    """The state dict, and the videos that it has learnt from if it is of one of our runs."""
    file = locate_model(Path(path))
    require(file.is_file(), f"--weights {file} does not exist; check the path")
    refuse_lfs_pointer(file)
    if _is_ours(file):
        tensors, notes = read_tensors(file, "restore it from a copy")
        return tensors, notes.get("videos", {})
    try:
        found = load(file.read_bytes()) if file.suffix == ".safetensors" else torch.load(file, "cpu", weights_only=True)
    except (SafetensorError, UnpicklingError, RuntimeError, EOFError, LookupError, ValueError, OSError):
        raise AdaconvError(
            f"--weights {file} is damaged, or holds more than tensors, which could run code; "
            "save the module's state_dict() alone"
        ) from None
    require(isinstance(found, Mapping), f"--weights {file} holds a {type(found).__name__}, and no state dict")
    others = [str(key) for key, value in found.items() if not (isinstance(key, str) and isinstance(value, Tensor))]
    require(not others, f"--weights {file} holds {_some(others)}, which are no tensors; save the state dict alone")
    return dict(found), {}


def _is_ours(file: Path) -> bool:
    with suppress(KeyError, ValueError, TypeError), file.open("rb") as opened:
        return bool(read_notes(opened))
    return False


def load_weights(network: Network, tensors: dict[str, Tensor], path: str | PathLike[str]) -> None:
    """Every key has to fit. `path` is where they are from."""
    own = network.state_dict()
    tensors = {key if key in own else WRAPPERS.sub("", key): tensor for key, tensor in tensors.items()}
    shared = [key for key in own if key in tensors and not torch.nn.parameter.is_lazy(own[key])]
    misfits = {
        "missing": [key for key in own if key not in tensors],
        "unexpected": [key for key in tensors if key not in own],
        "of another shape": [
            f"{key} {tuple(tensors[key].shape)} for {tuple(own[key].shape)}"
            for key in shared
            if tensors[key].shape != own[key].shape
        ],
    }
    problems = [f"{len(keys)} {kind}: {_some(keys)}" for kind, keys in misfits.items() if keys]
    require(not problems, f"--weights {path} does not fit the network. Keys: {'; '.join(problems)}")
    network.load_state_dict(tensors)


def _some(keys: list[str]) -> str:
    return ", ".join(keys[:KEYS_SHOWN]) + (", ..." if len(keys) > KEYS_SHOWN else "")
