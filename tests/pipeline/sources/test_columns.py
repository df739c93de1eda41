"""What lists say of ranges, groups and splits; and Vimeo-90K's own lists."""

import shutil

import cv2
import numpy as np
import pytest

import adaconv
from adaconv import AdaconvError
from adaconv.model.evaluation.layouts import vimeo_videos
from adaconv.pipeline.sources.resolve import resolve
from tests.clips import cli, encode, pan, shard_bytes, stored

EVERY = {"short_side": "native", "samples": 1000, "patches_per_triplet": 2}  # it takes every candidate


def build(sources, out, **options):
    return adaconv.build_dataset(sources, out, EVERY, workers=1, **options)


def listed(folder, text, name="list.csv"):
    (folder / name).write_text(text)
    return folder / name


def first_frames(dataset):
    return sorted(set(stored(dataset)["frame"].tolist()))


def test_samples_lie_in_the_ranges_and_follow_a_change_of_them(tmp_path):
    encode(tmp_path / "v.mkv", pan(0, 60))  # its times are rounded to milliseconds
    ranges = listed(tmp_path, "path,start,end\nv.mkv,0.3333,0.6\nv.mkv,0.6,0.7\nv.mkv,0:01.8,\n")
    build(ranges, tmp_path / "out")
    assert first_frames(tmp_path / "out") == [10, 13, 18, 54, 57]  # 16 to 18 would span two ranges
    build(tmp_path / "out/videos.csv", tmp_path / "rebuilt")
    build([], tmp_path / "derived", parent=tmp_path / "out")
    assert shard_bytes(tmp_path / "rebuilt") == shard_bytes(tmp_path / "derived") == shard_bytes(tmp_path / "out")
    build(listed(tmp_path, "path,end\nv.mkv,0.2\n"), tmp_path / "out")
    assert first_frames(tmp_path / "out") == [0, 3]
    build(ranges, tmp_path / "older", format_version=4)
    assert first_frames(tmp_path / "older") == list(range(0, 60, 3))


def test_a_range_past_the_end_or_too_short_gets_a_warning_in_every_build(tmp_path, caplog):
    encode(tmp_path / "v.mkv", pan(0, 30))
    build(listed(tmp_path, "path,start,end\nv.mkv,0,0.2\nv.mkv,0.8,9\n"), tmp_path / "out")
    assert "ranges" not in caplog.text
    ranges = listed(tmp_path, "path,start,end\nv.mkv,0,0.2\nv.mkv,0.5,0.55\nv.mkv,20,30\n")
    for _ in ("mined", "cached"):
        caplog.clear()
        build(ranges, tmp_path / "out")
        assert "2 listed ranges" in caplog.text and f"from 0.5 s in {tmp_path / 'v.mkv'}" in caplog.text


@pytest.mark.parametrize(
    ("rows", "ranges"),
    [
        (["1;3", "2;4", "4;5"], ((1, 4), (4, 5))),
        (["1,5;1:02:03,25"], ((1.5, 3723.25),)),
        (["7;", "8;9"], ((7, None),)),
        (["1;2", ";"], ()),
    ],
)
def test_ranges_are_read_as_people_write_them(tmp_path, rows, ranges):
    file = listed(tmp_path, "URL;Start time;End time\n" + "".join(f"https://a.example/v.mp4;{row}\n" for row in rows))
    assert [entry.ranges for entry in resolve([file], exclude=tmp_path / "out").entries] == [ranges]


@pytest.mark.parametrize(
    ("cells", "message"), [("soon,2", 'start is "soon"'), ("2,1", "not come after"), ("-1,2", "-1")]
)
def test_a_bad_range_names_its_line(tmp_path, cells, message):
    with pytest.raises(AdaconvError, match=f"line 2: .*{message}"):
        resolve([listed(tmp_path, f"url,start,end\nhttps://a.example/v.mp4,{cells}\n")], exclude=tmp_path / "out")


@pytest.mark.parametrize(
    ("name", "text", "warning"),
    [
        ("a.csv", "path,subset\na.mp4,train\nb.mp4,Test\n", '"subset" holds splits'),
        ("a.csv", "path,from_sec\na.mp4,1.5\nb.mp4,2\n", '"from_sec" holds times'),
        ("a.csv", "a.mp4,train\nb.mp4,val\n", "a column holds splits"),
        ("a.csv", "7,a.mp4,1,2.5\n3,b.mp4,4,9\n", "a column holds times"),
        ("a.txt", "a.mp4 train\nb.mp4 test\n", "a column holds splits"),
        ("a.txt", "a.mp4\t0:01\nb.mp4\t0:07\n", "a column holds times"),
        ("a.csv", "a.mp4,0,4\nb.mp4,1,4\n", "a column holds times"),
        ("a.csv", "path,clip\na.mp4,0:01-0:02\nb.mp4,0:03-0:09\n", '"clip" holds times'),
        ("a.csv", "path,start,duration\na.mp4,1,1\nb.mp4,2,1\n", '"duration" holds times'),
        ("a.txt", "a.mp4 3\nb.mp4 1\n", ""),
        ("a.csv", "path,label,width,height\na.mp4,train,720,1280\nb.mp4,boat,720,1280\n", ""),
    ],
)
def test_an_unused_column_of_splits_or_times_gets_a_warning(tmp_path, caplog, name, text, warning):
    for video in ("a.mp4", "b.mp4"):
        (tmp_path / video).touch()
    assert len(resolve([listed(tmp_path, text, name)], exclude=tmp_path / "out").entries) == 2
    assert warning in caplog.text and bool(warning) == bool(caplog.text)


def test_a_group_and_the_scenes_of_one_video_stay_in_one_split(videos, tmp_path):
    names = ["a-Scene-001.mp4", "a-Scene-002.mp4", "b.mp4", "c.mp4", "d-Scene-001.mp4"]
    for video, name in zip(sorted(videos.iterdir()), names, strict=True):
        shutil.copy(video, tmp_path / name)
    rows = zip(names, ("", "", "rig", "rig", ""), ("test", "", "val", "", "train"), strict=True)
    file = listed(tmp_path, "path,group,split\n" + "".join(",".join(row) + "\n" for row in rows))
    manifest = build(file, tmp_path / "out")
    assert [video.split for video in manifest.videos] == ["test", "test", "val", "val", "train"]
    rebuilt = build(tmp_path / "out/videos.csv", tmp_path / "rebuilt")
    assert [video.group for video in rebuilt.videos] == [video.group for video in manifest.videos]

    encode(tmp_path / "e.mp4", pan(9, 6))
    derived = build(listed(tmp_path, "path,group\ne.mp4,rig\n"), tmp_path / "derived", parent=tmp_path / "out")
    assert derived.videos[-1].split == "val"
    build(listed(tmp_path, "path,group,split\ne.mp4,rig,train\n"), tmp_path / "apart")
    with pytest.raises(AdaconvError, match="in two splits"):
        adaconv.merge_datasets([tmp_path / "out", tmp_path / "apart"], tmp_path / "merged")


def test_a_video_follows_its_parent_to_another_split(dataset, videos, tmp_path, caplog):
    settings = adaconv.inspect(dataset).settings
    parent = tmp_path / "parent"
    before = adaconv.build_dataset(videos, parent, settings, workers=1)
    for child, version in (("new", None), ("old", 4)):
        adaconv.build_dataset([], tmp_path / child, parent=parent, workers=1, format_version=version)
    moved = next(video for video in before.giving if video.split == "train")
    adaconv.build_dataset([videos, listed(tmp_path, f"path,split\n{moved.source},test\n")], parent, settings, workers=1)
    caplog.clear()
    adaconv.build_dataset([], tmp_path / "new", parent=parent, workers=1)
    assert set(stored(tmp_path / "new", "test")["video"]) == {moved.id} and "They move here too" in caplog.text
    adaconv.build_dataset([], tmp_path / "old", parent=parent, workers=1)
    assert moved.id in stored(tmp_path / "old", "train")["video"] and "keeps its own" in caplog.text
    done = cli("dataset", "--from", parent, "--from", dataset, "--out", tmp_path / "both")
    assert done.returncode == 1 and "adaconv merge" in done.stderr


def test_the_list_of_sources_rebuilds_whatever_the_names_and_a_lost_video_names_the_remedy(videos, tmp_path):
    (tmp_path / "in").mkdir()
    for video, name in zip(sorted(videos.iterdir()), ("a\nb.mp4", "c.mp4 ", "d\r.mp4", "e.mp4\u00a0"), strict=False):
        shutil.copy(video, tmp_path / "in" / name)
    adaconv.build_dataset(tmp_path / "in", tmp_path / "out", {"samples": 8, "balance": 1}, workers=1)
    (tmp_path / "shared").mkdir()
    shutil.copy(tmp_path / "out/videos.csv", tmp_path / "shared")  # so that .work cannot help
    adaconv.build_dataset(tmp_path / "shared/videos.csv", tmp_path / "again", {"samples": 8, "balance": 1}, workers=1)
    assert shard_bytes(tmp_path / "again") == shard_bytes(tmp_path / "out")
    (tmp_path / "in/c.mp4 ").unlink()
    with pytest.raises(AdaconvError, match="--exclude"):
        adaconv.build_dataset([], tmp_path / "more", {"samples": 20}, parent=tmp_path / "out", workers=1)


@pytest.fixture(scope="module")
def vimeo(tmp_path_factory):
    """Two numbered folders of one pan each, whose clips take turns in the lists; and a folder of one test clip."""
    root = tmp_path_factory.mktemp("vimeo")
    lists = {"train": "", "test": "", "none": ""}
    for folder, kinds in enumerate([["test", "train"] * 2 + ["none"], ["train", "test", "train"], ["test"]], 1):
        frames = pan(folder, 3 * len(kinds), size=(320, 240))
        for clip, kind in enumerate(kinds):
            name = f"{folder:05d}/{clip + 1:04d}"
            lists[kind] += name + "\n"
            (root / "sequences" / name).mkdir(parents=True)
            for number in range(3):
                cv2.imwrite(root / f"sequences/{name}/im{number + 1}.png", frames[3 * clip + number])
    for kind in ("train", "test"):
        (root / f"tri_{kind}list.txt").write_text(lists[kind])
    return root


def clips_in(dataset, split, vimeo):
    """Found by their pixels."""
    firsts = {f"{file.parts[-3]}/{file.parts[-2]}": cv2.imread(file)[..., ::-1] for file in vimeo.rglob("im1.png")}
    data = stored(dataset, split)
    return {
        name
        for sample, x, y in zip(data.get("patches", []), data.get("x", []), data.get("y", []), strict=True)
        for name, image in firsts.items()
        if np.array_equal(image[y : y + 150, x : x + 150], sample[0])
    }


@pytest.mark.parametrize("sources", [["."], ["sequences"], ["tri_trainlist.txt", "tri_testlist.txt"]])
def test_vimeos_test_list_is_the_test_split(vimeo, tmp_path, sources):
    out = tmp_path / "out"
    build([vimeo / source for source in sources], out)
    assert clips_in(out, "test", vimeo) == set((vimeo / "tri_testlist.txt").read_text().split())
    learnt = clips_in(out, "train", vimeo) | clips_in(out, "val", vimeo)
    assert learnt == set((vimeo / "tri_trainlist.txt").read_text().split()) and not adaconv.verify(out)
    build(out / "videos.csv", tmp_path / "rebuilt")
    assert shard_bytes(tmp_path / "rebuilt") == shard_bytes(out)


def test_an_older_dataset_of_vimeo_is_known_to_evaluate_and_a_derived_one_is_clean(vimeo, tmp_path, caplog):
    older = build(vimeo, tmp_path / "older", format_version=4)
    assert "may train on its test set" in caplog.text
    tested = {video.id for video in vimeo_videos(vimeo)}
    assert {video.id for video in older.giving} <= tested
    derived = build([], tmp_path / "derived", parent=tmp_path / "older")
    assert not derived.divided_groups and "since it was built" not in caplog.text
    assert [video.id in tested for video in derived.giving] == [video.split == "test" for video in derived.giving]
    assert clips_in(tmp_path / "derived", "test", vimeo) == set((vimeo / "tri_testlist.txt").read_text().split())


@pytest.mark.usefixtures("little_drawing")
def test_evaluate_warns_of_a_model_that_learnt_from_vimeos_test_list(vimeo, tmp_path):
    for name, version in (("older", 4), ("newer", None)):
        build(vimeo, tmp_path / name, format_version=version)
        options = adaconv.TrainOptions(preset="compact", steps=1, batch_size=2)
        adaconv.train(tmp_path / name, tmp_path / f"{name}-run", options)
        model = adaconv.Interpolator(tmp_path / f"{name}-run")
        assert bool(adaconv.evaluate(vimeo, interpolator=model, baselines=[], limit=1).learnt) == (name == "older")
