"""Flickr's Creative Commons videos with no key: the public copy of YFCC100M (Thomee et al., 2016).

Its own catalogue is a database of 61 GiB. So this uses the list of 10,464 of its videos, with their owners and
licences, that Hendricks et al. published with their DiDeMo dataset (2017).
"""

import hashlib
import re
from contextlib import suppress
from itertools import islice

from adaconv.errors import AdaconvError, require
from adaconv.files import atomic_write
from adaconv.pipeline.sources.entries import Entry
from adaconv.pipeline.sources.http import Policy
from adaconv.pipeline.sources.options import licence_kind
from adaconv.pipeline.sources.service import Query, Results, Service, TypicalVideo

HOST = "multimedia-commons.s3-us-west-2.amazonaws.com"
INDEX_URL = (
    "https://raw.githubusercontent.com/LisaAnne/LocalizingMoments/"
    "b6a555c8134581305d0ed4716fbc192860e0b88c/data/video_licenses.txt"
)
INDEX_SHA256 = "a6b2efc4b071e6c5474f98bd1f23ebcfcd880530ba35a12dcac8070f96a6e2d4"
INDEX_FILE = ".flickr-archive-index.txt"  # among the downloads
PROBES = 5  # files, of which one must answer; about one in 800 is missing
_LINE = re.compile(
    r"(?P<number>\d+)\s+"
    r"(?P<download_url>\S+/videos/(?P<owner>[\w@-]+)/\S+)\s+"
    r"\S+/licenses/(?P<terms>[a-z-]+)/(?P<version>\d\.\d)/?\s*"
)


def search(query: Query) -> list[Results]:
    return [_videos(query)]


def _videos(query: Query) -> Results:
    """In an order that depends on the seed alone."""
    matches = map(_LINE.fullmatch, _index(query).splitlines())
    rows = [row for row in matches if row]
    rows.sort(key=lambda row: hashlib.sha256(f"{query.seed}/{row['number']}".encode()).digest())
    for row in rows:
        licence = f"CC {row['terms'].upper()} {row['version']}"
        if licence_kind(licence) not in query.kinds:
            continue
        owner, number = row["owner"], row["number"]
        page = f"https://www.flickr.com/photos/{owner}/{number}/"
        url = archived_url(row["download_url"])
        yield owner, Entry(url, title=f"Flickr video {number}", author=owner, page=page, licence=licence)


def archived_url(download_url: str) -> str:
    """The archive names a file by the MD5 of its Flickr address, with each byte's leading zero dropped."""
    digest = hashlib.md5(download_url.encode(), usedforsecurity=False).digest()
    name = "".join(f"{byte:x}" for byte in digest)
    return f"https://{HOST}/data/videos/mp4/{name[:3]}/{name[3:6]}/{name}.mp4"


def _index(query: Query) -> str:
    file = query.api.folder / INDEX_FILE
    with suppress(FileNotFoundError):
        data = file.read_bytes()
        if _is_whole(data):
            return data.decode()
    status, data = query.api.fetch(INDEX_URL)
    require(status == 200, f"cannot fetch the archive's index: HTTP {status} from {INDEX_URL}; try again later")
    require(_is_whole(data), f"the archive's index from {INDEX_URL} has the wrong SHA-256; check any proxy")
    with atomic_write(file) as temporary:
        temporary.write_bytes(data)
    return data.decode()


def _is_whole(index: bytes) -> bool:
    return hashlib.sha256(index).hexdigest() == INDEX_SHA256


def problem(query: Query) -> str:
    """Why the archive cannot be used now, or ""."""
    try:
        for _, entry in islice(_videos(query), PROBES):
            if query.api.serves(entry.source):
                return ""
    except AdaconvError as error:
        return str(error).partition(";")[0]
    return f"{HOST} refused the first {PROBES} files"


SERVICE = Service(
    "flickr-archive",
    search,
    # S3 answers 503 for "slow down", and 403 for a missing key where listing is not allowed.
    Policy("the Flickr archive", (HOST,), interval=0.2, slow_down=(429, 503), first_pause=10, gone=(403, 404, 410)),
    # As on Flickr itself; the files' size is not known. Of 1,570 that NExT-QA lists, none has 720 lines.
    TypicalVideo(size=15e6, frames=900, requests=1, most_lines=480),
    takes_keywords=False,
    credit=(
        "The Flickr archive is the public copy of YFCC100M (Thomee et al., 2016). Its videos were chosen from the list "
        "that Hendricks et al. published with the DiDeMo dataset (2017), under the BSD 2-Clause licence."
    ),
)
