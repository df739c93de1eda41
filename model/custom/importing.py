"""Importing and calling the code that a user names as FILE.py:NAME or package.module:NAME."""

import importlib
import importlib.util
import os
import re
import site
import sys
import sysconfig
import traceback
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, TypeGuard

import adaconv
from adaconv.errors import AdaconvError, require

_NAME = re.compile(r"(?P<place>.+\.py|\w+(\.\w+)*):(?P<name>\w+)", re.DOTALL)
_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
_CLONE = Path(adaconv.__file__).resolve().parents[1]  # if it is one, it has folders called model and data

# What the last import has added to `sys.modules` and `sys.path`.
_added_modules: set[str] = set()
_added_folders: set[str] = set()


def names_code(text: object) -> TypeGuard[str]:
    """Whether it is meant as code, and not as a model file or a run's folder. One of those with such a name wins."""
    if not isinstance(text, str):
        return False
    if text.endswith(".py"):  # without its NAME, which `import_named` asks for
        return not os.path.isdir(text)
    return bool(_NAME.fullmatch(text)) and not os.path.lexists(text)


def import_named(text: str, flag: str) -> Callable:
    """A file is imported as `python FILE.py` would find its neighbours, and a package as `python -m` would find it."""
    match = _NAME.fullmatch(text)
    if not match:
        raise AdaconvError(
            f"{flag} {text} does not say what to take from it; write FILE.py:NAME or package.module:NAME"
        )
    place, name = match["place"], match["name"]
    _forget_last_import()
    modules, folders = set(sys.modules), set(sys.path)
    try:
        module = _import_file(place, flag) if place.endswith(".py") else _import_module(place, flag)
    finally:
        _added_modules.update(added for added in sys.modules.keys() - modules if not is_library(added))
        _added_folders.update(set(sys.path) - folders)
    require(callable(getattr(module, name, None)), f"{flag} {text}: {place} has no class or function called {name}")
    return getattr(module, name)


def _forget_last_import() -> None:
    """Two checkouts may each have a `utils.py`, and the second must not get the first one's."""
    for name in _added_modules:
        sys.modules.pop(name, None)
    sys.path[:] = [folder for folder in sys.path if folder not in _added_folders]
    _added_modules.clear()
    _added_folders.clear()
    importlib.invalidate_caches()


def _import_file(place: str, flag: str) -> ModuleType:
    file = Path(place).expanduser().resolve()
    require(file.is_file(), f"{flag} {place} does not exist; check the path")
    spec = importlib.util.spec_from_file_location(file.stem, file)
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    sys.modules.setdefault(file.stem, module)
    # `python -m adaconv` in a clone has it on the path, where our model/ would hide the user's.
    hidden = [folder for folder in sys.path if Path(folder).resolve() == _CLONE and (_CLONE / "pipeline").is_dir()]
    sys.path[:] = [str(file.parent), *(folder for folder in sys.path if folder not in hidden)]
    try:
        call(spec.loader.exec_module, module)
    except ImportError as error:
        require(
            "no known parent package" not in str(error),
            f"{flag} {place} has relative imports, so give it as package.module:NAME",
        )
        raise
    finally:
        sys.path += hidden
    return module


def _import_module(name: str, flag: str) -> ModuleType:
    sys.path.insert(0, os.getcwd())
    try:
        return call(importlib.import_module, name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):  # it is one that the user's module imports
            raise
        raise AdaconvError(f"{flag}: there is no module {error.name}; install it, or give FILE.py:NAME") from None


def is_library(module_name: str) -> bool:
    """Whether this module is loaded, and is Python's, ours or that of an installed package."""
    package = module_name.partition(".")[0]
    if package in ("adaconv", *sys.builtin_module_names):
        return True
    if package not in sys.modules:
        return False
    known = vars(sys.modules[package])
    places = [known["__file__"]] if known.get("__file__") else known.get("__path__", [])
    return any(Path(place).is_relative_to(library) for place in places for library in _LIBRARIES)


def call(function: Callable, *arguments: object) -> Any:
    """Every call of the user's code goes through here, so that `users_traceback` can find where theirs begins."""
    return function(*arguments)


def users_traceback(error: BaseException) -> str:
    """That of an error in the user's code, without our frames; "" for any other error."""
    entry = error.__traceback__
    while entry and entry.tb_frame.f_code is not call.__code__:
        entry = entry.tb_next
    if entry is None or isinstance(error, AdaconvError):
        return ""
    report = traceback.TracebackException(type(error), error, entry.tb_next)
    report.stack[:] = [frame for frame in report.stack if not frame.filename.startswith("<frozen importlib")]
    return "".join(report.format())
