"""The cached scores of a release stay valid. A key that changed would have every user mine all their videos again."""

from dataclasses import fields, is_dataclass
from functools import partial

import pytest

from adaconv import DatasetSettings
from adaconv.pipeline.extract.rules import rules_for

SKIPPED = ("interlaced", "black-bars", "copied-middle")
# A format and some settings; the key that 8f57c94 stores; and that of the releases before it.
RELEASED = [
    (1, {}, "5ce8ee3007df4221", ""),
    (2, {"frame_gap": "auto"}, "d065b519392af713", ""),
    (3, {}, "2b4d869645d8bbca", "b95b3d9c4e8fe9bf"),
    (3, {"recipe": "paper"}, "0cb786fc379e508d", "4f53cda18c2baa0c"),
    (4, {}, "828008f12f5ecf6b", None),
    (4, {"recipe": "paper"}, "3fe4e8c0afa9b605", None),
    (4, {"frames": 7, "patch_size": "448x256", "short_side": 256}, "20f6dbe45c5247c1", None),
    (4, {"short_side": "native", "skip_filter": SKIPPED}, "1fa0b85f912c9347", None),
]


def classes_in(value):
    if is_dataclass(value):
        yield type(value)
        value = tuple(getattr(value, field.name) for field in fields(value))
    if isinstance(value, tuple):
        for item in value:
            yield from classes_in(item)


@pytest.mark.parametrize(("format_version", "settings", "key", "earlier_key"), RELEASED)
def test_the_key_is_the_released_one_whatever_the_classes_are_called(
    request, format_version, settings, key, earlier_key
):
    for kind in set(classes_in(rules_for(format_version, DatasetSettings(**settings)).mining)):
        kind.__qualname__ = "Renamed"
        request.addfinalizer(partial(setattr, kind, "__qualname__", kind.__name__))
    rules = rules_for(format_version, DatasetSettings(**settings))
    assert (rules.key, rules.released_key) == (key, earlier_key)
