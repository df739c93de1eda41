import pytest
import torch
from safetensors.torch import load_file

import adaconv
from adaconv import TrainOptions

QUICK = TrainOptions(preset="compact", steps=8, batch_size=2, grid=2, kernel_size=11, device="cpu")
FLAGS = ["--preset", "compact", "--batch-size", "2", "--grid", "2", "--kernel-size", "11", "--device", "cpu"]


def same_weights(a, b):
    a, b = load_file(a), load_file(b)
    return a.keys() == b.keys() and all(torch.equal(a[name], b[name]) for name in a)


@pytest.fixture(autouse=True)
def little_drawing(little_drawing):
    """For every test here. `run` draws everything, since it is made before this takes effect."""


@pytest.fixture(scope="session")
def run(dataset, tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    adaconv.train(dataset, out, QUICK)
    return out
