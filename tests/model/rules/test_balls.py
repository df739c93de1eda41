"""A small thing that flies far between two frames."""

import cv2
import numpy as np
import pytest

import adaconv
from adaconv.model.ops.frames import Pair
from adaconv.model.rules.balls import find_balls
from tests.clips import error, pan

BACKGROUNDS = pan(1, 5, (1, 0), (400, 240)) // 2
YELLOW = (240, 240, 90)


def with_balls(step, *places, colour=YELLOW):
    frame = BACKGROUNDS[step].copy()
    for place in places:
        cv2.circle(frame, place, 6, colour, cv2.FILLED, cv2.LINE_AA)
    return frame


def opacity(made, step, place):
    """1 where the ball is drawn whole at this place, and 0 where it is absent."""
    ball = with_balls(step, place).astype(float) - BACKGROUNDS[step]
    return (ball * (made.astype(float) - BACKGROUNDS[step])).sum() / np.square(ball).sum()


@pytest.mark.parametrize(("dx", "dy"), [(80, 0), (-96, 40), (0, 128), (128, 0)])
@pytest.mark.parametrize("step", [1, 2])
def test_it_is_on_its_way_and_at_neither_end(dx, dy, step):
    places = [(150 + dx * n // 4, 50 + dy * n // 4) for n in range(5)]
    made = adaconv.interpolate(with_balls(0, places[0]), with_balls(4, places[4]), step / 4)
    assert opacity(made, step, places[step]) > 0.85
    assert max(opacity(made, step, places[0]), opacity(made, step, places[4])) < 0.2


def test_after_a_longer_flight_it_is_faint_at_both_ends():
    made = adaconv.interpolate(with_balls(0, (60, 100)), with_balls(4, (320, 120)))
    assert [opacity(made, 2, place) for place in ((62, 100), (318, 120))] == pytest.approx([0.5, 0.5], abs=0.12)


def test_it_may_fly_along_the_border():
    made = adaconv.interpolate(with_balls(0, (100, 3)), with_balls(4, (200, 3)))
    assert opacity(made, 2, (150, 3)) > 0.7


def test_one_that_the_camera_leaves_behind_is_no_trouble():
    first, last = (frame // 2 for frame in pan(1, 2, (-30, 0), (400, 240)))
    cv2.circle(first, (8, 50), 6, YELLOW, cv2.FILLED)
    for x in (4, 200):
        cv2.circle(last, (x, 60 + x // 2), 6, YELLOW, cv2.FILLED)
    for t in (0.1, 0.9):
        assert error(adaconv.interpolate(first, last, t).mean(), first.mean()) < 4


def balls_in(first, last):
    return find_balls(Pair.of(first / np.float32(255), last / np.float32(255)))


def test_unlike_things_and_crowds_are_left_alone():
    assert len(balls_in(with_balls(0, (100, 100)), with_balls(4, (200, 100)))) == 1
    assert not balls_in(with_balls(0, (100, 100)), with_balls(4, (200, 100), colour=(255, 40, 255)))
    dark = [frame.copy() // 4 for frame in (BACKGROUNDS[0], BACKGROUNDS[0])]
    for frame, place in zip(dark, ((100, 100), (200, 100)), strict=True):  # a bulge on a still thing, then on another
        frame[:94] = YELLOW
        cv2.circle(frame, place, 7, YELLOW, cv2.FILLED)
    assert not balls_in(*dark)
    snow = [(20 + 40 * n, 50) for n in range(9)]
    assert not balls_in(with_balls(0, *snow), with_balls(4, *[(x, 150) for x, _ in snow]))
