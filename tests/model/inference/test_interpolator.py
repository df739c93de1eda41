"""Frames between two images."""

import os
import subprocess
import sys
from fractions import Fraction
from unittest.mock import Mock

import cv2
import numpy as np
import pytest
from PIL import Image, ImageOps

import adaconv
from adaconv import AdaconvError, InferenceOptions, Interpolator
from adaconv.model.aligned import family
from adaconv.model.model_files import DEFAULT_MODEL
from adaconv.video.pixels import images
from tests.clips import cli, encode, error, pan, texture


def test_the_shipped_model_is_small_and_beats_its_own_alignment_on_real_video():
    from adaconv.demo import BUNNY, clip

    mean = adaconv.evaluate(clip(BUNNY), baselines=["flow warp"], limit=2).mean
    assert mean["model"].psnr > mean["flow warp"].psnr and DEFAULT_MODEL.stat().st_size <= 5e6


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_between_takes_any_floats_and_keeps_them_though_the_caller_reuses_its_buffers(dtype):
    frames = pan(1, 3, (3, 1), (96, 64))[..., [0, 1, 2, 0, 1]] / 255  # further channels are carried along
    buffers = frames[::2].astype(dtype)
    at = Interpolator().between(*buffers)
    buffers[:] = 0
    assert np.abs(at(Fraction(1, 2)) - frames[1]).mean() < 0.01


def test_a_subclass_can_treat_a_videos_frames_as_plain_arrays(tmp_path):
    class Measuring(Interpolator):
        def between(self, first, last):
            changes.append(round(abs(first - last).mean(), 3))
            return super().between(first, last)

    changes = []
    adaconv.interpolate_video(encode(tmp_path / "a.mp4", pan(1, 3)), tmp_path / "b.mp4", interpolator=Measuring())
    assert len(changes) == 2 and all(type(change) is np.float32 for change in changes)


def test_memory_that_opencv_lacks_counts_as_any_other(monkeypatch):
    def too_large(*_):
        return cv2.resize(np.zeros((2, 2, 4), np.float32), (2**24, 2**24))

    monkeypatch.setattr(family.AlignedPair, "frame", too_large)
    with pytest.raises(AdaconvError, match="even in small tiles"):
        Interpolator()(*pan(1, 2, (3, 1), (96, 64)))


@pytest.mark.parametrize(("quality", "size"), [("balanced", (451, 402)), ("fast", (90, 901))])
def test_tiles_leave_no_seam(monkeypatch, quality, size):
    first, _, last = pan(2, 3, (3, 2), size).astype(np.float32) / 255
    model = Interpolator(options=InferenceOptions(precision="float32", quality=quality))
    whole = model(first, last)
    monkeypatch.setattr(family, "TILE_PIXELS", size[0] * size[1] // 3)
    assert np.abs(model(first, last) - whole).max() < 0.5 / 255


@pytest.mark.parametrize("shape", [(1, 1), (7, 300, 1), (33, 17, 2), (50, 70, 3), (65, 65, 4)])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float64])
@pytest.mark.parametrize("quality", ["fast", "balanced"])
def test_shape_and_type_are_kept_and_a_still_scene_stays(shape, dtype, quality):
    white = 1 if dtype == np.float64 else np.iinfo(dtype).max
    frame = np.full(shape, 0.6 * white).astype(dtype)
    result = adaconv.interpolate(frame, frame, 0.3, options=InferenceOptions(quality=quality))
    assert (result.shape, result.dtype) == (shape, dtype) and error(result, frame) < 1e-3 * white


def test_midpoint_models_recurse_and_work_at_half_scale(blender):
    black, white = np.zeros((9, 11, 3), np.uint8), np.full((9, 11, 3), 240, np.uint8)
    for options in (InferenceOptions(), InferenceOptions(half_scale=True, kernel_stride=4)):
        model = Interpolator(blender, options)
        assert [model(black, white, t).mean() for t in (0, 0.25, 0.375, 0.5, 1)] == [0, 60, 90, 120, 240]


def test_bad_frames_are_refused():
    frame = np.zeros((8, 8, 3), np.uint8)
    for last, t, message in [
        (frame[1:], 0.5, "different sizes, 8x8 and 8x7"),
        (frame, 1.5, "from 0 to 1"),
        (frame + 255.0, 0.5, "run from 0 to 1"),
        (frame.astype(int), 0.5, "uint8, uint16 or float"),
    ]:
        with pytest.raises(AdaconvError, match=message):
            adaconv.interpolate(frame, last, t)


@pytest.mark.parametrize("suffix", ["jpg", "png", "tiff"])
def test_exif_rotation(tmp_path, suffix):
    for turn in range(1, 9):
        exif = Image.Exif()
        exif[0x0112] = turn
        Image.fromarray(texture(1, 24, 40)).save(path := tmp_path / f"a.{suffix}", exif=exif)
        assert error(images.read_image(path), ImageOps.exif_transpose(Image.open(path))) < 1


def test_image_files_keep_depth_and_alpha_and_inputs_are_safe(tmp_path):
    frames = pan(3, 3, (4, 0), (96, 64))
    deep = np.concatenate([frames, frames[..., :1] // 2 + 128], 3).astype(np.uint16) * 257
    a, b, out = (tmp_path / name for name in ("a.png", "b.png", "out.png"))
    cv2.imwrite(a, deep[0])
    cv2.imwrite(b, deep[2])
    adaconv.interpolate_images(a, b, out)
    result = cv2.imread(out, cv2.IMREAD_UNCHANGED)
    assert result.dtype == np.uint16 and error(result, deep[1]) < 2 * 257
    (tmp_path / "link.png").symlink_to(a)
    with pytest.raises(AdaconvError, match="also an input"):
        adaconv.interpolate_images(a, b, tmp_path / "link.png")
    cv2.imwrite(b, frames[2, :50, :, 0])
    done = cli("interpolate", a, b, "-o", out)
    assert (done.returncode, done.stderr) == (
        1,
        "error: the frames have different sizes, 96x64 and 96x50; resize one\n",
    )
    assert np.array_equal(cv2.imread(out, cv2.IMREAD_UNCHANGED), result)


def test_floats_from_minus_one_are_refused_and_a_small_overshoot_is_not():
    first, last = pan(1, 2, (2, 0), (64, 48)) / np.float32(255)
    with pytest.raises(adaconv.AdaconvError, match="run from 0 to 1, not from -1"):
        adaconv.interpolate(2 * first - 1, 2 * last - 1)
    first[0, :2, 0] = -0.1, 1.1
    assert adaconv.interpolate(first, last).min() >= 0


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork here")
def test_a_used_interpolator_works_in_a_forked_child():
    code = """
import multiprocessing, numpy, torch, adaconv
torch.set_num_threads(2)
frames = numpy.random.default_rng(0).integers(255, size=(2, 256, 256, 3), dtype="uint8")
model = adaconv.Interpolator("pyramid", adaconv.InferenceOptions(device="cpu"))
made = model(*frames)
def differs(): return abs(model(*frames) - made.astype(int)).max() > 1
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert not pool.apply_async(differs).get(30)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("quality", ["draft", "balanced"])
def test_a_side_that_opencv_cannot_warp_gets_one_line(quality):
    frames = np.random.default_rng(0).integers(255, size=(2, 4, 66_000), dtype=np.uint8)
    with pytest.raises(adaconv.AdaconvError, match="side of over 32,766"):
        adaconv.interpolate(*frames, options=adaconv.InferenceOptions(quality=quality))


@pytest.mark.parametrize("failure", [MemoryError(), RuntimeError("could not create a primitive")])
@pytest.mark.parametrize("place", ["interpolator._to_model", "synthesis.synthesise"])
def test_a_lack_of_memory_gets_one_line(monkeypatch, place, failure):
    monkeypatch.setattr(f"adaconv.model.inference.{place}", Mock(side_effect=failure))
    with pytest.raises(adaconv.AdaconvError, match=r"out of memory.*--half-scale"):
        adaconv.interpolate(*pan(1, 2, (2, 0), (64, 48)))
