"""The convention for a user's module, and the adapter that holds it to that.

forward(first, last, t)        (batch, 3, h, w) RGB from 0 to 1, and (batch,) times; it returns the frame
forward(first, last)           or this, which makes only the middle
multiple                       optional: the frames' sides are padded to a multiple of it
loss(first, middle, last, t)   optional: it returns a scalar
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from adaconv.errors import AdaconvError, require
from adaconv.files import printable
from adaconv.model.custom import CustomArchitecture
from adaconv.model.custom.fingerprint import as_before_running, fingerprint
from adaconv.model.custom.importing import call, import_named
from adaconv.model.family import Network
from adaconv.model.ops.tensors import pad_sides

DARKEST, BRIGHTEST = -0.5, 2  # the limits of a frame's values, which may overshoot 0 and 1 at an edge
MOST_OUTSIDE = 0.01  # share of a frame's values that may lie beyond those limits
UNTRAINED_LIMIT = 10  # the most that the values of a network which has learnt nothing are from 0, as a mean


class CustomNetwork(Network):
    """It has the module's own state dict, so that the files of a run load into the module alone."""

    architecture: CustomArchitecture

    def __init__(self, module: nn.Module, name: str) -> None:
        super().__init__()
        self.module, self.name = module, name
        self.training = module.training
        self._device = torch.device("cpu")
        multiple = getattr(module, "multiple", 1)
        require(type(multiple) is int and multiple > 0, f"{name}: `multiple` must be a whole number, not {multiple!r}")
        self.architecture = CustomArchitecture(
            model=name, code=as_before_running(self.code()), multiple=multiple, any_time=_takes_time(module, name)
        )

    @classmethod
    def of(cls, model: nn.Module | str, seed: int = 0) -> Self:
        """From a module, or from FILE.py:NAME or package.module:NAME. Then `seed` decides the first weights."""
        if isinstance(model, nn.Module):
            return cls(_unwrapped(model), _name_of(_unwrapped(model)))
        name = printable(model)
        make = import_named(model, "--model")
        require(
            not isinstance(make, nn.Module) and accepts(make, 0),
            f"--model {name} must be a class or a function that makes the module with no arguments",
        )
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            module = call(make)
        require(isinstance(module, nn.Module), f"--model {name} makes a {type(module).__name__}, and no torch module")
        return cls(_unwrapped(module), name)

    def code(self) -> str:
        """A fingerprint of the module's code and settings, such as a rate of dropout."""
        return fingerprint(self.module, self.module, with_data=False)

    def state_dict(self, *arguments: Any, **options: Any) -> Any:
        return self.module.state_dict(*arguments, **options)

    def load_state_dict(self, *arguments: Any, **options: Any) -> Any:
        return self.module.load_state_dict(*arguments, **options)

    @property
    def device(self) -> torch.device:
        """The module may have no parameter to tell by."""
        return self._device

    def to_device(self, device: torch.device) -> Self:
        """In its own layout: code that calls `view` may fail with channels last."""
        self._device = device
        return self.to(device)

    def forward(self, first: Tensor, last: Tensor, t: Tensor) -> Tensor:
        inputs = [self._padded(first), self._padded(last)]
        shape = tuple(inputs[0].shape)
        made = call(self.module, *inputs, t) if self.architecture.any_time else call(self.module, *inputs)
        if not (isinstance(made, Tensor) and made.is_floating_point() and made.shape == shape):
            raise AdaconvError(f"{self.name} returns {_describe(made)}; it must return one frame of floats, {shape}")
        height, width = first.shape[2:]
        return made[..., :height, :width].float()

    @property
    def has_loss(self) -> bool:
        return callable(getattr(self.module, "loss", None))

    def own_loss(self, first: Tensor, middle: Tensor, last: Tensor, t: Tensor) -> Tensor:
        loss = call(self.module.loss, *map(self._padded, (first, middle, last)), t)  # type: ignore[arg-type]
        if not (isinstance(loss, Tensor) and loss.numel() == 1):
            raise AdaconvError(f"the loss of {self.name} is {_describe(loss)}; it must be a scalar tensor")
        require(loss.requires_grad, f"the loss of {self.name} has no gradient; it must depend on the parameters")
        return loss.reshape(()).float()

    def _padded(self, frames: Tensor) -> Tensor:
        return pad_sides(frames, self.architecture.multiple)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """The module may be in the middle of the user's own training, so each part gets its mode back."""
        modes = {part: part.training for part in self.modules()}
        self.eval()
        try:
            with torch.no_grad():
                yield
        finally:
            for part, training in modes.items():
                part.training = training

    def check_frame(self, made: Tensor, *, trained: bool = True) -> None:
        """Raises `AdaconvError` unless it runs from about 0 to 1."""
        low, high = (float(value) for value in made.aminmax())
        if low >= DARKEST and high <= BRIGHTEST:
            return
        require(
            bool(made.isfinite().all()), f"{self.name} returns NaN or infinity; check its weights and its divisions"
        )
        if trained:
            fits = ((made < DARKEST) | (made > BRIGHTEST)).float().mean() <= MOST_OUTSIDE
        else:
            fits = made.abs().mean() <= UNTRAINED_LIMIT
        require(bool(fits), f"{self.name} returns values from {low:.3g} to {high:.3g}; a frame must run from 0 to 1")

    def check_trainable(self, triplets: Tensor) -> None:
        """Before a run touches its folder. `triplets` are uint8 (batch, 3, h, w, 3)."""
        if self.has_loss:
            fits = accepts(self.module.loss, 4)  # type: ignore[arg-type]
            require(fits, f"the `loss` of {self.name} must take (first, middle, last, t)")
        first, _, last = triplets.to(self.device).permute(1, 0, 4, 2, 3).contiguous() / 255
        with self.evaluating():
            self.check_frame(self(first, last, first.new_full((len(first),), 0.5)), trained=False)
        require(any(weight.requires_grad for weight in self.parameters()), f"{self.name} has no parameters to train")
        others = [key for key, value in self.state_dict().items() if not isinstance(value, Tensor)]
        require(not others, f"the state dict of {self.name} must hold only tensors, unlike {', '.join(others)}")


def _unwrapped(module: nn.Module) -> nn.Module:
    """Without the wrappers of torch.compile and DataParallel, which hide its `forward` and rename its keys."""
    if isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return _unwrapped(module.module)
    return _unwrapped(module._orig_mod) if hasattr(module, "_orig_mod") else module  # type: ignore[arg-type]


def _takes_time(module: nn.Module, name: str) -> bool:
    """A third argument with a default may be anything, such as a scale, so it has to be called `t`."""
    try:
        parameters = list(inspect.signature(module.forward).parameters.values())
    except ValueError:  # as for TorchScript
        parameters = []
    named = [one for one in parameters if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD)]
    names = [one.name for one in parameters]
    takes_time = len(named) > 2 and (named[2].name == "t" or named[2].default is inspect.Parameter.empty)
    has_misplaced_time = "t" in names and not takes_time
    require(
        len(named) >= 2 and accepts(module.forward, 3 if takes_time else 2) and not has_misplaced_time,
        f"the `forward` of {name} must take (first, last, t) or (first, last), not ({', '.join(names)}); "
        "wrap it in a plain module with such a `forward`",
    )
    return takes_time


def accepts(function: Callable, count: int) -> bool:
    """Whether it can be called with so many arguments."""
    signature = inspect.signature(function.forward if isinstance(function, nn.Module) else function)
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def _name_of(module: nn.Module) -> str:
    """What --model would be. Where its class will not do, the user has to write a function that makes it."""
    kind = type(module)
    if "." in kind.__qualname__ or not accepts(kind, 0):
        return f"FILE.py:make_{kind.__name__}"
    if kind.__module__ != "__main__":
        return f"{kind.__module__}:{kind.__name__}"
    script = getattr(inspect.getmodule(kind), "__file__", "FILE.py")
    return f"{printable(Path(script).name)}:{kind.__name__}"


def _describe(value: object) -> str:
    if isinstance(value, Tensor):
        return f"{str(value.dtype).removeprefix('torch.')} of shape {tuple(value.shape)}"
    return f"a {type(value).__name__}"
