"""What is settled before the first step: the run's plan, that its data is sound, and where in the data to go on."""

from dataclasses import asdict, dataclass, replace
from itertools import chain
from pathlib import Path

from torch import nn

from adaconv.console import log, size_text
from adaconv.dataset.manifest import StoredDataset, open_dataset
from adaconv.dataset.shards import parse_where, require_matches, require_split
from adaconv.dataset.verify import check_unknown, remember_stamps
from adaconv.errors import AdaconvError, require
from adaconv.files import check_target, remove_partial_files
from adaconv.model.custom import CUSTOM
from adaconv.model.custom.importing import names_code
from adaconv.model.custom.network import CustomNetwork
from adaconv.model.data.samples import Mixture, shards_for_training
from adaconv.model.family import Network
from adaconv.model.model_files import MODEL_FILE, TrainingVideos, pages_by_id, seen_in_training
from adaconv.model.ops.devices import autocast_dtype
from adaconv.model.presets import PRESETS, RECOMMENDED, Preset, custom_recipe, nearest_preset
from adaconv.model.recipe import Recipe
from adaconv.model.training.distributed import ProcessGroup
from adaconv.model.training.options import TrainOptions
from adaconv.model.training.run_folder import (
    CHECKPOINT,
    grid_flag,
    record_settings,
    recorded_settings,
    require_same_kind,
    start_flag,
    starting_model,
    starting_weights,
)
from adaconv.model.training.schedule import Budget, Progress
from adaconv.model.training.validation import ValidationCrops
from adaconv.system import usable_memory
from adaconv.text import one_line


@dataclass(frozen=True, kw_only=True)
class RunPlan:
    """What a run is to do, from its options and from what its folder already holds."""

    run: Path
    data: Mixture
    validation: Mixture  # whose val split it scores on: `data` itself, or that of --validate-on
    preset: str  # or `CUSTOM`
    recipe: Recipe
    budget: Budget
    validation_crops: ValidationCrops
    start: Network | None  # the model to fine-tune, or the user's own network
    origin: dict  # what `run.json` is to say of that model
    recorded: dict | None  # the settings in `run.json`, if there is one
    begun: dict | None  # the same, but only if there is a checkpoint too; then the run has to keep them

    @property
    def learnt(self) -> TrainingVideos:
        """The videos that it trains on, and those that its --init had learnt from."""
        return self.origin.get("init_videos", {}) | pages_by_id(chain.from_iterable(self.data.videos("train")))


def make_plan(
    run: Path, data: Mixture, options: TrainOptions, group: ProcessGroup, model: nn.Module | str | None = None
) -> RunPlan:
    recorded = recorded_settings(run)
    check_target(run / MODEL_FILE)
    begun = recorded if (run / CHECKPOINT).exists() else None
    if begun:
        require_same_kind(run, begun, custom=model is not None)
    options.check_for(custom=model is not None)
    start: Network | None
    if model is None:
        start, origin = starting_model(options.init, run, begun)
        preset = choose_preset(options, group, recorded, start)
        recipe = choose_recipe(options, preset, data.patch_size, begun, start)
        name, usual = str(preset), PRESETS[preset]
    else:
        start = _custom_network(model, options, group)
        origin = starting_weights(start, options.weights, run, begun)
        recipe = options.custom_recipe(start.architecture, data.patch_size, fine_tuning=bool(origin["init"]))
        name, usual = CUSTOM, custom_recipe(start.architecture)
    validation = data if options.validate_on is None else _open_validation(Path(options.validate_on))
    widest = recipe.architecture.widest_grid(validation.patch_size, options.crop)
    require(
        validation is data or recipe.grid <= widest,
        f"--validate-on {options.validate_on} has patches of {validation.patch_size} px, too small for the crops; "
        + (f"give --{grid_flag(name)} {widest} or less" if widest > 0 else "build it with a larger --patch-size"),
    )
    return RunPlan(
        run=run,
        data=data,
        validation=validation,
        preset=name,
        recipe=recipe,
        budget=Budget.of(options, name),
        validation_crops=ValidationCrops.of(usual.batch_size, group.device, begun),
        start=start,
        origin=origin,
        recorded=recorded,
        begun=begun,
    )


def _custom_network(model: nn.Module | str, options: TrainOptions, group: ProcessGroup) -> CustomNetwork:
    require(
        isinstance(model, nn.Module) or names_code(model),
        f"--model takes a torch module as FILE.py:NAME or package.module:NAME, not {model}; --init takes our models",
    )
    network = CustomNetwork.of(model, options.seed)
    if group.is_main:
        loss = "its own loss" if network.has_loss else "the Charbonnier loss"
        times = "any time" if network.architecture.any_time else "the middle alone, as its `forward` has no `t`"
        log.info("Training %s on %s, with %s, for %s", network.name, _arithmetic(options, group), loss, times)
    return network


def _arithmetic(options: TrainOptions, group: ProcessGroup) -> str:
    return f"{group.device} in {str(autocast_dtype(group.device, options.precision)).removeprefix('torch.')}"


def _open_validation(folder: Path) -> Mixture:
    dataset = open_dataset(folder)
    require_split(dataset, "val")
    return Mixture((dataset,))


def record_plan(plan: RunPlan) -> None:
    """Write `run.json`, and tell the user what to expect. Only the process that has locked the folder may."""
    remove_partial_files(plan.run)
    notes = plan.origin | {"validation": asdict(plan.validation_crops)}
    record_settings(plan.run, plan.preset, plan.recipe, plan.data, plan.validation, plan.begun, notes)
    log.info("%.0f%% of the crops are synthetic scenes; --synthetic changes that", 100 * plan.recipe.synthetic)
    describe_mixture(plan.data, plan.validation)
    warn_of_leaks(plan)
    warn_of_slow_training(plan.recipe, plan.data)


def open_mixture(folders: list[Path], options: TrainOptions) -> Mixture:
    require(bool(folders), "give a dataset to train on")
    datasets = tuple(open_dataset(folder) for folder in folders)
    shares = options.dataset_shares
    require(len({folder.resolve() for folder in folders}) == len(folders), "a dataset is named twice; use --shares")
    require(shares is None or len(shares) == len(folders), "--shares takes one number for each dataset")
    where = one_line(options.where) or None
    for dataset in datasets:
        parse_where(where, dataset.manifest.format_version)  # so that a mistake is found before the shards are read
    return Mixture(datasets, shares, where)


def describe_mixture(data: Mixture, validation: Mixture) -> None:
    """Log how several datasets are mixed, and what --where leaves of them."""
    sizes = [sum(map(len, shards)) for shards in data.shards("train")]
    if data.where:
        held_out = sum(len(shard) for shards in validation.shards("val") for shard in shards)
        log.info("--where leaves %s samples for training and %s for validation", f"{sum(sizes):,}", f"{held_out:,}")
    if len(data.datasets) == 1:
        return
    weights = data.shares or sizes
    parts = [
        f"{weight / sum(weights):.1%} from {dataset.folder}"
        for weight, dataset in zip(weights, data.datasets, strict=True)
    ]
    log.info("Taking %s; --shares changes that", ", ".join(parts))
    if max(data.patch_sizes) > data.patch_size:
        log.info("Taking the central %d px of the larger patches", data.patch_size)


def warn_of_leaks(plan: RunPlan) -> None:
    """Of validation on a video that another of the datasets trains on, or that the model of --init has learnt from."""
    data = plan.data
    trained = zip(data.datasets, data.videos("train"), strict=True)
    trainers = {f"train in {dataset.folder}": pages_by_id(videos) for dataset, videos in trained}
    trainers[f"were learnt by {start_flag(plan.preset)} {plan.origin.get('init')}"] = plan.origin.get("init_videos", {})
    for holder, held_out in zip(plan.validation.datasets, plan.validation.videos("val"), strict=True):
        for trainer, learnt in trainers.items():
            if leaked := seen_in_training(held_out, learnt):
                log.warning(
                    "%d videos that %s holds out, such as %s, %s, so validation scores will be too high",
                    len(leaked),
                    holder.folder,
                    leaked[0].source,
                    trainer,
                )


def choose_preset(
    options: TrainOptions, group: ProcessGroup, recorded: dict | None, start: Network | None = None
) -> Preset:
    preset: Preset
    if options.preset:
        preset, why = options.preset, "as asked"
    elif recorded and recorded["preset"] != CUSTOM:
        preset, why = recorded["preset"], "as this run was started with it"
    elif start:
        preset, why = nearest_preset(start.architecture), "like the model of --init"
    elif group.device.type == "cuda":
        preset, why = "paper", "because CUDA is available"
    else:
        preset, why = "compact", "because without CUDA the paper's network learns too slowly"
    if group.is_main:
        log.info("Training preset %s on %s, %s", preset, _arithmetic(options, group), why)
    return preset


def choose_recipe(
    options: TrainOptions, preset: Preset, patch_size: int, begun: dict | None, start: Network | None
) -> Recipe:
    """`begun` is the settings of a run with a checkpoint. It keeps its matching, its mixing and its kind of batches."""
    has_switch = hasattr(PRESETS[preset].architecture, "matching") and options.synthesis == "kernel"
    if begun and has_switch:
        options = replace(
            options, **{name: begun[name] for name in ("matching", "mixing") if getattr(options, name) is None}
        )
    if begun and options.synthetic is None:
        options = replace(options, synthetic=begun["synthetic"])
    recipe = options.recipe(preset, patch_size, start.architecture if start else None)
    if begun:
        recipe = replace(recipe, varied=begun["varied"])
    return recipe


def warn_of_slow_training(recipe: Recipe, data: Mixture) -> None:
    if recipe.architecture == PRESETS["paper"].architecture and recipe.grid == 1 and not recipe.synthetic:
        log.info("This is the paper's recipe, to the letter. A new run learns far sooner with %s", RECOMMENDED)
    if data.exceeds_memory:
        log.warning(
            "The dataset is too large to stay in this machine's %s of memory, so every pass reads it from the disk. "
            "Keep it on a local SSD, or build it with fewer --samples",
            size_text(usable_memory()),
        )


def check_data(plan: RunPlan, group: ProcessGroup) -> None:
    for dataset in plan.data.datasets:
        require_split(dataset, "train")
        check_shards(dataset, group)
    if plan.validation is not plan.data:
        check_shards(plan.validation.datasets[0], group)
    for dataset, shards in zip(plan.data.datasets, plan.data.shards("train"), strict=True):
        require_matches(shards, plan.data.where, f"train in {dataset.folder}")


def check_shards(data: StoredDataset, group: ProcessGroup) -> None:
    """Pixels are read unchecked, for speed, so damage has to be found before the first step.

    The ranks share the work. A shard that another run has found sound is not read again.
    """
    own_shards = shards_for_training(data)[group.rank :: group.world_size]
    own_stamps, own_problems = check_unknown(data, own_shards, show_progress=group.is_main)
    problems = list(chain.from_iterable(group.gather(own_problems)))
    stamps = list(chain.from_iterable(group.gather(own_stamps)))
    if problems:
        raise AdaconvError(problems[0])

    if group.is_main:
        remember_stamps(data, stamps)


def batches_to_skip(state: Progress, recipe: Recipe, group: ProcessGroup, recorded: dict | None) -> int:
    """What to add to each batch's number, so that the next step begins at the first sample that is not yet seen.

    It is 0 unless the batch size or the number of ranks has changed. Also brings `state` up to date with them.
    """
    batch = recipe.batch_size * group.world_size
    if state.batch:
        before = state.batch
    elif recorded and state.step:  # a checkpoint of version 1
        before = recorded["batch_size"] * group.world_size
    else:
        before = batch
    if not state.samples:
        state.samples = state.step * before
    state.batch = batch
    if before != batch and group.is_main:
        log.warning("The batch changes from %d to %d samples; going on from sample %d", before, batch, state.samples)
    return state.samples // recipe.batch_size - state.step * group.world_size
