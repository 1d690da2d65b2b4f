"""One visitor's page: it asks a follower about each change, and shows what comes back for what it is."""

import functools
import io
from typing import Any, NamedTuple, get_args

from bokeh.document import Document
from bokeh.events import ConnectionLost
from bokeh.models import Button, CustomJS, Pane, Row, Select

from ecojax.core.errors import InputError
from ecojax.core.problem import title_of
from ecojax.core.readings import has_cost
from ecojax.core.tabular import csv_of
from ecojax.exploration import markup
from ecojax.exploration.answers import Answer, is_optimised
from ecojax.exploration.charts import Axes, Charts
from ecojax.exploration.console import Console
from ecojax.exploration.dials import Settings, carried_over, settings_in_words
from ecojax.exploration.follower import COMPUTING, PATIENCE, Follower, News, Question, answered
from ecojax.exploration.origin import Edition
from ecojax.plots.look import Panel
from ecojax.simulation.figures import look_of

DOWNLOADS = {"figure.png": "PNG", "figure.pdf": "PDF", "table.csv": "table", "model.toml": "model file"}
_STANDINGS = {
    (True, "provisional"): "Provisional, until the full search confirms it.",
    (True, "confirmed"): "Confirmed by the full search.",
    (False, "provisional"): "Catching up ...",
    (False, "confirmed"): "Simulated.",
}
_STOPPED = "The server has stopped, so the curves no longer follow the sliders. Run explore again."
_TEMPLATE = """
{% block preamble %}<meta name="viewport" content="width=device-width, initial-scale=1">{% endblock %}
"""
# On a phone the answer stays in view above the sliders.
_SIDE_BY_SIDE = """:host { display: grid !important; grid-template: 100vh / clamp(340px, 33vw, 460px) minmax(0, 1fr); }
@media (max-width: 760px) { :host { grid-template: 60dvh 40dvh / minmax(0, 1fr); } }"""
_PANE = """:host { overflow: hidden auto; padding: 10px 14px; display: block; }
:host > * { width: 100% !important; margin-bottom: 6px !important; }"""
_IN_VIEW = {"position": "sticky", "top": "-10px", "z-index": "1"}
_DIALS = """:host { background: #f7f7f7; }
@media (max-width: 760px) { :host { order: 2; border-top: 1px solid #bbb; } }"""


class _Pin(NamedTuple):
    number: int
    panels: tuple[Panel, ...]
    rows: dict[str, str]


class Page:
    """Its methods belong to the document's thread, but for `download`. `address` is that of its downloads."""

    def __init__(self, document: Document, edition: Edition, average: bool | float, address: str) -> None:
        self.document, self.edition = document, edition
        self._question = Question(0, edition, Settings())
        self._shown: tuple[int, Answer] = 0, Answer(False)
        self._R0: tuple[int, str] = 0, ""
        self._pin: _Pin | None = None
        self._file_trouble, self._complaint, self._first_number = "", "", 0
        self._heading, self._standing = markup.block(), ("provisional", "")
        self._status, self._summary = markup.block(name="status", styles=_IN_VIEW), markup.block(name="summary")
        self._charts, self._dials = Charts(), Pane(stylesheets=[_PANE, _DIALS])
        self._axes = Select(options=[(k, f"{k} axes") for k in get_args(Axes)], value="automatic", margin=0)
        self._axes.on_change("value", lambda attr, old, new: self._redraw())
        self._pinning, reset = (Button(label=k, name=k.lower(), margin=0) for k in ("Pin", "Reset"))
        self._pinning.on_click(self._pin_or_unpin)
        reset.on_click(lambda: self._open(self.edition, Settings()))
        downloads = markup.block("Download: " + markup.links({v: f"{address}/{k}" for k, v in DOWNLOADS.items()}))
        wrapping: Any = {"flex-wrap": "wrap", "gap": "6px", "align-items": "center"}
        tools = Row(self._pinning, reset, self._axes, downloads, styles=wrapping)
        parts = self._heading, tools, self._status, self._charts.legend, self._charts.grid, self._summary
        # Within a Row or a Column, a change to one part would lay out all the others again.
        results = Pane(elements=list(parts), stylesheets=[_PANE])
        document.template = _TEMPLATE
        document.add_root(Pane(elements=[self._dials, results], stylesheets=[_SIDE_BY_SIDE]))
        stopped = dict(status=self._status, text=str(markup.element("p", _STOPPED, "failed")))
        document.js_on_event(ConnectionLost, CustomJS(args=stopped, code="status.setv({text}, {sync: false})"))
        self.follower = Follower(self._hear, average)
        self._open(edition, Settings())

    def expect_reload(self) -> None:
        """Reading must wait for any work that cannot be stopped."""
        self._file_trouble = "A file has changed, and is not yet read. This page is of the file as it was."
        self._complain()

    def reload(self, found: Edition | InputError) -> None:
        if isinstance(found, InputError):
            self._file_trouble = f"{found}\nThe page still has the file as it was before this mistake."
            self._complain()
        else:
            self._open(found, carried_over(self._console.settings, self.edition.problem, found.problem))

    def _open(self, edition: Edition, settings: Settings) -> None:
        self._file_trouble = self._file_trouble if edition is self.edition else ""
        if self._pin is not None and edition is not self.edition:
            self._pin.rows["model file"] = "an earlier version"
        self.edition, self.document.title = edition, title_of(edition.problem)
        self._heading.text = str(markup.element("h1", self.document.title))
        self._console = Console(edition.problem, settings, self._ask, self._complain)
        self._dials.elements = [self._console.grid]
        self._ask()
        self._first_number = self._question.number
        self._mark_as_stale(self._first_number)

    def _complain(self, words: str = "") -> None:
        self._complaint = words
        self._say(*self._standing)

    def _ask(self) -> None:
        self._question = question = Question(self._question.number + 1, self.edition, self._console.settings)
        self.follower.ask(question)
        self._complain()
        self.document.add_timeout_callback(functools.partial(self._mark_as_stale, question.number), int(1e3 * PATIENCE))

    def _mark_as_stale(self, number: int, progress: str = "") -> None:
        if self._shown[0] < number:
            self._say("provisional", "Working" + f": {progress}" * bool(progress) + " ...")
            self._charts.fade(True)
            self._summary.styles, self._pinning.disabled = dict(opacity="0.25"), self._pin is None

    def _say(self, kind: str, words: str) -> None:
        """Write the bar, which stays in view. It confirms nothing while what the user last gave has been refused."""
        self._standing = kind, words
        # A mistake in a file is shown by a caret below its line.
        troubles = markup.paragraphs(filter(None, [self._file_trouble]), "failed quoted")
        troubles += markup.paragraphs(filter(None, [self._complaint]), "failed")
        if troubles and kind == "confirmed":
            kind, words = "provisional", "The curves are from before that."
        self._status.text = str(troubles + markup.paragraphs(filter(None, [words]), kind))

    def _hear(self, news: News) -> None:
        self.document.add_next_tick_callback(functools.partial(self._take, news))

    def _take(self, news: News) -> None:
        is_latest = news.number == self._question.number
        if news.number < self._first_number:
            return
        self._R0 = self._R0 if news.R0 is None else (news.number, news.R0)
        if news.R0 is not None and self._pin is not None and self._pin.number == news.number:
            self._pin.rows["R0"] = news.R0
        if news.progress is not None:
            self._mark_as_stale(news.number, news.progress)
        elif news.answer is not None and (is_latest or news.answer.result is not None):
            self._shown = news.number, news.answer
            self._draw()
            if is_latest and news.answer.tuned is not None:
                self._console.follow(news.answer.tuned)
        elif news.R0 is not None and news.number == self._shown[0]:
            self._write_summary()
            if is_latest:
                self._write_standing()

    @property
    def _confirmed(self) -> Answer | None:
        number, answer = self._shown
        return answer if number == self._question.number and answer.is_final else None

    def _draw(self) -> None:
        answer, problem = self._shown[1], self.edition.problem
        self._charts.show(answer.panels, self._pin.panels if self._pin else (), look_of(problem), self._axes.value)
        self._write_standing()
        self._write_summary()
        self._summary.styles = dict(opacity="1")
        self._pinning.disabled = self._pin is None and (self._confirmed is None or answer.result is None)

    def _write_standing(self) -> None:
        answer, problem = self._shown[1], self.edition.problem
        if answer.result is None:
            self._say("failed", answer.failure)
            return
        standing = "provisional" if self._confirmed is None else "confirmed"
        cost = f"Cost {answer.result.cost:.6g}. " * has_cost(problem)
        # An R0 that comes with words stands in the table alone.
        number, words = self._R0
        R0 = f"R0 {words}. " * (number == self._shown[0] and " " not in words)
        self._say(standing, cost + R0 + _STANDINGS[is_optimised(problem), standing])

    def _redraw(self) -> None:
        """With no new answer, so the old one may be stale."""
        self._draw()
        self._mark_as_stale(self._question.number)

    def _rows(self) -> dict[str, str]:
        number, answer = self._shown
        R0 = {"R0": self._R0[1] if self._R0[0] == number else "..."} if self.edition.has_R0 else {}
        changed = dict(changed=settings_in_words(self.edition.problem, answer.settings) or "nothing")
        return dict(answer.rows) | R0 | changed if answer.rows else {}

    def _write_summary(self) -> None:
        answer = self._shown[1]
        notes = [*self.edition.notes, *answer.notes]
        table = markup.summary(self._rows(), self._pin and self._pin.rows)
        self._summary.text = str(table + markup.paragraphs(notes, "muted"))

    def _pin_or_unpin(self) -> None:
        if self._pin is None and (answer := self._confirmed) is not None:
            self._pin = _Pin(self._shown[0], answer.panels, self._rows())
        else:
            self._pin = None
        self._pinning.label = "Pin" if self._pin is None else "Unpin"
        self._redraw()

    def download(self, name: str) -> bytes:
        """Of the present settings, and never of a provisional answer."""
        question, edition, confirmed = self._question, self.edition, self._confirmed
        with COMPUTING:
            if name == "model.toml":
                return edition.model_file(question.settings)
            answer = confirmed or answered(question)
            if answer.result is None:
                raise InputError(answer.failure)
            if name == "table.csv":
                return csv_of(answer.result.to_pandas()).encode()
            image, log = io.BytesIO(), dict(linear=False, logarithmic=True).get(self._axes.value)
            answer.result.plot(log=log).savefig(image, format=name.partition(".")[2])
            return image.getvalue()
