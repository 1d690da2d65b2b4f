"""Optima of problems whose rates or costs jump where a state crosses a threshold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import ecojax as ej

pytestmark = pytest.mark.slow


class Accelerating(ej.Model):
    states, controls = ("x",), ("u",)
    c: float = 1.0

    def rates(self, t, x, u):
        return dict(x=jnp.where(x.x > self.c, 3, 1) + u.u)


ACCELERATING = ej.Problem(
    Accelerating(),
    initial=dict(x=0),
    horizon=2,
    bounds=dict(u=(-0.5, 0.5)),
    running_cost=lambda t, x, u, p: 10 * u.u**2,
    terminal_cost=lambda t, x, p: sum(x.values()),
)


def with_two_levels(c):
    """The costate is constant on each side of the threshold, and so is the best control."""

    def cost(u):
        crossing = c / (1 + u[0])
        return 10 * (u[0] ** 2 * crossing + u[1] ** 2 * (2 - crossing)) + c + (3 + u[1]) * (2 - crossing)

    return minimize(cost, [0, 0], method="Nelder-Mead", tol=1e-12)


def test_the_control_and_the_costate_jump_at_the_crossing():
    best, exact = ej.solve(ACCELERATING), with_two_levels(1)
    assert (best.status, best.cost) == ("converged", pytest.approx(exact.fun, rel=1e-6))
    assert best.controls(np.array([0.5, 1.9])).u == pytest.approx(exact.x, abs=1e-4)
    assert best.costates.x[[0, -1]] == pytest.approx(-20 * exact.x, rel=1e-4)
    assert list(best.states) == ["x"]

    slope = (with_two_levels(1.001).fun - with_two_levels(0.999).fun) / 0.002
    assert ej.sensitivity(best).derivatives.c == pytest.approx(slope, rel=1e-4)
    assert jax.grad(lambda c: ej.solve(ACCELERATING.replace(c=c)).cost)(1.0) == pytest.approx(slope, rel=1e-4)

    swept = ej.sweep(ACCELERATING, dict(c=[0.8, 1.2]), optimize=True)
    assert swept.cost.values == pytest.approx([with_two_levels(c).fun for c in (0.8, 1.2)], rel=1e-5)
    assert min(strategy.cost for strategy in ej.compare(ACCELERATING).strategies) == pytest.approx(exact.fun, rel=1e-5)
    with pytest.raises(ej.InputError, match="threshold"):
        ej.solve_robust(ACCELERATING, dict(c=(0.8, 1.2)))
