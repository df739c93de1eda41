"""Frames and sound come at their true times, and no original frame is lost."""

from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import Image, ImageSequence

import adaconv
from adaconv import AdaconvError, VideoOptions
from adaconv.video.writing import encoding, stores
from tests.clips import decode, encode, ffmpeg, pan
from tests.model.inference.conftest import SIZE, retimed

SMALL = (64, 48)


def stamps(path):
    with av.open(path) as container:
        video = container.streams.video[0]
        return sorted(p.pts * video.time_base for p in container.demux(video) if p.pts is not None), video.time_base


@pytest.mark.parametrize(
    ("whole", "factor", "suffix"),
    [*((60, 2, suffix) for suffix in (".mp4", ".mov", ".mkv", ".webm", ".ts")), (24, 5, ".mp4"), (30, 8, ".mp4")],
)
def test_an_ntsc_rate_is_multiplied_exactly(tmp_path, blend, monkeypatch, whole, factor, suffix):
    monkeypatch.setattr(stores, "SEGMENT_FRAMES", 130)
    source = encode(tmp_path / "in.mp4", pan(1, 160 // factor, (1, 0), SMALL), rate=f"{whole}000/1001")
    times, tick = stamps(retimed(source, suffix, blend, factor=factor))
    step = Fraction(1001, 1000 * whole * factor)
    assert len(times) == 160 and max(abs(time - times[0] - n * step) for n, time in enumerate(times)) < tick


def test_the_rounding_of_many_segments_does_not_add_up(tmp_path, blend, monkeypatch):
    monkeypatch.setattr(stores, "SEGMENT_FRAMES", 5)
    source = encode(tmp_path / "in.mp4", pan(1, 8, (1, 0), SMALL), rate="60000/1001")
    times, _ = stamps(retimed(source, ".mp4", blend, factor=8))
    assert set(np.diff(times)) == {Fraction(1001, 480_000)}


def test_an_encoder_that_takes_another_rate_is_found_out(tmp_path, blend, monkeypatch):
    graph = encoding.Encoding.graph
    monkeypatch.setattr(encoding.Encoding, "graph", lambda self, name: graph(encoding.replace(self, rate=61), name))
    with pytest.raises(AdaconvError, match="from their times at 60 fps"):
        retimed(encode(tmp_path / "in.mp4", pan(1, 12, (1, 0), SMALL)), ".mp4", blend)


def test_frames_in_which_only_a_small_light_moves_are_no_repeats(tmp_path, blend):
    frames = np.full((13, 720, 1280, 3), 20, np.uint8)
    for number, frame in enumerate(frames):
        frame[300:302, 100 + 3 * number :][:, :2] = 150
        frame[500:540, 600:640] = 220 if number // 4 % 2 else 20
    source = encode(tmp_path / "in.mp4", frames)
    made = decode(retimed(source, ".mp4", blend, crf=0), (1280, 720))
    assert np.array_equal(made[::2], decode(source, (1280, 720)))


def heard(path):
    """When the sound is loud, and how long it is, in seconds from the file's start."""
    samples = np.frombuffer(
        ffmpeg("-i", path, "-af", "aresample=8000:first_pts=0", "-ac", 1, "-f", "s16le", "-"), "<i2"
    )
    loud = np.flatnonzero(np.abs(samples) > 1500) / 8000
    return loud[0], loud[-1], len(samples) / 8000


def with_sound(folder, sound, *before_pictures):
    pictures = encode(folder / "pictures.mp4", pan(1, 10, (1, 0), SMALL), rate=10)
    ffmpeg(*before_pictures, "-i", pictures, "-f", "lavfi", "-i", sound, "-c:v", "copy", folder / "in.mov")
    return folder / "in.mov"


@pytest.mark.parametrize(("slow", "rate"), [(2, 44_100), (8, 48_000), (8, 8000), (24, 48_000)])
def test_slowed_sound_keeps_its_place_and_its_length(tmp_path, blend, caplog, slow, rate):
    source = with_sound(tmp_path, f"aevalsrc='0.5*sin(5000*t)*between(t,0.5,0.7)':d=1:s={rate}")
    start, end, length = heard(retimed(source, ".mp4", blend, slow=slow))
    assert (start + end) / 2 / slow == pytest.approx(0.6, abs=0.012)
    assert length == pytest.approx(slow, abs=0.15) and "plays from" not in caplog.text


@pytest.mark.parametrize("options", [{}, {"slow": 2}])
def test_a_duration_counts_from_the_first_picture_for_the_sound_too(tmp_path, blend, caplog, options):
    source = with_sound(tmp_path, "sine=d=2", "-itsoffset", 0.6)
    _, end, _ = heard(retimed(source, ".mp4", blend, duration=0.8, **options))
    assert end == pytest.approx(1.4 * options.get("slow", 1), abs=0.06) and "plays from" not in caplog.text


@pytest.mark.parametrize(("suffix", "seconds"), [(".webp", 150), (".png", 150), (".gif", 1400)])
def test_a_long_delay_survives(tmp_path, blend, suffix, seconds):
    first, last = map(Image.fromarray, pan(1, 2, (2, 0), SIZE))
    first.save(tmp_path / "in.webp", save_all=True, append_images=[last], duration=[1000 * seconds, 100], lossless=True)
    adaconv.interpolate_video(tmp_path / "in.webp", tmp_path / f"out{suffix}", VideoOptions(), interpolator=blend)
    with Image.open(tmp_path / f"out{suffix}") as made:
        delays = [frame.convert().info["duration"] for frame in ImageSequence.Iterator(made)]
    assert sum(delays) == 1000 * seconds + 100
