"""Counting what the host asks of a device: launches, waits, and the memory of the tensors.

It needs no GPU. Tensors on torch's meta device have shapes and no values, and take the paths through our code that
CUDA's do. Fake CUDA tensors would be nearer, but have no backward pass without a driver. Two things differ from CUDA:
there is no mixed precision and so no casts, and torch's own optimisers take the parameters one by one.
"""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

STAND_IN = torch.device("meta")

aten = torch.ops.aten
NO_WORK = {aten.empty, aten.empty_like, aten.empty_strided, aten.new_empty, aten.new_empty_strided, aten._unsafe_view}
COPIES = {aten._to_copy, aten.copy_}
FROM_VALUES = (torch.tensor, torch.as_tensor, Tensor.new_tensor)


@dataclass
class Counts:
    launches: int = 0  # operations that do work on the device; a few of them are several kernels
    waits: int = 0  # copies from or to the host, and values that it reads
    peak_bytes: int = 0  # of the tensors that the work makes


def count(work: Callable[[], object]) -> Counts:
    counts = Counts()
    with _Counter(counts), _ListCounter(counts):
        work()
    return counts


class _ListCounter(TorchFunctionMode):
    """Of tensors that are made from lists, and lists that index. On CUDA each is a copy, and here no operation."""

    def __init__(self, counts: Counts) -> None:
        super().__init__()
        self.counts = counts

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        result = function(*arguments, **(options or {}))
        if function in FROM_VALUES:
            self.counts.waits += result.is_meta and not isinstance(arguments[-1], Tensor)
        elif function in (Tensor.__getitem__, Tensor.__setitem__) and arguments[0].is_meta:
            index = arguments[1] if isinstance(arguments[1], tuple) else [arguments[1]]
            self.counts.waits += sum(isinstance(part, list) for part in index)
        return result


class _Counter(TorchDispatchMode):
    def __init__(self, counts: Counts) -> None:
        super().__init__()
        self.counts = counts
        self._sizes: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()  # in bytes, by living storage

    def __torch_dispatch__(self, operation: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        options = options or {}
        inputs = _tensors_in((arguments, options))
        result = _stand_in_for_values(operation, arguments, options)
        if result is None:
            result = operation(*arguments, **options)
        tensors = inputs + _tensors_in(result)
        if operation.is_view or not any(tensor.is_meta for tensor in tensors):
            return result
        crosses = any(tensor.is_cpu for tensor in tensors) and operation.overloadpacket in COPIES
        has_host_indices = "index" in operation.__name__ and any(one.is_cpu and one.dim() for one in inputs)
        if crosses or has_host_indices or operation.overloadpacket is aten._local_scalar_dense:
            self.counts.waits += 1
        if operation.overloadpacket not in NO_WORK:
            self.counts.launches += 1
        self._note_memory(inputs, _tensors_in(result))
        return result

    def _note_memory(self, inputs: list[Tensor], outputs: list[Tensor]) -> None:
        old = [tensor.untyped_storage() for tensor in inputs]
        for storage in (tensor.untyped_storage() for tensor in outputs if tensor.is_meta):
            if storage not in old:
                self._sizes[storage] = storage.nbytes()
        self.counts.peak_bytes = max(self.counts.peak_bytes, sum(self._sizes.values()))


def _stand_in_for_values(operation: Any, arguments: Any, options: dict) -> Tensor | float | None:
    """Zeros, for an operation that reads a meta tensor's values; None for any other."""
    if operation is aten._local_scalar_dense.default and arguments[0].is_meta:
        return 0.0
    if operation is aten._to_copy.default and arguments[0].is_meta and options.get("device") == torch.device("cpu"):
        return torch.zeros_like(arguments[0], device="cpu")
    return None


def _tensors_in(values: object) -> list[Tensor]:
    return [value for value in tree_leaves(values) if isinstance(value, Tensor)]
