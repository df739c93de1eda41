"""Searches that fail, stall or are interrupted lose nothing, and each run gets further."""

import logging
import shlex

import pytest

import adaconv
from adaconv import AdaconvError, SearchOptions
from adaconv.pipeline.scheduler import Scheduler
from adaconv.pipeline.select.corpus import may_name_any
from adaconv.pipeline.sources import commons, http, search
from adaconv.pipeline.sources.entries import Entry
from tests.clips import cli, encode, pan
from tests.pipeline.cluster.conftest import finished_videos, wait_for
from tests.pipeline.conftest import SMALL
from tests.pipeline.sources.test_renditions import item

DOWN = dict.fromkeys(("original", "1080p", "480p", "240p"), 503)


def build(out, videos, sources="commons"):
    return adaconv.build_dataset(
        sources, out, SMALL, search=SearchOptions(videos=videos, keywords="surfing"), workers=1
    )


def test_a_run_of_failures_stops_one_build_and_not_the_next(fast, clips, tmp_path, monkeypatch):
    monkeypatch.setattr(search, "MAX_FAILURES_IN_A_ROW", 3)
    fast.items = [item(i, lines=240, always=DOWN) for i in range(4)] + [item(9, clips[0])]
    with pytest.raises(AdaconvError, match="3 downloads in a row failed"):
        build(tmp_path, 1)
    fast.hits.clear()
    assert [video.status for video in build(tmp_path, 1).videos] == ["failed", "used"]
    assert not any(fast.downloads(broken) for broken in fast.items[:3])


def test_files_that_are_gone_stop_nothing_and_are_not_asked_for_again(fast, clips, tmp_path, monkeypatch):
    monkeypatch.setattr(search, "MAX_FAILURES_IN_A_ROW", 2)
    fast.items = [item(i, lines=240, always=dict.fromkeys(DOWN, (404, 410)[i % 2])) for i in range(4)] + [
        item(9, clips[0])
    ]
    first = build(tmp_path, 1)
    assert [(video.status, video.reason) for video in first.videos] == 4 * [("rejected", "gone")] + [("used", "")]
    fast.hits.clear()
    assert build(tmp_path, 1) == first and not fast.hits


def test_a_search_that_fails_part_way_lets_its_downloads_finish(fast, clips, tmp_path):
    fast.items, fast.delay = [item(i, clips[i]) for i in range(4)], 0.3
    fast.search_troubles = [None] + [503] * http.ATTEMPTS
    with pytest.raises(AdaconvError, match="cannot search"):
        build(tmp_path, 4)
    assert len(finished_videos(tmp_path)) == 2
    assert len(build(tmp_path, 4).videos) == 4 and set(fast.sent.values()) == {1}


def test_videos_are_mined_while_the_search_waits(fast, clips, tmp_path, monkeypatch):
    fast.items, find = [item(i, clips[i]) for i in range(2)], commons.find

    def stalling(*arguments):
        results = find(*arguments)
        yield next(results)
        wait_for(lambda: finished_videos(tmp_path))
        yield from results

    monkeypatch.setattr(commons, "find", stalling)
    assert len(build(tmp_path, 2).videos) == 2


@pytest.mark.slow
def test_after_ctrl_c_the_printed_command_needs_no_network(fast, clips, tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    fast.items, finish = [item(i, clips[i]) for i in range(6)], Scheduler._finish
    local, out = encode(tmp_path / "it's mine.mp4", pan(20, 3)), tmp_path / "my data; $(x)"

    def interrupted(self, done):
        finish(self, done)
        if not done.entry.path:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Scheduler, "_finish", interrupted)
        build(out, 6, ["commons", local])
    command = shlex.split(caplog.text.split("with no network, run: ")[1].splitlines()[0])
    fast.items = []
    done = cli(*command[1:], env={"https_proxy": fast.url})  # a request would fail there, and go nowhere else
    assert done.returncode == 0 and "warning: http" not in done.stderr, done.stderr
    videos = adaconv.inspect(out).videos
    assert {(video.status, video.licence) for video in videos} == {("used", "unknown"), ("used", "CC BY 4.0")}


def test_the_printed_command_excludes_only_what_its_list_holds(tmp_path):
    listed = [Entry("https://example.org/a.mp4"), Entry("b.mp4", path=tmp_path / "b.mp4")]
    names = ["a.mp4", str(tmp_path), "https://example.org/never-fetched.mp4", "0123456789abcdef"]
    assert [may_name_any(name, listed) for name in names] == [True, True, False, True]
