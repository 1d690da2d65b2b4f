"""The derivative of the cost in a chosen constant, from the costates."""

from collections.abc import Iterable, Iterator, Sequence

import jax
import numpy as np

from ecojax.core.constraint import Constraint
from ecojax.core.entries import Amended
from ecojax.core.errors import InputError
from ecojax.core.groups import Index
from ecojax.core.model import parameters_of
from ecojax.core.readings import indices_of, resolve
from ecojax.core.values import Frozen
from ecojax.expressions.differentiation import Differentiator, Piece
from ecojax.expressions.terms import Term, is_call, replaced, term_of, terms_of, times, tree_of
from ecojax.expressions.tree import AT, Call, Tree, entry_of, name_of, names_in, nodes_in
from ecojax.expressions.typeset import Equation
from ecojax.verification.conditions import Conditions, Section
from ecojax.verification.jumps import AtPulse, just_before, times_read


class _NoFormula(Exception):
    """Its message says what the constant does that the formula would leave out."""


class _Stationarity:
    """For one parameter or initial value, or an array of them."""

    def __init__(self, conditions: Conditions, pulses: Sequence[AtPulse], name: str) -> None:
        self.conditions, self.problem, self.pulses, self.name = conditions, conditions.problem, pulses, name
        self.variable, self.own = conditions.initial_names.get(name, name), conditions.over(name)

    def _is_in(self, tree: Tree) -> bool:
        return not Differentiator(self.conditions.definitions, [self.variable]).varying.isdisjoint(names_in(tree))

    def _setting(self, setting: object, over: tuple[Index, ...] = ()) -> Tree:
        """0 if the constant is not in it."""
        if not callable(setting):
            return 0.0
        if not over and np.ndim(resolve(self.problem, setting)):
            raise _NoFormula("it may move an array of settings")
        return tree if self._is_in(tree := self.conditions.setting(setting, over)) else 0.0

    def _slope(self, pieces: Iterable[Piece]) -> Tree:
        return self.conditions.tree(self.conditions.gradient([self.variable], pieces)[self.variable], self.own)

    def _require_a_formula(self) -> None:
        conditions, problem = self.conditions, self.problem
        horizons = jax.tree.leaves(problem.horizon, is_leaf=lambda node: isinstance(node, Frozen | Amended))
        bounds = [self._setting(end, conditions.over(name)) for name in problem.bounds for end in problem.bounds[name]]
        unpriced = [pulse.when for k, pulse in enumerate(conditions.pulses) if k not in conditions.normals]
        obstacles = {
            "the model has delays": conditions.has_delays,
            "the model may derive other parameters from it": bool(problem._derivation.fields)
            and self.name in parameters_of(problem.model),
            "it moves the horizon": any(map(self._setting, horizons)),
            "it moves a bound of a control": any(bounds),
            "it moves a jump in the equations": conditions.reads_in_steps([self.variable], conditions.pieces()),
            "it decides whether a pulse acts": any(map(self._is_in, unpriced)),
            "it moves a time that a constraint reads": any(
                self._is_in(time) for quantity in conditions.quantities for time in times_read(quantity)
            ),
        }
        for reason in (reason for reason, applies in obstacles.items() if applies):
            raise _NoFormula(reason)

    def _limits(self) -> Iterator[tuple[Constraint, Piece]]:
        for multiplier, constraint in zip(self.conditions.multipliers, self.problem.constraints, strict=True):
            over = indices_of(self.problem, constraint)
            limits = [self._setting(limit, over) for _, limit, _ in constraint._sides()]
            if any(limits) and len(limits) > 1:
                raise _NoFormula("it moves one of the two limits of a constraint")
            piece = self.conditions.priced(multiplier, limits[0], over)
            yield constraint, piece._replace(weight=times(Term(-1.0), piece.weight))

    def _delay(self, pulse: int) -> Tree:
        """The derivative of each of a pulse's times."""
        own = self.problem.pulses[pulse]
        if own.every is None:
            listed = list(map(self._setting, own.at or ()))
            if any(listed) and len(listed) > 1:
                raise _NoFormula(f"it moves some of the times of '{own.name}'")
            return self._slope(Piece(Term(), time) for time in listed)
        pieces = [Piece(Term(), self._setting(own.start))]
        if period := self._setting(own.every):
            first = self.problem.start if own.start is None else own.start
            first = self.conditions.setting(first) if callable(first) else float(first)
            elapsed = tree_of(terms_of(Call("+", (self.pulses[pulse].time, Call("negate", (first,))))))
            pieces.append(Piece(term_of(Call("/", (elapsed, period))), period))
        return self._slope(pieces)

    def _at_the_start(self) -> Tree:
        conditions, problem, pieces = self.conditions, self.problem, []
        for state, costate in conditions.costates.items():
            over = conditions.over(state)
            if state not in problem.choose and (initial := self._setting(problem.initial[state], over)):
                if state in conditions.initial_names:
                    raise _NoFormula("it moves an array of initial values of which some are chosen")
                pieces.append(conditions.piece(costate, initial, over))
        own = [entry_of(conditions.costates[self.name], self.own)] if self.name in problem.initial else []
        start, may_jump = float(problem.start), problem.pulses or conditions.stages.roles.moments

        def dated(node: Tree) -> Tree | None:
            if name_of(node) not in conditions.costates.values():
                return None
            return just_before(node, start) if may_jump else Call(AT, (node, start))

        return replaced(tree_of(terms_of(Call("+", (*own, self._slope(pieces))))), dated)

    def equation(self) -> Equation:
        self._require_a_formula()
        conditions, stages, limits = self.conditions, self.conditions.stages, list(self._limits())
        always = [(constraint, piece) for constraint, piece in limits if constraint.kind == "always"]
        parts = [self._at_the_start()]
        if rate := self._slope([*conditions.pieces(), *(piece for c, piece in always if stages.is_integrated(c))]):
            parts.append(Call("integral", (rate,)))
        for k, pulse in enumerate(self.pulses):
            own = self._slope([*conditions.pieces(k), *(piece for c, piece in always if stages.is_at(k, c))])
            moved = times(term_of(self._delay(k)), term_of(pulse.gain_of_a_delay()))
            if each := tree_of([*terms_of(pulse.dated(own)), moved]):
                parts.append(Call("sum over times", (pulse.time, each)))
        once = (piece for c, piece in limits if c.kind == "total" or stages.is_at_the_end(c))
        last = self._slope([*conditions.final_pieces(), *once])
        parts.append(Call("at_T", (last,)) if set(names_in(last)) - set(conditions.multipliers) else last)
        left = Call("partial", (Call("cost", ()), entry_of(self.variable, self.own)))
        return Equation(left, tree_of(terms_of(Call("+", tuple(parts)))))


def on_chosen(conditions: Conditions, pulses: Sequence[AtPulse]) -> Section:
    problem = conditions.problem
    if not problem.choose:
        return Section("", [])
    equations, names = [], ", ".join(f"`{name}`" for name in problem.choose)
    priced = ", plus each constraint's multiplier times the gap to its limit" * bool(problem.constraints)
    notes = [
        f"J is the cost{priced}.",
        f"Chosen: {names}. The derivative of J in each is zero, or else it is at an end of its range.",
    ]
    notes += [f"`{name}` is the initial value of `{state}`." for state, name in conditions.initial_names.items()]
    for name in dict.fromkeys(problem._groups.locate(name)[0] for name in problem.choose):
        try:
            equations.append(_Stationarity(conditions, pulses, name).equation())
        except _NoFormula as reason:
            notes.append(f"No formula is given for the derivative in `{name}`, since {reason}.")
        except InputError as error:
            notes.append(f"No formula is given for the derivative in `{name}`. {error}")
    if any(is_call(node, "sum over times") for _, right in equations for node in nodes_in(right)):
        notes.append("A sum is over the times of a pulse. The cost may jump where their number or order changes.")
    return Section("Chosen constants", equations, tuple(notes))
