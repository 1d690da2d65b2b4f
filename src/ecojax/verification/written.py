"""A problem's equations as trees: as a model file has them, or as Python functions compute them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Scalar

from ecojax.core.age_model import AgeModel
from ecojax.core.capabilities import require
from ecojax.core.constraint import Constraint
from ecojax.core.errors import InputError
from ecojax.core.groups import Index
from ecojax.core.model import Model, at_time, parameters_of, with_parameters
from ecojax.core.moments import FinalStates
from ecojax.core.named import Named
from ecojax.core.past import Earlier, Recalling, has_delays, history_of
from ecojax.core.problem import Problem
from ecojax.core.pulse import Pulse
from ecojax.core.readings import indices_of, names_of, resolve
from ecojax.core.roster import named_arrays
from ecojax.core.stamping import untitled
from ecojax.core.values import Frozen, as_number
from ecojax.expressions.formula import Formula, in_order
from ecojax.expressions.indices import body_of, renamed, unused, with_named_sums
from ecojax.expressions.terms import replaced, with_name
from ecojax.expressions.tree import AT, Call, Entry, Subscript, Tree, Whole, entry_of, name_of
from ecojax.expressions.typeset import Equation
from ecojax.structure.roles import roles_of
from ecojax.systems.choose import is_age_structured
from ecojax.verification.stages import new_values
from ecojax.verification.traced import trees_of
from ecojax.verification.traced_ages import AGE_INPUTS, OVER_AGE, age_view, in_age

_MOST_PARTS = 6


class WrittenPulse(NamedTuple):
    """`change` has the states that it gives new values. Without a condition, `when` is 0."""

    change: dict[str, Tree]
    cost: Tree
    when: Tree


class Written:
    """The rates, the costs and the constraints' `quantities`.

    Attributes:
        definitions: those that the rest uses, each after those that it uses.
        age: the name of the age, if the model has one.
        has_pi: whether that name is free to mean the constant.
        initial_names: for each state whose initial value is chosen, what to call that value.
    """

    def __init__(self, problem: Problem) -> None:
        self.age = getattr(problem.model, "age_name", "")
        if not is_age_structured(problem):
            require(problem, "A model file")
        self.problem, self.groups = problem, problem._groups.with_spare_indices(names_of(problem))
        self.has_pi, self.has_delays = "pi" not in names_of(problem), has_delays(problem)
        self.age = self.age or self.unused_name("a", "age", "age_") * is_age_structured(problem)
        self.definitions: dict[str, Tree] = {}
        self.initial_names = {
            state: self.unused_name(f"{state}_0", f"{state}_initial")
            for state in (self.groups.locate(name)[0] for name in problem.choose)
            if state in problem.initial
        }
        has_no_rates = problem.pulses and type(problem.model).rates is Model.rates
        self.rates: dict[str, Tree] = (
            dict.fromkeys(problem.model.states, 0.0) if has_no_rates else self._of_the_model("equations", "rates")
        )
        self.running = self._of(problem.running_cost, (), False)
        self.terminal = self._of(problem.terminal_cost, (), True)
        self.quantities = list(map(self._quantity, problem.constraints))
        self.pulses = [
            WrittenPulse(self._change(pulse), self._of(pulse.cost, (), False), self._of(pulse.when, (), True))
            for pulse in problem.pulses
        ]

    def unused_name(self, *options: str) -> str:
        """The first that the problem does not use, or else the last."""
        return next((name for name in options if name not in names_of(self.problem)), options[-1])

    def setting(self, setting: object, over: tuple[Index, ...] = ()) -> Tree:
        """A function of the parameters, such as an initial value or a limit."""
        if not isinstance(setting, Frozen):
            raise InputError("An array with single entries replaced cannot be written out in symbols.")
        if isinstance(setting.function, Formula):
            return self.adopted(setting.function)
        return self._traced(lambda _, t, x, u, p: [setting(p)], [over])[0]

    def history(self, name: str) -> Tree:
        """Of a state or a control whose history is a function."""
        if isinstance(formula := getattr(self.problem.history[name], "function", None), Formula):
            return self.adopted(formula)
        return self._traced(lambda _, t, x, u, p: [history_of(self.problem, name, t, p)], [self.over(name)])[0]

    def timed(self, name: str) -> Tree:
        """Of a parameter or a weight that is a function of time."""
        return self._traced(lambda _, t, x, u, p: [self.problem.values[name](t)], [self.over(name)])[0]

    def along_the_path(self, function: Frozen) -> Tree:
        """Of another function of `(t, x, u, p)`."""
        return self._of(function, (), False)

    def infections(self) -> dict[str, Tree]:
        return self._of_the_model("new_infections", "infections")

    def of_age(self) -> dict[str, Tree]:
        """The lines of a model file's `[age]` that are expressions."""
        if lines := getattr(self.problem.model, "age_lines", ()):
            return {key: self.adopted(formula) for key, formula in lines}
        found: dict[str, object] = {}

        def terms(model: AgeModel, t: Scalar, x: Named, u: Named, p: Named) -> list[object]:
            found.update(max=model._max_age, density=model.initial_density(x.ages))
            found.update(mortality=model.mortality(x.ages, t, x, u), fertility=model.fertility(x.ages, t, x, u))
            found.update(target=model.target_density(x.ages))
            return [0.0 if value is None else value for value in found.values()]

        trees = self._traced(terms, [OVER_AGE] * 5)
        return {key: tree for (key, value), tree in zip(found.items(), trees, strict=True) if value is not None}

    def over(self, name: str) -> tuple[Index, ...]:
        """Distinct indices for an array."""
        return unused(self.groups, self.groups.arrays.get(name, ()))

    def adopted(self, formula: Formula) -> Any:
        self.definitions = in_order(self.definitions | {k: v for k, v in formula.definitions.items() if k != self.age})
        return formula.trees

    def _traced(
        self, function: Callable[..., Sequence[object]], outputs: Sequence[tuple[Index, ...]], moments: int = 0
    ) -> list[Tree]:
        """`function` is of the model, `t`, `x`, `u`, `p` and the states at each moment, as in `S@0` for the first."""
        problem, model, groups = self.problem, self.problem.model, self.problem._groups
        now = {**parameters_of(at_time(model, 0.0)), **dict.fromkeys(problem.weights, 0.0)}
        # A parameter that the model calls or indexes cannot be one symbol.
        numbers = [
            k for k, v in now.items() if not (callable(v) or v is None) and (k in groups.arrays or not np.ndim(v))
        ]
        inputs = {name: groups.arrays.get(name, ()) for name in ("t", *model.states, *model.controls, *numbers)}
        inputs |= {name: inputs[state] for state, name in self.initial_names.items()}
        inputs |= {f"{state}@{k}": inputs[state] for k in range(moments) for state in model.states}
        inputs |= AGE_INPUTS if self.age else {}
        initial = {name: resolve(problem, problem.initial[name]) for name in model.states}

        def of_values(*values: object) -> Sequence[object]:
            given = dict(zip(inputs, values, strict=True))
            x, u, own = ({name: given[name] for name in names} for names in (model.states, model.controls, numbers))
            p = vars(problem.values) | initial | own
            if problem.choose:
                # A derivative in a chosen constant must reach it through the initial values too.
                p |= {state: given[name] for state, name in self.initial_names.items()}
                following = (name for name in x if callable(problem.initial[name]) and name not in self.initial_names)
                p |= {name: problem.initial[name](named_arrays(p, groups)) for name in following}
            earlier = ({state: given[f"{state}@{k}"] for state in x} for k in range(moments))
            x |= age_view(given) if self.age else {}
            arguments = [named_arrays(values, groups) for values in (x, u, p, *earlier)]
            if self.has_delays:
                arguments[:2] = (Recalling(now, Earlier()) for now in arguments[:2])
            return function(with_parameters(model, own), given["t"], *arguments)

        return [in_age(tree, self.age) if self.age else tree for tree in trees_of(of_values, inputs, outputs)]

    def _of_the_model(self, field: str, method: str) -> dict[str, Tree]:
        states = self.problem.model.states
        if isinstance(formula := getattr(self.problem.model, field, None), Formula):
            trees = self.adopted(formula)
            return {name: trees.get(name, 0.0) for name in states}

        def terms(model: object, t: object, x: Named, u: Named, p: Named) -> list[object]:
            given = vars(Named(getattr(model, method)(t, x, u)))
            return [given.get(name, 0.0) for name in states]

        return dict(zip(states, self._traced(terms, list(map(self.over, states))), strict=True))

    def _of(self, function: Frozen | None, over: tuple[Index, ...], final: bool) -> Tree:
        if function is None:
            return 0.0
        if isinstance(function.function, Formula):
            return self.adopted(function.function)
        return self._traced(lambda _, t, x, u, p: [function(t, x, p) if final else function(t, x, u, p)], [over])[0]

    def _quantity(self, constraint: Constraint) -> Tree:
        over, moments = indices_of(self.problem, constraint), roles_of(untitled(self.problem)).moments
        count = sum(name == constraint.name for name, _ in moments)
        if not count or isinstance(constraint.quantity.function, Formula):
            return self._of(constraint.quantity, over, constraint.kind == "final")

        def with_times(model: Model, t: object, x: Named, u: Named, p: Named, *earlier: Named) -> list[object]:
            read: list[object] = []

            def recall(time: object) -> Named:
                read.append(as_number(f"A time in '{constraint.name}'", time))
                return earlier[len(read) - 1]

            return [constraint.quantity(t, FinalStates(x, recall), p), *read]

        quantity, *times = self._traced(with_times, [over, *[()] * count], count)

        def recalled(node: Tree) -> Tree | None:
            state, _, moment = (name_of(node) or "").partition("@")
            return Call(AT, (with_name(node, state), times[int(moment)])) if moment else None

        return replaced(quantity, recalled)

    def _change(self, pulse: Pulse) -> dict[str, Tree]:
        if (change := pulse.change) is None:
            return {}
        if isinstance(change.function, Formula):
            return self.adopted(change.function)
        states, changed = self.problem.model.states, set[str]()

        def values(model: Model, t: object, x: Named, u: Named, p: Named) -> list[object]:
            new = new_values(pulse, t, x, u, p)
            changed.update(new)
            return [new.get(name, 0.0) for name in states]

        trees = self._traced(values, list(map(self.over, states)))
        return {name: tree for name, tree in zip(states, trees, strict=True) if name in changed}

    def named(self, tree: Tree, scope: Sequence[Index] = ()) -> Tree:
        return with_named_sums(tree, self.groups, scope)

    def lines(self, name: str, tree: Tree, in_full: bool = False) -> Iterator[Equation]:
        """One for each line that gives a name or some of its entries. By default a long list of numbers is left out."""
        if not isinstance(tree, Whole):
            yield Equation(name, self.named(tree))
            return
        if len(tree.parts) == 1:
            own = unused(
                self.groups,
                [part.running or index for part, index in zip(tree.parts[0].subscripts, tree.over, strict=True)],
            )
            yield Equation(entry_of(name, own), self.named(body_of(tree, own), own))
            return
        for subscripts, body in tree.parts[
            : None if in_full or len(tree.parts) <= _MOST_PARTS or not self._is_a_list(tree) else 0
        ]:
            old = list(dict.fromkeys(part.running for part in subscripts if part.running))
            new = unused(self.groups, old)
            left = Entry(name, tree.over, tuple(Subscript(*part) for part in subscripts))
            yield Equation(renamed(left, old, new), self.named(renamed(body, old, new), new))

    @staticmethod
    def _is_a_list(tree: Whole) -> bool:
        return all(isinstance(part.body, float) for part in tree.parts)

    def defining(self) -> list[Equation]:
        order = [name for name in self.problem.model._defined if name in self.definitions]
        return [line for name in order for line in self.lines(name, self.definitions[name])]
