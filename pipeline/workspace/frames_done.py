"""How far each decoder has come in its video. It is for the progress bar alone, so no fault here matters."""

import shutil
import time
from contextlib import suppress
from pathlib import Path

NOTE_SECONDS = 1.0  # between two notes of one decoder


class FramesDone:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._due: float | None = None  # when to write the next note

    def note(self, video_id: str, frames: int) -> None:
        """A video that is over in a moment leaves none."""
        now = time.monotonic()
        if self._due is not None and now < self._due:
            return
        if self._due is not None:
            with suppress(OSError):
                self._folder.mkdir(exist_ok=True)
                (self._folder / video_id).write_text(str(frames))
        self._due = now + NOTE_SECONDS

    def read(self, video_id: str) -> int:
        with suppress(OSError, ValueError):
            return int((self._folder / video_id).read_text())
        return 0

    def clear(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)
