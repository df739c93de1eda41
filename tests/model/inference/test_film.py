"""Film with 3:2 pulldown, made by FFmpeg's `telecine` from frames whose places are known."""

from fractions import Fraction

import av
import numpy as np
import pytest

import adaconv
from adaconv import VideoOptions
from tests.clips import decode, encode, error, ffmpeg, pan
from tests.model.inference.conftest import SIZE, Blend, beep_time, positions
from tests.model.inference.test_long_jobs import Counting, contents
from tests.model.inference.test_pipes import piped

FILM = pan(1, 40, (2, 0), SIZE)
NTSC_FILM = "24000/1001"
DVD = ("-c:v", "mpeg2video", "-q:v", 2, "-flags", "+ilme+ildct")


def telecined(path, frames, filters="telecine"):
    return encode(path, frames, "-vf", filters, rate=NTSC_FILM, codec=DVD)


def run(source, out, interpolator, **options):
    options = VideoOptions(**{"deinterlace": True, "crf": 4} | options)
    return adaconv.interpolate_video(source, out, options, interpolator=interpolator)


@pytest.mark.parametrize("first_field", ["top", "bottom"])
def test_the_films_own_frames_come_back_at_its_own_rate(tmp_path, blend, caplog, first_field):
    source = telecined(tmp_path / "a.vob", FILM, f"telecine=first_field={first_field}")
    result = run(source, tmp_path / "out.mp4", blend, factor=1)
    assert (result.rate, result.cuts) == (Fraction(NTSC_FILM), 0) and "warning" not in caplog.text.lower()
    assert positions(tmp_path / "out.mp4", FILM) == list(range(40))


def test_new_frames_move_evenly_from_a_pipe_too(tmp_path):
    source = telecined(tmp_path / "a.vob", FILM[::2])
    done = piped(ffmpeg("-i", source, "-f", "yuv4mpegpipe", "-"), "-", "-o", tmp_path / "out.mp4", "--deinterlace")
    assert b"47.952 fps" in done.stdout and positions(tmp_path / "out.mp4", FILM)[:39] == list(range(39))


def test_interlaced_video_still_gets_a_frame_for_each_field(tmp_path, blend):
    source = encode(tmp_path / "a.vob", FILM, "-vf", "interlace=lowpass=off", rate="60000/1001", codec=DVD)
    assert run(source, tmp_path / "out.mp4", blend).rate == Fraction(60000, 1001)


@pytest.fixture(scope="module")
def edited(tmp_path_factory):
    """Two shots that were joined after the pulldown, at another phase of it; and a beep at the cut."""
    folder = tmp_path_factory.mktemp("edited")
    shots = [pan(seed, 80, (2, 0), SIZE) for seed in (1, 2)]
    parts = [telecined(folder / f"{number}.vob", shot) for number, shot in enumerate(shots)]
    join = "[0]trim=end_frame=98,setpts=N[a];[1]trim=start_frame=2,setpts=N[b];[a][b]concat,setpts=N*1001/30000/TB"
    beep = ("-f", "lavfi", "-i", "aevalsrc='gt(t,3.27)*sin(3000*t)':d=6.5")
    inputs = ("-i", parts[0], "-i", parts[1], *beep)
    ffmpeg(*inputs, "-filter_complex", join, "-r", "30000/1001", *DVD, "-c:a", "pcm_s16le", folder / "in.mkv")
    return folder / "in.mkv", np.concatenate(shots)


def test_a_cadence_that_breaks_at_a_cut_is_followed_and_the_sound_stays_in_step(edited, tmp_path, blend):
    source, film = edited
    result = run(source, tmp_path / "out.mkv", blend, factor=1)
    shown = np.array([np.argmin([error(frame, true) for true in film]) for frame in decode(tmp_path / "out.mkv", SIZE)])
    cut = np.argmax(shown >= 80)
    assert (np.diff(shown[: cut - 2]) == 1).all() and (np.diff(shown[cut + 4 :]) == 1).all()
    assert result.cut_times == pytest.approx([3.27], abs=0.045)
    assert beep_time(tmp_path / "out.mkv")[0] == pytest.approx(cut * 1001 / 24000, abs=0.045)
    with av.open(tmp_path / "out.mkv") as container:
        assert container.duration / 1e6 == pytest.approx(196 * 1001 / 30000, abs=0.05)


def test_a_stopped_job_continues_to_the_same_video(edited, tmp_path):
    source, _ = edited
    whole = run(source, tmp_path / "whole.mkv", Blend())
    for stop_at in (83, 57):
        with pytest.raises(KeyboardInterrupt):
            run(source, tmp_path / "out.mkv", Counting(stop_at))
    assert run(source, tmp_path / "out.mkv", model := Counting()) == whole and model.pairs < 60
    assert contents(tmp_path / "out.mkv") == contents(tmp_path / "whole.mkv")


def test_a_part_of_the_other_kind_gets_a_warning_and_the_last_frames_are_film_too(tmp_path, blend, caplog):
    film = telecined(tmp_path / "a.vob", pan(1, 60, (2, 0), SIZE))
    assert run(film, tmp_path / "end.mp4", blend, start=2.3).rate == Fraction(48000, 1001) and not caplog.text
    video = encode(
        tmp_path / "b.vob", pan(2, 300, (1, 0), SIZE), "-vf", "interlace=lowpass=off", rate="60000/1001", codec=DVD
    )
    ffmpeg("-i", video, "-i", film, "-filter_complex", "concat", "-r", "30000/1001", *DVD, tmp_path / "both.mkv")
    assert run(tmp_path / "both.mkv", tmp_path / "out.mp4", blend).rate == Fraction(60000, 1001)
    assert "this is film with 3:2 pulldown, unlike" in caplog.text


@pytest.mark.parametrize("name", ["talking-1", "flower-opening"])
def test_real_film_that_hardly_moves_is_found_on_a_dvd(media, tmp_path, blend, name):
    filters = f"scale=720:480,setpts=N/({NTSC_FILM})/TB,fps={NTSC_FILM},telecine"
    source = next((media / "footage").glob(f"{name}.*"))
    ffmpeg("-i", source, "-an", "-vf", filters, "-frames:v", 45, *DVD[:2], "-b:v", "5M", *DVD[4:], tmp_path / "a.vob")
    assert run(tmp_path / "a.vob", tmp_path / "out.mp4", blend, factor=1, duration=0.9).rate == Fraction(NTSC_FILM)
