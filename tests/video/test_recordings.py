"""Each frame gets its true time, in every container, and damage is known."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from adaconv.errors import UnusableVideo
from adaconv.video.reading.decoding import open_video
from adaconv.video.reading.footage import _has_packets_of_fields, open_footage
from adaconv.video.reading.pacing import moving_rate, places
from tests.clips import decode, encode, ffmpeg, pan
from tests.recordings import B_FRAMES, HEVC, JPEGS, copied, joined, without_packets

FRAMES = pan(1, 24, (1, 0), (96, 64))
CODECS = {
    "h264": B_FRAMES,
    "hevc": HEVC,
    "mpeg4": ("-c:v", "mpeg4", "-bf", "2"),
    "mpeg2": ("-c:v", "mpeg2video", "-bf", "2"),
    "vp9": ("-c:v", "libvpx-vp9", "-deadline", "realtime"),
}
# A codec, the container that it is encoded into, and those that it is then copied to.
MATRIX = [
    "h264 .mp4 .mkv .ts .flv .avi",
    "h264 .avi .mp4 .mov",
    "h264 .h264 .mp4",
    "hevc .mkv .mp4 .ts .hevc",
    "mpeg4 .avi .mp4 .m4v",
    "mpeg2 .mpg .ts .m2v .vob",
    "vp9 .webm .mp4 .ivf",
]


def frames_of(path, **options):
    with open_video(path, **options) as video:
        return list(video.frames)


@pytest.mark.parametrize("row", MATRIX)
def test_count_rate_and_duration_survive_every_remux(tmp_path, row):
    codec, first, *others = row.split()
    source = encode(tmp_path / f"a{first}", FRAMES, rate=60, codec=CODECS[codec])
    for path in [source, *(copied(source, suffix) for suffix in others)]:
        footage, count = open_footage(path), len(decode(path, (16, 16)))
        times = [float(frame.time - footage.first.time) for frame in footage.frames(Fraction(0))]
        assert times == pytest.approx(np.arange(count) / 60, abs=1.1e-3), path.name
        assert moving_rate(footage.times, footage.info.rate, 2) == 60, path.name
        assert footage.length == pytest.approx(count / 60, abs=1 / 59), path.name


def test_matroska_may_reorder_more_deeply_part_way_and_may_be_joined(tmp_path):
    for name, codec in (("a.ts", (*B_FRAMES, "-bf", "0")), ("b.ts", B_FRAMES)):
        encode(tmp_path / name, np.concatenate([FRAMES, FRAMES]), rate=10, codec=codec)
    (tmp_path / "list.txt").write_text("file a.ts\nfile b.ts\n")
    ffmpeg("-f", "concat", "-i", tmp_path / "list.txt", "-c", "copy", deeper := tmp_path / "c.mkv")
    part = copied(tmp_path / "b.ts", ".mkv")
    for footage in map(open_footage, (deeper, joined(tmp_path / "d.mkv", part, part))):
        times = [float(frame.time - footage.first.time) for frame in footage.frames(Fraction(0))]
        assert times == pytest.approx(np.arange(96) / 10, abs=1e-3) and footage.length == pytest.approx(9.6)


def test_frames_that_do_not_decode_leave_the_others_their_times(tmp_path):
    source = encode(tmp_path / "a.mp4", np.concatenate([FRAMES, FRAMES]), "-g", 12, codec=B_FRAMES)
    cut = copied(source, ".ts", "-bsf:v", "noise=drop=eq(n\\,0)")  # the first key frame
    times = [frame.time for frame in frames_of(cut)]
    assert np.diff(times).tolist() == 35 * [Fraction(1, 30)]


@pytest.mark.parametrize(("lost", "damaged"), [(12, range(12, 24)), (0, range(12)), (23, [23])])
def test_lost_packets_damage_hevc_until_the_next_key_frame(tmp_path, lost, damaged):
    noisy = np.concatenate([pan(seed, 1, size=(256, 160)) for seed in range(30)])
    source = encode(tmp_path / "a.ts", noisy, "-g", 12, "-bf", 0, codec=HEVC)
    if lost == 0:
        source, damaged = joined(tmp_path / "b.ts", source, without_packets(source, 0)), [30 + i for i in damaged]
    else:
        source = without_packets(source, lost)
    assert [frame.index for frame in frames_of(source) if frame.damaged] == list(damaged)
    assert not any(frame.damaged for frame in frames_of(source, as_format_2=True))


def test_a_join_is_no_damage(tmp_path):
    part = encode(tmp_path / "a.ts", FRAMES[:23], codec=HEVC)
    frames = frames_of(joined(tmp_path / "b.ts", part, part))
    assert len(frames) == 46 and not any(frame.damaged for frame in frames)
    assert [frame.time for frame in frames[:23]] == [frame.time for frame in frames[23:]]


def test_one_jpeg_is_a_picture_and_several_are_a_video(tmp_path):
    source = encode(tmp_path / "a.mjpeg", FRAMES[:3], codec=JPEGS)
    assert len(frames_of(source)) == 3
    ffmpeg("-i", source, "-frames:v", 1, "-c", "copy", tmp_path / "one.mjpeg")
    for path in (tmp_path / "one.mjpeg", source.rename(tmp_path / "with-depth.jpg")):
        with pytest.raises(UnusableVideo, match="not a video"):
            frames_of(path)


@pytest.mark.parametrize(("suffix", "codec"), [(".h264", "libx264"), (".mjpeg", "mjpeg")])
def test_a_video_that_is_too_large_is_called_so(tmp_path, suffix, codec):
    size = ("-f", "lavfi", "-i", "color=s=8192x4400", "-frames:v", 2)
    ffmpeg(*size, "-c:v", codec, "-preset", "ultrafast", path := tmp_path / f"a{suffix}")
    with pytest.raises(UnusableVideo, match=r"too large \(8192x4400"):
        frames_of(path)


@given(st.sampled_from([15, 24, 25, 30, 50, 60]), st.integers(0, 1000))
def test_jitter_changes_neither_the_rate_nor_the_even_steps(rate, seed):
    times = np.arange(120) / rate + np.random.default_rng(seed).uniform(-0.006, 0.006, 120)
    assert moving_rate(times - times[0], Fraction(1000), 2) == rate
    assert places(times - times[0], 1 / rate / 2, 2).tolist() == list(range(0, 240, 2))


@given(st.lists(st.sampled_from([1 / 240, 1 / 60, 1 / 30, 0.1, 7]), min_size=1, max_size=200), st.integers(1, 4))
def test_every_frame_has_a_place_of_its_own_near_its_time(intervals, parts):
    times = np.cumsum([0, *intervals])
    tick = float(1 / moving_rate(times, Fraction(25), parts) / parts)
    found = places(times, tick, parts)
    assert (np.diff(found) > 0).all() and np.abs(found * tick - times).max() <= max(0.25, tick)


@pytest.mark.parametrize(
    ("intervals", "stated", "rate"),
    [
        ([1 / 60] * 29 + [5], "1860/331", 60),
        ([1 / 60] * 29 + [1] * 1000, 1, 60),
        ([1 / 30] * 5000 + [0.004] * 8 + [1 / 30] * 5000, 30, 30),  # a burst, as after a stall
        (([1001 / 30000] * 9 + [1001 / 15000]) * 20, 27, "30000/1001"),
        ([2002 / 60000, 3003 / 60000] * 300, "30000/1001", "24000/1001"),  # soft telecine
        ([1000 / 22899] * 80, "22899/1000", "22899/1000"),
        ([1 / 30] * 30 + [0.946] + [0.003] * 29 + [1 / 30] * 30, 30, 30),  # a second that arrived at once
        ([1 / 24] * 24 + [1 / 30] * 30, 27, 30),
        ([1 / 50] * 500 + [1 / 60] * 600, 55, 60),
        ([2] * 5, "1/2", "1/2"),
    ],
)
def test_the_rate_is_that_of_the_motion(intervals, stated, rate):
    assert moving_rate(np.cumsum([0, *intervals]), Fraction(stated), 2) == Fraction(rate)


def test_two_packets_to_a_frame_are_fields():
    frames = np.arange(9) / 25
    assert _has_packets_of_fields(np.arange(99) / 50, frames) and not _has_packets_of_fields(np.arange(99) / 25, frames)
