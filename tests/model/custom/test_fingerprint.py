"""Which edits make a network another one, for a run and for a video's job."""

import subprocess
import sys

import pytest

from adaconv import Interpolator
from tests.model.custom.conftest import write

PARTS = """
def by_name(x): return x * 1
def as_attribute(x): return x * 2
"""
NET = """
import argparse, dataclasses, enum, functools, logging, time
import torch
from torch import nn
import parts

@dataclasses.dataclass
class Config:
    width: int = 3

class Mode(enum.Enum):
    A = "a"

class Helper:
    def apply(self, x): return x * 4

@functools.lru_cache
def cached(): return 5

@torch.no_grad()
def decorated(x): return x * 6

LOSS, ACTIVATION, HELPER, GRIDS, LOG = nn.L1Loss(), torch.relu, Helper(), {}, logging.getLogger("net")
decorated.gain = 7

class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.config, self.arguments, self._private = Config(), argparse.Namespace(rate=8), 9
        self.mode, self.names, self.parts = Mode.A, {"one", "two", "three"}, parts
        self.weight, self.dropout = nn.Parameter(torch.zeros(10)), nn.Dropout(0.11)

    def forward(self, first, last):
        LOG.debug("%s", (LOSS, ACTIVATION, HELPER, cached, decorated, getattr(parts, "by_name"), time.time()))
        GRIDS[first.shape] = first
        return first
"""


def hashes():
    model = Interpolator("net.py:Net")
    return model.network.architecture.code, model.identity


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *((f"x * {n}", "x * 0") for n in (1, 2, 4, 6)),
        ("int = 3", "int = 0"),
        ("return 5", "return 0"),
        ("gain = 7", "gain = 0"),
        ("rate=8", "rate=0"),
        ("), 9", "), 0"),
        ("zeros(10)", "zeros(1)"),
        ("0.11", "0.5"),
        ("L1Loss", "MSELoss"),
        ("torch.relu", "torch.tanh"),
        ('A = "a"', 'A = "b"'),
    ],
)
def test_an_edit_changes_both_hashes(old, new):
    write("net.py", NET)
    write("parts.py", PARTS)
    code, identity = hashes()
    assert hashes() == (code, identity)
    write("net.py", NET.replace(old, new))
    write("parts.py", PARTS.replace(old, new))
    edited_code, edited_identity = hashes()
    assert edited_code != code and edited_identity != identity


@pytest.mark.slow
def test_another_process_finds_the_same_hashes():
    write("net.py", NET)
    write("parts.py", PARTS)
    script = "import adaconv; m = adaconv.Interpolator('net.py:Net'); print(m.network.architecture.code, m.identity)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == " ".join(hashes())
