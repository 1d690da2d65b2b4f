"""The net reproduction number and the Euler-Lotka growth rate of an age-structured model."""

from typing import Any

import jax
import jax.numpy as jnp
import optimistix as optx
from jax import Array

from ecojax.core.model import at_time
from ecojax.core.problem import Problem
from ecojax.core.readings import constant_controls
from ecojax.simulation.age import AgeDynamics, over_ages
from ecojax.simulation.kernels import compiled
from ecojax.simulation.precision import epsilon

_CELLS = 20_000


def _maternity(problem: Problem) -> tuple[Array, Array]:
    """The ages, and the offspring that a newborn can expect to have around each, in a sparse population."""
    dynamics = AgeDynamics(problem, cells=_CELLS)
    t, y = problem.start, dynamics.initial()
    x = dynamics.view(t, jnp.where(jnp.arange(y.size) < dynamics.cohorts, 0, y))
    model: Any = at_time(problem.model, t)
    u = dynamics.named_controls(constant_controls(problem))
    hazard = (dynamics.width * over_ages("mortality", model.mortality(x.ages, t, x, u), x.ages))[1:]
    fertility = over_ages("fertility", model.fertility(x.ages, t, x, u), x.ages)[1:]
    return x.ages[1:], dynamics.width * fertility * jnp.exp(hazard / 2 - jnp.cumsum(hazard))


@compiled
def net_reproduction(problem: Problem) -> Array:
    return jnp.sum(_maternity(problem)[1])


@compiled
def euler_lotka(problem: Problem) -> Array:
    ages, offspring = _maternity(problem)
    # The logarithm of the Euler-Lotka sum is convex and falls, so Newton's method cannot miss its root.
    root: Any = optx.root_find(
        lambda rate, offspring: jax.nn.logsumexp(-rate * ages, b=offspring),
        optx.Newton(rtol=epsilon() ** 0.6, atol=epsilon() ** 0.6),
        jnp.zeros(()),
        offspring,
        throw=False,
    )
    return jnp.where(
        offspring.sum() == 0, -jnp.inf, jnp.where(root.result == optx.RESULTS.successful, root.value, jnp.nan)
    )
