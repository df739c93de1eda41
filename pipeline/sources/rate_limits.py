"""Each service's limits, and keeping to them across every worker."""

import hashlib
import json
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import TypeVar
from urllib.parse import urlsplit

from tenacity import RetryCallState, Retrying, retry_if_exception_type

from adaconv import __version__
from adaconv.files import write_text
from adaconv.locks import taking_turns

T = TypeVar("T")
TIMEOUT_SECONDS = 20.0  # of silence on a connection
ATTEMPTS = 5
FIRST_WAIT_SECONDS = 1.0  # doubles with each attempt
LONGEST_WAIT_SECONDS = 600.0  # a server that asks for more is left until the next run


@dataclass(frozen=True)
class Policy:
    name: str
    connections: int = 4  # downloads at once
    interval: float = 0.05  # seconds between requests to one host
    bytes_per_second: float | None = None  # for each connection


FLICKR = Policy("Flickr", connections=3, interval=1.0)  # 3,600 calls an hour
WIKIMEDIA = Policy("Wikimedia Commons", connections=2, interval=0.35, bytes_per_second=25e6 / 8 / 2)
ANONYMOUS_INTERVAL = 6.5  # Wikimedia allows 10 requests a minute to clients that name no contact
THROTTLE_MEMORY = 24 * 3600  # seconds for which a host that throttled an original is asked for transcodes first
_DOMAINS = {"flickr.com": FLICKR, "staticflickr.com": FLICKR, "wikimedia.org": WIKIMEDIA}


def host_of(url: str) -> str:
    try:
        return urlsplit(url).hostname or ""
    except ValueError:
        return ""


def policy_for(url: str, *, identified: bool = True) -> Policy:
    host = host_of(url)
    policy = _DOMAINS.get(".".join(host.split(".")[-2:]), Policy(host))
    return replace(policy, interval=ANONYMOUS_INTERVAL) if policy is WIKIMEDIA and not identified else policy


def user_agent(contact: str | None) -> str:
    contact = " ".join((contact or "no contact given").encode("ascii", "ignore").decode().split())
    return f"adaconv/{__version__} ({contact})"


@dataclass(frozen=True)
class Wait:
    """A host has asked to be left alone."""

    host: str
    cause: str
    seconds: float
    until: float

    @property
    def left(self) -> float:
        return self.until - time.time()


@dataclass(frozen=True)
class RateLimiter:
    """Spaces the requests to each host. Its state is on shared storage, so it binds all workers."""

    folder: Path
    identified: bool

    def acquire(self, url: str) -> None:
        interval = policy_for(url, identified=self.identified).interval
        while (delay := self._reserve(url, interval, only_if_free=True)) > 0:
            time.sleep(delay)

    def back_off(self, url: str, failure: "TransientError") -> None:
        """Keep everybody from the host for as long as it asked."""
        if seconds := min(failure.retry_after, LONGEST_WAIT_SECONDS):
            self._reserve(url, seconds, only_if_free=False)
            wait = Wait(host_of(url), str(failure), seconds, time.time() + seconds)
            write_text(self._file(url).with_suffix(".wait"), json.dumps(asdict(wait)))

    def waits(self) -> list[Wait]:
        """Each host's latest, whether it is over or not."""
        found = []
        for file in (self.folder / ".pace").glob("[!.]*.wait"):
            with suppress(OSError, ValueError, TypeError):
                found.append(Wait(**json.loads(file.read_bytes())))
        return found

    def note_throttled_original(self, url: str) -> None:
        write_text(self._file(url).with_suffix(".originals"), repr(time.time()))

    def throttles_originals(self, url: str) -> bool:
        with suppress(OSError, ValueError):
            return time.time() - float(self._file(url).with_suffix(".originals").read_text()) < THROTTLE_MEMORY
        return False

    def _file(self, url: str) -> Path:
        return self.folder / ".pace" / hashlib.sha256(host_of(url).encode()).hexdigest()[:16]

    def _reserve(self, url: str, seconds: float, *, only_if_free: bool) -> float:
        """Close the host for `seconds` from now; returns how long it was closed for already."""
        file = self._file(url)
        with taking_turns(file.with_suffix(".lock")):
            try:
                free_at = float(file.read_text())
            except (FileNotFoundError, ValueError):
                free_at = 0.0
            now = time.time()
            if free_at <= now or not only_if_free:
                file.write_text(repr(max(free_at, now + seconds)))
            return free_at - now


class TransientError(Exception):
    """A failure that may pass."""

    def __init__(self, message: str, *, retry_after: str | None = None, unreachable: bool = False) -> None:
        super().__init__(message)
        self.retry_after = _seconds(retry_after)
        self.unreachable = unreachable  # no network is far likelier than a hiccup, so give up soon


def _seconds(retry_after: str | None) -> float:
    """Retry-After is a number of seconds or a date."""
    if retry_after and retry_after.strip().isdecimal():
        return float(retry_after)
    try:
        return max(0.0, parsedate_to_datetime(retry_after or "").timestamp() - time.time())
    except ValueError:
        return 0.0


def with_retries(attempt: Callable[[], T], attempts: int = ATTEMPTS) -> T:
    """Call `attempt` until it no longer raises `TransientError`, backing off in between."""

    def failure(state: RetryCallState) -> TransientError:
        error = state.outcome and state.outcome.exception()
        assert isinstance(error, TransientError)
        return error

    def wait(state: RetryCallState) -> float:
        return max(failure(state).retry_after, FIRST_WAIT_SECONDS * 2 ** (state.attempt_number - 1))

    def stop(state: RetryCallState) -> bool:
        most = 2 if failure(state).unreachable else attempts
        return state.attempt_number >= most or failure(state).retry_after > LONGEST_WAIT_SECONDS

    return Retrying(
        retry=retry_if_exception_type(TransientError), wait=wait, stop=stop, sleep=time.sleep, reraise=True
    )(attempt)
