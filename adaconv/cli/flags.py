"""Turning an options dataclass into command-line flags, so that each option is declared once.

Typer reads only a function's parameters. The libraries that read dataclasses bring a command line of their own.
"""

import ast
import functools
import inspect
from collections.abc import Callable
from dataclasses import Field, fields, is_dataclass
from inspect import Parameter
from itertools import pairwise
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

FLAG_ORDER = "flag order"  # a key of a context's `meta`


class OrderedCommand(TyperCommand):
    """It notes the order in which the flags were typed. A command gets only each flag's own values."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, order = self.make_parser(ctx).parse_args(list(args))
        ctx.meta[FLAG_ORDER] = [parameter.name for parameter in order]
        return super().parse_args(ctx, args)


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replace each parameter that is a dataclass by its fields. Their docstrings become the help.

    A parameter that is `Annotated[dict, SomeDataclass]` gets only the flags that were given, and unchecked.
    """
    signature = inspect.signature(command)
    groups: dict[str, Any] = {}  # the dataclasses, by the parameter that takes each
    parameters = [Parameter("context", Parameter.KEYWORD_ONLY, annotation=typer.Context)]
    for name, parameter in signature.parameters.items():
        group = getattr(parameter.annotation, "__metadata__", [parameter.annotation])[0]
        if is_dataclass(group):
            groups[name] = group
            parameters += _flags(group)
        elif name != "context":
            parameters.append(parameter.replace(kind=Parameter.KEYWORD_ONLY))

    @functools.wraps(command)
    def wrapper(context: typer.Context, **values: Any) -> None:
        for name, group in groups.items():
            flags = {field.name: values.pop(field.name) for field in _flag_fields(group)}
            given = {flag: value for flag, value in flags.items() if _was_given(flag, context)}
            values[name] = signature.parameters[name].annotation(**given)
        if "context" in signature.parameters:
            values["context"] = context
        command(**values)

    wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def _was_given(flag: str, context: typer.Context) -> bool:
    source = context.get_parameter_source(flag)
    return source is None or source.name != "DEFAULT"


def _flag_fields(group: Any) -> list[Field]:
    return [field for field in fields(group) if field.metadata.get("flag", True)]


def _flags(group: Any) -> list[Parameter]:
    helps = _field_docstrings(group)
    flags = []
    for field in _flag_fields(group):
        name = field.name.replace("_", "-")
        kind = field.metadata.get("typed_as", field.type)
        spelling = f"--{name}/--no-{name}" if kind == bool | None else f"--{name}"
        option = typer.Option(spelling, help=helps[field.name], show_default=field.metadata.get("show_default", True))
        annotation = Annotated[kind, option]  # type: ignore[valid-type]
        flags.append(Parameter(field.name, Parameter.KEYWORD_ONLY, default=field.default, annotation=annotation))
    return flags


def _field_docstrings(group: Any) -> dict[str, str]:
    """Python drops the string under a field, so it is read from the source."""
    statements = ast.parse(inspect.getsource(group)).body[0].body  # type: ignore[attr-defined]
    return {
        ast.unparse(field.target): ast.literal_eval(text.value)
        for field, text in pairwise(statements)
        if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr)
    }
