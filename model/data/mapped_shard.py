"""A shard's pixels in virtual memory."""

import math
import mmap

import numpy as np

from adaconv.dataset.shards import REPAIR, PatchArray
from adaconv.errors import AdaconvError

ALL_LINES = slice(None)


class MappedShard:
    """The file stays mapped until this and the last view of its pixels are dropped.

    The system reads far around each page that is touched, which soon has a whole dataset in memory. For a larger
    dataset that is waste, so with `crop_lines_only` it reads no more than is asked for. Windows cannot be told to.
    """

    def __init__(self, shard: PatchArray, *, crop_lines_only: bool) -> None:
        self.shard = shard
        self._crop_lines_only = crop_lines_only and hasattr(mmap, "MADV_RANDOM")
        try:
            with shard.opened() as file:
                self._memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            pixels = np.frombuffer(self._memory, np.uint8, math.prod(shard.shape), shard.offset)
        except (OSError, ValueError) as error:
            raise AdaconvError(f"{shard.path} cannot be read ({error}); {REPAIR}") from None
        self._pixels = pixels.reshape(shard.shape)
        if self._crop_lines_only:
            self._memory.madvise(mmap.MADV_RANDOM)

    def triplet(self, row: int, frames: tuple[int, int, int], lines: slice, columns: slice) -> np.ndarray:
        """A (3, lines, columns, 3) array. With `crop_lines_only`, the disk starts on it in the background.

        Evenly spaced frames give a read-only view, and others a copy.
        """
        if self._crop_lines_only:
            top, bottom, _ = lines.indices(self.shard.shape[2])
            sample_bytes, frame_bytes, line_bytes = self._pixels.strides[:3]
            for frame in frames:
                corner = self.shard.offset + int(row) * sample_bytes + frame * frame_bytes
                self._request(corner + top * line_bytes, corner + bottom * line_bytes)
        first, middle, last = frames
        if middle - first == last - middle:
            return self._pixels[row, first : last + 1 : middle - first, lines, columns]
        return self._pixels[row, :, lines, columns][list(frames)]

    def _request(self, start: int, end: int) -> None:
        start -= start % mmap.PAGESIZE
        self._memory.madvise(mmap.MADV_WILLNEED, start, end - start)
