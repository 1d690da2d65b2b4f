"""The page's pieces of text. All that comes from a user is escaped, and none of it is read as mathematics."""

from collections.abc import Iterable, Mapping
from typing import Any

from bokeh.models import Div
from markupsafe import Markup

_STYLE = """
:host { min-width: 0; overflow-wrap: anywhere; }
.bk-clearfix { display: block !important; width: 100%; }
h1 { font-size: 1.35em; margin: 0; }
h2 { font-size: 1em; margin: 0.8em 0 0; border-bottom: 1px solid #ddd; }
p { margin: 0.2em 0; }
a, .key { margin-right: 1.1em; white-space: nowrap; }
table { border-collapse: collapse; }
td, th { padding: 1px 1.2em 1px 0; text-align: left; vertical-align: top; font-variant-numeric: tabular-nums; }
td:first-child, .muted { color: #555; }
td:first-child { min-width: 9em; }
.confirmed, .provisional, .failed { padding: 0.3em 0.6em; border-left: 4px solid; }
.confirmed { border-color: #009E73; background: #eef8f4; }
.provisional { border-color: #E69F00; background: #fdf6e6; }
.failed { border-color: #D55E00; background: #fcefe6; white-space: pre-wrap; }
.quoted { font-family: monospace; }
.key span { display: inline-block; width: 1.8em; margin-right: 0.4em; vertical-align: middle; }
"""


def block(content: Markup | None = None, **options: Any) -> Div:
    return Div(text=str(content or ""), disable_math=True, stylesheets=[_STYLE], margin=0, **options)


def element(tag: str, words: str, kind: str = "") -> Markup:
    return Markup('<{0} class="{1}">{2}</{0}>').format(Markup(tag), kind, words)


def paragraphs(texts: Iterable[str], kind: str) -> Markup:
    return Markup().join(element("p", words, kind) for words in texts)


def links(addresses: Mapping[str, str]) -> Markup:
    return Markup().join(Markup('<a href="{}" target="_blank">{}</a> ').format(to, k) for k, to in addresses.items())


def key(words: str, colour: str, dash: str = "solid") -> Markup:
    return Markup('<span class="key"><span style="border-top: 2px {} {}"></span>{}</span> ').format(dash, colour, words)


def summary(rows: Mapping[str, str], pinned: Mapping[str, str] | None) -> Markup:
    columns = [rows] if pinned is None else [rows, pinned]
    lines = [Markup("<th></th><th>now</th><th>pinned</th>")] * (pinned is not None)
    for name in dict.fromkeys(name for column in columns for name in column):
        lines.append(Markup().join(element("td", cell) for cell in (name, *(own.get(name, "") for own in columns))))
    return element("table", Markup().join(element("tr", line) for line in lines))
