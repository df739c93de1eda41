from types import SimpleNamespace
from unittest.mock import Mock

import pytest

import adaconv
from adaconv.console import Bar
from adaconv.pipeline import time_left
from adaconv.pipeline.time_left import Extent, Workload
from tests.clips import encode, pan


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(time_left, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


@pytest.fixture
def shown(monkeypatch):
    monkeypatch.setattr(Bar, "update", update := Mock())
    return update


def test_at_a_steady_pace_the_time_left_is_true_in_every_stage(clock, shown):
    timer, stages = time_left.Countdown(), [60, 10, 30]
    for number, total in enumerate(stages):
        with timer.stage("") as bar:
            for done in range(5, total + 1, 5):
                clock.now += 10
                bar.update(done, total, later=sum(stages[number + 1 :]))
                assert shown.call_args.kwargs["left"] == pytest.approx(200 - clock.now)


def test_mining_is_counted_by_frames_even_within_a_video(tmp_path, clock):
    settings, notes = adaconv.DatasetSettings(), time_left.FramesDone(tmp_path / "notes")
    workload = Workload(settings, notes, cached_share=lambda _: 1, by_simple_flow=False)
    for name, frames in (("short", 100), ("long", 900)):
        workload.add(name, Extent(frames, frames * 10**6))
        workload.start(name)
    workload.finish("short", 100)
    whole = workload.cost_of(workload.total(unknown=0))
    assert workload.cost_of(workload.done()) / whole == pytest.approx(0.1)
    for clock.now, frames in enumerate((3, 400)):
        notes.note("long", frames)
    assert workload.cost_of(workload.done()) / whole == pytest.approx(0.5)
    assert workload.total(unknown=2).frames == 2000


def test_a_build_counts_its_frames_and_the_writing_that_is_to_come(tmp_path, monkeypatch):
    updates = []
    monkeypatch.setattr(time_left.StageBar, "update", lambda _, *arguments: updates.append(arguments))
    clips = [encode(tmp_path / "a.mp4", pan(1, 6)), encode(tmp_path / "no-length.h264", pan(2, 15))]
    adaconv.build_dataset(clips, tmp_path / "out", adaconv.DatasetSettings(samples=4), workers=1)
    done, total, later, note = [update for update in updates if len(update) == 4][-1]
    assert done == total > 0 and note.startswith("2/2 videos, 21 frames")
    assert updates[-1] == (pytest.approx(later), pytest.approx(later), 0)
