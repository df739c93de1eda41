import runpy

import numba
import numpy as np
import pytest

from adaconv.model import jit

LOOP = "def multiply(values):\n    values[0] *= FACTOR\n"


@pytest.fixture
def multiply_by(tmp_path, monkeypatch):
    """Compiles one file's loop, with a constant that comes from elsewhere. Each call is as a new process's."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "loop.py").write_text(LOOP)

    def run(factor):
        loop = runpy.run_path(str(tmp_path / "loop.py"), {"FACTOR": factor}, __name__)["multiply"]
        jit.compiled(loop)(values := np.ones(1))
        return values[0]

    return run


def test_the_cache_is_used_until_any_source_of_the_loops_changes(multiply_by, monkeypatch):
    assert [multiply_by(2), multiply_by(3)] == [2, 2]
    monkeypatch.setattr(jit, "_sources_digest", lambda: "changed")
    assert multiply_by(3) == 3


def test_a_damaged_cache_costs_only_time(multiply_by, tmp_path, caplog):
    multiply_by(2)
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    assert multiply_by(3) == 3 and str(tmp_path) in caplog.text
