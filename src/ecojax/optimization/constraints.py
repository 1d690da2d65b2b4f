"""A problem's constraints as rows `value <= 0` or `value == 0`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.constraint import Constraint
from ecojax.core.named import stack
from ecojax.core.problem import resolve, values_at
from ecojax.simulation.dynamics import AbstractDynamics


class Row(NamedTuple):
    constraint: Constraint
    owner: int
    sign: float
    limit: Any
    equality: bool
    bulges: bool = False


class Rows:
    """The rows that hold along the path, then those that hold at the end.

    Along the path each row is enforced where an interval closes. If any mixes controls with states
    or time the controls are ramps, and each row that reads them is enforced where an interval opens
    too. Two ramps could meet a row at both ends and break it in between, so an inequality is enforced
    once more with their bulge.
    """

    def __init__(self, dynamics: AbstractDynamics) -> None:
        self.dynamics, self.problem = dynamics, dynamics.problem
        rows = [
            Row(constraint, owner, sign, resolve(self.problem, limit), equality)
            for owner, constraint in enumerate(self.problem.constraints)
            for sign, limit, equality in constraint._sides()
        ]
        self.closing = [row for row in rows if row.constraint.kind == "always"]
        reads = [self._reads(row.constraint) for row in self.closing]
        self._reads_controls = np.array([controls for controls, _ in reads], dtype=bool)
        mixed = any(map(all, reads))
        self.opening = [row for row, read in zip(self.closing, reads, strict=True) if mixed and read[0]]
        if len(self.problem.bounds) > 1:
            self.opening += [row._replace(bulges=True) for row in self.opening if not row.equality]
        self.path = self.closing + self.opening
        self.final = [row for row in rows if row.constraint.kind != "always"]
        self.all = self.path + self.final
        self.equality = np.array([row.equality for row in self.all], dtype=bool)

    def limit_controls(self) -> bool:
        return bool(self._reads_controls.any())

    def _reads(self, constraint: Constraint) -> tuple[bool, bool]:
        """Whether a path constraint reads the controls, and whether it reads the states or the time."""
        y = jax.eval_shape(self.dynamics.initial)
        x = jax.eval_shape(self.dynamics.view, 0.0, y)
        u = self.dynamics.named_controls([0.0] * len(self.problem.bounds))

        def quantity(u: Any, t: Any, x: Any) -> Any:
            return constraint.quantity(t, x, u, values_at(self.problem, t))

        jaxpr = jax.make_jaxpr(quantity)(u, 0.0, x).jaxpr
        needed = {id(variable) for variable in jaxpr.outvars}
        for equation in reversed(jaxpr.eqns):
            if any(id(variable) in needed for variable in equation.outvars):
                needed.update(map(id, equation.invars))
        used = [id(variable) in needed for variable in jaxpr.invars]
        return any(used[: len(u)]), any(used[len(u) :])

    def along(self, rows: list[Row], t: Any, y: Array, u: Array, later: Array | None = None) -> Array:
        """`later` is where the controls ramp to."""
        if not rows:
            return jnp.zeros(0)

        def value(row: Row) -> Array:
            @self.dynamics.with_rounded_kinks
            def quantity(t: Array, y: Array, u: Array) -> Array:
                x, named = self.dynamics.view(t, y), self.dynamics.named_controls(u)
                return row.constraint.quantity(t, x, named, values_at(self.problem, t))

            here = quantity(t, y, u)
            if later is None or not row.bulges:
                return row.sign * (here - row.limit)
            bulge = quantity(t, y, (u + later) / 2) - (here + quantity(t, y, later)) / 2
            return row.sign * (here + 4 * bulge - row.limit)

        return stack(map(value, rows))

    def on_opening(self, t: Array, y: Array, u: Array, later: Array) -> Array:
        breakpoints = self.dynamics.breakpoints
        return self.along(self.opening, t if breakpoints is None else t + breakpoints.margin, y, u, later)

    def on_closing(self, t: Array, y: Array, u: Array) -> Array:
        """A limit may jump at this time, or hold at it alone. The states must meet the strictest of the three."""
        breakpoints = self.dynamics.breakpoints
        if breakpoints is None or not self.closing:
            return self.along(self.closing, t, y, u)
        later = jnp.minimum(t + breakpoints.margin, breakpoints.start + breakpoints.horizon)
        values = jax.vmap(lambda t: self.along(self.closing, t, y, u))(jnp.stack([t - breakpoints.margin, t, later]))
        strictest = jnp.argmax(jnp.where(self.equality[: len(self.closing)], jnp.abs(values), values), axis=0)
        return jnp.sum(
            jnp.where(jnp.arange(3)[:, None] == jnp.where(self._reads_controls, 0, strictest), values, 0), axis=0
        )

    def at_end(self, t: Any, y: Array) -> Array:
        totals = [constraint.name for constraint in self.dynamics.totals]

        def quantity(constraint: Constraint) -> Array:
            if constraint.kind == "total":
                return y[self.dynamics.size + 1 + totals.index(constraint.name)]

            def final(t: Array, y: Array) -> Array:
                return constraint.quantity(t, self.dynamics.view(t, y), values_at(self.problem, t))

            return self.dynamics.with_rounded_kinks(final)(t, y)

        return stack(row.sign * (quantity(row.constraint) - row.limit) for row in self.final)

    def watch(self, t: Any, y: Array, u: Array) -> Array:
        """By how much each path row is broken at one point."""
        values = self.along(self.path, t, y, u)
        return jnp.where(self.equality[: len(self.path)], jnp.abs(values), values)

    def violations(self, peaks: Array, t: Any, y: Array) -> Array:
        values = jnp.concatenate([peaks, self.at_end(t, y)])
        return jnp.where(self.equality, jnp.abs(values), jnp.maximum(values, 0))

    def limits(self) -> Array:
        return jnp.abs(stack(row.limit for row in self.all))

    def term_sizes(self, t: Any, y: Array, u: Array, y_sizes: Array, u_sizes: Array) -> Array:
        """How large the terms of each row are, from its derivatives at one point."""

        def values(y: Array, u: Array) -> Array:
            return jnp.concatenate([self.along(self.path, t, y, u), self.at_end(t, y)])

        by_state, by_control = jax.jacrev(values, argnums=(0, 1))(y, u)
        sizes = jnp.sum(jnp.abs(by_state) * y_sizes, axis=1) + jnp.sum(jnp.abs(by_control) * u_sizes, axis=1)
        return jnp.where(jnp.isfinite(sizes), sizes, 0)
