"""The commands that no other test runs as a user does."""

import re

import cv2
import numpy as np
import pytest

import adaconv
from adaconv import demo
from adaconv.cli import app
from tests.clips import X264, cli, ffmpeg, pan, stored


@pytest.mark.slow
def test_the_demo_builds_trains_and_compares(tmp_path, monkeypatch, capsys):
    """On small, short copies of its clips."""
    for name, frames in {demo.BUNNY: 51, **dict.fromkeys(demo.OTHER_CLIPS, 3)}.items():
        ffmpeg("-i", demo.clip(name), "-an", "-vf", "scale=320:180", "-frames:v", frames, *X264, tmp_path / name)
    monkeypatch.setattr(demo, "clip", tmp_path.joinpath)
    out = tmp_path / "demo"
    assert not app(["demo", "--out", str(out), "--minutes", "0.001"], standalone_mode=False)
    *summary, scores, last_line = capsys.readouterr().out.splitlines()
    psnr = {name: float(value) for name, value in re.findall(r"[:;] ([^;]+) ([\d.]+) dB", scores)}
    assert len(psnr) == 4 and psnr["Ours, shipped"] > psnr["Blend"] + 1 and psnr["Ours, just trained"] > 20
    assert last_line == f"Open {out / 'comparison.png'}" and cv2.imread(out / "comparison.png").std() > 20
    assert f"{adaconv.inspect(out / 'dataset').samples:,} samples" in "".join(summary)


@pytest.fixture
def pair(tmp_path):
    """The picture moves 6 px to the right and 4 up."""
    for name, frame in zip(("a.png", "b.png"), pan(1, 2, (6, -4), (128, 96)), strict=True):
        cv2.imwrite(tmp_path / name, frame)
    return tmp_path / "a.png", tmp_path / "b.png"


def test_kernels_lie_where_a_known_motion_puts_them(pair, tmp_path):
    done = cli("kernels", *pair, "--at", "64,48", "--at", "40, 30", "-o", tmp_path / "kernels.png")
    lines = done.stdout.splitlines()
    assert [line.split(":")[0] for line in lines] == ["64,48", "40,30"]
    for line in lines:
        centroids = np.array(re.findall(r"from ([-+\d.]+),([-+\d.]+)", line), float)
        assert centroids == pytest.approx(np.array([[-3, 2], [3, -2]]), abs=0.3)
    assert cv2.imread(tmp_path / "kernels.png").std() > 20


def test_kernels_names_a_pixel_that_is_none(pair, tmp_path):
    with pytest.raises(adaconv.AdaconvError, match="--at 64 is not a pixel"):
        app(["kernels", *map(str, pair), "--at", "64", "-o", str(tmp_path / "kernels.png")], standalone_mode=False)
    assert not (tmp_path / "kernels.png").exists()


def test_export_writes_the_stored_pixels_and_replaces_nothing(dataset, tmp_path):
    out, patches = tmp_path / "vimeo", stored(dataset, "train")["patches"]
    assert cli("export", dataset, "--out", out).stdout == f"{out}: 48 triplets\n"
    names = sorted((out / "tri_trainlist.txt").read_text().split())
    images = [[cv2.imread(out / "sequences" / name / f"im{i}.png") for i in (1, 2, 3)] for name in names]
    assert np.array_equal(np.array(images)[..., ::-1], patches)
    again = cli("export", dataset, "--out", out)
    assert again.returncode == 1 and "is not empty" in again.stderr


@pytest.mark.parametrize("url", ["https://example.org/out", "s3://bucket"])
def test_a_url_is_refused_as_an_output(dataset, videos, tmp_path, monkeypatch, url):
    monkeypatch.chdir(tmp_path)
    video = videos / "pan-0.mp4"
    for write in (
        lambda: adaconv.build_dataset(video, url),
        lambda: adaconv.build_dataset(video, "out", downloads=adaconv.DownloadOptions(downloads=url)),
        lambda: adaconv.train(dataset, url),
        lambda: adaconv.write_html(dataset, f"{url}/report.html"),
        lambda: adaconv.interpolate_video(video, f"{url}/out.mp4"),
        lambda: adaconv.interpolate_folder(videos, f"{url}/"),
    ):
        with pytest.raises(adaconv.AdaconvError, match=f"{url}.* is a URL"):
            write()
    assert not list(tmp_path.iterdir())
