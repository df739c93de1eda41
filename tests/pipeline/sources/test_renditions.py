"""Which file is fetched, what happens when it cannot be, and whom it is credited to."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

import adaconv
from adaconv import DownloadOptions, SearchOptions
from adaconv.pipeline.sources import commons
from adaconv.pipeline.sources.commons import visible_text
from adaconv.pipeline.sources.download import download
from adaconv.pipeline.sources.entries import Entry
from adaconv.pipeline.sources.http import Api
from adaconv.pipeline.sources.options import allowed_kinds, licence_kind, short_name
from adaconv.pipeline.sources.services import limiter_for
from tests.clips import shard_bytes
from tests.pipeline.conftest import SMALL, flickr_page
from tests.services import Item

LIMITS = DownloadOptions(max_megabytes=1.5, contact="lab@example.org")


def search(tmp_path, limits=LIMITS):
    return list(
        commons.find(Api(limiter_for(tmp_path, identified=True), None), "surfing", allowed_kinds("all"), limits)
    )


def item(number, data=b"", **fields):
    return Item(number, data, **{"licence": "CC BY 4.0", "duration": 2} | fields)


def name(url):
    return url.rsplit("/")[-1].removesuffix(".mp4")


@pytest.mark.parametrize(
    ("fields", "order"),
    [
        ({}, ["1080p", "480p", "original", "240p"]),
        ({"lines": 1080}, ["1080p", "original", "480p", "240p"]),
        ({"lines": 720}, ["original", "480p", "240p"]),
        ({"lines": 720, "megabytes": 2}, ["480p", "240p"]),
        ({"megabytes": 900, "duration": 10}, ["480p", "240p"]),
        ({"megabytes": 900, "duration": 100}, None),
    ],
)
def test_commons_files_are_ranked_by_their_listed_sizes(fast, tmp_path, fields, order):
    fast.items = [item(1, **fields)]
    assert [list(map(name, entry.files)) for _, entry in search(tmp_path)] == ([order] if order else [])


@pytest.mark.parametrize("trouble", ["huge", "throttled", 502, 404])
@pytest.mark.parametrize("service", ["commons", "flickr"])
def test_a_rendition_that_cannot_be_had_gives_way_to_the_next(fast, clips, tmp_path, service, trouble):
    first, second = ("1080p", "480p") if service == "commons" else ("720p", "1080p")
    fast.items = [video := item(1, clips[0], always={first: trouble})]
    entry = search(tmp_path)[0][1] if service == "commons" else Entry(flickr_page(video))
    done = download(entry, tmp_path, LIMITS)
    assert name(done.entry.rendition) == second and done.path.read_bytes().endswith(second.encode())
    if trouble == "throttled":
        refused, served = fast.downloads(video)
        assert served.time - refused.time >= 600


def test_one_file_closes_the_host_once_and_later_ones_avoid_originals(fast, clips, tmp_path):
    always = dict.fromkeys(("original", "480p", "240p"), "throttled")
    fast.items = bad, good = [item(1, clips[0], lines=720, always=always), item(2, clips[1], lines=720)]
    first, second = (entry for _, entry in search(tmp_path))
    assert download(first, tmp_path, LIMITS).status == "failed" and len(fast.downloads(bad)) == 2
    (wait,) = limiter_for(tmp_path, identified=True).waits()
    assert (wait.cause, wait.seconds) == ("HTTP 429", 600) and wait.until < fast.downloads(bad)[1].time
    assert name(download(second, tmp_path, LIMITS).entry.rendition) == "480p" and len(fast.downloads(good)) == 1


def test_a_wait_is_shown_and_a_rebuild_takes_the_same_rendition(fast, clips, tmp_path, caplog):
    fast.items = [item(1, clips[0], troubles=["throttled"]), item(2, clips[1])]
    adaconv.build_dataset(
        "commons", tmp_path / "a", SMALL, search=SearchOptions(videos=2, keywords="surfing"), workers=1
    )
    assert "upload.wikimedia.org asks for a wait of 600 s (HTTP 429)" in caplog.text
    rebuilt = adaconv.build_dataset(tmp_path / "a/videos.csv", tmp_path / "b", SMALL, workers=1)
    assert [name(video.rendition) for video in rebuilt.videos] == ["480p", "1080p"]
    assert shard_bytes(tmp_path / "b") == shard_bytes(tmp_path / "a")

    other = Entry(rebuilt.videos[1].source, rendition=rebuilt.videos[1].rendition.replace("1080", "240"))
    paths = [download(entry, tmp_path / "b/downloads", LIMITS).path for entry in (other, replace(other, rendition=""))]
    assert [path.read_bytes()[-4:] for path in paths] == [b"240p", b"080p"]


def test_old_revisions_and_files_up_for_deletion_are_not_taken(fast, tmp_path):
    fast.page_size = 1
    fast.items = [item(1, revisions=3), item(2, metadata={"DeletionReason": "Copyright"}), item(3, revisions=2)]
    assert [entry.source.split("/", 4)[-1] for _, entry in search(tmp_path)] == ["1/original.mp4", "3/original.mp4"]


def test_credit_goes_to_the_author_and_so_does_the_cap(fast, tmp_path):
    unknown = 'Unknown author<span style="display: none;">Unknown <span>author</span></span>'
    fast.items = [item(1, owner="x"), item(2, owner="x", metadata={"Attribution": "<b>Studio</b> Ann"})]
    fast.items += [item(3, metadata={"Artist": unknown}), item(4, metadata={"Artist": ""})]
    assert [(owner, entry.author) for owner, entry in search(tmp_path)] == [
        ("ann & bo x", "Ann & Bo x"),
        ("ann & bo x", "Studio Ann"),
        ("uploader User 3", "Unknown author"),
        ("uploader User 4", ""),
    ]


@given(st.text("ab <>&;/", max_size=12))
def test_hidden_text_is_dropped_and_the_rest_is_kept(text):
    escaped = text.replace("&", "&amp;").replace("<", "&lt;")
    assert visible_text(f"<p hidden><i>{escaped}<br></i></p><a>{escaped}</a>") == " ".join(text.split())


def test_page_urls_get_their_licence_and_no_uploader_as_author(fast, clips, tmp_path):
    fast.items = [
        item(1, clips[0], licence="Creative Commons Attribution-Share Alike 4.0"),
        item(2, clips[1], licence=13),
    ]
    urls = ("https://commons.wikimedia.org/wiki/File:1.webm", flickr_page(fast.items[1]))
    entries = [download(Entry(url), tmp_path, LIMITS).entry for url in urls]
    assert [(entry.licence, entry.author) for entry in entries] == [("CC BY-SA 4.0", ""), ("CC BY-ND 4.0", "")]
    assert [name(hit.path) for hit in fast.downloads(fast.items[0])] == ["1080p"]


@pytest.mark.parametrize(
    ("spelt", "short", "kind"),
    [
        ("Creative Commons Attribution 4.0", "CC BY 4.0", "by"),
        ("Attribution-NoDerivs", "CC BY-ND", "by-nd"),
        ("Attribution-NonCommercial-ShareAlike", "CC BY-NC-SA", "by-nc-sa"),
        ("Creative Commons Attribution license (reuse allowed)", "CC BY", "by"),
        ("Creative Commons Zero, Public Domain Dedication", "CC0 1.0", "public-domain"),
        ("Attribution required, no reuse", "Attribution required, no reuse", None),
    ],
)
def test_spelt_out_licences_are_recognised(spelt, short, kind):
    assert (short_name(spelt), licence_kind(spelt)) == (short, kind)
