"""A dataset's triplets for other people's trainers."""

from bisect import bisect_right
from itertools import accumulate
from os import PathLike
from pathlib import Path

import torch
from torch import Tensor

from adaconv.dataset.manifest import SPLITS, Split, open_dataset
from adaconv.dataset.shards import patch_arrays, read_columns
from adaconv.errors import require


class TripletDataset(torch.utils.data.Dataset):
    """Item i is a float32 (3, 3, size, size) tensor from 0 to 1: first, middle and last frame, RGB.

    With `with_time` it is a pair: that tensor, and a float32 scalar that says where the middle frame lies, from 0 to 1.
    Nothing is cropped or augmented. No file stays open, so any DataLoader settings are safe.
    Raises `AdaconvError` if `path` is not a finished dataset, or `split` is not train or val.
    """

    def __init__(self, path: str | PathLike[str], split: Split = "train", *, with_time: bool = False) -> None:
        require(split in SPLITS, f"split must be train or val, not {split!r}")
        dataset = open_dataset(Path(path))
        self._shards = patch_arrays(dataset, dataset.shards(split))
        self._starts = list(accumulate((shard.shape[0] for shard in self._shards), initial=0))
        self._times = [read_columns(shard.path)[1]["time"].copy() for shard in self._shards] if with_time else None

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: int) -> Tensor | tuple[Tensor, Tensor]:
        index = range(len(self))[index]  # as for a list: negative counts from the end, and too large is an IndexError
        shard = bisect_right(self._starts, index) - 1
        row = index - self._starts[shard]
        frames = torch.from_numpy(self._shards[shard].read(row)).permute(0, 3, 1, 2).contiguous() / 255
        if self._times is None:
            return frames
        return frames, torch.tensor(self._times[shard][row])
