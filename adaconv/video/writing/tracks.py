"""What each container can hold, and how a source's other tracks get into it."""

import math
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

from adaconv.video.reading.containers import Track, open_container

Options = dict[str, str]  # ffmpeg's, for one output stream
COPY: Options = {"c": "copy"}


@dataclass(frozen=True)
class _Container:
    copied: frozenset[str] | None  # the codecs that it takes as they are; None for any
    sound_encoder: str
    text_subtitles: str | None
    covers: bool = False

    def takes(self, codec: str) -> bool:
        if self.copied is None:
            return codec not in _NOT_IN_MATROSKA
        return codec in self.copied


_MP4 = frozenset({"h264", "hevc", "mpeg4", "aac", "mp3", "ac3", "eac3", "alac", "mov_text"})
CONTAINERS = {
    ".mp4": _Container(_MP4 | {"av1", "vp9", "opus", "flac"}, "aac", "mov_text", covers=True),
    ".mov": _Container(_MP4 | {"prores", "pcm_s16le", "pcm_s24le", "pcm_s16be", "pcm_s24be"}, "aac", "mov_text"),
    ".mkv": _Container(None, "aac", "srt", covers=True),
    ".webm": _Container(frozenset({"vp8", "vp9", "av1", "opus", "vorbis", "webvtt"}), "libopus", "webvtt"),
    ".ts": _Container(frozenset({"h264", "hevc", "aac", "mp2", "mp3", "ac3", "eac3", "dvb_subtitle"}), "aac", None),
}
QUICKTIME = (".mp4", ".mov")
_TEXT_SUBTITLES = {"subrip", "srt", "ass", "ssa", "webvtt", "mov_text", "text"}
_NOT_IN_MATROSKA = {"mov_text", "eia_608", "dvb_teletext", "pcm_bluray", "pcm_dvd", "amr_nb", "amr_wb", "qcelp"}
_LAYOUTS = "mono|stereo|3.0|quad|5.0|5.1|6.1|7.1"  # that Opus and AAC players know; 5.1(side) becomes 5.1
_MOST_CHANNELS = 8  # of sound, in the widest of `_LAYOUTS`
ATEMPO_WINDOWS = 24  # in a second, before their length is rounded up to a power of two
USUAL_SAMPLE_RATE = 48_000
HIDDEN_SECONDS = 0.06  # of sound before its start; more than a codec's own delay is an edit's doing


@dataclass(frozen=True, kw_only=True)
class Retiming:
    """How the output's clock runs against the source's."""

    rate: Fraction
    slow: Fraction
    start: Fraction  # seconds of the source after its first frame
    duration: Fraction | None  # seconds of the source

    @property
    def trimmed(self) -> bool:
        return bool(self.start or self.duration)

    @property
    def changes_times(self) -> bool:
        return self.slow != 1 or self.trimmed

    @property
    def end(self) -> float:
        """In seconds of the source after `start`, for ffmpeg's filters."""
        return float(self.duration or 1e9)


def carry(track: Track, source: Path, suffix: str, retiming: Retiming) -> Options | None:
    """How one of the source's other tracks is copied or converted; None if it has to be left out."""
    container = CONTAINERS[suffix]
    if track.kind == "attachment":
        return COPY if suffix == ".mkv" else None
    if track.kind == "cover":
        return COPY if container.covers and track.codec in ("mjpeg", "png") else None
    if not track.codec or track.kind == "data":
        return None
    if track.kind == "video":
        return COPY if container.takes(track.codec) and not retiming.changes_times else None
    if track.kind == "audio":
        return _sound(track, source, suffix, retiming)
    return _subtitles(track, container, retiming)


def _sound(track: Track, source: Path, suffix: str, retiming: Retiming) -> Options:
    container = CONTAINERS[suffix]
    copyable = container.takes(track.codec) and not retiming.changes_times
    if copyable and (suffix in QUICKTIME or not _hides_sound(source, track)):
        return COPY
    return encoded_sound(track, suffix, retiming)


def encoded_sound(track: Track, suffix: str, retiming: Retiming) -> Options:
    filters = []
    if retiming.changes_times:
        filters += [f"atrim=0:{retiming.end}", "aresample=async=1:first_pts=0"]
    if retiming.slow != 1:
        filters += _stretching(track, retiming)
    if track.channels <= _MOST_CHANNELS:
        filters.append(f"aformat=channel_layouts={_LAYOUTS}")
    return {"c": CONTAINERS[suffix].sound_encoder, "filter": ",".join(filters) or "anull"}


def _stretching(track: Track, retiming: Retiming) -> list[str]:
    """atempo leaves the first half of its window unstretched, and drops up to two windows at the end."""
    slow, rate = float(retiming.slow), track.sample_rate or USUAL_SAMPLE_RATE
    window = 2 ** math.ceil(math.log2(rate // ATEMPO_WINDOWS))  # samples
    halvings = math.ceil(math.log2(slow))  # atempo goes no lower than 0.5
    return [
        f"adelay={round(window / 2 * (1 - 1 / slow))}S:all=1",
        f"apad=pad_len={2 * window}",
        "asetpts=N/SR/TB",  # adelay's silence may come without a time
        *halvings * [f"atempo={slow ** (-1 / halvings):.12f}"],
        f"atrim=0:{slow * retiming.end}",
    ]


def _hides_sound(source: Path, track: Track) -> bool:
    """Whether an edit list hides the start of the track. Only MP4 has those; elsewhere a copy would play it."""
    with open_container(source) as container:
        if "mp4" not in container.format.name:
            return False
        stream = container.streams[track.index]
        shown_from = stream.start_time or 0
        stored_from = next(container.demux(stream)).pts or shown_from
        return (shown_from - stored_from) * (stream.time_base or 0) > HIDDEN_SECONDS


def _subtitles(track: Track, container: _Container, retiming: Retiming) -> Options | None:
    # mov_text fills its gaps with empty cues, so it cannot be retimed as it is.
    if container.takes(track.codec) and not (track.codec == "mov_text" and retiming.changes_times):
        options = dict(COPY)
    elif track.codec in _TEXT_SUBTITLES and container.text_subtitles:
        options = {"c": container.text_subtitles}
    else:
        return None
    filters = []
    slow = float(retiming.slow)
    if retiming.trimmed:
        filters.append(f"noise=drop=lt(pts\\,0)+gte(pts*tb\\,{retiming.end})")
    if slow != 1:
        filters.append(f"setts=pts=PTS*{slow}:dts=DTS*{slow}:duration=DURATION*{slow}")
    if filters:
        options["bsf"] = ",".join(filters)
    return options
