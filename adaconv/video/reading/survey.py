"""One pass over a file's packets, with no decoding: when its frames fall, how long each track is, and its joins.

Recordings that were joined byte for byte each have their own clock. The survey finds the shifts that make them one.
"""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from math import inf
from pathlib import Path

import av
import av.logging
import numpy as np
from av.container import InputContainer
from av.stream import Stream

from adaconv.console import progress
from adaconv.video.reading.containers import has_clock, open_container, packets
from adaconv.video.reading.decoding import STREAM_FORMATS, Restarts, shown_at

JUMP = 10  # seconds, as in ffmpeg. Outside `STREAM_FORMATS`, a clock that jumps forward is a pause
SOUND_OVERHANG = 0.25  # seconds that may be cut from a recording's sound, to keep the picture moving at a join
MARGIN = 5  # seconds that are surveyed on either side of a part
FEW_UNSTAMPED = 0.1  # share of the frames; if more have no timestamp, all are spaced evenly
HELD_BACK = 3  # packets of a stream that the demuxer may give only at the end of the file
MPEG_CLOCK = 90_000  # ticks a second
EMPTY_CUE = 2  # bytes in the empty subtitles with which MP4 fills the gaps between real ones
DEEPEST_PROBE = 1 << 30  # bytes, which FFmpeg holds in memory
DEEP_PROBING = {"probesize": str(DEEPEST_PROBE), "analyzeduration": str(1 << 40), "scan_all_pmts": "1"}


@dataclass(frozen=True)
class Survey:
    """Times are in seconds, on the first recording's clock."""

    times: np.ndarray  # of the frames, rising
    starts: dict[int, float]  # by stream, for those that have packets
    ends: dict[int, float]
    shifts: dict[int, dict[int, Fraction]] = field(default_factory=dict)  # by stream and packet; empty without joins
    probing: dict[str, str] = field(default_factory=dict)  # what FFmpeg needs to find all the tracks
    stated_duration: float = 0  # in the header; 0 if it cannot be compared
    unlisted: int = 0  # tracks that begin beyond the deepest probe
    successor: int | None = None  # a video track that takes over where the main one stops


@dataclass
class _Run:
    """Packets of one stream, between two breaks of its clock."""

    first_packet: int
    start: float = inf
    end: float = -inf
    shown: list[float] = field(default_factory=list)  # only of the main video
    unstamped: int = 0
    beside: Counter[int] = field(default_factory=Counter)  # its packets, by the run of the video that they lie in

    @property
    def recording(self) -> int:
        return self.beside.most_common(1)[0][0]

    def fill_in(self, interval: float) -> None:
        """Give times to the frames that have none, as a bare or a program stream has them."""
        if not self.unstamped:
            return
        count = len(self.shown) + self.unstamped
        if not self.shown:
            self.start = 0
        self.end = max(self.end, self.start + count * interval)
        if self.unstamped > FEW_UNSTAMPED * count:
            self.shown = np.linspace(self.start, self.end, count, endpoint=False).tolist()
        else:  # a gap among the others does no harm
            self.shown += np.arange(max(self.shown) + interval, self.end - interval / 2, interval).tolist()


class _Track:
    """One stream's packets, gathered into runs."""

    def __init__(
        self, container: InputContainer, stream: Stream, interval: float, jump: float, *, is_main: bool
    ) -> None:
        self.kind = stream.type
        self.runs: list[_Run] = []
        self.packets = 0
        self.begins_after = 0  # so many packets of the main video
        self._is_main, self._jump = is_main, jump
        self._tick = float(stream.time_base or 0)
        self._interval = interval if is_main else 0.0  # how long a packet lasts, if it does not say
        self._decoded = inf  # the latest decoding time
        self._restarts = Restarts(container, stream)

    def add(self, packet: av.Packet, stamp: int | None, recording: int) -> None:
        if self._breaks(packet, stamp, recording) or not self.runs:
            self.runs.append(_Run(self.packets))
        run = self.runs[-1]
        run.beside[recording] += 1
        self.packets += 1
        if packet.dts is not None:
            self._decoded = packet.dts * self._tick
        if packet.is_discard or (self.kind == "subtitle" and packet.size <= EMPTY_CUE):
            return
        if stamp is None:
            run.unstamped += 1
            return
        shown = stamp * self._tick
        run.start = min(run.start, shown)
        duration = (packet.duration or 0) * self._tick
        run.end = max(run.end, shown + (duration or self._interval))
        if self._is_main:
            run.shown.append(shown)

    def _breaks(self, packet: av.Packet, stamp: int | None, recording: int) -> bool:
        if not self._is_main and self.kind != "audio":  # too sparse to tell by its own clock
            return not self.runs or recording not in self.runs[-1].beside
        jumps = packet.dts is not None and packet.dts * self._tick - self._decoded > self._jump
        return self._restarts.at(packet, stamp) or jumps


def survey(path: Path, video: int, rate: Fraction, part: tuple[Fraction, Fraction | None] | None = None) -> Survey:
    """`video` is the main stream's index. `part` is the first and last time of interest, which may spare reading."""
    for probing in ({}, DEEP_PROBING):
        with open_container(path, probing=probing) as container:
            joinable = container.format.name in STREAM_FORMATS
            by_its_clock = has_clock(container) and not joinable
            tracks = _read(container, video, rate, JUMP if joinable else inf, part if by_its_clock else None)
            stated = (container.duration or 0) / av.time_base if by_its_clock and not part else 0
            unlisted = _count_streams(container) - len(container.streams)
            unprobed_sound = any(tracks[s.index].runs and not s.channels for s in _decodable_sound(container))
            if not (unlisted or unprobed_sound):
                break
    offsets = _offsets(tracks[video], [track for track in tracks.values() if track.kind == "audio"])
    # Shifts count their packets from the file's start; and a seek beyond the end may leave no packet to read.
    if part and by_its_clock and (any(offsets) or not tracks[video].runs):
        return survey(path, video, rate)

    starts, ends, shifts = {}, {}, {}
    for index, track in tracks.items():
        run_offsets = offsets if index == video else [offsets[run.recording] for run in track.runs]
        moved = list(zip(track.runs, run_offsets, strict=True))
        shifts[index] = {run.first_packet: Fraction(by).limit_denominator(MPEG_CLOCK) for run, by in moved}
        end = max((run.end + by for run, by in moved), default=-inf)
        if end > -inf:
            starts[index] = min(run.start + by for run, by in moved)
            ends[index] = end
    times = [np.add(run.shown, by) for run, by in zip(tracks[video].runs, offsets, strict=True)]
    return Survey(
        times=np.sort(np.concatenate([[], *times])),
        starts=starts,
        ends=ends,
        shifts=shifts if any(offsets) else {},
        probing=probing,
        stated_duration=stated,
        unlisted=unlisted,
        successor=_successor(tracks, video) if joinable else None,
    )


def _successor(tracks: dict[int, _Track], video: int) -> int | None:
    nearly_all = max(HELD_BACK, tracks[video].packets - HELD_BACK)
    later = (index for index, track in tracks.items() if track.kind == "video" and track.begins_after >= nearly_all)
    return next(later, None)


def _count_streams(container: InputContainer) -> int:
    """With those that have appeared since it was opened, which PyAV shows only in FFmpeg's own account."""
    level = av.logging.get_level()
    av.logging.set_level(av.logging.INFO)
    try:
        account = container.dumps_format()  # type: ignore[attr-defined]
    finally:
        av.logging.set_level(level)
    return max(len(container.streams), len(set(re.findall(r"^ *Stream #0:(\d+)", account, re.MULTILINE))))


def _decodable_sound(container: InputContainer) -> list[av.AudioStream]:
    """Such a track has no channels if its first packet lies beyond the probe."""
    return [stream for stream in container.streams.audio if stream.codec_context is not None]


def _read(
    container: InputContainer, video: int, rate: Fraction, jump: float, part: tuple[Fraction, Fraction | None] | None
) -> dict[int, _Track]:
    tracks = {s.index: _Track(container, s, float(1 / rate), jump, is_main=s.index == video) for s in container.streams}
    main = tracks[video]
    start, end = part or (0, None)
    last = inf if end is None else end + MARGIN
    if start > MARGIN:
        with suppress(av.FFmpegError):
            container.seek(int((start - MARGIN) * av.time_base))
    with progress("Reading", None) as bar:
        for count, packet in enumerate(packets(container)):
            track = tracks[packet.stream_index]
            stamp = shown_at(packet, container) if track is main else packet.pts
            if not track.runs:
                track.begins_after = main.packets
            track.add(packet, stamp, max(0, len(main.runs) - 1))
            if track is main and main.runs[-1].shown and main.runs[-1].shown[-1] > last:
                break
            if count % 1000 == 0:
                bar.update(count, note=f"{count:,} packets")
    for run in main.runs:
        run.fill_in(float(1 / rate))
    return tracks


def _offsets(video: _Track, sounds: list[_Track]) -> list[float]:
    """What to add to each recording's times, so that it follows the one before."""
    sound_runs = [run for track in sounds for run in track.runs]
    offsets = [0.0]
    for number in range(1, len(video.runs)):
        before, after = video.runs[number - 1 : number + 1]
        middle = (before.end + after.start) / 2
        bridges = (run for run in sound_runs if number - 1 in run.beside and number in run.beside)
        if before.end < after.start and any(run.start < middle < run.end for run in bridges):
            offsets.append(offsets[-1])  # the picture stands still while the sound goes on
            continue
        step = before.end - after.start
        sound_end = max((run.end for run in sound_runs if run.recording == number - 1), default=-inf)
        sound_start = min((run.start for run in sound_runs if run.recording == number), default=inf)
        if sound_end - sound_start > step + SOUND_OVERHANG:
            step = sound_end - sound_start
        offsets.append(offsets[-1] + step)
    return offsets
