"""Claims and the truth at one point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.core.claims import Claims
from ecojax.core.named import Named, stack
from ecojax.core.problem import Problem, bound_vectors, values_at
from ecojax.verification.calculus import NEWBORN, Calculus, Values, claimed_costates
from ecojax.verification.points import Points


class Reading(NamedTuple):
    """A claim holds where `claimed == paired + c * costed`, c being the scale of the costates.

    Attributes:
        size: of terms that may have cancelled.
        own: the equation's own costate, which a current-value convention adds a multiple of.
    """

    claimed: Any
    paired: Any
    costed: Any = 0.0
    size: Any = 0.0
    own: Any = 0.0


class Measurer:
    def __init__(self, problem: Problem, claims: Claims, point: Points) -> None:
        self.problem, self.claims, self.point = problem.replace(**point.parameters), claims, point
        self.calculus = Calculus(self.problem)
        self.p = Named(vars(values_at(self.problem, point.t)) | point.arbitrary)

    def _claimed(self, function: Any, q: Values) -> Array:
        t, x, u = self.point[:3]
        return jnp.asarray(
            function(t, self.calculus.view(x), Named(u), claimed_costates(self.claims.costates, q), self.p),
            float,
        )

    def adjoint(self) -> dict[str, Reading]:
        """For each equation: the whole, its source, then the part due to each costate in turn."""
        calculus, (t, x, u, q) = self.calculus, self.point[:4]
        source = calculus.by_state(lambda x: calculus.running(t, x, u), x)

        def read(weights: Values) -> dict[str, Reading]:
            weights = weights | ({NEWBORN: weights["density"]} if NEWBORN in q else {})
            some = {name: weights[name] * value for name, value in q.items()}
            paired = calculus.by_state(lambda x: calculus.pairing(t, x, u, some), x)
            return {
                name: Reading(
                    self._claimed(self.claims.adjoint[name], some),
                    -paired[state],
                    -source[state],
                    0.0,
                    some[state],
                )
                for state, name in self.claims.costates.items()
                if name in self.claims.adjoint
            }

        parts = jnp.concatenate([jnp.ones((1, len(x))), jnp.zeros((1, len(x))), jnp.eye(len(x))])
        return jax.vmap(read)(dict(zip(sorted(x), parts.T, strict=True)))

    def transversality(self) -> dict[str, Reading]:
        t, x = self.point[:2]
        slopes = self.calculus.by_state(lambda x: self.calculus.terminal(t, x), x)
        return {
            name: Reading(self.claims.transversality[name](t, self.calculus.view(x), self.p), 0.0, slopes[state])
            for state, name in self.claims.costates.items()
            if name in self.claims.transversality
        }

    def controls(self) -> dict[str, Reading]:
        """The slope of H at the claimed control: with the other controls as they are, then as claimed too."""
        calculus, (t, x, u, q) = self.calculus, self.point[:4]
        laws = {name: self._claimed(law, q) for name, law in self.claims.controls.items()}
        bounds = dict(zip(self.problem.bounds, zip(*bound_vectors(self.problem), strict=True), strict=True))

        def read(name: str, at: Values) -> Reading:
            def slopes(value: Array) -> Array:
                def parts(value: Array) -> Array:
                    moved = at | {name: value}
                    return jnp.stack([calculus.pairing(t, x, moved, q), calculus.running(t, x, moved)])

                return jax.jacfwd(parts)(value)

            (paired, costed), bend = jax.jvp(slopes, (at[name],), (at[name],))
            # Where a law was clipped, H need not be stationary.
            clipped = (at[name] == bounds[name][0]) | (at[name] == bounds[name][1])
            return Reading(jnp.where(clipped, jnp.nan, 0.0), paired, costed, jnp.abs(bend).sum())

        return {
            name: jax.tree.map(lambda *both: jnp.stack(both), read(name, u | {name: law}), read(name, u | laws))
            for name, law in laws.items()
        }

    def jacobian(self) -> dict[str, Reading]:
        """Each entry with the controls as they are, then at zero."""
        t, x, u = self.point[:3]

        def read(share: Array) -> dict[str, Reading]:
            some = {name: share * value for name, value in u.items()}
            slopes = jax.jacfwd(lambda x: self.calculus.rates(t, x, some))(x)
            return {
                f"{row},{column}": Reading(entry(t, Named(x), Named(some), self.p), slopes[row][column])
                for (row, column), entry in self.claims.jacobian.items()
            }

        return jax.vmap(read)(jnp.array([1.0, 0.0])) if self.claims.jacobian else {}

    def equilibria(self) -> dict[str, Reading]:
        """The rates at each claimed point, at zero control and the start time."""
        states, t = self.problem.model.states, self.problem.start
        idle = dict.fromkeys(self.point.u, jnp.zeros(()))

        def rates(x: Array, parameters: Values) -> Array:
            calculus = Calculus(self.problem.replace(**parameters))
            return stack(calculus.rates(t, dict(zip(states, x, strict=True)), idle).values())

        def read(x: Array) -> Reading:
            given = x, self.point.parameters
            slopes = jax.tree.leaves(jax.jacfwd(rates, argnums=(0, 1))(*given))
            terms = [
                jnp.abs(s * v).reshape(x.size, -1).sum(1) for s, v in zip(slopes, jax.tree.leaves(given), strict=True)
            ]
            return Reading(rates(*given), 0.0, 0.0, jnp.nansum(jnp.stack(terms), axis=0))

        if not self.claims.equilibria:
            return {}
        points = [Named(formula(values_at(self.problem, t))) for formula in self.claims.equilibria.values()]
        readings = jax.vmap(read)(jnp.stack([stack(point[name] for name in states) for point in points]))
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
