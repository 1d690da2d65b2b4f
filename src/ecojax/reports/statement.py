"""A problem as its author wrote it: its equations and its values."""

import itertools
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from ecojax.core.entries import in_brief
from ecojax.core.problem import Problem
from ecojax.core.readings import horizon_range, names_of, resolve
from ecojax.expressions.markup import Math
from ecojax.expressions.tree import Call
from ecojax.expressions.typeset import Equation, lines_of, name_in_math
from ecojax.plots.notation import lookalikes
from ecojax.reports.page import Block, cell, table, text
from ecojax.simulation.choose import is_age_structured
from ecojax.verification.written import Written

_AGE_EQUATIONS = (
    "The density p(a, t) obeys dp/dt + dp/da = -mortality p, and p(0, t) is the integral of fertility times p. "
    "The model's own code gives the rates."
)
_WHEN = dict(always="at every time", final="at the end", total="summed over time")
_LABELS_LISTED, _ROWS_IN_A_COLUMN = 8, 6


def symbols_for(problem: Problem, names: Iterable[object]) -> dict[str, Math]:
    """For those that are the problem's own names, or entries of them."""
    own = {*names_of(problem), "R0"}
    return {name: name_in_math(name) for name in names if isinstance(name, str) and name.partition("[")[0] in own}


def equations(problem: Problem) -> Iterator[Block]:
    if is_age_structured(problem):
        yield text(_AGE_EQUATIONS)
        return
    written = Written(problem)
    yield from map(text, lookalikes(names_of(problem)))
    rates = [
        Equation(Call("rate", (left,)), right)
        for name, rate in written.rates.items()
        for left, right in written.lines(name, rate)
    ]
    yield Block("equations", lines_of(rates, written.has_pi), name="equations")
    costs = {"running cost": written.running, "terminal cost": written.terminal}
    if aims := [Equation(Call("words", (k,)), written.named(cost)) for k, cost in costs.items() if cost != 0]:
        parts = ["the integral of the running cost"] * (written.running != 0) + ["the terminal cost"] * (
            written.terminal != 0
        )
        yield text(f"The aim is to {problem.sense} {', plus '.join(parts)}.")
        yield Block("equations", lines_of(aims, written.has_pi), name="cost")
    if defining := written.defining():
        yield text("These use the definitions:")
        yield Block("equations", lines_of(defining, written.has_pi), name="definitions")


def _value(value: object) -> str:
    if callable(value):
        return "varies in time"
    return in_brief(np.asarray(value)) if np.ndim(value) else cell(value)  # type: ignore[arg-type]


def _compact(heading: str, what: str, values: Mapping[str, str], meanings: Mapping[str, str]) -> Iterator[Block]:
    """Long lists run in several columns."""
    has_words = not meanings.keys().isdisjoint(values)
    rows: list[list[object]] = [
        [name_in_math(k), value, *[meanings.get(k, "")] * has_words] for k, value in values.items()
    ]
    if not rows:
        return
    widest = max(len(value) + len(meanings.get(k, "")) for k, value in values.items())
    columns = max(1, min(-(-len(rows) // _ROWS_IN_A_COLUMN), 100 // (widest + 14)))
    height = -(-len(rows) // columns)
    parts = [rows[k : k + height] for k in range(0, len(rows), height)]
    blank: list[object] = [""] * len(rows[0])
    beside = itertools.zip_longest(*parts, fillvalue=blank)
    headers = [heading, what, *["meaning"] * has_words] * len(parts)
    yield table(headers, (list(itertools.chain(*row)) for row in beside), f"{heading}s")


def values(problem: Problem, meanings: Mapping[str, str]) -> Iterator[Block]:
    """`meanings` are the words for names that have no label."""
    meanings = {**meanings, **problem.labels}
    for index, labels in problem.groups.items():
        if isinstance(labels, str):
            continue
        listed = labels if len(labels) <= _LABELS_LISTED else (*labels[:2], "...", labels[-1])
        yield text(f"The index {index} runs over {len(labels)} groups: {', '.join(listed)}.")
    initial = {name: _value(resolve(problem, value)) for name, value in vars(problem.initial).items()}
    yield from _compact("state", "initial value", initial, meanings)
    ranges = {k: [_value(resolve(problem, end)) for end in ends] for k, ends in vars(problem.bounds).items()}
    yield from _compact(
        "control", "bounds", {k: " to ".join(dict.fromkeys(ends)) for k, ends in ranges.items()}, meanings
    )
    parameters = {name: _value(value) for name, value in vars(problem.values).items() if name not in initial}
    yield from _compact("parameter", "value", parameters, meanings)
    if problem.horizon is not None:
        lengths = " to ".join(dict.fromkeys(map(cell, horizon_range(problem))))
        unit = f" ({meanings['t']})" if "t" in meanings else ""
        periods = "" if problem.periods is None else f" Controls are held over periods: {problem.periods}."
        yield text(f"Time{unit} starts at {cell(problem.start)} and runs for {lengths}.{periods}")
    if problem.constraints:

        def limits(sides: Mapping[str, object]) -> str:
            return ", ".join(f"{k} {_value(resolve(problem, v))}" for k, v in sides.items() if v is not None)

        rows = [
            (c.name, _WHEN[c.kind], limits({"at least": c.at_least, "at most": c.at_most, "equal to": c.equal_to}))
            for c in problem.constraints
        ]
        yield table(["constraint", "holds", "limit"], rows, "constraints")
