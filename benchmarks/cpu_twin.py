"""What the aligned network's CPU twin buys, and Winograd within it: time and memory for 720p video, in float32.

With onnxruntime and onnx installed, it also runs the twin's convolutions in ONNX Runtime.
"""

import os
import sys
from collections import defaultdict
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from copy import deepcopy
from functools import cache, partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from threading import Lock
from unittest.mock import patch

import torch
from torch import Tensor, nn

import adaconv
from adaconv.model.networks.aligned.cpu import frames
from adaconv.model.networks.aligned.network import AlignedNetwork
from adaconv.system import keep_freed_memory
from benchmarks.harness import ffmpeg, parser, scratch, seconds, watched
from benchmarks.video_speed import ENCODE, FRAMES, minterpolate, sample_clips

OURS = "the twin, with Winograd"
EXPORTING = Lock()  # frames are made on several threads, and torch exports one module at a time


class MotionStage(nn.Module):
    def __init__(self, network: AlignedNetwork) -> None:
        super().__init__()
        self.network = network

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        return self.network.motion_stage(self.network.read(features))


class InOnnxRuntime(nn.Module):
    """On one thread, since each frame has its own. It takes its input channels last, as the twin makes it."""

    def __init__(self, module: nn.Module, channels: int) -> None:
        import onnxruntime

        super().__init__()
        module = deepcopy(module)
        module.register_forward_pre_hook(lambda _, inputs: inputs[0].permute(0, 3, 1, 2))
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        with EXPORTING, scratch() as folder:
            free_sides = {"input_names": ["image"], "dynamic_axes": {"image": {1: "height", 2: "width"}}}
            torch.onnx.export(module, (torch.zeros(1, 32, 32, channels),), folder / "x", dynamo=False, **free_sides)
            self._session = onnxruntime.InferenceSession(folder / "x", options)

    def forward(self, planes: Tensor) -> Tensor | list[Tensor]:
        found = self._session.run(None, {"image": planes.permute(0, 2, 3, 1).numpy()})
        outputs = [torch.from_numpy(one).contiguous(memory_format=torch.channels_last) for one in found]
        return outputs if len(outputs) > 1 else outputs[0]


@cache
def with_onnx_runtime(network: AlignedNetwork) -> AlignedNetwork:
    copy = deepcopy(network)
    copy.read, copy.motion_stage = nn.Identity(), InOnnxRuntime(MotionStage(network), network.read.in_channels).forward
    copy.kernel_body = InOnnxRuntime(network.kernel_body, network.kernel_body[0].in_channels)
    return copy


VARIANTS: dict[str, Callable[[], AbstractContextManager]] = {
    "plain torch": partial(patch.dict, os.environ, ADACONV_PLAIN_TORCH="1"),
    "the twin, with torch's convolutions": partial(patch.object, frames, "with_winograd", lambda network: network),
    OURS: nullcontext,
}
if find_spec("onnxruntime"):
    VARIANTS["the twin, with ONNX Runtime"] = partial(patch.object, frames, "with_winograd", with_onnx_runtime)


@cache
def shipped() -> adaconv.Interpolator:
    return adaconv.Interpolator(None, adaconv.InferenceOptions(precision="float32", device="cpu"))


def interpolate(variant: str, clip: Path) -> None:
    with VARIANTS[variant](), scratch() as folder:
        adaconv.interpolate_video(clip, folder / "out.mp4", interpolator=shipped())


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--rounds", type=int, default=3)
    arguments.add_argument("--only", choices=VARIANTS, help="just interpolate SOURCE, which is one video")
    options = arguments.parse_args()
    keep_freed_memory()
    if options.only:
        interpolate(options.only, options.source)
        return
    with scratch() as folder:
        clips, times = sample_clips(options.source, folder, FRAMES), defaultdict(float)
        for variant in VARIANTS:
            interpolate(variant, clips[0])  # a first call sets up
        for _, clip in product(range(options.rounds), clips):
            filtering = partial(ffmpeg, "-i", clip, *minterpolate(2), *ENCODE, folder / "out.mp4")
            times["minterpolate"] += seconds(filtering) / (FRAMES - 2)  # it makes nothing of the last pair
            for variant in VARIANTS:
                times[variant] += seconds(partial(interpolate, variant, clip)) / (FRAMES - 1)
        for variant in VARIANTS:
            memory = watched([sys.executable, "-m", __spec__.name, clips[0], "--only", variant]).total
            shares = [f"{times[variant] / times[other]:.2f} times {other}" for other in (OURS, "minterpolate")]
            print(f"{variant}: {'; '.join(shares)}; {memory:.0f} MB", flush=True)


if __name__ == "__main__":
    main()
