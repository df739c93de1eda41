"""A dataset's triplets for other people's trainers."""

from bisect import bisect_right
from itertools import accumulate
from os import PathLike
from pathlib import Path

import torch
from torch import Tensor

from adaconv.dataset.manifest import SPLITS, Split, open_dataset
from adaconv.dataset.shards import open_shards, require_matches, require_split
from adaconv.errors import require


class TripletDataset(torch.utils.data.Dataset):
    """Item i is a float32 (frames, 3, height, width) tensor from 0 to 1, in RGB. A triplet has three frames.

    With `with_time` it is a pair: that tensor, and a float32 scalar that says where the middle frame lies, from 0 to 1.
    For longer samples it is a vector, with the time of each frame but the first and the last.
    With `where` it holds only the samples that meet that condition, such as "flow >= 6".
    Nothing is cropped or augmented. No file stays open, so any DataLoader settings are safe.
    Raises `AdaconvError` if `path` is not a finished dataset, `split` is not train, val or test, or `where` matches
    nothing. Reading an item raises it if a build has changed that item's shard since this was made.
    """

    def __init__(
        self, path: str | PathLike[str], split: Split = "train", *, with_time: bool = False, where: str | None = None
    ) -> None:
        require(split in SPLITS, f"split must be train, val or test, not {split!r}")
        dataset = open_dataset(Path(path))
        if split == "test":  # another may be empty
            require_split(dataset, split)
        self._shards = open_shards(dataset, [split], where)
        require_matches(self._shards, where, f"{split} in {path}")
        self._starts = list(accumulate(map(len, self._shards), initial=0))
        self._with_time = with_time

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: int) -> Tensor | tuple[Tensor, Tensor]:
        index = range(len(self))[index]  # as for a list: negative counts from the end, and too large is an IndexError
        shard = bisect_right(self._starts, index) - 1
        row = index - self._starts[shard]
        frames = torch.from_numpy(self._shards[shard].read(row)).permute(0, 3, 1, 2).contiguous() / 255
        if not self._with_time:
            return frames
        return frames, torch.tensor(self._shards[shard].times[row, 1:-1].squeeze())
