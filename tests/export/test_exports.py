"""The layouts that need no other package, and how an export runs."""

import csv
import io
import json
import logging
import re
import shlex
import shutil
import subprocess
import sys
import tarfile
import time
from itertools import groupby

import cv2
import fsspec
import numpy as np
import pytest
from PIL import Image

import adaconv
from adaconv import AdaconvError, DatasetSettings
from adaconv.export import exporting, layouts
from adaconv.export.destination import Destination
from tests.clips import cli, encode, pan, snapshot, stored


def images(folder, name, count):
    return [np.asarray(Image.open(folder / "sequences" / name / f"im{number}.png")) for number in range(1, count + 1)]


def test_septuplets_with_their_lists_columns_and_card(septuplets, tmp_path):
    assert cli("export", septuplets, "-o", tmp_path).stdout.endswith("20 septuplets\n")
    with (tmp_path / "samples.csv").open() as file:
        table = {row["name"]: row for row in csv.DictReader(file)}
    for split in ("train", "val", "test"):
        data, names = stored(septuplets, split), (tmp_path / f"sep_{split}list.txt").read_text().splitlines()
        assert np.array_equal([images(tmp_path, name, 7) for name in sorted(names)], data.pop("patches"))
        rows = [table[name] for name in sorted(names)]
        times = [[row[f"time_im{number}"] for number in range(1, 8)] for row in rows]
        assert np.array_equal(np.array(times, np.float32), data.pop("times")) and {row["split"] for row in rows} == {
            split
        }
        for name, column in data.items():
            assert np.array_equal(np.array([row[name] for row in rows], column.dtype), column)
    train = (tmp_path / "sep_trainlist.txt").read_text()
    assert len(list(groupby(table[name]["video"] for name in train.split()))) == 3
    assert (tmp_path / "all_sep.txt").read_text() == train
    assert (tmp_path / "attribution.csv").read_bytes() == (septuplets / "attribution.csv").read_bytes()
    card = (tmp_path / "README.md").read_text()
    assert card.startswith("---\nlicense: [cc-by-4.0]") and "## Licences" in card and ".h5" not in card.split("---")[1]
    assert adaconv.evaluate(tmp_path, baselines=[], limit=1).triplets == 1


def test_videos_that_share_footage_stand_together_in_the_train_list(dataset, tmp_path):
    copy = shutil.copytree(dataset, tmp_path / "copy")
    manifest = json.loads((copy / "manifest.json").read_text())
    train = sorted((video for video in manifest["videos"] if video["split"] == "train"), key=lambda video: video["id"])
    train[0]["group"] = train[-1]["group"] = train[0]["id"]
    (copy / "manifest.json").write_text(json.dumps(manifest))
    adaconv.export_dataset(copy, tmp_path / "out")
    ids = stored(copy, "train")["video"]
    listed = [ids[int(name[-4:]) - 1] for name in (tmp_path / "out/tri_trainlist.txt").read_text().split()]
    assert [video for video, _ in groupby(listed)][:2] == [train[0]["id"], train[-1]["id"]]
    assert not (tmp_path / "out/tri_vallist.txt").exists()


@pytest.mark.parametrize("step", [(2, -1), (-19, 0)])
def test_flow_leads_from_the_middle_to_each_end(tmp_path, step):
    video = encode(tmp_path / "a.mp4", pan(1, 3, step, (1280, 720)))
    adaconv.build_dataset(video, tmp_path / "set", DatasetSettings(samples=3, patches_per_triplet=6), workers=1)
    adaconv.export_dataset(tmp_path / "set", tmp_path / "out", flow=True)
    for name in (tmp_path / "out/tri_trainlist.txt").read_text().split():
        for file, sign in (("flow_t0.flo", -1), ("flow_t1.flo", 1)):
            flow = cv2.readOpticalFlow(str(tmp_path / "out/flow" / name / file))
            assert flow.shape == (150, 150, 2) and np.abs(flow[25:-25, 25:-25] - sign * np.array(step)).mean() < 0.2
    assert "classical estimates" in (tmp_path / "out/README.md").read_text()


@pytest.mark.parametrize("short_side", [720, "native"])
@pytest.mark.slow
def test_the_command_in_the_warning_cures_small_patches(videos, tmp_path, caplog, short_side):
    adaconv.build_dataset(
        videos / "pan-0.mp4", tmp_path / "it's small", DatasetSettings(samples=2, short_side=short_side), workers=1
    )
    adaconv.export_dataset(tmp_path / "it's small", tmp_path / "a")
    command = shlex.split(caplog.text.split("For them, run: ")[1].splitlines()[0])
    assert cli(*command[1:]).returncode == 0
    caplog.clear()
    caplog.set_level(logging.WARNING)
    adaconv.export_dataset(tmp_path / "it's small-256", tmp_path / "b")
    assert "RIFE" not in caplog.text and "tri_testlist.txt is empty" in caplog.text
    assert images(tmp_path / "b", "00001/0001", 3)[0].shape == (256, 256, 3)


@pytest.mark.parametrize("layout", ["vimeo", "webdataset"])
def test_an_address_gets_the_same_files_as_a_folder(septuplets, tmp_path, layout):
    memory = fsspec.filesystem("memory")
    memory.pipe_file(f"/{layout}/1/UNFINISHED", b"another's")
    adaconv.export_dataset(septuplets, tmp_path, layout)
    adaconv.export_dataset(septuplets, f"memory://{layout}/[1]", layout)
    root = f"/{layout}/[1]/"
    assert {path.removeprefix(root): memory.cat_file(path) for path in memory.find(root)} == snapshot(tmp_path)
    with pytest.raises(AdaconvError, match="not empty"):
        adaconv.export_dataset(septuplets, f"memory://{layout}/[1]", layout)
    assert memory.cat_file(f"/{layout}/1/UNFINISHED")
    memory.store.clear()
    adaconv.export_dataset(septuplets, f"simplecache::memory://chained/{layout}", layout)
    assert len(memory.find("/chained")) == len(snapshot(tmp_path))
    memory.store.clear()


def test_a_tar_file_has_each_samples_files_together(septuplets, tmp_path):
    adaconv.export_dataset(septuplets, tmp_path, "webdataset")
    data = stored(septuplets, "val")
    with tarfile.open(tmp_path / "data/validation-00000-of-00001.tar") as archive:
        files = [archive.extractfile(member).read() for member in archive]
    assert [json.loads(file)["x"] for file in files[7::8]] == data["x"].tolist()
    assert np.array_equal([Image.open(io.BytesIO(file)) for file in files[6::8]], data["patches"][:, 6])


KILLED = """
import os, sys, adaconv
from adaconv.export.destination import Destination
method, ending = sys.argv[4:]
original = getattr(Destination, method)
def dying(self, path, *more):
    return os._exit(9) if path.endswith(ending) else original(self, path, *more)
setattr(Destination, method, dying)
adaconv.export_dataset(*sys.argv[1:4])
"""


@pytest.mark.parametrize(
    ("layout", "method", "ending"),
    [("vimeo", "write", "1/0002/im3.png"), ("vimeo", "move", "/1"), ("webdataset", "open", "/2")],
)
def test_a_killed_export_looks_unfinished_and_continues(septuplets, tmp_path, layout, method, ending):
    out = tmp_path / "out [1]*"
    assert subprocess.run([sys.executable, "-c", KILLED, septuplets, out, layout, method, ending]).returncode == 9
    visible = {path.name for path in out.glob("[!.]*")}
    assert visible == ({"UNFINISHED", "sequences"} if method == "move" else {"UNFINISHED"})
    first = out / ("sequences/00001" if method == "move" else ".unfinished/0")
    written = first.stat().st_mtime_ns
    with pytest.raises(AdaconvError, match="unfinished export of other samples"):
        adaconv.export_dataset(septuplets, out, layout, where="x > 0")
    if layout == "webdataset":
        (out / ".unfinished/1").write_bytes(b"")  # as after a power cut
    adaconv.export_dataset(septuplets, out, layout)
    adaconv.export_dataset(septuplets, tmp_path / "unbroken", layout)
    assert snapshot(out) == snapshot(tmp_path / "unbroken")
    assert written in {path.stat().st_mtime_ns for path in out.glob("*/*")}


def test_few_samples_are_in_hand_at_once(dataset, tmp_path, monkeypatch):
    started, leads, encode_one = [], [], layouts.Vimeo.encode
    monkeypatch.setattr(exporting, "AHEAD_BYTES", 3 * 202_500)
    monkeypatch.setattr(layouts.Vimeo, "encode", lambda *arguments: (started.append(1), encode_one(*arguments)))

    def slow(self, path, encoded):
        for _ in encoded:
            cv2.GaussianBlur(np.zeros((400, 400)), (0, 0), 9)  # a writer that the threads would outrun
            leads.append(len(started) - len(leads))

    monkeypatch.setattr(layouts.Vimeo, "write", slow)
    adaconv.export_dataset(dataset, tmp_path)
    assert len(leads) == 48 and max(leads) <= 3


def test_a_damaged_shard_is_not_exported(dataset, tmp_path):
    copy = shutil.copytree(dataset, tmp_path / "copy")
    shard = copy / "val/shard-00000.h5"
    shard.write_bytes(shard.read_bytes()[:-3] + b"bad")
    with pytest.raises(AdaconvError, match="altered"):
        adaconv.export_dataset(copy, tmp_path / "out")
    assert not list(tmp_path.glob("out/*.txt"))


@pytest.mark.parametrize(
    ("options", "missing", "message"),
    [
        ({"layout": "parquet"}, "pyarrow", "pip install pyarrow"),
        ({"out": "s3://bucket/name"}, "s3fs", "pip install s3fs"),
        ({"out": "nonsense://name"}, "", "no address that fsspec can write to"),
        ({"out": "https://example.org/name"}, "", "cannot be written"),
        ({"flow": True}, "", "--flow is for triplets"),
        ({"flow": True, "layout": "webdataset"}, "", "--flow is for --layout vimeo"),
    ],
)
def test_what_cannot_be_exported_is_named_before_anything_is_written(
    septuplets, tmp_path, monkeypatch, options, missing, message
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, missing, None)
    monkeypatch.delitem(sys.modules, "adaconv.export.parquet", raising=False)
    monkeypatch.delitem(sys.modules["fsspec.registry"]._registry, "s3", raising=False)
    monkeypatch.setattr(Destination, "names", lambda _: pytest.fail("it went on"))
    with pytest.raises(AdaconvError, match=message):
        adaconv.export_dataset(septuplets, **{"out": "out"} | options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("layout", ["vimeo", "webdataset"])
def test_an_export_fills_a_new_hub_repository_and_is_told_from_a_dataset(septuplets, tmp_path, layout):
    (tmp_path / ".git").mkdir()
    (tmp_path / ".gitattributes").write_text("*.tar filter=lfs\n")
    assert adaconv.export_dataset(septuplets, tmp_path, layout) == 20
    assert (tmp_path / ".gitattributes").read_text() == "*.tar filter=lfs\n"
    for read in (adaconv.inspect, adaconv.TripletDataset):
        with pytest.raises(AdaconvError, match=r"an export.*the one that it was exported from"):
            read(tmp_path)
    for read in (adaconv.inspect, adaconv.evaluate):
        with pytest.raises(AdaconvError, match=r"s3://bucket/name is an address.*download"):
            read("s3://bucket/name")


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["vimeo", "parquet", "webdataset"])
def test_an_export_over_ftp_equals_a_local_one(septuplets, tmp_path, layout):
    (tmp_path / "served").mkdir()
    words = [sys.executable, "-m", "pyftpdlib", "-i", "127.0.0.1", "-p", "0", "-w", "-d", tmp_path / "served"]
    with (tmp_path / "log").open("w") as log, subprocess.Popen(words, stderr=log) as server:
        try:
            while not (port := re.search(r"127\.0\.0\.1:(\d+)", (tmp_path / "log").read_text())):
                assert server.poll() is None
                time.sleep(0.1)
            adaconv.export_dataset(septuplets, f"ftp://127.0.0.1:{port[1]}/out", layout)
        finally:
            server.kill()
    adaconv.export_dataset(septuplets, tmp_path / "local", layout)
    assert snapshot(tmp_path / "served/out") == snapshot(tmp_path / "local")
    assert not (tmp_path / "served/out/.unfinished").exists()
