"""Whole videos. Clips are pans, so the true frame at every time is known."""

import logging
import os
from fractions import Fraction

import av
import numpy as np
import pytest

import adaconv
from adaconv import AdaconvError, VideoOptions
from tests.clips import decode, encode, error, ffmpeg
from tests.model.inference.conftest import SIZE, TRUTH, beep_time, positions, retimed


@pytest.mark.parametrize(
    ("options", "rate", "expected"),
    [
        ({}, 48, [0, 2, 4, 6, 8, 10, 12, 12]),
        ({"factor": 4}, 96, [*range(13), 12, 12, 12]),
        ({"slow": 4}, 24, [*range(13), 12, 12, 12]),
        ({"fps": 32}, 32, [0, 3, 6, 9, 12, 12]),
    ],
)
def test_frames_fall_at_their_times(tmp_path, options, rate, expected):
    out = retimed(encode(tmp_path / "in.mkv", TRUTH[:13:4], rate=24), **options)
    assert positions(out) == expected
    with av.open(out) as container:
        assert container.streams.video[0].average_rate == rate


def test_rates_as_people_write_them():
    assert {VideoOptions(fps=text).rate for text in ("30000/1001", "29.97", 29.97)} == {Fraction(30000, 1001)}
    with pytest.raises(AdaconvError, match="is not a rate"):
        VideoOptions(fps="fast")


def test_nothing_blends_across_a_cut(tmp_path):
    out = retimed(encode(tmp_path / "in.mp4", np.concatenate([TRUTH[:5:2], TRUTH[34::2]])))
    assert positions(out) == [0, 1, 2, 3, 4, 4, 34, 35, 36, 37, 38, 38]


def test_repeats_and_variable_rate_go_by_their_timestamps(tmp_path):
    expected = [*range(11), 10]
    assert positions(retimed(encode(tmp_path / "a/in.mp4", TRUTH[[0, 2, 4, 4, 8, 10]]))) == expected
    gap = encode(tmp_path / "b/in.mp4", TRUTH[:11:2], "-vf", r"select=not(eq(n\,3))", "-fps_mode", "passthrough")
    assert positions(retimed(gap, fps=60)) == expected


def test_a_pause_stays_a_pause(tmp_path):
    assert positions(retimed(encode(tmp_path / "in.mp4", TRUTH[[0] * 6 + [2, 4]]))) == [0] * 11 + [1, 2, 3, 4, 4]


@pytest.mark.parametrize(
    ("pixel_format", "tags"),
    [
        ("yuv420p", "range=tv:colorspace=bt709:color_primaries=bt709:color_trc=bt709"),
        ("yuv420p", "range=pc:colorspace=smpte170m"),
        ("yuv422p10le", "range=tv"),
        ("yuv420p10le", "range=tv:colorspace=bt2020nc:color_primaries=bt2020:color_trc=smpte2084"),
    ],
)
def test_colour_tags_depth_and_original_frames_survive(tmp_path, pixel_format, tags):
    source = encode(
        tmp_path / "in.mp4", TRUTH[:5:2], "-vf", f"format={pixel_format},setparams={tags}", pixel_format=pixel_format
    )
    with av.open(source) as before, av.open(retimed(source, crf=0)) as after:
        old, new = list(before.decode(video=0)), list(after.decode(video=0))
    for name in ("colorspace", "color_primaries", "color_trc"):
        assert getattr(new[0], name) == getattr(old[0], name)
    assert (new[0].format.name, new[0].color_range == 2) == (old[0].format.name, old[0].color_range == 2)
    old, new = ([frame.to_ndarray(format="rgb24") for frame in frames] for frames in (old, new))
    assert error(new[2], old[1]) < (0.01 if pixel_format == "yuv420p" else 1)
    assert new[1].mean((0, 1)) == pytest.approx(np.mean(old[:2], (0, 1, 2)), abs=0.4)


def test_orientation_and_pixel_aspect(tmp_path):
    stored = encode(tmp_path / "stored.mp4", TRUTH[:5:2], "-vf", "setsar=4/3")
    ffmpeg("-display_rotation", 90, "-display_hflip", "-i", stored, "-c", "copy", tmp_path / "in.mp4")
    out = retimed(tmp_path / "in.mp4")
    assert error(decode(out, SIZE[::-1])[0], decode(tmp_path / "in.mp4", SIZE[::-1])[0]) < 2
    with av.open(out) as container:
        assert container.streams.video[0].sample_aspect_ratio == Fraction(3, 4)


@pytest.mark.parametrize(("suffix", "slow"), [(".mp4", None), (".webm", None), (".mkv", 3), (".mp4", 3)])
def test_sound_and_subtitles_stay_in_step(tmp_path, suffix, slow):
    (tmp_path / "a.srt").write_text("1\n00:00:00,500 --> 00:00:00,800\nHello\n")
    silent = encode(tmp_path / "silent.mp4", TRUTH[:4], rate=5)
    beep = ("-f", "lavfi", "-i", "aevalsrc=0.5*sin(2000*t)*gte(t\\,0.5):d=1")
    streams = ("-itsoffset", 0.2, "-i", silent, *beep, "-i", tmp_path / "a.srt", "-c:v", "copy", "-c:a", "flac")
    ffmpeg(*streams, "-output_ts_offset", 7, tmp_path / "in.mkv")
    out, scale = retimed(tmp_path / "in.mkv", suffix, slow=slow), slow or 1
    assert beep_time(out) == pytest.approx((0.5 * scale, scale), abs=0.035 * scale)
    with av.open(out) as container:
        assert next(container.decode(video=0)).time == pytest.approx(0.2 * scale, abs=0.03)
    assert ("00:00:01,500 --> 00:00:02,400" if slow else ",50") in ffmpeg("-i", out, "-f", "srt", "-").decode()
    with av.open(retimed(tmp_path / "in.mkv", slow=2, sound="drop", overwrite=True)) as container:
        assert not container.streams.audio


@pytest.mark.parametrize("order", ["top", "bottom"])
def test_interlaced_input_is_named_and_can_be_deinterlaced(tmp_path, caplog, order):
    source = encode(tmp_path / "in.mp4", TRUTH[:12], "-vf", f"tinterlace=interleave_{order},setfield=prog")
    with caplog.at_level(logging.WARNING):
        retimed(source, factor=1)
    assert "--deinterlace" in caplog.text
    assert positions(retimed(source, deinterlace=True, overwrite=True))[1:-1] == list(range(1, 11))


def test_no_file_is_lost_or_left_half_written(tmp_path):
    source = encode(tmp_path / "-in: 100%.mp4", TRUTH[:3])
    (tmp_path / "out.mp4").write_text("precious")
    with pytest.raises(AdaconvError, match="--overwrite"):
        retimed(source)
    with pytest.raises(AdaconvError, match="also an input"):
        adaconv.interpolate_video(source, source, VideoOptions(overwrite=True))

    class Interrupted(adaconv.Interpolator):
        def between(self, *_):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        retimed(source, overwrite=True, interpolator=Interrupted())
    assert sorted(os.listdir(tmp_path)) == [source.name, "out.mp4"] and (tmp_path / "out.mp4").read_text() == "precious"
    assert len(decode(retimed(source, overwrite=True), SIZE)) == 6


@pytest.mark.slow
def test_the_start_of_every_awkward_file_plays(media, tmp_path, blend, caplog):
    for source in sorted(set((media / "awkward").iterdir()) - {media / "awkward/SOURCES.csv"}):
        options = VideoOptions(crf=40, duration=0.035 if "4k60" in source.name else 0.07)  # about five frames
        out = tmp_path / f"{source.stem}.mp4"
        if source.name == "audio-only.mp4":
            with pytest.raises(AdaconvError, match="no video stream"):
                adaconv.interpolate_video(source, out)
        else:
            frames = adaconv.interpolate_video(source, out, options, interpolator=blend).frames
            assert len(decode(out, (16, 16))) == frames >= 1, source.name
    assert "and should from" not in caplog.text and "imply" not in caplog.text


def test_any_number_of_threads_gives_the_same_video(tmp_path, monkeypatch):
    source, videos = encode(tmp_path / "in.mp4", np.concatenate([TRUTH[:9:3], TRUTH[33::3]])), []
    model = adaconv.Interpolator(options=adaconv.InferenceOptions(precision="float32"))
    for workers in (1, 3):
        monkeypatch.setattr(model, "frames_at_once", lambda *_, workers=workers: workers)
        videos.append(decode(retimed(source, interpolator=model, factor=3, crf=0, overwrite=True), SIZE))
    assert len(videos[0]) == 18 and error(*videos) < 0.01
