"""Claims and the truth at one point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.core.claims import Claims
from ecojax.core.named import Named
from ecojax.core.problem import Problem
from ecojax.core.readings import bound_vectors, controls_of, states_of, values_at
from ecojax.core.roster import flat, shaped
from ecojax.verification.calculus import NEWBORN, Calculus, Values, claimed_costates, multipliers_of
from ecojax.verification.points import Points


class Reading(NamedTuple):
    """A claim holds where `claimed == paired + c * costed`, c being the scale of the costates.

    Attributes:
        size: of terms that may have cancelled.
        own: the equation's own costate, which a current-value convention adds a multiple of.
        lag: how much later than the point's own time it was read.
        discounted: what a current-value convention adds to `paired`, since it discounts the advanced terms.
        outwards: for a law that rests on a bound, the sign of a slope of H that keeps it there.
    """

    claimed: Any
    paired: Any
    costed: Any = 0.0
    size: Any = 0.0
    own: Any = 0.0
    lag: Any = 0.0
    discounted: Any = 0.0
    outwards: Any = 0.0


def _like(name: str, claimed: Any, truth: Array) -> Array:
    return jnp.asarray(shaped(f"The claim on '{name}'", claimed, jnp.shape(truth)))


class Measurer:
    def __init__(self, problem: Problem, claims: Claims, point: Points) -> None:
        self.problem, self.claims, self.point = problem.replace(**point.parameters), claims, point
        priced = {
            c.name: point.arbitrary[k] for k, c in multipliers_of(problem, claims).items() if k in point.arbitrary
        }
        self.calculus = Calculus(self.problem, priced)
        self.p = self.calculus.named(vars(values_at(self.problem, point.t)) | point.arbitrary)

    def _arguments(self, q: Values) -> tuple[Named, ...]:
        """The `x`, `u`, `q` and `p` of a claim."""
        costates = claimed_costates(self.claims.costates, q)
        return self.calculus.view(self.point.x), self.calculus.named(self.point.u), costates, self.p

    def _claimed(self, name: str, function: Any, q: Values, like: Array) -> Array:
        return _like(name, function(self.point.t, *self._arguments(q)), like)

    def _at_bounds(self, reading: Reading, is_lowest: Array, is_highest: Array) -> Reading:
        """Where a law was clipped H need not be stationary, but must press it against that bound."""
        outwards = (1.0 * is_lowest - is_highest) * (1 if self.problem.sense == "minimize" else -1)
        return reading._replace(claimed=jnp.where(is_lowest & is_highest, jnp.nan, 0.0), outwards=outwards)

    def _rates_at_rest(self, problem: Problem, x: Values, u: Values) -> list[Array]:
        return list(Calculus(problem).rates(self.problem.start, x, u).values())

    def _truths(self, q: Values) -> dict[str, Reading]:
        """For each state, the right side of its costate's equation."""
        calculus, (t, x, u) = self.calculus, self.point[:3]
        source = calculus.by_state(lambda x: calculus.running(t, x, u), x)
        paired = calculus.by_state(lambda x: calculus.pairing(t, x, u, q), x)
        return {state: Reading(0.0, -paired[state], -source[state], 0.0, q[state]) for state in x}

    def adjoint(self) -> dict[str, Reading]:
        """For each equation: the whole, its source, then the part due to each costate in turn."""
        x, q = self.point.x, self.point.q

        def read(weights: Values) -> dict[str, Reading]:
            weights = weights | ({NEWBORN: weights["density"]} if NEWBORN in q else {})
            some = {name: weights[name] * value for name, value in q.items()}
            truths = self._truths(some)
            return {
                name: truths[state]._replace(claimed=self._claimed(name, self.claims.adjoint[name], some, x[state]))
                for state, name in self.claims.costates.items()
                if name in self.claims.adjoint
            }

        parts = jnp.concatenate([jnp.ones((1, len(x))), jnp.zeros((1, len(x))), jnp.eye(len(x))])
        return jax.vmap(read)(dict(zip(sorted(x), parts.T, strict=True)))

    def transversality(self) -> dict[str, Reading]:
        t, x = self.point[:2]
        slopes = self.calculus.by_state(lambda x: self.calculus.terminal(t, x), x)
        return {
            name: Reading(
                _like(name, self.claims.transversality[name](t, self.calculus.final_view(x), self.p), x[state]),
                0.0,
                slopes[state],
            )
            for state, name in self.claims.costates.items()
            if name in self.claims.transversality
        }

    def controls(self) -> dict[str, Reading]:
        """The slope of H at the claimed control: with the other controls as they are, then as claimed too."""
        calculus, (t, x, u, q) = self.calculus, self.point[:4]
        laws = {name: self._claimed(name, law, q, u[name]) for name, law in self.claims.controls.items()}
        lower, upper = map(controls_of(self.problem).named, bound_vectors(self.problem))

        def read(name: str, others: Values) -> Reading:
            law = laws[name]

            def slopes(place: Array, value: Array) -> Array:
                def parts(value: Array) -> Array:
                    is_here = jnp.arange(law.size).reshape(law.shape) == place
                    moved = others | {name: jnp.where(is_here, value, others[name])}
                    return jnp.stack([calculus.pairing(t, x, moved, q), calculus.running(t, x, moved)])

                return jax.jacfwd(parts)(value)

            def of_entry(place: Array, value: Array) -> tuple[Array, Array]:
                return jax.jvp(lambda value: slopes(place, value), (value,), (value,))

            both, bend = jax.vmap(of_entry)(jnp.arange(law.size), law.ravel())
            reading = Reading(0.0, both[:, 0], both[:, 1], jnp.abs(bend).sum(axis=1))
            return self._at_bounds(reading, (law == lower[name]).ravel(), (law == upper[name]).ravel())

        return {name: jax.tree.map(lambda *both: jnp.stack(both), read(name, u), read(name, u | laws)) for name in laws}

    def jacobian(self) -> dict[str, Reading]:
        """Each entry with the controls as they are, then at zero."""
        t, x, u = self.point[:3]

        def read(share: Array) -> dict[str, Reading]:
            some = {name: share * value for name, value in u.items()}
            slopes = jax.jacfwd(lambda x: self.calculus.rates(t, x, some))(x)
            given = t, self.calculus.named(x), self.calculus.named(some), self.p
            return {
                f"{row},{column}": Reading(_like(row, entry(*given), slopes[row][column]), slopes[row][column])
                for (row, column), entry in self.claims.jacobian.items()
            }

        return jax.vmap(read)(jnp.array([1.0, 0.0])) if self.claims.jacobian else {}

    def equilibria(self) -> dict[str, Reading]:
        """The rates at each claimed point, at zero control and the start time."""
        states, t = states_of(self.problem), self.problem.start
        idle = jax.tree.map(jnp.zeros_like, self.point.u)

        def rates(x: Values, parameters: Values) -> Array:
            return flat(self._rates_at_rest(self.problem.replace(**parameters), x, idle))

        def read(x: Array) -> Reading:
            given = dict(vars(states.named(x))), self.point.parameters
            leaves, structure = jax.tree.flatten(given)

            def term(chosen: Array) -> Array:
                # Uneven weights keep the terms of an array's entries from cancelling.
                uneven = (leaf * (1 + jnp.sin(jnp.arange(leaf.size) ** 2.0).reshape(leaf.shape) / 2) for leaf in leaves)
                way = jax.tree.unflatten(structure, [(k == chosen) * leaf for k, leaf in enumerate(uneven)])
                return jnp.abs(jax.jvp(rates, given, way)[1])

            return Reading(rates(*given), 0.0, 0.0, jnp.nansum(jax.vmap(term)(jnp.arange(len(leaves))), axis=0))

        if not self.claims.equilibria:
            return {}
        points = [Named(formula(values_at(self.problem, t))) for formula in self.claims.equilibria.values()]
        readings = jax.vmap(read)(jnp.stack([states.vector(point[k] for k in states.names) for point in points]))
        return {
            name: jax.tree.map(lambda part, i=i: part[i], readings) for i, name in enumerate(self.claims.equilibria)
        }

    def discount(self) -> Array:
        t, x, u = self.point[:3]
        value, slope = jax.jvp(lambda t: self.calculus.running(t, x, u), (t,), (jnp.ones(()),))
        return -slope / value

    def everything(self) -> tuple[dict[str, dict[str, Reading]], Array]:
        readings = dict(
            adjoint=self.adjoint(),
            transversality=self.transversality(),
            control=self.controls(),
            equilibrium=self.equilibria(),
            jacobian=self.jacobian(),
        )
        return readings, self.discount()
