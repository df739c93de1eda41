"""Fetching one video with yt-dlp."""

import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock
from yt_dlp import YoutubeDL
from yt_dlp.networking import Request
from yt_dlp.networking.exceptions import HTTPError, TransportError
from yt_dlp.utils import ContentTooShortError, DownloadCancelled, YoutubeDLError

from adaconv.dataset.manifest import UNKNOWN
from adaconv.errors import UnusableVideo
from adaconv.pipeline.runtime import sandbox
from adaconv.pipeline.runtime.tasks import DISK_FULL, Failure
from adaconv.pipeline.sources import rate_limits
from adaconv.pipeline.sources.entries import Downloaded, Entry, Playlist, stem_for
from adaconv.pipeline.sources.licences import kind_of
from adaconv.pipeline.sources.options import DownloadOptions
from adaconv.pipeline.sources.rate_limits import (
    WIKIMEDIA,
    RateLimiter,
    TransientError,
    policy_for,
    user_agent,
    with_retries,
)
from adaconv.pipeline.sources.renditions import distance_from_720p
from adaconv.pipeline.sources.resolve import VIDEO_SUFFIXES, is_url
from adaconv.video.reading import duration_of

_UNREACHABLE = r"resolve|Name or service|nodename|getaddrinfo|Connection refused|unreachable|proxy"
# yt-dlp drops Flickr's error codes and keeps their messages.
_TRANSIENT = r"unavailable|not currently available|Failed to parse JSON|timed out|bytes|Connection|IncompleteRead"


class _Silent:
    def debug(self, message: str) -> None: ...

    warning = error = debug


class _Client(YoutubeDL):
    """yt-dlp with every request paced, and with the last HTTP failure kept, since its errors lose it."""

    def __init__(self, parameters: dict[str, Any], limiter: RateLimiter, agent: str) -> None:
        super().__init__(parameters)
        self._limiter, self._agent = limiter, agent
        self.failure: Exception | None = None

    def urlopen(self, request: Request | str) -> Any:
        request = Request(request) if isinstance(request, str) else request
        url = request.url if isinstance(request, Request) else request.full_url
        if policy_for(url) is WIKIMEDIA:  # it refuses programs that pose as browsers
            request.headers["User-Agent"] = self._agent
        self._limiter.acquire(url)
        self.failure = None
        try:
            return super().urlopen(request)
        except HTTPError as error:
            self.failure = error
            if error.status == 429 or error.status >= 500:
                self.failure = TransientError(
                    f"HTTP {error.status}", retry_after=error.response.get_header("Retry-After")
                )
                self._limiter.back_off(url, self.failure.retry_after)
            raise
        except TransportError as error:
            unreachable = bool(re.search(_UNREACHABLE, str(error), re.IGNORECASE))
            cause = f"no connection to {rate_limits.host_of(url)}" if unreachable else "the connection broke"
            self.failure = TransientError(cause, unreachable=unreachable)
            raise


def download(entry: Entry, folder: Path, options: DownloadOptions) -> Downloaded | Failure:
    partial = folder / ".incoming" / stem_for(entry.source)
    partial.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(partial.with_suffix(".lock")):  # builds may share the folder
        result: Downloaded | Failure | None = Downloaded.recall(entry, folder)
        try:
            result = result or with_retries(lambda: _attempt(entry, folder, partial, options))
        except UnusableVideo as verdict:
            result = Failure("rejected", verdict.reason, verdict.detail)
        except (TransientError, YoutubeDLError) as error:
            return Failure("failed", "download failed", _message(error))  # what arrived stays, to resume
        shutil.rmtree(partial, ignore_errors=True)
        return result


def _attempt(entry: Entry, folder: Path, partial: Path, options: DownloadOptions) -> Downloaded | Failure:
    """Resolve and fetch. Each attempt resolves anew, because signed URLs expire within minutes."""

    def watch_size(status: dict) -> None:
        if max(status.get("downloaded_bytes") or 0, status.get("total_bytes") or 0) > options.max_megabytes * 1e6:
            raise DownloadCancelled

    parameters = {
        "logger": _Silent(),
        "color": "no_color",
        "noprogress": True,
        "cachedir": False,
        "noplaylist": True,
        "extract_flat": "in_playlist",
        "format": _nearest_format,
        "socket_timeout": rate_limits.TIMEOUT_SECONDS,
        "ratelimit": policy_for(entry.source).bytes_per_second,
        "skip_unavailable_fragments": False,
        "updatetime": False,
        "progress_hooks": [watch_size],
    }
    with _Client(parameters, RateLimiter(folder, bool(options.contact)), user_agent(options.contact)) as client:
        info = None
        try:
            info = client.extract_info(entry.source, download=False)
            if len(members := [member for member in info.get("entries") or [] if member]) == 1:
                info = client.process_ie_result(members[0], download=False)
            if "entries" in info:
                return _playlist(members)
            _check_claims(entry, info, options)
            file = partial / stem_for(str(info.get("format_id")))  # never resume one rendition with another
            partial.mkdir(exist_ok=True)
            client.dl(str(file), info)
        except DownloadCancelled:
            raise UnusableVideo("too large", f"over --max-megabytes {options.max_megabytes:g}") from None
        except (YoutubeDLError, ContentTooShortError) as error:
            raise _classify(error, client.failure, resolved=info is not None) from None
    _check_file(file, options)
    suffix = f".{info.get('ext')}" if f".{info.get('ext')}" in VIDEO_SUFFIXES else ".video"
    done = Downloaded(entry.completed_by(_credits(entry.source, info)), folder / f"{partial.name}{suffix}")
    done.record()
    file.replace(done.path)
    return done


def _nearest_format(context: dict) -> Iterator[dict]:
    formats = [f for f in context["formats"] if f.get("vcodec") != "none"] or context["formats"]
    yield min(  # yt-dlp sorts from worst to best, and the first of equals wins
        reversed(formats), key=lambda f: distance_from_720p(f.get("width"), f.get("height"), f["format_id"])
    )


def _credits(url: str, info: dict) -> Entry:
    author, licence = info.get("uploader") or info.get("creator") or "", info.get("license") or UNKNOWN
    page = info.get("webpage_url") or url
    return Entry(url, title=str(info.get("title") or ""), author=str(author), page=page, licence=str(licence))


def _playlist(members: list[dict]) -> Failure:
    urls = [(str(member.get("url") or member.get("webpage_url")), member) for member in members]
    entries = tuple(_credits(url, member) for url, member in urls if is_url(url))
    return Playlist("rejected", "playlist", f"its {len(entries)} videos are listed separately", members=entries)


def _check_claims(entry: Entry, info: dict, options: DownloadOptions) -> None:
    if info.get("is_live"):
        raise UnusableVideo("too long", "it is a live stream")
    _check_duration(info.get("duration") or 0, options)
    if kind_of(entry.licence) and str(info.get("license")).lower() == "all rights reserved":
        raise UnusableVideo("licence withdrawn", "its page now says all rights reserved")


def _check_duration(seconds: float, options: DownloadOptions) -> None:
    if seconds > 60 * options.max_minutes:
        raise UnusableVideo("too long", f"{seconds:.0f} s; --max-minutes is {options.max_minutes:g}")


def _check_file(file: Path, options: DownloadOptions) -> None:
    with file.open("rb") as start:
        is_page = start.read(512).lstrip(b"\xef\xbb\xbf \t\r\n")[:1] in (b"<", b"{", b"")
    if is_page:
        file.unlink()
        raise TransientError("the server sent a web page in place of the video")
    _check_duration(sandbox.call(duration_of, file), options)


def _classify(error: Exception, failure: Exception | None, *, resolved: bool) -> Exception:
    message = _message(error)
    for code in DISK_FULL:
        if os.strerror(code) in message:
            return OSError(code, os.strerror(code))
    if isinstance(failure, TransientError):
        return failure
    if isinstance(failure, HTTPError):
        expired = resolved and failure.status in (403, 410)
        return TransientError(message) if expired else YoutubeDLError(f"HTTP {failure.status}")
    if re.search("not a video|Unsupported URL", message):
        return UnusableVideo("not a video", "the address holds a photo or a page with no video")
    return TransientError(message) if resolved or re.search(_TRANSIENT, message) else YoutubeDLError(message)


def _message(error: Exception) -> str:
    text = " ".join(str(error).removeprefix("ERROR: ").split("; please report")[0].split())
    return re.sub(r"api_key=[^&\s]+", "api_key=...", text)[:300]
