"""The states and controls as Bokeh figures, whose curves are replaced in place."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from bokeh.core.properties import field as field_of
from bokeh.models import ColumnDataSource, DataRange1d, Pane, PlainText, PrintfTickFormatter
from bokeh.palettes import viridis
from bokeh.plotting import figure
from markupsafe import Markup

from ecojax.exploration import markup
from ecojax.plots.look import MOST_LINES, Look, Panel, Series
from ecojax.plots.style import COLOURS, GREY, evenly, needs_log

Axes = Literal["automatic", "linear", "logarithmic"]
_MOST_GROUPS, _LEAST_ON_A_LOG_AXIS, _PINNED = 30, 1e-9, COLOURS[3]
# A bound is drawn if the control then still fills this share of its chart.
_LEAST_SHARE = 0.05
# In letters, on a phone.
_TITLE_WIDTH = 22
_GRID = """:host { display: grid !important; grid-template-columns: repeat(auto-fill, minmax(260px, 1fr)); gap: 6px; }
@media (max-width: 760px) { :host { grid-template-columns: repeat(auto-fill, minmax(165px, 1fr)); } }"""


class _Line(NamedTuple):
    xs: np.ndarray
    ys: np.ndarray
    colour: str
    dash: str
    width: float


def _shown_groups(series: Series) -> range:
    count = series.values.shape[1]
    return range(0, count, -(-count // _MOST_GROUPS))


def _colours(series: Series) -> Sequence[str]:
    count = len(_shown_groups(series))
    return COLOURS if count <= MOST_LINES else viridis(count + 2)


def _lines(panel: Panel, series: Series, colour: str, dash: str, width: float) -> Iterator[_Line]:
    """Groups keep their own colours."""
    for place, own in zip(_shown_groups(series), _colours(series), strict=False):
        xs, ys = series.time, series.values[:, place]
        if panel.drawn_as == "stems" and series is panel.series:
            xs, ys = np.repeat(xs, 3), np.column_stack([0 * ys, ys, np.nan * ys]).ravel()
        yield _Line(xs, ys, own if series.groups else colour, dash, width / (1 + (len(series.groups) > MOST_LINES)))


def _bounds(panel: Panel) -> Iterator[_Line]:
    if panel.bounds is None:
        return
    size = np.nanmax(np.abs(panel.series.values), initial=0)
    for bound in (panel.bounds.min(), panel.bounds.max()):
        if np.isfinite(bound) and (not size or size >= _LEAST_SHARE * abs(bound)):
            yield _Line(np.array(panel.span or panel.series.time[[0, -1]]), np.full(2, bound), GREY, "dotted", 1)


def _drawn(panel: Panel | None, pinned: Panel | None, is_log: bool) -> list[_Line]:
    lines = [] if pinned is None else list(_lines(pinned, pinned.series, _PINNED, "dotted", 2.5))
    if panel is not None:
        lines += _bounds(panel)
        lines += () if panel.other is None else _lines(panel, panel.other, GREY, "dashed", 1.2)
        lines += _lines(panel, panel.series, COLOURS[panel.bounds is not None], "solid", 2)
    if is_log and lines:
        least = _LEAST_ON_A_LOG_AXIS * min(filter(None, (np.nanmax(line.ys, initial=0) for line in lines)), default=1)
        lines = [line._replace(ys=np.where(line.ys > least, line.ys, np.nan)) for line in lines]
    return lines


def _columns(charts: Mapping[str, list[_Line]]) -> dict[str, list[object]]:
    """Of one length, with empty lines to fill them."""
    count, empty = max(map(len, charts.values()), default=0), _Line(np.zeros(0), np.zeros(0), GREY, "solid", 0)
    return {
        f"{field} {name}": [getattr(line, field) for line in (*[empty] * (count - len(lines)), *lines)]
        for name, lines in charts.items()
        for field in _Line._fields
    }


def _is_log(panel: Panel, axes: Axes) -> bool:
    if panel.bounds is not None or axes != "automatic":
        return panel.bounds is None and axes == "logarithmic"
    return needs_log(c for one in filter(None, (panel.series, panel.other)) for c in evenly(one.time, one.values))


def _title(panel: Panel, look: Look) -> str:
    words = look.labels.get(panel.name) or "control " * (panel.bounds is not None) + panel.name
    count, shown = len(panel.series.groups), len(_shown_groups(panel.series))
    return textwrap.fill(words + f", {shown} of {count} groups" * (shown < count), _TITLE_WIDTH)


def _figure(source: ColumnDataSource, panel: Panel, is_log: bool, look: Look) -> figure:
    chart = figure(
        height=200,
        sizing_mode="stretch_width",
        tools="",
        toolbar_location=None,
        x_range=DataRange1d(range_padding=0),
        y_axis_type="log" if is_log else "linear",
        min_border_left=50,
        min_border_right=14,
        outline_line_color=None,
    )
    xs, ys, colour, dash, width = (f"{field} {panel.name}" for field in _Line._fields)
    chart.multi_line(xs, ys, line_color=colour, line_dash=field_of(dash), line_width=width, source=source)
    chart.title.text, chart.xaxis.axis_label = PlainText(_title(panel, look)), PlainText(look.labels.get("t", "time"))
    chart.xaxis.axis_label_text_font_style, chart.xaxis.ticker.desired_num_ticks = "normal", 3
    if not is_log:
        chart.yaxis.formatter = PrintfTickFormatter(format="%.6g")
    chart.title.align, chart.title.text_font_size = "center", "12px"
    chart.grid.grid_line_color, chart.axis.minor_tick_line_color = "#eeeeee", None
    return chart


class Charts:
    """The choice of log axes stays as it was first made, since a picture that flips is hard to follow."""

    def __init__(self) -> None:
        self.grid, self.legend = (
            Pane(stylesheets=[_GRID]),
            markup.block(),
        )
        # All share one source, so that they change in one message and one frame.
        self._source = ColumnDataSource()
        self._are_log: dict[str, bool] = {}
        self._made_for: object = None

    def fade(self, is_stale: bool) -> None:
        self.grid.styles = dict(opacity="0.25" if is_stale else "1")

    def show(self, panels: Sequence[Panel], pinned: Sequence[Panel], look: Look, axes: Axes) -> None:
        """With no `panels`, only the pinned curves stay."""
        wanted = [(panel.name, panel.series.groups) for panel in panels], look.labels, axes
        if is_new := bool(panels) and wanted != self._made_for:
            self._made_for, self._source = wanted, ColumnDataSource()
            self._are_log = {panel.name: _is_log(panel, axes) for panel in panels}
        now, then = ({panel.name: panel for panel in some} for some in (panels, pinned))
        self._source.data = _columns({k: _drawn(now.get(k), then.get(k), log) for k, log in self._are_log.items()})
        if is_new:
            controls_first = sorted(panels, key=lambda panel: panel.bounds is None)
            self.grid.elements = [_figure(self._source, p, self._are_log[p.name], look) for p in controls_first]
        self.legend.text = str(_legend(panels, bool(pinned)))
        self.fade(False)


def _legend(panels: Sequence[Panel], has_pinned: bool) -> Markup:
    keys, are_grouped = [], all(panel.series.groups for panel in panels)
    if any(panel.other for panel in panels):
        keys += [
            markup.key("optimum", GREY if are_grouped else COLOURS[0]),
            markup.key("without control", GREY, "dashed"),
        ]
    keys += [markup.key("pinned", GREY if are_grouped else _PINNED, "dotted")] * has_pinned
    for series in (panel.series for panel in panels if panel.series.groups):
        named = list(zip(_shown_groups(series), _colours(series), strict=False))
        keys += [markup.key(series.groups[k], colour) for k, colour in named[:: -(-len(named) // MOST_LINES)]]
    return Markup().join(dict.fromkeys(keys))
