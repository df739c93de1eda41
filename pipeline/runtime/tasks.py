"""What runs on the Dask workers. Tasks pass paths and counts: pixels go only through shared storage."""

import errno
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from adaconv.dataset.manifest import Status
from adaconv.pipeline.runtime import sandbox

T = TypeVar("T")
DISK_FULL = (errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC))
UNREACHABLE = ("missing", "unreadable")  # reasons of a `Failure`


@dataclass(frozen=True)
class Failure:
    """Why an input never reached a verdict on its pictures. The next run retries whatever `failed`."""

    status: Status
    reason: str
    detail: str = ""


def sandboxed(function: Callable[..., T], path: Path, *args: object) -> T | Failure:
    """Run `function(path, *args)`, and turn any accident but a full disk into a `Failure`."""
    try:
        with suppress(sandbox.DecoderDied):  # it may have been killed from outside, so it gets a second chance
            return sandbox.call(function, path, *args, patience=sandbox.STALL_SECONDS)
        return sandbox.call(function, path, *args, patience=sandbox.STALL_SECONDS)
    except sandbox.DecoderDied as error:
        return Failure("failed", "decoder crashed", str(error))
    except sandbox.DecoderHung as error:
        return Failure("failed", "decoder hung", str(error))
    except OSError as error:
        if error.errno in DISK_FULL:
            raise
        reason = "missing" if error.errno == errno.ENOENT else "unreadable"
        return Failure("failed", reason, error.strerror or "")
    except RuntimeError as error:
        return Failure("failed", "decoder error", str(error))
