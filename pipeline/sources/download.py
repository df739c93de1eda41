"""Fetching one video, in the best rendition that can be had."""

import codecs
import shutil
from dataclasses import replace
from pathlib import Path, PurePosixPath
from urllib.parse import unquote, urlsplit

from yt_dlp.utils import YoutubeDLError

from adaconv.dataset.manifest import UNKNOWN
from adaconv.errors import UnusableVideo
from adaconv.files import is_url
from adaconv.locks import taking_turns
from adaconv.pipeline.cluster import sandbox
from adaconv.pipeline.cluster.sandbox import Failure
from adaconv.pipeline.sources import commons, flickr
from adaconv.pipeline.sources.client import Client, Throttled, message_of
from adaconv.pipeline.sources.entries import Downloaded, Entry, Playlist, Rendition, best_first, lines_of, stem_for
from adaconv.pipeline.sources.http import ATTEMPTS, RateLimiter, TransientError, host_of, user_agent, with_retries
from adaconv.pipeline.sources.options import MEGABYTE, DownloadOptions, licence_kind, short_name
from adaconv.pipeline.sources.services import limiter_for, service_of
from adaconv.video.reading.decoding import duration_of
from adaconv.video.reading.names import VIDEO_SUFFIXES

MOST_RENDITIONS = 4  # that are tried
ATTEMPTS_BEFORE_NEXT = 3  # at a rendition that has another behind it
SNIFF_BYTES = 512  # from the start of a file, which show whether it is a web page


class WebPage(TransientError):
    """The server sent a web page in place of a file."""


def download(entry: Entry, folder: Path, options: DownloadOptions) -> Downloaded | Failure:
    partial = folder / ".incoming" / stem_for(entry.source)
    with taking_turns(partial.with_suffix(".lock")):  # builds may share the folder
        result: Downloaded | Failure | None = Downloaded.recall(entry, folder)
        try:
            limiter = limiter_for(folder, identified=bool(options.contact))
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
        self._entry = entry
        self._partial = partial  # the folder for what has arrived so far
        self._client = client
        self._limiter = limiter
        self._options = options
        self._too_large = UnusableVideo("too large", f"over --max-megabytes {options.max_megabytes:g}")
        self._info: dict | None = None  # yt-dlp's account of a page; None once a transfer has used it
        self._direct = _names_a_file(entry, client)  # and not a page, on which yt-dlp has to find the video
        client.add_progress_hook(self._watch_size)

    def run(self) -> Downloaded | Failure:
        """A rendition that is too large, gone, throttled or keeps failing gives way to the next."""
        if not self._direct:
            info = with_retries(self._resolve, count_pauses=False)
            if "entries" in info:
                return _playlist(_members(info))
        choices = self._choices()
        errors: list[Exception] = []
        for rendition in choices:
            try:
                return self._fetch_with_retries(rendition, last_choice=rendition is choices[-1])
            except Throttled as error:
                self._note_throttled(rendition)
                if self._client.has_cost_too_much:
                    raise
                errors.append(error)
            except (TransientError, UnusableVideo, YoutubeDLError) as error:
                if _rules_out_every_rendition(error):
                    raise
                errors.append(error)
        if self._direct and isinstance(errors[0], WebPage) and service_of(self._entry.source) in (None, flickr.SERVICE):
            self._direct = False  # it may be a page that is named like a file
            return self.run()
        raise self._error_to_report(errors)

    def _error_to_report(self, errors: list[Exception]) -> Exception:
        """One that may pass comes before a verdict, so that the next run tries again."""
        if not errors:  # no rendition was small enough to try
            return self._too_large
        may_pass = [error for error in errors if not isinstance(error, UnusableVideo)]
        return may_pass[0] if may_pass else errors[0]

    def _fetch_with_retries(self, rendition: Rendition, *, last_choice: bool) -> Downloaded:
        attempts = ATTEMPTS if last_choice else ATTEMPTS_BEFORE_NEXT
        return with_retries(lambda: self._fetch(rendition.name, last_choice), attempts, count_pauses=False)

    def _note_throttled(self, rendition: Rendition) -> None:
        if rendition.original:
            self._limiter.note_throttled_original(rendition.name if self._direct else self._entry.source)
        self._throttle_marker(rendition).touch()

    def _throttle_marker(self, rendition: Rendition) -> Path:
        return self._partial / f"{stem_for(rendition.name)}.throttled"

    def _choices(self) -> list[Rendition]:
        """Best first, but any that a host has throttled last."""
        entry = self._entry
        if self._direct:
            choices = [Rendition(url, original=url == entry.source) for url in entry.files or [entry.source]]
        else:
            offered = [_rendition(one) for one in reversed(_formats(self._resolve()))]
            choices = best_first(offered, MEGABYTE * self._options.max_megabytes, self._options.lines)
        if entry.rendition:
            return [Rendition(entry.rendition)]
        throttles_originals = self._limiter.throttles_originals(entry.source)

        def was_throttled(choice: Rendition) -> bool:
            return (throttles_originals and choice.original) or self._throttle_marker(choice).exists()

        return sorted(choices, key=was_throttled)[:MOST_RENDITIONS]

    def _resolve(self) -> dict:
        if self._info is None:
            with self._client.sorting_errors(transfer=False):
                info = self._client.extract_info(self._entry.source, download=False)
                members = _members(info)
                if len(members) == 1:
                    info = self._client.process_ie_result(members[0], download=False)
            if "entries" not in info:
                _check_claims(self._entry, info, self._options)
            self._info = info
        return self._info

    def _describe(self, name: str) -> dict:
        """What yt-dlp needs to transfer a rendition. A page is resolved anew each time, since signed URLs expire."""
        if self._direct:
            extension = _name_in(name).suffix.removeprefix(".").lower()
            return {"url": name, "ext": extension, "title": _name_in(self._entry.source).stem, "http_headers": {}}
        info = self._resolve()
        self._info = None
        found = [one for one in _formats(info) if _rendition(one).name == name]
        if not found:
            raise UnusableVideo("gone", f"it no longer has the rendition {name}")
        page = {key: info.get(key) for key in ("id", "title", "uploader", "creator", "license", "webpage_url")}
        return page | found[0]

    def _fetch(self, name: str, last_choice: bool) -> Downloaded:
        info = self._describe(name)
        file = self._partial / stem_for(name)  # never resume one rendition with another
        self._partial.mkdir(exist_ok=True)
        with self._client.sorting_errors(transfer=True, signed=not self._direct, last_choice=last_choice):
            self._client.dl(str(file), info)
        if _is_web_page(file):
            file.unlink()
            raise WebPage("the server sent a web page in place of the video")
        _check_duration(sandbox.call(duration_of, file), self._options)
        return self._keep(file, name, info)

    def _keep(self, file: Path, name: str, info: dict) -> Downloaded:
        """Move the finished rendition among the downloads, with a note of its credits."""
        entry = self._entry
        folder = self._partial.parent.parent
        suffix = f".{info.get('ext')}"
        if suffix not in VIDEO_SUFFIXES:
            suffix = ".video"
        has_other_rendition = Downloaded.recall(replace(entry, rendition=""), folder) is not None
        stem = stem_for(entry.source + name if has_other_rendition else entry.source)
        credited = replace(entry.completed_by(_credits(entry.source, info)), rendition=name)
        done = Downloaded(credited, folder / f"{stem}{suffix}")
        done.record()
        file.replace(done.path)
        return done

    def _watch_size(self, status: dict) -> None:
        size = max(status.get("downloaded_bytes") or 0, status.get("total_bytes") or 0)
        if size > MEGABYTE * self._options.max_megabytes:
            raise self._too_large


def _names_a_file(entry: Entry, client: Client) -> bool:
    if entry.files or host_of(entry.source) == "upload.wikimedia.org":
        return True
    return _name_in(entry.source).suffix.lower() in VIDEO_SUFFIXES and not client.has_extractor_for(entry.source)


def _rules_out_every_rendition(error: Exception) -> bool:
    if isinstance(error, TransientError):
        return error.unreachable
    return isinstance(error, UnusableVideo) and error.reason == "too long"


def _is_web_page(file: Path) -> bool:
    """Whether it starts as HTML or JSON does, or holds nothing."""
    with file.open("rb") as stream:
        start = stream.read(SNIFF_BYTES).lstrip(codecs.BOM_UTF8 + b" \t\r\n")
    return not start or start.startswith((b"<", b"{"))


def _name_in(url: str) -> PurePosixPath:
    return PurePosixPath(unquote(urlsplit(url).path))


def _members(info: dict) -> list[dict]:
    """The videos of a playlist; none if it is not one."""
    return [member for member in info.get("entries") or [] if member]


def _formats(info: dict) -> list[dict]:
    """From worst to best, in yt-dlp's view."""
    formats = info.get("formats") or [info]
    with_pictures = [one for one in formats if one.get("vcodec") != "none"]
    return with_pictures or formats


def _rendition(offered: dict) -> Rendition:
    """From one of yt-dlp's formats."""
    name = str(offered.get("format_id"))
    lines = lines_of(offered.get("width"), offered.get("height"), name)
    size = offered.get("filesize") or offered.get("filesize_approx") or 0
    return Rendition(name, lines, size, original=name in ("orig", "source"))


def _credits(url: str, info: dict) -> Entry:
    uploader = None if service_of(url) is commons.SERVICE else info.get("uploader")  # there, often not the author
    return Entry(
        url,
        title=str(info.get("title") or ""),
        author=str(uploader or info.get("creator") or ""),
        page=info.get("webpage_url") or url,
        licence=short_name(str(info.get("license") or UNKNOWN)),
    )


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
