"""What is settled before the first step: the preset, that the data is sound, and the place in it."""

import json
from contextlib import nullcontext, suppress
from dataclasses import replace
from itertools import permutations
from pathlib import Path

from adaconv.console import log, progress, size_text
from adaconv.dataset.manifest import WORK, StoredDataset, open_dataset
from adaconv.dataset.shards import REPAIR
from adaconv.dataset.verify import file_problem
from adaconv.errors import AdaconvError, require
from adaconv.files import stamp, write_text
from adaconv.model.data.mixture import Mixture
from adaconv.model.devices.precision import autocast_dtype
from adaconv.model.networks.kind import Network
from adaconv.model.networks.presets import PRESETS, RECOMMENDED, Preset, nearest_preset
from adaconv.model.networks.recipe import Recipe
from adaconv.model.training.distributed import ProcessGroup
from adaconv.model.training.options import TrainOptions
from adaconv.model.training.progress import Progress
from adaconv.model.training.run_settings import VERIFIED
from adaconv.system import usable_memory


def open_mixture(folders: list[Path], options: TrainOptions) -> Mixture:
    require(bool(folders), "give a dataset to train on")
    datasets, shares = tuple(map(open_dataset, folders)), options.dataset_shares
    require(len({folder.resolve() for folder in folders}) == len(folders), "a dataset is named twice; use --shares")
    require(shares is None or len(shares) == len(folders), "--shares takes one number for each dataset")
    return Mixture(datasets, shares)


def describe_mixture(data: Mixture) -> None:
    """How several datasets are mixed, and what one of them gives away of another's validation."""
    if len(data.datasets) == 1:
        return
    weights = data.shares or [sum(shard.samples for shard in dataset.shards("train")) for dataset in data.datasets]
    parts = (f"{weight / sum(weights):.1%} from {d.folder}" for weight, d in zip(weights, data.datasets, strict=True))
    log.info("Taking %s; --shares changes that", ", ".join(parts))
    if any(dataset.manifest.settings.patch_size > data.patch_size for dataset in data.datasets):
        log.info("Taking the central %d px of the larger patches", data.patch_size)
    for holder, trainer in permutations(data.datasets, 2):
        trained = [video for video in trainer.manifest.videos if video.split == "train"]
        known = {video.id for video in trained} | {video.page.rstrip("/") for video in trained if video.page}
        if leaked := [
            v for v in holder.manifest.videos if v.split == "val" and (v.id in known or v.page.rstrip("/") in known)
        ]:
            log.warning(
                "%d videos that %s holds out, such as %s, train in %s, so validation scores will be too high",
                len(leaked),
                holder.folder,
                leaked[0].source,
                trainer.folder,
            )


def choose_preset(
    options: TrainOptions, group: ProcessGroup, recorded: dict | None, start: Network | None = None
) -> Preset:
    preset: Preset
    if options.preset:
        preset, why = options.preset, "as asked"
    elif recorded:
        preset, why = recorded["preset"], "as this run was started with it"
    elif start:
        preset, why = nearest_preset(start.architecture), "like the model of --init"
    elif group.device.type == "cuda":
        preset, why = "paper", "because CUDA is available"
    else:
        preset, why = "compact", "because without CUDA the paper's network learns too slowly"
    if group.is_main:
        dtype = str(autocast_dtype(group.device, options.precision)).removeprefix("torch.")
        log.info("Training preset %s on %s in %s, %s", preset, group.device, dtype, why)
    return preset


def choose_recipe(
    options: TrainOptions, preset: Preset, data: Mixture, begun: dict | None, start: Network | None
) -> Recipe:
    """`begun` is the settings of a run with a checkpoint. It keeps its matching and its kind of batches."""
    has_switch = hasattr(PRESETS[preset].architecture, "matching") and options.synthesis == "kernel"
    if begun and has_switch and options.matching is None:
        options = replace(options, matching=begun["matching"])
    recipe = options.recipe(preset, data.patch_size, start.architecture if start else None)
    return replace(recipe, varied=begun["varied"]) if begun else recipe


def warn_of_slow_training(recipe: Recipe, data: Mixture) -> None:
    if recipe.architecture == PRESETS["paper"].architecture and recipe.grid == 1:
        log.info("This is the paper's recipe, to the letter. A new run learns far sooner with %s", RECOMMENDED)
    if data.exceeds_memory:
        log.warning(
            "The dataset is too large to stay in this machine's %s of memory, so every pass reads it from the disk. "
            "Keep it on a local SSD, or build it with fewer --samples",
            size_text(usable_memory()),
        )


def check_shards(data: StoredDataset, group: ProcessGroup, run: Path) -> None:
    """Pixels are read unchecked, for speed, so damage has to be found before the first step.

    The ranks share the work. A shard that passed is not read again until its size or times change.
    """
    require(bool(data.shards("train")), f"{data.folder} has no training samples; build it from more videos")
    records, passed = (data.folder / WORK / VERIFIED, run / VERIFIED), set()
    for record in records:
        with suppress(OSError, ValueError, TypeError):
            passed |= set(json.loads(record.read_bytes()))
    mine, stamps, problems = data.shards()[group.rank :: group.world_size], [], []
    with progress("Checking shards", len(mine)) if group.is_main else nullcontext() as bar:
        for shard in mine:
            stamps.append(f"{shard.sha256}|{stamp(data.locate(shard))}")
            if stamps[-1] not in passed and (problem := file_problem(data.locate(shard), shard)):
                problems.append(f"{data.locate(shard)} is {problem}; {REPAIR}")
            if bar:
                bar.advance()
    problems, stamps = ([item for part in group.gather(found) for item in part] for found in (problems, stamps))
    if problems:
        raise AdaconvError(problems[0])
    for record in records if group.is_main and not passed.issuperset(stamps) else ():
        with suppress(OSError):  # the dataset may be read-only
            write_text(record, json.dumps(stamps if record == records[0] else sorted(passed.union(stamps))))
            break


def batches_to_skip(state: Progress, recipe: Recipe, group: ProcessGroup, recorded: dict | None) -> int:
    """What makes the next step begin at the first unseen sample, whatever the ranks and batch size were before."""
    batch = recipe.batch_size * group.world_size
    before = state.batch or (recorded["batch_size"] * group.world_size if recorded and state.step else batch)
    state.samples, state.batch = state.samples or state.step * before, batch
    if before != batch and group.is_main:
        log.warning("The batch changes from %d to %d samples; going on from sample %d", before, batch, state.samples)
    return state.samples // recipe.batch_size - state.step * group.world_size
