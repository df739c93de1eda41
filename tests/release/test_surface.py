"""A program written against a release keeps working: the surface may grow, and never shrinks or shifts."""

import json
from pathlib import Path

import pytest

from tests.release.surface import surface

HERE = Path(__file__).parent
RELEASED = {path.parent.name: json.loads(path.read_text()) for path in sorted(HERE.glob("v*/surface.json"))}


def every(section):
    """Run a test for each entry that a release has in a section, with its name and what was released."""
    cases = [
        pytest.param(name, old, id=f"{release}-{name}")
        for release, sections in RELEASED.items()
        for name, old in sections[section].items()
    ]
    return pytest.mark.parametrize(("name", "old"), cases)


@pytest.fixture(scope="module")
def today():
    return surface(HERE.parent.parent / "Makefile")


def assert_takes_the_same_calls(old, new):
    positional = [parameter for parameter in old if parameter[1] != "KEYWORD_ONLY"]
    assert new[: len(positional)] == positional
    assert [parameter for parameter in old if parameter not in new] == []
    assert [parameter for parameter in new if parameter[2] == "required" and parameter not in old] == []


@every("calls")
def test_an_exported_name_takes_the_same_arguments(today, name, old):
    assert_takes_the_same_calls(old, today["calls"][name])


@every("classes")
def test_a_class_keeps_its_fields_and_methods(today, name, old):
    for member, parameters in old.items():
        assert member in today["classes"][name]
        assert_takes_the_same_calls(parameters or [], today["classes"][name][member] or [])


@every("commands")
def test_a_command_keeps_its_flags_defaults_and_choices(today, name, old):
    new = today["commands"][name]
    for flag, before in old.items():
        # One is also a size such as 448x256, and the other may be given again.
        takes_any_text = set(new[flag]["choices"]) <= {"str"} and flag in ("--patch-size", "--model")
        assert takes_any_text or set(before["choices"]) <= set(new[flag]["choices"])
        assert before | {"choices": None} == new[flag] | {"choices": None}, flag
    assert [flag for flag in new if new[flag]["required"] and flag not in old] == []


@every("make")
def test_the_makefile_keeps_its_targets_and_variables(today, name, old):
    assert set(old) <= set(today["make"][name])
