"""A dataset's triplets for other people's trainers."""

from bisect import bisect_right
from itertools import accumulate
from os import PathLike
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from adaconv.dataset.manifest import SPLITS, Split, open_dataset
from adaconv.dataset.shards import ShardView, open_shards, require_matches, require_split
from adaconv.errors import require
from adaconv.model.data.batches import copy_augmented
from adaconv.model.data.samples import Picker


class TripletDataset(torch.utils.data.Dataset):
    """Item i is a float32 (frames, 3, height, width) tensor from 0 to 1, in RGB. A triplet has three frames.

    With `with_time` it is a pair: that tensor, and a float32 scalar that says where the middle frame lies, from 0 to 1.
    For longer samples it is a vector, with the time of each frame but the first and the last.
    With `where` it holds only the samples that meet that condition, such as "flow >= 6".
    With `crop` it is the central square of so many pixels.

    With `augment` an item is what `train` gives a network: three of the frames, cropped at a random place, and flipped
    and reversed at random, by torch's generator. They are any three with `with_time`, and else evenly spaced ones.

    No file stays open, so any DataLoader settings are safe.
    Raises `AdaconvError` if `path` is not a finished dataset, `split` is not train, val or test, `where` matches
    nothing, or `crop` does not fit. Reading an item raises it if a build has changed that item's shard since.
    """

    def __init__(
        self,
        path: str | PathLike[str],
        split: Split = "train",
        *,
        with_time: bool = False,
        where: str | None = None,
        crop: int | None = None,
        augment: bool = False,
    ) -> None:
        require(split in SPLITS, f"split must be train, val or test, not {split!r}")
        dataset = open_dataset(Path(path))
        if split == "test":  # another may be empty
            require_split(dataset, split)
        self._shards = open_shards(dataset, [split], where)
        require_matches(self._shards, where, f"{split} in {path}")
        self._starts = list(accumulate(map(len, self._shards), initial=0))
        self._with_time, self._augment = with_time, augment
        self._picker = Picker.of(dataset, any_time=with_time)
        self._shape = shape = dataset.manifest.settings.shape
        require(crop is None or 0 < crop <= shape.side, f"crop must be from 1 to {shape.side} for {path}, not {crop}")
        self._size = (crop, crop) if crop else (shape.height, shape.width)

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: int) -> Tensor | tuple[Tensor, Tensor]:
        index = range(len(self))[index]  # as for a list: negative counts from the end, and too large is an IndexError
        shard = bisect_right(self._starts, index) - 1
        row = index - self._starts[shard]
        pixels, times = (self._augmented if self._augment else self._central)(self._shards[shard], row)
        frames = torch.from_numpy(pixels).permute(0, 3, 1, 2).contiguous() / 255
        return (frames, torch.tensor(times, dtype=torch.float32)) if self._with_time else frames

    def _central(self, shard: ShardView, row: int) -> tuple[np.ndarray, np.ndarray]:
        height, width = self._size
        top, left = (self._shape.height - height) // 2, (self._shape.width - width) // 2
        return shard.read(row)[:, top : top + height, left : left + width], shard.times[row, 1:-1].squeeze()

    def _augmented(self, shard: ShardView, row: int) -> tuple[np.ndarray, float]:
        seed = torch.randint(2**31, (2,)).tolist()  # a DataLoader seeds each worker's generator, for each epoch
        pick = self._picker.pick(self._shape, shard.times[row], shard.rows["flow"][row], seed)
        random = np.random.default_rng([*seed, 1])
        height, width = self._size
        top, left = random.integers([self._shape.height - height + 1, self._shape.width - width + 1])
        triplet = shard.read(row)[list(pick.frames), top : top + height, left : left + width]
        flip_x, flip_y, backwards = random.integers(2, size=3).tolist()
        augmented = np.empty(triplet.shape, np.uint8)
        copy_augmented(triplet, augmented, flip_x, flip_y, backwards)
        return augmented, 1 - pick.time if backwards else pick.time
