"""Numbered images and animations, in and out. Pillow and ffmpeg read the results."""

import os

import cv2
import numpy as np
import pytest
from PIL import Image, ImageSequence

import adaconv
from adaconv import AdaconvError, VideoOptions
from tests.clips import encode, error, ffmpeg, pan
from tests.model.inference.conftest import TRUTH, positions


def save(folder, frames, numbers, name="shot_{}.png"):
    folder.mkdir(exist_ok=True)
    for frame, number in zip(frames, numbers, strict=True):
        cv2.imwrite(folder / name.format(number), frame)
    return folder


def sticker(path, delays=8 * [100], **options):
    """A disc that goes once round a circle, on nothing."""
    frames = [Image.fromarray(disc(turn / len(delays))) for turn in range(len(delays))]
    extra = {".gif": {"disposal": 2}, ".webp": {"lossless": True}}.get(path.suffix, {})
    frames[0].save(path, save_all=True, append_images=frames[1:], duration=list(delays), **extra, **options)
    return path


def disc(turn):
    centre = np.rint(32 + 8 * np.array([np.cos(2 * np.pi * turn), np.sin(2 * np.pi * turn)])).astype(int)
    return cv2.circle(np.zeros((64, 64, 4), np.uint8), centre.tolist(), 14, (250, 120, 0, 255), -1)


def read_animation(path):
    with Image.open(path) as image:
        frames = [(np.array(frame.convert("RGBA")), frame.info["duration"]) for frame in ImageSequence.Iterator(image)]
        image.seek(0)
        return np.stack([frame for frame, _ in frames]), [delay for _, delay in frames], image.info.get("loop")


@pytest.mark.parametrize("channels", [1, 3, 4])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_original_frames_come_out_unchanged_to_the_bit_in_natural_order(tmp_path, blend, dtype, channels):
    frames = np.random.default_rng(0).integers(np.iinfo(dtype).max + 1, size=(3, 21, 34, channels), dtype=dtype)[
        [0, 1, 1, 2]
    ]
    adaconv.interpolate_video(save(tmp_path / "in", frames, range(8, 12)), f"{tmp_path}/out/", interpolator=blend)
    names = sorted(os.listdir(tmp_path / "out"))
    assert names == [f"{number:06d}.png" for number in range(1, 9)]
    written = [np.atleast_3d(cv2.imread(tmp_path / "out" / name, cv2.IMREAD_UNCHANGED)) for name in names[::2]]
    assert written[0].dtype == dtype and np.array_equal(written, frames)


def test_a_pattern_at_its_rate_becomes_a_video_and_a_video_a_pattern(tmp_path):
    save(save(tmp_path, TRUTH[:5:2, ..., ::-1], ["09", "10", "11"]), TRUTH[:1], [12], "other_{}.png")
    result = adaconv.interpolate_video(
        tmp_path / "shot_%02d.png", tmp_path / "a.mp4", VideoOptions(input_fps="29.97", crf=4)
    )
    assert positions(tmp_path / "a.mp4") == [0, 1, 2, 3, 4, 4] and str(result.rate) == "60000/1001"
    for frames in (12, 6):  # the second time, none of the first's files is left
        adaconv.interpolate_video(
            tmp_path / "a.mp4", tmp_path / "f%d.png", VideoOptions(factor=frames // 6, overwrite=True)
        )
        assert len(list(tmp_path.glob("f*.png"))) == frames
    assert error(cv2.imread(tmp_path / "f3.png")[..., ::-1], TRUTH[2]) < 4


def test_mistakes_with_sequences_are_named(tmp_path, blend, caplog):
    folder = save(tmp_path / "in", TRUTH[:4], [1, 2, 3, 7])
    adaconv.interpolate_video(folder, f"{tmp_path}/out/", interpolator=blend)
    assert "gap between shot_3.png and shot_7.png" in caplog.text
    for source, out, options, message in [
        (folder, tmp_path / "out", {}, "has files; add --overwrite"),
        (folder, folder / "shot_%d.png", {"overwrite": True}, "also an input"),
        (tmp_path / "none_%d.png", tmp_path / "a.mp4", {}, "no two numbered images"),
        (folder / "shot_1.png", tmp_path / "a.mp4", {}, "still picture"),
        (folder, tmp_path / "a.avi", {}, "must end in"),
        (folder, tmp_path / "a.mp4", {"start": 9}, "past the end"),
        (
            save(tmp_path / "mixed", [TRUTH[0], TRUTH[0, :50]], [1, 2]),
            tmp_path / "a.mp4",
            {},
            "shot_1.png is 192x112, shot_2.png is 192x50",
        ),
    ]:
        with pytest.raises(AdaconvError, match=message):
            adaconv.interpolate_video(source, out, VideoOptions(**options), interpolator=blend)
    assert sorted(os.listdir(tmp_path)) == ["in", "mixed", "out"] and len(os.listdir(folder)) == 4


@pytest.mark.parametrize(("source", "to"), [(".gif", ".webp"), (".webp", ".png"), (".png", ".gif")])
def test_a_looped_sticker_has_twice_the_transparent_frames(tmp_path, source, to):
    adaconv.interpolate_video(
        sticker(tmp_path / f"in{source}", loop=0), out := tmp_path / f"out{to}", VideoOptions(loop=True)
    )
    frames, delays, loop = read_animation(out)
    assert (delays, loop) == (16 * [50], 0)
    for turn, frame in enumerate(frames):
        assert np.mean((frame[..., 3] > 127) != (disc(turn / 16)[..., 3] > 0)) < 0.02
        assert error(frame[30:34, 30:34], (250, 120, 0, 255)) < 4


@pytest.mark.parametrize(
    ("loop", "to", "expected"),
    [({}, ".gif", None), ({}, ".webp", 1), ({"loop": 2}, ".gif", 2), ({"loop": 2}, ".png", 3)],
)
def test_each_delay_and_the_number_of_plays_are_kept(tmp_path, blend, loop, to, expected):
    source = sticker(tmp_path / "in.gif", [40, 200, 60, 10], **loop)  # browsers show the last for 100 ms
    adaconv.interpolate_video(source, tmp_path / f"out{to}", interpolator=blend)
    assert read_animation(tmp_path / f"out{to}")[1:] == ([20, 20, 100, 100, 30, 30, 50, 50], expected)


def test_a_gif_keeps_its_duration_with_no_delay_under_two_hundredths(tmp_path, blend, caplog):
    adaconv.interpolate_video(sticker(tmp_path / "in.gif", [30, 50, 70]), tmp_path / "a.gif", interpolator=blend)
    assert (
        read_animation(tmp_path / "a.gif")[1] == [30, 30, 20, 40, 30] and "1 frames are split into fewer" in caplog.text
    )
    adaconv.interpolate_video(
        encode(tmp_path / "in.mp4", pan(1, 9, size=(64, 48))), tmp_path / "b.gif", interpolator=blend
    )
    assert read_animation(tmp_path / "b.gif")[1] == 15 * [20] and "Writing 50 frames a second" in caplog.text


@pytest.mark.parametrize("suffix", [".mov", ".webm"])
def test_transparency_survives_into_a_video_and_out_of_it(tmp_path, blend, suffix):
    adaconv.interpolate_video(sticker(tmp_path / "in.png"), video := tmp_path / f"a{suffix}", interpolator=blend)
    decoder = ("-c:v", "libvpx-vp9") * (suffix == ".webm")
    frames = np.frombuffer(ffmpeg(*decoder, "-i", video, "-f", "rawvideo", "-pix_fmt", "rgba", "-"), np.uint8)
    assert error(frames.reshape(16, 64, 64, 4)[4, ..., 3], disc(2 / 8)[..., 3]) < 1
    adaconv.interpolate_video(video, tmp_path / "b.png", VideoOptions(factor=1), interpolator=blend)
    assert error(read_animation(tmp_path / "b.png")[0][4, ..., 3], disc(2 / 8)[..., 3]) < 1


def test_a_container_without_transparency_says_so(tmp_path, blend, caplog):
    adaconv.interpolate_video(sticker(tmp_path / "in.png"), tmp_path / "a.mp4", interpolator=blend)
    assert ".mp4 cannot hold transparency" in caplog.text
