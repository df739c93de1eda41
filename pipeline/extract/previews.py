"""Small pictures of what mining drops, and of what selection is likely to drop, for the report."""

import cv2
import numpy as np

from adaconv.pipeline.extract.triplets import Triplet

HEIGHT = 96  # pixels


class Previews:
    """One video's previews: the three frames side by side."""

    def __init__(self) -> None:
        self._by_reason: dict[str, np.ndarray] = {}
        self._extremes: dict[str, tuple[float, int, np.ndarray]] = {}

    def of_patches(self, reason: str, patches: np.ndarray) -> None:
        self._by_reason.setdefault(reason, patches)

    def of_frames(self, reason: str, triplet: Triplet) -> None:
        if reason not in self._by_reason:
            self.of_patches(reason, np.stack([picture.thumbnail for picture in triplet.pictures]))

    def of_combing(self, triplet: Triplet) -> None:
        """Unscaled luma from where the frames differ most, since scaling hides combing."""
        if "interlaced" not in self._by_reason:
            planes = [picture.luma for picture in triplet.span_pictures[:3]]
            change = cv2.blur(cv2.absdiff(planes[0], planes[2]), (HEIGHT, HEIGHT))
            x, y = (max(0, centre - HEIGHT // 2) for centre in cv2.minMaxLoc(change)[3])
            crops = np.stack([plane[y : y + HEIGHT, x : x + HEIGHT] for plane in planes])
            self.of_patches("interlaced", (crops >> (triplet.pictures[0].coding.bits - 8)).astype(np.uint8))

    def of_candidate(self, index: int, row: np.void, key: float, patches: np.ndarray) -> None:
        """Only the whole corpus decides a candidate's outcome, so keep one that is likely to meet each."""
        ranks = {"arbitrary": row["token"] % 2**20, "surely drawn": key, "boundary": row["histogram_distance"]}
        for name, rank in ranks.items():
            if name not in self._extremes or rank > self._extremes[name][0]:
                self._extremes[name] = (rank, index, patches)

    def encode(self) -> dict[str, bytes]:
        pictures = self._by_reason | {str(index): patches for _, index, patches in self._extremes.values()}
        return {name: _jpeg(frames) for name, frames in pictures.items()}


def _jpeg(frames: np.ndarray) -> bytes:
    strip = np.hstack(list(frames))
    size = (max(3, round(strip.shape[1] * HEIGHT / len(strip))), HEIGHT)
    strip = cv2.resize(strip, size, interpolation=cv2.INTER_AREA)
    strip = cv2.cvtColor(strip, cv2.COLOR_RGB2BGR) if strip.ndim == 3 else strip
    return cv2.imencode(".jpg", strip, [cv2.IMWRITE_JPEG_QUALITY, 80])[1].tobytes()
