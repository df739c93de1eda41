"""A patch must be what a player shows at that place."""

import numpy as np
import pytest

from adaconv.video.pixels.picture import Picture
from adaconv.video.reading.decoding import open_video, scaled_size
from tests.clips import decode, encode, error, ffmpeg, pan


def pictures(path):
    with open_video(path) as video:
        size = scaled_size(video.info, 720)
        return [Picture(frame.data, video.info.orientation, size) for frame in video.frames]


def assert_matches_ffmpeg(path, size, tolerance=1.5):
    ours, truth = pictures(path)[1], decode(path, size)[1]
    assert ours.size == size
    for x, y in ((0, 0), (301, 177), (size[0] - 150, size[1] - 150)):
        assert error(ours.patch(x, y, 150, 150), truth[y : y + 150, x : x + 150]) < tolerance


@pytest.mark.parametrize(
    ("size", "options", "pixel_format", "scaled"),
    [
        ((1280, 720), (), "yuv420p", (1280, 720)),
        ((1920, 1080), ("-vf", "scale=out_color_matrix=bt709", "-colorspace", "bt709"), "yuv420p", (1280, 720)),
        ((854, 480), ("-vf", "scale=out_range=pc", "-color_range", "pc"), "yuv420p", (1280, 720)),
        ((320, 240), (), "yuv422p10le", (960, 720)),
        ((321, 243), (), "yuv444p", (952, 720)),
        ((360, 288), ("-vf", "setsar=64/45"), "yuv420p", (1280, 720)),
        ((240, 426), (), "gray", (720, 1280)),
    ],
)
def test_scaling_and_colour(tmp_path, size, options, pixel_format, scaled):
    clip = encode(tmp_path / "clip.mp4", pan(1, 2, size=size), *options, pixel_format=pixel_format)
    assert_matches_ffmpeg(clip, scaled)


@pytest.mark.parametrize(("codec", "pixel_format"), [("png", "rgb24"), ("png", "rgb48be"), ("rawvideo", "uyvy422")])
def test_packed_pixel_formats(tmp_path, codec, pixel_format):
    clip = encode(tmp_path / "clip.mov", pan(1, 2), pixel_format=pixel_format, codec=("-c:v", codec))
    assert_matches_ffmpeg(clip, (1280, 720))


@pytest.mark.parametrize("degrees", [0, 90, 180, 270])
@pytest.mark.parametrize("mirror", [(), ("-display_hflip",)])
def test_rotation_and_mirroring(tmp_path, videos, degrees, mirror):
    ffmpeg(
        "-display_rotation",
        degrees,
        *mirror,
        "-i",
        videos / "pan-0.mp4",
        "-frames:v",
        2,
        "-c",
        "copy",
        tmp_path / "a.mp4",
    )
    assert_matches_ffmpeg(tmp_path / "a.mp4", (720, 1280) if degrees % 180 else (1280, 720), tolerance=2)


@pytest.mark.parametrize("transfer", ["smpte2084", "arib-std-b67"])
def test_hdr_gives_back_the_sdr_picture_it_was_made_from(tmp_path, transfer):
    frames = pan(2, 2, size=(1280, 720)) // 4 + 70  # under the knee of the tone curve
    to_hdr = f"format=gbrp,zscale=tin=bt709:pin=bt709:t={transfer}:p=bt2020:m=bt2020nc:r=tv:npl=203"
    clip = encode(tmp_path / "hdr.mp4", frames, "-vf", to_hdr, pixel_format="yuv420p10le")
    assert error(pictures(clip)[0].rgb(), frames[0]) < 3 < error(decode(clip, (1280, 720))[0], frames[0])


def test_hdr_highlights_stay_distinct(tmp_path):
    ramp = np.broadcast_to(np.linspace(100, 190, 426).astype(np.uint8)[:, None], (2, 240, 426, 3))  # to 950 cd/m2
    clip = encode(tmp_path / "hdr.mp4", ramp, "-vf", "setparams=color_trc=smpte2084", pixel_format="yuv420p10le")
    levels = pictures(clip)[0].rgb()[100, ::160, 1].astype(int)
    assert (np.diff(levels) > 0).all() and levels[-1] > 240
