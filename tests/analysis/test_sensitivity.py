import jax
import numpy as np
import pytest
from helpers import GROWTH, MODELS, REGULATOR, logistic

import ecojax as ej


def optimum(w=1.0, x=1.0):
    return x**2 * np.sqrt(w) * np.tanh(2 / np.sqrt(w))


SLOPE = (optimum(1 + 1e-6) - optimum(1 - 1e-6)) / 2e-6


def test_the_envelope_theorem_matches_the_closed_form_and_jax_grad():
    found = ej.sensitivity(REGULATOR)
    assert found.derivatives.w == pytest.approx(SLOPE, rel=1e-4)
    assert found.elasticities.x == pytest.approx(2, rel=1e-6)
    assert jax.grad(lambda w: ej.solve(REGULATOR.replace(w=w)).cost)(1.0) == pytest.approx(
        found.derivatives.w, rel=1e-8
    )


@pytest.mark.slow
def test_the_optimal_control_is_differentiable_with_some_of_it_on_a_bound():
    def controls(lowest):
        return ej.solve(REGULATOR.replace(u=(lowest, 3)), intervals=20, starts=1, tolerance=1e-7).controls.u

    slopes = jax.jacfwd(controls)(-0.5)
    np.testing.assert_allclose(slopes, (controls(-0.4999) - controls(-0.5001)) / 2e-4, atol=2e-3)
    assert slopes[0] == pytest.approx(1)
    assert slopes[12] < 0


def test_an_unconverged_solve_has_no_derivative():
    assert np.isnan(jax.grad(lambda w: ej.solve(REGULATOR.replace(w=w), max_iterations=2).cost)(1.0))
    assert np.isnan(ej.sensitivity(REGULATOR, max_iterations=2).derivatives.w)


@pytest.mark.slow
def test_multipliers_enter_the_derivatives():
    # The cost is 4/(9 wall), and the first push -2/(3 wall).
    problem = ej.load(MODELS / "bryson_denham.toml")
    assert ej.sensitivity(problem).elasticities.wall == pytest.approx(-1, rel=2e-3)
    assert jax.grad(lambda wall: ej.solve(problem.replace(wall=wall)).controls.push[0])(1 / 9) == pytest.approx(
        54, rel=0.03
    )


@pytest.mark.slow
def test_trajectory_sensitivities():
    found = ej.sensitivity(GROWTH, of="states")
    exact = (logistic(found.time, K=10 + 1e-5) - logistic(found.time, K=10 - 1e-5)) / 2e-5
    np.testing.assert_allclose(found.n.sel(name="K"), exact, atol=1e-6)


@pytest.mark.slow
def test_robust_control_matches_the_closed_form_and_beats_the_nominal_schedule():
    # The cost is quadratic in the start, so the mean's optimum is that of the mean start.
    robust = ej.solve_robust(REGULATOR, dict(x=(1, 3)), samples=16)
    assert robust.status == "converged"
    assert robust.fresh_risk == pytest.approx(optimum(x=2) + 2 / 3, rel=1e-3)
    assert robust.fresh_risk < 0.9 * robust.nominal_risk
    # The worst quarter of the starts, from 2.5 to 3, stays the worst.
    cautious = ej.solve_robust(REGULATOR.replace(w=4), dict(x=(1, 3)), samples=16, cvar=0.75)
    assert cautious.status == "converged"
    assert cautious.fresh_risk == pytest.approx(optimum(w=4, x=2.75) + 2 / 48, rel=2e-3)
    assert "worst 25% of 16 members" in str(cautious)
    # A grid has no fresh members, and its gain is on its own.
    listed = ej.solve_robust(REGULATOR, dict(x=[1, 3]))
    assert float(str(listed).partition("gain")[2]) == pytest.approx(2 - optimum(), rel=5e-3)


def test_second_derivatives_are_refused_and_not_given_wrongly():
    with pytest.raises(ej.InputError, match="first derivatives only"):
        jax.hessian(lambda w: ej.solve(REGULATOR.replace(w=w)).cost)(1.0)
    with pytest.raises(ej.InputError, match="first derivatives only"):
        jax.hessian(lambda c: ej.reproduction_number(ej.load("rahmani2020/ii").replace(c=c)))(0.5)
