"""The optimiser of the presets compact and aligned. In short runs it learns far faster than AdaMax."""

from typing import Any

import torch
from torch import Tensor, nn

MOMENTUM, SECOND_MOMENT, WEIGHT_DECAY = 0.92, 0.99, 0.03


class ConvMuon(torch.optim.Optimizer):
    """Muon (Jordan et al., 2024) for hidden convolutions, and Adam's rule for heads and biases.

    `torch.optim.Muon` takes only matrices, and would need a second optimiser for the rest.
    """

    def __init__(self, network: nn.Module, learning_rate: float, dtype: torch.dtype) -> None:
        super().__init__(network.parameters(), {"lr": learning_rate})
        self._dtype = dtype
        heads = ("head.weight", "output.weight")
        self._hidden = {p for name, p in network.named_parameters() if p.dim() == 4 and not name.endswith(heads)}

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for parameter in group["params"]:
            state, gradient = self.state[parameter], parameter.grad
            if not state:
                state.update(mean=torch.zeros_like(gradient), square=gradient.square())
            state["mean"].lerp_(gradient, 1 - MOMENTUM)
            if parameter in self._hidden:
                direction = _orthogonalise(gradient.lerp(state["mean"], MOMENTUM).flatten(1), self._dtype)
                # Scaled to the size of a typical Adam step, so that one learning rate serves both.
                update = (0.2 * max(direction.shape) ** 0.5) * direction.view(
                    parameter.shape
                ) + WEIGHT_DECAY * parameter
            else:
                update = state["mean"] / (state["square"].lerp_(gradient.square(), 1 - SECOND_MOMENT).sqrt() + 1e-8)
            parameter.sub_(update, alpha=group["lr"])


def _orthogonalise(matrix: Tensor, dtype: torch.dtype) -> Tensor:
    """Bring every singular value near 1, by five Newton-Schulz steps."""
    x = (matrix / (matrix.norm() + 1e-12)).to(dtype)
    for _ in range(5):
        gram = x @ x.T
        x = 3.4445 * x + (2.0315 * gram @ gram - 4.775 * gram) @ x
    return x
