"""The parts of a problem's Hamiltonian and their derivatives, by autodiff."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ecojax.core.claims import Claims, Functions
from ecojax.core.constraint import Constraint
from ecojax.core.groups import shape_of
from ecojax.core.model import at_time
from ecojax.core.moments import FinalStates
from ecojax.core.named import Named
from ecojax.core.past import has_delays
from ecojax.core.problem import Problem
from ecojax.core.readings import controls_of, idle_controls, indices_of, values_at
from ecojax.core.roster import named_arrays, shaped
from ecojax.core.stamping import example_arguments, untitled
from ecojax.systems.age import max_age
from ecojax.systems.choose import equations_of, is_age_structured
from ecojax.tracing.stamps import Stamp
from ecojax.verification.stages import Stages, names_of_multipliers, new_values

Values = dict[str, Array]
NEWBORN = "newborn"


class Calculus:
    """H = running + pairing. States `x` and costates `q` are dicts under the states' names.

    An age-structured model adds the array "density" to both, and to `q` its value at age 0,
    "newborn". The density's costate equation gives its derivative along a characteristic.
    A constraint that has one of the `multipliers`, under its name, is priced into the running or the terminal cost.
    """

    def __init__(self, problem: Problem, multipliers: Mapping[str, Array] | None = None) -> None:
        self.problem, self.system = problem, equations_of(problem)
        self.aged, self.multipliers = is_age_structured(problem), multipliers or {}
        self.stages = Stages(problem)

    def named(self, values: Values) -> Named:
        return named_arrays(values, self.problem._groups)

    def _priced(self, counts: Callable[[Constraint], bool], *arguments: object) -> Array | float:
        chosen = [c for c in self.problem.constraints if c.name in self.multipliers and counts(c)]
        return sum(jnp.sum(self.multipliers[c.name] * self.system.quantity(c, *arguments)) for c in chosen)

    def _without_amounts(self, u: Values, pulse: int | None) -> Named:
        return self.named(u | {name: jnp.zeros_like(u[name]) for name in self.stages.absent(pulse)})

    def _width(self, x: Values) -> Array:
        return max_age(self.problem) / x["density"].size

    def view(self, x: Values) -> Named:
        if not self.aged:
            return self.named(x)
        width = self._width(x)
        ages = (jnp.arange(x["density"].size) + 0.5) * width
        return Named(x | dict(ages=ages, population=width * x["density"].sum(), integral=lambda v: width * jnp.sum(v)))

    def running(self, t: Any, x: Values, u: Values) -> Array:
        given = t, self.view(x), self._without_amounts(u, None), values_at(self.problem, t)
        priced = self._priced(self.stages.is_integrated, *given)
        return jnp.asarray(self.system.integrands(t, self.view(x), self.named(u))[0] + priced)

    def final_view(self, x: Values) -> Named:
        return with_earlier_states(self.view(x)) if self.stages.roles.moments else self.view(x)

    def terminal(self, t: Any, x: Values) -> Array:
        cost, view, p = self.problem.terminal_cost, self.final_view(x), values_at(self.problem, t)
        priced = self._priced(lambda c: c.kind == "final", t, view, p)
        if self.stages.is_stepwise:
            idle = controls_of(self.problem).named(idle_controls(self.problem))
            priced += self._priced(lambda c: c.kind != "final" and self.stages.is_at_the_end(c), t, view, idle, p)
        return jnp.asarray((0.0 if cost is None else cost(t, view, p)) + priced, dtype=float)

    def rates(self, t: Any, x: Values, u: Values) -> Values:
        return dict(
            zip(self.problem.model.states, self.system.model_rates(t, self.view(x), self.named(u)), strict=True)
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


class PulseCalculus(Calculus):
    """For one pulse: its cost stands for the running cost, and its new states for the rates."""

    def __init__(self, problem: Problem, multipliers: Mapping[str, Array], pulse: int) -> None:
        super().__init__(problem, multipliers)
        self.pulse = pulse

    def running(self, t: Any, x: Values, u: Values) -> Array:
        own, view, p = self.problem.pulses[self.pulse], self.view(x), values_at(self.problem, t)
        cost = shaped(f"The cost of '{own.name}'", own.cost(t, view, self.named(u), p) if own.cost else 0.0, ())
        is_here = functools.partial(self.stages.is_at, self.pulse)
        summed = self._priced(is_here, t, view, self._without_amounts(u, self.pulse), p)
        between = t, view, self._without_amounts(u, None), p
        return cost + summed - self._priced(lambda c: is_here(c) and self.stages.is_integrated(c), *between)

    def rates(self, t: Any, x: Values, u: Values) -> Values:
        new = new_values(self.problem.pulses[self.pulse], t, self.view(x), self.named(u), values_at(self.problem, t))
        return {name: shaped(f"The new value of '{name}'", new.get(name, x[name]), x[name].shape) for name in x}


def with_earlier_states(final: Named) -> FinalStates:
    """Arbitrary ones, which differ from time to time and which no derivative in the final states reaches."""

    def recall(time: ArrayLike) -> Named:
        leaves, structure = jax.tree.flatten(jax.lax.stop_gradient(final))
        return jax.tree.unflatten(structure, [x * jnp.exp(jnp.sin(time + k) / 2) for k, x in enumerate(leaves, 1)])

    return FinalStates(final, recall)


def claimed_costates(names: Any, q: Values) -> Named:
    """Costates under the manuscript's names. That of the density at age 0 ends in `_0`."""
    named = {costate: q[state] for state, costate in names.items()}
    return Named(named | ({f"{names['density']}_0": q[NEWBORN]} if "density" in names and NEWBORN in q else {}))


def multipliers_of(problem: Problem, claims: Claims | None) -> dict[str, Constraint]:
    """Each constraint under the name that claims and `derive` give to its multiplier."""
    return dict(zip(names_of_multipliers(problem, claims).constraints, problem.constraints, strict=True))


def arbitrary_shapes(problem: Problem, claims: Claims) -> dict[str, tuple[int, ...]]:
    shapes = {name: shape_of(indices_of(problem, c)) for name, c in multipliers_of(problem, claims).items()}
    return {name: shapes.get(name, ()) for name in claims.arbitrary}


def _each(given: Callable[..., ArrayLike] | Functions) -> Iterable[Callable[..., ArrayLike]]:
    return given.values() if isinstance(given, Mapping) else [given]


def _call_each_claim(problem: Problem, claims: Claims, t: Array) -> list[object]:
    t, x, u, p = example_arguments(problem, t)
    shapes = arbitrary_shapes(problem, claims).items()
    p = named_arrays(vars(p) | {k: t**i + np.zeros(shape) for i, (k, shape) in enumerate(shapes, 2)}, problem._groups)
    q = claimed_costates(claims.costates, {name: 2 * x[name] for name in claims.costates} | {NEWBORN: 3 * t})
    final = with_earlier_states(x) if Stages(problem).roles.moments else x
    given = [with_earlier_states(named) if has_delays(problem) else named for named in (x, u, q, p)]
    return [
        [claim(t, *given) for claim in (*claims.adjoint.values(), *claims.controls.values())],
        [claim(t, x, u, q, p) for given in claims.jumps.values() for claim in _each(given)],
        [claim(t, final, p) for claim in claims.transversality.values()],
        [claim(t, x, u, p) for claim in claims.jacobian.values()],
        [Named(claim(p)) for claim in claims.equilibria.values()],
        claims.R0 and claims.R0(p),
    ]


def stamp_of_claims(problem: Problem, claims: Claims) -> Stamp:
    return Stamp(_call_each_claim, untitled(problem), claims, 0.0)
