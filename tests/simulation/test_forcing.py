"""Smooth but sharp functions of time, and many seasons, in every verb."""

import math

import jax
import numpy as np
import pytest
from helpers import model_file
from scipy import special

import ecojax as ej
from ecojax.simulation.simulate import _MESH_TOLERANCE

pytestmark = pytest.mark.filterwarnings("ignore:.*nothing uses")
WINDOW = "(tanh((t - day)/w) - tanh((t - day - 1)/w))/2"
# Each with its integral over the year.
SPIKES = {
    WINDOW: 1,
    "1/(1 + exp(-(t - day)/w)) - 1/(1 + exp(-(t - day - 1)/w))": 1,
    "exp(-((t - day)/w)^2)/w": np.pi**0.5,
    "2^(-((t - day)/w)^2)/w": (np.pi / np.log(2)) ** 0.5,
    "1/(w*cosh(min(abs(t - day)/w, 300))^2)": 2,
    "1/(w*(1 + ((t - day)/w)^8))": np.pi / 4 / np.sin(np.pi / 8),
    "exp(1e6*(cos(2*pi*(t - day)/365) - 1))": 365 * special.i0e(1e6),
    "cos(pi*(t - day)/365)^1000000": 365 * special.beta(500000.5, 0.5) / np.pi,
    "if(1/(1 + ((t - day)/w)^40) > 0.5, 1, 0)/w": 2,
}


@pytest.fixture
def load(tmp_path):
    def of(rate, rest="", running="0"):
        return ej.load(
            model_file(
                tmp_path,
                f"""states = {{ x = 1 }}
                parameters = {{ day = 200.3, w = 0.02 }}
                equations = {{ x = "{rate}" }}
                problem = {{ horizon = 365, running = "{running}" }}
                {rest}""",
            )
        )

    return of


@pytest.mark.parametrize("spike", [pytest.param(k, marks=[pytest.mark.slow] * (k != WINDOW)) for k in SPIKES])
def test_no_step_passes_over_a_spike(spike, load):
    problem = load(spike)
    assert ej.simulate(problem).states.x[-1] == pytest.approx(1 + SPIKES[spike], rel=1e-6)
    runs = ej.sweep(problem, dict(day=(100, 300)), samples=16, outputs=["final"])
    np.testing.assert_allclose(runs.final_x, 1 + SPIKES[spike], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "rest"),
    [("", 'pulses = [{ at = 5, change = { x = "x" } }]'), (" + 0*x(t - 3)", ""), (" + if(x > 9, 1, 0)", "")],
    ids=["pulses", "delays", "thresholds"],
)
def test_each_kind_of_model_sees_it_and_so_does_its_gradient(rate, rest, load):
    problem = load(WINDOW + rate, rest, running="x")
    cost, slope = jax.value_and_grad(lambda day: ej.cost(problem.replace(day=day)))(200.3)
    assert cost == pytest.approx(365 + 365 - 200.8, rel=1e-7)
    # A step's error of 1e-8 lasts for 165 days, and its derivative is larger by 1/w.
    assert slope == pytest.approx(-1, abs=1e-8 * 165 / 0.02)


@pytest.mark.slow
def test_a_control_that_pays_only_in_a_window_is_found(load):
    """The best control is the window itself."""
    problem = load("0", "controls = { u = [0, 2] }", running=f"1/365 + u^2 - 2*u*{WINDOW}")
    best = ej.solve(problem)
    assert best.status == "converged"
    assert best.cost == pytest.approx(0.02, abs=1e-4)
    assert ej.forward_backward(problem).cost == pytest.approx(0.02, abs=1e-3)


def test_a_mean_over_time_holds_it(load):
    problem = load(f"365*{WINDOW} - x")
    assert ej.equilibria(problem, average=365)[0].state.x == pytest.approx(1, rel=1e-6)
    for rate in (f"{WINDOW} - x", "if(t > day and t < day + w, 1, 0) - x"):
        with pytest.raises(ej.InputError, match="constant in time or that repeats"):
            ej.equilibria(load(rate))


@pytest.mark.slow
def test_age_cells_are_added_until_they_resolve_it():
    class Culled(ej.AgeModel):
        max_age: float = 10.0

        def mortality(self, a, t, x, u):
            return jax.numpy.exp(-(((t - 0.4567) / 0.004) ** 2)) / 0.004 / np.pi**0.5

        def fertility(self, a, t, x, u):
            return 0.0

        def initial_density(self, a):
            return jax.numpy.where(a < 5, 1.0, 0.0)

    run = ej.simulate(ej.Problem(Culled(), horizon=1))
    assert run.status == "completed"
    assert run.states.population[-1] == pytest.approx(5 / np.e, rel=_MESH_TOLERANCE)


def seasonal_gain(level):
    """For each year: the integral of max(0, sin - level)^2."""
    angle = np.arccos(level)
    return (angle * (1 + 2 * level**2) - 3 * level * np.sin(angle)) / (2 * np.pi)


@pytest.mark.parametrize(
    ("years", "level"),
    [(200, 0.5), pytest.param(365, 0.5, marks=pytest.mark.slow), pytest.param(20, 0.99, marks=pytest.mark.slow)],
)
def test_an_optimum_takes_every_season(years, level, load):
    gain = seasonal_gain(level)
    running = f"u^2 - 2*u*(sin(2*pi*t) - {level}) + {float(2 * gain)!r}"
    best = ej.solve(load("0", "controls = { u = [0, 2] }", running).replace(horizon=years))
    assert best.status == "converged"
    assert best.cost == pytest.approx(years * gain, rel=3e-4)


PEAK = """states = { x = 0 }
controls = { u = [0, 1] }
parameters = { c = 13.37, w = 0.05, h = 2 }
equations = { x = "u" }
problem = { horizon = 30, sense = "maximize", running = "(h*exp(-((t - c)/w)^2) - 1)*u" }"""


def tip_of_a_peak(h, w):
    half = np.log(h) ** 0.5
    return w * (h * np.pi**0.5 * math.erf(half) - 2 * half)


@pytest.mark.slow
@pytest.mark.parametrize("w", [0.02, 0.1])
@pytest.mark.parametrize("h", [1.005, 1.02, 1.04])
def test_a_peak_whose_tip_only_just_pays_is_taken(h, w, tmp_path):
    best = ej.solve(ej.load(model_file(tmp_path, PEAK)).replace(h=h, w=w))
    assert (best.status, best.cost) == ("converged", pytest.approx(tip_of_a_peak(h, w), rel=1e-3))


@pytest.mark.slow
def test_the_time_of_a_peak_changes_no_optimum(tmp_path):
    problem = ej.load(model_file(tmp_path, PEAK))
    costs = ej.sweep(problem, dict(c=[5.1, 13.37, 22.9]), optimize=True).cost.values
    assert costs == pytest.approx([tip_of_a_peak(2, 0.05)] * 3, rel=1e-4)
    found = ej.sensitivity(problem)
    assert (found.derivatives.c, found.elasticities.w) == pytest.approx((0, 1), abs=2e-4)


@pytest.mark.slow
def test_a_grid_with_too_few_intervals_for_the_seasons_claims_no_accuracy(load):
    problem = load("0", "controls = { u = [0, 2] }", "1 + u^2 - 2*u*(sin(2*pi*t) - 0.5)").replace(horizon=200)
    assert ej.solve(problem, intervals=100).error == np.inf


@pytest.mark.slow
def test_seasons_that_the_states_make_are_taken_too(tmp_path):
    text = """states = { s = 0, c = 1 }
    controls = { u = [0, 2] }
    equations = { s = "2*pi*c", c = "-2*pi*s" }
    problem = { horizon = 100, running = "0.1 + u^2 - 2*u*(s - 0.5)" }"""
    best = ej.solve(ej.load(model_file(tmp_path, text)))
    assert best.status == "converged"
    assert best.cost == pytest.approx(100 * (0.1 - seasonal_gain(0.5)), rel=3e-4)


@pytest.mark.slow
def test_a_finer_grid_keeps_the_path_of_an_unstable_optimum(tmp_path):
    """Seasonal measles is all but chaotic. On 400 intervals a schedule costs 38.0144."""
    text = """states = { S = 0.06, I = 0.001 }
    controls = { v = [0, 0.9] }
    definitions = { new = "1250*(1 + 0.1*cos(2*pi*t))*S*I" }
    equations = { S = "0.02*(1 - v) - new - 0.02*S", I = "new - 73.02*I" }
    problem = { horizon = 30, running = "exp(-0.03*t)*(1e4*I + 3*v^2)" }"""
    best = ej.solve(ej.load(model_file(tmp_path, text)))
    assert best.status == "converged"
    assert best.cost < 38.0144


@pytest.mark.slow
def test_a_target_on_one_day_is_not_taken_for_a_pull_on_the_control(tmp_path):
    text = """states = { x = 0.5 }
    controls = { h = [0, 1] }
    equations = { x = "x*(1 - x) - h*x" }
    problem = { horizon = 30, sense = "maximize", running = "h*x - 0.1*h^2" }
    constraints = { always = ["x >= if(t == 7, 0.9, 0)"] }"""
    best = ej.solve(ej.load(model_file(tmp_path, text)))
    assert (best.status, best.cost) == ("converged", pytest.approx(6.711256, rel=1e-5))
