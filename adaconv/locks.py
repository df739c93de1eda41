"""Locks between processes, which may be on several hosts."""

import errno
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, SoftFileLock, Timeout

from adaconv.errors import AdaconvError

NO_LOCKS = (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)  # what some network file systems answer


@contextmanager
def exclusive(lock_file: Path, busy_message: str) -> Iterator[None]:
    """Hold a lock that the system releases when the process dies, or fail at once.

    Where the file system has no locks, a file's existence is the lock. That one can outlive a crash.
    """
    lock_file.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(lock_file, timeout=0))
        except Timeout:
            raise AdaconvError(busy_message) from None
        except OSError as error:
            if error.errno not in NO_LOCKS:
                raise
            marker = lock_file.with_name(f"{lock_file.name}.held")
            try:
                stack.enter_context(SoftFileLock(marker, timeout=0))
            except Timeout:
                raise AdaconvError(
                    f"{busy_message}. This file system has no locks, so if that process has died, delete {marker}"
                ) from None
        yield


@contextmanager
def taking_turns(lock_file: Path) -> Iterator[None]:
    """Wait for a lock in the folder of downloads. Only a real one will do: a lost worker must not keep its turn."""
    lock_file.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(lock_file))
        except OSError as error:
            if error.errno not in NO_LOCKS:
                raise
            raise NoLocks(
                f"the file system of {lock_file.parent.parent} has no file locks ({error.strerror}), which downloads "
                "need; give --downloads a folder on another one, or mount it with locks"
            ) from None
        yield


class NoLocks(AdaconvError):
    """No download can succeed, so it stops the build."""
