"""The parts of yt-dlp and Dask that we use though they promise nothing of them. An upgrade may fail these."""

import inspect

import pytest
from distributed import Client as DaskClient
from distributed import LocalCluster
from yt_dlp import YoutubeDL

from adaconv.pipeline.cluster.admission import running_workers
from adaconv.pipeline.sources.client import Client
from adaconv.pipeline.sources.services import limiter_for
from tests.pipeline.cluster.test_clusters import ON_LOOPBACK
from tests.pipeline.conftest import flickr_page
from tests.services import Item


def client_for(url, folder):
    return Client(url, limiter_for(folder, identified=True), "test")


def test_the_flickr_extractor_names_a_licence_from_its_private_table(services, tmp_path):
    services.items = [video := Item(1, licence=13)]
    page = flickr_page(video)
    with client_for(page, tmp_path) as client:
        licence = client.extract_info(page, download=False).get("license")
    assert licence == "CC BY-ND 4.0", "yt-dlp no longer reads FlickrIE._LICENSES; mend pipeline/sources/client.py"


def test_yt_dlp_adds_its_extractors_through_a_method_that_we_override(tmp_path):
    mend = "yt-dlp no longer lists its extractors by YoutubeDL.add_info_extractor; mend pipeline/sources/client.py"
    with client_for("clip.mp4", tmp_path) as client:  # this only matches text, and makes no request
        assert client.has_extractor_for(flickr_page(Item(1))), mend
        assert not client.has_extractor_for("http://127.0.0.1/clip.mp4"), mend


def test_yt_dlp_transfers_one_format_to_a_named_file():
    mend = "YoutubeDL.dl(name, info) has changed; mend pipeline/sources/download.py"
    assert hasattr(YoutubeDL, "dl"), mend
    assert list(inspect.signature(YoutubeDL.dl).parameters)[:3] == ["self", "name", "info"], mend


def test_the_dask_scheduler_says_which_workers_are_running():
    mend = "Dask's scheduler no longer answers ncores_running; mend pipeline/cluster/admission.py"
    with LocalCluster(n_workers=1, **ON_LOOPBACK) as cluster, DaskClient(cluster, set_as_default=False) as client:
        client.wait_for_workers(1)
        try:
            running = running_workers(client)
        except Exception as error:
            pytest.fail(f"{mend} ({error!r})")
        assert running == set(client.nthreads()), mend
