"""Short clips of real footage with the flaws that video picks up on the web, each at several strengths."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import cv2
import numpy as np

from benchmarks.harness import ffmpeg

WIDTH, HEIGHT, FRAMES = 854, 480, 72
RAW = ("-f", "rawvideo", "-pix_fmt", "yuv420p")
FILL = "scale={0}:{1}:force_original_aspect_ratio=increase,crop={0}:{1},setsar=1"
Edit = Callable[[np.ndarray, Path], None]  # writes a clip from (frames, HEIGHT * 3 / 2, WIDTH) planes


def planes_of(video: Path) -> np.ndarray:
    """Its first frames, as luma with the chroma under it."""
    scaling = ("-vf", FILL.format(WIDTH, HEIGHT), "-fps_mode", "passthrough")
    raw = ffmpeg("-i", video, *scaling, "-frames:v", FRAMES, *RAW, "-")
    return np.frombuffer(raw, np.uint8).reshape(-1, HEIGHT * 3 // 2, WIDTH)


def encode(planes: np.ndarray, out: Path, graph: str = "null", rate: object = 30, crf: int = 23) -> None:
    """With B-frames and deblocking, as on the web."""
    source = (*RAW, "-s", f"{planes.shape[2]}x{planes.shape[1] * 2 // 3}", "-r", rate, "-i", "-")
    x264 = ("-c:v", "libx264", "-preset", "veryfast", "-crf", crf, "-threads", 1)
    ffmpeg(*source, "-vf", graph, "-frames:v", FRAMES, *x264, out, data=planes.tobytes())


def _blended(before: object, after: object) -> Edit:
    return partial(encode, rate=before, graph=f"framerate={after}:interp_start=0:interp_end=255:flags=0")


def _combed(before: int, after: int) -> Edit:
    woven = f"scale=-2:{before},tinterlace=interleave_top,setfield=prog"
    return partial(encode, rate=60, graph=f"{woven},scale=-2:{after}:interl=0")


def _flickering(gain: Callable[[int], float], columns: slice = slice(None)) -> Edit:
    def edit(planes: np.ndarray, out: Path) -> None:
        planes = planes[: FRAMES // 2].copy()
        for number, frame in enumerate(planes):
            luma = frame[:HEIGHT, columns]
            luma[:] = np.rint(16 + (luma - 16.0) * gain(number)).clip(0, 255)
        encode(planes, out)

    return edit


def _photo(zoom: float, pan: tuple[float, float], size: tuple[int, int] = (WIDTH, HEIGHT)) -> Edit:
    """The first frame, growing by a share `zoom` and sliding by the x and y of `pan` in each frame."""

    def edit(planes: np.ndarray, out: Path) -> None:
        photo = cv2.resize(cv2.cvtColor(planes[0], cv2.COLOR_YUV2RGB_I420), size, interpolation=cv2.INTER_CUBIC)
        frames = []
        for number in range(FRAMES // 2):
            motion = cv2.getRotationMatrix2D((size[0] / 2, size[1] / 2), 0, 1.25 * (1 + zoom) ** number)
            motion[:, 2] += np.multiply(pan, number)
            moved = cv2.warpAffine(photo, motion, size, flags=cv2.INTER_CUBIC)
            frames.append(cv2.cvtColor(moved, cv2.COLOR_RGB2YUV_I420))
        encode(np.stack(frames), out)

    return edit


RATES = ((24, 30), (25, 30), (20, 30), (24, 60), (30, 60), (30, 24), ("30000/1001", 25))
LINES = ((240, 360), (240, 480), (240, 720), (480, 720), (576, 720), (576, 480), (480, 360), (720, 480))
BLENDS = {f"{before} to {after} fps": _blended(before, after) for before, after in RATES}
COMBS = {f"{before} to {after} lines": _combed(before, after) for before, after in LINES}
FLICKERS = {
    **{
        f"{size:.0%} up and down": _flickering(lambda n, size=size: 1 + size * (-1) ** n) for size in (0.02, 0.03, 0.06)
    },
    "every third frame 4% darker": _flickering(lambda n: 0.96 if n % 3 == 1 else 1),
    "3% in half of the picture": _flickering(lambda n: 1 + 0.03 * (-1) ** n, slice(WIDTH // 2)),
}
STARVINGS: dict[str, Edit] = {
    **{f"CRF {crf}": partial(encode, crf=crf) for crf in (23, 36, 40, 44, 48)},
    "CRF 23, enlarged from 240 progressive lines": partial(encode, graph="scale=-2:240,scale=-2:720"),
}
PHOTOS = {
    "zoom": _photo(0.005, (0, 0)),
    "pan of 0.5 px": _photo(0, (0.5, 0)),
    "pan of 2 px downwards": _photo(0, (0, 2)),
    "pan of 2 px at 720 lines": _photo(0, (2, 0), (1280, 720)),
}
