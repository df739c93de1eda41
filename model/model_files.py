"""Model files: safetensors that carry their own architecture, and the videos that they were trained on.

Loading one never runs code.
"""

import json
import os
import shlex
import zlib
from collections.abc import Iterable
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import BinaryIO

import torch
from pydantic import TypeAdapter
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor

from adaconv.dataset.manifest import VideoRecord, check_version
from adaconv.errors import AdaconvError, require
from adaconv.files import atomic_write, refuse_lfs_pointer
from adaconv.model.custom import CUSTOM
from adaconv.model.family import Network, family_of
from adaconv.model.presets import ARCHITECTURES
from adaconv.model.recipe import Architecture

MODEL_VERSION = 4  # of the format of model files and `run.json`
CHECKPOINT_VERSION = 2
LONGEST_HEADER = 100_000_000  # bytes, as in safetensors
MODEL_FILE = "model.safetensors"
_WEIGHTS = Path(__file__).parent.resolve().with_name("weights")  # in a clone, behind its link, and when installed
NAMED_MODELS = {name: _WEIGHTS / f"{name}.safetensors" for name in ("shipped", "compact", "pyramid")}
DEFAULT_MODEL = NAMED_MODELS["shipped"]
_FAMILIES = {architecture.family: architecture for architecture in ARCHITECTURES}

TrainingVideos = dict[str, str]  # each video's page, or "", by its id


def build_network(architecture: Architecture) -> Network:
    return family_of(architecture).build(architecture)


def write_tensors(path: Path, tensors: dict[str, Tensor], notes: dict) -> None:
    tensors = {name: _copy(tensor) for name, tensor in tensors.items()}
    header = {"format_version": MODEL_VERSION, "checksum": checksum(tensors), **notes}
    with atomic_write(path) as temporary:
        temporary.write_bytes(save(tensors, {"adaconv": json.dumps(header)}))


def _copy(tensor: Tensor) -> Tensor:
    """Safetensors refuses tensors that share their memory, as tied weights do."""
    return tensor.detach().to("cpu", memory_format=torch.contiguous_format, copy=True)


def read_tensors(path: Path, remedy: str) -> tuple[dict[str, Tensor], dict]:
    """The tensors and the notes that `write_tensors` wrote. `remedy` ends the message if the file is damaged.

    It avoids `safe_open`, which takes only UTF-8 names, and maps the file so that Windows cannot replace it.
    """
    refuse_lfs_pointer(path)
    try:
        with path.open("rb") as file:
            notes = read_notes(file)
            is_model = "family" in notes
            check_version(notes["format_version"], MODEL_VERSION if is_model else CHECKPOINT_VERSION, path)
            file.seek(0)
            # The clones are aligned in memory, as torch's own tensors are.
            tensors = {name: tensor.clone() for name, tensor in load(file.read()).items()}
    except (SafetensorError, KeyError, ValueError, TypeError):
        raise AdaconvError(f"{path} is damaged or was not written by adaconv; {remedy}") from None
    require(notes.get("checksum") == checksum(tensors), f"{path} is damaged: its checksum differs; {remedy}")
    return tensors, notes


def read_notes(file: BinaryIO) -> dict:
    """A safetensors file starts with its header's length, in eight bytes, and then that header, which is JSON."""
    header_size = int.from_bytes(file.read(8), "little")
    header = json.loads(file.read(min(header_size, LONGEST_HEADER)))
    return json.loads(header["__metadata__"]["adaconv"])


def checksum(tensors: dict[str, Tensor]) -> int:
    total = 0
    for name in sorted(tensors):
        as_bytes = tensors[name].cpu().contiguous().flatten().view(torch.uint8).numpy()
        total = zlib.crc32(as_bytes.data, total)
    return total


def describe(architecture: Architecture) -> dict:
    return {"family": architecture.family, "architecture": asdict(architecture)}


def save_model(path: Path, network: Network, **notes: object) -> None:
    write_tensors(path, network.state_dict(), describe(network.architecture) | notes)


def locate_model(model: str | PathLike[str] | None) -> Path:
    """A file or folder wins over an included model of the same name. Only a plain string can be such a name."""
    if model is None:
        return DEFAULT_MODEL
    path = Path(model)
    if isinstance(model, str) and model in NAMED_MODELS and not os.path.lexists(path):
        return NAMED_MODELS[model]
    return path / MODEL_FILE if path.is_dir() else path


def load_model(path: str | PathLike[str] | None = None) -> Network:
    """The network of a model file, a run's folder or one of `NAMED_MODELS`, ready for inference."""
    file = locate_model(path)
    remedy = f"give the {MODEL_FILE} that `adaconv train` writes"
    if isinstance(path, str) and path in NAMED_MODELS and file != NAMED_MODELS[path]:
        remedy = f"./{path} hides the included model of that name, so rename it or work in another folder"
    elif not file.exists():
        remedy += f", or one of: {', '.join(NAMED_MODELS)}"
    require(file.is_file(), f"{file} does not exist; {remedy}")
    tensors, notes = read_tensors(file, remedy)
    if notes.get("family") == CUSTOM:
        flags = shlex.join(["--model", str(notes["architecture"]["model"]), "--weights", str(path)])
        raise AdaconvError(
            f"{path} holds the weights of a network whose code is not ours. If you trust that code, give {flags}"
        )
    try:
        architecture = TypeAdapter(_FAMILIES[notes["family"]]).validate_python(notes["architecture"])
        with torch.device("meta"):  # allocates nothing, whatever size the header claims
            network = build_network(architecture)
        network.load_state_dict(tensors, assign=True)
    except (KeyError, ValueError, RuntimeError):
        raise AdaconvError(f"{file} is not a model file; {remedy}") from None
    return network.float().eval().requires_grad_(False)


def training_videos_of(model: str | PathLike[str] | None) -> TrainingVideos:
    """Of a model that loads. It is empty for the models of version 0.2 and before, such as shipped and pyramid."""
    with locate_model(model).open("rb") as file:
        return read_notes(file).get("videos", {})


def pages_by_id(videos: Iterable[VideoRecord]) -> TrainingVideos:
    return {video.id: video.page for video in videos}


def seen_in_training(videos: Iterable[VideoRecord], learnt: TrainingVideos) -> list[VideoRecord]:
    """Two videos are the same if they have the same content, and so the same id, or come from the same page."""
    pages = {page.rstrip("/") for page in learnt.values() if page}
    return [video for video in videos if video.id in learnt or video.page.rstrip("/") in pages]
