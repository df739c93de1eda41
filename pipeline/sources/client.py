"""yt-dlp, kept within the rate limits, and with its errors sorted into those that may pass and those that will not."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from yt_dlp import YoutubeDL
from yt_dlp.networking import Request
from yt_dlp.networking.exceptions import HTTPError, TransportError
from yt_dlp.utils import ContentTooShortError, YoutubeDLError

from adaconv.errors import UnusableVideo
from adaconv.pipeline.cluster.sandbox import DISK_FULL
from adaconv.pipeline.sources import commons, flickr
from adaconv.pipeline.sources.http import (
    LONGEST_WAIT_SECONDS,
    TIMEOUT_SECONDS,
    RateLimiter,
    TransientError,
    host_of,
    without_key,
)
from adaconv.pipeline.sources.services import policy_for, service_of

SHORT_WAIT_SECONDS = 10  # a file that is asked to wait longer gives way to its next rendition
PATIENCE_SECONDS = 60  # a file whose short waits add up to more gives way to its next rendition
INSISTENT_PAUSE = 15  # seconds to which short waits grow, for a file that keeps being refused
MOST_PAUSED_SECONDS = 600  # for which one video may close its host to the others, in all
LONGEST_MESSAGE = 300  # characters
_UNREACHABLE = r"resolve|Name or service|nodename|getaddrinfo|Connection refused|unreachable|proxy"
# yt-dlp drops Flickr's error codes and keeps their messages.
_TRANSIENT = r"unavailable|not currently available|Failed to parse JSON|timed out|bytes|Connection|IncompleteRead"


class _Silent:
    def debug(self, message: str) -> None: ...

    warning = error = debug


class Throttled(Exception):
    """The host does not want to serve this file for now."""


class Client(YoutubeDL):
    """For one video."""

    def __init__(self, source: str, limiter: RateLimiter, agent: str) -> None:
        self._extractors: dict[str, Any] = {}  # by key; `YoutubeDL.__init__` adds them
        super().__init__(
            {
                "logger": _Silent(),
                "color": "no_color",
                "noprogress": True,
                "cachedir": False,
                "noplaylist": True,
                "extract_flat": "in_playlist",
                "format": lambda context: context["formats"][-1:],  # the caller chooses among them all
                "socket_timeout": TIMEOUT_SECONDS,
                "ratelimit": policy_for(source).bytes_per_second,
                "skip_unavailable_fragments": False,
                "updatetime": False,
            }
        )
        self._limiter, self._agent = limiter, agent
        self._failure: Exception | None = None  # the last request's, since yt-dlp's errors lose it
        self._paused = 0.0  # seconds, over all the pauses that its requests have called for
        self._gone = policy_for(source).gone
        if service_of(source) is flickr.SERVICE:
            self._teach_flickr_licences()

    def add_info_extractor(self, ie: Any) -> None:
        """yt-dlp has no public list of the extractors that it will try, so note each one as it is added."""
        super().add_info_extractor(ie)
        self._extractors[ie.ie_key()] = ie

    def _teach_flickr_licences(self) -> None:
        """The extractor's own table has no versions, and ends at id 10.

        The table is private, but there is no public way: the extractor gives out only the name, never Flickr's id.
        """
        extractor = self.get_info_extractor("Flickr")
        extractor._LICENSES = getattr(extractor, "_LICENSES", {}) | flickr.LICENCES

    def urlopen(self, request: Request | str) -> Any:
        request = Request(request) if isinstance(request, str) else request
        url = request.url if isinstance(request, Request) else request.full_url
        if service_of(url) is commons.SERVICE:  # it refuses programs that pose as browsers
            request.headers["User-Agent"] = self._agent
        with self._limiter.turn(url):
            return self._send(request, url)

    @property
    def has_cost_too_much(self) -> bool:
        return self._paused > MOST_PAUSED_SECONDS

    def _send(self, request: Request, url: str) -> Any:
        self._failure = None
        try:
            return super().urlopen(request)
        except HTTPError as error:
            refusal = self._limiter.refusal(url, error.status, error.response.get_header("Retry-After"))
            self._failure = refusal or error
            if refusal and refusal.pause:
                refusal.pause = max(refusal.pause, min(self._paused / 2, INSISTENT_PAUSE))
                self._paused += refusal.pause
                if not self.has_cost_too_much:
                    self._limiter.close_host(url, refusal)
            raise
        except TransportError as error:
            unreachable = bool(re.search(_UNREACHABLE, str(error), re.IGNORECASE))
            cause = f"no connection to {host_of(url)}" if unreachable else "the connection broke"
            self._failure = TransientError(cause, unreachable=unreachable)
            raise

    def has_extractor_for(self, url: str) -> bool:
        """Whether yt-dlp knows the site. Its generic extractor takes any URL, and so does not count."""
        return any(extractor.suitable(url) for key, extractor in self._extractors.items() if key != "Generic")

    @contextmanager
    def sorting_errors(self, *, transfer: bool, signed: bool = False, last_choice: bool = True) -> Iterator[None]:
        """Turn yt-dlp's errors into `TransientError`, `Throttled`, `UnusableVideo` or `OSError` where they are one.

        A `signed` URL may only have expired when it is refused.
        """
        try:
            yield
        except (YoutubeDLError, ContentTooShortError) as error:
            raise self._sorted(message_of(error), transfer=transfer, signed=signed, last_choice=last_choice) from None

    def _sorted(self, message: str, *, transfer: bool, signed: bool, last_choice: bool) -> Exception:
        """The error to raise in place of one of yt-dlp's."""
        for code in DISK_FULL:
            if os.strerror(code) in message:
                return OSError(code, os.strerror(code))
        failure = self._failure
        if isinstance(failure, TransientError):
            if failure.pause and not self._is_worth_waiting(failure, last_choice):
                return Throttled(f"{failure}, with a wait of {failure.retry_after or failure.pause:.0f} s")
            return failure
        status = failure.status if isinstance(failure, HTTPError) else 0
        if signed and status in (403, 410):
            return TransientError(message)
        if status in self._gone or "Photo not found" in message:
            return UnusableVideo("gone", f"HTTP {status}" if status else "Flickr no longer has it")
        if status:
            return YoutubeDLError(f"HTTP {status}")
        if re.search("not a video|Unsupported URL", message):
            return UnusableVideo("not a video", "the address holds a photo or a page with no video")
        if transfer or re.search(_TRANSIENT, message):
            return TransientError(message)
        return YoutubeDLError(message)

    def _is_worth_waiting(self, failure: TransientError, last_choice: bool) -> bool:
        """A rendition that has another behind it gets far less patience than the last one."""
        if self.has_cost_too_much:
            return False
        if last_choice:
            return failure.retry_after <= LONGEST_WAIT_SECONDS
        if not failure.retry_after:  # the host has named no time
            return True
        return failure.retry_after <= SHORT_WAIT_SECONDS and self._paused <= PATIENCE_SECONDS


def message_of(error: Exception) -> str:
    """On one line, without yt-dlp's request for a bug report."""
    text, _, _ = str(error).removeprefix("ERROR: ").partition("; please report")
    line = " ".join(text.split())
    return without_key(line)[:LONGEST_MESSAGE]
