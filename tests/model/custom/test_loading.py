"""--model FILE.py:NAME and --weights."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

from adaconv import AdaconvError, Interpolator
from tests.clips import encode, pan
from tests.model.custom.conftest import NET, write

GREY = np.full((8, 8, 3), 200, np.uint8)
ROOT = Path(__file__).parents[3]


def level(model, **options):
    return int(Interpolator(model, **options)(GREY, GREY).mean())


def checkout(folder, gain):
    """With a package that has no `__init__.py` and is called model, as RIFE's is."""
    write(f"{folder}/model/parts.py", f"GAIN = {gain}")
    write(f"{folder}/net.py", "from model.parts import GAIN\n" + NET.replace("self.gain *", "GAIN *"))


def test_a_class_or_a_function_in_a_file_or_a_package():
    write("my pack/__init__.py", "")
    write("my pack/net.py", NET + "\ndef half():\n    net = Net()\n    net.gain.data /= 2\n    return net")
    assert (level("my pack/net.py:Net"), level("my pack/net.py:half")) == (200, 100)
    Path("my pack").rename("pack")
    assert level("pack.net:half") == 100


def test_each_file_gets_its_own_neighbours_even_in_our_clone(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    checkout("a", 0.5)
    checkout("b", 0.25)
    a, b = Interpolator("a/net.py:Net"), Interpolator("b/net.py:Net")
    assert (a(GREY, GREY).mean(), b(GREY, GREY).mean()) == (100, 50)
    assert str(ROOT) in sys.path


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("net.py", "write FILE.py:NAME"),
        ("relative.py:Net", "give it as package.module:NAME"),
        ("gone.py:Net", "gone.py does not exist"),
        ("gone.net:Net", "there is no module gone"),
        ("net.py:Nett", "no class or function called Nett"),
        ("net.py:wide", "with no arguments"),
        ("net.py:instance", "with no arguments"),
        ("net.py:number", "makes a int"),
    ],
)
def test_a_wrong_name_gets_its_cause(model, message):
    write("relative.py", "from .net import Net")
    write("net.py", NET + "\ninstance = Net()\ndef wide(width): ...\ndef number(): return 1")
    with pytest.raises(AdaconvError, match=message):
        Interpolator(model)


def test_a_run_whose_name_looks_like_code_is_still_a_run(blender):
    Path("runs:one").mkdir()
    Path("runs:one/model.safetensors").write_bytes(blender.read_bytes())
    assert Interpolator("runs:one").network.architecture.family == "kernel"


@pytest.mark.parametrize("prefix", ["", "module.", "module._orig_mod."])
@pytest.mark.parametrize(("name", "save"), [("w.safetensors", save_file), ("w.pkl", torch.save)])
def test_weights_load_from_either_format(prefix, name, save):
    write("net.py", NET)
    save({f"{prefix}gain": torch.full((3, 1, 1), 0.25)}, name)
    assert level("net.py:Net", weights=name) == 50


class Planted:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"bias": torch.ones(1)}, "1 missing: gain; 1 unexpected: bias"),
        ({"gain": torch.ones(4)}, r"gain \(4,\) for \(3, 1, 1\)"),
        ({"epoch": 3, "model": {"gain": torch.ones(3, 1, 1)}}, "epoch, model, which are no tensors"),
        (torch.ones(1), "no state dict"),
        ({"gain": Planted()}, "could run code"),
    ],
)
def test_weights_that_do_not_fit_are_named(content, message):
    write("net.py", NET)
    torch.save(content, "w.pt")
    with pytest.raises(AdaconvError, match=message):
        Interpolator("net.py:Net", weights="w.pt")
    assert not Path("ran").exists()


@pytest.mark.parametrize("name", ["w.pt", "w.safetensors"])
def test_a_weights_file_that_is_cut_short_is_called_damaged(name):
    write("net.py", NET)
    (torch.save if name == "w.pt" else save_file)({"gain": torch.ones(3, 1, 1)}, name)
    whole = Path(name).read_bytes()
    for size in (0, 5, len(whole) // 2, len(whole) - 3):
        Path(name).write_bytes(whole[:size])
        with pytest.raises(AdaconvError, match="damaged"):
            Interpolator("net.py:Net", weights=name)


def test_weights_are_never_passed_over_in_silence(caplog):
    write("net.py", NET)
    with pytest.raises(AdaconvError, match="--weights is for"):
        Interpolator("compact", weights="w.pt")
    Interpolator("net.py:Net")
    assert "no --weights" in caplog.text


def test_in_evaluate_each_weights_goes_with_the_model_before_it(command):
    write("net.py", "print('this is no JSON')\n" + NET)
    encode("in.mp4", pan(1, 3, (1, 0), (64, 48)))
    for name, gain in (("dark", 0.5), ("darker", 0.25)):
        torch.save({"gain": torch.full((3, 1, 1), gain)}, name)
    net = ("--model", "net.py:Net")
    flags = ("evaluate", "in.mp4", "--baselines", "blend", "--json")
    status, output, _ = command(*flags, *net, "--weights", "darker", *net, *net, "--weights=dark")
    psnr = {name: scores["psnr"] for name, scores in json.loads(output)["mean"].items()}
    assert status == 0 and psnr["net.py:Net"] == pytest.approx(psnr["blend"], abs=0.2)
    assert psnr["net.py:Net (darker)"] + 3 < psnr["net.py:Net (dark)"] < 15
    status, _, messages = command(*flags, *net, "--weights", "dark", "--weights", "darker")
    assert status == 1 and "must follow a --model" in messages


@pytest.mark.parametrize(
    ("old", "new", "last_line"),
    [
        ("import torch\n", "import missing_package\n", "ModuleNotFoundError"),
        ("import torch\n", "import torch(\n", "SyntaxError"),
        ("super().__init__()", "open('missing.yaml')", "FileNotFoundError"),
        ("self.gain *", "1 // 0 *", "ZeroDivisionError"),
    ],
)
def test_an_error_in_the_users_code_shows_their_frames_and_not_ours(command, old, new, last_line):
    write("net.py", NET.replace(old, new))
    encode("in.mp4", pan(1, 3, (1, 0), (64, 48)))
    status, _, messages = command("interpolate", "in.mp4", "-o", "out.mp4", "--model", "net.py:Net")
    assert status == 1 and 'net.py", line' in messages and last_line in messages
    assert "synthesis.py" not in messages and "importlib" not in messages and not Path("out.mp4").exists()
