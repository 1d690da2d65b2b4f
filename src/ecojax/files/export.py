"""From a `Problem` to a model file, with Python's functions written out as expressions."""

import tempfile
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from ecojax.core.constraint import Constraint
from ecojax.core.errors import InputError
from ecojax.core.groups import Index, entry_name
from ecojax.core.model import parameters_of
from ecojax.core.observation import Observation
from ecojax.core.problem import Problem, title_of
from ecojax.core.pulse import Pulse
from ecojax.core.readings import has_free_horizon, indices_of, resolve
from ecojax.core.values import Frozen, Table
from ecojax.expressions.indices import body_of, unused
from ecojax.expressions.text import CONDITION, SUM, text_of
from ecojax.expressions.tree import Tree
from ecojax.files.model_file import read_model
from ecojax.steady.field import infected_states
from ecojax.verification.written import Written, WrittenPulse

Lines = dict[str, Any]


def _inline(lines: Mapping[str, object]) -> object:
    table = tomlkit.inline_table()
    table.update(lines)
    return table


class _Exporter:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.written = problem, Written(problem)

    def text(self, tree: Tree, own: tuple[Index, ...] = (), least: int = CONDITION) -> str:
        return text_of(self.written.named(body_of(tree, own), own), self.written.has_pi, least)

    def key(self, name: str) -> str:
        return entry_name(name, (index.name for index in self.written.over(name)))

    def lines(self, trees: Mapping[str, Tree]) -> Lines:
        equations = (line for name, tree in trees.items() for line in self.written.lines(name, tree, in_full=True))
        return {text_of(left): text_of(right, self.written.has_pi, CONDITION) for left, right in equations}

    def setting(self, setting: object, own: tuple[Index, ...] = ()) -> Any:
        """A formula if it is one, and else its numbers."""
        if isinstance(setting, Frozen):
            return self.text(self.written.setting(setting, own), own)
        values = np.asarray(resolve(self.problem, setting), dtype=float)
        return values.ravel()[0].item() if np.unique(values).size == 1 else values.tolist()

    def pair(self, name: str, ends: tuple[object, object]) -> list[object]:
        found = [self.setting(end, self.written.over(name)) for end in ends]
        if not any(isinstance(end, list) for end in found):
            return found
        return list(np.stack(np.broadcast_arrays(*(resolve(self.problem, end) for end in ends)), axis=-1).tolist())

    def over_time(self, name: str, value: object, tree_of: Callable[[str], Tree]) -> Lines:
        if isinstance(value, Table):
            given = dict(times=value.points.tolist(), values=value.values.tolist(), steps=value.steps)
            return {self.key(name): _inline(given)}
        return self.lines({name: tree_of(name)}) if callable(value) else {self.key(name): self.setting(value)}

    def constraint(self, constraint: Constraint, quantity: Tree) -> str:
        own = unused(self.written.groups, indices_of(self.problem, constraint))
        low, high, level = (
            None if limit is None else self.setting(limit, own)
            for limit in (constraint.at_least, constraint.at_most, constraint.equal_to)
        )
        if any(isinstance(limit, list) for limit in (low, high, level)):
            raise InputError(f"The limits of '{constraint.name}' need a name: make them a weight.")
        text = self.text(quantity, own, SUM)
        if level is not None:
            return f"{text} == {level}"
        return " <= ".join(str(side) for side in (low, text, high) if side is not None)

    def pulse(self, pulse: Pulse, trees: WrittenPulse) -> Lines:
        times = [
            self.setting(time) for part in pulse.at or () for time in ([part] if callable(part) else np.ravel(part))
        ]
        return _given(
            name=pulse.name,
            at=times or None,
            every=None if pulse.every is None else self.setting(pulse.every),
            when=pulse.when and self.text(trees.when),
            change=pulse.change and _inline(self.lines(trees.change)),
            cost=pulse.cost and self.text(trees.cost),
        ) | ({} if pulse.start is None else {"from": self.setting(pulse.start)})

    def observation(self, observation: Observation) -> object:
        quantity = observation._quantity
        text = self.text(self.written.along_the_path(Frozen(quantity))) if callable(quantity) else quantity
        return _inline(_given(**{observation._kind: text}, errors=observation.errors, scatter=observation.scatter))

    def settings(self) -> Lines:
        problem, written = self.problem, self.written
        is_free = has_free_horizon(problem)
        functions = dict(burden=problem.burden, spending=problem.spending)
        return _given(
            horizon=list(map(self.setting, problem.horizon)) if is_free else self.setting(problem.horizon),
            start=float(problem.start) or None,
            sense=problem.sense,
            running=problem.running_cost and self.text(written.running),
            terminal=problem.terminal_cost and self.text(written.terminal),
            periods=problem.periods,
            period=None if problem.period is None else self.setting(problem.period),
            on_off=list(problem.on_off) or None,
            switches=problem.switches,
            **{name: self.text(written.along_the_path(own)) for name, own in functions.items() if own},
        )

    def age(self) -> Lines:
        lines = {key: self.text(tree) for key, tree in self.written.of_age().items()}
        return dict(name=self.written.age, **lines, cells=self.problem.model.cells)  # type: ignore[attr-defined]

    def document(self) -> Lines:
        problem, written = self.problem, self.written
        constraints: dict[str, list[str]] = {}
        for constraint, quantity in zip(problem.constraints, written.quantities, strict=True):
            constraints.setdefault(constraint.kind, []).append(self.constraint(constraint, quantity))
        values = {k: v for k, v in (parameters_of(problem.model) | vars(problem.weights)).items() if v is not None}
        values = {k: v for k, v in values.items() if k not in problem.noise}
        parameters, history = (
            {key: line for name, value in given.items() for key, line in self.over_time(name, value, tree_of).items()}
            for given, tree_of in ((values, written.timed), (vars(problem.history), written.history))
        )
        infected, is_discrete = infected_states(problem), problem.pulses and not any(written.rates.values())
        tables = dict(
            title=title_of(problem),
            indices={k: v if isinstance(v, str) else list(v) for k, v in problem.groups.items()},
            states={self.key(k): self.setting(v, written.over(k)) for k, v in vars(problem.initial).items()},
            controls={self.key(name): self.pair(name, ends) for name, ends in vars(problem.bounds).items()},
            parameters=parameters,
            noise={self.key(name): text for name, text in problem.noise.items()},
            definitions={},
            equations={} if is_discrete else self.lines(written.rates),
            age=self.age() if written.age else {},
            history=history,
            infections=self.lines({k: v for k, v in written.infections().items() if k in infected}),
            pulses=list(map(self.pulse, problem.pulses, written.pulses)),
            choose={self.key(name): self.pair(name, ends) for name, ends in vars(problem.choose).items()},
            problem=self.settings(),
            constraints=constraints,
            labels=problem.labels,
            observations={column: self.observation(one) for column, one in problem.observations.items()},
            priors=problem.priors,
        )
        # Only now is it known which of them are used.
        tables["definitions"] = self.lines(written.definitions)
        return {name: lines for name, lines in tables.items() if lines}


def _given(**lines: object) -> Lines:
    return {key: value for key, value in lines.items() if value is not None}


def exported(problem: Problem) -> str:
    """The text of a file that states the same problem, but for its claims."""
    text = tomlkit.dumps(_Exporter(problem).document())
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        (path := Path(folder) / "model.toml").write_text(text, encoding="utf-8")
        try:
            read_model(path)
        except InputError as error:
            raise InputError(f"A model file cannot state this model{str(error).removeprefix(str(path))}") from None
    return text
