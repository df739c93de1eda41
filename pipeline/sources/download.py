"""Fetching one video, in the best rendition that can be had."""

import shutil
from dataclasses import replace
from pathlib import Path, PurePosixPath
from urllib.parse import unquote, urlsplit

from yt_dlp.utils import YoutubeDLError

from adaconv.dataset.manifest import UNKNOWN
from adaconv.errors import UnusableVideo
from adaconv.locks import taking_turns
from adaconv.pipeline.runtime import sandbox
from adaconv.pipeline.runtime.tasks import Failure
from adaconv.pipeline.sources import commons, flickr
from adaconv.pipeline.sources.client import Client, Throttled, message_of
from adaconv.pipeline.sources.entries import Downloaded, Entry, Playlist, stem_for
from adaconv.pipeline.sources.licences import licence_kind, short_name
from adaconv.pipeline.sources.options import DownloadOptions
from adaconv.pipeline.sources.rate_limits import RateLimiter, user_agent
from adaconv.pipeline.sources.renditions import Rendition, best_first, lines_of
from adaconv.pipeline.sources.resolve import is_url
from adaconv.pipeline.sources.retries import ATTEMPTS, TransientError, with_retries
from adaconv.pipeline.sources.services import host_of, service_of
from adaconv.video.reading.opening import duration_of
from adaconv.video.reading.suffixes import VIDEO_SUFFIXES

MOST_RENDITIONS = 4  # that are tried
ATTEMPTS_BEFORE_NEXT = 3  # at a rendition that has another behind it


class WebPage(TransientError):
    """It came in place of a file."""


def download(entry: Entry, folder: Path, options: DownloadOptions) -> Downloaded | Failure:
    partial = folder / ".incoming" / stem_for(entry.source)
    with taking_turns(partial.with_suffix(".lock")):  # builds may share the folder
        result: Downloaded | Failure | None = Downloaded.recall(entry, folder)
        try:
            limiter = RateLimiter(folder, bool(options.contact))
            if not result:
                with Client(entry.source, limiter, user_agent(options.contact)) as client:
                    result = _Download(entry, partial, client, limiter, options).run()
        except UnusableVideo as verdict:
            result = Failure("rejected", verdict.reason, verdict.detail)
        except (TransientError, Throttled, YoutubeDLError) as error:
            return Failure("failed", "download failed", message_of(error))  # what arrived stays, to resume
        shutil.rmtree(partial, ignore_errors=True)
        return result


class _Download:
    def __init__(
        self, entry: Entry, partial: Path, client: Client, limiter: RateLimiter, options: DownloadOptions
    ) -> None:
        self._entry, self._partial, self._client, self._limiter, self._options = (
            entry,
            partial,
            client,
            limiter,
            options,
        )
        self._too_large = UnusableVideo("too large", f"over --max-megabytes {options.max_megabytes:g}")
        self._info: dict | None = None  # yt-dlp's account of a page; None once a transfer has used it
        source = entry.source
        self._direct = (
            bool(entry.files)
            or host_of(source) == "upload.wikimedia.org"
            or (_name_in(source).suffix.lower() in VIDEO_SUFFIXES and not client.has_extractor_for(source))
        )
        client.add_progress_hook(self._watch_size)

    def run(self) -> Downloaded | Failure:
        """A rendition that is too large, gone, throttled or keeps failing gives way to the next."""
        if not self._direct and "entries" in (info := with_retries(self._resolve, count_pauses=False)):
            return _playlist([member for member in info["entries"] if member])
        choices, errors = self._choices(), list[Exception]()
        for rendition in choices:
            last = rendition is choices[-1]
            try:
                return with_retries(
                    lambda: self._fetch(rendition.name, last),  # noqa: B023
                    ATTEMPTS if last else ATTEMPTS_BEFORE_NEXT,
                    count_pauses=False,
                )
            except Throttled as error:
                if rendition.original:
                    self._limiter.note_throttled_original(rendition.name if self._direct else self._entry.source)
                self._partial.joinpath(f"{stem_for(rendition.name)}.throttled").touch()
                if self._client.has_cost_too_much:
                    raise
                errors.append(error)
            except (TransientError, UnusableVideo, YoutubeDLError) as error:
                if getattr(error, "unreachable", False) or getattr(error, "reason", "") == "too long":
                    raise
                errors.append(error)
        if self._direct and isinstance(errors[0], WebPage) and service_of(self._entry.source) in (None, flickr.SERVICE):
            self._direct = False  # it may be a page that is named like a file
            return self.run()
        # What may pass comes first, so that the next run tries again.
        raise min(errors, key=lambda error: isinstance(error, UnusableVideo), default=self._too_large)

    def _choices(self) -> list[Rendition]:
        entry = self._entry
        if self._direct:
            choices = [Rendition(url, original=url == entry.source) for url in entry.files or [entry.source]]
        else:
            choices = best_first(
                map(_rendition, reversed(_formats(self._resolve()))), 1e6 * self._options.max_megabytes
            )
        if entry.rendition:
            return [Rendition(entry.rendition)]
        wary = self._limiter.throttles_originals(entry.source)

        def was_throttled(choice: Rendition) -> bool:
            return (wary and choice.original) or self._partial.joinpath(f"{stem_for(choice.name)}.throttled").exists()

        return sorted(choices, key=was_throttled)[:MOST_RENDITIONS]

    def _resolve(self) -> dict:
        if self._info is None:
            with self._client.sorting_errors(transfer=False):
                info = self._client.extract_info(self._entry.source, download=False)
                if len(members := [member for member in info.get("entries") or [] if member]) == 1:
                    info = self._client.process_ie_result(members[0], download=False)
            if "entries" not in info:
                _check_claims(self._entry, info, self._options)
            self._info = info
        return self._info

    def _describe(self, name: str) -> dict:
        """What yt-dlp needs to transfer a rendition. A page is resolved anew each time, since signed URLs expire."""
        if self._direct:
            file, source = _name_in(name), self._entry.source
            return {"url": name, "ext": file.suffix[1:].lower(), "title": _name_in(source).stem, "http_headers": {}}
        info, self._info = self._resolve(), None
        if not (found := [f for f in _formats(info) if _rendition(f).name == name]):
            raise UnusableVideo("gone", f"it no longer has the rendition {name}")
        page = {key: info.get(key) for key in ("id", "title", "uploader", "creator", "license", "webpage_url")}
        return page | found[0]

    def _fetch(self, name: str, last_choice: bool) -> Downloaded:
        info, file = self._describe(name), self._partial / stem_for(name)  # never resume one rendition with another
        self._partial.mkdir(exist_ok=True)
        with self._client.sorting_errors(transfer=True, signed=not self._direct, last_choice=last_choice):
            self._client.dl(str(file), info)
        with file.open("rb") as start:
            is_page = start.read(512).lstrip(b"\xef\xbb\xbf \t\r\n")[:1] in (b"<", b"{", b"")
        if is_page:
            file.unlink()
            raise WebPage("the server sent a web page in place of the video")
        _check_duration(sandbox.call(duration_of, file), self._options)

        entry, folder = self._entry, self._partial.parent.parent
        suffix = f".{info.get('ext')}" if f".{info.get('ext')}" in VIDEO_SUFFIXES else ".video"
        credited = replace(entry.completed_by(_credits(entry.source, info)), rendition=name)
        other_rendition = Downloaded.recall(replace(entry, rendition=""), folder)
        done = Downloaded(credited, folder / f"{stem_for(entry.source + name * bool(other_rendition))}{suffix}")
        done.record()
        file.replace(done.path)
        return done

    def _watch_size(self, status: dict) -> None:
        if max(status.get("downloaded_bytes") or 0, status.get("total_bytes") or 0) > self._options.max_megabytes * 1e6:
            raise self._too_large


def _name_in(url: str) -> PurePosixPath:
    return PurePosixPath(unquote(urlsplit(url).path))


def _formats(info: dict) -> list[dict]:
    """From worst to best, in yt-dlp's view."""
    formats = info.get("formats") or [info]
    return [f for f in formats if f.get("vcodec") != "none"] or formats


def _rendition(f: dict) -> Rendition:
    name, size = str(f.get("format_id")), f.get("filesize") or f.get("filesize_approx") or 0
    return Rendition(name, lines_of(f.get("width"), f.get("height"), name), size, original=name in ("orig", "source"))


def _credits(url: str, info: dict) -> Entry:
    uploader = None if service_of(url) is commons.SERVICE else info.get("uploader")  # there, often not the author
    author, licence = uploader or info.get("creator") or "", short_name(str(info.get("license") or UNKNOWN))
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
    if licence_kind(entry.licence) and str(info.get("license")).lower() == "all rights reserved":
        raise UnusableVideo("licence withdrawn", "its page now says all rights reserved")


def _check_duration(seconds: float, options: DownloadOptions) -> None:
    if seconds > 60 * options.max_minutes:
        raise UnusableVideo("too long", f"{seconds:.0f} s; --max-minutes is {options.max_minutes:g}")
