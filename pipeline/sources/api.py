"""Calling a search service's JSON API, politely, and without ever showing the key."""

import logging
import re
from collections.abc import Callable, Mapping
from typing import Any

import requests

from adaconv.errors import AdaconvError
from adaconv.pipeline.sources import rate_limits
from adaconv.pipeline.sources.rate_limits import RateLimiter, TransientError, host_of, user_agent, with_retries

CONNECT_SECONDS = 4.0


def _hide_key(record: logging.LogRecord) -> bool:
    record.msg, record.args = re.sub(r"api_key=[^&\s]+", "api_key=...", record.getMessage()), ()
    return True


for _name in ("urllib3.connectionpool", "urllib3.connection"):  # they log whole URLs
    logging.getLogger(_name).addFilter(_hide_key)


class Api:
    def __init__(self, limiter: RateLimiter, contact: str | None) -> None:
        self._limiter = limiter
        self._session = requests.Session()
        self._session.headers["User-Agent"] = user_agent(contact)

    def get(self, url: str, parameters: Mapping[str, Any], check: Callable[[dict], None]) -> dict:
        """The answer, once `check` accepts it. `check` raises `TransientError` to ask again."""
        try:
            return with_retries(lambda: self._attempt(url, parameters, check))
        except TransientError as error:
            remedy = "check the network, or give your own videos" if error.unreachable else "try again later"
            raise AdaconvError(f"cannot search {host_of(url)}: {error}; {remedy}") from None

    def _attempt(self, url: str, parameters: Mapping[str, Any], check: Callable[[dict], None]) -> dict:
        self._limiter.acquire(url)
        try:
            timeout = (CONNECT_SECONDS, rate_limits.TIMEOUT_SECONDS)
            response = self._session.get(url, params=parameters, timeout=timeout)
        except requests.RequestException as error:  # its text holds the URL, and so the key
            unreachable = isinstance(error, requests.ConnectionError) and "aborted" not in str(error)
            cause = "no connection" if unreachable else "the connection stalled or broke"
            raise TransientError(cause, unreachable=unreachable) from None
        status = response.status_code
        if status == 429 or status >= 500:
            failure = TransientError(f"HTTP {status}", retry_after=response.headers.get("Retry-After"))
            self._limiter.back_off(url, failure)
            raise failure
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
