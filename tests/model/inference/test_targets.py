"""What an interpolation may delete or replace, and names and tags that must stay text."""

import os
import shutil

import av
import numpy as np
import pytest
from PIL import Image

import adaconv
from adaconv import AdaconvError, VideoOptions, files
from adaconv.cli import app
from tests.clips import decode, encode, error, pan, snapshot
from tests.model.inference.test_long_jobs import SMALL, Counting

FRAMES = pan(1, 6, (1, 0), SMALL)
OVERWRITE = VideoOptions(overwrite=True)


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return encode(tmp_path / "in.mp4", FRAMES)


def test_overwrite_takes_the_new_names_and_our_own_old_frames_and_nothing_else(source, blend, caplog):
    adaconv.interpolate_video(source, "photos/", VideoOptions(factor=3), interpolator=blend)
    shutil.copy("photos/000001.png", "photos/000040.png")  # ours, but the user has renumbered it
    for name in ("20240131.png", "0042.png", "000019.png", "000018.png", "000002.png"):
        Image.fromarray(FRAMES[5]).save(f"photos/{name}")
    before = snapshot("photos")
    adaconv.interpolate_video(source, "photos/", OVERWRITE, interpolator=blend)
    theirs = {"20240131.png", "0042.png", "000019.png", "000018.png", "000040.png"}
    assert set(os.listdir("photos")) == theirs | {f"{number:06d}.png" for number in range(1, 13)}
    assert {name for name, data in snapshot("photos").items() if before[name] == data} >= theirs
    assert snapshot("photos")["000002.png"] != before["000002.png"] and "5 other numbered images" in caplog.text


@pytest.mark.parametrize("out", ["out.mp4", "out.gif", "%d.png"])
def test_a_file_that_comes_during_the_job_is_not_replaced(source, tmp_path, out):
    theirs = tmp_path / out.replace("%d", "3")

    class Intruded(Counting):
        def between(self, first, last):
            theirs.write_text("mine")
            return super().between(first, last)

    with pytest.raises(AdaconvError, match="exists; add --overwrite"):
        adaconv.interpolate_video(source, out, interpolator=Intruded())
    assert theirs.read_text() == "mine"
    adaconv.interpolate_video(source, out, OVERWRITE, interpolator=(model := Counting()))
    assert model.pairs == 0


@pytest.mark.parametrize(
    ("out", "message"),
    [("in.mp4/out.gif", "in.mp4 is a file"), ("taken/", "000003.png is a folder"), (300 * "x" + "%d.png", "too long")],
)
def test_a_target_that_cannot_be_written_is_refused_before_the_work(source, out, message):
    os.makedirs("taken/000003.png")
    with pytest.raises(AdaconvError, match=message):
        adaconv.interpolate_video(source, out, OVERWRITE, interpolator=Counting(stop_at=1))


def test_a_plot_does_not_replace_a_test_image(source):
    for name, frame in zip(("im1", "im2", "im3"), FRAMES, strict=False):
        Image.fromarray(frame).save(f"{name}.png")
    with pytest.raises(AdaconvError, match="also an input"):
        app(["evaluate", ".", "--plot", "im2.png", "--baselines", "none"], standalone_mode=False)


def test_no_video_of_a_folder_replaces_another(source, blend):
    for seed, name in enumerate(("clips/a.mp4", "clips/clips/a.mp4")):
        encode(name, pan(seed, 3, (1, 0), SMALL))
    before = snapshot(".")
    with pytest.raises(AdaconvError, match=r"clips/a\.mp4 is also an input"):
        adaconv.interpolate_folder("clips", ".", OVERWRITE, interpolator=blend)
    with pytest.raises(AdaconvError, match=r"clips/clips/a\.mp4 is also an input"):
        adaconv.interpolate_folder("clips", "clips/clips", OVERWRITE, interpolator=blend)
    assert snapshot(".") == before


def test_each_video_of_a_folder_gets_a_file_of_its_own(source, blend):
    for name in ("a.avi", "a.mp4", "a.avi.mp4"):
        encode(f"clips/{name}", FRAMES[:2])
    Image.fromarray(FRAMES[0]).save("clips/b%d.png", save_all=True, append_images=[Image.fromarray(FRAMES[1])])
    done = adaconv.interpolate_folder("clips", "out", OVERWRITE, interpolator=blend)
    assert {path.name for path in done.written} == {"a.mp4", "a.avi.mp4", "a.avi.mp4.mp4", "b%d.png"}
    assert all(path.is_file() for path in done.written)


@pytest.mark.parametrize("large", [False, True])
def test_saved_work_outlives_chmod_a_move_and_a_mistyped_flag(source, monkeypatch, large):
    monkeypatch.setattr(files, "HASHED_BYTES", 100 if large else 1 << 20, raising=False)
    with pytest.raises(KeyboardInterrupt):
        adaconv.interpolate_video(source, "out.gif", VideoOptions(slow=2), interpolator=Counting(5))
    source.chmod(0o400)
    source.rename("moved.mp4")
    with pytest.raises(KeyboardInterrupt):
        adaconv.interpolate_video("moved.mp4", "out.gif", VideoOptions(slow=3), interpolator=Counting(3))
    adaconv.interpolate_video("moved.mp4", "out.gif", VideoOptions(slow=2), interpolator=(model := Counting()))
    assert model.pairs < 5 and sorted(os.listdir()) == ["moved.mp4", "out.gif"]


@pytest.mark.parametrize("large", [False, True])
def test_other_content_of_the_same_size_has_another_stamp(tmp_path, monkeypatch, large):
    monkeypatch.setattr(files, "HASHED_BYTES", 100 if large else 1 << 20)
    stamps = set()
    for data in (b"a", b"b"):
        (tmp_path / "file").write_bytes(1000 * data)
        os.utime(tmp_path / "file", (1, 1))
        stamps.add(files.content_stamp([tmp_path / "file"]))
    assert len(stamps) == 2


@pytest.mark.parametrize("folder", ["take #2", "why?", "it's\n%d [a]: \\ $(x) caf\udce9"])
def test_a_folders_name_is_no_url(source, tmp_path, blend, folder):
    encode("last.mp4", pan(2, 12, (1, 0), SMALL))
    os.mkdir(folder)
    adaconv.interpolate_video(source.rename(f"{folder}/in.mp4"), f"{folder}/out.mp4", interpolator=blend)
    assert error(decode(shutil.copy(f"{folder}/out.mp4", "plain.mp4"), SMALL)[::2], FRAMES) < 5


@pytest.mark.parametrize("name", ["my%20dog.png", "100%done.png", "img%5b1%5d.png", "my%2dclip.png"])
def test_a_percent_sign_need_not_be_a_pattern(source, blend, name):
    adaconv.interpolate_video(source, name, interpolator=blend)
    assert Image.open(name).n_frames > 6 and sorted(os.listdir()) == sorted(["in.mp4", name])


@pytest.mark.parametrize(
    "text", [140_000 * "x", "a\\", "[CHAPTER]\n;a=b\r\n#\\\n\\\\"], ids=["long", "slash", "syntax"]
)
def test_tags_stay_text(tmp_path, blend, caplog, text):
    with av.open(tmp_path / "in.mkv", "w") as container:
        stream = container.add_stream("ffv1", 10, width=SMALL[0], height=SMALL[1])
        container.metadata.update({"COMMENT": text, "DIRECTOR": "Ann"})
        stream.metadata.update({"title": text, "language": "fra"})
        for frame in (*(av.VideoFrame.from_ndarray(np.ascontiguousarray(f), "rgb24") for f in FRAMES), None):
            container.mux(stream.encode(frame))
    adaconv.interpolate_video(tmp_path / "in.mkv", tmp_path / "out.mkv", interpolator=blend)
    with av.open(tmp_path / "out.mkv") as container:
        assert container.metadata["COMMENT"] == container.streams[0].metadata["title"] == text
    assert not caplog.records
