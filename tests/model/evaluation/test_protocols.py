"""Scores as other papers publish them, at any time, on any footage; and mix-ups of finished frames."""

import csv
import json
import shutil
from fractions import Fraction

import cv2
import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import adaconv
from adaconv import AdaconvError
from adaconv.cli import app
from adaconv.model.evaluation.baselines import minterpolate
from adaconv.model.evaluation.layouts import XIPH
from tests.clips import cli, encode, error, ffmpeg, pan, stored

SIZE = (64, 48)
LOSSLESS = {"pixel_format": "gbrp", "codec": ("-c:v", "ffv1")}


def repeat(first, last):
    return first


def save(pattern, frames, start=0):
    for number, frame in enumerate(frames, start):
        file = pattern.parent / pattern.name.format(number)
        file.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(frame).save(file, compress_level=0)


def psnrs(found, method="model"):
    return [sample.results[method].psnr for sample in found.samples]


def ssim_across_colours(a, b):
    """The textbook formula, on the picture as a volume."""
    x, y = a / 255, b / 255
    mx, my, xx, yy, xy = (gaussian_filter(one, 1.5, mode="nearest", radius=5) for one in (x, y, x * x, y * y, x * y))
    top = (2 * mx * my + 1e-4) * (2 * (xy - mx * my) + 9e-4)
    return (top / ((mx**2 + my**2 + 1e-4) * (xx + yy - mx**2 - my**2 + 9e-4))).mean()


def test_as_published_counts_every_triplet_of_atd_12k_and_has_their_ssim(tmp_path):
    moving = pan(1, 3, size=SIZE)
    still = moving[[0, 0, 0]]
    still[1, 0, 0] ^= 1
    for name, frames in (("test_2k_540p/a", moving), ("test_2k_540p/b", still), ("train_10k/c", moving)):
        save(tmp_path / name / "frame{}.png", frames, 1)
    usual = adaconv.evaluate(tmp_path, interpolator=repeat, baselines=[])
    found = adaconv.evaluate(tmp_path, interpolator=repeat, baselines=[], as_published=True)
    assert (usual.triplets, usual.protocol, found.triplets, found.protocol) == (1, "adaconv", 2, "published")
    assert found.sequences["a"]["model"].ssim == pytest.approx(ssim_across_colours(*moving[:2]), abs=1e-6)
    assert usual.mean["model"].ssim != pytest.approx(found.sequences["a"]["model"].ssim, abs=0.01)


def test_xiph_is_resized_and_cropped_and_has_scikit_images_ssim(tmp_path):
    frames = pan(1, 100, (1, 0), (32, 16))
    for video in XIPH:
        save(tmp_path / "netflix" / f"{video}-{{:03d}}.png", frames, 1)
    found = adaconv.evaluate(tmp_path, interpolator=repeat, baselines=[], as_published=True, by_flow=False)
    halved = [cv2.resize(frame, (16, 8), interpolation=cv2.INTER_AREA) for frame in frames]
    for sequence, views in (("Xiph-2K", halved), ("Xiph-4K", frames[:, 4:-4, 8:-8])):
        pairs = [(views[number - 1], views[number - 2]) for number in range(2, 99, 2)]
        result = found.sequences[sequence]["model"]
        assert result.psnr == pytest.approx(np.mean([peak_signal_noise_ratio(*pair) for pair in pairs]))
        assert result.ssim == pytest.approx(
            np.mean([structural_similarity(*pair, channel_axis=2) for pair in pairs]), abs=1e-5
        )
    assert found.triplets == 2 * 8 * 49


def test_x4k_has_seven_frames_in_each_gap(tmp_path):
    frames = pan(1, 33, (1, 0), SIZE)
    save(tmp_path / "Type1/TEST01_003_f0433/{:04d}.png", frames)
    found = adaconv.evaluate(tmp_path, baselines=["blend"], by="t")
    assert list(found.sequences) == ["X4K-2K", "X4K-4K"] and [part.samples for part in found.by["t"]] == [2] * 7
    blends = [(1 - k / 8) * frames[0] + k / 8 * frames[32] for k in range(1, 8)]
    expected = [peak_signal_noise_ratio(frames[4 * k], np.rint(one), data_range=255) for k, one in enumerate(blends, 1)]
    assert psnrs(found, "blend")[7:] == pytest.approx(expected, abs=0.01)


def test_every_method_follows_the_time(tmp_path):
    video = encode(tmp_path / "a.mkv", pan(1, 8, (2, 0), (160, 96)), **LOSSLESS)
    found = adaconv.evaluate(video, factor=3, by="t", baselines=["flow warp", "deepflow"])
    assert [sample.name for sample in found.samples] == ["a/000001", "a/000002", "a/000004", "a/000005"]
    assert [part.label for part in found.by["t"]] == ["0.3333", "0.6667"]
    for part in found.by["t"]:  # the middle frame, which is 1 px off, would get 28 dB
        assert min(part.mean[name].psnr for name in ("model", "flow warp", "deepflow")) > 40
    frames = pan(1, 5, (2, 0), (160, 96))
    for step in (1, 2, 3):
        made = minterpolate(frames[0], frames[4], Fraction(step, 4))
        assert np.argmin([error(made, frame) for frame in frames]) == step


def test_a_factor_of_six_scores_the_inner_five_of_a_dataset_and_of_its_export(septuplets, tmp_path):
    adaconv.export_dataset(septuplets, tmp_path / "export")
    data = stored(septuplets, "test")["patches"]
    for name, sample in zip((tmp_path / "export/sep_testlist.txt").read_text().split(), data, strict=True):
        save(tmp_path / "made" / name / "im{}.png", sample[[0] * 5], 2)
    expected = [peak_signal_noise_ratio(frame, sample[0]) for sample in data for frame in sample[1:6]]
    for path, split in ((septuplets, "test"), (tmp_path / "export", None)):
        found = adaconv.evaluate(path, predictions=tmp_path / "made", baselines=[], factor=6, split=split, by="t")
        assert psnrs(found) == pytest.approx(expected) and len(found.by["t"]) == 5
    with pytest.raises(AdaconvError, match="--factor 8 needs 9 frames"):
        adaconv.evaluate(septuplets, factor=8, baselines=[])


def test_a_folder_of_videos_and_numbered_frames_is_scored_as_each_alone(tmp_path, caplog):
    frames = pan(1, 7, size=(160, 96))
    encode(tmp_path / "in/more/a.mkv", frames, **LOSSLESS)
    save(tmp_path / "in/shot/frame{}.png", frames, 1)
    (tmp_path / "in/broken.mp4").write_bytes(b"no video")
    found = adaconv.evaluate(tmp_path / "in", interpolator=repeat, baselines=[])
    expected = [peak_signal_noise_ratio(frames[number], frames[number - 1]) for number in (1, 3, 5)]
    assert psnrs(found) == pytest.approx(2 * expected) and "broken.mp4" in caplog.text
    assert [sample.name for sample in found.samples[::3]] == ["more/a/000001", "shot/frame2"]
    (tmp_path / "in/shot/frame6.png").write_bytes(b"")
    for path in (tmp_path / "in/shot", tmp_path / "in/shot/frame%d.png"):
        alone = adaconv.evaluate(path, interpolator=repeat, baselines=[])
        assert psnrs(alone) == pytest.approx(expected[:2]) and alone.left_out == {"missing or unreadable image": 1}
        assert alone.samples[0].name == "shot/frame2"
    assert adaconv.evaluate(tmp_path / "in", interpolator=repeat, baselines=[], limit=1).triplets == 1


def test_many_sequences_get_their_means_and_a_metric_comes_from_a_file(tmp_path, capsys):
    frames = pan(1, 3, size=SIZE)
    for number in range(21):
        save(tmp_path / f"set/clip{number}/im{{}}.png", frames, 1)
        save(tmp_path / f"made/clip{number}.png", frames[:1])
    (tmp_path / "own.py").write_text("def worst(made, truth):\n    return abs(made.astype(int) - truth).max()\n")
    words = ["evaluate", tmp_path / "set", "--predictions", tmp_path / "made", "--baselines", "none"]
    for flags in ([], ["--videos", "--as-published"]):
        app([*map(str, words), "--metric", f"{tmp_path}/own.py:worst", *flags], standalone_mode=False)
        printed = capsys.readouterr().out
        assert ("clip7" in printed) == ("Protocol: as published" in printed) == bool(flags)
        assert "worst" in printed and f" {abs(frames[0].astype(int) - frames[1]).max()}.0000" in printed


def test_true_frames_are_not_scored_as_predictions(tmp_path, caplog):
    save(tmp_path / "set/a/im{}.png", pan(1, 3, size=SIZE), 1)
    with pytest.raises(AdaconvError, match="would score the true frame itself"):
        adaconv.evaluate(tmp_path / "set", predictions=tmp_path / "set", baselines=[])
    adaconv.evaluate(tmp_path / "set", predictions=shutil.copytree(tmp_path / "set", tmp_path / "copy"), baselines=[])
    assert "probably copies" in caplog.text


@pytest.fixture
def video(tmp_path):
    return encode(tmp_path / "v.mp4", pan(1, 7, (1, 0), (160, 96)))


@pytest.mark.parametrize(("start", "warning"), [(0, "another decoder's frames"), (1, "numbered from 1")])
def test_frames_that_ffmpeg_extracted_get_a_warning(video, tmp_path, caplog, start, warning):
    (tmp_path / "made/v").mkdir(parents=True)
    ffmpeg("-i", video, "-start_number", start, tmp_path / "made/v/%06d.png")
    adaconv.evaluate(video, predictions=tmp_path / "made", baselines=[])
    assert warning in caplog.text and "--save-inputs" in caplog.text


def test_results_from_our_own_inputs_score_as_ours_do_with_no_warning(video, tmp_path):
    assert "4 frames to make" in cli("evaluate", video, "--factor", 3, "--save-inputs", tmp_path / "in").stdout
    for row in csv.DictReader((tmp_path / "in/inputs.csv").read_text().splitlines()):
        first, last = (cv2.imread(tmp_path / "in" / row[side]) for side in ("first", "last"))
        cv2.imwrite(
            tmp_path / "in" / row["result"], cv2.addWeighted(first, 1 - float(row["t"]), last, float(row["t"]), 0)
        )
    done = cli("evaluate", video, "--factor", 3, "--predictions", tmp_path / "in", "--baselines", "blend", "--json")
    means = json.loads(done.stdout)["mean"]
    assert means["model"]["psnr"] == pytest.approx(means["blend"]["psnr"], abs=0.001) and "warning" not in done.stderr
