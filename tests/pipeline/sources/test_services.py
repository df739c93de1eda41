"""Search, download and build against stand-ins, through yt-dlp's own Flickr extractor."""

import csv
import logging
import shutil
import socket
from collections import Counter
from dataclasses import replace
from email.utils import formatdate
from itertools import islice
from time import time

import numpy as np
import pytest

import adaconv
from adaconv import AdaconvError, DownloadOptions, SearchOptions
from adaconv.pipeline.sources import flickr, http
from adaconv.pipeline.sources.download import download
from adaconv.pipeline.sources.entries import Entry
from adaconv.pipeline.sources.http import Api
from adaconv.pipeline.sources.options import allowed_kinds, licence_kind
from adaconv.pipeline.sources.search import keywords_of, spread
from adaconv.pipeline.sources.services import limiter_for
from tests.clips import shard_bytes, snapshot
from tests.pipeline.conftest import SMALL, flickr_page
from tests.services import KEY, Item

EVERYTHING = allowed_kinds("all")


def test_flickr_from_search_to_a_dataset_that_another_lab_can_rebuild(services, clips, tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setitem(vars(flickr.SERVICE), "policy", replace(flickr.SERVICE.policy, first_pause=0.1))
    services.search_troubles = [429, 502, {"stat": "fail", "code": 105, "message": "Service unavailable"}]
    services.items = items = [
        Item(1, clips[0], troubles=[429, 502], title='=HYPERLINK("x")'),
        Item(2, clips[1], troubles=["cut"], title="../../escape", licence=11),
        Item(3, clips[2], licence="0"),
        Item(4, clips[2], licence="6"),
        Item(5, media="photo"),
        Item(6, media="deleted"),
        Item(7, clips[0]),
        Item(8, clips[3], media="withdrawn"),
        Item(9, clips[3], duration=3600),
        Item(10, clips[4], troubles=["html", 403]),
        Item(11, clips[5], keyword="skiing"),
        Item(12, clips[6]),
    ]
    search = SearchOptions(videos=4, keywords="surfing, skiing")
    manifest = adaconv.build_dataset([], tmp_path / "a", SMALL, search=search, workers=1)
    verdicts = {int(v.source.rsplit("/")[-1]): v.reason or v.status for v in manifest.videos}
    assert verdicts == {1: "used", 2: "used", 10: "used", 11: "used", 5: "not a video", 6: "gone",
                        7: "duplicate", 8: "licence withdrawn", 9: "too long"}  # fmt: skip
    assert {hit.path.rsplit("/")[-1] for hit in services.hits if "static" in hit.host} == {"720p.mp4"}
    assert services.downloads(items[0])[1].time - services.downloads(items[0])[0].time >= 1
    assert 0 < int(services.downloads(items[1])[1].headers["Range"][6:].split("-")[0]) <= len(clips[1]) // 2 + 6
    assert "searching Flickr" in caplog.text and "Expect about" in caplog.text and KEY not in caplog.text
    assert not any(KEY.encode() in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert not any("escape" in str(path) for path in tmp_path.parent.rglob("*escape*"))
    with (tmp_path / "a/attribution.csv").open(encoding="utf-8-sig") as file:
        credits = {row["page"]: row for row in csv.DictReader(file)}
    assert len(credits) == 4 and credits[flickr_page(items[0])]["title"] == "'" + items[0].title
    assert [credits[flickr_page(items[1])][name] for name in ("author", "licence")] == ["Ann", "CC BY 4.0"]

    services.hits.clear()
    adaconv.build_dataset([], tmp_path / "a", SMALL, search=search, workers=1)
    assert not any(services.downloads(item) for item in items if item.data)
    assert not any(hit.query.get("method") == "flickr.photos.search" for hit in services.hits)

    monkeypatch.delenv("FLICKR_API_KEY")
    rebuilt = adaconv.build_dataset(tmp_path / "a/videos.csv", tmp_path / "b", SMALL, workers=1)
    assert shard_bytes(tmp_path / "b") == shard_bytes(tmp_path / "a")
    assert rebuilt.videos == [video for video in manifest.videos if video.status == "used"]


def test_commons_within_its_policy(services, clips, tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    monkeypatch.delenv("FLICKR_API_KEY")
    licences = ["CC BY 4.0", "CC BY-NC 2.0", "GFDL", "", "CC0", "CC BY-SA 3.0 de", "Public domain"]
    services.items = [Item(i, clips[i], licence=licence) for i, licence in enumerate(licences)]
    services.delay = 0.75  # longer than two turns, so that three unlimited downloads would overlap
    manifest = adaconv.build_dataset(
        [],
        tmp_path,
        SMALL,
        search=SearchOptions(videos=5, keywords="surfing,nothing", licences="commercial"),
        downloads=DownloadOptions(contact="lab@example.org"),
        workers=4,
    )
    assert [video.licence for video in manifest.videos] == [licences[i] for i in (0, 4, 5, 6)]
    assert [(v.author, v.rendition.rsplit("/")[-1]) for v in manifest.videos] == [
        (f"Ann & Bo {i}", "1080p.mp4") for i in (0, 4, 5, 6)
    ]
    assert {hit.headers["User-Agent"] for hit in services.hits} == {f"adaconv/{adaconv.__version__} (lab@example.org)"}
    assert services.peak["upload.wikimedia.org"] == 2
    times = [hit.time for hit in services.hits if hit.host == "upload.wikimedia.org"]
    assert np.mean(np.diff(times)) > 0.3
    assert "searching Wikimedia Commons" in caplog.text and "ran dry" in caplog.text


def test_a_failed_url_is_retried_by_the_next_run_and_playlists_expand(services, clips, tmp_path):
    services.items = [Item(1, clips[0]), Item(2, clips[1], troubles=[502] * http.ATTEMPTS)]
    page = f"{services.url}/files/gallery.html"
    first = adaconv.build_dataset(page, tmp_path, SMALL, workers=1)
    assert [(v.status, v.reason) for v in first.videos] == [
        ("rejected", "playlist"),
        ("used", ""),
        ("failed", "download failed"),
    ]
    fetched = len(services.downloads(services.items[0]))
    second = adaconv.build_dataset(page, tmp_path, SMALL, workers=1)
    assert [video.status for video in second.videos[1:]] == ["used", "used"]
    assert len(services.downloads(services.items[0])) == fetched
    assert b'"unknown"' in snapshot(tmp_path)["attribution.csv"]


def test_limits_and_stalls(services, clips, tmp_path, monkeypatch):
    monkeypatch.setattr(http, "TIMEOUT_SECONDS", 0.5)
    services.items = [Item(1, clips[0], troubles=["stall"])]
    entry = Entry(f"{services.url}/files/video/1/a.mp4")
    assert download(entry, tmp_path, DownloadOptions(max_megabytes=0.01)).reason == "too large"
    assert download(entry, tmp_path, DownloadOptions(max_minutes=0.001)).reason == "too long"
    assert not list(tmp_path.rglob("*.part")) and not list(tmp_path.glob("*.mp4"))
    services.hits.clear()
    assert download(entry, tmp_path, DownloadOptions()).path.read_bytes() == clips[0] and len(services.hits) == 1


def test_date_slices_get_past_the_result_cap(services, tmp_path):
    services.items = [Item(i, uploaded=1_300_000_000 + 50_000 * i) for i in range(4600)]
    api = Api(limiter_for(tmp_path, identified=True), None)
    found = [entry.source for entry in spread([flickr.find(api, "surfing", EVERYTHING)], 1)]
    assert sorted(found) == sorted(map(flickr_page, services.items))


def test_results_are_spread_over_keywords_and_owners():
    def stream(keyword):
        return ((f"{keyword} owner {i // 10}", Entry(f"{keyword} {i}")) for i in range(50))

    results = [entry.source.split() for entry in spread([stream("a"), stream("b")], 2)]
    assert len(results) == 100 and [keyword for keyword, _ in results[:4]] == ["a", "b", "a", "b"]
    assert set(Counter((keyword, int(i) // 10) for keyword, i in islice(results, 20)).values()) == {2}


def test_a_bad_key_no_network_and_no_space_end_at_once(services, tmp_path, monkeypatch):
    def message(source="flickr", videos=2):
        with pytest.raises(AdaconvError) as raised:
            adaconv.build_dataset(source, tmp_path, search=SearchOptions(videos=videos), workers=1)
        assert "wrongkey" not in str(raised.value)
        return str(raised.value)

    monkeypatch.setenv("FLICKR_API_KEY", "wrongkey")
    assert "Invalid API Key" in message() and len(services.hits) == 1
    with socket.socket() as unlistening:
        unlistening.bind(("127.0.0.1", 0))
        monkeypatch.setattr(flickr, "API_URL", f"http://127.0.0.1:{unlistening.getsockname()[1]}/")
        assert "no connection; check the network" in message()
    monkeypatch.delenv("FLICKR_API_KEY")
    assert "needs a key in FLICKR_API_KEY" in message()
    usage = shutil.disk_usage(tmp_path)._replace(free=10**9)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    assert "1.0 GB free" in message("commons", 3000)


def test_licences_keywords_and_retry_after():
    names = ["CC BY-NC-SA 2.0", "cc-by-sa-4.0", "CC0", "PD-USGov", "All Rights Reserved", "CC SA 1.0"]
    assert list(map(licence_kind, names)) == ["by-nc-sa", "by-sa", "public-domain", "public-domain", None, None]
    commercial = {
        number for number, name in flickr.LICENCES.items() if licence_kind(name) in allowed_kinds("commercial")
    }
    assert commercial == {"4", "5", "8", "9", "10", "11", "12"}
    assert keywords_of(SearchOptions())[:5] == ["driving", "dancing", "surfing", "riding", "skiing"]
    assert http.TransientError("", retry_after=formatdate(time() + 60)).retry_after == pytest.approx(60, abs=5)
