"""Model files: safetensors that carry their own architecture. Loading one never runs code."""

import json
import zlib
from dataclasses import asdict
from os import PathLike
from pathlib import Path

import torch
from pydantic import TypeAdapter
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from adaconv.dataset.manifest import check_version
from adaconv.errors import AdaconvError, require
from adaconv.files import atomic_write
from adaconv.model.networks.kind import Network, kind_of
from adaconv.model.networks.presets import ARCHITECTURES
from adaconv.model.networks.recipe import Architecture

FORMAT_VERSION, CHECKPOINT_VERSION = 1, 2
MODEL_FILE = "model.safetensors"
DEFAULT_MODEL = Path(__file__).with_name("shipped.safetensors")
_FAMILIES = {architecture.family: architecture for architecture in ARCHITECTURES}


def build_network(architecture: Architecture) -> Network:
    return kind_of(architecture).build(architecture)


def write_tensors(path: Path, tensors: dict[str, Tensor], notes: dict) -> None:
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    header = {"format_version": FORMAT_VERSION, "checksum": checksum(tensors), **notes}
    with atomic_write(path) as temporary:
        temporary.write_bytes(save(tensors, {"adaconv": json.dumps(header)}))


def read_tensors(path: Path, remedy: str) -> tuple[dict[str, Tensor], dict]:
    try:
        with safe_open(path, "pt") as file:
            notes = json.loads((file.metadata() or {})["adaconv"])
            check_version(notes["format_version"], FORMAT_VERSION if "family" in notes else CHECKPOINT_VERSION, path)
            # Copied, since Windows cannot replace a file while a tensor is mapped to it.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, KeyError, ValueError, TypeError):
        raise AdaconvError(f"{path} is damaged or was not written by adaconv; {remedy}") from None
    require(notes.get("checksum") == checksum(tensors), f"{path} is damaged: its checksum differs; {remedy}")
    return tensors, notes


def checksum(tensors: dict[str, Tensor]) -> int:
    total = 0
    for name in sorted(tensors):
        total = zlib.crc32(tensors[name].flatten().view(torch.uint8).numpy().data, total)
    return total


def describe(architecture: Architecture) -> dict:
    return {"family": architecture.family, "architecture": asdict(architecture)}


def save_model(path: Path, network: Network, **notes: object) -> None:
    write_tensors(path, network.state_dict(), describe(network.architecture) | notes)


def load_model(path: str | PathLike[str] | None = None) -> Network:
    """The network in a model file or a run's folder, ready for inference. None gives the shipped one."""
    file = DEFAULT_MODEL if path is None else Path(path)
    file = file / MODEL_FILE if file.is_dir() else file
    remedy = f"give the {MODEL_FILE} that `adaconv train` writes"
    require(file.is_file(), f"{file} does not exist; {remedy}")
    tensors, notes = read_tensors(file, remedy)
    try:
        architecture = TypeAdapter(_FAMILIES[notes["family"]]).validate_python(notes["architecture"])
        with torch.device("meta"):  # allocates nothing, whatever size the header claims
            network = build_network(architecture)
        network.load_state_dict(tensors, assign=True)
    except (KeyError, ValueError, RuntimeError):
        raise AdaconvError(f"{file} is not a model file; {remedy}") from None
    return network.float().eval().requires_grad_(False)
