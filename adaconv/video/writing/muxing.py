"""Joining encoded segments with the source's other tracks, chapters and tags.

The result is then read back and compared with the source, so nothing is lost without a warning.

ffmpeg runs in the segments' folder and gets their bare names, since it reads a list's own path as a URL, in which
# and ? have a meaning. Tags reach it in a file, since they can be longer than a command line may be.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import accumulate, pairwise
from pathlib import Path

import av
import numpy as np

from adaconv.console import log
from adaconv.errors import require
from adaconv.files import atomic_write
from adaconv.video.ffmpeg import file_url, run_arguments
from adaconv.video.reading.containers import (
    Chapter,
    Contents,
    Track,
    differences,
    main_stream,
    open_container,
    packets,
    paired,
    read_contents,
)
from adaconv.video.reading.footage import Footage
from adaconv.video.reading.survey import Survey, survey
from adaconv.video.writing.tracks import COPY, QUICKTIME, Options, Retiming, carry, encoded_sound

TAGS = 0  # the number of the file of tags among ffmpeg's inputs
_ITUNES_TAGS = {"title", "artist", "album", "comment", "description", "genre", "copyright", "date"}
_IN_EVERY_MP4 = {"creation_time", "location", "location-eng"}  # whichever kind of tags it has

LEAD = 1000  # seconds that are added to every time, since these files cannot hold one under 0
FORMAT_PACKETS = 3  # that are decoded at the start of each recording
REJOINED_FORMATS = ("nut", "mpegts")  # between them they hold nearly every codec

TimeRange = tuple[float, float]  # start and end, in seconds after the first picture
LENGTH_TOLERANCE = 0.15  # seconds; encoders pad their last packet
FRAME_TOLERANCE = 0.0016  # seconds; in WebM, a frame's time is rounded to milliseconds up to three times
REMEDY = "the work is kept, so run the same command with another ffmpeg on PATH"


@dataclass(frozen=True)
class _Input:
    """A file that ffmpeg reads, and the flags that go before it."""

    name: str
    flags: tuple[str, ...]


@dataclass(frozen=True)
class _Carried:
    """A track that goes into the output."""

    track: Track
    options: Options
    origin: _Input
    stream: int  # in the origin


def mux(segments: list[tuple[Path, int]], footage: Footage, out: Path, retiming: Retiming, *, keep_sound: bool) -> None:
    """`segments` lie in one folder, each with its count of frames. `out` gets its name only once it is whole."""
    folder = segments[0][0].parent
    suffix = out.suffix.lower()
    contents = _contents_of(footage)
    delay = _picture_delay(footage, contents, retiming)
    zero = footage.first.time + retiming.start - delay / retiming.slow  # the source's time at the output's start
    from_zero = replace(retiming, duration=retiming.duration and retiming.duration + delay / retiming.slow)
    pictures = _Input("segments.txt", ("-f", "concat", "-auto_convert", "0", "-itsoffset", _seconds(delay)))
    _write_segment_list(folder / pictures.name, segments, retiming.rate)

    carried = []
    for track in contents.tracks:
        if track.index == footage.info.stream_index:
            carried.append(_Carried(track, COPY, pictures, 0))
        elif track.kind == "audio" and not keep_sound:
            continue
        elif other := _other_track(track, footage, folder, suffix, from_zero, zero):
            carried.append(other)
    chapters = _retimed(contents.chapters, zero, from_zero)
    wanted = replace(contents, tracks=[one.track for one in carried], chapters=chapters)

    command = _command(carried, wanted, footage.files[0], folder, suffix)
    if footage.info.has_alpha and suffix == ".webm":
        command += ["-metadata:s:v:0", "alpha_mode=1"]
    with atomic_write(out) as temporary:
        run_arguments([*command, file_url(temporary)], folder=folder)
        _check_result(temporary, sum(frames for _, frames in segments), wanted, footage, retiming)


def _contents_of(footage: Footage) -> Contents:
    """Images and animations have only their pictures."""
    if footage.survey:
        return read_contents(footage.files[0], footage.survey.probing)
    return Contents(tracks=[Track(0, "video", "", (), {})])


def _check_result(result: Path, frames: int, wanted: Contents, footage: Footage, retiming: Retiming) -> None:
    spans = [(track, _span_of(track, footage, retiming)) for track in wanted.tracks]
    check_lengths(result, frames, retiming.rate, spans)
    probing = footage.survey.probing if footage.survey else None
    for loss in differences(wanted, read_contents(result, probing)):
        log.warning("%s cannot keep %s", result.suffix.lower(), loss)


def _command(carried: list[_Carried], wanted: Contents, source: Path, folder: Path, suffix: str) -> list[str]:
    """All but the output's name."""
    # In Matroska a cover is an attachment, and a copy would be a video track.
    covers = [one for one in carried if one.track.kind == "cover" and suffix == ".mkv"]
    mapped = [one for one in carried if one not in covers]
    _write_tags(folder / "tags.txt", wanted, [one.track for one in mapped + covers])
    inputs = [_Input("tags.txt", ("-f", "ffmetadata")), *dict.fromkeys(one.origin for one in mapped)]
    command = [word for one in inputs for word in (*one.flags, "-i", one.name)]
    command += ["-copyts", "-map_metadata:g", f"{TAGS}:g", "-map_chapters", str(TAGS)]
    for number, one in enumerate(mapped):
        command += _track_flags(number, f"{inputs.index(one.origin)}:{one.stream}", one.track, one.options)
    for number, one in enumerate(covers, len(mapped)):
        command += _cover_flags(number, one.track, source, folder)
    if suffix in QUICKTIME:
        command += ["-movflags", "+faststart+use_metadata_tags" if _needs_free_form_tags(wanted) else "+faststart"]
    return command


def _seconds(time: Fraction) -> str:
    return f"{float(time):.6f}"


def _picture_delay(footage: Footage, contents: Contents, retiming: Retiming) -> Fraction:
    """How long the other tracks play before the first picture. It is whole frames, so they move by what is left."""
    if retiming.start:
        return Fraction(0)
    lead = max(Fraction(0), footage.first.time - contents.start)
    return round(lead * retiming.slow * retiming.rate) / retiming.rate


def _other_track(
    track: Track, footage: Footage, folder: Path, suffix: str, retiming: Retiming, zero: Fraction
) -> _Carried | None:
    """None, with a warning, if it has to be left out."""
    assert footage.survey
    source, found = footage.files[0], footage.survey

    def leave_out(why: str) -> None:
        log.warning("Leaving out %s track %d (%s), which %s", track.kind, track.index, track.codec or "unknown", why)

    if track.kind == "audio" and retiming.slow != 1 and track.index in found.ends:  # stretching pads its end
        retiming = replace(retiming, duration=min(Fraction(retiming.end), Fraction(found.ends[track.index]) - zero))
    options = carry(track, source, suffix, retiming)
    if track.kind == "audio" and track.codec and not track.channels:
        leave_out("has no sound that can be read")
        return None
    if options is None:
        leave_out("cannot be retimed" if track.kind == "video" and retiming.changes_times else f"{suffix} cannot take")
        return None

    crosses_joins = found.shifts and track.kind not in ("cover", "attachment") and track.index in found.ends
    if not crosses_joins:
        flags = ["-itsoffset", _seconds(-zero), "-protocol_whitelist", "file"]
        for name, value in found.probing.items():
            flags += [f"-{name}", value]
        return _Carried(track, options, _Input(file_url(source), tuple(flags)), track.index)

    rejoined = folder / f"track-{track.index}"
    varies = track.kind == "audio" and changes_format(source, track.index, found)
    if not rejoin(source, track.index, found, rejoined, trust_durations=not varies):
        leave_out("cannot be carried across the joins")
        return None
    if varies:
        options = encoded_sound(track, suffix, retiming)
    return _Carried(track, options, _Input(rejoined.name, ("-itsoffset", _seconds(-zero - LEAD))), 0)


def _span_of(track: Track, footage: Footage, retiming: Retiming) -> TimeRange | None:
    """When another track should play in the output; None if that is not known."""
    if not footage.survey or track.index == footage.info.stream_index or track.index not in footage.survey.ends:
        return None
    if track.kind == "cover" or (track.kind == "subtitle" and retiming.trimmed):
        return None
    origin = float(footage.first.time + retiming.start)

    def moved(time: float) -> float:
        return float(retiming.slow) * min(max(0, time - origin), retiming.end)

    start, end = moved(footage.survey.starts[track.index]), moved(footage.survey.ends[track.index])
    return (start, end) if start < end else None


def _retimed(chapters: list[Chapter], zero: Fraction, retiming: Retiming) -> list[Chapter]:
    def moved(time: Fraction) -> Fraction:
        elapsed = max(Fraction(0), time - zero)
        if retiming.duration:
            elapsed = min(elapsed, retiming.duration)
        return retiming.slow * elapsed

    found = [Chapter(moved(chapter.start), moved(chapter.end), chapter.tags) for chapter in chapters]
    return [chapter for chapter in found if chapter.end > chapter.start or not retiming.trimmed]


def _write_segment_list(file: Path, segments: list[tuple[Path, int]], rate: Fraction) -> None:
    """The list counts in microseconds. Times are rounded to those, and not durations, whose errors would add up."""
    times = [round(frames / rate, 6) for frames in accumulate((frames for _, frames in segments), initial=0)]
    spans = zip(segments, pairwise(times), strict=True)
    file.write_text(
        "".join(f"file {path.name}\nduration {_seconds(end - start)}\n" for (path, _), (start, end) in spans)
    )


def _write_tags(file: Path, wanted: Contents, streams: list[Track]) -> None:
    """In FFmpeg's metadata format, with a section for each of the output's streams."""
    lines = [";FFMETADATA1", *_tag_lines(wanted.tags)]
    for track in streams:
        lines += ["[STREAM]", *_tag_lines(track.tags | (track.file_tags if track.kind == "attachment" else {}))]
    for chapter in wanted.chapters:
        start, end = round(1000 * chapter.start), round(1000 * chapter.end)
        lines += ["[CHAPTER]", "TIMEBASE=1/1000", f"START={start}", f"END={end}", *_tag_lines(chapter.tags)]
    file.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="")


def _tag_lines(tags: dict[str, str]) -> list[str]:
    """A line ends in a NUL, since FFmpeg would join one that ends in a backslash to the next, escaped or not."""

    def escaped(text: str) -> str:
        return re.sub(r"([=;#\[\\\n\r])", r"\\\1", text)

    return [f"{escaped(name)}={escaped(value)}\0" for name, value in tags.items()]


def _track_flags(number: int, origin: str, track: Track, options: Options) -> list[str]:
    flags = ["-map", origin, f"-map_metadata:s:{number}", f"{TAGS}:s:{number}"]
    for name, value in options.items():
        flags += [f"-{name}:{number}", value]
    dispositions = ("attached_pic",) if track.kind == "cover" else track.flags
    return [*flags, f"-disposition:{number}", "+".join(dispositions) or "0"]


def _cover_flags(number: int, track: Track, source: Path, folder: Path) -> list[str]:
    name = f"cover-{number}"
    kind = "png" if track.codec == "png" else "jpeg"
    with open_container(source) as container:
        (folder / name).write_bytes(bytes(next(container.demux(container.streams[track.index]))))
    flags = ["-attach", name, f"-map_metadata:s:{number}", f"{TAGS}:s:{number}"]
    for tag, value in ({"filename": f"cover.{kind}", "mimetype": f"image/{kind}"} | track.file_tags).items():
        flags += [f"-metadata:s:{number}", f"{tag}={value}"]
    return flags


def _needs_free_form_tags(wanted: Contents) -> bool:
    """Free-form keys, as a phone writes them, and the classic tags and covers exclude each other."""
    classic = _ITUNES_TAGS & wanted.tags.keys() or any(track.kind == "cover" for track in wanted.tracks)
    return bool(wanted.tags.keys() - _IN_EVERY_MP4) and not classic


def rejoin(source: Path, index: int, found: Survey, out: Path, *, trust_durations: bool) -> bool:
    """Copy one track of joined recordings to a file of its own, on one clock.

    Returns False if no format holds its codec. The demuxer gives wrong durations after a change of sample rate.
    """
    for name in REJOINED_FORMATS:
        try:
            _copy(source, index, found, out, name, trust_durations)
        except (ValueError, av.InvalidDataError):
            continue
        return True
    return False


def changes_format(source: Path, index: int, found: Survey) -> bool:
    """Whether a sound track's rate or channels differ between the recordings. A copy would play them all alike."""
    formats = set()
    with open_container(source, probing=found.probing) as container:
        first = None
        for number, packet in enumerate(packets(container, container.streams[index])):
            if number in found.shifts[index]:  # a recording begins
                first = number
            if first is not None and number < first + FORMAT_PACKETS:
                with suppress(av.FFmpegError):
                    frames = (frame for frame in packet.decode() if isinstance(frame, av.AudioFrame))
                    formats |= {(frame.sample_rate, frame.layout.nb_channels) for frame in frames}
    return len(formats) > 1


def _copy(source: Path, index: int, found: Survey, out: Path, format_name: str, trust_durations: bool) -> None:
    with (
        open_container(source, probing=found.probing) as container,
        av.open(file_url(out), "w", format_name) as output,
    ):
        stream = container.streams[index]
        copy = output.add_stream_from_template(stream)
        tick = stream.time_base or Fraction(1)
        shift = 0  # in ticks, like the next two
        played = 0  # where the sound so far ends
        last = 0  # the decoding time of the last packet written
        for number, packet in enumerate(packets(container, stream)):
            if number in found.shifts[index]:
                shift = round((found.shifts[index][number] + LEAD) / tick)
            if packet.pts is None or packet.dts is None:
                packet.pts = packet.dts = played - shift
            packet.pts, packet.dts = packet.pts + shift, packet.dts + shift
            if stream.type == "audio" and trust_durations:
                duration = packet.duration or 0
                if packet.pts < played - duration / 2:  # where two recordings overlap, the first one plays
                    continue
                if packet.pts <= played + duration / 2:
                    packet.pts = packet.dts = played
                played = packet.pts + duration
            elif not trust_durations:
                played = packet.pts + (packet.duration or 0)
            if packet.dts > last:
                last = packet.dts
                packet.stream = copy
                output.mux(packet)


def check_lengths(path: Path, frames: int, rate: Fraction, spans: list[tuple[Track, TimeRange | None]]) -> None:
    """Read a new video back, to compare its frames and its tracks' lengths with what they should be.

    `spans` has each wanted track, and when it should play, if that is known.

    Raises `AdaconvError` if frames are missing or off their times, and warns of each track that has another length.
    """
    with open_container(path) as container:
        video = main_stream(container).index
    found = survey(path, video, rate)
    require(
        len(found.times) == frames,
        f"the new video has {len(found.times):,} frames, and should have {frames:,}; {REMEDY}",
    )
    error = np.abs(found.times - found.times[0] - np.arange(frames) / float(rate)).max()
    require(
        error <= FRAME_TOLERANCE,
        f"the new video's frames are up to {1000 * error:.0f} ms from their times at {float(rate):.6g} fps; {REMEDY}",
    )
    pairs = paired([track for track, _ in spans], read_contents(path, found.probing).tracks)
    for (track, wanted), other in zip(spans, pairs, strict=True):
        if wanted is None or other is None:
            continue
        start, end = (times.get(other.index, found.times[0]) - found.times[0] for times in (found.starts, found.ends))
        if abs(end - wanted[1]) > LENGTH_TOLERANCE or start - wanted[0] > LENGTH_TOLERANCE:  # silence may come first
            log.warning(
                "%s track %d plays from %.2f to %.2f s, and should from %.2f to %.2f s",
                track.kind,
                track.index,
                start,
                end,
                *wanted,
            )
