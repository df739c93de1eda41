import pytest

from adaconv import DatasetSettings
from adaconv.pipeline.extract.mining import mine
from adaconv.pipeline.runtime.workspace import CacheQuota, Workspace


@pytest.fixture
def mined(tmp_path):
    def run(path, **settings):
        work = Workspace(tmp_path / "out")
        mine(path, "id", DatasetSettings(**settings), work, CacheQuota())
        return work.load("id")

    return run
