import gc
import os
import signal
import socket
from pathlib import Path

import pytest
from hypothesis import settings

import adaconv

os.environ.setdefault("OMP_NUM_THREADS", "1")  # two test processes share the cores
os.environ["ADACONV_DEVICE"] = "cpu"  # for the commands that tests start too; those that want a GPU are in test_gpu.py
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it, and so would its children
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
gc.set_threshold(20_000)  # as the command line does

SETTINGS = adaconv.DatasetSettings(samples=48, patches_per_triplet=8, validation_share=0.2)


def pytest_configure(config):
    config.option.loadscopereorder = False  # or xdist puts the files with the most tests first


def pytest_collection_modifyitems(config, items):
    if hasattr(config, "workerinput"):  # this is one of xdist's processes
        items.sort(key=lambda item: rank_of(item.path))


def rank_of(file):
    """Files of a lower rank are handed out first. The order saves time, and no test depends on it."""
    if file.name in ("test_matching.py", "test_shipped.py"):
        return 0  # each compiles its own Numba loops, which later files then find on disk
    if file.parent.name == "sources":
        return 1  # these need no loops, so one process can run them while the other is still compiling
    if file.parent.name == "tests":
        return 2  # these are long, and at the end would leave one process idle
    return 3


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks all of torch and Dask


@pytest.fixture(autouse=True)
def kept_decoders(monkeypatch):
    """Let a build leave its idle decoders to the next one, since starting them takes longer than a small build."""
    from adaconv.pipeline.cluster import sandbox  # here and below, since test_gpu.py has to do without such imports

    stop = sandbox.stop_children

    def stop_unless_reusable():
        if sandbox._busy:
            stop()

    monkeypatch.setattr(sandbox, "stop_children", stop_unless_reusable)


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch):
    """Fail a test whose process would look up any other host."""
    resolve = socket.getaddrinfo

    def guarded(host, *arguments, **options):
        assert host in (None, "", "127.0.0.1", "localhost", "::1", socket.gethostname()), f"reached for {host}"
        return resolve(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", guarded)
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    for name in ("FLICKR_API_KEY", "ADACONV_CONTACT"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def decoded(monkeypatch):
    """The job and the file name of every decoding pass."""
    from adaconv.pipeline.cluster import sandbox

    calls, original = [], sandbox.call

    def watched(function, path, *arguments, **options):
        if function.__name__ != "probe":
            calls.append((function.__name__, path.name))
        return original(function, path, *arguments, **options)

    monkeypatch.setattr(sandbox, "call", watched)
    return calls


@pytest.fixture
def little_drawing(monkeypatch):
    """Rendering the loss curve and the pictures would take half of a short run of training."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path, **__: path.touch())
    monkeypatch.setattr("adaconv.model.training.monitor.PICTURES", 1)


@pytest.fixture(scope="session")
def clips(tmp_path_factory):
    from tests.clips import encode, pan

    folder = tmp_path_factory.mktemp("clips")
    return [encode(folder / f"{seed}.mp4", pan(seed, 3)).read_bytes() for seed in range(7)]


@pytest.fixture(scope="session")
def videos(tmp_path_factory):
    """Five pans of 18 frames, at 6 to 24 px from first frame to last once they are rescaled."""
    from tests.clips import encode, pan

    folder = tmp_path_factory.mktemp("videos")
    for seed, step in enumerate([(1, 0), (-2, 1), (0, 3), (4, 0), (-1, -2)]):
        encode(folder / f"pan-{seed}.mp4", pan(seed, 18, step))
    return folder


@pytest.fixture(scope="session")
def dataset(videos, tmp_path_factory):
    """Built with `SETTINGS`. Copy it before changing it."""
    out = tmp_path_factory.mktemp("built") / "dataset"
    adaconv.build_dataset(videos, out, SETTINGS, workers=1)
    return out


@pytest.fixture(scope="session")
def septuplets(videos, tmp_path_factory):
    """Twenty of 192x128, which move 2 to 8 px in two steps. One video is for val, and one for test."""
    folder = tmp_path_factory.mktemp("septuplets")
    splits = ["train", "val", "train", "test", "train"]
    rows = [f"{video},{split},CC BY 4.0\n" for video, split in zip(sorted(videos.iterdir()), splits, strict=True)]
    (folder / "list.csv").write_text("url,split,licence\n" + "".join(rows))
    shape = {"frames": 7, "patch_size": "192x128", "short_side": "native"}
    settings = shape | {"samples": 20, "patches_per_triplet": 4, "draw": "uniform", "rank": "none"}
    adaconv.build_dataset(folder / "list.csv", folder / "dataset", settings, workers=1)
    return folder / "dataset"


@pytest.fixture(scope="session")
def media():
    if not os.environ.get("ADACONV_TEST_MEDIA"):
        pytest.skip("ADACONV_TEST_MEDIA is not set")
    return Path(os.environ["ADACONV_TEST_MEDIA"])
