"""The datasets that `benchmarks.data_worth` compares. Each is built when it is first asked for."""

import csv
from pathlib import Path

import adaconv
from adaconv.dataset.manifest import FORMAT_VERSION, is_finished, open_dataset
from adaconv.dataset.settings import filter_name
from adaconv.files import atomic_write
from adaconv.pipeline.extract.filters import FILTERS
from adaconv.pipeline.extract.rules import LONG_VIDEO
from benchmarks.harness import ffmpeg

# The videos that this first build holds out are the test split of all the others.
MINED = adaconv.DatasetSettings(samples=8000, patches_per_triplet=4, validation_share=0.2)
SAMPLES = 2500  # of each set, in both splits: few of the candidates, so that the draws differ
ADDED_FILTERS = [LONG_VIDEO, *(one.reason for one in FILTERS if FORMAT_VERSION in one.formats)]
# Each set's parent, and the settings in which it differs.
DERIVED: dict[str, tuple[str, dict]] = {
    "small": ("uniform", {"samples": 125}),  # a smaller draw by flow would also be a faster one
    "uniform": ("paper", {"draw": "uniform"}),
    "spread": ("paper", {"draw": "spread"}),
    "no-entropy": ("paper", {"rank": "none"}),
    "no-filters": ("paper", {"skip_filter": list(map(filter_name, ADDED_FILTERS))}),
    "still": ("paper", {"samples": SAMPLES // 10, "where": "flow < 1", "draw": "uniform", "rank": "none"}),
    "native": ("enlarged", {"short_side": "native"}),
}
# An even draw with no ranking, so that it favours no arm. Its patches are larger, so that their borders matter less.
TEST = adaconv.DatasetSettings(samples=3000, patches_per_triplet=3, patch_size=256, draw="uniform", rank="none")
SHRINK = "scale='if(gt(iw,ih),-2,min(iw,360))':'if(gt(iw,ih),min(ih,360),-2)'"


class DataSets:
    def __init__(self, sources: list[Path], folder: Path) -> None:
        self._sources, self._folder = [source.absolute() for source in sources], folder

    def get(self, name: str) -> Path:
        out = self._folder / name
        if is_finished(out):
            return out
        if name in DERIVED:
            parent, changes = DERIVED[name]
            adaconv.build_dataset([], out, changes, parent=self.get(parent))
        elif name == "with-still":
            adaconv.merge_datasets([self.get("paper"), self.get("still")], out)
        elif name == "mined":
            adaconv.build_dataset(self._sources, out, MINED)
        elif name == "paper":
            changes = {"samples": SAMPLES, "validation_share": 0}
            adaconv.build_dataset(self._list(name, self._sides()), out, changes, parent=self.get("mined"))
        elif name == "test":
            held_out = {video: side for video, side in self._sides().items() if side == "test"}
            adaconv.build_dataset(self._list(name, held_out), out, TEST)
        else:
            shrunk = {self._shrunk(video): side for video, side in self._sides().items()}
            adaconv.build_dataset(self._list(name, shrunk), out, open_dataset(self.get("paper")).manifest.settings)
        return out

    def _sides(self) -> dict[Path, str]:
        videos = open_dataset(self.get("mined")).manifest.videos
        return {Path(video.source): "test" if video.split == "val" else "train" for video in videos if video.split}

    def _list(self, name: str, sides: dict[Path, str]) -> Path:
        file = self._folder / f"{name}.csv"
        with file.open("w", newline="") as text:
            csv.writer(text).writerows([("path", "split"), *sides.items()])
        return file

    def _shrunk(self, video: Path) -> Path:
        """To 360 lines, and compressed as for the web."""
        copy = (self._folder / "shrunk" / video.parent.name / f"{video.name}.mp4").absolute()
        if not copy.exists():
            with atomic_write(copy) as temporary:
                encoding = ("-an", "-c:v", "libx264", "-crf", 23, "-pix_fmt", "yuv420p", "-f", "mp4")
                ffmpeg("-i", video, "-vf", SHRINK, "-fps_mode", "passthrough", *encoding, temporary)
        return copy
