"""Every command of the guide runs, from the top of its page, on tiny clips."""

import csv
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
from PIL import Image

from tests.clips import ADACONV, encode, pan

ROOT = Path(__file__).parents[1]
# What makes a command short. A later flag overrides an earlier one.
SHORTER = {"train": ["--steps", "1", "--batch-size", "2"], "evaluate": ["--limit", "1"]}
# In place of packages and checkouts that would have to be fetched.
LPIPS = "import numpy\nim2tensor = numpy.float32\nLPIPS = lambda **_: lambda a, b: abs(a - b).mean()\n"
ADAPTER = (ROOT / "examples/flow_net.py").read_text() + "\nRife = IFRNet = FlowNet\n"


def save(folder, names, frames):
    folder.mkdir(parents=True, exist_ok=True)
    for name, frame in zip(names, frames, strict=True):
        Image.fromarray(frame).save(folder / name)


@pytest.fixture
def home(tmp_path):
    """All that the guide supposes its reader to have."""
    for seed in range(6):
        encode(tmp_path / ("videos" if seed < 3 else "more-videos") / f"{seed}.mp4", pan(seed, 28, (2, seed % 3)))
    small = pan(7, 5, size=(320, 180))
    encode(tmp_path / "in.mp4", small)
    encode(tmp_path / "dvd.vob", pan(7, 16, size=(96, 64)), "-vf", "telecine", rate="24000/1001", codec=())
    tiny = small[:3, :48, :64]
    Image.fromarray(tiny[0]).save(
        tmp_path / "sticker.gif", append_images=list(map(Image.fromarray, tiny[1:])), save_all=True
    )
    save(tmp_path, ["shot_0001.png", "shot_0002.png"], tiny[:2])
    save(tmp_path / "middlebury/other-data/Venus", ["frame10.png", "frame11.png"], tiny[::2])
    save(tmp_path / "middlebury/other-gt-interp/Venus", ["frame10i11.png"], tiny[1:2])
    save(tmp_path / "ucf101_interp_ours/1", ["frame_00.png", "frame_01_gt.png", "frame_02.png"], tiny)
    save(tmp_path / "vimeo_triplet/sequences/00001/0001", ["im1.png", "im2.png", "im3.png"], tiny)
    (tmp_path / "vimeo_triplet/tri_testlist.txt").write_text("00001/0001\n")
    (tmp_path / "lpips.py").write_text(LPIPS)
    for checkout in ("ECCV2022-RIFE", "IFRNet"):
        (tmp_path / checkout).mkdir()
        (tmp_path / checkout / "adapter.py").write_text(ADAPTER)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    return tmp_path


def act_as_the_reader(home):
    """Mark a sample in any report, and make the frames that any table of inputs asks for."""
    if (home / "report.html").exists():
        (home / "drop.txt").write_text(re.search(r'data-id="(.*?)"', (home / "report.html").read_text())[1])
    for table in home.glob("*/inputs.csv"):
        for row in csv.DictReader(table.read_text().splitlines()):
            shutil.copy(table.parent / row["first"], table.parent / row["result"])


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted((ROOT / "docs/guide").glob("*.md")), ids=lambda page: page.stem)
def test_the_commands_run_in_order(page, home):
    text = page.read_text()
    for code, name in re.findall(r"```python\n(# (\S+\.py)\n.*?)```", text, re.DOTALL):
        (home / name).write_text(code)
    lines = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).splitlines()
    assert len(lines) > 4
    for line in lines:
        program, *words = shlex.split(re.sub(r" --minutes \d+", "", line).replace("~", str(home)), comments=True)
        assert program == "adaconv"
        done = subprocess.run([*ADACONV, *words, *SHORTER.get(words[0], [])], cwd=home, capture_output=True, text=True)
        assert done.returncode == 0, f"{line}\n{done.stderr}"
        act_as_the_reader(home)
