"""An ODE model at constant controls, as a vector field."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.errors import InputError, require_between
from ecojax.core.model import at_time
from ecojax.core.named import label, stack
from ecojax.core.problem import (
    Problem,
    constant_controls,
    horizon_range,
    initial_vector,
    require_problem,
    untitled,
)
from ecojax.core.values import is_traced
from ecojax.simulation.choose import require_ode
from ecojax.simulation.ode import OdeDynamics

_AVERAGED_TIMES = 360


class Field(NamedTuple):
    """The rates, averaged over `offsets` from the start time."""

    problem: Problem
    offsets: Any

    def _mean(self, terms: Any, x: Array) -> Array:
        model = self.problem.model
        named = label(model.states, jnp.unstack(x)), label(model.controls, constant_controls(self.problem))
        return jnp.mean(jax.vmap(lambda t: stack(terms(t, *named)))(self.problem.start + self.offsets), axis=0)

    def rates(self, x: Array) -> Array:
        return self._mean(OdeDynamics(self.problem).model_rates, x)

    def infections(self, x: Array) -> Array:
        def terms(t: Any, *named: Any) -> list[Any]:
            given = at_time(self.problem.model, t).infections(t, *named)
            return [given.get(name, 0.0) for name in self.problem.model.states]

        return self._mean(terms, x)

    def scales(self) -> Array:
        x = jnp.abs(initial_vector(self.problem))
        return jax.lax.stop_gradient(jnp.where(x > 0, x, jnp.where(x.any(), x.max(), 1.0)))

    def probes(self, count: int) -> Array:
        return self.scales() * np.exp(np.random.default_rng(0).uniform(-2, 0, (count, len(self.problem.initial))))

    def conserved(self) -> Array:
        """Rows `w` for which `w . x` never changes, padded with rows of zeros."""
        rates = jax.lax.stop_gradient(jax.vmap(self.rates)(self.probes(4 * len(self.problem.initial) + 8)))
        rates = jnp.where(jnp.isfinite(rates).all(axis=1, keepdims=True), rates, 0)
        sizes = jnp.linalg.norm(rates, axis=0)
        sizes = jnp.where(sizes > 0, sizes, 1)
        _, strengths, ways = jnp.linalg.svd(rates / sizes, full_matrices=False)
        rows = jnp.where(jnp.abs(ways) > jnp.finfo(float).eps ** 0.6, ways, 0) / sizes
        rows /= jnp.linalg.norm(rows, axis=1, keepdims=True)
        return jnp.where(((strengths < 1e3 * jnp.finfo(float).eps) & rates.any())[:, None], rows, 0)


@jax.jit
def depends_on_time(problem: Problem) -> Array:
    span = 1.0 if problem.horizon is None else horizon_range(problem)[1]
    offsets = span * np.concatenate([[0], np.random.default_rng(0).uniform(size=200), 1.37 * 2.0 ** np.arange(12)])
    x = Field(problem, offsets).probes(1)[0]
    rates = jax.vmap(lambda offset: Field(problem, offset[None]).rates(x))(offsets)
    return jnp.any(jnp.abs(rates - rates[0]) > 100 * jnp.finfo(float).eps * jnp.abs(rates[0]))


def field_of(problem: Problem, average: bool | float, what: str) -> Field:
    """`average` is True for the mean over the horizon, or the length of time to average over."""
    require_problem(problem, horizon=average is True)
    require_ode(problem, what, "For it there are reproduction_number and growth_rate, which simulate also prints.")
    problem = untitled(problem)
    if average is not False:
        span = horizon_range(problem)[1] if average is True else require_between("average", average, 1e-300, 1e300)
        return Field(problem, span * (np.arange(_AVERAGED_TIMES) + 0.5) / _AVERAGED_TIMES)
    if not is_traced(problem) and not is_traced(varies := depends_on_time(problem)) and varies:
        raise InputError(
            f"{what} needs a model that does not depend on time, and this one does. Set its forcing to 0, or ask "
            "for its time average: --average PERIOD on the command line, average=PERIOD in Python."
        )
    return Field(problem, np.zeros(1))
