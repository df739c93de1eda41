"""A program written against a release keeps working: the surface may grow, and never shrinks or shifts."""

import json
from pathlib import Path

import pytest

from tests.release.surface import surface

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "v1/surface.json").read_text())


@pytest.fixture(scope="module")
def today():
    return surface(HERE.parent.parent / "Makefile")


def assert_takes_the_same_calls(old, new):
    positional = [parameter for parameter in old if parameter[1] != "KEYWORD_ONLY"]
    assert new[: len(positional)] == positional
    assert [parameter for parameter in old if parameter not in new] == []
    assert [parameter for parameter in new if parameter[2] == "required" and parameter not in old] == []


@pytest.mark.parametrize("name", RELEASED["calls"])
def test_an_exported_name_takes_the_same_arguments(today, name):
    assert_takes_the_same_calls(RELEASED["calls"][name], today["calls"][name])


@pytest.mark.parametrize("name", RELEASED["classes"])
def test_a_class_keeps_its_fields_and_methods(today, name):
    for member, parameters in RELEASED["classes"][name].items():
        assert member in today["classes"][name]
        assert_takes_the_same_calls(parameters or [], today["classes"][name][member] or [])


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_a_command_keeps_its_flags_defaults_and_choices(today, name):
    old, new = RELEASED["commands"][name], today["commands"][name]
    for flag, before in old.items():
        assert set(before["choices"]) <= set(new[flag]["choices"])
        assert before | {"choices": None} == new[flag] | {"choices": None}, flag
    assert [flag for flag in new if new[flag]["required"] and flag not in old] == []


@pytest.mark.parametrize("kind", RELEASED["make"])
def test_the_makefile_keeps_its_targets_and_variables(today, kind):
    assert set(RELEASED["make"][kind]) <= set(today["make"][kind])
