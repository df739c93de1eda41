"""The Dask cluster that a build runs on: its own, on loopback, or the user's."""

import json
import logging
import os
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from adaconv.errors import AdaconvError, require
from adaconv.pipeline.cluster import sandbox
from adaconv.system import usable_cores

if TYPE_CHECKING:
    from distributed import Client

    from adaconv.pipeline.cluster.admission import Admission

CONNECT_SECONDS = 10  # to wait for the user's scheduler, or for its file


@dataclass(frozen=True)
class Cluster:
    client: "Client"
    admission: "Admission | None" = None  # of the user's cluster; our own needs none

    def slots(self) -> int:
        """How many tasks can run at once, now."""
        workers = self.admission.usable if self.admission else self.client.nthreads()
        return max(1, sum(workers.values()))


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
        stack.callback(sandbox.stop_children)  # this one runs first, or closing Dask would wait for running tasks
        yield Cluster(client)


@contextmanager
def remote_cluster(
    scheduler: "str | os.PathLike[str] | Client", needed: str, writable: list[Path], readable: list[Path]
) -> Iterator[Cluster]:
    """Connect, and wait for a worker that has this adaconv, can import the module `needed`, and sees the same files."""
    from distributed import Client

    from adaconv.pipeline.cluster.admission import Admission

    with ExitStack() as stack:
        client = scheduler if isinstance(scheduler, Client) else stack.enter_context(_connect(scheduler))
        require(not client.asynchronous, "the Dask client is asynchronous; give one that is not")
        require(client.status == "running", f"the Dask client is {client.status}; give a connected one")
        address = client.scheduler_info()["address"]
        admission = stack.enter_context(closing(Admission(client, address, needed, writable, readable)))
        try:
            admission.start()
            yield Cluster(client, admission)
        except Exception as error:
            if not _is_the_clusters_fault(error, client):
                raise
            cause = error if client.status == "running" else "its scheduler has gone"
            raise AdaconvError(
                f"the cluster at {address} failed ({cause}); fix it, then run the same command to continue"
            ) from None


def _is_the_clusters_fault(error: Exception, client: "Client") -> bool:
    from distributed.comm import CommClosedError

    if isinstance(error, AdaconvError):  # it already says what is wrong
        return False
    if client.status != "running":
        return True
    return isinstance(error, CancelledError | CommClosedError | ConnectionError | ImportError)


def _connect(scheduler: str | os.PathLike[str]) -> "Client":
    from distributed import Client, Security

    name = os.fspath(scheduler)
    is_file = not isinstance(scheduler, str) or os.path.isfile(name) or name.endswith(".json")
    address = _address_in(Path(name)) if is_file else name
    if address.startswith(("tls://", "wss://")) and not Security().get_connection_args("client")["ssl_context"]:
        raise AdaconvError(
            f"{address} needs its certificates; set them under distributed.comm.tls in Dask's configuration, "
            "or in Python pass a connected Client as `scheduler`"
        )
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise AdaconvError(f"no Dask scheduler answers at {address} ({error}); check --scheduler") from None


def _address_in(file: Path) -> str:
    """A batch script may have only just started the scheduler. Dask itself would wait for the file for ever."""
    deadline = time.monotonic() + CONNECT_SECONDS
    while time.monotonic() < deadline:
        with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
            return str(json.loads(file.read_bytes())["address"])
        time.sleep(0.1)
    problem = "holds no scheduler's address" if file.exists() else "does not exist"
    raise AdaconvError(f"{file} {problem}; give the file that `dask scheduler --scheduler-file` writes")
