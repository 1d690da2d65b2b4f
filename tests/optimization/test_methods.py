"""Optimisers and adjoints that the user brings."""

import diffrax
import jax
import numpy as np
import optax
import pytest
from helpers import GROWTH, MODELS, REGULATOR, logistic

import ecojax as ej


@pytest.mark.slow
def test_lbfgs_converges_with_a_bound_active():
    # The costate is 2 - t, so u = max(t/2 - 1, -1/2), and the cost is 2 - 1/2 - 1/12.
    problem = REGULATOR.replace(u=(-0.5, 3), running_cost=lambda t, x, u, p: x.x + u.u**2)
    best = ej.solve(problem, optimizer=optax.lbfgs(), max_iterations=200)
    assert best.status == "converged"
    assert best.cost == pytest.approx(17 / 12, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "cost"), [("tuberculosis", 5152.0731), ("lockdown_budget", 0.5949058)])
def test_lbfgs_solves_examples_with_active_bounds(name, cost):
    best = ej.solve(ej.load(MODELS / f"{name}.toml"), optimizer=optax.lbfgs())
    assert best.status == "converged"
    assert best.cost == pytest.approx(cost, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_the_direct_adjoint_works_in_both_modes(derivative):
    slope = derivative(lambda r: ej.cost(GROWTH.replace(r=r), adjoint=diffrax.DirectAdjoint()))(1.0)
    assert slope == pytest.approx(4.5 * np.exp(-5) * logistic(5) ** 2, rel=1e-7)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        (dict(adjoint=diffrax.BacksolveAdjoint()), "backwards"),
        (dict(adjoint=diffrax.ImplicitAdjoint()), "steady state"),
        (dict(adjoint=diffrax.ForwardMode), "instance of a diffrax adjoint"),
        (dict(solver="Tsit5"), "instance of a diffrax solver"),
    ],
)
def test_a_method_that_cannot_work_is_refused_with_the_reason(options, reason):
    with pytest.raises(ej.InputError, match=reason):
        ej.simulate(GROWTH, **options)
