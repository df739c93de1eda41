"""--quality draft."""

import subprocess
import sys

import numpy as np
import pytest

import adaconv
from adaconv import AdaconvError, InferenceOptions
from adaconv.video.writing.stores import SegmentStore
from tests.clips import decode, encode, error, ffmpeg, pan
from tests.model.inference.conftest import SIZE, TRUTH, positions, retimed


@pytest.fixture(scope="module")
def draft():
    return adaconv.Interpolator(options=InferenceOptions(quality="draft"))


@pytest.mark.parametrize("step", [1, 2, 3])
def test_it_finds_a_known_shift_at_any_time(draft, step):
    frames = pan(1, 5, (3, -1), (321, 181))
    assert error(draft(frames[0], frames[4], step / 4)[8:-8, 16:-16], frames[step, 8:-8, 16:-16]) < 2


@pytest.mark.parametrize("size", [(1, 1), (2, 70), (2400, 1300)])
def test_it_takes_any_size(draft, size):
    assert (draft(np.full(size, 10, np.uint16), np.full(size, 30, np.uint16)) == 20).all()


@pytest.mark.parametrize("pixel_format", ["yuv420p", "yuvj420p", "yuv422p10le"])
@pytest.mark.parametrize("crf", [0, 4])
def test_a_video_is_made_from_its_planes(tmp_path, draft, monkeypatch, pixel_format, crf):
    monkeypatch.setattr("adaconv.video.pixels.converter.ColourConverter.to_rgb", None)
    source = encode(tmp_path / "in.mp4", TRUTH[:13:4], pixel_format=pixel_format)
    out = retimed(source, interpolator=draft, factor=4, crf=crf)
    assert positions(out)[:13] == list(range(13))
    assert crf or np.array_equal(decode(out, SIZE)[::4], decode(source, SIZE))


def test_a_turned_video_with_a_repeat_and_a_cut(tmp_path, draft):
    other = pan(2, 4, (2, 0), SIZE)
    stored = encode(tmp_path / "a.mp4", np.rot90(np.concatenate([TRUTH[[0, 2, 2, 6, 8]], other]), -1, (1, 2)))
    ffmpeg("-display_rotation", 90, "-i", stored, "-c", "copy", tmp_path / "in.mp4")
    assert positions(retimed(tmp_path / "in.mp4", interpolator=draft))[:11] == [*range(9), 8, -1]


def test_it_continues_after_a_stop(tmp_path, draft, monkeypatch):
    source = encode(tmp_path / "in.mp4", TRUTH[::2])
    whole = retimed(source, ".mov", draft).rename(tmp_path / "whole.mov")
    write, written = SegmentStore.write, []

    def stopping(store, picture):
        written.append(store.frames)
        if len(written) == 16:
            raise KeyboardInterrupt
        write(store, picture)

    monkeypatch.setattr(SegmentStore, "write", stopping)
    with pytest.raises(KeyboardInterrupt):
        retimed(source, ".mov", draft)
    assert np.array_equal(decode(retimed(source, ".mov", draft), SIZE), decode(whole, SIZE)) and len(written) == 41


def test_the_command_loads_neither_torch_nor_numba(tmp_path):
    arguments = ["interpolate", str(encode(tmp_path / "in.mp4", TRUTH[:3])), "-o", str(tmp_path / "out.mp4")]
    code = "import sys; from adaconv.cli import app; app(sys.argv[1:], standalone_mode=False); print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", code, *arguments, "--quality", "draft"], capture_output=True, text=True
    )
    assert (tmp_path / "out.mp4").exists() and not {"torch", "numba"} & set(done.stdout.split())


def test_it_takes_no_model_and_has_no_kernels(draft):
    with pytest.raises(AdaconvError, match="uses no model"):
        adaconv.Interpolator("compact", draft.options)
    with pytest.raises(AdaconvError, match="no kernels"):
        _ = draft.network
