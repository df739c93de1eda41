"""Whole frames from the paper's network: ours beside pixel-by-pixel and literal shift-and-stitch."""

from collections import defaultdict
from itertools import product
from pathlib import Path
from statistics import median

import cv2
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from adaconv.model.devices.precision import autocast_dtype
from adaconv.model.evaluation.metrics import score
from adaconv.model.evaluation.testsets import find_triplets
from adaconv.model.networks.kernel.network import KernelNetwork
from adaconv.model.networks.kernel.whole_frame import synthesise_frame
from adaconv.model.networks.model_files import load_model, save_model
from adaconv.model.networks.presets import PRESETS
from adaconv.system import keep_freed_memory
from benchmarks.harness import ADACONV, parser, scratch, seconds, videos_in, watched

WIDTH, HEIGHT = 320, 240
FLOP = 32e6  # a pixel
ROUNDS = 5  # in each, every method runs once, so that all meet the same changes in the machine's speed
LITERAL = "literal shift-and-stitch, float32"


def pixel_by_pixel(network: KernelNetwork, frames: Tensor, count: int) -> None:
    padded = F.pad(frames, 4 * [39])
    for x in range(count):
        field = padded[:, None, :, :79, x : x + 79]
        (network(*field)[0, 0, 0, :, None] * field[:, 0, :, 19:60, 19:60]).sum((0, 2, 3))


def shift_and_stitch(network: KernelNetwork, frames: Tensor) -> Tensor:
    padded, result = F.pad(frames, 4 * [39]), torch.empty_like(frames[0])
    for y, x in product(range(8), repeat=2):
        rows, columns = result[0, y::8, x::8].shape
        kernels = network(*padded[:, None, :, y:, x:])[0, :rows, :columns]
        patches = padded[..., 19 + y :, 19 + x :].unfold(2, 41, 8).unfold(3, 41, 8)[:, :, :rows, :columns]
        result[:, y::8, x::8] = torch.einsum("yxfij,fcyxij->cyx", kernels, patches)
    return result


def matrix_peak(dtype: torch.dtype) -> float:
    """FLOP/s: the better of PyTorch's two routes to a large matrix product."""
    a, b = torch.randn(2, 2048, 4096).to(dtype)
    image, weight = a.T.reshape(1, 4096, 32, 64).contiguous(memory_format=torch.channels_last), b[..., None, None]
    routes = 3 * [lambda: F.linear(a, b), lambda: F.conv2d(image, weight)]
    return 2 * 2048 * 2048 * 4096 / min(map(seconds, routes))


@torch.no_grad()
def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--model", type=Path, help="a trained paper model; without one only the times mean much")
    options = arguments.parse_args()
    keep_freed_memory()
    network = load_model(options.model) if options.model else KernelNetwork(PRESETS["paper"].architecture).eval()
    network.to(memory_format=torch.channels_last)
    case = next(find_triplets(options.source if options.source.is_file() else videos_in(options.source)[0], 1))
    first, middle, last = (f[200 : 200 + HEIGHT, 400 : 400 + WIDTH] for f in (case.first, case.middle, case.last))
    frames = torch.from_numpy(np.stack([first, last])).permute(0, 3, 1, 2).contiguous() / 255
    mixed = autocast_dtype(torch.device("cpu"), "auto")

    one = seconds(lambda: pixel_by_pixel(network, frames, 200)) / 200
    print(f"pixel by pixel: {one * WIDTH * HEIGHT:.0f} s for {WIDTH}x{HEIGHT}, from 200 pixels")
    methods = {LITERAL: (lambda: shift_and_stitch(network, frames), torch.float32)}
    for stride, dtype in [(1, torch.float32), *((stride, mixed) for stride in (1, 2, 4, 8))]:
        methods[f"stride {stride}, {dtype}"] = (
            lambda s=stride, d=dtype: synthesise_frame(network, frames, d, s),
            dtype,
        )
    times, peaks, psnrs, images = defaultdict(list), defaultdict(list), {}, []
    for _ in range(ROUNDS):
        for name, (method, dtype) in methods.items():
            times[name].append(seconds(lambda method=method: images.append(method())))
            peaks[dtype].append(matrix_peak(dtype))
            psnrs[name] = score(255 * images.pop().permute(1, 2, 0).numpy(), middle).psnr
    for name, (_, dtype) in methods.items():
        time, psnr = median(times[name]), psnrs[name]
        line = f"{name}: {time:.2f} s ({min(times[name]):.2f} to {max(times[name]):.2f})"
        line += f", {median(times[LITERAL]) / time:.1f}x, {psnr:.2f} dB ({psnr - psnrs[LITERAL]:+.3f})"
        if name == LITERAL or name.startswith("stride 1,"):
            line += f", {FLOP * WIDTH * HEIGHT / time / median(peaks[dtype]):.0%} of the matrix peak"
        print(line, flush=True)

    with scratch() as folder:
        save_model(folder / "model.safetensors", network)
        for width, height, stride in ((512, 256, 1), (3840, 2160, 8)):  # tiles are alike at any frame size
            for name, frame in (("a.png", case.first), ("b.png", case.last)):
                cv2.imwrite(folder / name, cv2.resize(frame, (width, height)))
            files = [folder / "a.png", folder / "b.png", "-o", folder / "c.png", "--model", folder]
            usage = watched([*ADACONV, "interpolate", *files, "--kernel-stride", stride])
            print(f"{width}x{height} at stride {stride}: {usage.total:.0f} MB, {usage.seconds:.0f} s")


if __name__ == "__main__":
    main()
