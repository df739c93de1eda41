import runpy

import numba
import numpy as np
import pytest
from numba.core.codegen import JITCPUCodegen

from adaconv.model.ops import jit

LOOP = "def multiply(values):\n    values[0] = times(values[0])\n"
INNER = "def times(value):\n    return value * FACTOR\n"


@pytest.fixture
def multiply_by(tmp_path, monkeypatch):
    """Compiles a loop, which calls another file's function, whose constant comes from a third place.

    Each call is as a new process's.
    """
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "loop.py").write_text(LOOP)
    (tmp_path / "inner.py").write_text(INNER)

    def run(factor, **others):
        times = jit.inner(runpy.run_path(str(tmp_path / "inner.py"), {"FACTOR": factor, **others}, __name__)["times"])
        loop = runpy.run_path(str(tmp_path / "loop.py"), {"times": times}, __name__)["multiply"]
        jit.compiled(loop)(values := np.ones(1))
        return values[0]

    return run


def compiled_files(folder):
    return {file: file.stat().st_mtime_ns for file in folder.rglob("*.nbc")}


def test_a_loop_is_compiled_again_only_when_its_own_code_or_constants_change(multiply_by, tmp_path):
    assert multiply_by(2) == 2
    first = compiled_files(tmp_path)
    assert multiply_by(2, UNUSED=5) == 2 and compiled_files(tmp_path) == first
    assert multiply_by(3) == 3
    (tmp_path / "inner.py").write_text(INNER.replace("*", "+"))
    assert multiply_by(3) == 4 and len(compiled_files(tmp_path)) == 3


def test_two_kinds_of_cpu_that_compile_at_once_write_different_files(multiply_by, tmp_path, monkeypatch):
    multiply_by(2)
    (index,) = tmp_path.rglob("*.nbi")
    index.unlink()  # the other machine has looked before this one wrote it
    monkeypatch.setattr(JITCPUCodegen, "magic_tuple", lambda _: ("another", "cpu", ""))
    multiply_by(2)
    assert len(compiled_files(tmp_path)) == 2


def test_a_damaged_cache_costs_only_time(multiply_by, tmp_path, caplog):
    multiply_by(2)
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    assert multiply_by(2) == 2 and str(tmp_path) in caplog.text
