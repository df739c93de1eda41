"""The builder's record of where a dataset's videos lay. It names the user's folders, so it stays in `.work`."""

import json
from dataclasses import dataclass
from pathlib import Path

from pydantic import TypeAdapter


@dataclass(frozen=True)
class PlaceRecord:
    """Each place is kept twice: as seen from the dataset, and absolute, for when the dataset is moved alone."""

    files: dict[str, list[str]]  # by the id of each local video
    sources: dict[str, str]  # each video's name as it was given, by its shared name
    listed: dict[str, str]  # each local video's id, by its name in the list of sources
    downloads: list[str]  # folders

    @classmethod
    def read(cls, file: Path) -> "PlaceRecord | None":
        """None if it is missing or damaged."""
        try:
            return TypeAdapter(cls).validate_python(json.loads(file.read_bytes()))
        except (OSError, ValueError):
            return None
