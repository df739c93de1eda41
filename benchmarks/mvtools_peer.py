"""Doubles a file of raw 720p yuv420p frames with MVTools' FlowFPS, at common settings, and writes Y4M to stdout.

`benchmarks.video_speed` runs it in a Python that has vapoursynth and vapoursynth-mvtools, and need not have adaconv.
"""

import ctypes
import sys
from pathlib import Path

import vapoursynth

WIDTH, HEIGHT = 1280, 720
FRAME_BYTES = WIDTH * HEIGHT * 3 // 2
SOURCE = Path(sys.argv[1])


def read(n: int, f: vapoursynth.VideoFrame) -> vapoursynth.VideoFrame:
    frame = f.copy()
    with SOURCE.open("rb") as file:
        file.seek(n * FRAME_BYTES)
        for plane, size in enumerate((WIDTH * HEIGHT, WIDTH * HEIGHT // 4, WIDTH * HEIGHT // 4)):
            ctypes.memmove(frame.get_write_ptr(plane), file.read(size), size)  # lines of this width have no padding
    return frame


core = vapoursynth.core
length = SOURCE.stat().st_size // FRAME_BYTES
blank = core.std.BlankClip(width=WIDTH, height=HEIGHT, format=vapoursynth.YUV420P8, length=length, fpsnum=25)
clip = core.std.ModifyFrame(blank, blank, read)
pyramid = core.mv.Super(clip, pel=2)
backward, forward = (core.mv.Analyse(pyramid, isb=isb, blksize=16, overlap=8) for isb in (True, False))
core.mv.FlowFPS(clip, pyramid, backward, forward, num=50, den=1).output(sys.stdout.buffer, y4m=True)
