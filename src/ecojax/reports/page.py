"""A page as blocks, and those as HTML. All text is escaped."""

import base64
import functools
import importlib.resources
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import jinja2
import markupsafe
import numpy as np

from ecojax.expressions.markup import Math

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_SCREEN_DPI = 150


class Block(NamedTuple):
    """`label` is a table's headers or a figure's caption. `name` is that of its file, where it has one."""

    kind: Literal["text", "absent", "code", "table", "figure", "equations"]
    content: Any
    label: Any = ""
    name: str = ""


def text(words: str) -> Block:
    return Block("text", words)


def cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if value is None or isinstance(value, float) or getattr(value, "ndim", None) == 0:
        return "" if value is None or np.isnan(value) else f"{value + 0:.6g}"
    return str(value)


def table(headers: Sequence[str | Math], rows: Iterable[Sequence[object]], name: str = "") -> Block:
    return Block("table", [[x if isinstance(x, Math) else cell(x) for x in row] for row in rows], headers, name)


def frame(data: "pd.DataFrame", name: str = "", symbols: Mapping[str, Math] | None = None) -> Block:
    """Headers and row names that are among the `symbols` are typeset."""
    flat, known = data.reset_index(), symbols or {}
    headers = ["" if column == "index" else known.get(column, str(column)) for column in flat]
    return table(headers, ([known.get(first, first), *rest] for first, *rest in flat.astype(object).values), name)


def figure(drawing: "Figure", caption: str, name: str = "") -> Block:
    return Block("figure", drawing, caption, name)


def _image(drawing: "Figure") -> str:
    image = io.BytesIO()
    drawing.savefig(image, format="svg", dpi=_SCREEN_DPI, metadata=dict(Date=None, Creator=None))
    return base64.b64encode(image.getvalue()).decode()


def _shown(content: str | Math) -> str:
    if isinstance(content, Math):
        return markupsafe.Markup(f'<math displaystyle="true">{content.mathml}</math>')
    return content


@functools.cache
def _template(name: str) -> jinja2.Template:
    def source(file: str) -> str:
        return importlib.resources.files("ecojax.reports").joinpath(file).read_text(encoding="utf-8")

    environment = jinja2.Environment(loader=jinja2.FunctionLoader(source), autoescape=True, trim_blocks=True)
    environment.filters.update(image=_image, shown=_shown)
    return environment.get_template(name)


def fragment(blocks: Sequence[Block]) -> str:
    return _template("blocks.html").render(blocks=blocks)


def render(title: str, sections: Mapping[str, Sequence[Block]]) -> str:
    """One self-contained page."""
    return _template("page.html").render(title=title, sections=sections)
