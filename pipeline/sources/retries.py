"""Trying again after a failure that may pass."""

import time
from collections.abc import Callable
from email.utils import parsedate_to_datetime
from typing import TypeVar

from tenacity import RetryCallState, Retrying, retry_if_exception_type

T = TypeVar("T")
ATTEMPTS = 5
ATTEMPTS_WITHOUT_NETWORK = 2
FIRST_WAIT_SECONDS = 1.0  # doubles with each attempt
LONGEST_WAIT_SECONDS = 600.0  # a server that asks for more is left until the next run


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
