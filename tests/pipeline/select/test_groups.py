"""Videos that share footage are grouped, and a group stays in one split."""

import json

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import adaconv
from adaconv.pipeline.extract.fingerprint import find_links
from adaconv.pipeline.select.split import Groups, SplitAssignment
from adaconv.pipeline.workspace import VIEW
from tests.clips import encode, pan, stored, texture

SETTINGS = adaconv.DatasetSettings(samples=40, patches_per_triplet=3, validation_share=0.4)


def find_groups(fingerprints):
    groups = Groups(find_links(fingerprints))
    return {video: groups.name_of(video) for video in fingerprints}


def versions(folder, seed):
    frames = pan(seed, 13, (1, 1))
    encode(folder / f"{seed}-rescaled.mp4", frames, "-s", "640x360")
    encode(folder / f"{seed}-brightened.mp4", frames, "-vf", "eq=brightness=0.15:contrast=0.8")
    encode(folder / f"{seed}-trimmed.mp4", frames[4:], "-vf", "pad=426:320:0:40")


def test_versions_of_a_video_stay_in_one_split(tmp_path):
    for seed in range(3):
        versions(tmp_path / "in", seed)
    manifest = adaconv.build_dataset(tmp_path / "in", out := tmp_path / "out", SETTINGS, workers=1)
    assert len({(video.title[0], video.group) for video in manifest.videos}) == 3
    assert len({(video.title[0], video.split) for video in manifest.videos if video.split}) == 3
    assert list(map(len, adaconv.inspect(out).groups)) == [3, 3, 3] and adaconv.verify(out) == []
    adaconv.write_html(out, tmp_path / "a.html")
    assert "Videos that share footage" in (tmp_path / "a.html").read_text()

    fields = json.loads((out / "manifest.json").read_text())
    held, kept = (next(v for v in fields["videos"] if v["split"] == split) for split in ("val", "train"))
    held["group"] = kept["group"]
    (out / "manifest.json").write_text(json.dumps(fields))
    assert [problem.problem for problem in adaconv.verify(out)] == ["its group feeds both splits"]


def test_one_group_is_named_and_still_split(tmp_path, caplog):
    versions(tmp_path / "in", 0)
    adaconv.build_dataset(tmp_path / "in", tmp_path / "out", SETTINGS, workers=1)
    assert "All the videos share footage" in caplog.text and adaconv.verify(tmp_path / "out") == []
    assert len(stored(tmp_path / "out", "val")["x"]) and len(stored(tmp_path / "out", "train")["x"])


def test_a_fixed_camera_joins_videos_and_a_shared_opening_does_not(tmp_path, mined):
    card = np.zeros((15, 240, 426, 3), np.uint8)
    card[3:9] = texture(9, 240, 426)
    for i in range(9, 15):  # white bars that slide over black, like moving titles
        card[i, 100:140, 100 + 3 * i : 300 + 3 * i : 4] = 255
    clips = {f"titled {seed}": np.concatenate([card, pan(seed, 6)]) for seed in (1, 2)}
    for seed in (3, 4):
        clips[f"room {seed}"] = room = pan(8, 1).repeat(6, 0)
        room[:, 100:, 50 * seed : 50 * seed + 90] = pan(seed, 6, (2, 0), (90, 140))
    views = {name: mined(encode(tmp_path / "a.mp4", frames))[0].views for name, frames in clips.items()}
    assert find_groups(views) == {name: name for name in clips} | {"room 4": "room 3"}


def test_copies_are_found_among_thousands_and_a_shared_logo_joins_none():
    random = np.random.default_rng(0)
    views = np.zeros((3000, 10), VIEW)
    views["hash"], views["triplets"] = random.integers(2**64, size=(3000, 10, 8), dtype=np.uint64), 5
    views["hash"][:, 0] = views["hash"][0, 0]
    views["hash"][2900:] = views["hash"][:100] ^ np.packbits(random.random((100, 10, 512)) < 0.1, -1).view(np.uint64)
    groups = find_groups({f"{i:04d}": rows for i, rows in enumerate(views)})
    assert {int(video): int(group) for video, group in groups.items() if video != group} == {
        2900 + i: i for i in range(100)
    }
    assert find_groups({"empty": views[0, :0]}) == {"empty": "empty"}


@given(st.lists(st.tuples(st.integers(1, 50), st.integers(0, 5)), min_size=2, max_size=30), st.integers(0, 99))
def test_no_group_straddles_the_split_unless_it_is_the_only_one(videos, seed):
    samples, groups = ({f"v{i}": video[part] for i, video in enumerate(videos)} for part in (0, 1))
    splits = SplitAssignment(samples, {}, [(a, b) for a in groups for b in groups if groups[a] == groups[b]])
    splits.fill(samples, 0.2, seed)
    held = {video for video, split in splits.of.items() if split == "val"}
    assert set() < held < set(samples)
    straddling = {groups[video] for video in held} & {groups[video] for video in set(samples) - held}
    assert bool(straddling) == (len(set(groups.values())) == 1)


def test_a_real_room_joins_its_videos_and_similar_roads_do_not(media, mined):
    names = ("sign-again.mkv", "sign-book.mkv")
    others = ("car-cam-7.mp4", "car-cam-8.mp4", "indoor-exercise.mp4")
    groups = find_groups({name: mined(media / "footage" / name)[0].views for name in names + others})
    assert groups == {name: name for name in others} | dict.fromkeys(names, names[0])
