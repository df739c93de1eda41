"""Making requests politely: each service's limits, retries, pacing across every worker, and calling an API.

No message or log ever shows an API's key.
"""

import hashlib
import logging
import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from email.utils import parsedate_to_datetime
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar
from urllib.parse import urlsplit

from tenacity import RetryCallState, Retrying, retry_if_exception_type

from adaconv.errors import AdaconvError
from adaconv.files import read_record, write_record, write_text
from adaconv.locks import taking_turns
from adaconv.version import __version__

if TYPE_CHECKING:
    import requests

T = TypeVar("T")
ATTEMPTS = 5  # at one request
ATTEMPTS_WITHOUT_NETWORK = 2  # at a request whose host cannot be reached at all
FIRST_WAIT_SECONDS = 1.0  # before the second attempt; it doubles with each further one
LONGEST_WAIT_SECONDS = 600.0  # a server that asks for more is left until the next run

TIMEOUT_SECONDS = 20.0  # of silence on a connection
THROTTLE_MEMORY = 24 * 3600  # seconds for which a host that throttled an original is asked for transcodes first
RELAPSE_SECONDS = 60  # after a pause; a host that asks again so soon, and names no time, gets twice as long

CONNECT_SECONDS = 4.0  # to wait for an API's host to accept a connection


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


def paced(policy: Policy, *, identified: bool) -> Policy:
    """`identified` is whether requests name a contact."""
    if identified or not policy.anonymous_interval:
        return policy
    return replace(policy, interval=policy.anonymous_interval)


def host_of(url: str) -> str:
    try:
        return urlsplit(url).hostname or ""
    except ValueError:
        return ""


class TransientError(Exception):
    """A failure that may pass."""

    def __init__(self, message: str, *, retry_after: str | None = None, unreachable: bool = False) -> None:
        super().__init__(message)
        self.retry_after = _seconds(retry_after)
        self.unreachable = unreachable  # no network is far likelier than a hiccup, so give up soon
        self.pause = 0.0  # seconds for which it has closed the host


def _seconds(retry_after: str | None) -> float:
    """Retry-After is a number of seconds or a date."""
    if retry_after and retry_after.strip().isdecimal():
        return float(retry_after)
    try:
        return max(0.0, parsedate_to_datetime(retry_after or "").timestamp() - time.time())
    except ValueError:
        return 0.0


def with_retries(attempt: Callable[[], T], attempts: int = ATTEMPTS, *, count_pauses: bool = True) -> T:
    """Call `attempt` until it no longer raises `TransientError`, backing off in between.

    Without `count_pauses`, a failure that has closed the host uses up no attempt: the caller bounds their time.
    """
    failures: list[TransientError] = []
    counted: list[TransientError] = []

    def note(state: RetryCallState) -> None:
        assert state.outcome
        error = state.outcome.exception()
        assert isinstance(error, TransientError)
        failures.append(error)
        if count_pauses or not error.pause:
            counted.append(error)

    def wait(_: RetryCallState) -> float:
        if failures[-1].pause:  # the rate limiter does that waiting
            return 0
        return FIRST_WAIT_SECONDS * 2 ** (len(counted) - 1)

    def stop(_: RetryCallState) -> bool:
        most = ATTEMPTS_WITHOUT_NETWORK if failures[-1].unreachable else attempts
        return len(counted) >= most or failures[-1].retry_after > LONGEST_WAIT_SECONDS

    retry = retry_if_exception_type(TransientError)
    return Retrying(retry=retry, after=note, wait=wait, stop=stop, sleep=time.sleep, reraise=True)(attempt)


def user_agent(contact: str | None) -> str:
    in_ascii = (contact or "no contact given").encode("ascii", "ignore").decode()
    on_one_line = " ".join(in_ascii.split())
    return f"adaconv/{__version__} ({on_one_line})"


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
    policy_for: Callable[[str], Policy]  # from a URL

    @contextmanager
    def turn(self, url: str) -> Iterator[None]:
        """For sending one request and reading its status. Nobody else sends meanwhile, so none can miss a pause."""
        file = self._file(url)
        with taking_turns(file.with_suffix(".lock")):
            with suppress(FileNotFoundError, ValueError):
                free_at = float(file.read_text())
                time.sleep(max(0.0, free_at - time.time()))
            interval = self.policy_for(url).interval
            file.write_text(repr(time.time() + interval))
            yield

    def refusal(self, url: str, status: int, retry_after: str | None) -> TransientError | None:
        """If a later try may get past this status, its error, with the `pause` that it calls for. Otherwise None."""
        if status != 429 and status < 500:
            return None
        failure = TransientError(f"HTTP {status}", retry_after=retry_after)
        policy = self.policy_for(url)
        if failure.retry_after:
            failure.pause = failure.retry_after
        elif status in policy.slow_down:
            host = host_of(url)
            recent = [wait.seconds for wait in self.waits() if wait.host == host and wait.left > -RELAPSE_SECONDS]
            failure.pause = max(policy.first_pause, 2 * max(recent, default=0))
        failure.pause = min(failure.pause, LONGEST_WAIT_SECONDS)
        return failure

    def close_host(self, url: str, failure: TransientError) -> None:
        """Keep everybody from it for the failure's pause. Only within a `turn`."""
        if failure.pause:
            wait = Wait(host_of(url), str(failure), failure.pause, until=time.time() + failure.pause)
            file = self._file(url)
            free_at = float(file.read_text())
            file.write_text(repr(max(wait.until, free_at)))
            write_record(file.with_suffix(".wait"), asdict(wait))

    def waits(self) -> list[Wait]:
        """Each host's latest, whether it is over or not."""
        waits = (read_record(file, Wait) for file in (self.folder / ".pace").glob("[!.]*.wait"))
        return [wait for wait in waits if wait]

    def note_throttled_original(self, url: str) -> None:
        write_text(self._file(url).with_suffix(".originals"), repr(time.time()))

    def throttles_originals(self, url: str) -> bool:
        with suppress(OSError, ValueError):
            noted_at = float(self._file(url).with_suffix(".originals").read_text())
            return time.time() - noted_at < THROTTLE_MEMORY
        return False

    def _file(self, url: str) -> Path:
        """It holds the time at which the host is free."""
        return self.folder / ".pace" / hashlib.sha256(host_of(url).encode()).hexdigest()[:16]


def without_key(text: str) -> str:
    return re.sub(r"api_key=[^&\s]+", "api_key=...", text)


def _hide_key(record: logging.LogRecord) -> bool:
    record.msg = without_key(record.getMessage())
    record.args = ()
    return True


for _name in ("urllib3.connectionpool", "urllib3.connection"):  # they log whole URLs
    logging.getLogger(_name).addFilter(_hide_key)


class Api:
    """Calls a service's API."""

    def __init__(self, limiter: RateLimiter, contact: str | None) -> None:
        self._limiter, self._contact = limiter, contact
        self.folder = limiter.folder

    @cached_property
    def _session(self) -> "requests.Session":
        import requests  # only searches pay for importing it

        session = requests.Session()
        session.headers["User-Agent"] = user_agent(self._contact)
        return session

    def get(self, url: str, parameters: Mapping[str, Any], check: Callable[[dict], None]) -> dict:
        """The JSON answer, once `check` accepts it. `check` raises `TransientError` to ask again."""

        def attempt() -> dict:
            response = self._request(url, params=parameters)
            status = response.status_code
            if status >= 400:
                raise AdaconvError(f"{host_of(url)} refused the search (HTTP {status}); check --contact and any proxy")
            try:
                answer = response.json()
            except ValueError:
                answer = None
            if not isinstance(answer, dict):
                raise TransientError("its answer is not JSON")
            check(answer)
            return answer

        return _persist(attempt, f"cannot search {host_of(url)}")

    def fetch(self, url: str) -> tuple[int, bytes]:
        """A small file's status and content."""
        response = _persist(lambda: self._request(url), f"cannot reach {host_of(url)}")
        return response.status_code, response.content

    def serves(self, url: str) -> bool:
        """Whether the host gives the file's first byte, or only asks for a pause."""

        def attempt() -> bool:
            try:
                return self._request(url, headers={"Range": "bytes=0-0"}).status_code in (200, 206)
            except TransientError as error:
                if not error.pause:
                    raise
                return True

        return _persist(attempt, f"cannot reach {host_of(url)}")

    def _request(self, url: str, **options: Any) -> "requests.Response":
        import requests

        with self._limiter.turn(url):
            try:
                response = self._session.get(url, timeout=(CONNECT_SECONDS, TIMEOUT_SECONDS), **options)
            except requests.RequestException as error:  # its text holds the URL, and so the key
                unreachable = isinstance(error, requests.ConnectionError) and "aborted" not in str(error)
                cause = "no connection" if unreachable else "the connection stalled or broke"
                raise TransientError(cause, unreachable=unreachable) from None
            if failure := self._limiter.refusal(url, response.status_code, response.headers.get("Retry-After")):
                self._limiter.close_host(url, failure)
                raise failure
        return response


def _persist(attempt: Callable[[], T], complaint: str) -> T:
    try:
        return with_retries(attempt)
    except TransientError as error:
        remedy = "check the network, or give your own videos" if error.unreachable else "try again later"
        raise AdaconvError(f"{complaint}: {error}; {remedy}") from None
