"""One self-contained HTML page from blocks. All text is escaped."""

import base64
import importlib.resources
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jinja2
import numpy as np


class Block(NamedTuple):
    kind: str
    content: Any
    label: Any = ""


def text(words: str) -> Block:
    return Block("text", words)


def cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if value is None or isinstance(value, float) or getattr(value, "ndim", None) == 0:
        return "" if value is None or np.isnan(value) else f"{value:.6g}"
    return str(value)


def table(headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> Block:
    return Block("table", [list(map(cell, row)) for row in rows], headers)


def frame(data: Any) -> Block:
    flat = data.reset_index()
    return table(list(flat), flat.astype(object).values)


def figure(drawing: Any, caption: str) -> Block:
    image = io.BytesIO()
    drawing.savefig(image, format="svg", metadata=dict(Date=None, Creator=None))
    return Block("figure", base64.b64encode(image.getvalue()).decode(), caption)


def render(title: str, sections: Mapping[str, Sequence[Block]]) -> str:
    source = importlib.resources.files("ecojax.reports").joinpath("page.html").read_text(encoding="utf-8")
    return jinja2.Template(source, autoescape=True, trim_blocks=True).render(title=title, sections=sections)
