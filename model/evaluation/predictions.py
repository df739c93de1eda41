"""Frames that another program makes: the inputs for it, where its results lie, and the signs of a mix-up."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path

import cv2
import numpy as np

from adaconv.console import log, progress
from adaconv.errors import AdaconvError, require
from adaconv.files import check_target, printable, write_text
from adaconv.model.evaluation.case import Case
from adaconv.text import csv_text
from adaconv.video.pixels.images import write_image

INPUTS = "inputs.csv"
LEAST_OFFSET = 0.4  # levels by which a channel is off on average, from which its frames were probably decoded otherwise
OFFSET_SHARE = 0.8  # of a video's frames, that have to be off in the same direction
NEARER = 0.5  # a frame is taken for an input if its squared error from that is under this share of the true frame's
REMEDY = "`adaconv evaluate --save-inputs FOLDER` writes our own frames, with the name of each result"


def finished_frame(folder: Path, name: str, file_name: str, true_file: Path | None = None) -> Path:
    files = [folder / f"{name}.png"]
    if file_name:
        files.append(folder / name / file_name)
    found = next((file for file in files if file.is_file()), None)
    if found is None:
        raise AdaconvError(f"there is no finished frame for {name}; write it to {' or '.join(map(str, files))}")
    require(
        not (true_file and found.samefile(true_file)),
        f"--predictions {folder} would score the true frame itself, {true_file}; give the results a folder of their "
        f"own, where this one is {name}.png",
    )
    return found


class MixUps:
    """Watches one folder's frames for what would make their scores wrong."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._counts: Counter[str] = Counter()
        self._offsets: dict[str, list[np.ndarray]] = defaultdict(list)  # by video: each frame's, in R, G and B

    def add(self, case: Case, frame: np.ndarray) -> None:
        error = cv2.norm(frame, case.middle, cv2.NORM_L2SQR)
        self._counts["all"] += 1
        self._counts["true"] += error == 0
        for side, steps, given in (
            ("first", case.t.numerator, case.first),
            ("last", (1 - case.t).numerator, case.last),
        ):
            if steps == 1:
                self._counts[f"beside {side}"] += 1
                self._counts[side] += cv2.norm(frame, given, cv2.NORM_L2SQR) < NEARER * error
        if case.is_decoded:
            self._offsets[case.sequence].append(np.subtract(cv2.mean(frame), cv2.mean(case.middle))[:3])

    def warn(self) -> None:
        counts = self._counts
        if counts["true"] > counts["all"] / 2:
            log.warning("Most frames of %s equal the true ones, so they are probably copies of those", self._name)
        for side, cause in (("first", "from 1, as ffmpeg does, where we count from 0"), ("last", "one too low")):
            if counts[side] > counts[f"beside {side}"] / 2:
                log.warning(
                    "Most frames of %s are nearer to the %s input than to the true frame, so their scores are too low. "
                    "They may be numbered %s. %s",
                    *(self._name, side, cause, REMEDY),
                )
        videos = {video: offset for video, some in self._offsets.items() if (offset := _steady_offset(np.array(some)))}
        if videos:
            video = max(videos, key=lambda video: abs(videos[video]))
            log.warning(
                "The frames of %s are steadily off in colour in %d videos, by %+.1f levels in %s, which can cost "
                "several dB. They were probably made from another decoder's frames: ffmpeg's are darker than ours. %s",
                *(self._name, len(videos), videos[video], video, REMEDY),
            )


def _steady_offset(offsets: np.ndarray) -> float:
    """From (frames, channels), the largest mean by which most frames are off in a channel; 0 if there is none."""
    means = offsets.mean(0)
    is_steady = (offsets * np.sign(means) > LEAST_OFFSET / 2).mean(0) >= OFFSET_SHARE
    return float(max(means[is_steady & (np.abs(means) > LEAST_OFFSET)], key=abs, default=0))


def write_inputs(cases: Iterable[Case], folder: Path) -> int:
    """Write each gap's two frames, and a table of the frames to make from them. Returns how many those are."""
    check_target(folder / INPUTS)
    require(not any(folder.glob("*")), f"{folder} is not empty; give a new folder for the inputs")
    rows, results = [], set()
    previous: Case | None = None
    with progress("Writing inputs", None) as bar:
        for case in cases:
            require(
                case.name not in results, f"two triplets are called {case.name}; give each of their videos by itself"
            )
            require(
                not Path(case.name).is_absolute() and ".." not in Path(case.name).parts,
                f"{case.name} lies outside {folder}",
            )
            results.add(case.name)
            if previous is None or case.first is not previous.first:
                files = [f"{case.name}-{side}.png" for side in ("first", "last")]
                for file, frame in zip(files, (case.first, case.last), strict=True):
                    write_image(folder / file, frame)
            rows.append([*(f"./{printable(file)}" for file in files), float(case.t), f"./{printable(case.name)}.png"])
            previous = case
            bar.advance()
    require(bool(rows), "there is no frame to make; a gap needs different frames of one shot")
    write_text(folder / INPUTS, csv_text([["first", "last", "t", "result"], *rows]))
    return len(rows)
