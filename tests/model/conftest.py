import pytest
import torch

from adaconv.model.model_files import save_model
from adaconv.model.ops.devices import present_gpus, problem_with
from adaconv.model.paper import KernelArchitecture
from adaconv.model.paper.network import KernelNetwork


@pytest.fixture(scope="session")
def gpu():
    """The name of the kind that this machine has."""
    usable = [kind for kind in present_gpus() if not problem_with(torch.device(kind), training=True)]
    if not usable:
        pytest.skip("needs CUDA or MPS")
    return usable[0]


@pytest.fixture(scope="session")
def blender(tmp_path_factory):
    """A midpoint model whose every kernel is the two centre taps."""
    network = KernelNetwork(KernelArchitecture(channels=(2, 2, 2, 2), hidden=2, kernel_size=3)).requires_grad_(False)
    network.output.weight.zero_()
    network.output.bias[[4, 13]] = 30
    save_model(path := tmp_path_factory.mktemp("model") / "blend.safetensors", network)
    return path
