"""A problem as its author wrote it: its equations and its values."""

import itertools
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from ecojax.core.constraint import Constraint
from ecojax.core.entries import in_brief
from ecojax.core.errors import InputError
from ecojax.core.named import Named
from ecojax.core.problem import Problem
from ecojax.core.pulse import Pulse
from ecojax.core.readings import controls_of, horizon_range, known_bounds, names_of, resolve, values_at
from ecojax.core.stamping import untitled
from ecojax.core.values import Table
from ecojax.expressions.formula import Formula
from ecojax.expressions.markup import Math
from ecojax.expressions.text import CONDITION, text_of
from ecojax.expressions.tree import AT, Call, Tree
from ecojax.expressions.typeset import Equation, lines_of, name_in_math
from ecojax.plots.notation import lookalikes
from ecojax.reports import noise
from ecojax.reports.page import Block, cell, table, text
from ecojax.structure.lags import lags_of
from ecojax.structure.roles import Roles, roles_of
from ecojax.systems.choose import is_age_structured
from ecojax.verification.stages import Stages
from ecojax.verification.written import Written

_WHEN = dict(always="at every time", final="at the end", total="summed over time")
_WHEN_AT_PULSES = dict(always="at each pulse", total="summed over the pulses")
_LABELS_LISTED, _ROWS_IN_A_COLUMN, _MOST_ROWS = 8, 6, 30


def symbols_for(problem: Problem, names: Iterable[object]) -> dict[str, Math]:
    """For those that are the problem's own names, or entries of them."""
    own = {*names_of(problem), "R0"}
    return {name: name_in_math(name) for name in names if isinstance(name, str) and name.partition("[")[0] in own}


def _timing(written: Written, pulse: Pulse, when: Tree) -> str:
    problem = written.problem

    def time(setting: object) -> str:
        value = _value(resolve(problem, setting))
        formula = getattr(setting, "function", None)
        return (
            f"{text_of(written.setting(setting), written.has_pi)} = {value}" if isinstance(formula, Formula) else value
        )

    if pulse.when:
        return f"each time that {text_of(written.named(when), written.has_pi, CONDITION)} turns true"
    if pulse.every is not None:
        first = time(problem.start if pulse.start is None else pulse.start)
        return f"with period {time(pulse.every)}, from time {first} until before the end"
    listed = [time(own) for part in pulse.at or () for own in ([part] if callable(part) else np.ravel(part))]
    if len(listed) > _LABELS_LISTED:
        return f"at {len(listed)} times: {', '.join((*listed[:2], '...', listed[-1]))}"
    return f"at time{'s' * (len(listed) > 1)} {', '.join(listed)}"


def _pulses(written: Written) -> Iterator[Block]:
    for number, (pulse, (change, cost, when)) in enumerate(zip(written.problem.pulses, written.pulses, strict=True), 1):
        yield text(f"'{pulse.name}' acts {_timing(written, pulse, when)}:")
        lines = [line for name, tree in change.items() for line in written.lines(name, tree) if line.left != line.right]
        own = [Equation(Call(AT, (left, Call("after", ("t",)))), right) for left, right in lines]
        own += [Equation(Call("words", ("cost",)), written.named(cost))] * (cost != 0)
        if own:
            yield Block("equations", lines_of(own, written.has_pi), name=f"pulse-{number}")
    if written.pulses:
        order = " Pulses of one time act in this order." * (len(written.pulses) > 1)
        yield text(f"The right sides read the states just before the pulse.{order}")


def _history(written: Written) -> Iterator[Block]:
    """Of all that is read with a delay."""
    problem = written.problem
    if (lags := lags_of(problem)) is None:
        return
    idle = controls_of(problem).named(np.clip(0, *known_bounds(problem)))
    lines: list[Equation] = []
    in_words = []
    for name in (*lags.states.names, *lags.controls.names):
        given = (vars(idle) | vars(problem.history)).get(name)
        if given is None:
            in_words.append(f"{name} is at its initial value")
        elif isinstance(given, Table):
            in_words.append(f"{name} follows a table")
        elif not callable(given):
            in_words.append(f"{name} is {_value(given)}")
        else:
            try:
                lines += written.lines(name, written.history(name))
            except InputError:
                in_words.append(f"{name} follows a function in the model's own code")
    before = f"before time {cell(problem.start)}"
    if in_words:
        yield text(f"In the history, {before}, {'; '.join(in_words)}.")
    if lines:
        yield text("The rest of the history is:" if in_words else f"The history, {before}, is:")
        own = [Equation(Call(AT, (left, "t")), right) for left, right in lines]
        yield Block("equations", lines_of(own, written.has_pi), name="history")


def _of_age(written: Written) -> Iterator[Block]:
    lines = written.of_age()
    words = dict(max="maximum age", density="initial density", mortality="mortality", fertility="fertility")
    own = [Equation(Call("words", (words[key],)), lines[key]) for key in words]
    yield Block("equations", lines_of(own, written.has_pi), name="age")


def equations(problem: Problem) -> Iterator[Block]:
    if is_age_structured(problem):
        yield text(
            "The density obeys d(density)/dt + d(density)/d(age) = -mortality × density. At age 0 it is the integral "
            "of fertility × density, and its own integral is the population."
        )
    written = Written(problem)
    yield from _of_age(written) if written.age else ()
    yield from noise.definitions(problem)
    yield from map(text, lookalikes(names_of(problem)))
    rates = [
        Equation(Call("rate", (left,)), right)
        for name, rate in written.rates.items()
        for left, right in written.lines(name, rate)
    ]
    if problem.pulses and roles_of(untitled(problem)).is_discrete:
        yield text("Time is discrete: only pulses change the states.")
    elif rates:
        yield Block("equations", lines_of(rates, written.has_pi), name="equations")
    yield from _history(written)
    yield from _pulses(written)
    parts = {
        "the integral of the running cost": written.running != 0,
        "the costs of the pulses": any(pulse.cost != 0 for pulse in written.pulses),
        "the terminal cost": written.terminal != 0,
    }
    if any(parts.values()):
        yield text(f"The aim is to {problem.sense} {', plus '.join(part for part in parts if parts[part])}.")
    costs = {"running cost": written.running, "terminal cost": written.terminal}
    if aims := [Equation(Call("words", (k,)), written.named(cost)) for k, cost in costs.items() if cost != 0]:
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


def _arrays(problem: Problem) -> Iterator[Block]:
    """Those that a few words cannot give, if a page can."""
    for name, value in vars(values_at(problem, problem.start)).items():
        over = problem._groups.arrays.get(name, ())
        is_timed = callable(vars(problem.values).get(name)) and name not in problem.initial
        if is_timed or len(over) not in (1, 2) or " values from " not in _value(value):
            continue
        rows = np.reshape(value, (over[0].size, -1))
        if len(rows) <= _MOST_ROWS and rows.shape[1] <= _LABELS_LISTED:
            headers = [name_in_math(name), *(over[1].labels if over[1:] else ["value"])]
            yield table(headers, ([label, *row] for label, row in zip(over[0].labels, rows.tolist(), strict=True)))


def _ranges(problem: Problem, pairs: Named) -> dict[str, list[str]]:
    def words(end: object) -> str:
        return _value(resolve(problem, end)).removesuffix(" each")

    return {name: list(dict.fromkeys(map(words, ends))) for name, ends in vars(pairs).items()}


def _controls(problem: Problem, meanings: Mapping[str, str]) -> Iterator[Block]:
    bounds = {
        k: (" or " if k in problem.on_off else " to ").join(v) for k, v in _ranges(problem, problem.bounds).items()
    }
    yield from _compact("control", "bounds", bounds, meanings)
    roles = roles_of(untitled(problem)) if problem.pulses else Roles(None)
    limit = "" if problem.switches is None else f", with the switches of each limited to {problem.switches}"
    kinds = {
        "Chosen once for each pulse": roles.amounts - roles.lasting,
        "Chosen at each pulse, and held until the next": roles.lasting,
        f"On or off{limit}": frozenset(problem.on_off),
    }
    for words, names in kinds.items():
        if names:
            yield text(f"{words}: {', '.join(name for name in problem.bounds if name in names)}.")


def _holds(problem: Problem, constraint: Constraint) -> str:
    if not (problem.pulses and (stages := Stages(problem)).roles.is_sudden(constraint.name)):
        return _WHEN[constraint.kind]
    return _WHEN_AT_PULSES[constraint.kind] + " and over time" * stages.is_integrated(constraint)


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
    yield from _controls(problem, meanings)
    parameters = {name: _value(value) for name, value in vars(problem.values).items() if name not in initial}
    yield from _compact("parameter", "value", parameters, meanings)
    yield from _arrays(problem)
    if chosen := {name: " to ".join(ends) for name, ends in _ranges(problem, problem.choose).items()}:
        yield text("The optimiser chooses these parameters or initial values, starting from the values above.")
        yield from _compact("constant", "range", chosen, meanings)
    if problem.horizon is not None:
        lengths = " to ".join(dict.fromkeys(map(cell, horizon_range(problem))))
        unit = f" ({meanings['t']})" if "t" in meanings else ""
        periods = "" if problem.periods is None else f" Controls are held over periods: {problem.periods}."
        pulses = f" Pulses: {', '.join(pulse.name for pulse in problem.pulses)}." * bool(problem.pulses)
        yield text(f"Time{unit} starts at {cell(problem.start)} and runs for {lengths}.{periods}{pulses}")
    if problem.constraints:

        def limits(sides: Mapping[str, object]) -> str:
            return ", ".join(f"{k} {_value(resolve(problem, v))}" for k, v in sides.items() if v is not None)

        rows = [
            (c.name, _holds(problem, c), limits({"at least": c.at_least, "at most": c.at_most, "equal to": c.equal_to}))
            for c in problem.constraints
        ]
        yield table(["constraint", "holds", "limit"], rows, "constraints")
