"""The kinds of output: a video, an animation, numbered images and a pipe. Each checks, stores and finishes."""

import filecmp
import os
import sys
from dataclasses import replace
from fractions import Fraction
from os import PathLike
from pathlib import Path

import numpy as np

from adaconv.console import log
from adaconv.errors import require
from adaconv.files import check_target, link_or_copy
from adaconv.model.inference.adapters import CopyingAdapter, FrameAdapter, LinearAdapter, PlanarAdapter, RgbAdapter
from adaconv.model.inference.interpolator import Interpolator
from adaconv.model.inference.journal import Journal
from adaconv.model.inference.options import VideoOptions
from adaconv.model.inference.rendering import EvenTimestamps, ListedTimestamps, Timestamps, split_delays
from adaconv.video.pixels.colour import BT601_MATRIX, Coding
from adaconv.video.pixels.converter import ColourConverter
from adaconv.video.pixels.images import CLIPPING, JPEG, LINEAR_SUFFIXES, is_upright_jpeg, warn_of_losses
from adaconv.video.pixels.picture import as_planar
from adaconv.video.reading.containers import read_contents
from adaconv.video.reading.footage import Footage
from adaconv.video.reading.names import is_pattern, number_in, numbered, numbered_images
from adaconv.video.reading.pacing import Placement, moving_rate
from adaconv.video.reading.pipe import PIPE
from adaconv.video.writing.animation import SHORTEST_DELAYS, Animation, write_animation
from adaconv.video.writing.encoding import choose_encoding
from adaconv.video.writing.muxing import mux
from adaconv.video.writing.png import is_signed
from adaconv.video.writing.stores import ImageStore, PipeStore, SegmentStore
from adaconv.video.writing.tracks import CONTAINERS, Retiming

SUFFIXES = (*CONTAINERS, *SHORTEST_DELAYS)
DEFAULT_NAME = "%06d"
IMAGE_SUFFIXES = (".png", *JPEG, *LINEAR_SUFFIXES, ".dpx")
NAMING = "naming"  # a journal's note that some frames may have their final names


def names_folder(out: str | PathLike[str]) -> bool:
    """`Path` drops a trailing slash, so a folder that exists counts too."""
    return os.fspath(out).endswith(("/", os.sep)) or os.path.isdir(out)


def refuse_to_replace(path: Path, options: VideoOptions) -> None:
    require(options.overwrite or not os.path.lexists(path), f"{path} exists; add --overwrite to replace it")


class Output:
    keeps_repeats = True  # images must hold every original frame
    store: ImageStore | SegmentStore | PipeStore
    encoded: ColourConverter | None = None  # how the store takes planes, if it does

    def __init__(self, path: Path, footage: Footage, options: VideoOptions) -> None:
        self.path, self.options = path, options
        self.splits_fields = options.deinterlace and not footage.is_film
        slow = Fraction(options.slow or 1).limit_denominator(1000)
        parts = slow if options.slow else Fraction(options.factor or 2)  # of the output's frames, for each original
        moving = moving_rate(footage.times, footage.info.rate, int(parts))
        self.footage = replace(footage, info=replace(footage.info, rate=moving))
        start, duration = options.window
        self.retiming = Retiming(rate=options.rate or moving * parts / slow, slow=slow, start=start, duration=duration)
        self.timestamps = self._timestamps()
        self.placement = self._placement(parts)
        self.colour = ColourConverter.of(footage.first.data, footage.info.orientation)
        if options.compare:
            width, height = self.colour.size
            self.colour = replace(self.colour, size=(2 * width, height))

    def _timestamps(self) -> Timestamps:
        retiming = self.retiming
        end = retiming.start + retiming.duration if retiming.duration else None
        return EvenTimestamps(retiming.start, 1 / (retiming.rate * retiming.slow), end)

    def _placement(self, parts: Fraction) -> Placement | None:
        """Originals are moved onto the output's frames only if its rate is a multiple of theirs."""
        if not isinstance(self.timestamps, EvenTimestamps) or self.splits_fields:
            return None
        multiple = 1 / self.footage.info.rate / self.timestamps.interval
        if multiple.denominator != 1 or multiple < parts:
            return None
        return Placement(self.footage.times, self.retiming.start, self.timestamps.interval, int(multiple))

    @property
    def expected_frames(self) -> int:
        """By the source's packets and the options, whatever decoding gives. 0 if the source is a pipe."""
        if self.footage.length is None:
            return 0
        length = Fraction(self.footage.length)
        if self.placement:  # the end moves with the last frame
            last = Fraction(self.footage.times[-1])
            length += self.placement(last) - last
        return self.timestamps.count_before(length)

    def check(self) -> None:
        """That the output can be written, and nothing would be lost by it."""
        check_target(self.path, *self.footage.files)
        refuse_to_replace(self.path, self.options)

    def open(self, journal: Journal) -> None:
        """Take up what the journal holds."""
        self._open_store(journal)
        if self.footage.is_linear:
            log.warning(CLIPPING)

    def adapter(self, interpolator: Interpolator) -> FrameAdapter:
        """The cheapest that loses nothing."""
        source, encoded = self.footage.first.data, self.encoded
        colour = ColourConverter.of(source, self.footage.info.orientation)
        is_plain_yuv = source.format.name.startswith("yuv") and not colour.alpha and colour.keeps_chroma(source)
        if encoded and is_plain_yuv and encoded.encoded_size == colour.size and interpolator.takes_planes:
            return PlanarAdapter(encoded)
        return (
            LinearAdapter(interpolator, self.footage.files) if self._keeps_linear else RgbAdapter(colour, interpolator)
        )

    @property
    def _keeps_linear(self) -> bool:
        return self.footage.is_linear and self.path.suffix.lower() in LINEAR_SUFFIXES

    def _open_store(self, journal: Journal) -> None:
        suffix = self._image_suffix
        self.store = ImageStore(journal.folder, self.colour, suffix, self.footage.files[0], linear=self._keeps_linear)
        self._warn_of_losses("Images")

    @property
    def _image_suffix(self) -> str:
        return ".png"

    def _warn_of_losses(self, holder: str) -> None:
        kinds = set()
        if self.footage.survey:
            contents = read_contents(self.footage.files[0], self.footage.survey.probing)
            kinds = {track.kind for track in contents.tracks} - {"video"}
        if self.options.sound == "drop":
            kinds.discard("audio")
        if kinds:
            log.warning("%s cannot hold the other tracks: %s", holder, ", ".join(sorted(kinds)))
        if self.colour.coding.hdr:
            log.warning("%s keep the HDR signal as it is, without its tags, so they will look flat", holder)

    def finish(self, journal: Journal, end: Fraction) -> None:
        """Put the stored frames under the output's name. `end` is the source's time at which the last one ends."""
        raise NotImplementedError


class VideoOutput(Output):
    keeps_repeats = False

    def _open_store(self, journal: Journal) -> None:
        footage, suffix = self.footage, self.path.suffix.lower()
        encoding = choose_encoding(
            self.colour,
            footage.info,
            footage.first.data,
            suffix,
            self.retiming.rate,
            self.options.crf,
            full_colour=self.options.full_colour or not self.options.crf,
        )
        self.store = SegmentStore(journal.folder, encoding)
        self.encoded = encoding.colour

    def finish(self, journal: Journal, end: Fraction) -> None:
        assert isinstance(self.store, SegmentStore)
        segments = self.store.finish()
        self.check()  # again, since a file may have come while the frames were made
        mux(segments, self.footage, self.path, self.retiming, keep_sound=self.options.sound != "drop")


class AnimationOutput(Output):
    def _timestamps(self) -> Timestamps:
        shortest = SHORTEST_DELAYS[self.path.suffix.lower()]
        options, retiming = self.options, self.retiming
        if self.footage.delays and not options.fps and not retiming.trimmed:  # each frame keeps its own delay
            parts = round(options.slow or options.factor or 2)
            return ListedTimestamps(split_delays(self.footage.delays, parts, shortest / retiming.slow), None)
        if retiming.rate > 1 / shortest:
            log.warning(
                "Writing %.4g frames a second, to keep the duration: browsers slow down shorter delays", 1 / shortest
            )
            self.retiming = replace(retiming, rate=1 / shortest)
        return super()._timestamps()

    def finish(self, journal: Journal, end: Fraction) -> None:
        assert isinstance(self.store, ImageStore)
        times = [*(self.timestamps[index] for index in range(self.store.frames)), end]
        times = [(time - self.retiming.start) * self.retiming.slow for time in times]
        if len(times) > 2 and times[-1] - times[-2] < SHORTEST_DELAYS[self.path.suffix.lower()]:
            del times[-2]  # what is left for the last frame is too short to show
            self.store.frames -= 1
        files = [self.store.file(index) for index in range(self.store.frames)]
        self.check()  # again, since a file may have come while the frames were made
        animation = Animation(files, times, self.colour.size, self.colour.alpha, self.footage.plays)
        write_animation(self.path, animation, self.options.crf)


class SequenceOutput(Output):
    """`path` is a pattern. Its files are numbered from 1."""

    def check(self) -> None:
        require(not (self._keeps_linear and self.options.deinterlace), "--deinterlace is not for floating-point images")
        check_target(numbered(self.path, 1))
        inputs = {file.resolve() for file in self.footage.files}
        clash = any(file.resolve() in inputs for _, file in numbered_images(self.path))
        require(not clash, f"the output {self.path} is also an input; give it another name")
        for entry in self.path.parent.glob("*"):
            if entry.is_dir() and 0 < (number_in(entry, self.path) or 0) <= self.expected_frames:
                check_target(entry)

    def open(self, journal: Journal) -> None:
        allowed = self.options.overwrite or NAMING in journal or not numbered_images(self.path)
        require(allowed, f"{self.path} has files; add --overwrite to replace those that have the new frames' names")
        self._open_store(journal)
        blank = self.colour.to_image(np.zeros((1, 1, 3 + self.colour.alpha)))
        warn_of_losses(blank.astype(np.float32) if self.footage.is_linear else blank, self._image_suffix)

    def adapter(self, interpolator: Interpolator) -> FrameAdapter:
        adapter, files = super().adapter(interpolator), self.footage.files
        changes_originals = self.options.compare or self.options.deinterlace
        if self._image_suffix in JPEG and not changes_originals and all(map(is_upright_jpeg, files)):
            return CopyingAdapter(adapter, files)
        return adapter

    @property
    def _image_suffix(self) -> str:
        return self.path.suffix.lower()

    def finish(self, journal: Journal, end: Fraction) -> None:
        """The frames are linked to their names, so the store stays whole if this is stopped."""
        assert isinstance(self.store, ImageStore)
        frames = {numbered(self.path, index + 1): self.store.file(index) for index in range(self.store.frames)}
        for target, stored in frames.items():
            if not (target.is_file() and filecmp.cmp(target, stored, shallow=False)):
                refuse_to_replace(target, self.options)
        journal.note(NAMING)
        for target, stored in frames.items():
            link_or_copy(stored, target)
        self._remove_surplus([(number, file) for number, file in numbered_images(self.path) if file not in frames])

    def _remove_surplus(self, surplus: list[tuple[int, Path]]) -> None:
        """The rest of an earlier, longer result goes. Any other image stays."""
        others = []
        for number, file in surplus:
            if self.options.overwrite and file == numbered(self.path, number) and is_signed(file, number):
                file.unlink()
            else:
                others.append(file)
        if others:
            log.warning("%d other numbered images, such as %s, stay beside the new frames", len(others), others[0])


class PipeOutput(Output):
    keeps_repeats = False

    def check(self) -> None:
        require(
            bool(sys.stdout) and not sys.stdout.isatty(),
            "-o - writes Y4M, and not to a terminal; add `| ffmpeg -i - OUT.mp4`",
        )

    def _open_store(self, journal: Journal) -> None:
        keeps_alpha = self.footage.y4m_chroma == "444alpha"  # few programs read that, but the user's first one wrote it
        if self.colour.alpha and not keeps_alpha:
            log.warning("Y4M cannot hold transparency; use .mov or .webm to keep it")
        self.encoded = replace(self.colour, alpha=keeps_alpha)
        if Coding.of(as_planar(self.footage.first.data)).rgb:  # Y4M names no matrix, and its readers assume this one
            self.encoded = replace(self.encoded, coding=replace(self.colour.coding, matrix=BT601_MATRIX))
        aspect = self.footage.info.upright_pixel_aspect
        self.store = PipeStore(self.encoded, self.retiming.rate, aspect, self.footage.y4m_chroma)
        self._warn_of_losses("Y4M frames")

    def finish(self, journal: Journal, end: Fraction) -> None:
        """Every frame has gone already."""


def output_for(out: str | PathLike[str], footage: Footage, options: VideoOptions) -> Output:
    """Numbered images for a folder or a pattern, a pipe for `-`, and otherwise one file."""
    if os.fspath(out) == str(PIPE):
        return PipeOutput(PIPE, footage, options)
    suffix = footage.files[0].suffix.lower()
    is_for_studios = footage.is_linear or suffix == ".dpx"
    path = Path(out, DEFAULT_NAME + (suffix if is_for_studios else ".png")) if names_folder(out) else Path(out)
    if not is_pattern(path):
        return file_output(path, footage, options)
    require(path.suffix.lower() in IMAGE_SUFFIXES, f"{path} must end in one of {', '.join(IMAGE_SUFFIXES)}")
    return SequenceOutput(path, footage, options)


def file_output(path: Path, footage: Footage, options: VideoOptions) -> Output:
    require(path.suffix.lower() in SUFFIXES, f"{path} must end in / or in one of {', '.join(SUFFIXES)}")
    if path.suffix.lower() in CONTAINERS:
        return VideoOutput(path, footage, options)
    return AnimationOutput(path, footage, options)
