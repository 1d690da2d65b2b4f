"""Each test runs in its own process, since the precision is chosen when JAX starts."""

import os
import subprocess
import sys

import pytest
from helpers import ROOT

pytestmark = pytest.mark.slow

PRELUDE = """
import sys
sys.path.insert(0, "tests")
import numpy as np
import pandas as pd
from helpers import GROWTH, MODELS, REGULATOR, logistic
from numpy.testing import assert_allclose
import ecojax as ej
"""


def in_float32(script):
    environment = os.environ | dict(JAX_ENABLE_X64="0")
    done = subprocess.run(
        [sys.executable, "-c", PRELUDE + script], cwd=ROOT, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_a_fit_gives_the_least_squares_estimates_and_their_errors():
    in_float32("""
from scipy.optimize import curve_fit
times = np.linspace(0.3, 9, 40)
truth = logistic(times, 1, 500, 10)
def fitted(counts, errors):
    table = pd.DataFrame(dict(t=times, count=counts))
    options = dict(time="t", observe=dict(n="count"), estimate=["r", "K"], errors=errors)
    found = ej.fit(GROWTH.replace(r=0.6, K=300, n=10), table, **options)
    assert found.status == "converged", found.status
    return found.to_pandas().assign(is_plain=not found.notes)
plain = 0
for seed in range(20):
    counts = truth + 8 * np.random.default_rng(seed).normal(size=40)
    best, covariance = curve_fit(lambda t, r, K: logistic(t, r, K, 10), times, counts, [1, 500])
    found = fitted(counts, "normal")
    assert_allclose(found.estimate, best, rtol=1e-4)
    # Now and then the residuals look uneven by chance, and the errors allow for that.
    if found.is_plain.all():
        plain += 1
        assert_allclose(found["standard error"], np.sqrt(np.diag(covariance)), rtol=1e-3)
assert plain >= 16
assert_allclose(fitted(truth, "normal").estimate, [1, 500], rtol=1e-5)
assert_allclose(fitted(np.round(truth), "poisson").estimate, [1, 500], rtol=2e-3)
""")


def test_a_stiff_model_is_simulated_swept_and_solved():
    in_float32("""
problem = ej.load(MODELS / "stiff_drug.toml")
# The drug follows the dose at once, so the logarithm of the tumour obeys a linear equation.
def tumour(dose):
    return np.exp(np.log(0.975) * np.exp(-6) - 1.5 * dose * (1 - np.exp(-6)))
doses = np.array([0.3, 1, 1.7])
assert_allclose([ej.simulate(problem, dict(dose=d)).states.tumour[-1] for d in doses], tumour(doses), rtol=2e-5)
assert_allclose(ej.sweep(problem, dict(dose=list(doses))).final_tumour, tumour(doses), rtol=1e-4)
best = ej.solve(problem)
assert best.status == "converged" and best.cost.dtype == np.float32
assert_allclose(best.cost, 20.573327, rtol=1e-4)
""")


def test_jumps_tiny_populations_and_blow_ups():
    in_float32("""
steps = dict(u=ej.Table([0, 0.7, 1.5], [1, -2, 3], steps=True))
assert_allclose(ej.simulate(REGULATOR, steps).states.x[-1], 1.6, rtol=1e-5)
assert_allclose(ej.sweep(REGULATOR, dict(b=[1, 2]), controls=steps).final_x, [1.6, 2.2], rtol=1e-5)
crash = GROWTH.replace(r=ej.Table([0, 2.5], [-20, 20], steps=True), K=1e15)
assert_allclose(ej.cost(crash), 1, rtol=1e-3)
# This is infinite at t = log 2.
status = ej.simulate(GROWTH.replace(K=-1)).status
assert status == "blow_up", status
assert_allclose(status.time, np.log(2), rtol=1e-4)
""")


def test_a_start_that_takes_the_digits_of_the_time_is_refused():
    in_float32("""
import pytest
with pytest.raises(ej.InputError, match="Count the time from 0"):
    ej.simulate(GROWTH.replace(start=2020))
""")


def test_a_seasonal_R0_asks_for_float64():
    in_float32("""
import pytest
with pytest.raises(ej.InputError, match="depends on time needs float64"):
    ej.reproduction_number(ej.load("rebelo2022/seasonal"))
""")
