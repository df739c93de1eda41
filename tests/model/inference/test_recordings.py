"""Recordings keep their length, rate and sound, and what does not is named."""

import os
import re

import av
import numpy as np
import pytest
from PIL import Image

import adaconv
from adaconv import AdaconvError, VideoOptions
from adaconv.cli import app
from adaconv.video.reading import decoding
from adaconv.video.writing import muxing, stores
from tests.clips import decode, encode, error, ffmpeg, pan
from tests.model.inference.conftest import SIZE, TRUTH, positions, retimed
from tests.model.inference.test_long_jobs import Counting
from tests.recordings import B_FRAMES, HEVC, JPEGS, copied, joined, pitches, stamped, with_tone

MPEG2 = ("-c:v", "mpeg2video", "-q:v", "2", "-bf", "2")
DOUBLED = [*range(39), 38]  # the places in TRUTH of TRUTH[::2], doubled
POINTER = "version https://git-lfs.github.com/spec/v1\noid sha256:" + 64 * "0" + "\nsize 12345\n"


def rate_of(path):
    with av.open(path) as container:
        return container.streams.video[0].average_rate


def test_timestamps_in_decoding_order(tmp_path, blend, caplog):
    out = retimed(copied(encode(tmp_path / "a.avi", TRUTH[::2], codec=B_FRAMES), ".mp4"), interpolator=blend)
    assert positions(out)[::2] == DOUBLED[::2] and rate_of(out) == 60 and not caplog.records


@pytest.mark.parametrize(
    ("suffix", "codec", "given", "rate"),
    [
        (".h264", B_FRAMES, None, 120),
        (".hevc", HEVC, None, 120),
        (".h264", B_FRAMES, 10, 20),
        (".m2v", MPEG2, 10, 20),
        (".mjpeg", JPEGS, None, 50),
        (".mjpeg", JPEGS, 15, 30),
    ],
)
def test_a_bare_stream_has_its_headers_rate_or_the_given_one(tmp_path, blend, caplog, suffix, codec, given, rate):
    out = retimed(encode(tmp_path / f"a{suffix}", TRUTH[:12], rate=60, codec=codec), ".mp4", blend, input_fps=given)
    assert (rate_of(out), len(decode(out, SIZE))) == (rate, 24) and not caplog.records
    with pytest.raises(AdaconvError, match="has its own timing"):
        retimed(out, ".mkv", input_fps=10)


@pytest.mark.parametrize(
    ("suffix", "offset", "options"),
    [(".ts", 0, {}), (".ts", 30, {}), (".vob", 0, {}), (".mpg", 3600, {}), (".ts", 0, {"slow": 2})],
)
def test_joined_recordings_follow_each_other(tmp_path, blend, caplog, suffix, offset, options):
    parts = [
        with_tone(
            tmp_path / f"{number}{suffix}",
            TRUTH[20 * number : 20 * number + 20 : 2],
            400 + 300 * number,
            *("-c:a", "ac3" if suffix == ".vob" else "aac" if suffix == ".ts" else "mp2"),
            *("-output_ts_offset", offset * number),
            codec=B_FRAMES if suffix == ".ts" else MPEG2,
        )
        for number in range(2)
    ]
    out = retimed(joined(tmp_path / f"in{suffix}", *parts), interpolator=blend, **options)
    assert positions(out)[::2] == DOUBLED[::2] and not caplog.records
    assert pitches(out, options.get("slow", 1) * np.array([0.2, 0.85, 1.15, 1.85, 2.3])) == [4, 4, 7, 7, 0]


@pytest.mark.parametrize(
    ("second", "warning"),
    [(("-ar", 48000), ""), (("-c:a", "ac3"), "and should from 0.00"), (("-mpegts_start_pid", 512), "goes on in video")],
)
def test_a_second_recording_of_another_kind_is_right_or_named(tmp_path, blend, caplog, second, warning):
    first = with_tone(tmp_path / "a.ts", TRUTH[:20:2], 400, "-c:a", "aac")
    source = joined(tmp_path / "in.ts", first, with_tone(tmp_path / "b.ts", TRUTH[20::2], 700, "-c:a", "aac", *second))
    out = retimed(source, interpolator=blend)
    assert warning in caplog.text if warning else pitches(out, [0.2, 0.8, 1.2, 1.8]) == [4, 4, 7, 7]


@pytest.mark.parametrize(("seconds", "frames"), [([0], 2), ([*np.arange(10) / 10, 3], 62)])
def test_fields_keep_the_length_of_one_frame_and_of_a_pause(tmp_path, blend, caplog, seconds, frames):
    source = stamped(tmp_path / "in.mp4", TRUTH[: len(seconds)], seconds)
    assert len(decode(retimed(source, interpolator=blend, deinterlace=True), SIZE)) == pytest.approx(frames, rel=0.04)
    assert not caplog.records


def test_a_stopped_job_on_joined_recordings_continues(tmp_path):
    part = with_tone(tmp_path / "part.ts", np.concatenate([TRUTH, TRUTH[-2::-1]])[:, :48, :64], 400)
    source = joined(tmp_path / "in.ts", part, part)
    with pytest.raises(KeyboardInterrupt):
        retimed(source, interpolator=Counting(120))
    resumed = decode(retimed(source, interpolator=Counting()), (64, 48))
    assert np.array_equal(resumed, decode(retimed(source, ".mkv", Counting()), (64, 48))) and len(resumed) == 316


@pytest.mark.parametrize("suffix", [".mp4", ".ts"])
def test_a_real_pause_stays_a_pause(tmp_path, blend, caplog, suffix):
    """In a transport stream, only the sound tells it from a join."""
    silent = stamped(tmp_path / "a.mkv", TRUTH[:6, :48, :64], [0, 0.2, 0.4, 12, 12.2, 12.4])
    sound = ("-f", "lavfi", "-i", "sine=d=12.6") if suffix == ".ts" else ()
    ffmpeg("-i", silent, *sound, "-c:v", "copy", source := tmp_path / f"in{suffix}")
    frames = adaconv.interpolate_video(source, tmp_path / "out.mp4", interpolator=blend).frames
    assert frames == pytest.approx(126, abs=1) and not caplog.records


@pytest.mark.parametrize(
    ("seconds", "rate"),
    [
        ([*np.arange(19) / 60, 2], 120),
        (np.arange(20) / 30 + np.random.default_rng(0).uniform(0, 0.012, 20), 60),
        ([0, 0.5, 1, *(1.5 + np.arange(17) / 50)], 100),
    ],
    ids=["screen", "webcam", "late start"],
)
def test_a_factor_counts_from_the_motion_and_keeps_every_original(tmp_path, blend, seconds, rate):
    source = stamped(tmp_path / "in.mp4", TRUTH[::2], seconds)
    out = retimed(source, interpolator=blend, crf=0)
    made = decode(out, SIZE)
    found = [min(range(len(made)), key=lambda i: error(made[i], frame)) for frame in decode(source, SIZE)]
    assert rate_of(out) == rate and all(map(np.array_equal, made[found], decode(source, SIZE)))
    assert np.array(found) / rate == pytest.approx(np.subtract(seconds, seconds[0]), abs=0.013)
    assert np.diff(found)[4:-1].tolist() == 14 * [2]


@pytest.mark.parametrize("announced", [False, True])
def test_sound_that_begins_late_is_kept(tmp_path, blend, caplog, announced):
    frames = pan(1, 40, (1, 0), (64, 48))
    if announced:
        late = ("-itsoffset", 8, "-f", "lavfi", "-i", "sine=500:d=2", "-c:v", "copy", "-c:a", "aac")
        ffmpeg("-i", encode(tmp_path / "a.mp4", frames, rate=4), *late, source := tmp_path / "in.ts")
    else:
        sound = ("-c:a", "aac", "-output_ts_offset", 8, "-tables_version", 1)
        second = with_tone(tmp_path / "b.ts", frames[32:], 500, *sound, rate=4, codec=("-bf", "0"))
        source = joined(tmp_path / "in.ts", encode(tmp_path / "a.ts", frames[:32], rate=4), second)
    out = retimed(source, interpolator=blend)
    assert len(decode(out, SIZE)) == 80 and pitches(out, [7.7, 8.3, 9.7]) == [0, 5, 5] and not caplog.records


def test_a_git_lfs_pointer_is_called_one(tmp_path):
    for name in ("in.mp4", "1.png", "2.png", "model.safetensors"):
        (tmp_path / name).write_text(POINTER)
    for call in (
        lambda: retimed(tmp_path / "in.mp4"),
        lambda: retimed(tmp_path / "%d.png"),
        lambda: adaconv.interpolate_images(tmp_path / "1.png", tmp_path / "2.png", tmp_path / "out.png"),
        lambda: adaconv.Interpolator(tmp_path),
        lambda: adaconv.build_dataset(tmp_path / "in.mp4", tmp_path / "data", workers=1),
    ):
        with pytest.raises(AdaconvError, match=r"Git LFS pointer.*`git lfs pull`"):
            call()


def test_every_file_of_a_folder_that_may_be_a_video_gets_a_verdict(tmp_path, blend):
    for name, codec in (("a.h264", B_FRAMES), ("b.vob", MPEG2), ("c.mp4", B_FRAMES)):
        encode(tmp_path / "in" / name, TRUTH[:3], codec=codec)
    (tmp_path / "in/c.mp4").rename(tmp_path / "in/c")
    for name in ("README", "notes.txt", "broken.r3d"):
        (tmp_path / "in" / name).write_text("words")
    done = adaconv.interpolate_folder(tmp_path / "in", tmp_path / "out", VideoOptions(input_fps=10), interpolator=blend)
    assert {path.name: result.rate for path, result in done.written.items()} == {"a.mp4": 20, "b.mp4": 60, "c.mp4": 60}
    assert [path.name for path in done.failed] == ["broken.r3d"]


@pytest.mark.parametrize("related", [True, False])
def test_a_stray_video_hides_no_sequence_and_photos_hide_no_video(tmp_path, blender, caplog, related):
    encode(tmp_path / "in/preview.mp4", TRUTH[:2])
    Image.fromarray(TRUTH[0, :50]).save(tmp_path / "in/poster_v2.jpg")
    if related:
        (tmp_path / "in/logs").mkdir()
        (tmp_path / "in/logs/render.out").write_text("done")
    for number in range(3):
        Image.fromarray(TRUTH[number] if related else pan(number, 1, size=SIZE)[0]).save(tmp_path / f"in/{number}.png")
    flags = ["--model", str(blender), "--kernel-stride", "8"]
    app(["interpolate", str(tmp_path / "in"), "-o", f"{tmp_path}/out/", *flags], standalone_mode=False)
    expected = {f"{n:06d}.png" for n in range(1, 7)} if related else {"preview.mp4", ".adaconv-done.json"}
    assert set(os.listdir(tmp_path / "out")) == expected and ("passing over preview.mp4" in caplog.text) == related


@pytest.mark.parametrize(
    ("codec", "stored", "width", "full"),
    [("png", "rgb24", 192, "yuv444p"), ("png", "rgb24", 191, "yuv444p"), ("prores", "yuv422p10le", 192, "yuv422p10le")],
)
def test_the_default_plays_everywhere_and_a_flag_keeps_full_colour(tmp_path, blend, codec, stored, width, full):
    source = encode(tmp_path / "in.mov", TRUTH[:2, :, :width], pixel_format=stored, codec=("-c:v", codec))
    for keep, expected in ((False, ("yuv420p", 192)), (True, (full, width))):
        with av.open(out := retimed(source, interpolator=blend, full_colour=keep, overwrite=True)) as container:
            stream = container.streams.video[0]
            assert (stream.format.name, stream.width) == expected and (keep or stream.profile in ("High", "Main"))
        assert error(decode(out, (expected[1], SIZE[1]))[0, :, :width], TRUTH[0, :, :width]) < 3


def test_reading_back_finds_lost_frames_and_sound(tmp_path, blend, caplog, monkeypatch):
    source, finish = with_tone(tmp_path / "in.mp4", TRUTH[:20, :48, :64], 400), stores.SegmentStore.finish
    with monkeypatch.context() as patch, pytest.raises(AdaconvError, match="has 40 frames, and should have 41"):
        patch.setattr(stores.SegmentStore, "finish", lambda self: [(path, n + 1) for path, n in finish(self)])
        retimed(source, interpolator=blend)
    assert not (tmp_path / "out.mp4").exists()
    monkeypatch.setattr(muxing, "carry", lambda *_: {"c": "aac", "filter": "atrim=0:1"})
    retimed(source, interpolator=blend)
    assert re.search(r"audio track 1 plays from \S+ to 1\.0\d s, and should from 0.00 to 2\.0", caplog.text)
    frames = decoding._frames
    monkeypatch.setattr(decoding, "_frames", lambda *a: (one for one, _ in zip(frames(*a), range(10), strict=False)))
    retimed(source, ".gif", blend)
    assert "The result has 20 frames, but the packets" in caplog.text and "imply 40" in caplog.text


def test_a_source_that_is_cut_short_is_named(tmp_path, blend, caplog):
    source = encode(tmp_path / "in.mp4", TRUTH, "-movflags", "+faststart", "-g", 1, rate=10)
    os.truncate(source, source.stat().st_size // 2)
    retimed(source, interpolator=blend)
    assert "is cut short" in caplog.text and "of the 4.0 s" in caplog.text


def test_absurd_jobs_are_refused_at_once(tmp_path):
    glitch = stamped(tmp_path / "a.mkv", TRUTH[:6], [0, 0.04, 0.08, 0.12, 0.16, 360_000])
    days = stamped(tmp_path / "b.mkv", TRUTH[:6], 3600 * np.arange(6))
    Image.new("1", (16000, 9000)).save(huge := tmp_path / "1.png")
    os.link(huge, tmp_path / "2.png")
    for call, message in (
        (lambda: retimed(glitch, interpolator=Counting(1)), r"one frame for 100\.0 hours, from 0\.2 s on"),
        (lambda: retimed(days, interpolator=Counting(1), fps=1000), "the limit is 12,000,000"),
        (lambda: retimed(tmp_path / "%d.png", interpolator=Counting(1)), "too large, at 16000x9000"),
        (lambda: adaconv.interpolate_images(huge, huge, tmp_path / "out.png"), "too large, at 16000x9000"),
    ):
        with pytest.raises(AdaconvError, match=message):
            call()
    assert len(decode(retimed(glitch, interpolator=Counting(), duration=0.2), SIZE)) == 10
