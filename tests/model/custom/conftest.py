import sys
import textwrap
from pathlib import Path

import pytest
import torch
from torch import nn

from adaconv import cli
from adaconv.model.custom import importing

EXAMPLE = f"{Path(__file__).parents[3] / 'examples/flow_net.py'}:FlowNet"

# A network as a user's file has it. It starts as a cross-fade.
NET = """
import torch
from torch import nn

class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.ones(3, 1, 1))

    def forward(self, first, last, t):
        return self.gain * torch.lerp(first, last, t.view(-1, 1, 1, 1))
"""


class Fade(nn.Module):
    def __init__(self, gain=1.0):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(gain))

    def forward(self, first, last, t):
        return self.gain * torch.lerp(first, last, t.view(-1, 1, 1, 1))


class Middle(Fade):
    def forward(self, first, last, scale=1):
        return scale * self.gain * (first + last) / 2


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(textwrap.dedent(text))


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch, little_drawing):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # a file that is edited within a second would be stale
    yield
    importing._forget_last_import()


@pytest.fixture
def command(monkeypatch, capsys):
    """The command line, in this process. It returns the exit status, the output and the messages."""
    monkeypatch.setattr(cli, "show_messages", lambda: None)
    monkeypatch.setattr(cli, "start_watchdog", lambda: None)
    monkeypatch.setattr(cli.signal, "signal", lambda *_: None)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["adaconv", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code, *capsys.readouterr()

    return run
