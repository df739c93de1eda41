"""A video keeps its split, and a list's `split` column wins."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import adaconv
from adaconv import AdaconvError
from adaconv.pipeline.select.split import Groups, SplitAssignment
from tests.clips import encode, pan, shard_bytes, stored
from tests.pipeline.conftest import SMALL

ALL = replace(SMALL, samples=100, validation_share=0.3)


@pytest.fixture
def files(clips, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number, data in enumerate(clips):
        (tmp_path / f"{number}.mp4").write_bytes(data)
    return [f"{number}.mp4" for number in range(len(clips))]


def build(sources, out="out", **options):
    """Each video's split, as the shards have it."""
    manifest = adaconv.build_dataset(sources, out, ALL, workers=1, **options)
    assert adaconv.verify(out) == []
    names = {video.id: video.title for video in manifest.videos}
    return {names[video]: split for split in ("train", "val", "test") for video in stored(out, split).get("video", [])}


def listed(tmp_path, text):
    (tmp_path / "list.csv").write_text(text)
    return "list.csv"


def test_splits_stay_as_a_dataset_grows_shrinks_and_is_derived(files, caplog):
    first = build(files[4:])
    assert first.items() - build(files, "fresh").items(), "a fresh build has to move one, or this shows nothing"
    grown = build(files)
    assert first.items() <= grown.items() and list(grown.values()).count("val") == 2
    held_out = [name for name, split in grown.items() if split == "val"]
    build([name for name in files if name not in held_out])
    assert build(held_out, "derived", parent="out") == build(files) == grown
    build("out/videos.csv", "rebuilt")
    assert shard_bytes("rebuilt") == shard_bytes("out") and "changed splits" not in caplog.text


def test_an_older_format_says_that_its_splits_have_moved(files, caplog):
    build(files[4:], format_version=3)
    build(files)
    assert "have changed splits" in caplog.text and "format 3 does not keep splits" in caplog.text


def test_a_video_without_samples_has_a_split_too(files):
    manifest = adaconv.build_dataset(files, "out", replace(ALL, samples=2), workers=1)
    assert sorted(video.split for video in manifest.videos) == ["train"] * 5 + ["val"] * 2


def test_the_column_wins_over_memory_and_test_is_kept_apart(files, tmp_path, caplog):
    first = build(files[:4])
    was_val, was_train = (next(name for name in first if first[name] == split) for split in ("val", "train"))
    column = {was_val: "Training", was_train: " TEST", "4.mp4": "validation"}
    rows = "".join(f"{name};{column.get(name, '')}\n" for name in files[:5])
    expected = first | {was_val: "train", was_train: "test", "4.mp4": "val"}
    assert build(listed(tmp_path, f"Path;Split\n{rows}")) == expected
    assert "2 videos have changed splits" in caplog.text
    assert build(files[:5]) == build("out/videos.csv", "rebuilt") == expected
    assert len(adaconv.TripletDataset("out", "test")) == adaconv.inspect("out").test_samples == 4
    assert "4 for testing" in (tmp_path / "out/README.md").read_text()


@pytest.mark.parametrize(
    ("rows", "message"),
    [("0.mp4,trian\n", 'line 2: the split is "trian"'), ("0.mp4,val\n./0.mp4,test\n", "as both val and test")],
)
def test_a_split_that_makes_no_sense_is_refused_but_an_older_format_passes_it_over(files, tmp_path, rows, message):
    with pytest.raises(AdaconvError, match=message):
        build(listed(tmp_path, f"url,split\n{rows}"))
    assert build("list.csv", format_version=3) == {"0.mp4": "train"}


def test_copies_that_are_listed_on_two_splits_are_held_out(files, tmp_path, caplog):
    shutil.copy("0.mp4", "copy.mp4")
    assert build(listed(tmp_path, "url,split\n0.mp4,train\ncopy.mp4,val\n1.mp4,train\n"))["0.mp4"] == "val"
    assert "listed in different splits" in caplog.text


def test_new_videos_follow_their_footage_and_one_of_both_splits_is_left_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    a, b = pan(1, 12, (1, 1)), pan(2, 12, (1, 1))
    for name, frames in {"a": a, "b": b, "b-trimmed": b[3:], "both": np.concatenate([a, b])}.items():
        encode(tmp_path / f"{name}.mp4", frames)
    build(listed(tmp_path, "url,split\na.mp4,train\nb.mp4,val\n"))
    assert build(["a.mp4", "b-trimmed.mp4", "both.mp4"]) == {"a.mp4": "train", "b-trimmed.mp4": "val"}
    left_out = json.loads((tmp_path / "out/manifest.json").read_text())["videos"][-1]
    assert left_out["reason"] == "on both sides" and "a.mp4" in left_out["detail"]

    assert build(listed(tmp_path, "url,split\na.mp4,\nb.mp4,\nboth.mp4,train\n"))["both.mp4"] == "train"
    assert any("share footage" in warning for warning in adaconv.inspect("out").warnings)
    encode(tmp_path / "again.mp4", np.concatenate([b, a]))
    assert "again.mp4" in build(["list.csv", "again.mp4"])


NAMES = [f"v{number:02d}" for number in range(14)]


@given(
    st.dictionaries(st.sampled_from(NAMES), st.sampled_from(["train", "val", "test"]), min_size=1),
    st.lists(st.tuples(st.sampled_from(NAMES), st.sampled_from(NAMES)), max_size=12),
    st.lists(st.integers(0, 9), min_size=len(NAMES), max_size=len(NAMES)),
)
def test_known_splits_never_move_and_no_new_video_divides_a_group(known, links, counts):
    splits = SplitAssignment(NAMES, known, links)
    kept = [name for name in NAMES if name not in splits.between]
    splits.fill({name: count for name, count in zip(NAMES, counts, strict=True) if name in kept}, 0.3, 0)
    splits.fill(dict.fromkeys(kept, 1), 0.3, 0)
    assert known.items() <= splits.of.items() and set(splits.of) == set(kept)

    before = Groups(link for link in links if set(link) <= set(known))
    after = Groups(link for link in links if set(link) <= set(kept))
    splits_before = {
        name: {known[other] for other in known if before.name_of(other) == before.name_of(name)} for name in known
    }
    is_one_group = len({after.name_of(name) for name in kept if counts[NAMES.index(name)]}) < 2
    for name in kept:
        members = [other for other in kept if after.name_of(other) == after.name_of(name)]
        if len({splits.of[member] for member in members}) > 1:
            assert is_one_group or any(len(splits_before.get(member, ())) > 1 for member in members)


def test_new_videos_fill_towards_the_share():
    sizes = {f"v{number}": 10 for number in range(100)}
    for split, held_out in (("train", 20), ("val", 30)):
        splits = SplitAssignment(sizes, {f"v{number}": split for number in range(30)}, [])
        splits.fill(sizes, 0.2, 0)
        assert list(splits.of.values()).count("val") == held_out
