"""What --compile does to a step of training. Whatever fails here, the run goes on without it.

torch.compile fuses the network and its loss, forwards and backwards. On CUDA the whole step, with the clipping and the
optimiser, is then captured as one CUDA graph, so that it costs one launch and not hundreds.
"""

import pickle
import random
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from adaconv.console import log
from adaconv.errors import AdaconvError
from adaconv.model.custom.network import CustomNetwork
from adaconv.model.family import Network
from adaconv.model.training.distributed import ProcessGroup

Step = Callable[[Sequence[Tensor]], Tensor]  # it learns from a batch, and gives the loss

WARM_UP_STEPS = 3  # before a capture: they compile, choose cuDNN's algorithms and make the optimiser's state
SYNC_WARNING = "called a synchronizing CUDA operation"  # torch's words
GENERATORS = (random.Random, np.random.Generator, np.random.RandomState)


def can_capture(group: ProcessGroup) -> bool:
    """The exchange of gradients among ranks would need a set-up of its own."""
    return group.device.type == "cuda" and group.world_size == 1


def _draws_on_host(value: object) -> bool:
    return isinstance(value, torch.Generator) and value.device.type == "cpu"


class StepWithFallback:
    def __init__(self, compiled: Step, eager: Step) -> None:
        self.compiled: Step | None = compiled
        self._eager = eager

    def __call__(self, batch: Sequence[Tensor]) -> Tensor:
        if self.compiled is None:
            return self._eager(batch)
        try:
            return self.compiled(batch)
        except AdaconvError:
            raise
        except Exception as error:  # a compiler, a driver or the network's own code may raise anything
            inner = getattr(error, "inner_exception", error)  # torch wraps a compiler's own
            cause = f"{type(inner).__name__}: {inner}".splitlines()[0]
        self.compiled = None
        loss = self._eager(batch)  # if the fault is the network's, this raises it with a plain traceback
        log.warning("Going on without --compile, which has failed with %s", cause)
        return loss


class CapturedStep:
    """A replay repeats the device's work on the same memory, and runs no Python.

    So each batch is copied to where the captured one lay, and the optimiser has to read its rate from a tensor.
    """

    def __init__(self, step: Step, network: Network) -> None:
        self._step, self._network = step, network
        self._stream = torch.cuda.Stream()  # the default one cannot be captured
        self._warm_ups = 0
        self._is_repeatable = True
        self.graph: torch.cuda.CUDAGraph | None = None
        self._batch: list[Tensor] = []
        self._loss = torch.empty(0)

    def __call__(self, batch: Sequence[Tensor]) -> Tensor:
        if self._warm_ups < WARM_UP_STEPS:
            return self._warm_up(batch)
        if not self._is_repeatable:
            return self._step(batch)
        if self.graph is None:
            self.graph = self._capture(batch)
        for place, tensor in zip(self._batch, batch, strict=True):
            place.copy_(tensor)
        self.graph.replay()
        return self._loss.clone()

    def _warm_up(self, batch: Sequence[Tensor]) -> Tensor:
        self._warm_ups += 1
        step = self._watched_step if self._warm_ups == WARM_UP_STEPS else self._step
        warnings.filterwarnings("ignore", "This instance was constructed with capturable=True")
        self._stream.wait_stream(torch.cuda.current_stream())
        try:
            with torch.cuda.stream(self._stream):
                return step(batch)
        finally:
            torch.cuda.current_stream().wait_stream(self._stream)

    def _watched_step(self, batch: Sequence[Tensor]) -> Tensor:
        """A capture would fail on a wait, and would in silence freeze whatever Python draws or counts."""
        before, buffers = self._host_state(), list(self._network.buffers())  # held, so that none gets another's place
        with warnings.catch_warnings(record=True, action="always") as caught:
            torch.cuda.set_sync_debug_mode("warn")
            try:
                loss = self._step(batch)
            finally:
                torch.cuda.set_sync_debug_mode("default")
        waits = any(SYNC_WARNING in str(warning.message) for warning in caught)
        if waits or self._host_state() != before:
            why = "waits for the device" if waits else "draws random numbers or keeps state on the CPU"
            log.warning("Going on without a CUDA graph, since the step %s", why)
            self._is_repeatable = False
        del buffers
        return loss

    def _host_state(self) -> tuple:
        """The global generators and the network's own, its plain attributes, and where its buffers lie."""
        attributes = [value for module in self._network.modules() for value in vars(module).values()]
        own = [value for value in attributes if isinstance(value, GENERATORS)]
        of_torch = [one.get_state().numpy() for one in (torch.default_generator, *attributes) if _draws_on_host(one)]
        generators = pickle.dumps((random.getstate(), np.random.get_state(), own, of_torch))
        code = self._network.code() if isinstance(self._network, CustomNetwork) else ""
        return generators, code, [buffer.data_ptr() for buffer in self._network.buffers()]

    def _capture(self, batch: Sequence[Tensor]) -> torch.cuda.CUDAGraph:
        """Nothing runs yet. The loader's thread may go on pinning memory meanwhile, hence the mode."""
        self._batch = [tensor.clone() for tensor in batch]
        graph = torch.cuda.CUDAGraph()
        # The outer context puts the stream back even if the capture fails.
        with (
            torch.cuda.stream(torch.cuda.current_stream()),
            torch.cuda.graph(graph, stream=self._stream, capture_error_mode="thread_local"),
        ):
            self._loss = self._step(self._batch)
        return graph
