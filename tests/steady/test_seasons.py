"""Periodic orbits and the seasonal R0, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import answer, model_file
from scipy import integrate, optimize

import ecojax as ej
from ecojax.ensembles import evaluate

pytestmark = pytest.mark.filterwarnings("ignore:.*nothing uses")
slow = pytest.mark.slow
LOGISTIC = """states = {{ n = 1 }}
parameters = {{ T = 7, a = 0.8 }}
equations = {{ n = "({})*n - n^2" }}
problem = {{ horizon = 70{} }}"""
LATENT = """states = { S = 0.999, E = 0, I = 0.001 }
parameters = { beta = 12.5, a = 0.9, w = 6.283185307179586, trend = 0 }
definitions = { new = "beta*(1 + a*cos(w*t) + trend*t)*S*I" }
equations = { S = "0.02 - new - 0.02*S", E = "new - 8.02*E", I = "8*E - 12.02*I" }
infections = { E = "new", I = 0 }
problem = { horizon = 30 }
"""
MEASLES = """states = { S = 0.0588, I = 0.00067 }
parameters = { R = 17, a = 0.08 }
equations = { S = "0.02 - R*28.1*(1 + a*cos(2*pi*t))*S*I - 0.02*S", I = "(R*(1 + a*cos(2*pi*t))*S - 1)*28.1*I" }"""


@pytest.fixture
def load(tmp_path):
    return lambda text: ej.load(model_file(tmp_path, text))


def latent_R0():
    """That at beta = 12.5, from the infectivity at which the Floquet multiplier is 1."""

    def growth(beta):
        def rates(t, y):
            return (
                np.array([[-8.02, beta * (1 + 0.9 * np.cos(2 * np.pi * t))], [8, -12.02]]) @ y.reshape(2, 2)
            ).ravel()

        end = integrate.solve_ivp(rates, (0, 1), np.eye(2).ravel(), rtol=1e-11, atol=1e-14).y[:, -1]
        return np.abs(np.linalg.eigvals(end.reshape(2, 2))).max() - 1

    return 12.5 / optimize.brentq(growth, 10, 20, xtol=1e-12)


def test_the_seasonal_logistic_has_its_closed_form(load):
    found = ej.equilibria(load(LOGISTIC.format("0.3 + a*sin(2*pi*t/T)", "")))
    gain = integrate.quad(lambda t: np.exp(0.3 * t + 0.8 * 7 / (2 * np.pi) * (1 - np.cos(2 * np.pi * t / 7))), 0, 7)[0]
    assert found.period == pytest.approx(7)
    assert [e.state.n for e in found] == pytest.approx([0, np.expm1(2.1) / gain], rel=1e-8)
    assert [e.multipliers[0] for e in found] == pytest.approx(np.exp([2.1, -2.1]), rel=1e-7)
    assert "at the start of each period" in repr(found)


@slow
@pytest.mark.parametrize(
    ("rate", "more", "period", "mean"),
    [
        ("a*sin(pi*t/T)^2", "", 7, 0.4),
        ("0.1 + sin(2*pi*t/2) + cos(2*pi*t/3)", "", 6, 0.1),
        ("if(mod(t, T) < 2, a, -0.1)", "", 7, 1.1 / 7),
        ("t/T - floor(t/T)", "", 7, 0.5),
        ("0.2 + sin(2*pi*floor(t)/T)", ', period = "T"', 7, 0.2),
    ],
)
def test_the_period_is_read_or_given(rate, more, period, mean, load):
    found = ej.equilibria(load(LOGISTIC.format(rate, more)))
    assert found.period == pytest.approx(period)
    assert [e.multipliers[0] for e in found] == pytest.approx(np.exp([mean * period, -mean * period]), rel=1e-6)


@slow
@pytest.mark.parametrize("horizon", [None, 100, 3650])
def test_a_short_season_is_seen_whatever_the_horizon(horizon, load):
    problem = load(LOGISTIC.format("if(mod(t, 365) >= 200 and mod(t, 365) < 201, 4, -0.01)", "")).replace(
        horizon=horizon
    )
    found = ej.equilibria(problem)
    assert (found.period, found[0].multipliers[0]) == pytest.approx((365, np.exp(0.36)))
    with pytest.raises(ej.InputError, match="depends on time"):
        ej.equilibria(load(LOGISTIC.format("1 + (t > 200 and t < 201)", "")).replace(horizon=horizon))


@slow
def test_an_orbit_is_found_in_a_deep_trough(load):
    stable = ej.equilibria(load(LOGISTIC.format("if(mod(t, 365) < 200, 1.5, -1)", "")))[-1]
    assert (stable.stable, stable.state.n * np.exp(165)) == (True, pytest.approx(0.6))


@slow
def test_pulses_and_seasons_have_a_common_period(load):
    text = LOGISTIC.format("0.5 + sin(2*pi*t/3)", "") + '\npulses = [{ every = 2, change = { n = "n/2" } }]'
    found = ej.equilibria(load(text))
    assert (found.period, found[0].multipliers[0]) == pytest.approx((6, np.exp(3) / 8))


@pytest.mark.parametrize(
    ("rate", "more", "words"),
    [
        ("exp(-t)", "", "no period that can be read"),
        pytest.param("sin(t) + sin(pi*t)", "", "does not repeat", marks=slow),
        pytest.param("sin(t) - 9*(t > 31.4 and t < 31.41)", "", "does not repeat every 6.28", marks=slow),
        pytest.param("sin(2*pi*t/T)", ", period = 5", "does not repeat every 5. Correct the period", marks=slow),
    ],
)
def test_a_model_that_does_not_repeat_is_refused(rate, more, words, load):
    with pytest.raises(ej.InputError, match=words):
        ej.equilibria(load(LOGISTIC.format(rate, more)))


@slow
def test_R0_is_one_where_runs_turn_from_decay_to_growth(load):
    problem = load(LATENT).replace(S=1, I=1e-12)
    number = ej.reproduction_number(problem)
    assert number == pytest.approx(latent_R0(), rel=1e-7)
    late = [ej.simulate(problem.replace(beta=k * 12.5 / number), times=[29, 30]).states.I for k in (0.999, 1.001)]
    assert late[0][1] < late[0][0]
    assert late[1][1] > late[1][0]


@slow
def test_traced_R0_is_seasonal_and_a_constant_season_is_the_plain_model(load):
    problem, plain = load(LATENT), 12.5 * 8 / (8.02 * 12.02)
    number = jax.jit(jax.vmap(lambda a, trend: ej.reproduction_number(problem.replace(a=a, trend=trend))))
    assert number(np.array([0, 0.9]), np.zeros(2)) == pytest.approx([plain, latent_R0()], rel=1e-7)
    assert ej.reproduction_number(problem.replace(a=0)) == pytest.approx(plain, rel=1e-12)
    with pytest.raises(Exception, match="constant in time or that repeats"):
        number(np.array([0, 0.9]), np.array([0, 0.1])).block_until_ready()


@slow
@pytest.mark.filterwarnings("ignore:.*no derivative")
def test_each_verb_has_the_seasonal_R0(load, tmp_path):
    problem, right = load(LATENT.replace(" + trend*t", "")), latent_R0()
    assert ej.sweep(problem, dict(beta=[12.5, 25]), outputs=["R0"]).R0.values == pytest.approx([right, 2 * right])
    found = ej.sensitivity(problem, of="R0")
    beside = [ej.reproduction_number(problem.replace(w=2 * np.pi + h)) for h in (-1e-4, 1e-4)]
    assert (found.elasticities.beta, found.derivatives.w) == pytest.approx((1, np.diff(beside)[0] / 2e-4), rel=1e-5)
    assert not ej.verify(load(LATENT + 'claims = { R0 = "beta*8/(8.02*12.02)" }').replace(a=0.9)).holds
    assert f"{right:.5f}" in ej.report(problem, tmp_path / "r.html").read_text(encoding="utf-8")


@slow
@pytest.mark.parametrize(
    ("hosts", "in_lanes"),
    [("0.5*(1 + b*sin(w*t)) - 0.5*S", [1, 1, 1]), ("S*(1 + b*sin(w*t) - S)", [1, 0, 0])],
    ids=["linear", "logistic"],
)
def test_a_sweep_has_the_seasonal_R0_in_the_lanes_where_the_hosts_allow(hosts, in_lanes, load, monkeypatch):
    text = LATENT.replace("0.02 - new - 0.02*S", f"{hosts} - new").replace("trend = 0", "trend = 0, b = 0.5")
    problem, searched = load(text), []
    members = pd.DataFrame(dict(beta=[3, 12.5, 90], a=[0.1, 0.9, 1], b=[0.5, 0.2, 0.9]))
    general = evaluate.reproduction_numbers
    monkeypatch.setattr(
        evaluate, "reproduction_numbers", lambda job, rows: searched.extend(rows[:, 0]) or general(job, rows)
    )
    right = [ej.reproduction_number(problem.replace(**row)) for row in members.to_dict("records")]
    assert ej.sweep(problem, members, outputs=["R0"]).R0.values == pytest.approx(right, rel=1e-5)
    assert [beta not in searched for beta in members.beta] == in_lanes
    assert ej.sweep(problem, members, outputs=["R0"], precision="float32").R0.values == pytest.approx(right, rel=1e-3)


@slow
def test_an_average_is_over_whole_periods_and_says_what_it_is(load, tmp_path):
    problem = load(LATENT)
    with pytest.raises(ej.InputError, match=r"repeats every 1, not 1\.5"):
        ej.equilibria(problem, average=1.5)
    found = ej.equilibria(problem, average=2)
    assert pytest.approx(12.5 * 8 / (8.02 * 12.02)) == found[0].R0
    assert "averaged" in repr(found)
    assert "Averaged model" in found.plot("S", "I").get_suptitle()
    assert answer("sensitivity", model_file(tmp_path, LATENT), "--of", "R0", "--average", 1)["averaged"] == 1


@slow
def test_measles_doubles_its_period(load):
    """The two doublings are from SciPy."""
    problem = load(MEASLES)
    diagram = ej.bifurcations(problem, dict(R=(10, 30)))
    assert [p.kind for p in diagram.points] == ["period-doubling"] * 2 + ["fold of cycles"]
    assert [p.parameter for p in diagram.points[:2]] == pytest.approx([15.810153, 23.100646], rel=1e-6)
    (branch,), (cycle,) = diagram.cycle_branches, ej.equilibria(problem).cycles
    run = ej.simulate(problem.replace(**cycle.state, horizon=2), times=np.linspace(0, 2, 2001)).states.I
    assert (cycle.period, cycle.stable, diagram.caveat) == (2, True, "")
    assert [run[-1], run.min(), run.max()] == pytest.approx([cycle.state.I, cycle.least.I, cycle.most.I], rel=1e-4)
    most = np.interp(17, branch.parameter[branch.stable], branch.most.I[branch.stable])
    assert most == pytest.approx(cycle.most.I, rel=1e-3)


def test_a_map_with_no_stable_fixed_point_says_what_runs_settle_on(load):
    problem = load(
        'states = { n = 0.3 }\nparameters = { r = 3.2 }\npulses = [{ every = 1, change = { n = "r*n*(1 - n)" } }]'
    )
    (cycle,) = ej.equilibria(problem).cycles
    assert (cycle.period, cycle.multipliers[0]) == pytest.approx((2, 4 + 2 * 3.2 - 3.2**2))
    chaos = ej.equilibria(problem.replace(r=4))
    assert (chaos.cycles, chaos.lyapunov_exponent) == ((), pytest.approx(np.log(2), rel=0.01))
    assert "chaos" in repr(chaos)
    assert ej.equilibria(problem.replace(r=3.6)).lyapunov_exponent == pytest.approx(0.18, abs=0.02)
    points = ej.bifurcations(problem, dict(r=(2, 3.55))).points
    assert [p.parameter for p in points] == pytest.approx([3, 1 + 6**0.5, 3.5440904], rel=1e-6)


class Voles(ej.AgeModel):
    max_age: float = 30
    b: float = 0.8
    season: float = 1.0

    def mortality(self, a, t, x, u):
        return 1 + 0.7 * jnp.sin(2 * jnp.pi * t) + 0 * a

    def fertility(self, a, t, x, u):
        return jnp.where(t % 1 < self.season, self.b, 0) + 0 * a

    def initial_density(self, a):
        return jnp.exp(-a)


@slow
def test_an_age_model_with_seasons_has_its_closed_form():
    """With rates that no age changes, R0 is the mean fertility over the mean mortality."""
    problem = ej.Problem(Voles(b=4, season=0.3141))
    assert [ej.reproduction_number(problem), ej.growth_rate(problem)] == pytest.approx([1.2564, 0.2564], abs=2e-4)
    slope = jax.grad(lambda season: ej.growth_rate(problem.replace(season=season)))(0.3141)
    assert slope == pytest.approx(4, rel=2e-3)


@slow
def test_an_age_model_that_does_not_repeat_has_no_R0():
    class Declining(Voles):
        def fertility(self, a, t, x, u):
            return jnp.exp(-t) + 0 * a

    with pytest.raises(ej.InputError, match="does not repeat"):
        ej.reproduction_number(ej.Problem(Declining()))
