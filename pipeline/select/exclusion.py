"""`--exclude`: the videos that the user does not want."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

from adaconv.console import log
from adaconv.dataset.manifest import Manifest
from adaconv.dataset.sharing import shared_name
from adaconv.dataset.where import VIDEO_ID
from adaconv.errors import AdaconvError
from adaconv.files import printable
from adaconv.pipeline.select.corpus import Corpus, Input, LeftOut
from adaconv.pipeline.sources.entries import Entry

EXCLUDED = LeftOut("rejected", "excluded", "by --exclude")


class Exclusion:
    """A name is a video's id, its URL or page, its path, its file's name, or a folder that it lies in."""

    def __init__(self, names: Iterable[str], earlier: Iterable[Manifest]) -> None:
        """`earlier` are the datasets that this one follows. Their videos may be named though they have gone."""
        self._spellings = {name: _spellings_of(name) for name in names}
        self._earlier: set[str] = set()  # the ids that those datasets know
        self._excluded_before: set[str] = set()
        for manifest in earlier:
            self._excluded_before.update(manifest.settings.exclude)
            self._earlier.update(manifest.settings.exclude, manifest.sides, (video.id for video in manifest.videos))
            for name, spellings in self._spellings.items():
                spellings.update(video.id for video in manifest.videos if video.source == name)
        self._wanted = set().union(*self._spellings.values())

    def covers(self, item: Input) -> bool:
        return bool(self._wanted) and not self._wanted.isdisjoint(_names_of(item))

    def check_names(self, entries: list[Entry]) -> None:
        """Before any work, if these are all the inputs. Ids are not known yet."""
        names = [name for name in self._spellings if not VIDEO_ID.fullmatch(name)]
        self._check(names, [Input(entry) for entry in entries])

    def apply(self, corpus: Corpus) -> None:
        """Leave out every copy of an excluded content too. The settings then name the videos by their ids."""
        self._check(list(self._spellings), corpus.inputs)
        corpus.leave_out({item.id: EXCLUDED for item in corpus.inputs if item.id and item.failure == EXCLUDED})
        ids = {item.id or item.entry.id for item in corpus.inputs if item.failure == EXCLUDED}
        ids.update(name for name in self._spellings if VIDEO_ID.fullmatch(name))
        corpus.settings = replace(corpus.settings, exclude=tuple(ids))
        used = [item for item in corpus.inputs if item.id in corpus.rows]
        back = [item.entry.source for item in used if self._excluded_before & {item.id, item.entry.id}]
        if back:
            log.warning(
                "%d videos that were excluded return, such as %s; --exclude has to name them all", len(back), min(back)
            )

    def _check(self, names: list[str], inputs: list[Input]) -> None:
        known = self._earlier.union(*map(_names_of, inputs)) if names else set()
        for name in names:
            if known.isdisjoint(self._spellings[name]):
                raise AdaconvError(
                    f"--exclude {name} names none of the videos; give an id, URL, path, file name or folder, "
                    "as `adaconv inspect --videos` lists them"
                )


def may_name_any(name: str, entries: list[Entry]) -> bool:
    """An id may always, since only a video's content tells."""
    return bool(VIDEO_ID.fullmatch(name)) or any(map(Exclusion([name], []).covers, map(Input, entries)))


def _spellings_of(name: str) -> set[str]:
    path = os.path.expanduser(name)
    return {printable(name), printable(os.path.abspath(path)), printable(os.path.realpath(path))}


def _names_of(item: Input) -> set[str]:
    entry = item.entry
    names = {item.id, entry.id, entry.source, shared_name(entry.source), entry.page}
    if entry.path:
        for path in (entry.path, Path(os.path.realpath(entry.path))):
            names.update(map(printable, (path, *path.parents)))
        names.add(printable(entry.path.name))
    else:
        names.add(unquote(entry.source.partition("?")[0].rpartition("/")[2]))
    return names - {""}
