"""Giving each video its side: train, val or test. Videos that share footage go together."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

from adaconv.dataset.manifest import Split
from adaconv.pipeline.extract.keys import video_token
from adaconv.pipeline.select.groups import Groups

OVERSHOOT = 1.25  # a video is passed over if it would take the split beyond this many times its share


class Sides:
    def __init__(self, videos: Iterable[str], known: Mapping[str, Split], links: list[tuple[str, str]]) -> None:
        """`known` sides never change; some may be of videos that are absent. `links` join videos that share footage."""
        self.of: dict[str, Split] = dict(known)
        self.between: dict[str, list[str]] = {}  # each new video that would join two sides: a neighbour on each
        self._neighbours: dict[str, set[str]] = defaultdict(set)
        for one, other in links:
            self._neighbours[one].add(other)
            self._neighbours[other].add(one)
        self.groups = Groups((one, other) for one, other in links if one in known and other in known)
        self._free: list[str] = []
        self._admit(sorted(set(videos) - set(known)))

    def _admit(self, new: list[str]) -> None:
        """Join each to its neighbours' groups, unless that would put footage on more sides than it is on already."""
        sides_of = self._sides_of_groups()
        admitted = set(self.of)
        for video in new:
            neighbours = sorted(self._neighbours[video] & admitted)
            touched = [sides_of[self.groups.name_of(neighbour)] for neighbour in neighbours]
            sides = set().union(*touched)
            if sides and sides not in touched:
                one_of_each = {frozenset(some): other for other, some in zip(neighbours, touched, strict=True) if some}
                self.between[video] = sorted(one_of_each.values())
                continue
            for neighbour in neighbours:
                self.groups.join(video, neighbour)
            sides_of[self.groups.name_of(video)] = sides
            admitted.add(video)
            self._free.append(video)

    def fill(self, sizes: Mapping[str, int], share: float, seed: int) -> None:
        """Place the groups that have no side and some size, so that val comes near its share of the sizes."""
        sides_of = self._sides_of_groups()
        self._follow(sides_of)
        # If one group has everything, or is divided already, its videos go one by one.
        is_one_group = len({self.groups.name_of(video) for video, size in sizes.items() if size}) < 2
        units = {}
        for video in self._free:
            group = self.groups.name_of(video)
            units[video] = video if is_one_group or sides_of[group] else group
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
        return sorted(group for group, sides in self._sides_of_groups().items() if len(sides) > 1)

    def _follow(self, sides_of: dict[str, set[Split]]) -> None:
        """A video takes its group's side. In a divided group it takes its neighbours', if they agree."""
        found = {}
        for video in self._free:
            sides = sides_of[self.groups.name_of(video)]
            if len(sides) > 1:
                sides = {self.of[neighbour] for neighbour in self._neighbours[video] if neighbour in self.of}
            if len(sides) == 1:
                found[video] = min(sides)
        self._give(found)

    def _give(self, sides: dict[str, Split]) -> None:
        self.of |= sides
        self._free = [video for video in self._free if video not in sides]

    def _sides_of_groups(self) -> dict[str, set[Split]]:
        sides: dict[str, set[Split]] = defaultdict(set)
        for video, side in self.of.items():
            sides[self.groups.name_of(video)].add(side)
        return sides


def hold_out(sizes: Mapping[str, int], share: float, seed: int, placed: Counter[Split] | None = None) -> set[str]:
    """Whole videos that bring val to about `share` of the samples. `placed` counts those that have a side already.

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
