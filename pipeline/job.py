"""A build's arguments, checked, and with the defaults filled in."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

from adaconv.console import log
from adaconv.dataset.manifest import is_finished, open_dataset
from adaconv.dataset.settings import RECIPE_SETTINGS, DatasetSettings
from adaconv.errors import AdaconvError, require
from adaconv.files import Paths, names_in, refuse_url
from adaconv.pipeline.extract.rules import Rules, rules_for
from adaconv.pipeline.lineage import Parent, Places
from adaconv.pipeline.plan import Planner, remembered_size
from adaconv.pipeline.sources.options import DownloadOptions, SearchOptions
from adaconv.pipeline.sources.resolve import Sources, resolve
from adaconv.pipeline.sources.search import Search, query_of
from adaconv.pipeline.sources.services import default_service
from adaconv.pipeline.workspace import Workspace
from adaconv.pipeline.write.publish import format_for
from adaconv.video.pixels.flow import require_contrib

Settings = DatasetSettings | Mapping[str, Any] | None


@dataclass(frozen=True)
class Job:
    found: Sources
    named: bool  # whether the user named any source, or a parent
    parent: Parent | None
    rules: Rules
    settings: DatasetSettings
    search: SearchOptions
    downloads: DownloadOptions
    download_folders: list[Path]  # its own, and then those of the earlier datasets
    work: Workspace

    @classmethod
    def of(
        cls,
        sources: Paths,
        out: str | PathLike[str],
        chosen: Settings,
        search: SearchOptions | None,
        downloads: DownloadOptions | None,
        format_version: int | None,
        parent_folder: str | PathLike[str] | None,
    ) -> "Job":
        search = search or SearchOptions()
        downloads = downloads or DownloadOptions()
        out = Path(out).absolute()
        refuse_url(out)
        refuse_url(downloads.folder_for(out))
        parent = None if parent_folder is None else Parent.of(Path(parent_folder), out)
        settings = _settings(chosen, parent)
        rules = rules_for(format_for(out, settings, format_version), settings)
        if rules.mining.by_simple_flow:
            require_contrib("--recipe paper")
        require(
            rules.remembers_splits or not parent,
            f"--from makes no dataset of format {rules.format_version}; use a new --out, and no --format-version",
        )
        work = Workspace.of(out, settings.shape, rules.key, rules.released_key)
        settings = replace(settings, samples=settings.samples or remembered_size(work).get("samples"))
        downloads = replace(
            downloads,
            downloads=downloads.folder_for(out),  # absolute, since workers have their own directory
            contact=downloads.contact or os.environ.get("ADACONV_CONTACT"),
            lines=max(downloads.lines, settings.lines),
        )

        sources = names_in(sources)
        found = resolve(sources, exclude=out, rules=rules.sources)
        entries = parent.entries_with(found.entries, rules.sources, settings.exclude) if parent else found.entries
        others = parent.places.downloads if parent else []
        if is_finished(out):
            others = Places.of(open_dataset(out)).downloads + others
        folders = list(dict.fromkeys([downloads.folder_for(out), *filter(Path.is_dir, others)]))
        found = replace(found, entries=[replace(entry, also_in=tuple(folders[1:])) for entry in entries])
        _check_sources(found, out)
        _check_search(search, found, parent)
        return cls(found, bool(sources or parent), parent, rules, settings, search, downloads, folders, work)

    def searches(self, *, may_ask: bool) -> list[Search]:
        """One for each service that is named, or for the default one if no source is. `may_ask` allows requests."""
        services = self.found.services
        if self.named and not services:
            return []
        dataset = self.work.dataset
        query = query_of(self.search, self.settings.seed, self.downloads, dataset)
        if not services:
            has_keywords = self.search.keywords is not None
            services = [default_service(dataset, query, has_keywords=has_keywords, may_ask=may_ask)]
        return [Search.start(service, query, self.search.videos, dataset) for service in services]

    def planner(self, searches: list[Search]) -> Planner:
        return Planner(self.found.entries, searches, self.settings, self.search, self.downloads, self.work)


def _settings(chosen: Settings, parent: Parent | None) -> DatasetSettings:
    if isinstance(chosen, DatasetSettings):
        return chosen
    names = [one.name for one in fields(DatasetSettings)]
    for name in chosen or {}:
        require(name in names, f"there is no setting {name}; the settings are {', '.join(names)}")
    chosen = dict(chosen or {})
    inherited = {name: getattr(parent.settings, name) for name in names} if parent else {}
    if parent and chosen.get("recipe", parent.settings.recipe) != parent.settings.recipe:
        for recipe in (parent.settings.recipe, chosen["recipe"]):  # what either stands for is the new one's to say
            inherited = {name: one for name, one in inherited.items() if name not in RECIPE_SETTINGS.get(recipe, {})}
    return DatasetSettings(**inherited | chosen)


def _check_sources(found: Sources, out: Path) -> None:
    """An empty folder may be a drive that is unplugged, so it stops a build only if there is nothing else."""
    if found.fruitless and not (found.entries or found.services or is_finished(out)):
        raise AdaconvError(
            f"{found.fruitless[0]} holds no videos; "
            "give a folder of videos or numbered images, or a list of paths or URLs"
        )
    for source in found.fruitless:
        log.warning("%s holds no videos", source)


def _check_search(search: SearchOptions, found: Sources, parent: Parent | None) -> None:
    if parent and not found.services:
        require(
            search == SearchOptions() and not search.videos_given,
            "--videos, --keywords and --licences are for a search, and --from makes none; "
            "name a service to add videos, or drop some with --exclude",
        )
    if search.keywords and found.services:
        names = " and ".join(service.name for service in found.services)
        require(
            any(service.takes_keywords for service in found.services),
            f"{names} cannot be searched by --keywords; leave them out, or use `commons`",
        )
