"""Filling the templates of the report and the dataset card, with other people's text escaped."""

import re

from jinja2 import Environment, PackageLoader, StrictUndefined

from adaconv.console import plain, size_text

LONGEST_NAME = 300  # characters of other people's text that a page shows


def render(template: str, **values: object) -> str:
    environment = Environment(
        loader=PackageLoader("adaconv.report"),
        autoescape=".html" in template,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(
        number="{:,}".format,
        size=size_text,
        label=label_of,
        short=_shortened,
        markdown=lambda text: re.sub(r"([\\`*_\[\]<>|&!#])", r"\\\1", plain(text)),
    )
    return environment.get_template(template).render(values)


def label_of(column: str) -> str:
    return column.replace("_", " ").capitalize()


def _shortened(text: str) -> str:
    half = LONGEST_NAME // 2
    return text if len(text) <= LONGEST_NAME else f"{text[:half]}…{text[-half:]}"
