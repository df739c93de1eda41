"""Every service that can be named as a source. A new one is a module with a `SERVICE`, and an entry here."""

from dataclasses import replace
from urllib.parse import urlsplit

from adaconv.pipeline.sources import commons, flickr, flickr_archive
from adaconv.pipeline.sources.service import Policy, Service

SERVICES = {service.name: service for service in (flickr.SERVICE, flickr_archive.SERVICE, commons.SERVICE)}


def host_of(url: str) -> str:
    try:
        return urlsplit(url).hostname or ""
    except ValueError:
        return ""


def service_of(url: str) -> Service | None:
    host = f".{host_of(url)}"
    for service in SERVICES.values():
        if any(host.endswith(f".{domain}") for domain in service.policy.domains):
            return service
    return None


def policy_for(url: str, *, identified: bool = True) -> Policy:
    service = service_of(url)
    return paced(service.policy, identified=identified) if service else Policy(host_of(url))


def paced(policy: Policy, *, identified: bool) -> Policy:
    """`identified` is whether requests name a contact."""
    if identified or not policy.anonymous_interval:
        return policy
    return replace(policy, interval=policy.anonymous_interval)
