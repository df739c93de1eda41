"""The Dask cluster that a build runs on: its own, on loopback, or the user's."""

import logging
import os
import secrets
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from adaconv import __version__
from adaconv.console import log
from adaconv.errors import AdaconvError, require
from adaconv.pipeline.runtime import sandbox
from adaconv.system import usable_cores

if TYPE_CHECKING:
    from distributed import Client

CONNECT_SECONDS = 10
WORKER_WAIT_SECONDS = 600  # a batch queue may take a while to start the first one


@dataclass(frozen=True)
class Cluster:
    client: "Client"

    def slots(self) -> int:
        """How many tasks can run at once, now."""
        return max(1, sum(self.client.nthreads().values()))


@contextmanager
def local_cluster(workers: int | None, preload: str) -> Iterator[Cluster]:
    """Dask runs in this process. Each of its threads drives one sandboxed decoder, which does the work."""
    workers = workers or usable_cores()
    sandbox.start_children(workers, preload)  # they start up while Dask is imported

    import dask
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        stack.callback(sandbox.stop_children)
        quiet = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "500ms"}
        stack.enter_context(dask.config.set(quiet))
        cluster = LocalCluster(
            n_workers=1,
            threads_per_worker=workers,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
            worker_dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(cluster)
        client = stack.enter_context(Client(cluster, set_as_default=False))
        stack.callback(sandbox.stop_children)  # first, or closing would wait for running tasks
        yield Cluster(client)


@contextmanager
def remote_cluster(address: str, writable: list[Path], readable: list[Path]) -> Iterator[Cluster]:
    """Connect, and check that every worker has this adaconv and sees the same files."""
    from distributed import Client, KilledWorker

    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise AdaconvError(f"no Dask scheduler answers at {address} ({error}); check --scheduler") from None
    with client:
        if not client.nthreads():
            log.info("Waiting for a worker to join %s", address)
            try:
                client.wait_for_workers(1, timeout=WORKER_WAIT_SECONDS)
            except TimeoutError:
                raise AdaconvError(f"no worker joined {address}; start one with `dask worker`") from None
        _check_workers(client, writable, readable)
        try:
            yield Cluster(client)
        except (CancelledError, ConnectionError, KilledWorker, ImportError) as error:
            raise AdaconvError(
                f"the cluster at {address} failed ({error}); fix it, then run the same command to continue"
            ) from None


def _check_workers(client: "Client", writable: list[Path], readable: list[Path]) -> None:
    # Nested, so that it travels by value and runs on a worker that cannot import this module.
    def problem(version: str, markers: list[str], paths: list[str]) -> str:
        import importlib

        try:
            importlib.import_module("adaconv.pipeline.build")
        except ImportError as error:
            return f"cannot import adaconv ({error}); install it on every worker"
        if (found := importlib.import_module("adaconv").__version__) != version:
            return f"has adaconv {found}, not {version}; install the same version everywhere"
        unseen = [os.path.dirname(path) for path in markers if not os.access(path, os.W_OK)]
        unseen += [path for path in paths if not os.path.exists(path)]
        return f"cannot use {unseen[0]}; put it on storage that every worker mounts there" if unseen else ""

    markers = [folder / f".marker-{secrets.token_hex(6)}" for folder in writable]
    try:
        for marker in markers:
            marker.parent.mkdir(parents=True, exist_ok=True)
            marker.touch()
        answers = client.run(problem, __version__, list(map(str, markers)), list(map(str, readable)))
        for worker, answer in answers.items():
            require(not answer, f"worker {worker} {answer}")
        answer = client.run_on_scheduler(problem, __version__, [], [])
        require(not answer, f"the scheduler {answer}, and on the scheduler")
    finally:
        for marker in markers:
            marker.unlink(missing_ok=True)
