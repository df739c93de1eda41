"""Scores, test sets and kernel figures."""

import json

import numpy as np
import pytest
import torch
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import adaconv
from adaconv import AdaconvError, InferenceOptions, Interpolator
from adaconv.cli import app
from adaconv.model.evaluation.baselines import deepflow, interpolate_along
from adaconv.model.evaluation.metrics import score
from tests.clips import cli, encode, pan


def test_metrics_agree_with_scikit_image():
    a, b = pan(1, 2, (1, 0), (80, 60))
    options = {"channel_axis": 2, "gaussian_weights": True, "use_sample_covariance": False}
    assert score(a, b).psnr == pytest.approx(peak_signal_noise_ratio(a, b))
    assert score(a, b).ssim == pytest.approx(structural_similarity(a, b, **options), abs=1e-6)
    off = score(np.zeros((4, 4, 3)), np.full((4, 4, 3), [3, 4, 0]))
    assert (off.rms_error, off.mean_absolute_error) == pytest.approx((5, 7 / 3))


@pytest.mark.parametrize(
    "names",
    [
        ("other-data/S/frame10.png", "other-gt-interp/S/frame10i11.png", "other-data/S/frame11.png"),
        ("S/frame_00.png", "S/frame_01_gt.png", "S/frame_02.png"),
        ("sequences/1/S/im1.png", "sequences/1/S/im2.png", "sequences/1/S/im3.png"),
    ],
)
def test_evaluation_layouts(tmp_path, names):
    frames = pan(4, 3, (3, 0), (160, 96))
    for name, frame in zip(names, frames, strict=True):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(frame).save(tmp_path / name)
    if "sequences" in names[0]:
        (tmp_path / "tri_testlist.txt").write_text("1/S\r\n\r\n")
    found = adaconv.evaluate(tmp_path)
    blend = found.mean["blend"].psnr
    assert blend == pytest.approx(peak_signal_noise_ratio(frames[1], frames[::2].mean(0), data_range=255), abs=0.02)
    assert min(found.mean[method].psnr for method in ("minterpolate", "flow warp", "model")) > blend + 5
    assert max(found.by_flow, key=lambda item: item.pixels).start == 4


def test_deepflow_follows_a_pan_and_is_a_baseline_on_request(blender, tmp_path):
    video = encode(tmp_path / "a.mp4", pan(4, 3, (3, -2), (160, 96)))
    mean = adaconv.evaluate(video, interpolator=Interpolator(blender), baselines=["blend", "deepflow"]).mean
    assert mean["deepflow"].psnr > mean["blend"].psnr + 10
    assert deepflow(*np.zeros((2, 1, 2, 3), np.uint8)).shape == (1, 2, 3)


def test_with_the_true_flow_hidden_pixels_come_from_the_frame_that_shows_them():
    frames, flow = pan(1, 3, (0, 0), (80, 48)), np.zeros((48, 80, 2), np.float32)
    for frame, x in zip(frames, (20, 26, 32), strict=True):
        frame[12:36, x : x + 24] = pan(2, 1, size=(24, 24))[0]
    flow[12:36, 20:44, 0] = 12
    wrong = (interpolate_along(frames[0], frames[2], flow) != frames[1]).any(2)
    assert not wrong[:, 26:].any()  # the square, and what it is about to cover
    assert not wrong[13:35, :23].any()  # of what it has uncovered, the half that takes the background's flow


def test_evaluating_a_video_and_a_validation_split(dataset, blender, tmp_path, tmp_path_factory):
    video = encode(tmp_path / "a.mp4", pan(4, 8, (1, 0), (160, 96)))
    done = cli(
        "evaluate", video, dataset, "--model", blender, "--baselines", "blend", "--json", "--plot", tmp_path / "a.png"
    )
    found = json.loads(done.stdout)
    assert found["triplets"] == 3 + adaconv.inspect(dataset).validation_samples
    assert found["mean"]["model"]["psnr"] == pytest.approx(found["mean"]["blend"]["psnr"], abs=0.1)
    assert Image.open(tmp_path / "a.png").width > 500
    with pytest.raises(AdaconvError, match="holds no standard test set"):
        adaconv.evaluate(tmp_path_factory.mktemp("empty"))


def test_kernel_figures_show_motion_and_occlusion(blender, tmp_path):
    paths = [tmp_path / "a.png", tmp_path / "b.png"]
    for path, frame in zip(paths, pan(5, 2, (16, -8), (200, 160)), strict=True):
        Image.fromarray(frame).save(path)
    inside, entering = adaconv.plot_kernels(*paths, [(100, 80), (2, 80)], tmp_path / "k.png")
    assert np.array(inside.centroids) == pytest.approx(np.array([(-8, 4), (8, -4)]), abs=0.4)
    assert sum(inside.shares) == pytest.approx(1, abs=1e-4) and entering.shares[0] < 0.05
    (kernel,) = adaconv.plot_kernels(*paths, [(0, 0)], tmp_path / "k.png", interpolator=Interpolator(blender))
    assert torch.allclose(torch.tensor(kernel.weights[:, 1, 1]), torch.tensor(0.5))
    with pytest.raises(AdaconvError, match="outside the 200x160"):
        adaconv.plot_kernels(*paths, [(200, 0)], tmp_path / "k.png")


def test_repeats_black_frames_and_cuts_of_a_video_are_left_out_and_counted(blender, tmp_path):
    size, model = (320, 180), Interpolator(blender, InferenceOptions(kernel_stride=8))
    good, other = pan(1, 5, (2, 0), size), pan(2, 3, (2, 0), size)
    frames = np.concatenate([good, good[[4, 4]], other[:1], other, 0 * other[:1].repeat(4, 0)])
    clips = [encode(tmp_path / f"{name}/a.mp4", part) for name, part in (("clean", good), ("flawed", frames))]
    found = adaconv.evaluate(clips, interpolator=model, baselines=["blend"])
    assert (found.triplets, found.left_out) == (2 + 3, {"repeated or black frame": 2, "cut": 2})
    clean, flawed = (found.sequences[f"a.mp4 ({clip.parent})"]["blend"].psnr for clip in clips)
    assert flawed == pytest.approx(clean, abs=0.3)


def test_snu_film_lists_are_read_whole_and_a_missing_file_is_named_first(tmp_path, monkeypatch):
    (folder := tmp_path / "test/GOPRO_test/A").mkdir(parents=True)
    for number, frame in enumerate(pan(4, 3, (3, 0), (64, 48))[[0, 1, 2, 2, 0]]):
        Image.fromarray(frame).save(folder / f"{number}.png")
    (tmp_path / "eval_modes").mkdir()
    for name, starts in (("easy", (0, 2)), ("hard", (0,))):
        lines = [" ".join(f"data/SNU-FILM/test/GOPRO_test/A/{start + i}.png" for i in range(3)) for start in starts]
        (tmp_path / f"eval_modes/test-{name}.txt").write_text("\r\n".join(lines), encoding="utf-8-sig")
    found = adaconv.evaluate(tmp_path, baselines=["blend"])
    assert (found.triplets, list(found.sequences), found.left_out) == (3, ["test-easy", "test-hard"], {})
    first, second, again = (sample.results["blend"].psnr for sample in found.samples)
    assert first == again != second and found.sequences["test-easy"]["blend"].psnr == pytest.approx(
        (first + second) / 2
    )
    assert found.samples[1].name == "test-easy/A/3"
    (folder / "3.png").unlink()
    monkeypatch.setattr(Interpolator, "__call__", None)
    with pytest.raises(AdaconvError, match=r"A/3\.png is missing"):
        adaconv.evaluate([tmp_path / "eval_modes/test-hard.txt", tmp_path / "eval_modes/test-easy.txt"])


def test_a_dataset_gets_a_summary_and_its_videos_on_request(dataset, blender, capsys):
    for flags in ([], ["--videos"]):
        words = ["evaluate", str(dataset), "--model", str(blender), "--baselines", "none", "--limit", "1", *flags]
        app(words, standalone_mode=False)
        printed = capsys.readouterr().out
        assert "Mean" in printed and ("pan-" in printed) == bool(flags) == ("--videos lists" not in printed)
