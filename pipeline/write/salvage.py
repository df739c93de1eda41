"""After Ctrl-C: the command that makes a dataset of what has been fetched so far."""

import shlex
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from adaconv.console import log
from adaconv.dataset.settings import DatasetSettings
from adaconv.files import printable
from adaconv.pipeline.select.exclusion import may_name_any
from adaconv.pipeline.sources.entries import Downloaded, Entry
from adaconv.pipeline.workspace.folder import Workspace
from adaconv.pipeline.write.card import flags_of, source_list, write_document


def offer_fetched_videos(
    entries: Sequence[Entry], settings: DatasetSettings, format_version: int, work: Workspace, downloads: Path
) -> None:
    """The list names finished downloads by their URLs, so the credits stay right and no request is made."""
    recalled = (Downloaded.recall(entry, downloads) for entry in entries if not entry.path)
    fetched = [done.entry for done in recalled if done]
    if not fetched:
        return
    local = [entry for entry in entries if entry.path]
    locations = {entry.source: printable(entry.path.as_posix()) for entry in local if entry.path}
    file = work.folder / "fetched.csv"
    listed = fetched + local
    write_document(file, source_list(listed, locations, with_sides=any(entry.split for entry in listed)))
    exclude = tuple(name for name in settings.exclude if may_name_any(name, listed))
    flags = flags_of(replace(settings, exclude=exclude), format_version)
    words = ["adaconv", "dataset", str(file), "--out", str(work.dataset), "--downloads", str(downloads), *flags]
    command = subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)
    log.info("To make a dataset of the %d videos fetched so far, with no network, run: %s", len(fetched), command)
