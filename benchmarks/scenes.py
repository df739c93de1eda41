"""Scenes with a known middle frame: an oval cut from one picture passes in front of another, which pans."""

from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from adaconv.model.evaluation.testsets import find_triplets

WIDTH, HEIGHT = 320, 240
OVAL = (70, 55)  # pixels, the half axes
BACKGROUND_SPEED, OVAL_SPEED = (1, 6), (12, 24)  # pixels from the first frame to the last
DEFOCUS = 3.0  # pixels, the sigma
SHUTTER = np.linspace(-0.25, 0.25, 13)  # times around each frame's own
BRIGHTENING = 0.4  # from the first frame to the last
HAZE = 50  # levels that are added to black by the last frame, while white stays white
LAMP_WIDTH = 60  # pixels, the sigma of a lamp's pool of light
SHADOW_EDGE = 4  # pixels, over which a shadow's edge falls off
NOISE = 1.0  # levels, in the two given frames
TIMES = (0, 0.5, 1)


def brighter(frame: np.ndarray, time: float | np.ndarray) -> np.ndarray:
    return frame * (1 + BRIGHTENING * time) / (1 + BRIGHTENING)


def darker(frame: np.ndarray, time: float | np.ndarray) -> np.ndarray:
    return brighter(frame, 1 - time)


def hazier(frame: np.ndarray, time: float) -> np.ndarray:
    """A gain and an offset."""
    return frame + time * HAZE * (1 - frame / 255)


def lamp(frame: np.ndarray, time: float) -> np.ndarray:
    """A pool of light comes on, left of the centre."""
    y, x = np.indices((HEIGHT, WIDTH, 1))[:2]
    return brighter(frame, time * np.exp(-((x - WIDTH / 3) ** 2 + (y - HEIGHT / 2) ** 2) / (2 * LAMP_WIDTH**2)))


def shadow(frame: np.ndarray, time: float) -> np.ndarray:
    """It falls on the right third."""
    return darker(frame, time * ((np.arange(WIDTH)[:, None] - 2 * WIDTH / 3) / SHADOW_EDGE).clip(0, 1))


LIGHTS = {light.__name__: light for light in (brighter, darker, hazier, lamp, shadow)}


@dataclass(frozen=True)
class Scene:
    background: np.ndarray  # float32 RGB, larger than a frame
    foreground: np.ndarray
    background_motion: np.ndarray  # x and y
    oval_motion: np.ndarray

    def oval(self, time: float) -> np.ndarray:
        """How much of each pixel it covers."""
        y, x = np.indices((HEIGHT, WIDTH))
        centre = (WIDTH / 2, HEIGHT / 2) + (time - 0.5) * self.oval_motion
        radius = np.hypot((x - centre[0]) / OVAL[0], (y - centre[1]) / OVAL[1])
        return ((1 - radius) * min(OVAL) + 0.5).clip(0, 1).astype(np.float32)

    def frame(self, time: float) -> np.ndarray:
        cover = self.oval(time)[..., None]
        behind = _moved(self.background, (time - 0.5) * self.background_motion)
        return cover * _moved(self.foreground, (time - 0.5) * self.oval_motion) + (1 - cover) * behind

    def hidden_in(self, time: float) -> np.ndarray:
        """The background pixels of the middle frame that the oval covers in the frame at `time`."""
        cover = _moved(self.oval(time), (0.5 - time) * self.background_motion)
        return (cover > 0.5) & (self.oval(0.5) < 0.5)

    def triplet(self, condition: str, *, steady: bool = False) -> np.ndarray:
        """Three uint8 frames. With `steady`, all have the light that the condition gives the middle one."""
        if condition == "motion blur":
            frames = [np.mean([self.frame(time + offset) for offset in SHUTTER], 0) for time in TIMES]
        elif condition == "defocus":
            frames = [cv2.GaussianBlur(self.frame(time), (0, 0), DEFOCUS) for time in TIMES]
        elif condition in LIGHTS:
            frames = [LIGHTS[condition](self.frame(time), 0.5 if steady else time) for time in TIMES]
        else:
            frames = [self.frame(time) for time in TIMES]
        triplet = np.stack(frames)
        triplet[::2] += np.random.default_rng(0).normal(0, NOISE, (2, HEIGHT, WIDTH, 1))
        return np.rint(triplet).clip(0, 255).astype(np.uint8)


def scenes_from(video: Path, count: int) -> list[Scene]:
    random, scenes = np.random.default_rng(0), []
    pictures = [triplet.middle for triplet in find_triplets(video, count)]
    for picture in pictures:
        other = pictures[random.integers(len(pictures))]
        layers = _part_of(picture, random), _part_of(other, random)
        scenes.append(Scene(*layers, _motion(BACKGROUND_SPEED, random), _motion(OVAL_SPEED, random)))
    return scenes


def _part_of(picture: np.ndarray, random: np.random.Generator) -> np.ndarray:
    picture = cv2.resize(picture, (853, 480), interpolation=cv2.INTER_AREA)
    width, height = WIDTH + 64, HEIGHT + 64
    x, y = random.integers(853 - width), random.integers(480 - height)
    return picture[y : y + height, x : x + width].astype(np.float32)


def _motion(speeds: tuple[int, int], random: np.random.Generator) -> np.ndarray:
    angle = random.uniform(0, 2 * np.pi)
    return random.uniform(*speeds) * np.array([np.cos(angle), np.sin(angle)])


def _moved(image: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """The middle of the image, at a frame's size."""
    x, y = shift - ((image.shape[1] - WIDTH) / 2, (image.shape[0] - HEIGHT) / 2)
    return cv2.warpAffine(image, np.array([[1, 0, x], [0, 1, y]]), (WIDTH, HEIGHT), flags=cv2.INTER_CUBIC)
