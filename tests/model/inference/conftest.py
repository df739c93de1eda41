import numpy as np
import pytest

import adaconv
from adaconv import VideoOptions
from tests.clips import decode, error, ffmpeg, pan

SIZE = (192, 112)
TRUTH = pan(1, 40, (2, 0), SIZE)


def retimed(source, suffix=".mp4", interpolator=None, **options):
    out = source.with_name(f"out{suffix}")
    adaconv.interpolate_video(source, out, VideoOptions(**{"crf": 4} | options), interpolator=interpolator)
    return out


def positions(path, truth=TRUTH):
    """Which true frame each frame of the video shows; -1 if it is like none."""
    errors = [[error(frame[8:-8, 16:-16], true[8:-8, 16:-16]) for true in truth] for frame in decode(path, SIZE)]
    return [int(np.argmin(row)) if min(row) < 4 else -1 for row in errors]


def beep_time(path):
    samples = np.frombuffer(
        ffmpeg("-i", path, "-af", "aresample=8000:async=1:first_pts=0", "-ac", 1, "-f", "s16le", "-"), "<i2"
    )
    return np.argmax(np.abs(samples) > 2000) / 8000, len(samples) / 8000


class Blend(adaconv.Interpolator):
    """In place of the network, where a test is about containers, codecs and timing."""

    def between(self, first, last):
        return lambda t: first + t * (last - first)


@pytest.fixture(scope="session")
def blend():
    return Blend()
