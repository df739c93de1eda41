"""The videos that a model has learnt from. A score on one of them says little."""

from collections.abc import Iterable
from os import PathLike

from adaconv.dataset.manifest import VideoRecord
from adaconv.model.networks.model_files import locate_model, read_notes

Learnt = dict[str, str]  # each video's page, or "", by its id


def learnt_by(model: str | PathLike[str] | None) -> Learnt:
    """Of a model that loads. It is empty for the models of version 0.2 and before, such as shipped and pyramid."""
    with locate_model(model).open("rb") as file:
        return read_notes(file).get("videos", {})


def record_of(videos: Iterable[VideoRecord]) -> Learnt:
    return {video.id: video.page for video in videos}


def among(videos: Iterable[VideoRecord], learnt: Learnt) -> list[VideoRecord]:
    """Two videos are the same if they have the same content, and so the same id, or come from the same page."""
    pages = {page.rstrip("/") for page in learnt.values() if page}
    return [video for video in videos if video.id in learnt or video.page.rstrip("/") in pages]
