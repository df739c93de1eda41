"""The pyramid's `Family`: what each --quality does, strips for large frames, batches, and the loss.

The loss is the frame's error, and that of the frames which the coarse motions alone would give. It uses no true motion,
even in synthetic scenes: what interpolates best is not the true motion, and training towards that made the frames
worse.
"""

import math
from collections.abc import Callable, Sequence

import cv2
import numpy as np
import torch
from torch import Tensor

from adaconv.model.data.batches import Batches, Sharding, crop_shifts
from adaconv.model.data.synthetic import SceneOptions, decorate, layered_scene, overlay
from adaconv.model.family import LEAST_KERNEL_RADIUS, BatchResult, Family, InferenceConfig, Points, in_planes, log_error
from adaconv.model.ops.devices import autocast
from adaconv.model.ops.frames import FULL_HD_PIXELS, split_evenly
from adaconv.model.ops.tensors import double, grid_at, halve, pad_sides, read, travel_from
from adaconv.model.paper.losses import image_gradient_loss
from adaconv.model.pyramid.kernels import TIME_MARGIN, Kernels
from adaconv.model.pyramid.motion import warp_frames
from adaconv.model.pyramid.network import MULTIPLE, Level, PyramidNetwork
from adaconv.model.recipe import GRID_BLOCK, Recipe

STRIP_PIXELS = FULL_HD_PIXELS  # in a strip of kernels, at most; the coarse motion is always found whole
STRIP_MARGIN = 128  # rows around a strip; a kernel's place that lies further off counts as outside the frame
STRIP_MULTIPLE = 16  # rows; a strip begins at a multiple of this

OVERLAY_SHARE = 0.12  # of the crops, that get a bar, a badge or a caption
OFF_CENTRE_SHARE = 0.3  # of the synthetic scenes; the others have their middle frame at time 0.5
FEWEST_LAYERS, MOST_LAYERS = 2, 6
SCENES = SceneOptions(still_share=0.35, small_share=0.4, small_pace=None)

LEVEL_WEIGHTS = (0.15, 0.075)  # of the losses of the quarter-size and the eighth-size motion
LOSS_FLOOR = 2.0  # squared levels, for `log_error`; the other families take its default
LEVEL_OUTSIDE_PENALTY = 8  # taken from the log weight of a place that has left its frame, in a level's loss


def batches(recipe: Recipe, sharding: Sharding) -> Batches:
    return PyramidBatches(sharding, size=recipe.batch_size, crop=GRID_BLOCK * recipe.grid, synthetic=recipe.synthetic)


def between(network: PyramidNetwork, frames: Tensor, config: InferenceConfig) -> Callable[[float], Tensor]:
    def at(t: float) -> Tensor:
        made = _frame(network, frames, t, config)
        if config.quality == "best":  # upside down and backwards, the network makes other mistakes
            made = (made + _frame(network, frames.flip(0, 2, 3), 1 - t, config).flip(1, 2)) / 2
        return made

    return at


@torch.no_grad()
def _frame(network: PyramidNetwork, frames: Tensor, t: float, config: InferenceConfig) -> Tensor:
    """The (channels, h, w) frame at time `t`. Quality `fast` finds the coarse motion in frames of half the size."""
    fast = config.quality == "fast"
    scale = 2 * MULTIPLE if fast else MULTIPLE  # pixels of the frame to one of the coarse level
    height, width = frames.shape[2:]
    time = frames.new_full((1,), t)
    frames = _padded(frames, scale)

    strip_pixels = max(1, int(STRIP_PIXELS * config.tile_share))
    strip_count = math.ceil(height * width / strip_pixels)
    strips = []
    with autocast(frames.device, config.dtype):
        coarse = network.find_motion(halve(frames) if fast else frames, time)[0]
        for rows in split_evenly(height, strip_count, STRIP_MULTIPLE):
            start, end = max(0, rows.start - STRIP_MARGIN), rows.stop + STRIP_MARGIN
            part = frames[..., start:end, :]
            kernels, warped = network.make_kernels(part, coarse.rows(start // scale, end // scale), time)
            above = rows.start - start  # rows of margin
            strips.append(kernels.apply(part, warped)[0, :, above : above + len(rows)])
            del kernels, warped
    whole = torch.cat(strips, 1) if len(strips) > 1 else strips[0]
    return whole[:, :height, :width]


def _padded(frames: Tensor, multiple: int) -> Tensor:
    """As a batch of one, with sides that are multiples of `multiple`."""
    return pad_sides(frames, multiple)[None]


def kernels(network: PyramidNetwork, frames: Tensor, points: Points, config: InferenceConfig) -> list[np.ndarray]:
    """Given its kernel, a pixel is linear in the frames. So its gradient is that kernel, on the pixel grid."""
    frames = _padded(frames, MULTIPLE)
    time = frames.new_full((1,), 0.5)
    with torch.no_grad():
        coarse = network.find_motion(frames, time)[0]
        found = network.make_kernels(frames, coarse, time)[0]
    found = Kernels(*(part.cpu() for part in found))

    probe = torch.zeros(1, 2, 1, *frames.shape[3:], requires_grad=True)  # stands in for the two frames
    results = []
    with torch.enable_grad():
        warped = read(probe, grid_at(found.offsets[:, :, :, None]), "bicubic")[:, :, :, 0]
        made = found.apply(probe, warped)
        for x, y in points:
            (gradient,) = torch.autograd.grad(made[0, 0, y, x], probe, retain_graph=True)
            results.append(_around(gradient[0, :, 0].numpy(), x, y))
    return results


def _around(weights: np.ndarray, x: int, y: int) -> np.ndarray:
    """Of (2, h, w) weights, a square with this pixel at its centre that holds all those which are not zero."""
    used = np.argwhere(weights.any(0))  # (n, 2): y and x
    radius = max(LEAST_KERNEL_RADIUS, int(np.abs(used - (y, x)).max()))
    padded = np.pad(weights, [(0, 0), (radius, radius), (radius, radius)])
    return padded[:, y : y + 2 * radius + 1, x : x + 2 * radius + 1]


class PyramidBatches(Batches):
    """Real crops at their true times, and synthetic scenes at any time.

    Indexed by step: uint8 (batch, 3, 3, crop, crop) triplets, and their (batch,) times.
    """

    def make(self, number: int, random: np.random.Generator) -> tuple[Tensor, ...]:
        training = self.sharding.training
        positions = range(number * self.size, (number + 1) * self.size)
        textures = [self.samples.triplet(position)[1] for position in positions]
        triplets = np.empty((self.size, 3, 3, self.crop, self.crop), np.uint8)
        times = np.empty(self.size, np.float32)
        for index, position in enumerate(positions):
            if training and _is_synthetic(position, self.synthetic):
                frames, t = self._synthetic(textures, random)
            else:
                frames, t = self._real(position, random)
            if training and random.random() < OVERLAY_SHARE:
                frames = overlay(frames, random)
            triplets[index] = frames.transpose(0, 3, 1, 2)
            times[index] = t
        return torch.from_numpy(triplets), torch.from_numpy(times)

    def _synthetic(self, textures: list[np.ndarray], random: np.random.Generator) -> tuple[np.ndarray, float]:
        t = random.uniform(0.05, 0.95) if random.random() < OFF_CENTRE_SHARE else 0.5
        count = random.integers(FEWEST_LAYERS, MOST_LAYERS + 1)
        layers = [decorate(textures[index], random) for index in random.integers(len(textures), size=count)]
        frames = layered_scene(layers, self.crop, t, random, SCENES).frames
        return frames, t

    def _real(self, position: int, random: np.random.Generator) -> tuple[np.ndarray, float]:
        """A crop that is shrunk, which sharpens compressed video, and that follows some of the patch's motion."""
        triplet = self.samples.triplet(position)
        t = self.samples.pick(position).time
        side = self.crop
        size = int(random.integers(side, triplet.shape[1] + 1))  # that the patch is shrunk to
        motion = self.samples.mean_motion(position) * size / triplet.shape[1]
        share_followed = max(0, random.uniform(-0.6, 1))
        shifts = crop_shifts(motion * share_followed, t, room=max(0, size - side - 2))
        corner = random.integers(-shifts.min(0), size - side - shifts.max(0) + 1)

        crops = []
        for frame, (x, y) in zip(triplet, corner + shifts, strict=True):
            shrunk = cv2.resize(frame, (size, size), interpolation=cv2.INTER_AREA)
            crops.append(shrunk[y : y + side, x : x + side])

        turns = int(random.integers(4))
        mirror = random.choice([-1, 1])
        frames = np.rot90(np.stack(crops), turns, (1, 2))[:, ::mirror]
        backwards = random.integers(2)
        if backwards:
            return frames[::-1], 1 - t
        return frames, t


def _is_synthetic(position: int, share: float) -> bool:
    """True for this share of the positions, evenly spaced."""
    return math.floor((position + 1) * share) > math.floor(position * share)


def score_batch(network: PyramidNetwork, batch: Sequence[Tensor], gradient_weight: float) -> BatchResult:
    """`batch` is uint8 (batch, 3, 3, h, w) triplets and their (batch,) times."""
    triplets, t = batch
    frames = triplets[:, ::2] / 255
    truth = triplets[:, 1] / 255
    predicted, levels = network(frames, t)
    loss = log_error(predicted, truth, LOSS_FLOOR)
    if gradient_weight:
        loss = loss + gradient_weight * image_gradient_loss(predicted, truth)
    if not network.training:
        blend = torch.lerp(frames[:, 0], frames[:, 1], t.view(-1, 1, 1, 1))
        return BatchResult(loss, predicted, truth, blend)

    small_frames, small_truth = halve(frames), halve(truth)
    for doublings, (level, weight) in enumerate(zip(levels, LEVEL_WEIGHTS, strict=False), 1):
        rough = _frame_from(level, doublings, small_frames, t)
        loss = loss + weight * log_error(rough, small_truth, LOSS_FLOOR)
    return BatchResult(loss, predicted.detach(), truth, None)


def _frame_from(level: Level, doublings: int, frames: Tensor, t: Tensor) -> Tensor:
    """The frames, warped along a level's motion and blended. `doublings` bring that motion to their size."""
    motion = level.motion
    for _ in range(doublings):
        motion = double(2 * motion)
    warped, gone = warp_frames(frames, travel_from(t)[..., 0] * motion[:, None])
    by_time = torch.logit(t.view(-1, 1, 1, 1), TIME_MARGIN)
    share_of_last = (by_time + LEVEL_OUTSIDE_PENALTY * (gone[:, :1] - gone[:, 1:])).sigmoid()
    return torch.lerp(warped[:, 0], warped[:, 1], share_of_last)


FAMILY = Family(
    any_time=lambda architecture: True,
    build=PyramidNetwork,
    batches=batches,
    loss=score_batch,
    between=in_planes(between),
    kernels=kernels,
    pixels_at_once=2 * STRIP_PIXELS,
)
