"""Going through a folder of footage, as a build and a folder job both do."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path

from adaconv.console import log


def walk(
    folder: Path, exclude: Path, on_unreachable: Callable[[Path], None] = lambda _: None
) -> Iterator[tuple[Path, list[Path]]]:
    """Each folder with its files, in order. Links are followed, and hidden names and `exclude` are left out.

    `on_unreachable` is told of dead links, and of folders that are unreadable or as good as empty.
    """

    def unreadable(error: OSError) -> None:
        log.warning("%s", error)
        on_unreachable(Path(error.filename))

    visited = {os.path.realpath(exclude)} - {os.path.realpath(folder)}
    for parent, children, names in os.walk(folder, followlinks=True, onerror=unreadable):
        if os.path.realpath(parent) in visited:
            children.clear()
            continue
        visited.add(os.path.realpath(parent))
        if all(name.startswith(".") for name in children + names):
            on_unreachable(Path(parent))
        children[:] = sorted(name for name in children if not name.startswith("."))
        files = []
        for path in (Path(parent, name) for name in sorted(names) if not name.startswith(".")):
            if path.is_file():
                files.append(path)
            elif not path.exists():  # a dead link, perhaps to a folder
                on_unreachable(path)
                files.append(path)
        yield Path(parent), files
