"""Which part of a problem reads which control, and which earlier states its final constraints read."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal
from jax.typing import ArrayLike

from ecojax.core.cells import has_cells
from ecojax.core.constraint import Constraint
from ecojax.core.errors import InputError
from ecojax.core.moments import with_times_read
from ecojax.core.named import Named
from ecojax.core.past import at_rest, has_delays
from ecojax.core.problem import Problem
from ecojax.core.readings import rates_of, states_of, values_at
from ecojax.core.roster import named_arrays
from ecojax.runtime.kernels import remembered
from ecojax.structure.lags import lags_of
from ecojax.tracing.jaxprs import trace_of
from ecojax.tracing.program import inputs_read

Names = frozenset[str]
_Part = Callable[[Problem, Array, Named, Named], object]


def _read_by(problem: Problem, others: Sequence[str], part: _Part) -> tuple[Names, Names, bool]:
    """Return the states and the others that `part(problem, t, x, others)` reads, and whether it is always 0."""
    groups, states, kind = problem._groups, tuple(problem.initial), jnp.result_type(float)

    def call(x: list[Array], rest: list[Array], t: Array, problem: Problem) -> list[object]:
        named = (named_arrays(zip(*pair, strict=True), groups) for pair in ((states, x), (others, rest)))
        return jax.tree.leaves(part(problem, t, *(at_rest(problem, *named) if has_delays(problem) else named)))

    shapes = ([jax.ShapeDtypeStruct(groups.shape(name), kind) for name in names] for names in (states, others))
    trace = trace_of(call, *shapes, jax.ShapeDtypeStruct((), kind), problem)
    read = frozenset().union(*inputs_read(trace))
    return (
        frozenset(name for i, name in enumerate(states) if i in read),
        frozenset(name for i, name in enumerate(others, start=len(states)) if i in read),
        all(isinstance(result, Literal) and not np.any(result.val) for result in trace.jaxpr.outvars),
    )


class Roles:
    """The part that each control plays in all problems of one structure, and the earlier states that they read.

    Attributes:
        of_pulses: for each pulse, the controls that it reads. Together they are the `amounts`.
        sudden: the amounts that no rate reads. A constraint on one holds at its pulses, and a total sums over them.
        lasting: the amounts that a rate or the running cost reads too. Each is held until its next pulse.
        of_constraints: by name, the controls that each reads.
        moments: for each time that a final constraint reads, that constraint's name and the states to record then.
        is_discrete: whether every rate is 0.
    """

    def __init__(self, problem: Problem | None) -> None:
        self.of_pulses: list[Names] = []
        self.amounts = self.sudden = self.lasting = Names()
        self.of_constraints: dict[str, Names] = {}
        self.moments: list[tuple[str, tuple[str, ...]]] = []
        self.is_discrete = False
        if problem is not None:
            for constraint in problem.constraints:
                if constraint.kind == "final":
                    self._find_moments(problem, constraint)
            if problem.pulses:
                self._find_amounts(problem)

    def _find_amounts(self, problem: Problem) -> None:
        def controls_in(*functions: Callable[..., object] | None) -> Names:
            def part(problem: Problem, t: Array, x: Named, u: Named) -> list[object]:
                return [function(t, x, u, values_at(problem, t)) for function in functions if function]

            return _read_by(problem, tuple(problem.bounds), part)[1]

        _, in_rates, self.is_discrete = _read_by(problem, tuple(problem.bounds), rates_of)
        self.of_pulses = [controls_in(pulse.change, pulse.cost) for pulse in problem.pulses]
        self.amounts = Names().union(*self.of_pulses)
        self.sudden, self.lasting = (
            self.amounts - in_rates,
            self.amounts & (in_rates | controls_in(problem.running_cost)),
        )
        for name in sorted(self.amounts.intersection(lags.controls.names)) if (lags := lags_of(problem)) else ():
            raise InputError(
                f"'{name}' is read by a pulse, and with a delay. Let the pulse store it in a state, and delay that."
            )
        self.of_constraints = {c.name: controls_in(c.quantity) for c in problem.constraints if c.kind != "final"}

    def _find_moments(self, problem: Problem, constraint: Constraint) -> None:
        states, counts = tuple(problem.initial), []

        def part(wanted: int, problem: Problem, t: Array, x: Named, earlier: Named) -> object:
            value, times = with_times_read(constraint.name, constraint.quantity, t, x, earlier, values_at(problem, t))
            counts.append(len(times))
            return (value, times)[wanted]

        recorded = _read_by(problem, states, functools.partial(part, 0))[1]
        if counts[0] and any(_read_by(problem, states, functools.partial(part, 1))[:2]):
            raise InputError(f"'{constraint.name}' reads a state at a time that depends on a state. Use parameters.")
        self.moments += [(constraint.name, tuple(name for name in states if name in recorded))] * counts[0]

    def is_sudden(self, constraint: str) -> bool:
        return bool(self.of_constraints.get(constraint, Names()) & self.sudden)


_NONE, _of_structure = Roles(None), remembered(Roles)


def roles_of(problem: Problem) -> Roles:
    has_any = problem.pulses or any(constraint.kind == "final" for constraint in problem.constraints)
    return _of_structure(problem) if has_any and not has_cells(problem) else _NONE


def moment_times(problem: Problem, end: ArrayLike) -> list[ArrayLike]:
    """List the earlier times that final constraints read, for a run that ends at `end`."""
    recalling = [c for c in problem.constraints if c.name in dict(roles_of(problem).moments)]
    x, p = states_of(problem).named(np.ones(states_of(problem).size)), values_at(problem, end) if recalling else Named()
    return [time for c in recalling for time in with_times_read(c.name, c.quantity, end, x, x, p)[1]]
