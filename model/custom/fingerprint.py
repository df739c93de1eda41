"""A hash of a user's function or object, so that other code or other weights never continue an earlier job.

It follows all that the thing refers to: attributes, classes, bytecode, closures and the globals that the code names.
Comments and line numbers do not count. Installed libraries count by name. What the code imports or reads only
while it runs is not seen.
"""

import hashlib
import sys
import uuid
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from adaconv.model.custom.importing import is_library

UNIQUE = "unique-"

_VALUES = (type(None), type(...), bool, int, float, complex, str, bytes)
_CODE = (CodeType, FunctionType, MethodType, ModuleType, type, partial)
_DESCRIPTORS = {staticmethod: "__func__", classmethod: "__func__", property: "fget", cached_property: "func"}
_CONTAINERS = (tuple, list, dict, set, frozenset)
_SETTINGS = (Namespace, SimpleNamespace, dict)
_PICKLE_PROTOCOL = 4

_before: dict[str, str] = {}  # the text that a model had before it ran, by the one that it had afterwards


def as_before_running(text: str) -> str:
    return _before.get(text, text)


@contextmanager
def ignoring_own_changes(take: Callable[[], str]) -> Iterator[str]:
    """A model may fill a cache or count its calls while the block runs it, and is still the same model afterwards.

    `take` gives a text with its fingerprint.
    """
    before = as_before_running(take())
    try:
        yield before
    finally:
        _before[take()] = before


def fingerprint(thing: object, owner: object, *, with_data: bool = True) -> str:
    """If it holds something that cannot be looked into, such as an ONNX session, it is `UNIQUE` and a random text.

    The package that defines `owner` is followed even if it is installed. Without data, only code and settings
    count, and not tensors or a library's other objects, which change while a network trains or from run to run.
    """
    walker = _Walker(getattr(owner, "__module__", None) or "", with_data)
    digest = hashlib.sha256()
    seen: dict[int, tuple[int, object]] = {}  # by id: its number, and itself, so that the id is not used again
    waiting = [thing]
    while waiting:
        item = waiting.pop()
        if type(item) in _VALUES:
            text = ascii(item)
        elif id(item) in seen:
            text = f"@{seen[id(item)][0]}"
        else:
            if not isinstance(item, tuple | frozenset):  # equal ones may or may not be one object
                seen[id(item)] = len(seen), item
            try:
                parts = walker.parts(item)
            except Exception:  # any object may refuse, with any error
                if with_data:
                    return UNIQUE + uuid.uuid4().hex
                parts = []
            text = f"{type(item).__name__}({len(parts)})"
            waiting += parts
        digest.update(f"{text},".encode())
    return digest.hexdigest()[:16]


class _Walker:
    def __init__(self, home: str, with_data: bool) -> None:
        self._home, self._with_data = home.partition(".")[0], with_data

    def parts(self, item: Any) -> list:
        """All that `item` is made of."""
        torch = sys.modules.get("torch")
        if torch and isinstance(item, torch.Tensor):
            return [str(item.dtype), tuple(item.shape), item.detach().cpu().flatten().view(torch.uint8).numpy()]
        if isinstance(item, np.ndarray) and not item.dtype.hasobject:
            return [item.dtype.str, item.shape, hashlib.sha256(item.tobytes()).hexdigest()]
        if type(item) is dict:
            return [pair for pair in item.items() if self._counts(pair[1])]
        if type(item) in (set, frozenset):
            return sorted(filter(self._counts, item), key=repr)
        if type(item) in (tuple, list):
            return list(filter(self._counts, item))
        if isinstance(item, _CODE):
            return self._parts_of_code(item)
        if type(item) in _DESCRIPTORS:
            return [getattr(item, _DESCRIPTORS[type(item)])]
        if not self._with_data:
            return [type(item), getattr(item, "__name__", None), self._settings(item)]
        pickled = item.__reduce_ex__(_PICKLE_PROTOCOL)  # a global's name, or how to make it again
        if isinstance(pickled, str):
            return [pickled, getattr(item, "__wrapped__", None)]
        return [list(part) if isinstance(part, Iterator) else part for part in pickled]

    def _counts(self, item: object) -> bool:
        if self._with_data:
            return True
        if item is None:  # a cache may start so
            return False
        is_plain = type(item) in (*_VALUES, *_CONTAINERS, *_DESCRIPTORS) or isinstance(item, _CODE + _SETTINGS)
        return is_plain or callable(item) or self._is_followed(type(item).__module__)

    def _settings(self, item: Any) -> dict:
        """An object's attributes. Of a torch module, not those that are torch's own, but its parts and their shapes."""
        torch = sys.modules["torch"]
        settings = dict(item) if isinstance(item, dict) else dict(getattr(item, "__dict__", {}))
        if not isinstance(item, torch.nn.Module):
            return settings
        is_users = self._is_followed(type(item).__module__)
        torchs = set(dir(torch.nn.Module()))
        settings = {k: v for k, v in settings.items() if k not in torchs and (is_users or not k.startswith("_"))}
        weights = item.named_parameters(recurse=False)
        shapes = {name: tuple(weight.shape) for name, weight in weights if not torch.nn.parameter.is_lazy(weight)}
        return settings | shapes | dict(item.named_children())

    def _parts_of_code(self, item: Any) -> list:
        if isinstance(item, CodeType):
            return [item.co_code, item.co_consts, item.co_names]
        if isinstance(item, MethodType):
            return [item.__func__, (item.__self__,)]
        if isinstance(item, partial):
            return [item.func, item.args, item.keywords]
        if isinstance(item, ModuleType):
            if not self._is_followed(item.__name__):
                return self._name(item.__name__, "")
            return [{name: member for name, member in vars(item).items() if not name.startswith("__")}]
        if isinstance(item, type):
            if not self._is_followed(item.__module__):
                return self._name(item.__module__, item.__qualname__)
            members = {name: member for name, member in vars(item).items() if _is_defined_by_user(name, member)}
            return [item.__bases__, members]
        home = item.__globals__.get("__name__", "")
        if not self._is_followed(home):  # it may be a decorator's wrapper around a function of the user's
            wrapped = vars(item) if hasattr(item, "__wrapped__") else None
            return [*self._name(home, item.__qualname__), wrapped, _closure(item) if self._with_data else None]
        return [item.__code__, item.__defaults__, item.__kwdefaults__, vars(item), _closure(item), self._globals(item)]

    def _is_followed(self, module: str) -> bool:
        is_home = module.partition(".")[0] == self._home and self._home not in ("torch", "adaconv")
        return is_home or not is_library(module)

    def _name(self, module: str, name: str) -> list:
        """A run goes on after an upgrade, so only a video's job depends on the version."""
        package = module.partition(".")[0]
        version = getattr(sys.modules.get(package), "__version__", "") if self._with_data else ""
        return [module if not name else package, name, str(version)]

    def _globals(self, function: FunctionType) -> list:
        """Those that it names. Of a module of the user's, only the members that it names, unless it uses `getattr`."""
        names = sorted(name for name in _names_in(function.__code__) if not name.startswith("__"))
        spaces, found = [function.__globals__], []
        for space in spaces:
            for value in (space[name] for name in names if name in space):
                is_users_module = isinstance(value, ModuleType) and self._is_followed(value.__name__)
                if not is_users_module or "getattr" in names or vars(value).keys().isdisjoint(names):
                    found.append(value)
                elif not any(vars(value) is known for known in spaces):
                    spaces.append(vars(value))
        return found


def _is_defined_by_user(name: str, member: object) -> bool:
    """Python adds a class's line number, its slots and caches of its own."""
    return isinstance(member, FunctionType) or not (name.startswith(("__", "_abc_")) or _is_slot(member))


def _is_slot(member: object) -> bool:
    return type(member).__name__ in ("member_descriptor", "_tuplegetter")


def _closure(function: FunctionType) -> list:
    values = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # it has no value yet
            values.append(cell.cell_contents)
    return values


def _names_in(code: CodeType) -> set[str]:
    inner = [_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return set(code.co_names).union(*inner)
