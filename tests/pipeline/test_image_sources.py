"""Folders of numbered images, laid out as the usual datasets are."""

import os
import shutil
from dataclasses import replace
from itertools import product
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import tifffile
from PIL import Image

import adaconv
from adaconv.pipeline import workspace
from adaconv.video.reading import names
from tests.clips import encode, error, pan, shard_bytes, stored
from tests.pipeline.conftest import SMALL

ALL = replace(SMALL, samples=500, patches_per_triplet=2, validation_share=0.3)


def save(folder, frames, name="{:05d}.png", first=0):
    folder.mkdir(parents=True, exist_ok=True)
    for number, frame in enumerate(frames, first):
        Image.fromarray(frame).save(folder / name.format(number), quality=95, compress_level=1)
    return folder


def verdicts(manifest, root):
    return {video.source.removeprefix(f"{root}/"): video.reason or video.frames for video in manifest.videos}


def test_each_sequence_is_a_video_at_any_depth_and_photos_are_not(tmp_path, monkeypatch):
    root, frames = tmp_path / "project/in", pan(1, 12, size=(1280, 720))[:6]
    save(root / "REDS/train_sharp/000", frames, "{:08d}.png")
    save(root / "DAVIS/bear", pan(2, 12), "{}.jpg", first=5)
    save(root / "DAVIS/bear", pan(3, 3), "{}_cam1.jpg")
    save(root / "holiday", [pan(seed, 1)[0] for seed in range(4, 9)], "IMG_{:04d}.jpg")
    for year in (2019, 2020):
        save(root / f"photos/{year}", [pan(year + seed, 1)[0] for seed in (0, 5, 9)])
    encode(root / "DAVIS/bear/preview.mp4", pan(9, 3))
    monkeypatch.setattr(workspace, "DISK_SHARE", 0)  # so that every patch is cut a second time
    manifest = adaconv.build_dataset(root, tmp_path / "project/out", ALL, workers=1)
    assert verdicts(manifest, root) == {
        "REDS/train_sharp/000/%08d.png": 6,
        "DAVIS/bear/%d.jpg": 12,
        "DAVIS/bear/%d_cam1.jpg": 3,
        "DAVIS/bear/preview.mp4": 3,
        "photos": "not a video",
        "holiday/IMG_%04d.jpg": "not a video",
    }
    data = stored(tmp_path / "project/out")
    rows = np.flatnonzero(data["video"] == next(video.id for video in manifest.videos if video.title == "000"))
    for f, x, y, patches in zip(*(data[name][rows] for name in ("frame", "x", "y", "patches")), strict=True):
        assert error(patches, frames[f : f + 3, y : y + 150, x : x + 150]) == 0
    assert len(rows) == 4 and str(tmp_path) not in (tmp_path / "project/out/videos.csv").read_text()

    moved = (tmp_path / "project").rename(tmp_path / "moved")
    adaconv.build_dataset(moved / "out/videos.csv", moved / "again", ALL, workers=1)
    assert shard_bytes(moved / "again") == shard_bytes(moved / "out")


@pytest.mark.parametrize("length", [3, 7])
def test_short_clips_of_one_folder_are_one_video_and_no_triplet_spans_two(tmp_path, length):
    for folder in range(2):
        for clip in range(3):
            save(tmp_path / f"in/sequences/{folder:05d}/{clip:04d}", pan(3 * folder + clip, length), "im{}.png", 1)
    manifest = adaconv.build_dataset(tmp_path / "in", tmp_path / "out", ALL, workers=1)
    assert sorted((video.title, video.split) for video in manifest.videos) in (
        [("00000", "train"), ("00001", "val")],
        [("00000", "val"), ("00001", "train")],
    )
    assert manifest.funnel[1].entered == manifest.funnel[1].kept == 6 * (length // 3)
    assert set(stored(tmp_path / "out")["frame"]) == {
        length * clip + 3 * n for clip in range(3) for n in range(length // 3)
    }


def test_short_clips_that_a_list_names_stay_with_their_folder(tmp_path):
    names = [f"{folder:05d}/{clip:04d}" for folder in range(2) for clip in range(2)]
    for seed, name in enumerate(names):
        save(tmp_path / name, pan(seed, 3), "im{}.png", 1)
    (tmp_path / "list.txt").write_text("\n".join(names))
    splits = [video.split for video in adaconv.build_dataset(tmp_path / "list.txt", tmp_path / "out", ALL).videos]
    assert splits[0] == splits[1] != splits[2] == splits[3]


def test_a_bad_missing_or_edited_image_costs_only_its_triplet(tmp_path):
    folder = save(tmp_path / "in", pan(1, 25))
    (folder / "00004.png").write_text("no image")
    (folder / "00007.png").unlink()
    first = adaconv.build_dataset(folder / "%05d.png", tmp_path / "out", ALL, workers=1)
    assert first.funnel[1].dropped == {"damaged frame": 1, "uneven timestamps": 1} and first.funnel[1].kept == 6
    shutil.copy(folder / "00023.png", folder / "00024.png")
    save(other := tmp_path / "other", pan(2, 3))
    second = adaconv.build_dataset([folder, other], tmp_path / "out2", ALL, workers=1)
    assert second.videos[0].id != first.videos[0].id and second.funnel[1].dropped["repeated frame"] == 1


def test_an_older_format_keeps_its_samples_among_images(tmp_path):
    encode(save(tmp_path / "in", pan(1, 3)) / "a.mp4", pan(2, 3))
    assert len(adaconv.build_dataset(tmp_path / "in", tmp_path / "out", ALL, workers=1, format_version=2).videos) == 1


@pytest.mark.parametrize("flaw", ["unreadable", "smaller"])
def test_the_paper_recipe_stores_no_stand_in_for_a_bad_image(tmp_path, mined, flaw):
    folder = save(tmp_path / "in", frames := pan(1, 18))
    if flaw == "unreadable":
        (folder / "00004.png").write_text("no image")
    else:
        save(folder, [frames[4, :100, :100]], first=4)
    settings = {"recipe": "paper", "patch_size": 32}
    verdict, rows = mined(folder / "%05d.png", **settings)
    assert verdict.dropped_triplets == {"damaged frame": 1} and len(rows) and 3 not in rows["frame"]
    assert not mined(folder / "%05d.png", 3, **settings)[0].dropped_triplets


@pytest.mark.parametrize("name", ["take{:03d}_%d.png", "%d_take{:03d}.png"])
def test_the_sequences_of_one_flat_folder_are_found_without_reading_it_for_each(tmp_path, monkeypatch, name):
    patterns = [tmp_path / name.format(take) for take in range(50)]
    for pattern, frame in product(patterns, (8, 9, 10)):
        names.numbered(pattern, frame).touch()
    os.utime(tmp_path, (0, 0))
    globbing, matching = Mock(wraps=Path.glob), Mock(wraps=names.number_in)
    monkeypatch.setattr(Path, "glob", lambda *arguments: globbing(*arguments))
    monkeypatch.setattr(names, "number_in", matching)
    for pattern in patterns:
        assert names.numbered_images(pattern) == [(n, names.numbered(pattern, n)) for n in (8, 9, 10)]
    assert (globbing.call_count, matching.call_count) == (1, 150)
    for frame in (11, 12):  # the second comes within one step of the folder's clock
        names.numbered(patterns[0], frame).touch()
        assert names.numbered_images(patterns[0])[-1][0] == frame


def test_each_short_clip_has_its_own_size(tmp_path, monkeypatch):
    clips = [pan(0, 3, size=(200, 120)), pan(1, 3), pan(2, 3, size=(320, 400)), pan(3, 3), pan(4, 3)]
    for number, clip in enumerate(clips):
        save(tmp_path / f"in/{number:04d}", clip, "im{}.png", 1)
    save(tmp_path / "in/0004", pan(4, 1, size=(300, 300)), "im{}.png", 1)
    monkeypatch.setattr(workspace, "DISK_SHARE", 0)  # so that every patch is cut a second time
    manifest = adaconv.build_dataset(tmp_path / "in", tmp_path / "out", replace(ALL, short_side="native"), workers=1)
    assert manifest.funnel[1].dropped == {"damaged frame": 1, "too small": 1} and manifest.videos[0].lines == 240
    data = stored(tmp_path / "out")
    assert set(data["frame"]) == {3, 6, 9}
    for f, x, y, patches in zip(*(data[name] for name in ("frame", "x", "y", "patches")), strict=True):
        assert error(patches, clips[f // 3][:, y : y + 150, x : x + 150]) == 0
    with pytest.raises(adaconv.AdaconvError, match="too small: 1"):
        adaconv.build_dataset(tmp_path / "in", tmp_path / "none", replace(ALL, min_lines=500), workers=1)


def test_a_first_image_of_another_size_costs_only_its_triplet(tmp_path, mined):
    folder = save(tmp_path / "in", pan(1, 24))
    save(folder, pan(1, 1, size=(400, 300)))
    assert mined(folder / "%05d.png")[0].dropped_triplets == {"damaged frame": 1}
    assert mined(folder / "%05d.png", 3)[0].dropped_triplets == {"damaged frame": 8}


@pytest.mark.parametrize("split", ["train", "val"])
def test_a_folder_that_gains_a_clip_continues_its_dataset_and_keeps_its_split(tmp_path, split):
    for clip in range(2):
        save(tmp_path / f"in/{clip:04d}", pan(clip, 3, (0, 0)) + np.uint8([0, 1, 2])[:, None, None, None], "im{}.png")
    (tmp_path / "list.csv").write_text(f"path,split\nin,{split}\n")
    settings = replace(ALL, skip_filter=["fade-or-dissolve"])  # still pictures have no fingerprint to be known by
    adaconv.build_dataset(tmp_path / "list.csv", tmp_path / "out", settings, workers=1)
    save(tmp_path / "in/0002", pan(2, 3), "im{}.png")
    (video,) = adaconv.build_dataset(tmp_path / "in", tmp_path / "out", settings, workers=1).videos
    assert (video.frames, video.split) == (9, split)


@pytest.mark.parametrize("name", ["%06d_{:02d}.png", "{}-%d.png"])
@pytest.mark.parametrize(("scenes", "frames"), [(5, 3), (3, 6)])
def test_the_number_that_counts_frames_is_told_by_the_pictures(tmp_path, name, scenes, frames):
    for scene in range(scenes):
        save(tmp_path / "in", pan(scene, frames), name % scene)
    manifest = adaconv.build_dataset(tmp_path / "in", tmp_path / "out", ALL, workers=1)
    assert [(video.status, video.frames) for video in manifest.videos] == scenes * [("used", frames)]


@pytest.mark.parametrize("after", ["{:05d}.png", "f{}.png"])
def test_after_renumbering_a_second_run_equals_a_fresh_build(tmp_path, after):
    folder = save(tmp_path / "in", pan(1, 12))
    adaconv.build_dataset(folder, tmp_path / "out", ALL, workers=1)
    for kept, numbers in ((3, [*range(4), *range(9, 17)]), (4, range(12))):
        images = [file.read_bytes() for _, file in names.numbered_images(folder)]
        shutil.rmtree(folder)
        folder.mkdir()
        for number, image in zip(numbers, images, strict=True):
            (folder / after.format(number)).write_bytes(image)
        again = adaconv.build_dataset(folder, tmp_path / "out", ALL, workers=1)
        adaconv.build_dataset(folder, tmp_path / f"fresh-{kept}", ALL, workers=1)
        assert again.funnel[1].kept == kept and shard_bytes(tmp_path / "out") == shard_bytes(tmp_path / f"fresh-{kept}")


def test_the_cameras_of_a_rig_are_not_taken_for_frames(tmp_path):
    frames = pan(1, 6, (4, 0), (428, 240))
    for camera in range(3):
        save(tmp_path / "in", frames[:, :, camera : camera + 426], f"frame{{:03d}}_cam{camera}.png")
    manifest = adaconv.build_dataset(tmp_path / "in", tmp_path / "out", ALL, workers=1)
    assert verdicts(manifest, tmp_path / "in") == {f"frame%03d_cam{camera}.png": 6 for camera in range(3)}


def test_scenes_of_one_shot_are_told_from_frames_and_stay_when_all_are_renumbered(tmp_path, caplog):
    shot = pan(1, 15, (3, 0))
    for name, first in (("{:02d}", [0, 1, 5]), ("{:03d}", [0, 1, 2])):
        shutil.rmtree(tmp_path / "in", ignore_errors=True)
        for index, frame in enumerate(shot):
            save(tmp_path / "in", [frame], f"{index // 3:06d}_{name}.png", first[index % 3])
        encode(tmp_path / "a.mp4", pan(2, 3))
        manifest = adaconv.build_dataset([tmp_path / "in", tmp_path / "a.mp4"], tmp_path / "out", ALL, workers=1)
        assert [video.frames for video in manifest.videos] == 6 * [3]
    assert "5 sequences of images have changed" in caplog.text and "leave it" not in caplog.text


def test_other_pictures_in_the_same_folder_do_not_replace_a_dataset(tmp_path):
    adaconv.build_dataset(save(tmp_path / "in", pan(1, 6)), tmp_path / "out", ALL, workers=1)
    before = shard_bytes(tmp_path / "out")
    with pytest.raises(adaconv.AdaconvError, match="of other videos"):
        adaconv.build_dataset(save(tmp_path / "in", pan(2, 6)), tmp_path / "out", ALL, workers=1)
    assert shard_bytes(tmp_path / "out") == before


def test_a_new_sequence_does_not_take_the_split_of_one_that_has_gone(tmp_path):
    shots = {name: pan(seed, 9) for seed, name in enumerate("abc")}
    for name, shot in shots.items():
        save(tmp_path / "in", shot[:6], name + "_{}.png")
    manifest = adaconv.build_dataset(tmp_path / "in", tmp_path / "out", ALL, workers=1)
    named = {video.split: Path(video.source).name[0] for video in manifest.videos}
    for file in (tmp_path / "in").glob(f"{named['val']}_*"):
        file.unlink()
    save(tmp_path / "in", shots[named["train"]][3:], "new_{}.png")
    manifest = adaconv.build_dataset(tmp_path / "in", tmp_path / "out", ALL, workers=1)
    assert [video.split for video in manifest.videos] == 3 * ["train"]


def test_deriving_takes_no_image_twice_where_the_parent_grouped_them_otherwise(tmp_path):
    for index, frame in enumerate(pan(1, 15, (3, 0))):
        save(tmp_path / "in", [frame], f"{index // 3:06d}_{{:02d}}.png", index % 3)
    wide = replace(ALL, max_flow=200)
    old = adaconv.build_dataset(tmp_path / "in", tmp_path / "old", wide, workers=1, format_version=3)
    new = adaconv.build_dataset(tmp_path / "in", tmp_path / "new", parent=tmp_path / "old", workers=1)
    assert (len(old.videos), len(new.videos)) == (3, 5)


def test_t_labels_the_number_of_a_frame(tmp_path):
    for index, frame in enumerate(pan(1, 15, (3, 0))):
        save(tmp_path / "in", [frame], f"clip{index // 3:03d}_t{{}}.png", index % 3)
    manifest = adaconv.build_dataset(tmp_path / "in", tmp_path / "out", ALL, workers=1)
    assert [video.frames for video in manifest.videos] == 5 * [3]


def test_tiffs_are_read_truly_and_an_older_format_keeps_its_samples(tmp_path):
    frames = pan(1, 3, size=(320, 240))
    for number, frame in enumerate(frames):
        tifffile.imwrite(
            tmp_path / f"{number}.tif", np.dstack([frame, np.full((240, 320), 128, np.uint8)]), extrasamples=[2]
        )
    settings = {"short_side": "native", "samples": 1}
    adaconv.build_dataset(tmp_path / "%d.tif", tmp_path / "older", settings, workers=1, format_version=4)
    adaconv.build_dataset([], tmp_path / "newer", parent=tmp_path / "older", workers=1)
    for name, share in (("older", 128 / 255), ("newer", 1)):
        data = stored(tmp_path / name)
        x, y = data["x"][0], data["y"][0]
        assert np.abs(data["patches"][0] - share * frames[:, y : y + 150, x : x + 150]).max() < 1
