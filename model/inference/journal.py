"""The hidden folder beside an output, which lets the same command continue after a stop."""

import hashlib
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

from adaconv.console import log
from adaconv.files import content_stamp, remove_partial_files, write_text
from adaconv.locks import exclusive
from adaconv.model.custom.fingerprint import UNIQUE, ignoring_own_changes
from adaconv.model.inference.interpolator import Interpolator
from adaconv.model.inference.options import VideoOptions
from adaconv.version import __version__

WORTH_KEEPING = "has new frames"


def job_key(sources: list[Path], options: VideoOptions, identity: str) -> str:
    """Of all that decides the output. `identity` is the interpolator's."""
    text = ascii((__version__, content_stamp(sources), replace(options, overwrite=False), identity))
    return hashlib.sha256(text.encode()).hexdigest()


class Journal:
    """Holds the frames so far, and notes what reading the source up to there has found."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._file = folder / "notes.txt"
        self._notes = set(self._file.read_text().split("\n")[:-1]) if self._file.exists() else set()

    def __contains__(self, note: str) -> bool:
        return note in self._notes

    def note(self, note: str) -> None:
        if note not in self._notes:
            self._notes.add(note)
            write_text(self._file, "".join(f"{line}\n" for line in sorted(self._notes)))

    def note_cut(self, time: Fraction) -> None:
        self.note(f"cut {time}")

    @property
    def cuts(self) -> list[Fraction]:
        return sorted(Fraction(note.removeprefix("cut ")) for note in self._notes if note.startswith("cut "))


@contextmanager
def journal_of_job(
    out: Path, sources: list[Path], options: VideoOptions, interpolator: Interpolator
) -> Iterator[Journal]:
    with ignoring_own_changes(lambda: interpolator.identity) as identity:
        if UNIQUE in identity:
            log.info(
                "The model holds something that cannot be compared, so this job could not be continued after a stop. "
                "To allow that, set `identity` of an Interpolator to a text that names the code and the weights"
            )
        with open_journal(out, job_key(sources, options, identity)) as journal:
            yield journal


@contextmanager
def open_journal(out: Path, key: str) -> Iterator[Journal]:
    """The folder is deleted when the block succeeds or has made nothing.

    What another job left for the same output is never used, but stays until the output is done: a mistyped flag
    must not cost hours of work.
    """
    home = out.with_name(f".adaconv-{hashlib.sha256(ascii(out.name).encode()).hexdigest()[:12]}")
    with ExitStack() as stack:
        stack.callback(_remove_if_done, home)
        stack.enter_context(exclusive(home / "lock", f"another process is writing {out}; wait for it to end"))
        folder = home / key[:16]
        others = [path for path in home.iterdir() if path.is_dir() and path != folder]
        if others and not folder.exists():
            log.warning(
                "Starting again, since the source, the model or the settings have changed. "
                "The earlier work is kept until this job ends, so its own command can still continue it"
            )
        folder.mkdir(exist_ok=True)
        remove_partial_files(folder)
        journal = Journal(folder)
        try:
            yield journal
        except BaseException:
            if WORTH_KEEPING not in journal:
                shutil.rmtree(folder)
            raise
        for done in (folder, *others):
            shutil.rmtree(done)


@contextmanager
def passing_journal(out: Path | None) -> Iterator[Journal]:
    """For a job that cannot be continued. It lies beside any `out`, and is deleted however the block ends."""
    if out:
        out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".adaconv-", dir=out and out.parent) as folder:
        yield Journal(Path(folder))


def _remove_if_done(home: Path) -> None:
    if home.is_dir() and not any(path.is_dir() for path in home.iterdir()):
        shutil.rmtree(home, ignore_errors=True)
