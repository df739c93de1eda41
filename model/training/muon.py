"""The optimiser of every preset but paper. In short runs it learns far faster than AdaMax.

On a GPU, launching a small operation costs more than running it. So each formula is applied to a list of tensors in
one call, and matrices are stacked. The `torch._foreach` functions that do so are the ones that torch's own optimisers
use, and have no public names.
"""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor, nn

MOMENTUM = 0.92  # share of the running mean of the gradient that each step keeps
SECOND_MOMENT = 0.99  # share of the running mean of the gradient's square that each step keeps
WEIGHT_DECAY = 0.03
ADAM_EPSILON = 1e-8
ADAM_STEP = 0.2  # the RMS of a typical Adam update; Muon's are scaled to it, so that one learning rate serves both
NEGLIGIBLE = 1e-8  # of a matrix's norm; an idle unit's momentum fades to denormal numbers, which a CPU is slow on
HEADS = ("head.weight", "output.weight")  # how the names of last layers end
# A Newton-Schulz step takes each singular value s to LINEAR * s + CUBIC * s^3 + QUINTIC * s^5.
NEWTON_SCHULZ_STEPS = 5
LINEAR, CUBIC, QUINTIC = 3.4445, -4.775, 2.0315


class ConvMuon(torch.optim.Optimizer):
    """Muon (Jordan et al., 2024) for hidden convolutions, and Adam's rule for heads and biases.

    `torch.optim.Muon` takes only matrices, and would need a second optimiser for the rest.
    """

    def __init__(self, network: nn.Module, learning_rate: float | Tensor, dtype: torch.dtype) -> None:
        super().__init__(network.parameters(), {"lr": learning_rate})
        self._others: list[Tensor] = []
        alike: dict[object, list[Tensor]] = defaultdict(list)
        for name, parameter in network.named_parameters():
            if parameter.dim() == 4 and not name.endswith(HEADS):
                alike[_stack_key(parameter)].append(parameter)
            else:
                self._others.append(parameter)
        self._stacks = [_Stack(parameters, dtype) for parameters in alike.values()]
        self._hidden = [parameter for stack in self._stacks for parameter in stack.parameters]
        self._slots = [slot for stack in self._stacks for slot in stack.slots]

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        parameters = group["params"]
        for parameter in parameters:
            if not self.state[parameter]:
                self.state[parameter].update(mean=torch.zeros_like(parameter.grad), square=parameter.grad.square())
        torch._foreach_lerp_(self._moments(parameters, "mean"), _gradients(parameters), 1 - MOMENTUM)
        self._step_hidden(group["lr"])
        self._step_others(group["lr"])

    def _step_hidden(self, rate: float | Tensor) -> None:
        """Nesterov's momentum goes into the stacks, which turn it into the update in place."""
        ahead = torch._foreach_lerp(_gradients(self._hidden), self._moments(self._hidden, "mean"), MOMENTUM)
        torch._foreach_copy_(self._slots, ahead)
        for stack in self._stacks:
            stack.orthogonalise()
        torch._foreach_mul_(self._hidden, 1 - rate * WEIGHT_DECAY)
        if isinstance(rate, Tensor):  # `alpha` takes only a number
            torch._foreach_sub_(self._hidden, torch._foreach_mul(self._slots, rate))
        else:
            torch._foreach_sub_(self._hidden, self._slots, alpha=rate)

    def _step_others(self, rate: float | Tensor) -> None:
        gradients = _gradients(self._others)
        squares = self._moments(self._others, "square")
        torch._foreach_lerp_(squares, torch._foreach_mul(gradients, gradients), 1 - SECOND_MOMENT)
        spreads = torch._foreach_sqrt(squares)
        torch._foreach_add_(spreads, ADAM_EPSILON)
        means = self._moments(self._others, "mean")
        if isinstance(rate, Tensor):
            torch._foreach_addcdiv_(self._others, torch._foreach_mul(means, rate), spreads, -1)
        else:
            torch._foreach_addcdiv_(self._others, means, spreads, -rate)

    def _moments(self, parameters: list[Tensor], name: str) -> list[Tensor]:
        return [self.state[parameter][name] for parameter in parameters]


class _Stack:
    """A matrix for each of some parameters, padded with zeros to one shape. Zeros change no singular value.

    `slots` are views of those matrices in the shapes of the parameters.
    """

    def __init__(self, parameters: list[Tensor], dtype: torch.dtype) -> None:
        self.parameters = parameters
        self._dtype = dtype
        shapes = [_wide_shape(parameter) for parameter in parameters]
        rows, columns = zip(*shapes, strict=True)
        device = parameters[0].device
        self._matrices = torch.zeros(len(parameters), max(rows), max(columns), device=device)
        self._scales = torch.tensor([ADAM_STEP * count**0.5 for count in columns], device=device)[:, None, None]
        self.slots = list(map(_view_like, parameters, self._matrices))

    def orthogonalise(self) -> None:
        """Bring every singular value near 1, and scale the result to an update."""
        norms = torch.linalg.matrix_norm(self._matrices, keepdim=True)
        x = self._matrices / (norms + 1e-12)
        x = x.masked_fill_(x.abs() <= NEGLIGIBLE, 0).to(self._dtype)  # MPS has no `hardshrink` before torch 2.8
        for _ in range(NEWTON_SCHULZ_STEPS):
            gram = torch.bmm(x, x.mT)
            polynomial = torch.baddbmm(gram, gram, gram, beta=CUBIC, alpha=QUINTIC)
            x = torch.baddbmm(x, polynomial, x, beta=LINEAR)
        torch.mul(x, self._scales, out=self._matrices)


def _stack_key(parameter: Tensor) -> object:
    """On a GPU, matrices share a stack if their rows round up to the same power of two. A CPU would pay for padding."""
    rows, columns = _wide_shape(parameter)
    if parameter.device.type == "cpu":
        return rows, columns
    return (rows - 1).bit_length()


def _wide_shape(parameter: Tensor) -> list[int]:
    """Rows and columns of a convolution's matrix, transposed if that makes it wide, which is cheaper."""
    return sorted([len(parameter), parameter.shape[1:].numel()])


def _view_like(parameter: Tensor, matrix: Tensor) -> Tensor:
    """The matrix's top left corner, in the parameter's shape."""
    rows, columns = _wide_shape(parameter)
    corner = matrix[:rows, :columns]
    if len(parameter) != rows:
        corner = corner.T
    return corner.unflatten(1, parameter.shape[1:])


def _gradients(parameters: list[Any]) -> list[Tensor]:
    return [parameter.grad for parameter in parameters]
