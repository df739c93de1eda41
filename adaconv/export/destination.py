"""Where an export goes: a local folder, or any address that fsspec knows."""

import os
import re
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import BinaryIO

import fsspec
from fsspec.implementations.local import LocalFileSystem

from adaconv.errors import AdaconvError, require
from adaconv.files import check_target, is_url
from adaconv.locks import exclusive

OBJECT_STORES = {"s3", "gs", "gcs", "abfs", "az", "hf"}  # they have no folders, and making one may make a bucket


@dataclass(frozen=True)
class Destination:
    """Its methods take paths within it, with forward slashes."""

    name: str  # as the user gave it, without a password
    system: fsspec.AbstractFileSystem
    root: str
    _turn: threading.Lock = field(default_factory=threading.Lock)

    @classmethod
    def of(cls, out: str | os.PathLike[str]) -> "Destination":
        given = os.fspath(out)
        name = without_password(given)
        address = name.rpartition("::")[2]  # fsspec can chain others before it, as in simplecache::s3://
        if not (is_url(address) or address.startswith("file://")):
            check_target(Path(given) / "UNFINISHED")
            return cls(name, LocalFileSystem(), Path(given).absolute().as_posix())
        protocol = address.partition(":")[0].lower()
        require(
            protocol not in ("http", "https"), f"{name} cannot be written; give a folder, or such as s3://BUCKET/NAME"
        )
        try:
            system, root = fsspec.url_to_fs(given)
        except ImportError as error:
            remedy = "run `pip install s3fs`, or install adaconv's extra `s3`" if protocol.startswith("s3") else error
            raise AdaconvError(f"{name} needs a package that is missing: {remedy}") from None
        except ValueError as error:
            raise AdaconvError(f"{name} is no address that fsspec can write to ({error})") from None
        except Exception as error:  # some connect at once, and each has errors of its own kinds
            raise _not_writable(name, error) from None
        return cls(name, system, root.rstrip("/"))

    @property
    def is_local(self) -> bool:
        return isinstance(self.system, LocalFileSystem)

    @property
    def has_one_connection(self) -> bool:
        """As on FTP, SFTP and SMB, where requests from two threads would garble each other."""
        return not (self.is_local or self.system.async_impl) and self._has_folders

    def lock(self, path: str) -> AbstractContextManager[None]:
        """Only a local one can be locked."""
        message = f"another export is running in {self.name}; wait for it, or use another --out"
        return exclusive(Path(self._full(path)), message) if self.is_local else nullcontext()

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """Each remote store has errors of its own kinds."""
        try:
            yield
        except Exception as error:
            is_of_the_store = isinstance(error, OSError) or type(error).__module__.partition(".")[0] != "builtins"
            if self.is_local or isinstance(error, AdaconvError) or not is_of_the_store:
                raise
            raise _not_writable(self.name, error) from None

    def names(self) -> list[str]:
        """Of the files and folders at its top."""
        self.system.invalidate_cache()
        require(not self.system.isfile(self.root), f"{self.name} is a file; give a new --out")
        paths = self.system.ls(self.root, detail=False) if self.system.exists(self.root) else []
        return [PurePosixPath(path).name for path in paths if path.rstrip("/") != self.root]

    def open(self, path: str) -> BinaryIO:
        return self.system.open(self._ready(path), "wb")

    def write(self, path: str, data: bytes) -> None:
        """Many threads may call it at once."""
        with self._turn if self.has_one_connection else nullcontext():
            self.system.pipe_file(self._ready(path), data)

    def read(self, path: str) -> bytes:
        """Nothing, if it is not there."""
        try:
            return self.system.cat_file(self._full(path))
        except FileNotFoundError:
            return b""

    def size(self, path: str) -> int:
        """In bytes, of a file or of all that a folder holds; 0 if it is not there."""
        self.system.invalidate_cache()
        if not self.system.exists(self._full(path)):
            return 0
        return sum(found["size"] for found in self._find(path, withdirs=False).values())

    def _find(self, path: str, *, withdirs: bool) -> dict[str, dict]:
        """All at or under it. On FTP and SFTP, `find` takes a file for a folder."""
        full = self._full(path)
        if self.system.isfile(full):
            return {full: self.system.info(full)}
        return self.system.find(full, withdirs=withdirs, detail=True)

    def move(self, path: str, target: str) -> None:
        if self.is_local:
            os.replace(self._full(path), self._ready(target))
        elif type(self.system).cp_file is fsspec.AbstractFileSystem.cp_file:  # it cannot copy, and renames instead
            self.system.mv(self._full(path), self._ready(target))
        else:  # its `mv` would take some characters of a name for a pattern
            self.system.cp_file(self._full(path), self._ready(target))
            self.system.rm_file(self._full(path))

    def remove(self, path: str) -> None:
        self.system.invalidate_cache()
        if not self.system.exists(self._full(path)):
            return
        if self.is_local:
            self.system.rm(self._full(path), recursive=True)
            return
        # One by one, since `rm` too would take a name for a pattern, and delete what else it matches.
        found = self._find(path, withdirs=self._has_folders)
        for name in sorted(found, reverse=True):
            if found[name]["type"] != "directory":
                self.system.rm_file(name)
            elif self.system.exists(name):
                self.system.rmdir(name)

    @property
    def _has_folders(self) -> bool:
        protocols = self.system.protocol
        return OBJECT_STORES.isdisjoint([protocols] if isinstance(protocols, str) else protocols)

    def _full(self, path: str) -> str:
        return f"{self.root}/{path}"

    def _ready(self, path: str) -> str:
        """The full path, with its folder made."""
        if self._has_folders:
            self.system.makedirs(self._full(path).rpartition("/")[0], exist_ok=True)
        return self._full(path)


def without_password(address: str) -> str:
    return re.sub(r"(://[^/:@]*):[^/]*@", r"\1@", address)


def _not_writable(name: str, error: Exception) -> AdaconvError:
    return AdaconvError(
        f"{name} cannot be written ({type(error).__name__}: {error}); check the address and your credentials, then run "
        "the same command to continue"
    )
