"""The private parts of torch and of Python that training leans on. An upgrade that changes one fails here."""

import inspect
import multiprocessing.spawn
import re
from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader

from adaconv.model.ops.devices import CPU_BFLOAT16_CHECKS
from adaconv.model.training import muon
from adaconv.model.training.compiling import SYNC_WARNING

FOREACH_FUNCTIONS = sorted(set(re.findall(r"torch\.(_foreach_\w+)\(", inspect.getsource(muon))))


@pytest.mark.parametrize("name", FOREACH_FUNCTIONS)
def test_torch_has_the_functions_on_lists_of_tensors(name):
    assert hasattr(torch, name), f"torch.{name} is gone; mend model/training/muon.py"


@pytest.mark.parametrize("name", CPU_BFLOAT16_CHECKS)
def test_torch_tells_whether_the_cpu_has_bfloat16(name):
    assert hasattr(torch.cpu, name), (
        f"torch.cpu.{name} is gone, so CPUs would silently lose bfloat16; "
        "use torch.cpu.get_capabilities in model/ops/devices.py"
    )


def test_torch_warns_of_a_wait_in_the_words_that_we_look_for():
    """Only a build with CUDA has them."""
    libraries = list(Path(torch.__file__).parent.glob("lib/*c10_cuda*"))
    if not libraries:
        pytest.skip("needs a build of PyTorch with CUDA")
    assert any(SYNC_WARNING.encode() in library.read_bytes() for library in libraries)


def test_a_loaders_workers_can_be_shut_down():
    loaded = iter(DataLoader([0], num_workers=1))
    message = "a DataLoader's iterator has no _shutdown_workers; mend BatchLoader.close in model/training/loader.py"
    assert hasattr(loaded, "_shutdown_workers"), message


def test_a_spawned_process_is_marked_while_it_imports_the_script():
    assert "current_process()._inheriting = True" in inspect.getsource(multiprocessing.spawn), (
        "multiprocessing no longer sets _inheriting; mend refuse_unguarded_script in model/training/loader.py"
    )
