"""How fast this machine's GPU trains and interpolates, and whether its frames are right. It needs no footage.

Each row is measured in a process of its own and printed at once, so a crash or a time limit loses only that row.
Rows: `count NAME` (launches and waits, which need no GPU), `train NAME`, `frames NAME` and `compile NAME`.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from threading import Event

import cv2
import numpy as np
import psutil
import torch
from torch.utils.flop_counter import FlopCounterMode

import adaconv
from adaconv.dataset.manifest import open_dataset
from adaconv.dataset.shards import require_split
from adaconv.errors import require
from adaconv.model.custom.network import CustomNetwork
from adaconv.model.data.made_up import pan, write_pans
from adaconv.model.data.samples import Mixture
from adaconv.model.doctor import FRAME_TOLERANCE
from adaconv.model.family import InferenceConfig, family_of
from adaconv.model.inference.interpolator import thread_pool
from adaconv.model.inference.synthesis import synthesise, tile_share_for
from adaconv.model.model_files import build_network, save_model
from adaconv.model.ops.devices import device_memory, pick_device
from adaconv.model.ops.frames import Pair
from adaconv.model.presets import PRESETS
from adaconv.model.training.compiling import WARM_UP_STEPS
from adaconv.model.training.distributed import ProcessGroup, join_process_group
from adaconv.model.training.loader import QUEUED, BatchLoader, default_workers, fit_workers
from adaconv.model.training.loop import GPU_SYNC_STEPS
from adaconv.model.training.trainer import Trainer, batches_for
from adaconv.system import keep_freed_memory, usable_cores
from benchmarks.operations import STAND_IN, Counts, count

EXAMPLE = f"{Path(__file__).parents[1] / 'examples/flow_net.py'}:FlowNet"
TRAINED = ("paper", "compact", "example", "aligned", "pyramid", "pyramid-large")
MODELS = ("shipped", "paper", "compact", "pyramid", "example")
ROWS = [
    *(f"train {name}" for name in TRAINED),
    *(f"frames {name}" for name in MODELS),
    *(f"count {name}" for name in TRAINED),
    *(f"compile {name}" for name in TRAINED),
]
SIZES = {"720p": (720, 1280), "1080p": (1080, 1920)}
PAPER_SIZE = (144, 256)  # of the frame that the CPU makes too, for the paper's network; the others' is 720p
FIRST_COMPILED = 3  # of the `compile` rows, which are finished before the slower ones are begun
CARD_GIGABYTES = (16, 80)  # of the GPUs that frames are counted for
SAMPLES = 512  # in the made-up dataset
GPU_MATRIX_SIDE, CPU_MATRIX_SIDE = 8192, 1024  # of the product that measures the peak
GPU_MINUTES, CPU_MINUTES = 4.7, 120  # the usual limit for all rows
ROW_SHARE = 0.3  # of the whole time limit, that one row may take
CORES_TO_COMPILE = 2  # for each of the rows that compile at the same time

# With --quick:
QUICK_BATCH = 2  # crops
QUICK_SHRINK = 8  # times smaller frames
QUICK_SAMPLES = 8  # in the made-up dataset
QUICK_SECONDS = 0.01  # to time each row for


def repeat_for(work: Callable[[], object], seconds: float) -> int:
    """How often `work` has run, which is once at least. It has to wait for the device itself."""
    started, done = time.perf_counter(), 0
    while not done or time.perf_counter() - started < seconds:
        work()
        done += 1
    return done


def trainer_for(name: str, data: Mixture, group: ProcessGroup, *, quick: bool, compiled: bool = False) -> Trainer:
    options = adaconv.TrainOptions(compile=compiled, batch_size=QUICK_BATCH if quick else None)
    if name != "example":
        return Trainer(options.recipe(name, data.patch_size), options, group)
    network = CustomNetwork.of(EXAMPLE)
    recipe = options.custom_recipe(network.architecture, data.patch_size, fine_tuning=False)
    return Trainer(recipe, options, group, network)


def train(name: str, options: argparse.Namespace, *, compiled: bool = False) -> dict:
    """As `adaconv train` does, between two validations."""
    data = Mixture.of(open_dataset(options.dataset))
    if options.quick:
        torch.compiler.set_stance(force_backend="eager")
    with join_process_group(options.device) as group:
        device = group.device
        trainer = trainer_for(name, data, group, quick=options.quick, compiled=compiled)
        batches = batches_for(trainer.recipe, data, "train")
        workers = fit_workers(default_workers(group, from_disk=data.exceeds_memory), [batches], group)
        if not options.seconds:  # it only compiles, beside other rows
            workers = 0
        with closing(BatchLoader(batches, range(sys.maxsize), workers, group, Event())) as loader:
            loaded, losses = iter(loader), []

            def take_steps(steps: int = 1 if device.type == "cpu" else GPU_SYNC_STEPS) -> int:
                losses.append(trainer.mean_loss([trainer.step(next(loaded), 0.25) for _ in range(steps)]).item())
                return steps

            started = time.perf_counter()
            take_steps(1 if options.quick else WARM_UP_STEPS + 1)
            start_up = time.perf_counter() - started
            for _ in range(QUEUED * workers):  # these were made meanwhile
                next(loaded)
            started, waited_before, steps = time.perf_counter(), loader.waited, 0
            while not steps or time.perf_counter() - started < options.seconds:
                steps += take_steps()
            seconds = time.perf_counter() - started
            waited = loader.waited - waited_before
    row = {
        "steps/s": steps / seconds,
        "crops/s": steps * batches.size / seconds,
        "% waiting": 100 * waited / seconds,
        "workers": workers,
        "GB": peak_gigabytes(device),
        "s to start": start_up,
        "first loss": losses[0],  # of the same batches, with --compile and without
        "last loss": losses[-1],
    }
    if compiled:
        row["mode"] = "traced only" if options.quick and trainer.learn.compiled else mode_of(trainer)
    else:
        save_model(options.scratch / f"{name}.safetensors", trainer.network)
    if not np.isfinite(losses).all():
        row["problem"] = "the loss is not finite"
    elif compiled and not trainer.learn.compiled:
        row["problem"] = "compiling has failed"
    row["% of peak"] = 100 * row["steps/s"] * step_flop(name, data, options) / matrix_peak(device, trainer.dtype)
    return row


def mode_of(trainer: Trainer) -> str:
    if trainer.learn.compiled is None:
        return "FAILED, so eager"
    return "CUDA graph" if getattr(trainer.learn.compiled, "graph", None) else "compiled"


def step_flop(name: str, data: Mixture, options: argparse.Namespace) -> int:
    """Of convolutions and matrix products."""
    with FlopCounterMode(display=False) as counter:
        stand_in_step(name, data, quick=options.quick)()
    return counter.get_total_flops()


def stand_in_step(name: str, data: Mixture, *, quick: bool) -> Callable[[], object]:
    trainer = trainer_for(name, data, ProcessGroup(STAND_IN), quick=quick)
    batch = [tensor.to(STAND_IN) for tensor in batches_for(trainer.recipe, data, "train")[0]]
    return lambda: trainer.step(batch, 0.25)


def matrix_peak(device: torch.device, dtype: torch.dtype) -> float:
    """FLOP a second."""
    side = CPU_MATRIX_SIDE if device.type == "cpu" else GPU_MATRIX_SIDE
    matrix = torch.randn(side, side, device=device, dtype=dtype)

    def products(repeats: int = 4) -> int:
        [matrix @ matrix for _ in range(repeats)][-1][0, 0].item()
        return repeats

    flop = products() * 2 * side**3
    started = time.perf_counter()
    return flop * repeat_for(products, 0.2) / (time.perf_counter() - started)


def peak_gigabytes(device: torch.device) -> float:
    """Without CUDA, what the process holds now. It keeps the memory that it frees."""
    used = torch.cuda.max_memory_reserved(device) if device.type == "cuda" else psutil.Process().memory_info().rss
    return used / 1e9


def interpolator_for(name: str, scratch: Path, options: adaconv.InferenceOptions) -> adaconv.Interpolator:
    """No weights of `paper` or the example are included, so they have those of their `train` rows, or their first."""
    trained = scratch / f"{name}.safetensors"
    if name == "example":
        return adaconv.Interpolator(EXAMPLE, options, weights=trained if trained.exists() else None)
    if name == "paper" and not trained.exists():
        save_model(trained, build_network(PRESETS["paper"].architecture))
    return adaconv.Interpolator(trained if name == "paper" else name, options)


def frames(name: str, options: argparse.Namespace) -> dict:
    """In as many threads as a video has, with no decoding or encoding."""
    shrink = QUICK_SHRINK if options.quick else 1
    settings = adaconv.InferenceOptions(device=options.device)
    model = interpolator_for(name, options.scratch, settings)
    row: dict[str, object] = {}
    for height, width in SIZES.values():
        first, _, last = pan(height // shrink, width // shrink, 0) / np.float32(255)
        threads = model.frames_at_once(width, height)

        def make(first: np.ndarray = first, last: np.ndarray = last) -> None:
            model.between(first, last)(0.5)

        make()
        started = time.perf_counter()
        with thread_pool(threads) as pool:
            made = sum(pool.map(repeat_for, threads * [make], threads * [options.seconds / 2]))
        row[f"frames/s at {height // shrink}p"] = made / (time.perf_counter() - started)
    row["GB"] = peak_gigabytes(model.device)
    first, _, last = pan(*(max(32, side // shrink) for side in (PAPER_SIZE if name == "paper" else SIZES["720p"])), 1)
    on_cpu = interpolator_for(name, options.scratch, replace(settings, device="cpu", precision="float32"))
    difference = cv2.absdiff(model(first, last), on_cpu(first, last))
    if difference.mean() >= FRAME_TOLERANCE:
        row["problem"] = "its frame differs from the CPU's"
    return row | {"levels off the CPU": float(difference.mean()), "at most": int(difference.max())}


def counts(name: str, options: argparse.Namespace) -> dict:
    """For a step, and for a 720p frame on GPUs of several sizes."""
    data = Mixture.of(open_dataset(options.dataset))
    step = stand_in_step(name, data, quick=False)
    step()  # the first makes the optimiser's state
    found = count(step)
    row = {"launches a step": found.launches, "waits a step": found.waits}
    network = trainer_for(name, data, ProcessGroup(STAND_IN), quick=False).network.eval()
    for gigabytes in CARD_GIGABYTES:
        row[f"launches a frame with {gigabytes} GB"] = count_frame(network, gigabytes * 10**9).launches
    return row


def count_frame(network: torch.nn.Module, memory: int, size: tuple[int, int] = SIZES["720p"]) -> Counts:
    first, _, last = pan(*size, 0) / np.float32(255)
    stride = family_of(network.architecture).usual_stride(network.architecture)
    config = InferenceConfig(kernel_stride=stride, tile_share=tile_share_for(network, memory))
    return count(lambda: synthesise(network, Pair.of(first, last), config)(0.5))


def measure(row: str, options: argparse.Namespace) -> dict:
    keep_freed_memory()
    adaconv.show_messages()
    kind, name = row.split()
    if kind == "compile":
        return train(name, options, compiled=True)
    return {"train": train, "frames": frames, "count": counts}[kind](name, options)


def in_own_process(row: str, options: argparse.Namespace, seconds: float, limit: float) -> dict:
    """The row's figures, or its `problem`. Its warnings are passed on."""
    if limit <= 0:
        return {"problem": "no time was left; raise --minutes, or pick it with --only"}
    command = [sys.executable, "-m", "benchmarks.gpu", options.dataset, "--row", row, "--scratch", options.scratch]
    command += ["--device", options.device, "--seconds", str(seconds), *(["--quick"] if options.quick else [])]
    # Files and not pipes, which a worker that outlives its process would hold open.
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as messages:
        try:
            status = subprocess.run(command, stdout=output, stderr=messages, timeout=limit).returncode
        except subprocess.TimeoutExpired:
            return {"problem": f"stopped after {limit:.0f} s; raise --minutes, or pick it with --only"}
        for file in (output, messages):
            file.seek(0)
        print(messages.read(), end="", file=sys.stderr, flush=True)
        return {"problem": f"failed with status {status}"} if status else json.loads(output.read().splitlines()[-1])


def describe(device: torch.device) -> dict:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    memory = {"GB": device_memory(device) / 1e9} if device.type == "cuda" else {}
    return {"device": name, **memory, "cores": usable_cores(), "torch": torch.__version__}


def report(row: str, figures: dict, out: Path | None) -> None:
    texts = [f"{name} {float(f'{x:.3g}'):,g}" if isinstance(x, float) else f"{name} {x}" for name, x in figures.items()]
    print(f"{row:<22}{'; '.join(texts)}", flush=True)
    if out:
        with out.open("a", encoding="utf-8") as file:
            file.write(json.dumps({"row": row, **figures}) + "\n")


def run(rows: list[str], options: argparse.Namespace) -> bool:
    """Whether every row was measured, and is right."""
    deadline = time.monotonic() + 60 * options.minutes
    longest = 60 * options.minutes * (ROW_SHARE if len(rows) > 1 else 1)

    def attempt(row: str, seconds: float = options.seconds) -> dict:
        return in_own_process(row, options, seconds, min(longest, deadline - time.monotonic()))

    timed = [row for row in rows if row.startswith(("train", "frames"))]
    counted = [row for row in rows if row.startswith("count")]
    compiled = [row for row in rows if row.startswith("compile")]
    whole = True

    def finish(row: str, figures: dict) -> None:
        nonlocal whole
        report(row, figures, options.out)
        whole = whole and "problem" not in figures

    for row in timed:
        finish(row, attempt(row))
    at_once = max(1, usable_cores() // CORES_TO_COMPILE)

    def compile_and_time(some: list[str]) -> None:
        """Compiling side by side fills torch's cache on disk, where each row then finds its code."""
        if at_once > 1 and len(some) > 1 and not options.quick:
            with ThreadPoolExecutor(at_once) as pool:
                list(pool.map(lambda row: attempt(row, 0), some))
        for row in some:
            finish(row, attempt(row))

    compile_and_time(compiled[:FIRST_COMPILED])
    with ThreadPoolExecutor(at_once) as pool:
        for row, figures in zip(counted, pool.map(attempt, counted), strict=True):
            finish(row, figures)
    compile_and_time(compiled[FIRST_COMPILED:])
    return whole


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    arguments.add_argument("dataset", nargs="?", type=Path, help="to train on, in place of made-up pans")
    arguments.add_argument("--device", default="auto", help="auto, cpu, cuda, cuda:1 or mps")
    arguments.add_argument("--only", default="", help='a regular expression that picks rows, such as "paper|count"')
    arguments.add_argument("--minutes", type=float, help="the limit for all rows (default: under 5; 120 on a CPU)")
    arguments.add_argument("--seconds", type=float, default=3, help="to time each row for")
    arguments.add_argument("--out", type=Path, help="add each row to this file, as a line of JSON")
    arguments.add_argument("--quick", action="store_true", help="a rehearsal: tiny work, traced and not compiled")
    arguments.add_argument("--row", help=argparse.SUPPRESS)
    arguments.add_argument("--scratch", type=Path, help=argparse.SUPPRESS)
    options = arguments.parse_args()
    if options.row:
        print(json.dumps(measure(options.row, options)))
        return
    try:
        rows = [row for row in ROWS if re.search(options.only, row)]
        require(bool(rows), f"--only picks none of: {', '.join(ROWS)}")
        device = pick_device(options.device, training=True)
        if options.dataset:
            require_split(open_dataset(options.dataset), "train")
        report("machine", describe(device), options.out)
    except (adaconv.AdaconvError, re.error, OSError) as error:
        raise SystemExit(f"error: {error}") from None
    options.device = str(device)
    options.minutes = options.minutes or (CPU_MINUTES if device.type == "cpu" else GPU_MINUTES)
    if options.quick:
        options.seconds = QUICK_SECONDS
    with tempfile.TemporaryDirectory(prefix="adaconv-bench-") as folder:
        options.scratch = Path(folder)
        samples = QUICK_SAMPLES if options.quick else SAMPLES
        options.dataset = options.dataset or write_pans(options.scratch / "pans", samples)
        if not run(rows, options):
            raise SystemExit("error: some rows have a problem")


if __name__ == "__main__":
    main()
