"""Every command, with an awkward name for each file, its folder and the working directory."""

import os
import shutil
import sys
from pathlib import Path

import pytest
from PIL import Image

import adaconv
from adaconv.cli import app
from tests.clips import decode, encode, pan
from tests.model.training.conftest import FLAGS

NAMES = {
    "shell and URL": "-a b'\"`id`$x#?&;|*[1]{}\\%20é😀\n",
    "scheme and bytes": "gs:caf\udce9 $\\frac$ <b>[red]%s",
}
FRAMES = pan(1, 6)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
@pytest.mark.parametrize("name", NAMES.values(), ids=NAMES)
@pytest.mark.slow
def test_a_name_is_only_a_name(tmp_path, monkeypatch, capsys, name):
    monkeypatch.setattr("adaconv.model.training.monitor.PICTURES", 1)  # they are slow to make
    (home := tmp_path / name / name).mkdir(parents=True)
    monkeypatch.chdir(home.parent)

    def at(ending):
        return f"{name}/{name}{ending}"

    def run(command, *inputs, **flags):
        words = [word for flag, value in flags.items() for word in (f"--{flag}", value)]
        assert not app([*command.split(), *words, "--", *inputs], standalone_mode=False)

    os.mkdir(at("-in"))
    for seed in range(2):
        shutil.move(encode(tmp_path / "a.mp4", pan(seed, 6)), at(f"-in/{name}{seed}.mp4"))
        with open(at(f"-{seed}.png"), "wb") as file:
            Image.fromarray(FRAMES[seed, :48, :64]).save(file, "PNG")
    images = at("-0.png"), at("-1.png")
    shutil.move(encode(tmp_path / "a.mkv", FRAMES[:3, :48, :64]), at(".mkv"))

    run("dataset --workers 1 --patches-per-triplet 4", at("-in"), out=at("-data"))
    run("inspect --verify --videos --shards", at("-data"), html=at(".html"))
    run("export", at("-data"), out=at("-vimeo"))
    for steps in ("1", "2"):
        run(f"train {' '.join(FLAGS)}", at("-data"), out=at("-run"), steps=steps)
    run("train --steps 1 --grid 2", at("-data"), out=at("-tuned"), init=at("-run"))
    model = {"model": at("-run")}
    run("evaluate --limit 1 --baselines minterpolate", at("-vimeo"), at(".mkv"), plot=at(".svg"), **model)
    run("kernels --at 9,9", *images, out=at("-kernels.png"), **model)
    run("interpolate", *images, out=at("-middle.png"), **model)
    run("interpolate", at(".mkv"), out=at("-frames/"), **model)
    run("interpolate", at("-frames"), out=at("-%03d-more.png"), **model)
    run("interpolate", at("-%03d-more.png"), out=at(".gif"), **model)
    run("interpolate", at(".mkv"), out=at(".mp4"), **model)
    run("interpolate --duration 0.03", at("-in"), out=at("-out/"), **model)

    assert adaconv.inspect(at("-data")).samples and os.listdir(at("-run/tensorboard"))
    assert len(decode(shutil.copy(at(".mp4"), tmp_path / "b.mp4"), (64, 48))) == 6
    assert all(Path(at(ending)).stat().st_size for ending in (".html", ".svg", "-kernels.png", "-middle.png", ".gif"))
    assert set(os.listdir(at("-out"))) == {".adaconv-done.json", f"{name}0.mp4", f"{name}1.mp4"}
    assert os.listdir() == [name]
