"""Encoding frames into a video with no other track, which keeps the source's colour."""

import struct
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import av
import ffmpeg

from adaconv.console import log
from adaconv.video.ffmpeg import has_option
from adaconv.video.pixels.colour import Coding
from adaconv.video.pixels.converter import ColourConverter
from adaconv.video.reading.decoding import VideoInfo

WITH_ALPHA = (".mov", ".webm")
X264_MOST_BITS = 10
UNSPECIFIED = 2  # as a code of ITU-T H.273
CHROMATICITY_UNITS, LUMINANCE_UNITS = 50_000, 10_000  # in 1, and in 1 cd/m2
_X265_NAMES = {"mastering_display": "master-display", "content_light": "max-cll"}
# What frames may carry for a player, and new frames cannot.
_NOT_KEPT = {
    "A53_CC": "closed captions",
    "DOVI_METADATA": "Dolby Vision metadata",
    "DYNAMIC_HDR_PLUS": "HDR10+ metadata",
    "ICC_PROFILE": "ICC profile",
    "SPHERICAL": "360-degree projection",
    "STEREO3D": "stereoscopic layout",
}


@dataclass(frozen=True)
class Encoding:
    colour: ColourConverter
    rate: Fraction
    suffix: str  # of a segment
    input_options: dict[str, Any]
    options: dict[str, Any]

    def graph(self, name: str) -> Any:
        """From `colour.to_bytes` on stdin to a segment."""
        size = "{}x{}".format(*self.colour.encoded_size)
        # As `framerate`, it would be only a hint, and 119.88 would become 120.
        raw = {"format": "rawvideo", "pix_fmt": self.colour.pixel_format, "s": size, "r": str(self.rate)}
        return ffmpeg.input("pipe:", **raw, **self.input_options).output(name, **self.options)


def choose_encoding(
    colour: ColourConverter,
    info: VideoInfo,
    first: av.VideoFrame,
    suffix: str,
    rate: Fraction,
    crf: int,
    *,
    full_colour: bool,
) -> Encoding:
    """For an output with this suffix. It warns of what the pictures lose."""
    if colour.alpha and suffix not in WITH_ALPHA:
        log.warning("%s cannot hold transparency; use .mov or .webm to keep it", suffix)
        colour = replace(colour, alpha=False)
    if not (full_colour or colour.alpha):
        colour = _playable(colour)
    for name, what in _NOT_KEPT.items():
        if first.side_data.get(name):
            log.warning("The output does not keep the %s", what)
    light = _light_levels(first)
    hevc = suffix != ".webm" and not colour.alpha and (colour.coding.hdr or colour.coding.bits > X264_MOST_BITS)
    stated = light if has_option("mastering_display") else {}  # a recent ffmpeg also puts them in the container
    if light and not (stated or hevc):
        log.warning("The output does not keep the HDR mastering metadata, which needs a newer ffmpeg")
    options: dict[str, Any] = {"vf": _tagging_filters(colour.coding, info), "fps_mode": "passthrough"}
    if suffix == ".webm":
        options |= {"c:v": "libvpx-vp9", "crf": crf, "b:v": 0, "cpu-used": 4, "row-mt": 1}
        if colour.alpha:  # VP9 has it in one pixel format only
            colour = _unsubsampled(colour, bits=8)
            options |= {"pix_fmt": "yuva420p", "auto-alt-ref": 0}
    elif colour.alpha:
        colour = _unsubsampled(colour, bits=10)
        options |= {"c:v": "prores_ks", "profile:v": "4444"}
    elif hevc:
        parameters = ":".join(["log-level=error", *(f"{_X265_NAMES[name]}={value}" for name, value in light.items())])
        options |= {"c:v": "libx265", "crf": crf, "preset": "fast", "x265-params": parameters, "tag:v": "hvc1"}
    else:
        options |= {"c:v": "libx264", "crf" if crf else "qp": crf, "preset": "fast"}  # at 10 bits, CRF 0 is lossy
    return Encoding(colour, rate, suffix if suffix in WITH_ALPHA else ".mp4", stated, options)


def _tagging_filters(coding: Coding, info: VideoInfo) -> str:
    """They mark raw frames with their colour coding and their pixels' shape."""
    levels = "pc" if coding.full_range else "tv"
    matrix, primaries, transfer = (code or UNSPECIFIED for code in (coding.matrix, coding.primaries, coding.transfer))
    tags = f"range={levels}:colorspace={matrix}:color_primaries={primaries}:color_trc={transfer}"
    return f"setparams={tags},setsar=r={info.upright_pixel_aspect}:max=65535"


def _unsubsampled(colour: ColourConverter, bits: int) -> ColourConverter:
    return replace(colour, subsampling=(1, 1), coding=replace(colour.coding, bits=bits))


def _playable(colour: ColourConverter) -> ColourConverter:
    """What phones, browsers and QuickTime decode: 4:2:0, at 8 bits, or 10 for HDR."""
    bits = min(colour.coding.bits, 10 if colour.coding.hdr else 8)
    playable = replace(colour, subsampling=(2, 2), coding=replace(colour.coding, bits=bits))
    if playable.encoded_size != colour.size:
        log.info(
            "Padding %dx%d to %dx%d, so that it plays everywhere; --full-colour keeps it",
            *colour.size,
            *playable.encoded_size,
        )
    elif playable != colour:
        log.info("Writing %d-bit 4:2:0, which plays everywhere; --full-colour keeps the source's colour", bits)
    return playable


def _light_levels(frame: av.VideoFrame) -> dict[str, str]:
    """HDR10's static metadata, spelt as both ffmpeg and x265 take it."""
    found = {}
    if display := frame.side_data.get("MASTERING_DISPLAY_METADATA"):
        found["mastering_display"] = _mastering_display(bytes(display))
    if levels := frame.side_data.get("CONTENT_LIGHT_LEVEL"):
        brightest_pixel, brightest_frame = struct.unpack_from("2I", bytes(levels))
        found["content_light"] = f"{brightest_pixel},{brightest_frame}"
    return found


def _mastering_display(data: bytes) -> str:
    """From FFmpeg's ten fractions: x and y of red, green, blue and white, then the darkest and brightest level."""
    fractions = struct.iter_unpack("2i", data[:80])
    *places, darkest, brightest = (top / (bottom or 1) for top, bottom in fractions)
    units = [round(CHROMATICITY_UNITS * value) for value in places]
    red, green, blue, white = (f"({x},{y})" for x, y in zip(units[::2], units[1::2], strict=True))
    return f"G{green}B{blue}R{red}WP{white}L({round(LUMINANCE_UNITS * brightest)},{round(LUMINANCE_UNITS * darkest)})"
