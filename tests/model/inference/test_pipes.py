"""Y4M on standard input and output."""

import signal
import subprocess
import time

import numpy as np
import pytest

from tests.clips import ADACONV, decode, encode, error, ffmpeg
from tests.model.inference.conftest import SIZE, TRUTH, positions

COMMAND = [*ADACONV, "interpolate", "--quality", "draft"]


def piped(data, *arguments):
    return subprocess.run([*COMMAND, *map(str, arguments)], input=data, capture_output=True, timeout=100)


def y4m(folder, frames, *options):
    return ffmpeg("-i", encode(folder / "in.mp4", frames), *options, "-strict", -1, "-f", "yuv4mpegpipe", "-")


@pytest.mark.parametrize("pixel_format", ["yuv420p", "yuv422p10le", "yuvj444p"])
def test_a_pipe_keeps_the_originals_and_their_format(tmp_path, pixel_format):
    data = y4m(tmp_path, TRUTH[::2], "-pix_fmt", pixel_format, "-vf", "setsar=4/3", "-r", "30000/1001")
    done = piped(data, "-", "-o", "-")
    (header, *given), (new_header, *made) = data.split(b"FRAME\n"), done.stdout.split(b"FRAME\n")
    assert done.returncode == 0 and made[::2] == given and b"40 frames at 59.94 fps" in done.stderr
    assert new_header.split()[1:6] == [b"W192", b"H112", b"F60000:1001", b"Ip", b"A4:3"]
    assert new_header.split()[6] == header.split()[6] and (b"=FULL" in new_header) == (b"=FULL" in header)
    (tmp_path / "out.y4m").write_bytes(done.stdout)
    assert positions(tmp_path / "out.y4m")[:39] == list(range(39))


def test_colour_keeps_its_place_in_an_odd_size():
    luma, chroma = np.full((97, 161), 128, np.uint8), np.full((49, 81), 100, np.uint8)
    chroma[:, 75:] = 150
    frame = b"FRAME\n" + luma.tobytes() + 2 * chroma.tobytes()
    done = piped(b"YUV4MPEG2 W161 H97 F25:1 Ip A1:1 C420jpeg\n" + 2 * frame, "-", "-o", "-")
    planes = np.frombuffer(done.stdout.split(b"FRAME\n")[1], np.uint8).reshape(3, 97, 161)
    assert (planes[1:] == chroma.repeat(2, 0).repeat(2, 1)[:97, :161]).all()


def test_either_end_may_be_a_file_and_a_network_works_too(tmp_path):
    data = y4m(tmp_path, TRUTH[:10:2])
    assert piped(data, "-", "-o", tmp_path / "a.mp4", "--quality", "fast", "--start", 1 / 30).returncode == 0
    assert positions(tmp_path / "a.mp4")[:7] == list(range(2, 9)) and not list(tmp_path.glob(".adaconv*"))
    (tmp_path / "b.y4m").write_bytes(piped(b"", tmp_path / "in.mp4", "-o", "-", "--loop").stdout)
    made = decode(tmp_path / "b.y4m", SIZE)
    assert len(made) == 10 and error(made[9, 8:-8, 16:-16], TRUTH[4, 8:-8, 16:-16]) < 4


def test_frames_come_out_while_the_input_is_open_and_a_closed_output_ends_it_quietly(tmp_path):
    data = y4m(tmp_path, np.concatenate([TRUTH, TRUTH[::-1]]), "-s", "32x16")
    with subprocess.Popen([*COMMAND, "-", "-o", "-"], stdin=-1, stdout=-1, stderr=-1, bufsize=0) as process:
        process.stdin.write(data[: len(data) // 2])
        assert process.stdout.read(9) == b"YUV4MPEG2"
        process.stdout.close()
        _, messages = process.communicate(data[len(data) // 2 :], timeout=100)
    assert process.returncode == 0 and b"rror" not in messages


def test_ctrl_c_while_it_waits_for_input_is_no_end_of_the_video(tmp_path):
    with subprocess.Popen([*COMMAND, "-", "-o", "-"], stdin=-1, stdout=-1, stderr=-1, bufsize=0) as process:
        process.stdin.write(y4m(tmp_path, TRUTH[:20], "-s", "32x16"))
        process.stdout.read(1)
        time.sleep(0.5)  # so that it has most likely come to wait; the test holds if it has not
        process.send_signal(signal.SIGINT)
        assert process.wait(20) == 130 and b"Traceback" not in process.stderr.read()


@pytest.mark.parametrize(
    ("spoil", "status", "message"),
    [
        (lambda _: b"", 1, b"is empty"),
        (lambda data: data[3:], 1, b"is not Y4M"),
        (lambda data: data.replace(b"W192", b"W-1", 1), 1, b"header that cannot be used"),
        (lambda data: data[:500], 1, b"no whole frame"),
        (lambda data: data[:-500], 0, b"ends in the middle of a frame"),
        (lambda data: data + data, 1, b"no longer Y4M after 3 frames"),
    ],
)
def test_bad_input_is_named(tmp_path, spoil, status, message):
    done = piped(spoil(y4m(tmp_path, TRUTH[:3])), "-", "-o", "-")
    assert done.returncode == status and message in done.stderr and b"Traceback" not in done.stderr


def header_and(frames, fields, size=16 * 16 * 3 // 2, value=100):
    return f"YUV4MPEG2 W16 H16 {fields}\n".encode() + frames * (b"FRAME\n" + bytes([value]) * size)


def test_rgb_comes_back_from_ffmpeg_as_it_was(tmp_path):
    source = encode(
        tmp_path / "a.mkv",
        np.full((2, 16, 16, 3), (200, 50, 50), np.uint8),
        pixel_format="gbrp",
        codec=("-c:v", "ffv1"),
    )
    (tmp_path / "b.y4m").write_bytes(piped(b"", source, "-o", "-").stdout)
    assert np.abs(decode(tmp_path / "b.y4m", (16, 16)) - np.array([200, 50, 50])).max() <= 1


@pytest.mark.parametrize(("chroma", "sample"), [("mono", b"\x10"), ("mono10", b"\x40\0")])
@pytest.mark.parametrize("label", ["LIMITED", "FULL"])
def test_grey_keeps_its_range(tmp_path, chroma, sample, label):
    (tmp_path / "a.y4m").write_bytes(
        data := f"YUV4MPEG2 W16 H16 F25:1 C{chroma} XCOLORRANGE={label}\n".encode() + 2 * (b"FRAME\n" + 256 * sample)
    )
    for source in ("-", tmp_path / "a.y4m"):
        (tmp_path / "b.y4m").write_bytes(piped(data, source, "-o", "-").stdout)
        assert error(decode(tmp_path / "b.y4m", (16, 16)), 0 if label == "LIMITED" else 16) < 1


def test_alpha_goes_through_a_pipe():
    data = header_and(2, "F25:1 C444alpha", 4 * 256)
    header, *frames = piped(data, "-", "-o", "-").stdout.split(b"FRAME\n")
    assert b"C444alpha" in header and frames == 4 * data.split(b"FRAME\n")[1:2]


@pytest.mark.parametrize(("order", "tag"), [("tff", b"It"), ("bff", b"Ib")])
def test_an_interlaced_header_gets_a_warning_and_gives_the_order_after_a_still_start(tmp_path, order, tag):
    assert b"add --deinterlace" in piped(header_and(2, f"F25:1 {tag.decode()}"), "-", "-o", "-").stderr
    frames = np.concatenate([TRUTH[[0] * 30], TRUTH[:20]])
    data = y4m(tmp_path, frames, "-vf", f"interlace=scan={order}:lowpass=off")
    assert tag in data[:80] and piped(data, "-", "-o", tmp_path / "out.mp4", "--deinterlace").returncode == 0
    assert positions(tmp_path / "out.mp4")[32:48] == list(range(2, 18))
    lying = y4m(tmp_path, TRUTH, "-vf", f"interlace=scan={order}:lowpass=off").replace(
        tag, b"Ib" if order == "tff" else b"It", 1
    )
    assert piped(lying, "-", "-o", tmp_path / "lying.mp4", "--deinterlace").returncode == 0
    assert positions(tmp_path / "lying.mp4")[2:38] == list(range(2, 38))


@pytest.mark.parametrize(
    ("fields", "message"),
    [("F90000:1", b"--input-fps"), ("F1:1000000", b"--input-fps"), ("F25:1 A100000:1", b"one side")],
)
def test_absurd_rates_and_aspects_are_refused(tmp_path, fields, message):
    (tmp_path / "a.y4m").write_bytes(data := header_and(4, fields))
    for source in ("-", tmp_path / "a.y4m"):
        done = piped(data, source, "-o", "-", "--fps", 60)
        assert done.returncode == 1 and message in done.stderr and not done.stdout
    assert (piped(data, "-", "-o", "-", "--input-fps", 25).stdout.count(b"FRAME") == 8) == (message == b"--input-fps")


def test_a_start_past_the_end_of_a_file_is_named(tmp_path):
    (tmp_path / "a.y4m").write_bytes(header_and(4, "F25:1"))
    assert piped(b"", tmp_path / "a.y4m", "-o", "-", "--start", 100).stderr.endswith(b"past the end, at 0.2 s\n")
