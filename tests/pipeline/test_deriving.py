"""`--from` gives what a fresh build gives, with no more work than the change needs."""

import logging
import shlex
import shutil
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest

import adaconv
from adaconv import AdaconvError, SearchOptions
from adaconv.dataset.manifest import open_dataset
from adaconv.pipeline.scheduler import Scheduler
from tests.clips import cli, encode, pan, shard_bytes, stored
from tests.conftest import SETTINGS
from tests.pipeline.conftest import SMALL
from tests.pipeline.sources.test_renditions import item


def derive(parent, out, sources=(), **changes):
    return adaconv.build_dataset(sources, out, changes, parent=parent, workers=1)


def samples(dataset):
    """Every column of every sample, whichever split it is in."""
    data = stored(dataset)
    return {tuple(np.asarray(column[row]).tobytes() for column in data.values()) for row in range(len(data["x"]))}


def state(folder):
    return {path: (path.stat().st_mtime_ns, path.stat().st_ctime_ns) for path in [folder, *folder.rglob("*")]}


@pytest.mark.parametrize(
    "changes",
    [
        {"samples": 20, "draw": "spread", "rank": "sharpness", "max_flow": 15, "time_tolerance": 0.02},
        {"draw": "uniform", "rank": "none", "where": "x > 300", "exclude": "pan-1.mp4", "skip_filter": "copied_middle"},
    ],
)
def test_a_change_of_selection_mines_nothing_and_equals_a_fresh_build(dataset, videos, tmp_path, decoded, changes):
    before = state(dataset)
    manifest = derive(dataset, tmp_path / "derived", **changes)
    assert {job for job, _ in decoded} <= {"recut"} and state(dataset) == before
    assert manifest.sides == open_dataset(dataset).manifest.sides
    fresh = adaconv.build_dataset(videos, tmp_path / "fresh", replace(SETTINGS, **changes), workers=1)
    assert samples(tmp_path / "derived") == samples(tmp_path / "fresh") != samples(dataset)
    assert manifest.funnel == fresh.funnel

    card = (tmp_path / "derived/README.md").read_text()
    command = next(line for line in card.splitlines() if line.startswith("adaconv "))
    assert cli(*shlex.split(command)[1:], cwd=tmp_path / "derived").returncode == 0
    assert shard_bytes(tmp_path / "rebuilt") == shard_bytes(tmp_path / "derived")
    if "where" in changes:
        assert all(words in card for words in ("x > 300", "pan-1.mp4", "skips copied middle", "draw evenly"))
        assert {stage.name: stage.note for stage in manifest.funnel if stage.note} == {
            "motion": "skips copied middle",
            "where": "x > 300",
        }


def test_a_looser_limit_brings_back_patches_that_the_parent_dropped(dataset, videos, tmp_path, decoded):
    adaconv.build_dataset(videos, tmp_path / "slow", replace(SETTINGS, max_flow=10), workers=1)
    assert stored(tmp_path / "slow")["flow"].max() <= 10 < stored(dataset)["flow"].max()
    decoded.clear()
    derive(tmp_path / "slow", tmp_path / "looser", max_flow=40)
    derive(tmp_path / "slow", tmp_path / "skipped", skip_filter="motion out of reach")
    assert samples(tmp_path / "looser") == samples(tmp_path / "skipped") == samples(dataset)
    assert {job for job, _ in decoded} == {"recut"}


def test_the_command_line_overrides_only_the_flags_that_it_gives(dataset, tmp_path):
    done = cli("dataset", "--from", dataset, "--out", tmp_path, "--rank", "none", "--validation-share", 0.1)
    assert done.returncode == 0 and "mined" not in done.stderr and "only the splits of new videos" in done.stderr
    assert open_dataset(tmp_path).manifest.settings == replace(SETTINGS, rank="none", validation_share=0.1)


@pytest.mark.parametrize(
    ("version", "changes", "why"),
    [
        (4, {"patch_size": 64}, "the scores depend on --patch-size"),
        (4, {"skip_filter": "repeated frame,cut"}, "--skip-filter changes which triplets"),
        (3, {}, "it is of format 3"),
    ],
)
def test_what_needs_mining_says_so_and_mines(tmp_path, caplog, version, changes, why):
    caplog.set_level(logging.INFO)
    encode(tmp_path / "in/a.mp4", pan(1, 9)[[0, 1, 2, 3, 3, 4, 5, 6, 7]])
    encode(tmp_path / "in/b.mp4", pan(2, 6))
    settings = replace(SMALL, samples=100)
    parent = adaconv.build_dataset(tmp_path / "in", tmp_path / "parent", settings, workers=1, format_version=version)
    manifest = derive(tmp_path / "parent", tmp_path / "derived", **changes)
    assert f"2 videos of {tmp_path / 'parent'} have to be mined again, since {why}" in caplog.text
    assert manifest.format_version == 5 and manifest.sides == parent.known_sides
    assert manifest.funnel[1].dropped == ({} if "skip_filter" in changes else {"repeated frame": 1})
    adaconv.build_dataset(tmp_path / "in", tmp_path / "fresh", replace(settings, **changes), workers=1)
    assert samples(tmp_path / "derived") == samples(tmp_path / "fresh")


def test_a_video_that_the_parent_rejected_may_be_accepted_and_others_added(videos, tmp_path):
    small = encode(tmp_path / "small.mp4", pan(8, 6, (1, 0), (320, 180)))
    adaconv.build_dataset([videos / "pan-0.mp4", small], tmp_path / "parent", SMALL, workers=1)
    manifest = derive(tmp_path / "parent", tmp_path / "derived", videos / "pan-1.mp4", min_lines=100)
    assert [video.status for video in manifest.videos] == ["used"] * 3


def test_the_parents_downloads_serve_its_descendants(fast, clips, tmp_path, monkeypatch, caplog):
    fast.items = [item(number, clips[number]) for number in range(3)]
    search = SearchOptions(videos=3, keywords="surfing")
    downloads = adaconv.DownloadOptions(downloads=tmp_path / "elsewhere")
    first = adaconv.build_dataset("commons", tmp_path / "a", SMALL, search=search, downloads=downloads, workers=1)
    fast.hits.clear()
    derive(tmp_path / "a", tmp_path / "b", patch_size=64, exclude=first.videos[0].source)
    assert open_dataset(tmp_path / "b").manifest.funnel[0].dropped == {"excluded": 1}
    last = derive(tmp_path / "b", tmp_path / "c", exclude="")
    with pytest.raises(AdaconvError, match="excluded: 3"):  # they all have this file name
        derive(tmp_path / "a", tmp_path / "d", exclude="original.mp4")
    caplog.set_level(logging.INFO)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Scheduler, "run", Mock(side_effect=KeyboardInterrupt))
        derive(tmp_path / "a", tmp_path / "e")
    assert "adaconv dataset" not in caplog.text  # a command without --from would lose the splits
    assert not fast.hits and last.sides == first.sides
    assert [(v.source, v.licence, v.status) for v in last.videos] == [
        (v.source, v.licence, "used") for v in first.videos
    ]


def test_a_parent_that_was_moved_or_lost_its_videos_still_serves(clips, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    for number, data in enumerate(clips[:3]):
        (tmp_path / f"in/{number}.mp4").write_bytes(data)
    adaconv.build_dataset("in", "parent", SMALL, workers=1)
    (tmp_path / "far/away").mkdir(parents=True)
    shutil.move("parent", "far/away")
    monkeypatch.chdir("far")
    assert derive("away/parent", "all", samples=12).samples == 12
    shutil.rmtree(tmp_path / "in")
    assert derive("all", "few", samples=3).samples == 3 and "3 videos of the dataset cannot be reached" in caplog.text
    with pytest.raises(AdaconvError, match="cannot be reached, and some of its pixels are in no shard"):
        derive("few", "more", samples=12)
    with pytest.raises(AdaconvError, match="cannot be read now"):
        derive("all", "other", patch_size=64)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"out": "inside"}, "must lie outside"),
        ({"format_version": 3}, "--from makes no dataset of format 3"),
        ({"search": SearchOptions(licences="commercial")}, "are for a search"),
        ({"settings": {"flow": 1}}, "there is no setting flow"),
        ({"settings": {"where": "speed > 1"}}, "the columns are frame, x, y, flow"),
        ({"settings": {"skip_filter": "cuts"}}, "it has interlaced, damaged-frame, cut, "),
        ({"settings": {"exclude": "pan-9.mp4"}}, "names none of the videos"),
        ({"settings": {"exclude": "0123456789abcdef"}}, "names none of the videos"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused(dataset, tmp_path, options, message):
    out = dataset / "inside" if "out" in options else tmp_path
    with pytest.raises(AdaconvError, match=message):
        adaconv.build_dataset([], **options | {"out": out}, parent=dataset, workers=1)


def test_videos_that_have_moved_keep_their_credits(clips, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old").mkdir()
    (tmp_path / "old/a.mp4").write_bytes(clips[0])
    (tmp_path / "list.csv").write_text("url,licence,author\nold,CC BY 4.0,Jane\n")
    adaconv.build_dataset("list.csv", "parent", SMALL, workers=1)
    shutil.move("old", "new")
    (video,) = derive("parent", "derived", "new").videos
    assert (video.source, video.licence, video.author) == ("new/a.mp4", "CC BY 4.0", "Jane")
    assert "cannot be reached" not in caplog.text


def test_losing_the_validation_split_and_getting_back_an_excluded_video_are_both_said(dataset, tmp_path, caplog):
    held_out = [video.source for video in open_dataset(dataset).manifest.videos if video.split == "val"]
    derive(dataset, tmp_path, exclude=held_out)
    assert "none in val gives a sample" in caplog.text and "return" not in caplog.text
    derive(dataset, tmp_path)
    assert f"{len(held_out)} videos that were excluded return" in caplog.text


def test_a_flag_is_checked_against_the_parents_settings_and_not_the_defaults(videos, tmp_path):
    adaconv.build_dataset(videos / "pan-0.mp4", tmp_path / "small", {"patch_size": 64}, workers=1)
    done = cli("dataset", "--from", tmp_path / "small", "--out", tmp_path / "out", "--short-side", 128, "--dry-run")
    assert done.returncode == 0, done.stderr


def test_the_plan_counts_the_frames_that_a_gap_skips(videos, tmp_path):
    plans = [adaconv.plan_dataset(videos, tmp_path, {"frame_gap": gap, "samples": 1000}) for gap in (1, 4)]
    assert [plan.samples for plan in plans] == [5 * 18 // 3, 5 * 18 // 9]
