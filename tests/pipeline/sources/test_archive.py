"""The Flickr archive, against a stand-in with an index of its own."""

import csv
import hashlib
import logging
import shutil
from collections import Counter
from dataclasses import replace

import pytest

import adaconv
from adaconv import AdaconvError, DownloadOptions, SearchOptions
from adaconv.pipeline.sources import flickr_archive, search
from adaconv.pipeline.sources.search import query_of, spread
from tests.clips import shard_bytes
from tests.pipeline.conftest import SMALL
from tests.pipeline.sources.test_renditions import item
from tests.services import Item


@pytest.fixture
def archive(fast, clips, monkeypatch):
    monkeypatch.delenv("FLICKR_API_KEY")
    fast.items = [item(number, data) for number, data in enumerate(clips)]
    monkeypatch.setattr(flickr_archive, "INDEX_SHA256", hashlib.sha256(fast.archive_index()).hexdigest())
    return fast


def build(out, videos=3, sources=(), settings=SMALL, **options):
    return adaconv.build_dataset(sources, out, settings, search=SearchOptions(videos=videos, **options), workers=1)


def order(folder, seed=0, **options):
    return list(
        flickr_archive.search(query_of(SearchOptions(**options), seed, DownloadOptions(downloads=folder), folder))[0]
    )


def number_of(entry):
    return int(entry.page.split("/")[-2])


def hosts(server):
    return Counter(hit.host for hit in server.hits)


@pytest.mark.slow
def test_the_bare_command_takes_the_archive_and_two_labs_get_the_same_set(archive, tmp_path):
    numbers = [number_of(entry) for _, entry in order(tmp_path / "index")]
    archive.items[numbers[0]].always, archive.items[numbers[1]].troubles = {"a": 403}, [503, 503, 503, 503, 503]
    archive.hits.clear()
    first = build(tmp_path / "a")
    assert {number_of(v): v.reason for v in first.videos} == dict(zip(numbers, ["gone", "", "", ""], strict=False))
    assert hosts(archive)["raw.githubusercontent.com"] == 1 and "DiDeMo" in (tmp_path / "a/README.md").read_text()
    with (tmp_path / "a/attribution.csv").open(encoding="utf-8-sig") as file:
        credits = {(row["author"], row["page"], row["licence"]) for row in csv.DictReader(file)}
    assert credits == {(f"{n}@N00", f"https://www.flickr.com/photos/{n}@N00/{n}/", "CC BY 2.0") for n in numbers[1:4]}
    archive.hits.clear()
    assert build(tmp_path / "a") == first and not archive.hits
    for name, sources in (("b", ()), ("c", tmp_path / "a/videos.csv")):
        build(tmp_path / name, sources=sources)
        assert shard_bytes(tmp_path / name) == shard_bytes(tmp_path / "a")


def test_a_dry_run_asks_nothing_and_keywords_mean_commons(archive, tmp_path, caplog):
    caplog.set_level(logging.INFO)
    assert adaconv.plan_dataset([], tmp_path, search=SearchOptions(videos=10)).download == 150e6
    assert "YFCC100M" in caplog.text and not archive.hits and not list(tmp_path.iterdir())
    with pytest.raises(AdaconvError, match="flickr-archive cannot be searched by --keywords"):
        build(tmp_path, sources="flickr-archive", keywords="surfing")
    build(tmp_path, 1, keywords="surfing")
    assert set(hosts(archive)) == {"commons.wikimedia.org", "upload.wikimedia.org"}


@pytest.mark.parametrize(("fault", "words"), [("index", "wrong SHA-256"), ("files", "refused the first 5 files")])
def test_without_the_archive_a_build_says_so_and_stays_on_commons(archive, tmp_path, monkeypatch, caplog, fault, words):
    with monkeypatch.context() as patch:
        if fault == "index":
            patch.setattr(archive, "archive_index", lambda: b"<html>Please log in")
        for video in archive.items:
            patch.setattr(video, "always", {"a": 403})
        first = build(tmp_path, 2)
    assert words in caplog.text and "so searching Wikimedia Commons" in caplog.text
    archive.hits.clear()
    assert build(tmp_path, 2) == first
    shutil.rmtree(tmp_path / ".work")
    assert build(tmp_path, 2) == first and not {flickr_archive.HOST, "raw.githubusercontent.com"} & set(hosts(archive))


def test_a_host_that_denies_everything_is_down_and_no_file_is_given_up(archive, tmp_path, monkeypatch):
    monkeypatch.setattr(search, "MAX_FAILURES_IN_A_ROW", 3)
    with monkeypatch.context() as patch, pytest.raises(AdaconvError, match="3 downloads in a row failed"):
        for video in archive.items:
            patch.setattr(video, "always", {"a": 403})
        build(tmp_path / "a", 2, "flickr-archive")
    assert build(tmp_path / "a", 2, "flickr-archive") == build(tmp_path / "b", 2, "flickr-archive")


def test_licences_the_seed_and_the_cap_choose_among_the_index(archive, tmp_path, monkeypatch):
    terms = ["by", "by-nc", "by-nd"]
    archive.items = [Item(n, owner="many@N00" if n % 2 else "", terms=terms[n % 3]) for n in range(60)]
    monkeypatch.setattr(flickr_archive, "INDEX_SHA256", hashlib.sha256(archive.archive_index()).hexdigest())
    assert {number_of(entry) for _, entry in order(tmp_path, licences="commercial")} == set(range(0, 60, 3))
    assert len(order(tmp_path)) == 40 and order(tmp_path) != order(tmp_path, seed=1)
    assert [entry.author for entry in spread([iter(order(tmp_path))], 1)][:21].count("many@N00") == 1


def test_another_seed_does_not_replay_the_search_of_this_one(archive, tmp_path):
    chosen = [build(tmp_path / str(seed), 2, settings=replace(SMALL, seed=seed)) for seed in (0, 1)]
    assert [video.source for video in chosen[0].videos] != [video.source for video in chosen[1].videos]


def test_the_published_index_gives_its_published_counts(media, tmp_path):
    shutil.copy(media / "flickr-index/video_licenses.txt", tmp_path / flickr_archive.INDEX_FILE)
    adaptable = order(tmp_path)
    assert (len(order(tmp_path, licences="all")), len(adaptable), len(dict(adaptable))) == (10_464, 7_479, 1_997)
