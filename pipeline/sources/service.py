"""What a service that videos come from has to provide. `services.py` lists them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from adaconv.pipeline.sources.entries import Entry
from adaconv.pipeline.sources.http import Api, Policy
from adaconv.pipeline.sources.options import DownloadOptions

# Owners and their videos, best first. No request is made until the first one is taken.
Results = Iterator[tuple[str, Entry]]


@dataclass(frozen=True)
class TypicalVideo:
    """One video. These are planning figures, not measurements."""

    size: float  # bytes
    frames: float
    requests: float  # to the busiest host
    most_lines: int = 0  # of its short side; 0 if there is no such limit


@dataclass(frozen=True)
class Query:
    api: Api
    keywords: list[str]
    kinds: set[str]  # of licence
    seed: int
    downloads: DownloadOptions


@dataclass(frozen=True)
class Service:
    name: str  # as a SOURCE
    search: Callable[[Query], list[Results]]  # the results take turns
    policy: Policy
    typical: TypicalVideo
    takes_keywords: bool = True  # if not, the seed orders its videos
    credit: str = ""  # for the dataset's card
