"""`--from`: the dataset that a new one is derived from. It is read, and never written."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from adaconv.console import log
from adaconv.dataset.manifest import StoredDataset, VideoRecord, open_dataset
from adaconv.dataset.settings import DatasetSettings, flag_of
from adaconv.errors import require
from adaconv.files import is_url, printable
from adaconv.pipeline.extract.probe import ProbeCache
from adaconv.pipeline.extract.rules import Rules, rules_for
from adaconv.pipeline.lineage.places import Places, entry_of
from adaconv.pipeline.select.corpus import Corpus
from adaconv.pipeline.select.exclusion import EXCLUDED
from adaconv.pipeline.sources.entries import Downloaded, Entry
from adaconv.pipeline.sources.resolve import input_exists
from adaconv.pipeline.workspace.folder import Workspace
from adaconv.pipeline.workspace.scores import ScoreCache
from adaconv.video.reading.numbering import is_pattern, numbered_images


@dataclass(frozen=True)
class Parent:
    dataset: StoredDataset

    @classmethod
    def of(cls, folder: Path, out: Path) -> "Parent":
        parent = cls(open_dataset(folder.absolute()))
        require(
            not out.resolve().is_relative_to(folder.resolve()),
            f"--out must lie outside {folder}, which --from never changes",
        )
        return parent

    @property
    def settings(self) -> DatasetSettings:
        return self.dataset.manifest.settings

    @cached_property
    def places(self) -> Places:
        return Places.of(self.dataset)

    @cached_property
    def rules(self) -> Rules:
        return rules_for(self.dataset.manifest.format_version, self.settings)

    def entries_with(self, named: list[Entry]) -> list[Entry]:
        """Its videos, and those that are named besides. What is said of a named one comes first."""
        entries = {entry.path or entry.source: entry for entry in named}
        sources = {entry.source for entry in named}
        images = {file for entry in named for file in _images_of(entry)}
        for entry in filter(None, map(self._entry_of, self.dataset.manifest.videos)):
            place = entry.path or entry.source
            if place in entries:
                entries[place] = entries[place].completed_by(entry)
            elif images and not images.isdisjoint(_images_of(entry)):  # an older format has grouped them otherwise
                continue
            elif entry.path and entry.source in sources:  # another file, named from another folder
                entries[place] = replace(entry, source=printable(entry.path))
            else:
                entries[place] = entry
        return list(entries.values())

    def _entry_of(self, video: VideoRecord) -> Entry | None:
        """A rejected video counts too if it is at hand, since other settings may accept it."""
        if video.status == "failed":
            return None
        if is_url(video.source):
            entry = entry_of(video)
            is_at_hand = any(Downloaded.recall(entry, folder) for folder in self.places.downloads)
            return entry if is_at_hand or video.status == "used" or video.reason == EXCLUDED.reason else None
        places = self.places.files[video.id]
        found = next(filter(input_exists, places), None)
        return entry_of(video, found or places[-1]) if found or video.status == "used" else None

    def lend_scores(self, work: Workspace) -> None:
        """Copy what mining has found in its videos, and in those that it only remembers."""
        manifest = self.dataset.manifest
        theirs = self._scores(work.scores.key)
        for video_id in {video.id for video in manifest.videos} | set(manifest.sides):
            work.scores.copy_from(theirs, video_id)
        probes = ProbeCache(work.dataset)
        probes.learn_from(ProbeCache(self.dataset.folder))
        probes.save()

    def announce_mining(self, rules: Rules, work: Workspace) -> None:
        """Say if its videos have to be mined again, and why."""
        theirs = self._scores(rules.key)
        used = [video.id for video in self.dataset.manifest.videos if video.status == "used"]
        missing = sum(not (work.scores.holds(video) or theirs.holds(video)) for video in used)
        if missing:
            log.info("%d videos of %s have to be mined again, since %s", missing, self.dataset.folder, self._why(rules))

    def warn_of_share(self, settings: DatasetSettings) -> None:
        if settings.validation_share != self.settings.validation_share:
            log.warning("Every video keeps its side, so --validation-share decides only the sides of new videos")

    def _why(self, rules: Rules) -> str:
        if self.rules.format_version != rules.format_version:
            return f"it is of format {self.rules.format_version}"
        before, now = self.rules.mining.settings, rules.mining.settings
        if changed := [flag_of(name) for name in now if now[name] != before[name]]:
            return f"the scores depend on {' and '.join(changed)}"
        if self.rules.key != rules.key:
            return "--skip-filter changes which triplets are scored"
        return "its .work folder has no scores of them by these rules"

    def warn_of_changes(self, corpus: Corpus) -> None:
        """Of the videos that it used, and that are now other files."""
        videos = self.dataset.manifest.videos
        present = {item.id for item in corpus.inputs}
        excluded = {item.entry.source for item in corpus.inputs if item.failure == EXCLUDED}
        lost = [v.source for v in videos if v.status == "used" and v.id not in present and v.source not in excluded]
        if lost:
            log.warning(
                "%d videos of %s have changed since it was built, such as %s", len(lost), self.dataset.folder, lost[0]
            )

    def _scores(self, key: str) -> ScoreCache:
        return Workspace.of(self.dataset.folder, self.settings.shape, key).scores


def _images_of(entry: Entry) -> list[Path]:
    """Those that its pattern names, if it is one."""
    return [file for _, file in numbered_images(entry.path)] if entry.path and is_pattern(entry.path) else []
