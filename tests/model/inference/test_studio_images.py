"""Sequences of EXR, DPX, floating-point TIFF and JPEG. The ffmpeg program writes and reads them here."""

import re

import cv2
import numpy as np
import OpenEXR
import pytest
import tifffile
from PIL import Image, ImageCms

import adaconv
from adaconv import AdaconvError, VideoOptions
from adaconv.cli import app
from tests.clips import decode, encode, error, ffmpeg, pan

WIDTH, HEIGHT = 128, 80
SHOT = pan(1, 5, (2, 0), (WIDTH, HEIGHT))
LINEAR = (SHOT / np.float32(160)) ** 6  # up to about 16
INNER = np.s_[8:-8, 16:-16]


def write_raw(pattern, frames, pixel_format, *options):
    source = ("-f", "rawvideo", "-pix_fmt", pixel_format, "-s", f"{WIDTH}x{HEIGHT}", "-i", "-")
    pattern.parent.mkdir(exist_ok=True)
    ffmpeg(*source, *options, pattern, data=np.ascontiguousarray(frames).tobytes())
    return pattern


def read_raw(pattern, pixel_format, dtype, planes):
    raw = ffmpeg("-i", pattern, "-f", "rawvideo", "-pix_fmt", pixel_format, "-")
    return np.frombuffer(raw, dtype).reshape(-1, planes, HEIGHT, WIDTH)


def read_exr(pattern, planes):
    """As they are decoded, since a conversion would clip them."""
    raw = ffmpeg("-i", pattern, "-f", "rawvideo", "-")
    files = len(list(pattern.parent.glob(re.sub(r"%\d*d", "*", pattern.name))))
    values = np.frombuffer(raw, f"<f{len(raw) // (files * planes * HEIGHT * WIDTH)}")
    return values.reshape(files, planes, HEIGHT, WIDTH).astype(np.float32)


def as_planes(frames):
    """Green, blue, red and any alpha."""
    return frames.transpose(0, 3, 1, 2)[:, [1, 2, 0, 3][: frames.shape[3]]]


@pytest.mark.parametrize("depth", ["half", "float"])
def test_exr_keeps_originals_depth_alpha_and_values_above_one(tmp_path, depth):
    alpha = (SHOT[..., :1] > 110).astype(np.float32)
    truth = as_planes(np.concatenate([LINEAR * alpha, alpha], 3))
    source = write_raw(tmp_path / "in/%d.exr", truth[::2], "gbrapf32le", "-format", depth)
    assert not app(["interpolate", str(source.parent), "-o", f"{tmp_path}/out/"], standalone_mode=False)
    made = read_exr(tmp_path / "out/%06d.exr", 4)
    assert np.array_equal(made[::2], read_exr(source, 4))
    ours, theirs = (frames[1, :, 8:-8, 16:-16] for frames in (made, truth))
    assert theirs.max() > 5 and np.abs(ours - theirs)[:3].sum() < 0.02 * theirs[:3].sum()
    assert error(ours[3], theirs[3]) < 0.02
    is_half = np.array_equal(made[1], made[1].astype(np.float16))
    assert is_half == (depth == "half")


@pytest.mark.parametrize("channels", [1, 3, 4])
def test_floating_point_tiff_does_too(tmp_path, channels):
    truth = np.concatenate([LINEAR - np.float32(0.01), np.ones_like(LINEAR[..., :1])], 3)[..., :channels]
    for number, frame in enumerate(truth[::2]):
        cv2.imwrite(tmp_path / f"in{number}.tif", frame)
    adaconv.interpolate_video(tmp_path / "in%d.tif", tmp_path / "out%d.tiff")
    made = np.array([np.atleast_3d(cv2.imread(tmp_path / f"out{n}.tiff", cv2.IMREAD_UNCHANGED)) for n in range(1, 6)])
    assert np.array_equal(made[::2], truth[::2]) and error(made[1][INNER], truth[1][INNER]) < 0.01


@pytest.mark.parametrize(
    ("pixel_format", "bits", "planes"), [("gbrp10le", 10, 3), ("gbrp12le", 12, 3), ("gbrap16le", 16, 4)]
)
def test_dpx_keeps_originals_depth_and_curve(tmp_path, pixel_format, bits, planes):
    values = np.concatenate([SHOT, SHOT[..., :1] // 2 + 100], 3)[..., :planes]
    truth = as_planes(values.astype("<u2") * 2 ** (bits - 8) + values % 4)
    source = write_raw(tmp_path / "in/%d.dpx", truth[::2], pixel_format)
    for file in source.parent.iterdir():
        data = bytearray(file.read_bytes())
        data[801:803] = 3, 1  # logarithmic, and printing density
        file.write_bytes(data)
    adaconv.interpolate_video(source, f"{tmp_path}/out/")
    made = read_raw(tmp_path / "out/%06d.dpx", pixel_format, "<u2", planes)
    assert np.array_equal(made[::2], truth[::2])
    assert error(made[1, :, 8:-8, 16:-16], truth[1, :, 8:-8, 16:-16]) < 2 ** (bits - 8)
    assert list((tmp_path / "out/000002.dpx").read_bytes()[801:804]) == [3, 1, bits]


def test_original_jpegs_are_copied_and_new_ones_get_their_profile(tmp_path):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    for number, frame in enumerate(SHOT[::2]):
        Image.fromarray(frame).save(tmp_path / f"in{number}.JPG", quality=97, subsampling=0, icc_profile=profile)
    adaconv.interpolate_video(tmp_path / "in%d.JPG", tmp_path / "out%d.jpg")
    assert (tmp_path / "out3.jpg").read_bytes() == (tmp_path / "in1.JPG").read_bytes()
    with Image.open(tmp_path / "out2.jpg") as made:
        assert made.info["icc_profile"] == profile and error(np.asarray(made)[INNER], SHOT[1][INNER]) < 3


@pytest.mark.parametrize("gain", [1e-4, 1000])
def test_motion_is_found_at_any_exposure(tmp_path, gain):
    truth = gain * (pan(1, 3, (6, 0), (WIDTH, HEIGHT)) / np.float32(160)) ** 2
    cv2.imwrite(tmp_path / "a.tif", truth[0])
    cv2.imwrite(tmp_path / "b.tif", truth[2])
    adaconv.interpolate_images(tmp_path / "a.tif", tmp_path / "b.tif", tmp_path / "out.tif")
    assert error(cv2.imread(tmp_path / "out.tif", cv2.IMREAD_UNCHANGED)[INNER], truth[1][INNER]) < 0.01 * gain


def test_two_exr_files_do_not_hide_a_folders_videos(tmp_path):
    write_raw(tmp_path / "in/sky_%d.exr", as_planes(LINEAR[:2]), "gbrpf32le")
    encode(tmp_path / "in/a.mp4", SHOT)
    app(["interpolate", str(tmp_path / "in"), "-o", f"{tmp_path}/out/", "--quality=draft"], standalone_mode=False)
    assert [file.name for file in (tmp_path / "out").glob("[!.]*")] == ["a.mp4"]


def test_linear_values_and_srgb_are_converted_both_ways(tmp_path, blend, caplog):
    source = write_raw(tmp_path / "in/%d.exr", np.full((2, 3, HEIGHT, WIDTH), 0.18, "<f4"), "gbrpf32le")
    adaconv.interpolate_video(source, tmp_path / "out.mp4", interpolator=blend)
    assert error(decode(tmp_path / "out.mp4", (WIDTH, HEIGHT)), 118) < 1 and "clipping those above 1" in caplog.text
    adaconv.interpolate_video(tmp_path / "out.mp4", tmp_path / "%d.exr", interpolator=blend)
    assert error(read_exr(tmp_path / "%d.exr", 3), 0.18) < 0.003


def test_two_exr_images_with_an_infinite_pixel_give_a_finite_third(tmp_path):
    frames = as_planes(LINEAR).copy()
    frames[0, :, 0, :2] = np.inf, np.nan
    write_raw(tmp_path / "%d.exr", frames[:3:2], "gbrpf32le")
    adaconv.interpolate_images(tmp_path / "1.exr", tmp_path / "2.exr", tmp_path / "out.exr")
    (made,) = read_exr(tmp_path / "out.exr", 3)
    assert np.isfinite(made).all() and error(made[:, 8:-8, 16:-16], frames[1, :, 8:-8, 16:-16]) < 0.01


def test_a_damaged_or_unlike_file_is_named_and_the_job_continues_once_it_is_whole(tmp_path, blend):
    source = write_raw(tmp_path / "in/%d.exr", as_planes(LINEAR), "gbrpf32le")
    last = tmp_path / "in/5.exr"
    whole = last.read_bytes()
    ffmpeg("-i", last, "-s", "64x40", tmp_path / "small.exr")
    for data, message in ((whole[:100], "is damaged"), ((tmp_path / "small.exr").read_bytes(), "is 64x40")):
        last.write_bytes(data)
        with pytest.raises(AdaconvError, match=f"5.exr {message}"):
            adaconv.interpolate_video(source, f"{tmp_path}/out/", interpolator=blend)
    last.write_bytes(whole)
    assert adaconv.interpolate_video(source, f"{tmp_path}/out/", VideoOptions(), interpolator=blend).frames == 10


def twice(file, out):
    adaconv.interpolate_images(file, file, out, interpolator=lambda first, _: first, t=0)
    return out


@pytest.mark.parametrize(
    ("values", "dtype", "options", "expected"),
    [
        ((200, 100, 50, 128), "u1", {"extrasamples": [2], "compression": "lzw"}, None),
        ((100, 50, 25, 128), "u1", {"extrasamples": [1]}, (199, 100, 50, 128)),
        ((50000, 20000, 1000), "u2", {"planarconfig": "separate", "byteorder": ">"}, None),
        ((40000, 30000), "u2", {"extrasamples": [2]}, (40000, 40000, 40000, 30000)),
        ((200, 100, 50, 0, 255), "u1", {"extrasamples": [0, 2]}, (200, 100, 50, 255)),
        ((200, 100, 50, 0), "u1", {"extrasamples": [0]}, (200, 100, 50)),
        ((3.5, 0.25, 0.125), "f2", {}, None),
        ((4, 2, 1, 0.5), "f4", {"extrasamples": [2]}, (2, 1, 0.5, 0.5)),
    ],
)
def test_a_tiff_keeps_its_values_and_ours_names_its_alpha(tmp_path, values, dtype, options, expected):
    image = np.full((16, 32, len(values)), values, dtype)
    stored = image.transpose(2, 0, 1) if "planarconfig" in options else image
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="rgb" if len(values) > 2 else "minisblack", **options)
    with tifffile.TiffFile(twice(tmp_path / "a.tif", tmp_path / "b.tif")) as file:
        made, extra = file.asarray(), file.pages.first.extrasamples
    assert made.shape[:2] == (16, 32) and (made == (expected or values)).all()
    assert extra == ((1 if dtype[0] == "f" else 2,) if made.shape[2] == 4 else ())


@pytest.mark.parametrize("pixel_format", ["rgb24", "rgb48le", "yuv420p", "pal8"])
def test_ffmpegs_tiffs_are_read_and_it_reads_ours(tmp_path, pixel_format):
    frames = SHOT[:1] // 64 * 64
    write_raw(tmp_path / "a.tif", cv2.blur(frames[0], (9, 9)), "rgb24", "-pix_fmt", pixel_format)
    theirs, ours = (
        decode(file, (WIDTH, HEIGHT)) for file in (tmp_path / "a.tif", twice(tmp_path / "a.tif", tmp_path / "b.tif"))
    )
    assert error(ours, theirs) < (3 if pixel_format == "yuv420p" else 0.6)


def test_a_tiff_is_turned_upright_and_one_that_is_cut_short_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", SHOT[0], extratags=[(274, "H", 1, 6)])
    assert np.array_equal(tifffile.imread(twice(tmp_path / "a.tif", tmp_path / "b.tif")), np.rot90(SHOT[0], -1))
    (tmp_path / "a.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:15000])
    with pytest.raises(AdaconvError, match="damaged"):
        twice(tmp_path / "a.tif", tmp_path / "c.tif")


def test_an_exr_that_is_cut_short_or_too_large_is_refused_and_integers_keep_their_values(tmp_path, monkeypatch):
    window = {"dataWindow": ((2, 1), (5, 2)), "displayWindow": ((0, 0), (WIDTH - 1, HEIGHT - 1))}
    OpenEXR.File(window, {name: np.full((2, 4), 7, np.uint32) for name in "RGB"}).write(str(tmp_path / "a.exr"))
    made = read_exr(twice(tmp_path / "a.exr", tmp_path / "b.exr"), 3)[0]
    assert (made[:, 1:3, 2:6] == 7).all() and made.sum() == 7 * 24
    data = write_raw(tmp_path / "whole.exr", as_planes(LINEAR[:1]), "gbrpf32le").read_bytes()
    (tmp_path / "half.exr").write_bytes(data[: len(data) // 2])
    with pytest.raises(AdaconvError, match="damaged"):
        twice(tmp_path / "half.exr", tmp_path / "c.exr")
    monkeypatch.setattr("adaconv.video.pixels.images.MAX_IMAGE_PIXELS", 1000)
    with pytest.raises(AdaconvError, match="too large"):
        twice(tmp_path / "whole.exr", tmp_path / "c.exr")
