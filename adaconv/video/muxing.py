"""Joining encoded segments with the source's other tracks, chapters and tags.

The result is then read back and compared with the source, so nothing is lost without a warning.
"""

import math
import re
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import ffmpeg

from adaconv.console import log
from adaconv.files import atomic_write
from adaconv.video.contents import Chapter, Contents, Track, differences, read_contents
from adaconv.video.ffmpeg import file_url, run_arguments
from adaconv.video.footage import Footage
from adaconv.video.reading import open_container


@dataclass(frozen=True)
class _Container:
    copied: frozenset[str] | None  # the codecs that it takes as they are; None for any
    sound_encoder: str
    text_subtitles: str | None
    covers: bool = False


_MP4 = frozenset({"h264", "hevc", "mpeg4", "aac", "mp3", "ac3", "eac3", "alac", "mov_text"})
CONTAINERS = {
    ".mp4": _Container(_MP4 | {"av1", "vp9", "opus", "flac"}, "aac", "mov_text", covers=True),
    ".mov": _Container(_MP4 | {"prores", "pcm_s16le", "pcm_s24le", "pcm_s16be", "pcm_s24be"}, "aac", "mov_text"),
    ".mkv": _Container(None, "aac", "srt", covers=True),
    ".webm": _Container(frozenset({"vp8", "vp9", "av1", "opus", "vorbis", "webvtt"}), "libopus", "webvtt"),
    ".ts": _Container(frozenset({"h264", "hevc", "aac", "mp2", "mp3", "ac3", "eac3", "dvb_subtitle"}), "aac", None),
}
_TEXT_SUBTITLES = {"subrip", "srt", "ass", "ssa", "webvtt", "mov_text", "text"}
_NOT_IN_MATROSKA = {"mov_text", "eia_608", "dvb_teletext", "pcm_bluray", "pcm_dvd", "amr_nb", "amr_wb", "qcelp"}
_LAYOUTS = "mono|stereo|3.0|quad|5.0|5.1|6.1|7.1"  # that Opus and AAC players know; 5.1(side) becomes 5.1
_ITUNES_TAGS = {"title", "artist", "album", "comment", "description", "genre", "copyright", "date"}
HIDDEN_SECONDS = 0.06  # of sound before its start; more than a codec's own delay is an edit's doing


@dataclass(frozen=True, kw_only=True)
class Timing:
    """How the output's clock runs against the source's."""

    rate: Fraction
    slow: Fraction
    start: Fraction  # seconds of the source after its first frame
    duration: Fraction | None  # seconds of the source

    @property
    def trimmed(self) -> bool:
        return bool(self.start or self.duration)


def mux(segments: list[tuple[Path, int]], footage: Footage, out: Path, timing: Timing, *, keep_sound: bool) -> None:
    """`segments` lie in one folder, each with its count of frames. `out` gets its name only once it is whole."""
    folder, suffix = segments[0][0].parent, out.suffix.lower()
    source = footage.files[0]
    contents = read_contents(source) if footage.is_video else Contents(tracks=[Track(0, "video", "", (), {})])
    first = footage.first.time + timing.start
    delay = (
        round(max(Fraction(0), first - contents.start) * timing.slow * timing.rate) / timing.rate * (not timing.start)
    )
    zero = first - delay / timing.slow  # the delay is whole frames, so the other tracks move by what rounding left over

    lines = [f"file {path.name}\nduration {float(frames / timing.rate):.6f}\n" for path, frames in segments]
    (folder / "segments.txt").write_text("".join(lines))
    pictures = ffmpeg.input(
        file_url(folder / "segments.txt"), format="concat", auto_convert=0, itsoffset=_seconds(delay)
    )
    original = ffmpeg.input(file_url(source), itsoffset=_seconds(-zero), protocol_whitelist="file")
    streams, kept, attached = list[Any](), [], []
    options: dict[str, Any] = {"copyts": None, "map_metadata:g": -1, "map_metadata:s": -1}
    for track in contents.tracks:
        how: dict[str, Any] | None = {"c": "copy"}
        if track.index != footage.info.stream_index:
            how = _carry(track, source, suffix, timing) if keep_sound or track.kind != "audio" else None
        if how is None:
            if keep_sound or track.kind != "audio":
                log.warning(
                    "Leaving out %s track %d (%s), which %s",
                    track.kind,
                    track.index,
                    track.codec or "unknown",
                    _why(track, suffix, timing),
                )
            continue
        kept.append(track)
        if track.kind == "cover" and suffix == ".mkv":  # there it is an attachment, and a copy would be a video track
            attached.append(track)
            continue
        number = len(streams)
        streams.append(pictures["v"] if track.index == footage.info.stream_index else original[str(track.index)])
        options |= {f"{name}:{number}": value for name, value in how.items()}
        options[f"disposition:{number}"] = "attached_pic" if track.kind == "cover" else "+".join(track.flags) or "0"
    wanted = replace(contents, tracks=kept, chapters=_retimed(contents.chapters, zero, timing))
    flags = _tag_flags(wanted, [track for track in kept if track not in attached], attached, source, folder, suffix)
    if footage.info.has_alpha and suffix == ".webm":
        flags += ["-metadata:s:v:0", "alpha_mode=1"]
    with atomic_write(out) as temporary:
        graph = ffmpeg.output(*streams, file_url(temporary), **options)
        command = graph.get_args()
        inputs = command.index("-map")
        chapters = _chapter_input(wanted.chapters, folder)
        flags += ["-map_chapters", str(command[:inputs].count("-i")) if chapters else "-1"]
        run_arguments([*command[:inputs], *chapters, *command[inputs:-1], *flags, command[-1]])
        for loss in differences(wanted, read_contents(temporary)):
            log.warning("%s cannot keep %s", suffix, loss)


def _seconds(time: Fraction) -> str:
    return f"{float(time):.6f}"


def _why(track: Track, suffix: str, timing: Timing) -> str:
    retimed = track.kind == "video" and (timing.slow != 1 or timing.trimmed)
    return "cannot be retimed" if retimed else f"{suffix} cannot take"


def _carry(track: Track, source: Path, suffix: str, timing: Timing) -> dict[str, Any] | None:
    """ffmpeg's options for one of the source's other tracks; None if it has to be left out."""
    container, slow = CONTAINERS[suffix], float(timing.slow)
    fits = track.codec not in _NOT_IN_MATROSKA if container.copied is None else track.codec in container.copied
    as_it_is = slow == 1 and not timing.trimmed
    end = float(timing.duration or 1e9)
    if track.kind == "attachment":
        return {"c": "copy"} if suffix == ".mkv" else None
    if track.kind == "cover":
        return {"c": "copy"} if container.covers and track.codec in ("mjpeg", "png") else None
    if not track.codec or track.kind == "data":
        return None
    if track.kind == "video":
        return {"c": "copy"} if fits and as_it_is else None
    if track.kind == "audio":
        if fits and as_it_is and (suffix in (".mp4", ".mov") or not _hides_sound(source, track)):
            return {"c": "copy"}
        filters = []
        if not as_it_is:
            halvings = math.ceil(math.log2(slow))  # atempo goes no lower than 0.5
            filters += [f"atrim=0:{end}", "aresample=async=1:first_pts=0"]
            filters += [f"atempo={slow ** (-1 / halvings):.12f}" for _ in range(halvings)]
        filters += [f"aformat=channel_layouts={_LAYOUTS}"] * (track.channels <= 8)
        return {"c": container.sound_encoder, "filter": ",".join(filters) or "anull"}
    encoder = "copy" if fits else container.text_subtitles if track.codec in _TEXT_SUBTITLES else None
    if encoder == "copy" and track.codec == "mov_text" and not as_it_is:  # it fills its gaps with empty cues
        encoder = "mov_text"
    filters = [f"noise=drop=lt(pts\\,0)+gte(pts*tb\\,{end})"] * timing.trimmed
    filters += [f"setts=pts=PTS*{slow}:dts=DTS*{slow}:duration=DURATION*{slow}"] * (slow != 1)
    return {"c": encoder} | ({"bsf": ",".join(filters)} if filters else {}) if encoder else None


def _hides_sound(source: Path, track: Track) -> bool:
    """Whether an edit list hides the start of the track. Only MP4 has those; elsewhere a copy would play it."""
    with open_container(source) as container:
        stream = container.streams[track.index]
        packet = next(container.demux(stream))
        return ((stream.start_time or 0) - (packet.pts or stream.start_time or 0)) * (
            stream.time_base or 0
        ) > HIDDEN_SECONDS


def _retimed(chapters: list[Chapter], zero: Fraction, timing: Timing) -> list[Chapter]:
    def moved(time: Fraction) -> Fraction:
        return timing.slow * max(Fraction(0), min(time - zero, timing.duration or time - zero))

    found = [Chapter(moved(chapter.start), moved(chapter.end), chapter.tags) for chapter in chapters]
    return [chapter for chapter in found if chapter.end > chapter.start or not timing.trimmed]


def _chapter_input(chapters: list[Chapter], folder: Path) -> list[str]:
    if not chapters:
        return []
    lines = [";FFMETADATA1"]
    for chapter in chapters:
        lines += [
            "[CHAPTER]",
            "TIMEBASE=1/1000",
            f"START={round(1000 * chapter.start)}",
            f"END={round(1000 * chapter.end)}",
        ]
        lines += ["=".join(re.sub(r"([=;#\\\n\r])", r"\\\1", text) for text in tag) for tag in chapter.tags.items()]
    (folder / "chapters.txt").write_text("\n".join(lines) + "\n", encoding="utf-8", newline="")
    return ["-f", "ffmetadata", "-i", file_url(folder / "chapters.txt")]


def _tag_flags(
    wanted: Contents, mapped: list[Track], attached: list[Track], source: Path, folder: Path, suffix: str
) -> list[str]:
    """The flags that repeat, which ffmpeg-python cannot give: tags, and covers that become attachments."""
    flags = [word for name, value in wanted.tags.items() for word in ("-metadata", f"{name}={value}")]
    for number, track in enumerate(mapped + attached):
        tags = dict(track.tags)
        if track.kind == "attachment":
            tags |= track.file_tags
        if track in attached:
            kind = "png" if track.codec == "png" else "jpeg"
            with open_container(source) as container:
                (cover := folder / f"cover-{number}").write_bytes(
                    bytes(next(container.demux(container.streams[track.index])))
                )
            flags += ["-attach", file_url(cover)]
            tags |= {"filename": f"cover.{kind}", "mimetype": f"image/{kind}"} | track.file_tags
        flags += [word for name, value in tags.items() for word in (f"-metadata:s:{number}", f"{name}={value}")]
    if suffix in (".mp4", ".mov"):
        # Free-form keys, as a phone writes them, and the classic tags and covers exclude each other.
        classic = _ITUNES_TAGS & wanted.tags.keys() or any(track.kind == "cover" for track in mapped)
        free_form = wanted.tags.keys() - {"creation_time", "location", "location-eng"} and not classic
        flags += ["-movflags", "+faststart" + "+use_metadata_tags" * bool(free_form)]
    return flags
