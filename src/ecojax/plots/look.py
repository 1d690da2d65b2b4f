"""What a figure says and what the user chose for it. This module does not load matplotlib."""

import dataclasses
import re
import textwrap
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from ecojax.plots.notation import symbol_of

_ENTRY = re.compile(r"(\w+)\[(.*)\]")
_OUTCOME = re.compile(r"(final|peak)_(.+)")
_UNLIMITED = 10_000
# There are no more colours. More groups make a heat map.
MOST_LINES = 7


def plain(text: str, width: int = _UNLIMITED) -> str:
    """A user's text, safe from matplotlib's mathematics."""
    return textwrap.fill(text, width, break_long_words=False).replace("$", r"\$")


def typeset(name: str) -> str:
    """`beta_hv` as mathematics. Words stay text."""
    if entry := _ENTRY.fullmatch(name):
        return f"{typeset(entry[1])}[{plain(entry[2])}]"
    if not name.isidentifier():
        return plain(name)
    symbol = symbol_of(name)
    return name.replace("_", " ").strip() if symbol.is_word and not symbol.subscripts else f"${symbol.tex()}$"


@dataclasses.dataclass(frozen=True)
class Look:
    """Its methods give text that is ready for matplotlib.

    Attributes:
        summaries: how a figure that has one line for an array reduces it: "total" or "mean".
        states: those whose name, among the parameters, stands for an initial value.
        log: the names that get a log axis; True or False for all; None to judge from each curve.
        size: in inches.
    """

    title: str = ""
    labels: Mapping[str, str] = dataclasses.field(default_factory=dict)
    summaries: Mapping[str, str] = dataclasses.field(default_factory=dict)
    states: tuple[str, ...] = ()
    log: bool | tuple[str, ...] | None = None
    size: tuple[float, float] | None = None

    def _label(self, name: str) -> str | None:
        entry = _ENTRY.fullmatch(name)
        if entry and name not in self.labels and entry[1] in self.labels:
            return f"{self.labels[entry[1]]}, {entry[2]}"
        return self.labels.get(name)

    def words(self, name: str, kind: str = "", width: int = _UNLIMITED) -> str:
        """Its label; or else its symbol, after what `kind` of thing it is."""
        label = self._label(name)
        return f"{kind} {typeset(name)}".strip() if label is None else plain(label, width)

    def with_symbol(self, name: str) -> str:
        """Of a parameter or an initial value."""
        whole = name.partition("[")[0]
        label, symbol = (
            self.labels.get(name, self.labels.get(whole)),
            "initial " * (whole in self.states) + typeset(name),
        )
        return symbol if label is None else f"{plain(label, 45)}, {symbol}"

    def summary(self, name: str, kind: str = "", width: int = _UNLIMITED) -> str:
        how = self.summaries.get(name)
        return self.words(name, kind, width) + f" ({how})" * bool(how)

    def outcome(self, name: str) -> str:
        """Of a sweep, such as `peak_I`."""
        found = _OUTCOME.fullmatch(name)
        return f"{found[1]} {self.words(found[2])}" if found else self.words(name)

    @property
    def time(self) -> str:
        return plain(self.labels.get("t", "time"))

    def wants_log(self, name: str) -> bool | None:
        if not isinstance(self.log, tuple):
            return self.log
        return name in self.log or name.partition("[")[0] in self.log


class Series(NamedTuple):
    """`values` has a row for each time, and a column for each of any `groups`."""

    time: np.ndarray
    values: np.ndarray
    groups: tuple[str, ...] = ()


class Panel(NamedTuple):
    """One state or control, perhaps beside an `other` course of it.

    Attributes:
        bounds: for a control, a row of lower ones and a row of upper ones.
        over: what its groups are.
        drawn_as: a curve, its points joined by lines, or a stem at each point.
        span: the first and the last time of the axis, if it must leave room for a pulse at either end.
    """

    name: str
    series: Series
    other: Series | None = None
    bounds: np.ndarray | None = None
    over: str = ""
    drawn_as: Literal["curve", "points", "stems"] = "curve"
    span: tuple[float, float] | None = None


class FitPanel(NamedTuple):
    """What a figure shows of one observed series.

    Attributes:
        total: for a running total, its last value. Everything else is then of its increments.
        band: the lower and upper limits of the `curve`; with `spread`, those of new data. Both may be empty.
    """

    name: str
    total: float | None
    time: np.ndarray
    observed: np.ndarray
    fitted: np.ndarray
    residuals: np.ndarray
    curve_time: np.ndarray
    curve: np.ndarray
    band: np.ndarray
    spread: np.ndarray
