"""What adaconv adds to a user's own network: a training step beside a bare loop's, and a video beside module and x264.

The two sides take turns, so that a busy spell slows both alike.
"""

import time
from functools import partial
from pathlib import Path
from statistics import median

import torch
from torch import Tensor, nn

import adaconv
from adaconv.model.custom.network import CustomNetwork
from adaconv.model.ops.devices import autocast, autocast_dtype
from adaconv.model.presets import DEFAULT_CROP, custom_recipe
from adaconv.system import keep_freed_memory
from benchmarks.harness import dataset_of, ffmpeg, parser, scratch, seconds
from benchmarks.video_speed import ENCODE, sample_clips

EXAMPLE = f"{Path(__file__).parents[1] / 'examples/flow_net.py'}:FlowNet"
SEPTUPLETS = adaconv.DatasetSettings(frames=7, patch_size="448x256", short_side=256, patches_per_triplet=1)
WARM_UP_STEPS = 3
FRAMES = 50  # of each clip, at most
HEIGHT, WIDTH = 720, 1280
CPU = torch.device("cpu")


def bare_step(network: CustomNetwork, steps: int) -> float:
    """Seconds, on one batch that is in memory already."""
    module, batch_size = network.module.train(), custom_recipe(network.architecture).batch_size
    optimiser = torch.optim.AdamW(module.parameters(), 1e-5)
    first, middle, last = torch.rand(3, batch_size, 3, DEFAULT_CROP, DEFAULT_CROP)
    t = torch.full((batch_size,), 0.5)

    def step() -> None:
        with autocast(CPU, autocast_dtype(CPU, "auto")):
            loss = module.loss(first, middle, last, t)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()

    return sum([seconds(step) for _ in range(WARM_UP_STEPS + steps)][WARM_UP_STEPS:]) / steps


def our_step(network: CustomNetwork, dataset: Path, steps: int) -> float:
    """Seconds from one call of its loss to the next in `train`: loading, the step and the bookkeeping."""
    module, calls = network.module, []

    def timed_loss(*batch: Tensor) -> Tensor:
        calls.append(time.perf_counter())
        return type(module).loss(module, *batch)

    module.loss = timed_loss
    options = adaconv.TrainOptions(steps=WARM_UP_STEPS + steps + 1, learning_rate=1e-5, device="cpu")
    with scratch() as run:
        adaconv.train(dataset, run, options, model=module)
    del module.loss
    return (calls[-1] - calls[WARM_UP_STEPS]) / steps


@torch.no_grad()
def bare_frames(network: CustomNetwork, count: int) -> None:
    module: nn.Module = network.module.eval()
    multiple = network.architecture.multiple
    first, last = torch.rand(2, 1, 3, HEIGHT + -HEIGHT % multiple, WIDTH + -WIDTH % multiple)
    time_if_any = [torch.tensor([0.5])] if network.architecture.any_time else []
    for _ in range(count):
        module(first, last, *time_if_any)


def video(network: CustomNetwork, clip: Path) -> float:
    """The encoder is timed on the very frames that were made, from a raw file."""
    out, raw = clip.with_name("out.mp4"), clip.with_name("raw.y4m")
    model = adaconv.Interpolator(network.module, adaconv.InferenceOptions(device="cpu"))
    calls = []
    hook = network.module.register_forward_hook(lambda *_: calls.append(1))
    options = adaconv.VideoOptions(overwrite=True)
    ours = seconds(partial(adaconv.interpolate_video, clip, out, options, interpolator=model))
    hook.remove()
    module = seconds(partial(bare_frames, network, len(calls)))
    ffmpeg("-i", out, raw)
    encoder = seconds(partial(ffmpeg, "-i", raw, *ENCODE, out))
    print(f"{len(calls)} new frames: {ours:.1f} s; the module {module:.1f} s, the encoder {encoder:.1f} s", flush=True)
    return ours / (module + encoder)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--model", default=EXAMPLE, help="FILE.py:NAME of a module that has a loss")
    arguments.add_argument("--dataset", type=Path, help="of 224 px or more, in place of one built from the videos")
    arguments.add_argument("--steps", type=int, default=15, help="in each round; under 17, so that none validates")
    arguments.add_argument("--rounds", type=int, default=3)
    options = arguments.parse_args()
    keep_freed_memory()
    network = CustomNetwork.of(options.model)
    with dataset_of(options.dataset or options.source, SEPTUPLETS) as dataset:
        ratios = []
        for _ in range(options.rounds):
            bare, ours = bare_step(network, options.steps), our_step(network, dataset, options.steps)
            print(f"a step: {ours:.3f} s; in a bare loop {bare:.3f} s", flush=True)
            ratios.append(ours / bare)
    print(f"A training step takes {median(ratios):.2f} times a bare loop's ({min(ratios):.2f} to {max(ratios):.2f})")
    with scratch() as folder:
        bare_frames(network, 2)  # a first call sets up
        clips = list(sample_clips(options.source, folder, FRAMES))
        ratios = [video(network, clip) for clip in options.rounds * clips]
    print(
        f"A video takes {median(ratios):.2f} times the module and the encoder ({min(ratios):.2f} to {max(ratios):.2f})"
    )


if __name__ == "__main__":
    main()
