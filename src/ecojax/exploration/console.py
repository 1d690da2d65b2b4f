"""A slider and a number box for each dial, and a tick box for each control."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np
from bokeh.models import Checkbox, Column, Select, Slider, TextInput, UIElement

from ecojax.core.errors import InputError
from ecojax.core.groups import split_entry
from ecojax.core.problem import Problem
from ecojax.core.stamping import untitled
from ecojax.exploration import markup
from ecojax.exploration.dials import (
    Dial,
    Settings,
    dials_of,
    follows_others,
    is_factor,
    reading,
    reading_among,
    span_around,
    with_move,
    words_for,
)
from ecojax.expressions.parser import parse
from ecojax.papers.index import paper_of
from ecojax.structure.roles import roles_of

_MOST_LISTED_ENTRIES, _MANY_DIALS, _BOX_LETTERS = 2000, 12, 9
_GRID = """:host { display: grid !important; grid-template-columns: minmax(0, 3fr) minmax(0, 2fr) 7.2em;
gap: 3px 8px; }
:host > * { align-self: center !important; }"""
_WHOLE_ROW = {"grid-column": "1 / -1"}
_FIELD = ":host { min-width: 0; } .bk-input { min-height: 0; padding: 2px 5px; }"


def _number_in(text: str) -> float:
    """Such as 0.2, 1/7 or inf."""
    if text.strip().lower() in ("inf", "+inf", "-inf"):
        return float(text)
    with contextlib.suppress(InputError):
        if isinstance(value := parse(text), float):
            return value
    raise InputError(f"'{text}' is not a number, such as 0.25, 1e-5 or 1/7.")


def _to_fit_a_box(value: float) -> str:
    """A box that cut off the end of a number would hide its exponent."""
    return next(text for digits in range(10, 0, -1) if len(text := f"{value:.{digits}g}") <= _BOX_LETTERS)


class _Knob:
    """The widgets of one name and side. A menu turns them to one entry of an array."""

    def __init__(self, console: "Console", dial: Dial) -> None:
        self.console, self.dial, self.is_quiet = console, dial, False
        problem, name = console.problem, words_for(console.problem, dial)
        meaning = console.meanings.get(dial.name, "")
        self.words, label = (
            f"{name} {meaning}",
            markup.element("b", name) + " " + markup.element("span", meaning, "muted"),
        )
        # A slider's own title would be read as HTML.
        self.slider = Slider(start=0, end=1, value=0, show_value=False, tooltips=False, margin=(0, 6))
        self.box = TextInput(margin=0, sizing_mode="stretch_width", stylesheets=[_FIELD])
        self.slider.sizing_mode = "stretch_width"
        self.slider.name, self.box.name = f"slider {name}", f"box {name}"
        self.widgets: list[UIElement] = [markup.block(label), self.slider, self.box]
        entries = problem._groups.entries(dial.name)
        if dial.name in problem._groups.arrays and len(entries) <= _MOST_LISTED_ENTRIES:
            whole = "multiply all by" if is_factor(problem, dial) else "all groups"
            options = [("", whole), *((str(k), ", ".join(split_entry(entry)[1])) for k, entry in enumerate(entries))]
            menu = Select(options=options, value="", margin=0, sizing_mode="stretch_width", stylesheets=[_FIELD])
            menu.name, self.widgets[0].styles = f"menu {name}", _WHOLE_ROW
            menu.on_change("value", self._turned)
            self.widgets.insert(1, menu)
        elif is_factor(problem, dial):
            self.widgets[0] = markup.block(label + markup.element("span", " multiplied by", "muted"))
        self.show(anew=True)
        self.slider.on_change("value", self._slid)
        self.box.on_change("value", self._typed)

    @contextlib.contextmanager
    def _quietly(self) -> Iterator[None]:
        self.is_quiet = True
        try:
            yield
        finally:
            self.is_quiet = False

    def show(self, anew: bool = False) -> None:
        value, slider = self.console.value_of(self.dial), self.slider
        with self._quietly():
            self.box.value, slider.disabled = _to_fit_a_box(value), math.isinf(value)
            if anew or not slider.start <= value <= slider.end:
                slider.update(**self._span(value))
            slider.value = min(max(value, slider.start), slider.end)

    def _span(self, value: float) -> dict[str, float]:
        problem, dial = self.console.problem, self.dial
        other = 0.0 if dial.side is None else abs(self.console.value_of(dial._replace(side=1 - dial.side)))
        start, end, step = span_around(value, other if 0 < other < math.inf else 1.0)
        if dial.name == "horizon" and dial.name not in problem.values:
            step = max(step, 1) if problem.pulses and roles_of(untitled(problem)).is_discrete else step
            start = step * (dial.side != 0)
        return dict(start=start, end=max(end, start + step), step=step)

    def _turned(self, attr: str, old: str, new: str) -> None:
        place = np.unravel_index(int(new), self.console.problem._groups.shape(self.dial.name)) if new else ()
        self.dial = self.dial._replace(place=tuple(map(int, place)))
        self.show(anew=True)

    def _slid(self, attr: str, old: float, new: float) -> None:
        if not self.is_quiet:
            with self._quietly():
                self.box.value = _to_fit_a_box(new)
            self.console.move(self.dial, float(f"{new:.10g}"))

    def _typed(self, attr: str, old: str, new: str) -> None:
        if self.is_quiet:
            return
        try:
            self.console.move(self.dial, _number_in(new))
        except InputError as error:
            self.console.complain(f"{words_for(self.console.problem, self.dial)} stays as it was: {error}")
        self.show()


class Console:
    """It calls `changed` after each change to its `settings`, and `complain` of what is no number."""

    def __init__(
        self, problem: Problem, settings: Settings, changed: Callable[[], None], complain: Callable[[str], None]
    ) -> None:
        self.problem, self.settings, self.changed, self.complain = problem, settings, changed, complain
        self._tuned, paper = problem, paper_of(problem)
        self.meanings = {**(paper.meanings if paper else {}), **problem.labels}
        self._sections = [
            (
                markup.block(markup.element("h2", heading), styles=_WHOLE_ROW, sizing_mode="stretch_width"),
                [_Knob(self, dial) for dial in dials],
            )
            for heading, dials in dials_of(problem).items()
        ]
        self._knobs = [knob for _, knobs in self._sections for knob in knobs]
        self._unfound = markup.block(markup.element("p", "No name matches.", "muted"), styles=_WHOLE_ROW, visible=False)
        widgets: list[UIElement] = [self._switch(name) for name in problem.bounds]
        if len(self._knobs) > _MANY_DIALS:
            finder = TextInput(placeholder="Find a name", name="find", margin=0, sizing_mode="stretch_width")
            finder.styles = _WHOLE_ROW
            finder.on_change("value_input", self._sought)
            widgets += [finder, self._unfound]
        for heading, knobs in self._sections:
            widgets += [heading, *(widget for knob in knobs for widget in knob.widgets)]
        self.grid = Column(children=widgets, stylesheets=[_GRID], sizing_mode="stretch_width")

    def value_of(self, dial: Dial) -> float:
        if dial in self.settings.moved:
            return self.settings.moved[dial]
        if follows_others(self.problem, dial):
            return reading_among(self._tuned, dial, self.settings.moved)
        return reading(self.problem, dial)

    def move(self, dial: Dial, value: float) -> None:
        self.settings = with_move(self.problem, self.settings, dial, value)
        self.changed()

    def follow(self, tuned: Problem) -> None:
        """Show the values that follow from those which were moved."""
        self._tuned = tuned
        for knob in self._knobs:
            if knob.dial not in self.settings.moved and follows_others(self.problem, knob.dial):
                knob.show()

    def _switch(self, name: str) -> Checkbox:
        def ticked(attr: str, old: bool, new: bool) -> None:
            off = self.settings.off | {name} if new else self.settings.off - {name}
            self.settings = dataclasses.replace(self.settings, off=off)
            self.changed()

        words = f"Hold {name} off" + f" ({self.meanings.get(name)})" * (name in self.meanings)
        box = Checkbox(label=words, active=name in self.settings.off, name=f"off {name}", margin=0, styles=_WHOLE_ROW)
        box.on_change("active", ticked)
        return box

    def _sought(self, attr: str, old: str, new: str) -> None:
        for heading, knobs in self._sections:
            for knob in knobs:
                for widget in knob.widgets:
                    widget.visible = new.strip().casefold() in knob.words.casefold()
            heading.visible = any(knob.slider.visible for knob in knobs)
        self._unfound.visible = not any(heading.visible for heading, _ in self._sections)
