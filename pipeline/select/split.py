"""Giving each video its split: train, val or test. Videos that share footage go together.

Some splits are settled before the draw, by a list's `split` column or by an earlier dataset.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

from adaconv.console import log
from adaconv.dataset.manifest import SPLITS, Split
from adaconv.pipeline.extract.fingerprint import find_links
from adaconv.pipeline.extract.keys import video_token
from adaconv.pipeline.select.corpus import Corpus, LeftOut
from adaconv.pipeline.workspace import ScoreCache
from adaconv.video.reading.vimeo import list_of

OVERSHOOT = 1.25  # a video is passed over if it would take the split beyond this many times its share

SCENE = re.compile(r"(?is)(.+)-Scene-\d+\.\w+")  # as PySceneDetect names the pieces of a video

IN_TWO_SPLITS = "on both sides"  # a verdict, which manifests store


class Groups:
    """Videos that a chain of links joins (union-find). A group is named by the lowest id in it."""

    def __init__(self, links: Iterable[tuple[str, str]]) -> None:
        self._parents: dict[str, str] = {}
        for one, other in links:
            self.join(one, other)

    def name_of(self, video: str) -> str:
        parents = self._parents
        while parents.setdefault(video, video) != video:
            parents[video] = parents[parents[video]]
            video = parents[video]
        return video

    def join(self, one: str, other: str) -> None:
        low, high = sorted((self.name_of(one), self.name_of(other)))
        self._parents[high] = low


class SplitAssignment:
    """Which split each video is in."""

    def __init__(self, videos: Iterable[str], known: Mapping[str, Split], links: list[tuple[str, str]]) -> None:
        """`known` splits never change; some may be of absent videos. `links` join videos that share footage."""
        self.of: dict[str, Split] = dict(known)
        self.between: dict[str, list[str]] = {}  # each new video that would join two splits: a neighbour in each
        self._neighbours: dict[str, set[str]] = defaultdict(set)
        for one, other in links:
            self._neighbours[one].add(other)
            self._neighbours[other].add(one)
        self.groups = Groups((one, other) for one, other in links if one in known and other in known)
        self._free: list[str] = []
        self._admit(sorted(set(videos) - set(known)))

    def _admit(self, new: list[str]) -> None:
        """Join each to its neighbours' groups, unless that would put footage in more splits than it is in already."""
        splits_of = self._splits_of_groups()
        admitted = set(self.of)
        for video in new:
            neighbours = sorted(self._neighbours[video] & admitted)
            touched = [splits_of[self.groups.name_of(neighbour)] for neighbour in neighbours]
            splits = set().union(*touched)
            if splits and splits not in touched:
                one_of_each = {frozenset(some): other for other, some in zip(neighbours, touched, strict=True) if some}
                self.between[video] = sorted(one_of_each.values())
                continue
            for neighbour in neighbours:
                self.groups.join(video, neighbour)
            splits_of[self.groups.name_of(video)] = splits
            admitted.add(video)
            self._free.append(video)

    def fill(self, sizes: Mapping[str, int], share: float, seed: int) -> None:
        """Place the groups that have no split and some size, so that val comes near its share of the sizes."""
        splits_of = self._splits_of_groups()
        self._follow(splits_of)
        # If one group has everything, or is divided already, its videos go one by one.
        is_one_group = len({self.groups.name_of(video) for video, size in sizes.items() if size}) < 2
        units = {}
        for video in self._free:
            group = self.groups.name_of(video)
            units[video] = video if is_one_group or splits_of[group] else group
        free: Counter[str] = Counter()
        placed: Counter[Split] = Counter()
        for video, size in sizes.items():
            if video in units:
                free[units[video]] += size
            else:
                placed[self.of[video]] += size
        held = hold_out(free, share, seed, placed)
        self._give({video: "val" if unit in held else "train" for video, unit in units.items() if free[unit]})

    def divided_groups(self) -> list[str]:
        return sorted(group for group, splits in self._splits_of_groups().items() if len(splits) > 1)

    def _follow(self, splits_of: dict[str, set[Split]]) -> None:
        """A video takes its group's split. In a divided group it takes its neighbours', if they agree."""
        found = {}
        for video in self._free:
            splits = splits_of[self.groups.name_of(video)]
            if len(splits) > 1:
                splits = {self.of[neighbour] for neighbour in self._neighbours[video] if neighbour in self.of}
            if len(splits) == 1:
                found[video] = min(splits)
        self._give(found)

    def _give(self, splits: dict[str, Split]) -> None:
        self.of |= splits
        self._free = [video for video in self._free if video not in splits]

    def _splits_of_groups(self) -> dict[str, set[Split]]:
        splits: dict[str, set[Split]] = defaultdict(set)
        for video, split in self.of.items():
            splits[self.groups.name_of(video)].add(split)
        return splits


def hold_out(sizes: Mapping[str, int], share: float, seed: int, placed: Counter[Split] | None = None) -> set[str]:
    """Whole videos that bring val to about `share` of the samples. `placed` counts those that have a split already.

    Neither train nor val is left empty, if there are videos enough for both.
    """
    placed = placed or Counter()
    videos = [video for video in sizes if sizes[video]]
    videos.sort(key=lambda video: video_token(seed, f"val/{video}"))
    most = len(videos) if placed["train"] else len(videos) - 1
    if most < 1 or not share:
        return set()
    target = share * (sum(sizes.values()) + placed.total())
    total = placed["val"]
    held: set[str] = set()
    for video in videos:
        fits = total + sizes[video] <= OVERSHOOT * target
        if total < target and fits and len(held) < most:
            held.add(video)
            total += sizes[video]
    if not total:  # each is too large
        held.add(min(videos, key=lambda video: sizes[video]))
    return held


def settle_splits(corpus: Corpus, remembered: Mapping[str, Split], scores: ScoreCache) -> SplitAssignment:
    """Group the videos, and leave out of the corpus each new one that shares footage with two splits."""
    known = {**remembered, **_listed_splits(corpus)} if corpus.rules.remembers_splits else {}
    links = []
    if corpus.rules.groups_videos:
        fingerprints = {video: corpus.mined[video].views for video in corpus.rows}
        fingerprints |= {video: scores.fingerprint(video) for video in known if video not in fingerprints}
        links = find_links(fingerprints)
        together = corpus.clips_of_one_folder()
        if corpus.rules.groups_by_name:
            together += _named_groups(corpus)
        lists = {}
        if corpus.rules.sources.takes_vimeo_lists:
            lists = {item.id: name for item in corpus.inputs if item.entry.path and (name := list_of(item.entry.path))}
        for videos in together:
            if corpus.rules.groups_by_name:  # so that those that have a split are linked to each other
                videos.sort(key=lambda video: video not in known)
            first_of_list = {lists.get(video): video for video in reversed(videos)}
            links += [(first_of_list[lists.get(video)], video) for video in videos[1:]]
        if lists:  # whole numbered folders that an earlier dataset had must not join their parts again
            lists |= dict.fromkeys(known.keys() - corpus.rows.keys(), "gone")
        links = within_vimeo_lists(links, lists)
    splits = SplitAssignment(corpus.rows, known, links)

    verdicts = {}
    for video, neighbours in splits.between.items():
        names = " and ".join(corpus.source_of(other) if other in corpus.rows else other for other in neighbours)
        detail = f"it shares footage with {names}, which are in different splits"
        log.warning("Leaving out %s: %s. A list's split column can give it one", corpus.source_of(video), detail)
        verdicts[video] = LeftOut("rejected", IN_TWO_SPLITS, detail)
    corpus.leave_out(verdicts)
    return splits


def _named_groups(corpus: Corpus) -> list[list[str]]:
    """The ids that a list puts in one group, and those that a scene splitter has cut from one video."""
    groups: dict[tuple[str, str], set[str]] = defaultdict(set)
    for item in corpus.inputs:
        if item.id not in corpus.rows:
            continue
        if item.entry.listed_group:
            groups["listed", item.entry.listed_group].add(item.id)
        if piece := SCENE.fullmatch(str(item.entry.path or item.entry.source)):
            groups["cut from", piece[1]].add(item.id)
    return [sorted(ids) for ids in groups.values()]


def within_vimeo_lists(links: list[tuple[str, str]], lists: Mapping[str, str]) -> list[tuple[str, str]]:
    """Vimeo-90K's lists decide, though they share footage, so no link joins two. `lists` has each video's, by id."""
    return [(one, other) for one, other in links if len({lists.get(one), lists.get(other)} - {None}) < 2]


def _listed_splits(corpus: Corpus) -> dict[str, Split]:
    """Where copies of one content are listed in several splits, it is held out."""
    listed: dict[str, set[Split]] = defaultdict(set)
    for item in corpus.inputs:
        if item.entry.split and item.id in corpus.rows:
            listed[item.id].add(item.entry.split)
    splits = {video: max(some, key=SPLITS.index) for video, some in listed.items()}
    for video in sorted(video for video, some in listed.items() if len(some) > 1):
        log.warning(
            "Copies of %s are listed in different splits, so it goes to %s", corpus.source_of(video), splits[video]
        )
    return splits
