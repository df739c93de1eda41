"""A loopback stand-in for Flickr, its archive, Commons and a plain file host. The first path part is the host."""

import hashlib
import json
import threading
import time
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import requests
from yt_dlp import YoutubeDL

from adaconv.pipeline.sources import flickr_archive

KEY = "0123secretkey4567"


@dataclass
class Item:
    id: int
    data: bytes = b""
    keyword: str = "surfing"
    owner: str = ""
    licence: object = "4"
    title: str = "Surf"
    media: str = "video"  # what getInfo says
    duration: int = 19
    uploaded: int = 1_600_000_000
    troubles: list = field(default_factory=list)  # for its next downloads: a status, "cut", "stall" or "html"
    lines: int = 2160  # of the original
    megabytes: float = 1  # as listed
    metadata: dict = field(default_factory=dict)  # on Commons, over the usual fields
    revisions: int = 1
    always: dict = field(default_factory=dict)  # by rendition: a trouble that it has every time
    terms: str = "by"  # in the archive's index

    @property
    def download_url(self):
        return f"http://www.flickr.com/videos/{self.owner or f'{self.id}@N00'}/{self.id}/play/orig/ab12"

    @cached_property
    def archive_path(self):
        digits = hashlib.md5(self.download_url.encode()).hexdigest()
        name = "".join(digits[i : i + 2].removeprefix("0") for i in range(0, 32, 2))
        return f"/data/videos/mp4/{name[:3]}/{name[3:6]}/{name}.mp4"


@dataclass
class Hit:
    time: float
    host: str
    path: str
    query: dict
    headers: dict
    status: int = 0


class Services(ThreadingHTTPServer):
    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.items, self.hits, self.search_troubles = [], [], []
        self.tokens = set()  # a signed URL expires once it has been used
        self.active, self.peak, self.lock = Counter(), Counter(), threading.Lock()
        self.delay, self.page_size, self.clock = 0.0, 2, time.time
        self.throttle_seconds, self.latency = 600, 0.0  # `latency` comes before a file's headers, and `delay` after
        self.next_troubles = []  # for the next downloads, of whichever items
        self.sent = Counter()  # whole files, by item

    def handle_error(self, *_):
        pass

    def archive_index(self):
        rows = [f"{i.id}\t{i.download_url}\thttp://creativecommons.org/licenses/{i.terms}/2.0/" for i in self.items]
        return "\n".join(["VideoID\t\tOriginal Download Link\t\tLicense", *rows, ""]).encode()

    def downloads(self, item):
        return [hit for hit in self.hits if hit.path.startswith(f"/video/{item.id}/")]


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_GET(self):
        url = urlsplit(self.path)
        host, _, path = url.path[1:].partition("/")
        hit = Hit(self.server.clock(), host, f"/{path}", dict(parse_qsl(url.query)), dict(self.headers))
        self.server.hits.append(hit)
        self.hit = hit
        if host == "www.flickr.com":
            self.send({"site_key": "site"})
        elif host == "raw.githubusercontent.com":
            self.send(self.server.archive_index())
        elif host in ("api.flickr.com", "commons.wikimedia.org"):
            self.api(hit)
        else:
            self.media(hit)

    def send(self, body, status=200, length=None, **headers):
        body = json.dumps(body).encode() if isinstance(body, dict) else body
        self.hit.status = status
        self.send_response(status)
        for name, value in (headers | {"Content_Length": length or len(body)}).items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        if headers.get("Content_Type") == "video/mp4":
            self.transfer()
        self.wfile.write(body)

    def transfer(self):
        server, host = self.server, self.hit.host
        with server.lock:
            server.active[host] += 1
            server.peak[host] = max(server.peak[host], server.active[host])
        time.sleep(server.delay)
        with server.lock:
            server.active[host] -= 1

    def item(self, number):
        return next((item for item in self.server.items if str(item.id) == number), None)

    def api(self, hit):
        query = hit.query
        if hit.host == "api.flickr.com" and query["method"] != "flickr.photos.search":
            return self.flickr_video(query)
        if "titles" in query:
            return self.send({"query": {"pages": {"1": self.commons_page(self.item(query["titles"][5:-5]), 0)}}})
        if self.server.search_troubles and (trouble := self.server.search_troubles.pop(0)):
            return self.send(trouble) if isinstance(trouble, dict) else self.send(b"<html>", trouble)
        if hit.host == "commons.wikimedia.org":
            return self.commons_search(query)
        if query["api_key"] != KEY:
            return self.send({"stat": "fail", "code": 100, "message": f"Invalid API Key ({query['api_key']})"})
        return self.flickr_search(query)

    def flickr_search(self, query):
        start, end = int(query.get("min_upload_date", 0)), int(query.get("max_upload_date", 2**40))
        found = [i for i in self.server.items if i.keyword == query["text"] and start <= i.uploaded <= end]
        size = int(query["per_page"])
        first = min((int(query["page"]) - 1) * size, 4000 - size)  # past the cap, pages repeat
        rows = [
            {"id": str(i.id), "owner": i.owner or f"{i.id}@N00", "title": i.title, "license": i.licence,
             "ownername": "Ann", "media": "video", "media_status": "ready"}
            for i in found[max(0, first - 1) : first + size]  # and they overlap
        ]  # fmt: skip
        self.send({"stat": "ok", "photos": {"pages": -(-len(found) // size), "total": str(len(found)), "photo": rows}})

    def flickr_video(self, query):
        item = self.item(query["photo_id"])
        if item is None or item.media == "deleted":
            self.send({"stat": "fail", "code": 1, "message": "Photo not found"})
        elif query["method"] == "flickr.photos.getInfo":
            photo = {"media": item.media.replace("withdrawn", "video"), "secret": "ab12",
                     "title": {"_content": item.title},
                     "license": "0" if item.media == "withdrawn" else str(item.licence),
                     "video": {"duration": str(item.duration)}}  # fmt: skip
            self.send({"stat": "ok", "photo": photo})
        else:
            self.server.tokens.add(token := str(time.time_ns()))
            base = f"https://live.staticflickr.com/video/{item.id}/ab12"
            streams = [
                {"type": t, "_content": f"{base}/{t}.mp4?s={token}"} for t in ("orig", "1080p", "720p", "360p", 700)
            ]
            self.send({"stat": "ok", "streams": {"stream": streams}})

    def commons_search(self, query):
        found = [item for item in self.server.items if query["gsrsearch"] == f"filetype:video {item.keyword}"]
        offset, size = int(query.get("gsroffset", 0)), self.server.page_size
        batch, revision = list(enumerate(found))[offset : offset + size], int(query.get("vistart", 0))
        pages = {item.id: self.commons_page(item, index, revision) for index, item in reversed(batch)}
        more = {"gsroffset": offset + size, "continue": "gsroffset||"} if offset + size < len(found) else None
        if len(batch) == 1 and revision + 1 < batch[0][1].revisions:
            more = {"vistart": revision + 1, "continue": "||"} | ({"gsroffset": offset} if offset else {})
        self.send(({"continue": more} if more else {}) | ({"query": {"pages": pages}} if pages else {}))

    def commons_page(self, item, index, revision=0):
        """The original comes first, and the transcodes are 240p, 480p and 1080p, as far as it is that large."""
        base = f"https://upload.wikimedia.org/video/{item.id}"
        size = {"width": item.lines * 16 // 9, "height": item.lines}
        original = f"{base}/{f'archive-{revision}' if revision else 'original'}.mp4"
        derivatives = [{"src": original, "type": "video/mp4"} | size] + [
            {"src": f"{base}/{lines}p.mp4?utm=x", "type": "video/mp4", "transcodekey": f"{lines}p.vp9.webm",
             "width": lines * 16 // 9, "height": lines, "bandwidth": 2000 * lines}
            for lines in (240, 480, 1080) if lines <= item.lines
        ]  # fmt: skip
        artist = f"<a href='x'>Ann &amp; Bo {item.owner or item.id}</a><span style='display: none;'>Ann</span>"
        fields = {"LicenseShortName": item.licence, "UsageTerms": item.licence, "Artist": artist} | item.metadata
        info = {
            "user": f"User {item.id}",
            "url": original,
            "size": int(1e6 * item.megabytes),
            "duration": item.duration,
            "descriptionurl": f"https://commons.wikimedia.org/wiki/File:{item.id}.webm",
            "derivatives": derivatives,
            "extmetadata": {name: {"value": value} for name, value in fields.items()} if item.licence else [],
        }
        return {"pageid": item.id, "title": f"File:{item.title}", "index": index, "videoinfo": [info | size]}

    def media(self, hit):
        server = self.server
        if hit.path == "/gallery.html":
            tags = "".join(f'<video src="{server.url}/files/video/{item.id}/a.mp4"></video>' for item in server.items)
            return self.send(f"<html><title>Gallery</title>{tags}</html>".encode(), Content_Type="text/html")
        time.sleep(server.latency)
        if hit.host == flickr_archive.HOST:
            found = next((item for item in server.items if item.archive_path == hit.path), None)
            return self.file(found, "a") if found else self.send(b"<Error><Code>AccessDenied</Code></Error>", 403)
        if (item := self.item(hit.path.split("/")[2])) is None:
            return self.send(b"", 404)
        if hit.host == "live.staticflickr.com":
            if hit.query["s"] not in server.tokens:
                return self.send(b"expired", 403)
            server.tokens.remove(hit.query["s"])
        rendition = hit.path.rsplit("/")[-1].removesuffix(".mp4")
        return self.file(item, rendition)

    def file(self, item, rendition):
        """Renditions differ in their padding. One that is "huge" has two megabytes of it."""
        troubles = self.server.next_troubles or item.troubles
        trouble = troubles.pop(0) if troubles else item.always.get(rendition)
        padding = b"x" * 2_000_000 if trouble == "huge" else rendition.encode()
        data = item.data + (b"" if rendition == "a" else (8 + len(padding)).to_bytes(4) + b"free" + padding)
        start = int(self.headers.get("Range", "bytes=0-")[6:].split("-")[0])
        if trouble == "html":
            self.send(b"<!doctype html><p>Slow down", Content_Type="text/html")
        elif trouble == "stall":
            time.sleep(3)
        elif trouble == "cut":
            self.send(data[: len(data) // 2], length=len(data), Content_Type="video/mp4")
        elif trouble == "throttled":
            self.send(b"<html>", 429, Retry_After=self.server.throttle_seconds)
        elif trouble == "bare 429":
            self.send(b"<html>", 429)
        elif trouble and trouble != "huge":
            self.send(b"<html>", trouble, **({"Retry_After": 1} if trouble == 429 else {}))
        elif self.headers.get("Range") == "bytes=0-0":
            self.send(data[:1], 206, Content_Range=f"bytes 0-0/{len(data)}")
        elif start:
            self.send(
                data[start:], 206, Content_Type="video/mp4", Content_Range=f"bytes {start}-{len(data) - 1}/{len(data)}"
            )
        else:
            self.send(data, Content_Type="video/mp4")
            self.server.sent[item.id] += 1


def redirect(url, patch=setattr):
    """Send this process's searches and downloads to the stand-in at `url`."""
    real, get = YoutubeDL.urlopen, requests.Session.get

    def to_loopback(self, request):
        request = request.copy()
        original, request.url = request.url, request.url.replace("https://", f"{url}/")
        response = real(self, request)
        response.url = original
        return response

    def get_from_loopback(self, address, **options):
        return get(self, address.replace("https://", f"{url}/"), **options)

    patch(YoutubeDL, "urlopen", to_loopback)
    patch(requests.Session, "get", get_from_loopback)


class FastClock:
    """In place of the `time` module: it runs `speed` times as fast, alike in every process."""

    def __init__(self, speed):
        self.speed = speed

    def time(self):
        return time.time() * self.speed

    def sleep(self, seconds):
        time.sleep(seconds / self.speed)
