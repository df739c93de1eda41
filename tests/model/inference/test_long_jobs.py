"""Folders, parts of a video, and continuing after a stop."""

import os
import shutil
import signal
import subprocess
import sys
from fractions import Fraction

import av
import cv2
import numpy as np
import pytest

import adaconv
from adaconv import AdaconvError, VideoOptions
from adaconv.video.reading import footage
from adaconv.video.writing import stores
from tests.clips import cli, decode, encode, error, ffmpeg, pan
from tests.model.inference.conftest import SIZE, TRUTH, Blend, positions, retimed

SMALL = (64, 48)


class Counting(Blend):
    @property
    def identity(self):
        """The same wherever it stops, so that one can continue another's job."""
        return self._backend.identity()

    def __init__(self, stop_at=None):
        super().__init__()
        self.pairs, self.stop_at = 0, stop_at

    def between(self, first, last):
        self.pairs += 1
        if self.pairs == self.stop_at:
            raise KeyboardInterrupt
        return super().between(first, last)


@pytest.fixture(scope="module")
def film(tmp_path_factory):
    """Ten seconds at 10 fps, with sound, and cuts at 2 s and 9 s."""
    folder = tmp_path_factory.mktemp("film")
    frames = np.concatenate([pan(seed, count, (1, 0), SMALL) for seed, count in enumerate((20, 70, 10))])
    ffmpeg(
        "-i",
        encode(folder / "a.mp4", frames, "-g", 10, "-bf", 2, rate=10),
        "-f",
        "lavfi",
        "-i",
        "sine=d=10",
        "-c:v",
        "copy",
        folder / "in.mp4",
    )
    return folder / "in.mp4"


def contents(path):
    with av.open(path) as container:
        return [(p.stream.type, p.pts, bytes(p)) for p in container.demux() if p.size]


def test_a_job_that_continues_shows_the_model_the_same_earlier_frames(tmp_path, monkeypatch):
    class Remembering(Counting):
        def between(self, first, last, context):
            at = super().between(first, last)
            shown.setdefault(first.tobytes(), set()).add(b"".join(grey.tobytes() for grey in context.earlier))
            return at

    shown = {}
    monkeypatch.setattr(footage, "LEAD_IN", 1)  # what is read for the sake of cuts must not be needed
    (frames := tmp_path / "frames").mkdir()
    for number, frame in enumerate(pan(1, 30, (1, 0), SMALL)):
        cv2.imwrite(frames / f"{number}.png", frame)
    adaconv.interpolate_video(frames, tmp_path / "unbroken.mp4", interpolator=Remembering())
    with pytest.raises(KeyboardInterrupt):
        adaconv.interpolate_video(frames, tmp_path / "out.mp4", interpolator=Remembering(stop_at=28))
    adaconv.interpolate_video(frames, tmp_path / "out.mp4", interpolator=Remembering())
    assert len(shown) == 29 and all(len(histories) == 1 for histories in shown.values())


@pytest.mark.parametrize("suffix", [".mp4", ".webm"])
def test_a_stopped_job_continues_to_the_same_video_and_reads_only_the_rest(film, tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(stores, "SEGMENT_FRAMES", 70)
    options = VideoOptions(fps="30000/1001")
    whole = adaconv.interpolate_video(film, tmp_path / f"whole{suffix}", options, interpolator=Blend())
    for stop_at in (30, 50):
        with pytest.raises(KeyboardInterrupt):
            adaconv.interpolate_video(film, tmp_path / f"out{suffix}", options, interpolator=Counting(stop_at))
    seeks, open_video, model = [], footage.open_video, Counting()
    monkeypatch.setattr(footage, "open_video", lambda *a, **k: (seeks.append(k.get("seek")), open_video(*a, **k))[1])
    assert adaconv.interpolate_video(film, tmp_path / f"out{suffix}", options, interpolator=model) == whole
    assert whole.cut_times == (2, 9) and model.pairs < 30 and seeks[1:] == [pytest.approx(3, abs=1)]
    assert (
        contents(tmp_path / f"out{suffix}") == contents(tmp_path / f"whole{suffix}") and len(os.listdir(tmp_path)) == 2
    )
    with av.open(tmp_path / f"out{suffix}") as container:
        times = [frame.time for frame in container.decode(video=0)]
    assert np.diff(times) == pytest.approx(299 * [1001 / 30000], abs=1e-3 if suffix == ".webm" else 1e-6)


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
@pytest.mark.slow
def test_a_killed_job_continues(film, tmp_path):
    script = f"""
import os, signal, adaconv
from tests.model.inference.test_long_jobs import Counting
class Killed(Counting):
    def between(self, first, last):
        if self.pairs == 60:
            os.kill(os.getpid(), signal.SIGKILL)
        return super().between(first, last)
adaconv.interpolate_video({str(film)!r}, {str(tmp_path / "out.mp4")!r}, interpolator=Killed())
"""
    root = os.path.dirname(__file__).rsplit("tests", 1)[0]
    assert subprocess.run([sys.executable, "-c", script], cwd=root).returncode == -signal.SIGKILL
    (spool,) = tmp_path.glob(".*/*/0.spool")
    os.truncate(spool, spool.stat().st_size - 100)  # as if it died in the middle of a frame
    adaconv.interpolate_video(film, tmp_path / "out.mp4", interpolator=(model := Counting()))
    adaconv.interpolate_video(film, tmp_path / "whole.mp4", interpolator=Blend())
    assert model.pairs < 50 and contents(tmp_path / "out.mp4") == contents(tmp_path / "whole.mp4")


@pytest.mark.parametrize("change", ["settings", "source", "model", "nothing"])
def test_only_the_same_jobs_leftovers_are_used(tmp_path, change):
    source, out = encode(tmp_path / "in.mp4", pan(1, 12, (1, 0), SMALL)), tmp_path / "out.gif"
    with pytest.raises(KeyboardInterrupt):
        adaconv.interpolate_video(source, out, VideoOptions(slow=2), interpolator=Counting(10))
    model = Counting()
    if change == "source":
        encode(source, pan(2, 12, (1, 0), SMALL))
    if change == "model":
        next(model.network.parameters()).add_(1e-3)
    adaconv.interpolate_video(source, out, VideoOptions(slow=2, crf=16 + (change == "settings")), interpolator=model)
    assert (model.pairs == 11) == (change != "nothing") and sorted(os.listdir(tmp_path)) == ["in.mp4", "out.gif"]


def test_a_part_is_those_frames_of_the_whole(film, tmp_path, blend):
    adaconv.interpolate_video(film, tmp_path / "whole.mp4", VideoOptions(crf=0), interpolator=blend)
    part = adaconv.interpolate_video(
        film, tmp_path / "part.mp4", VideoOptions(crf=0, start="0:08.05", duration=1.5), interpolator=blend
    )
    assert np.array_equal(decode(tmp_path / "part.mp4", SMALL), decode(tmp_path / "whole.mp4", SMALL)[161:191])
    assert part.cut_times == (9,)
    assert VideoOptions(start="1:02:03.5").window == (Fraction("3723.5"), None)
    with pytest.raises(AdaconvError, match="is not a time"):
        VideoOptions(duration="-1")


def test_compare_puts_the_original_on_the_left(tmp_path):
    frames = decode(retimed(encode(tmp_path / "in.mp4", TRUTH[:5:2]), compare=True), (2 * SIZE[0], SIZE[1]))
    assert (
        error(frames[:, :, :192], TRUTH[[0, 0, 2, 2, 4, 4]]) < 4 > error(frames[:, :, 192:], TRUTH[[0, 1, 2, 3, 4, 4]])
    )


def test_a_video_loops_back_to_its_first_frame(tmp_path):
    assert positions(retimed(encode(tmp_path / "in.mp4", TRUTH[[0, 2, 4, 2]]), loop=True)) == [0, 1, 2, 3, 4, 3, 2, 1]


@pytest.mark.slow
def test_a_folder_goes_on_past_a_bad_file_and_skips_what_is_done(tmp_path):
    folder, out = tmp_path / "in", tmp_path / "in/smooth"
    for name in ("a.mp4", "a.avi", "deep/b.avi"):
        encode(folder / name, pan(1, 3, (1, 0), SMALL))
    (folder / "bad.mkv").write_text("no video")
    (folder / "notes.txt").write_text("passed over")
    done = cli("interpolate", folder, "-o", f"{out}/")
    assert done.returncode == 1 and "bad.mkv" in done.stderr.splitlines()[-1] and "3 written" in done.stdout
    names = {"a.mp4", "a.avi.mp4", "deep/b.mp4"}
    assert {path.relative_to(out).as_posix() for path in out.rglob("*.mp4")} == names

    shutil.copy(encode(tmp_path / "new.mp4", pan(2, 3, (1, 0), SMALL)), folder / "a.mp4")
    again = adaconv.interpolate_folder(folder, out)
    assert len(again.skipped) == 2 and "--overwrite" in again.failed[folder / "a.mp4"] and not again.written
    assert list(adaconv.interpolate_folder(folder, out, VideoOptions(overwrite=True)).written) == [out / "a.mp4"]
