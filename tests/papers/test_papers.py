import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ecojax as ej
from ecojax.papers.index import PAPERS
from ecojax.papers.rahmani2020 import TwoInfections

# The optimum and the cost without control, computed apart from this library: L-BFGS-B on an RK4
# rollout, in the limit of 200 to 3200 intervals.
REFERENCE = {
    "qiu2024/1": (9.2016076, 9.2304996),
    "qiu2024/2": (0.61906444, 1.263747),
    "rahmani2020/i": (2.2791309, 2.2925832),
    "rahmani2020/ii": (2.272703, 2.2854763),
    "rahmani2020/iii": (9.1828507, 13.008391),
    "rahmani2020/iv": (4.2147889, 5.2415861),
    "rahmani2020/v": (9.8861542, 13.731384),
    "rahmani2020/vi": (4.8249439, 6.4083174),
    "amalia2018/1": (-4931.2779, -1441.172),
    "amalia2018/2": (-4941.2771, -2045.6471),
    "amalia2018/3": (-4942.6574, -2104.5984),
    "rebelo2022/autonomous": (85.083569, 101.35238),
    "rebelo2022/seasonal": (84.793835, 96.947481),
    "rebelo2022/pesticide-only": (84.922193, 96.947481),
    "rebelo2022/food-only": (96.602245, 96.947481),
}


@pytest.mark.parametrize("name", REFERENCE)
def test_each_scenario_reaches_its_reference(name):
    best = ej.solve(ej.load(name))
    assert best.status == "converged"
    assert best.cost == pytest.approx(REFERENCE[name][0], rel=1e-4)
    assert best.baseline_cost == pytest.approx(REFERENCE[name][1], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rahmani2020/vi", "rebelo2022/seasonal"])
def test_a_millionth_is_reached_on_request(name):
    best = ej.solve(ej.load(name), tolerance=1e-6)
    assert best.status == "converged"
    assert best.cost == pytest.approx(REFERENCE[name][0], rel=1e-6)


def test_local_optima_are_reported():
    best = ej.solve(ej.load("rahmani2020/v"))
    assert np.nanmax(best.start_costs) == pytest.approx(13.692, rel=1e-3)
    assert "the starts disagree" in str(best)


@pytest.mark.parametrize("paper", PAPERS)
def test_every_name_has_a_meaning(paper):
    problem = ej.load(paper)
    assert set(PAPERS[paper].meanings) >= {*problem.values, *problem.bounds}


def test_the_scaling_of_rahmani2020_reproduces_the_dimensional_system():
    gamma, K, d1, alpha1, delta1 = 2.0, 50.0, 0.4, 0.2, 0.3
    a1, b1, c1, e1, f1, g1, m1, n1 = contacts = [0.07, 0.05, 0.03, 0.01, 0.008, 0.006, 0.06, 0.05]

    def dimensional(_, state):
        S, I, X, Y = state
        return [
            gamma * S * (1 - (S + I) / K) - a1 * S * I - b1 * S * X,
            a1 * S * I - d1 * I - f1 * I * X - m1 * I * Y,
            c1 * S * X + g1 * I * X - e1 * X * Y - delta1 * X,
            e1 * X * Y - (delta1 + alpha1) * Y + n1 * I * Y,
        ]

    named = dict(zip(["a1", "b1", "c1", "e1", "f1", "g1", "m1", "n1"], contacts, strict=True))
    model = TwoInfections.from_dimensional(gamma=gamma, K=K, d1=d1, alpha1=alpha1, delta1=delta1, **named)
    run = ej.simulate(ej.load("rahmani2020/i").replace(model=model, horizon=4 * gamma))
    expected = solve_ivp(dimensional, (0, 4), [K / 2] * 4, rtol=1e-10, atol=1e-12).y[:, -1]
    np.testing.assert_allclose([K * run.states[name][-1] for name in "sixy"], expected, rtol=1e-6)
