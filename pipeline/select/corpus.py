"""What is known of a build's inputs, which ones `--exclude` leaves out, and their records and funnel."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from adaconv.console import log
from adaconv.dataset.manifest import Manifest, Stage, Status, VideoRecord
from adaconv.dataset.settings import DatasetSettings, candidates_in
from adaconv.dataset.sharing import shared_name
from adaconv.dataset.where import VIDEO_ID
from adaconv.errors import AdaconvError
from adaconv.files import printable
from adaconv.pipeline.cluster.sandbox import Failure
from adaconv.pipeline.extract.rules import PASSED, UNWANTED, Rules
from adaconv.pipeline.sources.entries import Entry
from adaconv.pipeline.workspace import MiningResult
from adaconv.video.reading.image_video import folder_of_clip
from adaconv.video.reading.vimeo import Part


@dataclass(frozen=True)
class Input:
    """An entry, with what has been found out about it so far."""

    entry: Entry
    path: Path | None = None
    id: str = ""
    failure: Failure | None = None

    @property
    def is_stand_in(self) -> bool:
        """It cannot be read now, and has the content that an earlier dataset had under its name."""
        return self.path is None and not self.failure


class LeftOut(Failure):
    """A verdict on a video that may well be sound, and so keeps its content's id."""


def _precedence(item: Input) -> tuple[bool, str]:
    """Among inputs with the same content, one that can be read comes first."""
    return item.path is None, item.entry.source


class Corpus:
    def __init__(self, settings: DatasetSettings, rules: Rules) -> None:
        self.settings, self.rules = settings, rules
        self.inputs: list[Input] = []
        self.sources: set[str] = set()
        self.mined: dict[str, MiningResult] = {}  # by id
        self.verdicts: dict[str, np.ndarray] = {}  # by id: the rules' verdict on each patch that was scored
        self.rows: dict[str, np.ndarray] = {}  # by id, for the videos that are used: the candidates, which passed
        self.candidates = 0
        self._dropped_patches: dict[str, Counter[str]] = {}  # by id
        self._originals: dict[str, Input] = {}  # by id: of inputs with the same content, the one that counts

    def add_content(self, mined: MiningResult, scored: np.ndarray) -> np.ndarray:
        """Record what mining found in a video, and return its candidates."""
        verdicts = self.rules.verdicts(scored, mined.id, self.settings)
        candidates = scored[verdicts == PASSED]
        dropped = Counter(mined.dropped_patches)
        for verdict, count in enumerate(np.bincount(verdicts)):
            if verdict != PASSED:
                dropped[self.rules.reasons[verdict]] += count
        self.mined[mined.id], self.verdicts[mined.id], self._dropped_patches[mined.id] = mined, verdicts, dropped
        if not mined.rejection:
            self.rows[mined.id] = candidates
            self.candidates += len(candidates)
        return candidates

    def add_input(self, item: Input) -> bool:
        """Record a settled input; True if it brings a usable video that no other has brought."""
        self.inputs.append(item)
        self.sources.add(item.entry.source)
        if item.failure:
            return False
        original = self._originals.get(item.id)
        if original is None or _precedence(item) < _precedence(original):
            self._originals[item.id] = item
        return original is None and item.id in self.rows

    def merge_found_again(self) -> None:
        """An input that cannot be reached has moved if another has its content. It hands on its credits."""
        moved = [item for item in self.inputs if item.is_stand_in and not self._originals[item.id].is_stand_in]
        for item in moved:
            found = self._originals[item.id]
            self._originals[item.id] = replace(found, entry=found.entry.completed_by(item.entry))
        if moved:
            ids = {item.id for item in moved}
            kept = [item for item in self.inputs if not (item.is_stand_in and item.id in ids)]
            self.inputs = [self._originals[item.id] if self._is_original(item) else item for item in kept]

    def _is_original(self, item: Input) -> bool:
        return not item.failure and self._originals[item.id].entry.source == item.entry.source

    def leave_out(self, verdicts: dict[str, LeftOut]) -> None:
        """Take these contents, by id, out of the corpus, whichever inputs have them."""
        self.inputs = [
            replace(item, failure=verdicts[item.id]) if item.id in verdicts else item for item in self.inputs
        ]
        for video_id in verdicts:
            self.mined.pop(video_id, None)
            self.candidates -= len(self.rows.pop(video_id, ()))

    def source_of(self, video_id: str) -> str:
        return self._originals[video_id].entry.source

    @property
    def frames_per_video(self) -> float:
        """The mean number of frames that gave candidates, over the videos that are used."""
        return self.candidates / candidates_in(1, self.settings) / max(1, len(self.rows))

    def __getitem__(self, name: str) -> np.ndarray:
        """One column of all candidates, by video in the order of their ids. The whole table would be as large again."""
        return np.concatenate([self.rows[video_id][name] for video_id in sorted(self.rows)])

    def lengths(self) -> np.ndarray:
        """How many candidates each video has, in the order of their ids."""
        return np.array([len(self.rows[video_id]) for video_id in sorted(self.rows)])

    def path_of(self, video_id: str) -> Path:
        path = self._originals[video_id].path
        if path is None:
            raise AdaconvError(
                f"{self._originals[video_id].entry.source} cannot be reached, and some of its pixels are in no shard; "
                "the dataset is unchanged. Make it reachable again, or leave it out of the sources or with "
                "--exclude"
            )
        return path

    def clips_of_one_folder(self) -> list[list[str]]:
        """The ids of short clips that were named one by one, and so are videos of their own."""
        by_folder = defaultdict(list)
        for video_id in sorted(self.rows):
            path = self._originals[video_id].entry.path
            if path is None:
                continue
            if folder := folder_of_clip(path, self.mined[video_id].frames):
                by_folder[folder].append(video_id)
        return list(by_folder.values())

    def records(self) -> list[VideoRecord]:
        return [self._record(item) for item in sorted(self.inputs, key=lambda item: item.entry.source)]

    def _record(self, item: Input) -> VideoRecord:
        entry = item.entry
        status: Status = "rejected"
        # Only the input that counts has its content's id and figures. Any other is named by its source.
        mined = MiningResult(id=item.id if item.id and isinstance(item.failure, LeftOut) else entry.id)
        if item.failure:
            status, reason, detail = item.failure.status, item.failure.reason, item.failure.detail
        elif self._is_original(item):
            mined = self.mined[item.id]
            status = "rejected" if mined.rejection else "used"
            reason, detail = mined.rejection, mined.detail or self._why_no_candidates(mined)
        elif self.mined[item.id].rejection:
            reason, detail = self.mined[item.id].rejection, self.mined[item.id].detail
        else:
            reason, detail = "duplicate", f"the same content as {self._originals[item.id].entry.source}"
        return VideoRecord(
            id=mined.id,
            source=entry.source,
            status=status,
            reason=reason,
            detail=detail,
            frames=mined.frames,
            lines=mined.lines,
            candidates=len(self.rows[mined.id]) if status == "used" else 0,
            title=entry.title,
            author=entry.author,
            page=entry.page,
            licence=entry.licence,
            rendition=entry.rendition,
            ranges=entry.ranges or (),
            listed_group=entry.listed_group,
        )

    def _why_no_candidates(self, mined: MiningResult) -> str:
        """Empty if it has some, or is rejected."""
        if mined.rejection or len(self.rows[mined.id]):
            return ""
        dropped = Counter(
            {reason: count * self.settings.patches_per_triplet for reason, count in mined.dropped_triplets.items()}
        )
        dropped += self._dropped_patches[mined.id]
        return "".join(f"no candidates: {reason}" for reason, _ in dropped.most_common(1))

    def funnel(self) -> list[Stage]:
        """The stages before selection."""
        lost = Counter(record.reason for record in self.records() if record.status != "used")
        used = [self.mined[video_id] for video_id in self.rows]
        triplets: Counter[str] = Counter()
        patches: Counter[str] = Counter()
        for mined in used:
            triplets += Counter(mined.dropped_triplets)
            patches += self._dropped_patches[mined.id]
        unwanted = patches.pop(UNWANTED, 0)
        stages = [
            Stage.of("screening", "videos", len(used), lost),
            Stage.of(
                self.settings.shape.noun, self.settings.shape.noun, sum(mined.triplets for mined in used), triplets
            ),
            Stage.of("motion", "patches", self.candidates + unwanted, patches),
        ]
        if self.rules.where:
            stages.append(Stage.of("where", "patches", self.candidates, {UNWANTED: unwanted}))
        return stages

    def manifest(self) -> Manifest:
        """Of a build in progress: it has no shards yet."""
        return Manifest(
            format_version=self.rules.format_version,
            settings=self.settings,
            seed=self.settings.seed,
            funnel=self.funnel(),
            videos=self.records(),
        )


EXCLUDED = LeftOut("rejected", "excluded", "by --exclude")


class Exclusion:
    """The videos that `--exclude` names.

    A name is a video's id, its URL or page, its path, its file's name, or a folder that it lies in.
    """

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
        if part := Part.of(entry.path):
            names.update((printable(part.folder), part.folder.name, shared_name(entry.source.rpartition("#")[0])))
    else:
        names.add(unquote(entry.source.partition("?")[0].rpartition("/")[2]))
    return names - {""}
