"""The three kinds of output: a video, an animation, and numbered images. Each checks, stores and finishes."""

import os
from dataclasses import replace
from fractions import Fraction
from os import PathLike
from pathlib import Path

from adaconv.console import log
from adaconv.errors import require
from adaconv.files import link_or_copy, refuse_input
from adaconv.model.inference.journal import Journal
from adaconv.model.inference.options import VideoOptions
from adaconv.model.inference.ticks import EvenTicks, ListedTicks, Ticks, split_delays
from adaconv.video.animation import SHORTEST_DELAYS, Animation, write_animation
from adaconv.video.colour_path import ColourPath
from adaconv.video.contents import read_contents
from adaconv.video.encoding import choose_encoding
from adaconv.video.footage import Footage
from adaconv.video.muxing import CONTAINERS, Timing, mux
from adaconv.video.numbering import is_pattern, numbered, numbered_images
from adaconv.video.stores import ImageStore, SegmentStore

SUFFIXES = (*CONTAINERS, *SHORTEST_DELAYS)
DEFAULT_PATTERN = "%06d.png"


def names_folder(out: str | PathLike[str]) -> bool:
    """`Path` drops a trailing slash, so a folder that exists counts too."""
    return os.fspath(out).endswith(("/", os.sep)) or os.path.isdir(out)


class Output:
    keeps_repeats = True  # images must hold every original frame
    store: ImageStore | SegmentStore

    def __init__(self, path: Path, footage: Footage, options: VideoOptions) -> None:
        self.path, self.footage, self.options = path, footage, options
        slow, (start, duration) = Fraction(options.slow or 1).limit_denominator(1000), options.window
        rate = options.rate or footage.info.rate * (1 if options.slow else options.factor or 2)
        self.timing = Timing(rate=rate, slow=slow, start=start, duration=duration)
        self.ticks = self._ticks()
        self.colour = colour = ColourPath.of(footage.first.data, footage.info.orientation)
        if options.compare:
            self.colour = replace(colour, size=(2 * colour.size[0], colour.size[1]))

    def _ticks(self) -> Ticks:
        timing = self.timing
        return EvenTicks(
            timing.start, 1 / (timing.rate * timing.slow), timing.duration and timing.start + timing.duration
        )

    def open(self, journal: Journal) -> None:
        """Check that nothing would be lost by writing, and take up what the journal holds."""
        refuse_input(self.path, *self.footage.files)
        require(self.options.overwrite or not self.path.exists(), f"{self.path} exists; add --overwrite to replace it")
        self._open_store(journal)

    def _open_store(self, journal: Journal) -> None:
        self.store = ImageStore(journal.folder, self.colour)
        contents = read_contents(self.footage.files[0]) if self.footage.is_video else None
        kinds = {track.kind for track in contents.tracks} - {"video"} if contents else set()
        if kinds := kinds - ({"audio"} if self.options.sound == "drop" else set()):
            log.warning("Images cannot hold the other tracks: %s", ", ".join(sorted(kinds)))
        if self.colour.coding.hdr:
            log.warning("The images keep the HDR signal as it is, without its tags, so they will look flat")

    def finish(self, journal: Journal, end: Fraction) -> None:
        """Put the stored frames under the output's name. `end` is the source's time at which the last one ends."""
        raise NotImplementedError


class VideoOutput(Output):
    keeps_repeats = False

    def _open_store(self, journal: Journal) -> None:
        footage, suffix = self.footage, self.path.suffix.lower()
        encoding = choose_encoding(
            self.colour, footage.info, footage.first.data, suffix, self.timing.rate, self.options.crf
        )
        self.store = SegmentStore(journal.folder, encoding)

    def finish(self, journal: Journal, end: Fraction) -> None:
        assert isinstance(self.store, SegmentStore)
        mux(self.store.finish(), self.footage, self.path, self.timing, keep_sound=self.options.sound != "drop")


class AnimationOutput(Output):
    def _ticks(self) -> Ticks:
        shortest, options, timing = SHORTEST_DELAYS[self.path.suffix.lower()], self.options, self.timing
        if self.footage.delays and not options.fps and not timing.trimmed:  # each frame keeps its own delay
            parts = round(options.slow or options.factor or 2)
            return ListedTicks(split_delays(self.footage.delays, parts, shortest / timing.slow), None)
        if timing.rate > 1 / shortest:
            log.warning(
                "Writing %.4g frames a second, to keep the duration: browsers slow down shorter delays", 1 / shortest
            )
            self.timing = replace(timing, rate=1 / shortest)
        return super()._ticks()

    def finish(self, journal: Journal, end: Fraction) -> None:
        assert isinstance(self.store, ImageStore)
        times = [*(self.ticks[index] for index in range(self.store.frames)), end]
        times = [(time - self.timing.start) * self.timing.slow for time in times]
        if len(times) > 2 and times[-1] - times[-2] < SHORTEST_DELAYS[self.path.suffix.lower()]:
            del times[-2]  # what is left for the last frame is too short to show
            self.store.frames -= 1
        files = [self.store.file(index) for index in range(self.store.frames)]
        write_animation(
            self.path,
            Animation(files, times, self.colour.size, self.colour.alpha, self.footage.plays),
            self.options.crf,
        )


class SequenceOutput(Output):
    """`path` is a pattern. Its files are numbered from 1."""

    def open(self, journal: Journal) -> None:
        present = [file.resolve() for _, file in numbered_images(self.path)]
        inputs = {file.resolve() for file in self.footage.files}
        require(not inputs.intersection(present), f"the output {self.path} is also an input; give it another name")
        ours = "naming" in journal
        require(
            self.options.overwrite or ours or not present, f"{self.path} has files; add --overwrite to replace them"
        )
        self._open_store(journal)

    def finish(self, journal: Journal, end: Fraction) -> None:
        """The frames are linked to their names, so the store stays whole if this is stopped."""
        assert isinstance(self.store, ImageStore)
        journal.note("naming")
        for _, file in numbered_images(self.path):
            file.unlink()
        for index in range(self.store.frames):
            link_or_copy(self.store.file(index), numbered(self.path, index + 1))


def output_for(out: str | PathLike[str], footage: Footage, options: VideoOptions) -> Output:
    path = Path(out) / DEFAULT_PATTERN if names_folder(out) else Path(out)
    if is_pattern(path):
        require(path.suffix.lower() == ".png", f"numbered frames are written as PNG, so {path} must end in .png")
        return SequenceOutput(path, footage, options)
    require(path.suffix.lower() in SUFFIXES, f"{path} must end in / or in one of {', '.join(SUFFIXES)}")
    return (VideoOutput if path.suffix.lower() in CONTAINERS else AnimationOutput)(path, footage, options)
