"""Running a network on two frames, within the device's memory."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import cache, lru_cache, partial
from os import PathLike
from threading import Lock

import numpy as np
import torch
from torch import nn

from adaconv.console import log
from adaconv.errors import AdaconvError, is_out_of_memory, require
from adaconv.model.custom.fingerprint import fingerprint
from adaconv.model.custom.importing import names_code
from adaconv.model.custom.network import CustomNetwork
from adaconv.model.family import InferenceConfig, Network, family_of
from adaconv.model.inference.options import InferenceOptions
from adaconv.model.model_files import TrainingVideos, checksum, load_model, training_videos_of
from adaconv.model.ops.devices import autocast_dtype, device_memory, float32_mode, pick_device
from adaconv.model.ops.frames import FULL_HD_PIXELS, Between, Pair
from adaconv.model.rules import with_rules
from adaconv.model.weights import load_weights, read_weights

SMALLEST_TILE_SHARE = 1 / 64  # of a tile's usual pixels; if memory runs out even then, the job stops
TILE_MEMORY_SHARE = 0.5  # of a GPU's memory, that a tile may take
LARGEST_TILE_SHARE = 32  # times a tile's usual pixels; its tensors then still have under 2**31 elements
PREPARED_PIXELS = 8 * FULL_HD_PIXELS  # in all the pairs that threads prepare beside a GPU; it bounds the host's memory

_gpu_turn = Lock()


class NetworkBackend:
    """What an `Interpolator` runs its network with."""

    def __init__(
        self,
        model: nn.Module | str | PathLike[str] | None,
        options: InferenceOptions,
        weights: str | PathLike[str] | None,
    ) -> None:
        _guard_forks()
        self._options = options
        self.device = pick_device(options.device)
        network, self.learnt_from = _open_network(model, weights)
        self.network = network.to_device(self.device)
        # Many networks build their sampling grids in their features' type, and 16 bits cannot address a whole frame.
        is_custom = isinstance(network, CustomNetwork)
        self.dtype = torch.float32 if is_custom else autocast_dtype(self.device, options.precision)
        self._kernel_stride = options.kernel_stride
        if options.usual_stride:
            self._kernel_stride = family_of(self.network.architecture).usual_stride(self.network.architecture)
        self._first_tile_share = self._tile_share = tile_share_for(self.network, device_memory(self.device))

    def between(self, pair: Pair) -> Between:
        """When memory runs out, this frame and all later ones are made in smaller tiles."""

        scale = 2 if self._options.half_scale else 1
        size = (scale * pair.size[0], scale * pair.size[1])

        @lru_cache(1)
        def prepared(tile_share: float) -> Between:
            assert self._options.quality != "draft"
            config = InferenceConfig(
                self.dtype, self._options.quality, self._kernel_stride, tile_share, turn=self._turn, frame_size=size
            )
            return synthesise(self.network, pair, config)

        def at(t: float) -> np.ndarray:
            while (share := self._tile_share) >= SMALLEST_TILE_SHARE:
                try:
                    return prepared(share)(float(t))
                except Exception as error:
                    if isinstance(self.network, CustomNetwork) or not is_out_of_memory(error):  # that has no tiles
                        raise
                self._tile_share = share / 4
                log.info("Out of memory on %s; trying smaller tiles", self.device)
            self._tile_share = self._first_tile_share
            remedy = "--quality draft" if self.device.type == "cpu" else "--device cpu"
            raise AdaconvError(f"out of memory on {self.device}, even in small tiles; try --half-scale or {remedy}")

        with suppress(Exception):  # `at` meets it again, and deals with it
            prepared(self._tile_share)  # now, so that threads that share the pair do not each estimate its motion
        return at

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """Threads take turns on a GPU: its memory is for one frame, and TF32's switch is the whole process's."""
        with (
            nullcontext() if self.device.type == "cpu" else _gpu_turn,
            float32_mode(self.device, self._options.precision),
        ):
            yield

    def identity(self) -> str:
        options = replace(self._options, kernel_stride=self._kernel_stride, usual_stride=False)
        if isinstance(self.network, CustomNetwork):
            with self.network.evaluating():
                network = fingerprint(self.network.module, self.network.module)
        else:
            network = f"{checksum(self.network.state_dict())} {self.network.architecture}"
        return f"{network} {options} {self.device.type} {self.dtype}"

    def frames_at_once(self, pixels: int) -> int:
        family = family_of(self.network.architecture)
        if self.device.type == "cpu":
            return min(torch.get_num_threads(), family.pixels_at_once // pixels)
        preparing = torch.get_num_threads() if family.prepares_on_cpu else 1
        return min(preparing + 1, max(2, PREPARED_PIXELS // pixels))  # the one more has the GPU


def tile_share_for(network: Network, memory: int) -> float:
    """On a device with so many bytes. A GPU needs few and large operations, since launching each one takes time."""
    tile_bytes = family_of(network.architecture).tile_bytes
    if tile_bytes is None:
        return 1
    return min(LARGEST_TILE_SHARE, max(1, TILE_MEMORY_SHARE * memory / tile_bytes))


def _open_network(
    model: nn.Module | str | PathLike[str] | None, weights: str | PathLike[str] | None
) -> tuple[Network, TrainingVideos]:
    if not (isinstance(model, nn.Module) or names_code(model)):
        assert not isinstance(model, nn.Module)
        require(weights is None, "--weights is for a --model that is FILE.py:NAME or package.module:NAME")
        return load_model(model), training_videos_of(model)
    network = CustomNetwork.of(model)
    if weights is not None:
        tensors, videos = read_weights(weights)
        load_weights(network, tensors, weights)
        return network, videos
    if isinstance(model, str) and any(True for _ in network.parameters()):
        log.warning("%s has no --weights, so it is untrained unless its code loads some", network.name)
    return network, {}


def synthesise(network: Network, pair: Pair, config: InferenceConfig) -> Between:
    """The network's frames, with the rules that are around it."""
    between = family_of(network.architecture).between
    make = with_rules(lambda pair: between(network, pair, config), network.architecture.family)
    return make(pair)


@cache
def _guard_forks() -> None:
    """A forked child has none of OpenMP's threads, and would wait for them for ever. So it uses only its own."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=partial(torch.set_num_threads, 1))
