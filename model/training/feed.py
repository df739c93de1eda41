"""Feeding the device with batches from worker processes, and timing how long it waits for them."""

import multiprocessing
import time
from collections.abc import Iterator
from threading import Event

import cv2
from torch import Tensor
from torch.utils.data import DataLoader

from adaconv.errors import AdaconvError, require
from adaconv.model import devices
from adaconv.model.data.loader import Batches
from adaconv.model.training.distributed import ProcessGroup
from adaconv.model.training.signals import ignore_stop_signals, stop_signals_blocked
from adaconv.system import usable_cores

MOST_WORKERS = 8
GUARD = 'where processes are spawned, as on Windows and macOS, call `train` under `if __name__ == "__main__":`'


def default_workers(group: ProcessGroup) -> int:
    """Beside a GPU, this rank's share of the cores, less one for itself."""
    if group.device.type == "cpu":
        return 0
    return min(MOST_WORKERS, max(1, usable_cores() // group.local_world_size - 1))


def refuse_unguarded_script() -> None:
    importing_main = getattr(multiprocessing.current_process(), "_inheriting", False)
    require(not importing_main, f"a loader worker is running your script again; {GUARD}")


class Feed:
    """The batches of some steps, on the device. Its workers last from the first pass until `close`."""

    def __init__(self, batches: Batches, steps: range, workers: int, group: ProcessGroup, stop: Event) -> None:
        self.batches, self._steps, self._device, self._stop = batches, steps, group.device, stop
        self._loader = DataLoader(
            batches,
            batch_size=None,
            sampler=steps,
            num_workers=workers,
            worker_init_fn=_prepare_worker,
            persistent_workers=workers > 0,
            pin_memory=group.device.type == "cuda",
        )
        self.waited = 0.0  # seconds, after the first batch

    def __iter__(self) -> Iterator[list[Tensor]]:
        return devices.on_device(self._on_host(), self._device)

    def close(self) -> None:
        if workers := self._loader._iterator:
            workers._shutdown_workers()  # type: ignore[attr-defined]

    def _on_host(self) -> Iterator[tuple[Tensor, ...]]:
        with stop_signals_blocked():
            loaded = iter(self._loader)
        for step in self._steps:
            started = time.monotonic()
            try:
                batch = next(loaded)
            except RuntimeError as error:
                if "DataLoader worker" not in str(error):
                    raise
                if not self._stop.is_set():
                    cause = "lower --loader-workers if memory is short"
                    cause = cause if multiprocessing.get_start_method() == "fork" else f"{GUARD}; or {cause}"
                    raise AdaconvError(f"a loader worker died; {cause}") from None
                # On Windows, Ctrl-C ends a worker that is still starting. The run stops within a few steps.
                yield from (self.batches[later] for later in range(step, self._steps.stop))
                return
            self.waited += (time.monotonic() - started) * (step > self._steps.start)
            yield batch


def _prepare_worker(_: int) -> None:
    ignore_stop_signals()
    cv2.setNumThreads(0)
