import ssl
import sys
import threading
from dataclasses import replace
from pathlib import Path
from tempfile import mkdtemp

import pytest
import yt_dlp.utils

from adaconv import DatasetSettings
from adaconv.dataset.manifest import FORMAT_VERSION
from adaconv.pipeline.extract.mining import MiningJob, mine
from adaconv.pipeline.extract.rules import rules_for
from adaconv.pipeline.select.corpus import Corpus
from adaconv.pipeline.sources import flickr, http
from adaconv.pipeline.workspace import CacheQuota, Workspace
from tests.services import KEY, FastClock, Services, redirect

SMALL = DatasetSettings(samples=6, patches_per_triplet=4)
_extractor_lists = {}  # that `quick_clients` keeps from test to test


@pytest.fixture
def quick_clients(monkeypatch):
    """For each video, yt-dlp lists its extractors and loads certificates, which takes longer than a download here."""

    def listed_once(wanted, *arguments, **options):
        if (key := tuple(wanted)) not in _extractor_lists:
            _extractor_lists[key] = yt_dlp.utils.orderedSet_from_options(wanted, *arguments, **options)
        return _extractor_lists[key]

    module = sys.modules["yt_dlp.YoutubeDL"]  # the class of that name hides the module
    monkeypatch.setattr(module, "orderedSet_from_options", listed_once, raising=False)  # a rename only costs time
    monkeypatch.setattr(ssl.SSLContext, "load_verify_locations", lambda *_, **__: None)  # the services speak plain HTTP


@pytest.fixture
def services(monkeypatch, quick_clients):
    server = Services()
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    redirect(server.url, monkeypatch.setattr)
    monkeypatch.setattr(http, "FIRST_WAIT_SECONDS", 0.01)
    monkeypatch.setitem(vars(flickr.SERVICE), "policy", replace(flickr.SERVICE.policy, interval=0.01))
    monkeypatch.setenv("FLICKR_API_KEY", KEY)
    yield server
    server.shutdown()
    server.server_close()


def flickr_page(item):
    return f"https://www.flickr.com/photos/{item.id}@N00/{item.id}"


@pytest.fixture
def fast(services, monkeypatch):
    """Every limit and wait holds, on a clock that runs 600 times as fast."""
    monkeypatch.setattr(http, "time", clock := FastClock(600))
    services.clock = clock.time
    return services


@pytest.fixture
def mined(tmp_path):
    def run(path, format_version=FORMAT_VERSION, **settings):
        """The verdict, with all that was dropped counted in it, and the candidates."""
        settings = DatasetSettings(**settings)
        rules = rules_for(format_version, settings)
        work = Workspace.of(Path(mkdtemp(dir=tmp_path)), settings.shape, rules.key)
        mine(path, "id", MiningJob(settings, rules, work), CacheQuota())
        corpus = Corpus(settings, rules)
        candidates = corpus.add_content(*work.scores.load("id"))
        return replace(corpus.mined["id"], dropped_patches=corpus.funnel()[2].dropped), candidates

    return run
