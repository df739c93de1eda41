"""Every service that can be named as a source, and which one a build takes when none is.

A new one is a module with a `SERVICE`, and an entry here.
"""

from functools import partial
from pathlib import Path

from adaconv.console import log
from adaconv.dataset.manifest import WORK, is_finished, open_dataset
from adaconv.pipeline.sources import commons, flickr, flickr_archive
from adaconv.pipeline.sources.http import Policy, RateLimiter, host_of, paced
from adaconv.pipeline.sources.service import Query, Service

SERVICES = {service.name: service for service in (flickr.SERVICE, flickr_archive.SERVICE, commons.SERVICE)}


def service_of(url: str) -> Service | None:
    host = f".{host_of(url)}"
    for service in SERVICES.values():
        if any(host.endswith(f".{domain}") for domain in service.policy.domains):
            return service
    return None


def policy_for(url: str, *, identified: bool = True) -> Policy:
    service = service_of(url)
    return paced(service.policy, identified=identified) if service else Policy(host_of(url))


def limiter_for(downloads: Path, *, identified: bool) -> RateLimiter:
    """`identified` is whether requests name a contact."""
    return RateLimiter(downloads, partial(policy_for, identified=identified))


def default_service(dataset: Path, query: Query, *, has_keywords: bool, may_ask: bool) -> Service:
    """A build continues with the service that it began with.

    `may_ask` allows requests to see whether the archive can be reached. Without them, it is assumed that it can.
    """
    usable = [flickr.SERVICE] if flickr.api_key() else []
    usable += [commons.SERVICE] if has_keywords else [flickr_archive.SERVICE, commons.SERVICE]
    for service in (*usable, flickr.SERVICE):
        if _has_begun(dataset, service):
            log.info("No source was given, so going on with %s, as this build began", service.policy.name)
            return service
    if usable[0] is flickr.SERVICE:
        log.info("No source was given and %s is set, so searching Flickr", flickr.KEY_VARIABLE)
    elif has_keywords:
        log.info("No source was given and %s is not set, so searching Wikimedia Commons", flickr.KEY_VARIABLE)
    elif may_ask and (problem := flickr_archive.problem(query)):
        log.warning("The Flickr archive cannot be reached (%s), so searching Wikimedia Commons", problem)
        return commons.SERVICE
    else:
        log.info("No source was given, so taking Flickr's videos from the public copy of YFCC100M")
    return usable[0]


def _has_begun(dataset: Path, service: Service) -> bool:
    any_digest = 12 * "[0-9a-f]"  # as `Search.start` names its log
    if any((dataset / WORK).glob(f"search-{service.name}-{any_digest}.jsonl")):
        return True
    videos = open_dataset(dataset).manifest.videos if is_finished(dataset) else []
    return any(service_of(video.source) is service for video in videos)
