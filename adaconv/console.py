"""The terminal: results on stdout, messages and progress bars on stderr."""

import logging
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

log = logging.getLogger("adaconv")
stderr = Console(stderr=True, markup=False, highlight=False, emoji=False)
stdout = Console(markup=False, highlight=False, emoji=False)

LINE_INTERVAL = 15.0  # seconds between progress lines when stderr is a file or a pipe


def plain(text: str) -> str:
    """Other people's text without the control characters that would drive a terminal, or bytes that are no text."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text).encode(errors="backslashreplace").decode()


def say(text: str) -> None:
    """Print one line of a command's result."""
    stdout.print(plain(text), soft_wrap=True)


def size_text(size: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= scale:
            return f"{size / scale:.1f} {unit}"
    return f"{size / 1e3:.0f} kB"


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warning = record.levelno >= logging.WARNING
        text = ("warning: " if warning else "") + plain(record.getMessage())
        stderr.print(text, style="yellow" if warning else None, soft_wrap=True)


def show_messages() -> None:
    """Print the package's log and progress bars on stderr from now on. Python callers get neither until they ask."""
    if not any(isinstance(handler, _Handler) for handler in log.handlers):
        log.addHandler(_Handler())
    log.setLevel(logging.INFO)
    log.propagate = False


class Bar:
    """A live bar on a terminal, and an occasional line in a log."""

    def __init__(self, display: Progress, title: str, total: float | None) -> None:
        self._display = display
        self._id = display.add_task(title, total=total, note="", left="")
        self._last_line = time.monotonic()

    def advance(self, amount: float = 1) -> None:
        self.update(self._display.tasks[0].completed + amount)

    def update(
        self, done: float, *, total: float | None = None, note: str | None = None, left: float | None = None
    ) -> None:
        """`left` is the seconds to go, where they are known better than from this bar's own speed."""
        task = self._display.tasks[0]
        note = task.fields["note"] if note is None else note
        left = task.time_remaining if left is None else left
        clock = "" if left is None else str(timedelta(seconds=round(left)))
        self._display.update(self._id, completed=done, total=total, note=note, left=clock)
        if self._display.disable and time.monotonic() - self._last_line > LINE_INTERVAL:
            self._last_line = time.monotonic()
            share = f"{task.percentage:.0f}%" if task.total else f"{done:.0f}"
            log.info("%s: %s%s  %s", task.description, share, f", {left:.0f} s left" if left else "", note)


@contextmanager
def progress(title: str, total: float | None) -> Iterator[Bar]:
    display = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=24),
        TaskProgressColumn(),
        TextColumn("{task.fields[left]}", style="progress.remaining"),
        TextColumn("{task.fields[note]}", markup=False),
        console=stderr,
        transient=True,
        refresh_per_second=4,
        redirect_stdout=False,
        disable=not (stderr.is_terminal and log.isEnabledFor(logging.INFO)),
    )
    bar = Bar(display, title, total)
    if display.disable:
        yield bar
    else:
        with display:
            yield bar
