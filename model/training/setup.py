"""What is settled before the first step: the preset, and that the data is sound."""

from adaconv.console import log, progress
from adaconv.dataset.manifest import StoredDataset
from adaconv.dataset.shards import REPAIR
from adaconv.dataset.verify import file_problem
from adaconv.errors import require
from adaconv.model import devices
from adaconv.model.networks.presets import Preset
from adaconv.model.training.distributed import ProcessGroup
from adaconv.model.training.options import TrainOptions


def choose_preset(options: TrainOptions, group: ProcessGroup, recorded: dict | None) -> Preset:
    preset: Preset
    if options.preset:
        preset, why = options.preset, "as asked"
    elif recorded:
        preset, why = recorded["preset"], "as this run was started with it"
    elif group.device.type == "cuda":
        preset, why = "paper", "because CUDA is available"
    else:
        preset, why = "compact", "because without CUDA the paper's network learns too slowly"
    if group.is_main:
        dtype = str(devices.autocast_dtype(group.device, options.precision)).removeprefix("torch.")
        log.info("Training preset %s on %s in %s, %s", preset, group.device, dtype, why)
    return preset


def check_shards(data: StoredDataset) -> None:
    """Pixels are read unchecked, for speed, so damage has to be found before the first step."""
    require(bool(data.shards("train")), f"{data.folder} has no training samples; build it from more videos")
    with progress("Checking shards", len(data.shards())) as bar:
        for shard in data.shards():
            problem = file_problem(data.locate(shard), shard)
            require(not problem, f"{data.locate(shard)} is {problem}; {REPAIR}")
            bar.advance()
