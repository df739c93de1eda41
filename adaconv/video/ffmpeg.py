"""Finding and running the ffmpeg program, for the commands that ffmpeg-python builds."""

import errno
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import IO, Any

from adaconv.errors import AdaconvError

CLOSED_PIPE = (errno.EPIPE, errno.EINVAL)  # the second is Windows' word for it
OLDEST_VERSION = 7  # older releases do not carry a frame's colour tags through their filters


@cache
def program() -> str:
    """The ffmpeg on PATH when it is recent and has x264, else the one in the imageio-ffmpeg wheel."""
    if found := shutil.which("ffmpeg"):
        with suppress(OSError, subprocess.SubprocessError):
            banner = subprocess.run([found, "-version"], capture_output=True, text=True, timeout=10).stdout
            version = re.match(r"ffmpeg version n?(\d+)\.", banner)
            if version and int(version[1]) >= OLDEST_VERSION and "--enable-libx264" in banner:
                return os.path.abspath(found)
    import imageio_ffmpeg  # a machine that only trains may lack it

    return imageio_ffmpeg.get_ffmpeg_exe()


def description() -> str:
    """The program's version and place, or why it does not run."""
    try:
        banner = subprocess.run([program(), "-version"], capture_output=True, text=True, timeout=10, check=True).stdout
    except (ImportError, OSError, RuntimeError, subprocess.SubprocessError) as error:
        return f"does not run: {error}"
    return f"{banner.split()[2]} at {program()}"


@cache
def has_option(name: str) -> bool:
    text = subprocess.run([program(), "-hide_banner", "-h", "long"], capture_output=True, text=True).stdout
    return f"\n-{name}" in text


def file_url(path: Path) -> str:
    """A name that ffmpeg cannot mistake for an option or an address."""
    return f"file:{path.absolute()}"


def run(graph: Any, data: bytes = b"", *, folder: Path | None = None) -> bytes:
    """Run an ffmpeg-python graph on `data` and return what it writes to stdout.

    A graph cannot hold a name that is not UTF-8, so it names files in a user's `folder` by their bare names.
    """
    return run_arguments(graph.get_args(), data, folder=folder)


def run_arguments(arguments: list[str], data: bytes = b"", *, folder: Path | None = None) -> bytes:
    done = subprocess.run(_command(arguments), input=data, capture_output=True, cwd=folder)
    if done.returncode:
        raise _failure(done.stderr)
    return done.stdout


@contextmanager
def feeding(graph: Any, folder: Path) -> Iterator[IO[bytes]]:
    """Run an ffmpeg-python graph in a folder, and yield its stdin."""
    with tempfile.TemporaryFile() as messages:  # a pipe that nobody reads would fill and block ffmpeg
        process = subprocess.Popen(_command(graph.get_args()), stdin=subprocess.PIPE, stderr=messages, cwd=folder)
        assert process.stdin
        try:
            try:
                yield process.stdin
                process.stdin.close()
            except OSError as error:  # if ffmpeg has stopped reading, its own message says more
                if error.errno not in CLOSED_PIPE:
                    raise
                with suppress(OSError):
                    process.stdin.close()
            if process.wait():
                messages.seek(0)
                raise _failure(messages.read())
        finally:
            process.kill()
            process.wait()
            with suppress(OSError):
                process.stdin.close()


def _command(arguments: list[str]) -> list[str]:
    return [program(), "-v", "error", "-nostdin", *arguments]


def _failure(messages: bytes) -> AdaconvError:
    lines = [re.sub(r"\[[^]]* @ \w+\] ", "", line) for line in messages.decode(errors="replace").splitlines()]
    return AdaconvError(f"ffmpeg failed: {'; '.join(lines[:2]) or 'it was killed'}")
