import pytest

from adaconv.model.model_files import save_model
from adaconv.model.paper import KernelArchitecture
from adaconv.model.paper.network import KernelNetwork


@pytest.fixture(scope="session")
def blender(tmp_path_factory):
    """A midpoint model whose every kernel is the two centre taps."""
    network = KernelNetwork(KernelArchitecture(channels=(2, 2, 2, 2), hidden=2, kernel_size=3)).requires_grad_(False)
    network.output.weight.zero_()
    network.output.bias[[4, 13]] = 30
    save_model(path := tmp_path_factory.mktemp("model") / "blend.safetensors", network)
    return path
