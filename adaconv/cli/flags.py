"""Turning an options dataclass into command-line flags, so that each option is declared once."""

import ast
import functools
import inspect
from collections.abc import Callable
from dataclasses import Field, fields, is_dataclass
from itertools import pairwise
from typing import Annotated, Any

import typer


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replace each parameter that is a dataclass by its fields. Their docstrings become the help."""
    signature = inspect.signature(command)
    groups: dict[str, Any] = {
        name: p.annotation for name, p in signature.parameters.items() if is_dataclass(p.annotation)
    }
    parameters = [inspect.Parameter("context", inspect.Parameter.KEYWORD_ONLY, annotation=typer.Context)]
    for name, parameter in signature.parameters.items():
        parameters += _flags(groups[name]) if name in groups else [parameter.replace(kind=parameter.KEYWORD_ONLY)]

    @functools.wraps(command)
    def wrapper(context: typer.Context, **values: Any) -> None:
        for name, group in groups.items():
            flags = {field.name: values.pop(field.name) for field in _flag_fields(group)}
            typed = (flag for flag in flags if getattr(context.get_parameter_source(flag), "name", "") != "DEFAULT")
            values[name] = group(**{flag: flags[flag] for flag in typed})
        command(**values)

    wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def _flag_fields(group: Any) -> list[Field]:
    return [field for field in fields(group) if field.metadata.get("flag", True)]


def _flags(group: Any) -> list[inspect.Parameter]:
    body = ast.parse(inspect.getsource(group)).body[0].body  # type: ignore[attr-defined]
    helps = {
        ast.unparse(field.target): ast.literal_eval(text.value)
        for field, text in pairwise(body)
        if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr)
    }
    flags = []
    for field in _flag_fields(group):
        name, kind = field.name.replace("_", "-"), field.metadata.get("typed_as", field.type)
        spelling = f"--{name}/--no-{name}" if kind == bool | None else f"--{name}"
        option = typer.Option(spelling, help=helps[field.name], show_default=field.metadata.get("show_default", True))
        annotation = Annotated[kind, option]  # type: ignore[valid-type]
        flags.append(
            inspect.Parameter(field.name, inspect.Parameter.KEYWORD_ONLY, default=field.default, annotation=annotation)
        )
    return flags
