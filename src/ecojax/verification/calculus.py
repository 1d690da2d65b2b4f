"""The parts of a problem's Hamiltonian and their derivatives, by autodiff."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.claims import Claims, multiplier_names
from ecojax.core.constraint import Constraint
from ecojax.core.groups import shape_of
from ecojax.core.model import at_time
from ecojax.core.named import Named
from ecojax.core.problem import Problem
from ecojax.core.readings import indices_of, names_of, values_at
from ecojax.core.roster import named_arrays
from ecojax.core.stamping import example_arguments, untitled
from ecojax.core.tracing import Stamp
from ecojax.simulation.age import AgeDynamics
from ecojax.simulation.choose import is_age_structured
from ecojax.simulation.ode import OdeDynamics

Values = dict[str, Array]
NEWBORN = "newborn"


class Calculus:
    """H = running + pairing. States `x` and costates `q` are dicts under the states' names.

    An age-structured model adds the array "density" to both, and to `q` its value at age 0,
    "newborn". The density's costate equation gives its derivative along a characteristic.
    A constraint that has one of the `multipliers`, under its name, is priced into the running or the terminal cost.
    """

    def __init__(self, problem: Problem, multipliers: Mapping[str, Array] | None = None) -> None:
        self.problem, self.dynamics = problem, (AgeDynamics if is_age_structured(problem) else OdeDynamics)(problem)
        self.aged, self.multipliers = is_age_structured(problem), multipliers or {}

    def named(self, values: Values) -> Named:
        return named_arrays(values, self.problem._groups)

    def _priced(self, final: bool, *arguments: object) -> Array | float:
        chosen = [c for c in self.problem.constraints if c.name in self.multipliers and (c.kind == "final") == final]
        return sum(jnp.sum(self.multipliers[c.name] * self.dynamics.quantity(c, *arguments)) for c in chosen)

    def _width(self, x: Values) -> Array:
        return self.problem.values.max_age / x["density"].size

    def view(self, x: Values) -> Named:
        if not self.aged:
            return self.named(x)
        width = self._width(x)
        ages = (jnp.arange(x["density"].size) + 0.5) * width
        return Named(x | dict(ages=ages, population=width * x["density"].sum(), integral=lambda v: width * jnp.sum(v)))

    def running(self, t: Any, x: Values, u: Values) -> Array:
        given = t, self.view(x), self.named(u)
        return jnp.asarray(
            self.dynamics.integrands(*given)[0] + self._priced(False, *given, values_at(self.problem, t))
        )

    def terminal(self, t: Any, x: Values) -> Array:
        cost, given = self.problem.terminal_cost, (t, self.view(x), values_at(self.problem, t))
        return jnp.asarray((0.0 if cost is None else cost(*given)) + self._priced(True, *given), dtype=float)

    def rates(self, t: Any, x: Values, u: Values) -> Values:
        return dict(
            zip(self.problem.model.states, self.dynamics.model_rates(t, self.view(x), self.named(u)), strict=True)
        )

    def pairing(self, t: Any, x: Values, u: Values, q: Values) -> Array:
        total = jnp.asarray(sum(jnp.sum(q[name] * rate) for name, rate in self.rates(t, x, u).items()), dtype=float)
        if not self.aged:
            return total
        model: Any = at_time(self.problem.model, t)
        view = self.view(x)
        arguments = view.ages, t, view, Named(u)
        per_head = q[NEWBORN] * model.fertility(*arguments) - q["density"] * model.mortality(*arguments)
        return total + view.integral(per_head * view.density)

    def by_state(self, function: Any, x: Values) -> Values:
        """A gradient in the states. For the density it is the functional derivative."""
        slopes = jax.grad(function)(x)
        return slopes | dict(density=slopes["density"] / self._width(x)) if self.aged else slopes


def claimed_costates(names: Any, q: Values) -> Named:
    """Costates under the manuscript's names. That of the density at age 0 ends in `_0`."""
    named = {costate: q[state] for state, costate in names.items()}
    return Named(named | ({f"{names['density']}_0": q[NEWBORN]} if "density" in names and NEWBORN in q else {}))


def multipliers_of(problem: Problem, claims: Claims | None) -> dict[str, Constraint]:
    """Each constraint under the name that claims and `derive` give to its multiplier."""
    taken = [*names_of(problem), *(claims.costates.values() if claims else ())]
    return dict(zip(multiplier_names(len(problem.constraints), taken), problem.constraints, strict=True))


def arbitrary_shapes(problem: Problem, claims: Claims) -> dict[str, tuple[int, ...]]:
    shapes = {name: shape_of(indices_of(problem, c)) for name, c in multipliers_of(problem, claims).items()}
    return {name: shapes.get(name, ()) for name in claims.arbitrary}


def _call_each_claim(problem: Problem, claims: Claims, t: Array) -> list[object]:
    t, x, u, p = example_arguments(problem, t)
    shapes = arbitrary_shapes(problem, claims).items()
    p = named_arrays(vars(p) | {k: t**i + np.zeros(shape) for i, (k, shape) in enumerate(shapes, 2)}, problem._groups)
    q = claimed_costates(claims.costates, {name: 2 * x[name] for name in claims.costates} | {NEWBORN: 3 * t})
    return [
        [claim(t, x, u, q, p) for claim in (*claims.adjoint.values(), *claims.controls.values())],
        [claim(t, x, p) for claim in claims.transversality.values()],
        [claim(t, x, u, p) for claim in claims.jacobian.values()],
        [Named(claim(p)) for claim in claims.equilibria.values()],
        claims.R0 and claims.R0(p),
    ]


def stamp_of_claims(problem: Problem, claims: Claims) -> Stamp:
    return Stamp(_call_each_claim, untitled(problem), claims, 0.0)
