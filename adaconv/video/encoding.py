"""Writing new frames into a video that keeps the source's colour, sound and subtitles."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import cv2
import ffmpeg
import numpy as np

from adaconv.console import log
from adaconv.errors import require
from adaconv.files import atomic_write
from adaconv.video.colour import Coding, rgb_matrix
from adaconv.video.ffmpeg import feeding, file_url
from adaconv.video.picture import as_planar, planes_of
from adaconv.video.reading import Orientation, VideoInfo, open_container


@dataclass(frozen=True)
class _Container:
    copied_sound: frozenset[str] | None  # None: any codec
    sound_encoder: str
    text_subtitles: str | None


_MP4_SOUND = frozenset({"aac", "mp3", "ac3", "eac3", "alac"})
_CONTAINERS = {
    ".mp4": _Container(_MP4_SOUND | {"opus", "flac"}, "aac", "mov_text"),
    ".mov": _Container(_MP4_SOUND | {"pcm_s16le", "pcm_s24le", "pcm_s16be", "pcm_s24be"}, "aac", "mov_text"),
    ".mkv": _Container(None, "aac", "srt"),
    ".webm": _Container(frozenset({"opus", "vorbis"}), "libopus", "webvtt"),
    ".ts": _Container(frozenset({"aac", "mp2", "mp3", "ac3", "eac3"}), "aac", None),
}
_TEXT_SUBTITLES = {"subrip", "srt", "ass", "ssa", "webvtt", "mov_text", "text"}


def check_container(path: Path) -> None:
    require(path.suffix.lower() in _CONTAINERS, f"{path} must end in one of {', '.join(_CONTAINERS)}")


@dataclass(frozen=True)
class ColourPath:
    """Between decoded frames, the model's float RGB, and the encoder's planes.

    Nothing is clipped or tone-mapped on the way, and chroma is repeated and then averaged. So an
    original frame comes back with the numbers that it had, by the same path as a new one.
    """

    size: tuple[int, int]  # upright
    orientation: Orientation
    coding: Coding  # of the output
    subsampling: tuple[int, int]  # luma pixels for each chroma sample, across and down

    @classmethod
    def of(cls, frame: av.VideoFrame, orientation: Orientation) -> "ColourPath":
        frame = as_planar(frame)
        coding, planes = Coding.of(frame), planes_of(frame)
        size = (frame.height, frame.width) if orientation.transpose else (frame.width, frame.height)
        subsampling = (2, 2)
        if len(planes) == 3 and planes[1].shape[0] == frame.height:
            subsampling = (1, 1) if planes[1].shape[1] == frame.width or orientation.transpose else (2, 1)
        if size[0] % subsampling[0] or size[1] % subsampling[1]:  # H.264 has no odd sizes but in 4:4:4
            subsampling = (1, 1)
        if coding.rgb:
            coding = replace(coding, rgb=False, full_range=False, matrix=1)
        bits = next((bits for bits in (8, 10) if coding.bits <= bits), 12)
        return cls(size, orientation, replace(coding, bits=bits), subsampling)

    @property
    def pixel_format(self) -> str:
        layout = {(2, 2): "420", (2, 1): "422", (1, 1): "444"}[self.subsampling]
        return f"yuv{layout}p" + (f"{self.coding.bits}le" if self.coding.bits > 8 else "")

    def to_rgb(self, frame: av.VideoFrame) -> np.ndarray:
        frame = as_planar(frame)
        coding, (luma, *chroma) = Coding.of(frame), planes_of(frame)
        channels = [luma]
        for plane in chroma or 2 * [np.full_like(luma, 2 ** (coding.bits - 1))]:
            down, across = (round(luma.shape[axis] / plane.shape[axis]) for axis in (0, 1))
            plane = cv2.resize(plane, None, fx=across, fy=down, interpolation=cv2.INTER_NEAREST)
            channels.append(plane[: frame.height, : frame.width])
        upright = np.ascontiguousarray(self.orientation.apply(cv2.merge(channels)), np.float32)
        rgb = cv2.transform(upright, rgb_matrix(coding))
        return rgb if rgb.shape[1::-1] == self.size else cv2.resize(rgb, self.size, interpolation=cv2.INTER_CUBIC)

    def to_bytes(self, rgb: np.ndarray) -> bytes:
        inverse = np.linalg.inv(np.vstack([rgb_matrix(self.coding), [0, 0, 0, 1]]))[:3]
        luma, *chroma = cv2.split(cv2.transform(rgb, inverse))
        small = (self.size[0] // self.subsampling[0], self.size[1] // self.subsampling[1])
        planes = [luma, *(cv2.resize(plane, small, interpolation=cv2.INTER_AREA) for plane in chroma)]
        if self.coding.bits == 8:  # OpenCV rounds and saturates in one pass
            return b"".join(cv2.addWeighted(p, 1, p, 0, 0, dtype=cv2.CV_8U).tobytes() for p in planes)
        return b"".join(np.rint(plane).clip(0, 2**self.coding.bits - 1).astype("<u2").tobytes() for plane in planes)


@dataclass(frozen=True, kw_only=True)
class Target:
    path: Path
    rate: Fraction
    start: Fraction  # the source's timestamp of the first frame
    slow: Fraction
    keep_sound: bool
    crf: int


@contextmanager
def video_writer(
    source: Path, info: VideoInfo, colour: ColourPath, target: Target
) -> Iterator[Callable[[np.ndarray], object]]:
    """Yield a function that takes each RGB frame. The file gets its name only once it is whole."""
    with open_container(source) as container:
        zero = Fraction(container.start_time or 0, av.time_base)
        tracks = [
            (s.index, str(s.type), s.codec_context.codec.canonical_name if s.codec_context else None)
            for s in container.streams
        ]
    delay = round(max(Fraction(0), target.start - zero) * target.slow * target.rate) / target.rate
    # The delay is a whole number of frames, so the other tracks move by what rounding left over.
    zero = target.start - delay / target.slow
    frames = ffmpeg.input(
        "pipe:",
        format="rawvideo",
        pix_fmt=colour.pixel_format,
        s="{}x{}".format(*colour.size),
        framerate=str(target.rate),
        itsoffset=f"{float(delay):.6f}",
    )
    original = ffmpeg.input(file_url(source), itsoffset=f"{float(-zero):.6f}", protocol_whitelist="file")
    kept, options = _other_tracks(tracks, target)
    options |= _video_options(info, colour, target) | {"copyts": None}
    if kept:
        options |= {"map_metadata": 1, "map_chapters": 1 if target.slow == 1 else -1}
    with atomic_write(target.path) as temporary:
        graph = ffmpeg.output(frames, *(original[str(index)] for index in kept), file_url(temporary), **options)
        with feeding(graph) as pipe:
            yield lambda rgb: pipe.write(colour.to_bytes(rgb))


def _video_options(info: VideoInfo, colour: ColourPath, target: Target) -> dict[str, Any]:
    coding, suffix = colour.coding, target.path.suffix.lower()
    aspect = 1 / info.pixel_aspect if info.orientation.transpose else info.pixel_aspect
    tags = f"colorspace={coding.matrix or 2}:color_primaries={coding.primaries or 2}:color_trc={coding.transfer or 2}"
    options: dict[str, Any] = {
        "vf": f"setparams=range={'pc' if coding.full_range else 'tv'}:{tags},setsar=r={aspect}:max=65535",
        "fps_mode": "passthrough",
        "crf": target.crf,
    }
    in_mp4 = suffix in (".mp4", ".mov")
    if in_mp4:
        options["movflags"] = "+faststart"
    if suffix == ".webm":
        return options | {"c:v": "libvpx-vp9", "b:v": 0, "cpu-used": 4, "row-mt": 1}
    if coding.hdr or coding.bits > 10:  # HDR players expect HEVC, and x264 stops at 10 bits
        options |= {"c:v": "libx265", "preset": "fast", "x265-params": "log-level=error"}
        return options | ({"tag:v": "hvc1"} if in_mp4 else {})
    return options | {"c:v": "libx264", "preset": "fast"}


def _other_tracks(tracks: list[tuple[int, str, str | None]], target: Target) -> tuple[list[int], dict[str, Any]]:
    """The source's streams to carry over, and ffmpeg's options for them."""
    container, slow = _CONTAINERS[target.path.suffix.lower()], float(target.slow)
    kept: list[int] = []
    options: dict[str, Any] = {}
    for index, kind, codec in tracks:
        number, anything = len(kept) + 1, container.copied_sound is None
        encoder = None
        if kind == "audio" and target.keep_sound and codec:
            fits = slow == 1 and (anything or codec in (container.copied_sound or ()))
            encoder = "copy" if fits else container.sound_encoder
            if slow != 1:
                halvings = int(np.ceil(np.log2(slow)))  # atempo goes no lower than 0.5
                stretch = [f"atempo={slow ** (-1 / halvings):.12f}"] * halvings
                options[f"filter:{number}"] = ",".join(["aresample=async=1:first_pts=0", *stretch])
        elif kind == "subtitle" and codec:
            text = container.text_subtitles if codec in _TEXT_SUBTITLES else None
            encoder = "copy" if anything and codec != "mov_text" else text
            if encoder and slow != 1:
                options[f"bsf:{number}"] = f"setts=pts=PTS*{slow}:dts=DTS*{slow}:duration=DURATION*{slow}"
        if encoder:
            kept.append(index)
            options[f"c:{number}"] = encoder
        elif kind == "subtitle" or (kind == "audio" and target.keep_sound):
            log.warning("Leaving out %s track %d (%s), which %s cannot take", kind, index, codec, target.path.suffix)
    return kept, options
