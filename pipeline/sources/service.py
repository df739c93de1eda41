"""What a service that videos come from has to provide. `services.py` lists them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from adaconv.pipeline.sources.entries import Entry
from adaconv.pipeline.sources.options import DownloadOptions

if TYPE_CHECKING:
    from adaconv.pipeline.sources.api import Api

# Owners and their videos, best first. No request is made until the first one is taken.
Results = Iterator[tuple[str, Entry]]


@dataclass(frozen=True)
class Policy:
    """How to treat some hosts."""

    name: str
    domains: tuple[str, ...] = ()
    connections: int = 4  # downloads at once
    interval: float = 0.05  # seconds between requests to one host
    anonymous_interval: float | None = None  # the same without --contact, if that is longer
    bytes_per_second: float | None = None  # for each connection
    slow_down: tuple[int, ...] = (429,)  # statuses that close the host even with no Retry-After
    first_pause: float = 60  # seconds for which they close it the first time
    gone: tuple[int, ...] = (404, 410)  # statuses that mean that a file no longer exists


@dataclass(frozen=True)
class Typical:
    """One video. These are planning figures, not measurements."""

    size: float  # bytes
    triplets: float
    requests: float  # to the busiest host


@dataclass(frozen=True)
class Query:
    api: "Api"
    keywords: list[str]
    kinds: set[str]  # of licence
    seed: int
    downloads: DownloadOptions


@dataclass(frozen=True)
class Service:
    name: str  # as a SOURCE
    search: Callable[[Query], list[Results]]  # the results take turns
    policy: Policy
    typical: Typical
    takes_keywords: bool = True  # if not, the seed orders its videos
    credit: str = ""  # for the dataset's card
