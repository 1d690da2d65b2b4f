"""Claims and the truth at one point of a path, for a model with delays."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ecojax.core.claims import Claims
from ecojax.core.errors import InputError
from ecojax.core.moments import FinalStates
from ecojax.core.named import Named
from ecojax.core.past import Earlier, Recalling, at_rest, timed_parameters
from ecojax.core.problem import Problem
from ecojax.core.readings import values_at
from ecojax.expressions.tree import Call, names_in, nodes_in
from ecojax.verification.calculus import Calculus, Values, claimed_costates, multipliers_of
from ecojax.verification.measure import Measurer, Reading
from ecojax.verification.paths import Wave
from ecojax.verification.points import Points


def _moved(values: Values, waves: Mapping[str, Wave], elapsed: Array) -> Values:
    return {k: value + (waves[k].other - value) * jnp.abs(waves[k].at(elapsed)) for k, value in values.items()}


def _scaled(values: Values, waves: Mapping[str, Wave], elapsed: Array) -> Values:
    """In proportion, so that a costate that is left out is 0 at every time."""
    return {k: value * (1 + 3 * waves[k].at(elapsed)) for k, value in values.items()}


class DelayCalculus(Calculus):
    """`running` and `pairing` sum over all the times at which H reads the point's own states and controls.

    Their derivatives are then those of the integral of H, with the advanced terms.

    Args:
        names: for each priced constraint, the name of its multiplier.
    """

    def __init__(self, problem: Problem, point: Points, names: Mapping[str, str]) -> None:
        super().__init__(problem, {constraint: point.arbitrary[name] for constraint, name in names.items()})
        self.point, self.paths, self.names = point, point.paths, names

    def arbitrary(self, elapsed: Array) -> Values:
        """Of the multipliers only those of path constraints vary in time."""
        varying = [self.names[c.name] for c in self.problem.constraints if c.kind == "always" and c.name in self.names]
        given = self.point.arbitrary
        return given | _scaled({name: given[name] for name in varying}, self.paths.arbitrary, elapsed)

    def _summed(self, part: Callable[[Array, Array, Named, Named], Array], t: Array, x: Values, u: Values) -> Array:
        """`part` is of the shift, the shifted time, and the states and controls then."""
        paths = self.paths

        def shifted(shift: Array) -> Array:
            time = t + paths.clock * shift

            def recalling(now: Values, own: Values, waves: Mapping[str, Wave], timed: Named | None = None) -> Named:
                def row(lag: Array) -> Values:
                    other = _moved(own, waves, shift - lag)
                    return {name: jnp.where(lag == shift, now[name], other[name]) for name in now}

                earlier = Earlier(time - paths.lags, Named(jax.vmap(row)(paths.lags)), timed)
                return Recalling(self.named(row(paths.lags[0])), earlier)

            states = recalling(x, self.point.x, paths.x, timed_parameters(self.problem))
            return part(shift, time, states, recalling(u, self.point.u, paths.u))

        # Beyond the end the model may be undefined, and no weight would remove that NaN.
        return paths.weights @ jax.vmap(shifted)(jnp.where(paths.weights == 0, 0, paths.lags))

    def running(self, t: Array, x: Values, u: Values) -> Array:
        priced = [c for c in self.problem.constraints if c.name in self.names and c.kind != "final"]

        def part(shift: Array, time: Array, x: Named, u: Named) -> Array:
            multipliers, given = self.arbitrary(shift), (time, x, u, values_at(self.problem, time))
            prices = (jnp.sum(multipliers[self.names[c.name]] * self.system.quantity(c, *given)) for c in priced)
            return jnp.asarray(self.system.integrands(time, x, u)[0] + sum(prices), dtype=float)

        return self._summed(part, t, x, u)

    def pairing(self, t: Array, x: Values, u: Values, q: Values) -> Array:
        def part(shift: Array, time: Array, x: Named, u: Named) -> Array:
            costates = _scaled(q, self.paths.q, shift)
            rates = zip(self.problem.model.states, self.system.model_rates(time, x, u), strict=True)
            return jnp.asarray(sum(jnp.sum(costates[name] * rate) for name, rate in rates), dtype=float)

        return self._summed(part, t, x, u)


def _starts_on_a_history(problem: Problem) -> bool:
    """That of a definition stands in a file's equations, as a comparison of an earlier time with the start."""
    if (formula := getattr(problem.model, "equations", None)) is None or not hasattr(formula, "definitions"):
        return False
    nodes = (node for tree in (*formula.trees.values(), *formula.definitions.values()) for node in nodes_in(tree))
    sides = (node.arguments[0] for node in nodes if isinstance(node, Call) and node.function == "<")
    return any(isinstance(side, Call) and side.function == "+" and "t" in names_in(side) for side in sides)


class DelayMeasurer(Measurer):
    calculus: DelayCalculus

    def __init__(self, problem: Problem, claims: Claims, point: Points) -> None:
        super().__init__(problem, claims, point)
        names = {c.name: name for name, c in multipliers_of(problem, claims).items() if name in point.arbitrary}
        self.calculus = DelayCalculus(self.problem, point, names)

    def _arguments(self, q: Values) -> tuple[Named, ...]:
        (t, x, u), paths, calculus = self.point[:3], self.point.paths, self.calculus

        def at_any_time(now: Named, later: Callable[[Array], Named]) -> Named:
            def recall(time: ArrayLike) -> Named:
                if jnp.ndim(time):
                    raise InputError("A claim reads one other time at once. For several lags, make a call for each.")
                return later(time - t)

            return FinalStates(now, recall)

        def costates(elapsed: Array) -> Named:
            return claimed_costates(self.claims.costates, _scaled(q, paths.q, elapsed))

        def parameters(elapsed: Array) -> Named:
            return calculus.named(vars(values_at(self.problem, t + elapsed)) | calculus.arbitrary(elapsed))

        return (
            at_any_time(calculus.named(x), lambda elapsed: calculus.named(_moved(x, paths.x, elapsed))),
            at_any_time(calculus.named(u), lambda elapsed: calculus.named(_moved(u, paths.u, elapsed))),
            at_any_time(claimed_costates(self.claims.costates, q), costates),
            at_any_time(self.p, parameters),
        )

    def _rates_at_rest(self, problem: Problem, x: Values, u: Values) -> list[Array]:
        calculus = Calculus(problem)
        t = problem.start + (2 * self.point.paths.lags.max() if _starts_on_a_history(problem) else 0)
        return list(calculus.system.model_rates(t, *at_rest(problem, calculus.named(x), calculus.named(u))))

    def adjoint(self) -> dict[str, Reading]:
        return super().adjoint() if self.claims.adjoint else {}

    def transversality(self) -> dict[str, Reading]:
        return super().transversality() if self.claims.transversality else {}

    def discount(self) -> Array:
        (t, x, u), calculus = self.point[:3], self.calculus
        resting = at_rest(self.problem, calculus.named(x), calculus.named(u))
        value, slope = jax.jvp(lambda t: calculus.system.integrands(t, *resting)[0], (t,), (jnp.ones(()),))
        return -slope / value
