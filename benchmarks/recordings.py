"""Doubles every file of a folder, whole, and sets the result's frames, rate and lengths beside ffmpeg's of the source.

A blend stands in for the network, since only the timing is in question.
"""

import re
import subprocess
from pathlib import Path

import numpy as np

import adaconv
from adaconv.video.ffmpeg import file_url, program
from benchmarks.harness import parser, scratch


class Blend(adaconv.Interpolator):
    def between(self, first: np.ndarray, last: np.ndarray):
        return lambda t: first + t * (last - first)


def decoded(path: Path, kind: str) -> tuple[int, float]:
    """The count of frames and the seconds that the ffmpeg program decodes from the file's main video or sound."""
    only = ["-an", "-sn", "-vf", "scale=16:16", "-fps_mode", "passthrough"] if kind == "video" else ["-vn", "-sn"]
    command = [program(), "-v", "quiet", "-i", file_url(path), *only, "-f", "framecrc", "-"]
    text = subprocess.run(command, capture_output=True, text=True).stdout
    rows = [line.split(",") for line in text.splitlines() if line.startswith("0,")]
    if not rows:
        return 0, 0.0
    top, bottom = map(int, re.findall(r"#tb 0: (\d+)/(\d+)", text)[0])
    ticks = max(int(row[2]) + int(row[3]) for row in rows) - min(int(row[2]) for row in rows)
    return len(rows), ticks * top / bottom


def main() -> None:
    source = parser(__doc__).parse_args().source
    adaconv.show_messages()
    with scratch() as folder:
        done = adaconv.interpolate_folder(source, folder, adaconv.VideoOptions(crf=40), interpolator=Blend())
        print("file: frames, seconds and seconds of sound, of the source and then of the result; its rate")
        for out, result in done.written.items():
            name = out.relative_to(folder)
            original = next(path for path in [source / name, *source.glob(f"{name.with_suffix('')}*")] if path.exists())
            figures = [(*decoded(path, "video"), decoded(path, "sound")[1]) for path in (original, out)]
            listed = " -> ".join("{}, {:.2f} s, {:.2f} s".format(*one) for one in figures)
            print(f"{original.name}: {listed}; {float(result.rate):.5g} fps")


if __name__ == "__main__":
    main()
