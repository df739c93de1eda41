"""All that a container holds for a player besides the pictures, and what one file lacks of another's."""

import re
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path

import av
from av.stream import Disposition

from adaconv.video.reading.containers import open_container

FLAGS = (
    "default",
    "forced",
    "hearing_impaired",
    "visual_impaired",
    "comment",
    "original",
    "dub",
    "captions",
    "descriptions",
)
CHAPTER_TOLERANCE = 0.05  # seconds
# Tags that describe the old file's encoding, and not its content.
_BOOKKEEPING = re.compile(
    r"encoder|major_brand|minor_version|compatible_brands|handler_name|vendor_id|duration|alpha_mode|rotate"
    r"|bps|number_of_|_statistics|service_|filename|mimetype"
)


@dataclass(frozen=True)
class Track:
    index: int
    kind: str  # video, audio, subtitle, data, attachment or cover
    codec: str  # "" if FFmpeg does not know it
    flags: tuple[str, ...]
    tags: dict[str, str]  # with the language and the title
    channels: int = 0
    sample_rate: int = 0
    file_tags: dict[str, str] = field(default_factory=dict)  # the name and type of an attachment or a cover


@dataclass(frozen=True)
class Chapter:
    start: Fraction
    end: Fraction
    tags: dict[str, str]


@dataclass(frozen=True)
class Contents:
    start: Fraction = Fraction(0)  # the earliest timestamp of any track
    tracks: list[Track] = field(default_factory=list)
    chapters: list[Chapter] = field(default_factory=list)
    tags: dict[str, str] = field(default_factory=dict)


def read_contents(path: Path, probing: dict[str, str] | None = None) -> Contents:
    with open_container(path, probing=probing) as container:
        chapters = []
        for chapter in container.chapters():
            tick = chapter["time_base"] or Fraction(0)
            chapters.append(Chapter(chapter["start"] * tick, chapter["end"] * tick, chapter["metadata"]))
        streams = list(container.streams)
        if chapters and "mp4" in container.format.name:  # it keeps the chapters' titles in a data track
            streams = [stream for stream in streams if stream.type != "data" or "timecode" in stream.metadata]
        start = Fraction(container.start_time or 0, av.time_base)
        return Contents(start, [_track(stream) for stream in streams], chapters, _tags(container.metadata))


def _track(stream: av.stream.Stream) -> Track:
    context = stream.codec_context
    cover = bool(stream.disposition & Disposition.attached_pic)
    return Track(
        index=stream.index,
        kind="cover" if cover else str(stream.type),
        codec=context.codec.canonical_name if context else "",
        flags=() if cover else tuple(flag for flag in FLAGS if stream.disposition & Disposition[flag]),
        tags={"title" if name == "name" else name: value for name, value in _tags(stream.metadata).items()},
        channels=context.channels if isinstance(context, av.AudioCodecContext) else 0,
        sample_rate=context.sample_rate if isinstance(context, av.AudioCodecContext) else 0,
        file_tags={name: value for name, value in stream.metadata.items() if name in ("filename", "mimetype")},
    )


def _tags(metadata: dict[str, str]) -> dict[str, str]:
    tags = {name.lower(): value for name, value in metadata.items() if value and not _BOOKKEEPING.match(name.lower())}
    return {name: value for name, value in tags.items() if (name, value) != ("language", "und")}


def paired(wanted: list[Track], found: list[Track]) -> list[Track | None]:
    """Each wanted track's counterpart, if there is one. Tracks of one kind are paired in order."""
    by_kind = {track.kind: iter([other for other in found if other.kind == track.kind]) for track in wanted}
    return [next(by_kind[track.kind], None) for track in wanted]


def differences(wanted: Contents, found: Contents) -> list[str]:
    """What `found` lacks of `wanted`, or has otherwise, as phrases."""
    lost = [f"the tag {name}" for name, value in wanted.tags.items() if found.tags.get(name) != value]
    lost += _chapter_differences(wanted.chapters, found.chapters)
    for track, other in zip(wanted.tracks, paired(wanted.tracks, found.tracks), strict=True):
        is_alone = sum(peer.kind == track.kind for peer in wanted.tracks) == 1
        lost += _track_differences(track, other, is_alone)
    return lost


def _chapter_differences(wanted: list[Chapter], found: list[Chapter]) -> list[str]:
    def titles(chapters: list[Chapter]) -> list[str]:
        return [chapter.tags.get("title", "") for chapter in chapters]

    if titles(wanted) != titles(found):
        return ["the chapters"]
    if any(abs(one.start - other.start) > CHAPTER_TOLERANCE for one, other in zip(wanted, found, strict=True)):
        return ["the chapters' times"]
    return []


def _track_differences(wanted: Track, found: Track | None, is_alone: bool) -> list[str]:
    """`is_alone` if no other track is of its kind."""
    name = f"{wanted.kind} track {wanted.index}"
    if found is None:
        return [name]
    lost = [f"the {tag} of {name}" for tag, value in wanted.tags.items() if found.tags.get(tag) != value]
    changed_flags = set(wanted.flags) ^ set(found.flags)
    # MP4 marks every track as on or off, and a lone video or sound track is played either way.
    if is_alone and wanted.kind != "subtitle":
        changed_flags.discard("default")
    lost += [f"the {flag} flag of {name} {'on' if flag in wanted.flags else 'off'}" for flag in sorted(changed_flags)]
    if wanted.channels not in (0, found.channels):
        lost.append(f"the {wanted.channels} channels of {name}")
    return lost
