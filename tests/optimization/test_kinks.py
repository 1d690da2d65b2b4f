"""Optima that lie on abs, min or max; and what each failure of solve says."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MODELS, REGULATOR

import ecojax as ej


def priced(t, x, u, p):
    return x.x + u.u**2 + p.w * jnp.abs(u.u)


def test_a_price_on_effort_makes_the_control_rest_at_zero():
    # The costate is 2 - t, so u = -max(2 - w - t, 0)/2, and the cost is 2 - (2 - w)^3/12.
    best = ej.solve(REGULATOR.replace(w=0.7, running_cost=priced))
    t = np.linspace(0, 2, 1001)
    assert best.status == "converged"
    assert best.cost == pytest.approx(2 - 1.3**3 / 12, rel=1e-6)
    np.testing.assert_allclose(best.controls(t).u, -np.maximum(1.3 - t, 0) / 2, atol=6.5e-4)


@pytest.mark.slow
def test_the_derivative_of_an_optimum_on_a_kink():
    slope = jax.grad(lambda w: ej.solve(REGULATOR.replace(w=w, running_cost=priced)).cost)(0.7)
    assert slope == pytest.approx(1.3**2 / 4, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("excess", [jax.nn.relu, lambda x: jnp.maximum(x, 0), lambda x: jnp.clip(x, 0, jnp.inf)])
def test_a_state_comes_to_rest_on_a_kink(excess):
    # It falls to 0.5 by time s with u = (t - s)/2, so s = sqrt(2).
    best = ej.solve(REGULATOR.replace(running_cost=lambda t, x, u, p: excess(x.x - 0.5) + u.u**2))
    assert best.status == "converged"
    assert best.cost == pytest.approx(2**1.5 / 6, rel=1e-5)


@pytest.mark.slow
def test_a_kink_in_the_terminal_cost():
    problem = REGULATOR.replace(running_cost=lambda t, x, u, p: u.u**2, terminal_cost=lambda t, x, p: 5 * jnp.abs(x.x))
    best = ej.solve(problem)
    assert best.status == "converged"
    assert best.cost == pytest.approx(0.5, rel=1e-5)


@pytest.mark.slow
def test_a_cost_with_no_lower_limit_is_called_unbounded_and_bounds_cure_it():
    problem = REGULATOR.replace(running_cost=lambda t, x, u, p: x.x)
    assert ej.solve(problem.replace(u=(-np.inf, np.inf))).status == "unbounded"
    assert ej.solve(problem).cost == pytest.approx(-4)


@pytest.mark.parametrize("cap", [1, 7, 20])
def test_the_cap_is_blamed_only_when_it_is_reached(cap):
    capped = ej.solve(ej.load(MODELS / "bryson_denham.toml"), max_iterations=cap)
    assert capped.status == "max_iterations"
    assert capped.iterations == cap
