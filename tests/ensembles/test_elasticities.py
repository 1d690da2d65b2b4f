"""Each member's elasticities, against closed forms."""

import numpy as np
import pytest
from helpers import answer, model_file

import ecojax as ej

DECAY = """
    states = {{ x = 2 }}
    parameters = {{ k = 0.5, price = 3, day = 1.5, idle = 0 }}
    equations = {{ x = "{rate}" }}
    problem = {{ horizon = 4, terminal = "price*x^2 + idle" }}
"""
RATES = np.array([0.1, 0.5, 1.2])


def test_those_of_a_simulated_cost(tmp_path):
    path = model_file(tmp_path, DECAY.format(rate="-k*x + 0*day"))
    runs = ej.sweep(ej.load(path), dict(k=list(RATES)), outputs=["cost", "elasticities"])
    assert runs.elasticity_k.values == pytest.approx(-8 * RATES, rel=1e-5)
    for name, power in dict(x=2, price=1, day=0, idle=0).items():
        assert runs[f"elasticity_{name}"].values == pytest.approx(power, abs=1e-9)


@pytest.mark.slow
def test_those_in_the_time_of_a_jump_and_in_the_command(tmp_path):
    path = model_file(tmp_path, DECAY.format(rate="if(t > day, -k*x, 0)"))
    runs = ej.sweep(ej.load(path), dict(k=list(RATES)), outputs=["elasticities"])
    assert runs.elasticity_day.values == pytest.approx(3 * RATES, rel=1e-5)
    found = answer("sweep", path, "--vary", "k=0.1:1", "--samples", "16", "--outputs", "elasticities")
    assert found["outputs"]["elasticity_x"]["median"] == pytest.approx(2)


@pytest.mark.slow
def test_those_of_arrays_over_groups(tmp_path):
    text = """
        indices = { i = ["north", "south"] }
        states = { "x[i]" = [1, 3] }
        parameters = { "k[i]" = [0.2, 0.4], speed = 1 }
        equations = { "x[i]" = "-speed*k[i]*x[i]" }
        problem = { horizon = 2, terminal = "sum(i, x[i])" }
    """
    runs = ej.sweep(ej.load(model_file(tmp_path, text)), dict(speed=list(RATES)), outputs=["elasticities"])
    exponents = -2 * np.outer(RATES, [0.2, 0.4])
    shares = [1, 3] * np.exp(exponents) / (np.exp(exponents) @ [1, 3])[:, None]
    assert runs.elasticity_k.sel(i=["north", "south"]).values == pytest.approx(shares * exponents, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("limits", ["", 'constraints = { always = ["x >= least"] }'])
def test_those_of_an_optimal_cost(tmp_path, limits):
    text = f"""
        states = {{ x = 1 }}
        controls = {{ u = [-5, 5] }}
        parameters = {{ w = 1, least = 0.8 }}
        equations = {{ x = "u" }}
        problem = {{ horizon = 2, running = "x^2 + w*u^2 + 0*least" }}
        {limits}
    """
    problem, roots = ej.load(model_file(tmp_path, text)), np.sqrt(RATES)
    runs = ej.sweep(problem, dict(w=list(RATES)), optimize=True, outputs=["cost", "elasticities"])
    if not limits:
        # The optimal cost is r tanh(2/r), where r is the root of w.
        assert runs.elasticity_w.values == pytest.approx(0.5 - 2 / (roots * np.sinh(4 / roots)), rel=1e-3)
    # Doubling the state and its limit doubles the control.
    assert (runs.elasticity_x + runs.elasticity_least).values == pytest.approx(2, rel=1e-3)
    alone = ej.sensitivity(problem.replace(w=RATES[1])).elasticities
    assert runs.elasticity_least.values[1] == pytest.approx(alone.least, rel=1e-3)
