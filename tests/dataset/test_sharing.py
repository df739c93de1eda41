"""No file that is meant for sharing names the user's folders, and the builder still finds its videos."""

import shlex
import shutil
from pathlib import Path

import pytest
import yaml

import adaconv
from adaconv.dataset.manifest import VideoRecord, read_manifest
from adaconv.dataset.sharing import shared_name
from adaconv.report.templating import header_of
from tests.clips import cli, shard_bytes, snapshot
from tests.pipeline.conftest import SMALL


def test_no_shared_file_has_the_users_name_and_the_dataset_still_extends_moves_and_rebuilds(clips, tmp_path):
    home, out = tmp_path / "home/zebedee", tmp_path / "data/set"
    for name, clip in {"a.mp4": 0, "x/clips/b.mp4": 1, "y/clips/b.mp4": 2, "y/copy.mp4": 0, "y/new.mp4": 3}.items():
        (home / name).parent.mkdir(parents=True, exist_ok=True)
        (home / name).write_bytes(clips[clip])
    (home / "y/broken.mp4").write_bytes(clips[4][:300])
    shutil.move(home / "y/new.mp4", tmp_path)
    first = adaconv.build_dataset(home, out, SMALL, workers=1)
    assert first.videos[0].source == str(home / "a.mp4")
    adaconv.build_dataset([], tmp_path / "data/derived", {"exclude": home / "x"}, parent=out, workers=1)
    adaconv.export_dataset(out, tmp_path / "data/export")
    adaconv.write_html(out, tmp_path / "data/one.html")
    adaconv.write_html([out, tmp_path / "data/derived"], tmp_path / "data/two.html")
    for name, data in snapshot(tmp_path / "data").items():
        assert b"zebedee" not in data and bytes(tmp_path) not in data, name
    sources = [video.source for video in read_manifest(out / "manifest.json").videos]
    assert [video.source for video in adaconv.inspect(out).videos] == [video.source for video in first.videos]
    assert [Path(source).name for source in sources] == [Path(video.source).name for video in first.videos]
    assert len(set(sources)) == len(sources) and ".work/" in (out / ".gitignore").read_text()

    (tmp_path / "far/away").mkdir(parents=True)
    moved = Path(shutil.move(out, tmp_path / "far/away"))
    command = next(line for line in (moved / "README.md").read_text().splitlines() if line.startswith("adaconv "))
    assert cli(*shlex.split(command)[1:], cwd=moved).returncode == 0
    assert shard_bytes(moved.parent / "rebuilt") == shard_bytes(moved)
    shutil.move(tmp_path / "new.mp4", home / "y")
    assert first.sides.items() < adaconv.build_dataset(home, moved, SMALL, workers=1).sides.items()


@pytest.mark.parametrize(
    ("licence", "known_as"),
    [
        ("CC BY-NC-SA 2.0", "cc-by-nc-sa-2.0"),
        ("CC BY-SA 2.0", "cc"),
        ("CC0", "cc0-1.0"),
        ("unknown", "unknown"),
        ("Mine: [all] of it", "other"),
    ],
)
def test_the_header_is_yaml_with_a_licence_that_the_hub_knows(licence, known_as):
    video = VideoRecord(id="a", source="a", status="used", licence=licence, samples=1)
    header = next(yaml.safe_load_all(header_of([video], 1000, {"val": "val/*.h5"})))
    assert (header["license"], header["size_categories"]) == ([known_as], ["1K<n<10K"])
    assert header["configs"] == [
        {"config_name": "default", "data_files": [{"split": "validation", "path": "val/*.h5"}]}
    ]


def test_the_header_keeps_the_users_keys_and_gets_a_new_split(videos, tmp_path):
    first, second = sorted(videos.iterdir())[:2]
    adaconv.build_dataset(first, tmp_path, SMALL, workers=1)
    card = tmp_path / "README.md"
    card.write_text(card.read_text().replace("license: [unknown]\n", "# asked them\nlicense: mit\npretty_name: Mine\n"))
    adaconv.build_dataset([first, second], tmp_path, SMALL, workers=1)
    header = next(yaml.safe_load_all(card.read_text()))
    assert (header["license"], header["pretty_name"]) == ("mit", "Mine") and "# asked them" in card.read_text()
    assert [files["split"] for files in header["configs"][0]["data_files"]] == ["train", "validation"]


@pytest.mark.parametrize(
    ("source", "shared"),
    [
        ("/scratch/bob/a.mp4", "a.mp4"),
        ("/scratch/bob/bears/a.mp4", "bears/a.mp4"),
        ("lists/file:/scratch/bob/bears/a.mp4", "bears/a.mp4"),
        ("../../a.mp4", "a.mp4"),
        ("videos/bears/a.mp4", "videos/bears/a.mp4"),
        ("https://example.org/bob/a.mp4", "https://example.org/bob/a.mp4"),
    ],
)
def test_a_shared_name_ends_in_the_files_and_is_not_the_users(monkeypatch, source, shared):
    monkeypatch.setenv("HOME", "/u/bob")
    assert shared_name(source) == shared
