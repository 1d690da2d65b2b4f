"""Characteristic roots, critical lags and R0 of models with delays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import answer, compilations, model_file
from scipy.optimize import brentq
from scipy.special import lambertw

import ecojax as ej
from ecojax.runtime.xla import drafts
from ecojax.steady.characteristic import Linearised, rightmost_roots
from ecojax.steady.winding import has_no_growing_root

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
slow = pytest.mark.slow

HUTCHINSON = """
states = { N = 0.5 }
parameters = { r = 1.8, tau = 1 }
equations = { N = "r*N*(1 - N(t - tau))" }
problem = { horizon = 200 }
"""
# About (1, 1) it is y'' + a y' + b y + c y(t - tau) = 0.
OSCILLATOR = """
states = { x = 1.1, y = 1 }
parameters = { a = 0.1, b = 1, c = 0.3, tau = 1 }
equations = { x = "y - 1", y = "a*(1 - y) + b*(1 - x) + c*(1 - x(t - tau))" }
"""
# A latent period tau, and births that balance the deaths.
SEIR = """
states = { S = 990, E = 4, I = 6, R = 0 }
parameters = { beta = 0.5, k = 0.1, gamma = 0.2, d = 0.02, tau = 5 }
definitions = { N = "S + E + I + R", f = "beta*S*(I + k*E)/N" }
infections = { E = "f", I = 0 }
[equations]
S = "1000*d - f - d*S"
E = "f - exp(-d*tau)*f(t - tau) - d*E"
I = "exp(-d*tau)*f(t - tau) - (gamma + d)*I"
R = "gamma*I - d*R"
"""
# Immunity lasts for tau. Nobody is immune at the start, and S + I + gamma * (the integral of I over the lag) is 1.
SIRS = """
states = { S = 0.9, I = 0.1, R = 0 }
parameters = { beta = 3, gamma = 1, tau = 2, before = 0 }
equations = { S = "gamma*I(t - tau) - beta*S*I", I = "beta*S*I - gamma*I", R = "gamma*I - gamma*I(t - tau)" }
infections = { I = "beta*S*I" }
history = { I = "before" }
problem = { horizon = 300 }
"""


@pytest.fixture(autouse=True)
def _compile_quickly():
    with drafts():
        yield


@pytest.fixture
def load(tmp_path):
    return lambda text: ej.load(model_file(tmp_path, text))


def spectrum(present, delayed, lags, wanted=6):
    delayed = np.array(delayed, dtype=float)
    return rightmost_roots(Linearised(present + delayed.sum(axis=0), delayed, np.array(lags, dtype=float)), wanted)


def lambert_roots(a, b, tau):
    """Of x' = a x + b x(t - tau), from left to right."""
    roots = a + lambertw(b * tau * np.exp(-a * tau), np.arange(-200, 201)) / tau
    return np.sort(roots.round(13))


def hopf_points(diagram):
    return np.array([(point.parameter, point.frequency) for point in diagram.points if point.kind == "hopf"])


@pytest.mark.parametrize(
    "a, b, tau", [(0, -1, 1), (-1, 3, 2), (0.5, -2, 40), (0, -1, 1e-3), (0, -1, 1e-9), (-1, 1e-8, 20)]
)
def test_the_roots_are_the_rightmost_of_lamberts(a, b, tau):
    found, exact = spectrum([[a]], [[[b]]], [tau]), lambert_roots(a, b, tau)
    assert found.is_sure and found.roots.size > np.sum(exact.real > 0)
    assert found.roots == pytest.approx(exact[-found.roots.size :], abs=1e-7)
    assert found.roots[-1] == pytest.approx(exact[-1], abs=1e-11)


def test_equal_groups_repeat_each_root_and_a_fast_exchange_hides_none():
    mixing = 1e4 * (np.ones((3, 3)) - 3 * np.eye(3))
    assert spectrum(mixing, [-2 * np.eye(3)], [5]).roots[-4:] == pytest.approx(lambert_roots(0, -2, 5)[-4:], abs=1e-9)
    mixing *= 1e-6
    exact = np.sort(np.r_[lambert_roots(0, -2, 1), np.repeat(lambert_roots(-0.03, -2, 1), 2)])
    assert np.sort(spectrum(mixing, [-2 * np.eye(3)], [1]).roots.round(12))[-6:] == pytest.approx(exact[-6:], abs=1e-10)


@slow
def test_roots_that_no_grid_can_reach_are_not_passed_over():
    # A resonance at the frequency 1000 is all that the delay can excite.
    present, delayed = np.array([[-1.0, 1000], [-1000, -1]]), [[[0, 0], [0, 3]]]
    assert not spectrum(present, delayed, [10]).is_sure
    assert spectrum(present, delayed, [0.1]).roots.real.max() > 0
    # Too many states for any grid, but too weak a delay to matter.
    assert spectrum(1e-3 - np.eye(200), [0.5 * np.eye(200)], [1]).is_sure
    assert spectrum([[-1000]], [[[-900]]], [10]).is_sure


@slow
def test_counting_by_the_phase_agrees_with_the_roots():
    random, count, verdicts = np.random.default_rng(0), jax.jit(has_no_growing_root), []
    for _ in range(30):
        present, delayed = random.normal(size=(3, 3)) - 2 * np.eye(3), 0.7 * random.normal(size=(2, 3, 3))
        lags = 10 ** random.uniform(-1, 0.3, 2)
        verdicts.append(spectrum(present, delayed, lags, 1).roots.real.max() < 0)
        assert count(present, delayed, lags) == verdicts[-1]
    assert 0 < sum(verdicts) < 30


def test_hutchinsons_equilibrium_has_lamberts_roots_for_any_lag_with_one_compilation(load):
    problem = load(HUTCHINSON)
    empty, full = ej.equilibria(problem)
    assert (empty.type, empty.eigenvalues, full.type) == ("unstable node", pytest.approx([1.8]), "unstable focus")
    assert full.eigenvalues == pytest.approx(lambert_roots(0, -1.8, 1)[-8:], abs=1e-10)
    assert not (full.coefficients.size or full.hurwitz.size)
    with compilations() as seen:
        short, none = (ej.equilibria(problem.replace(tau=tau))[1] for tau in (0.8, 0))
    assert not seen
    assert (short.type, none.type, none.eigenvalues) == ("stable focus", "stable node", pytest.approx([-1.8]))


def test_what_cannot_be_done_with_delays_is_refused(load):
    problem = load(HUTCHINSON)
    with pytest.raises(ej.InputError, match="both delays and pulses"):
        ej.equilibria(load(HUTCHINSON + 'pulses = [{ every = 1, change = { N = "N/2" } }]'))
    with pytest.raises(ej.InputError, match="both delays and a time average"):
        ej.equilibria(problem, average=1)
    with pytest.raises(ej.InputError, match="growth_rate takes no model with delays"):
        ej.growth_rate(problem)
    with pytest.raises(ej.InputError, match="a lag of 0 or more"):
        ej.bifurcations(problem, dict(tau=(-0.1, 2)))
    # At rest this forcing would not show.
    with pytest.raises(ej.InputError, match="both delays and seasons"):
        ej.equilibria(load(HUTCHINSON.replace("r*N", "sin(t)*(N - N(t - tau)) + r*N")))


@slow
def test_hutchinsons_hopf_points_are_a_quarter_period_and_whole_ones(tmp_path, load):
    points = answer("bifurcations", model_file(tmp_path, HUTCHINSON), "--vary", "tau=0:10")["points"]
    assert [(p["kind"], p["direction"]) for p in points] == [("hopf", "")] * 3
    assert [1.8 * p["parameter"] for p in points] == pytest.approx(np.pi / 2 + 2 * np.pi * np.arange(3), abs=1e-7)
    assert [p["frequency"] for p in points] == pytest.approx([1.8] * 3, abs=1e-7)
    assert f"regained only at tau = {np.pi / 3.6:.7g}." in repr(ej.bifurcations(load(HUTCHINSON), dict(tau=(0, 10))))


@slow
def test_the_verdicts_and_the_cycles_are_those_of_simulations(load):
    problem = load(HUTCHINSON)
    diagram = ej.bifurcations(problem, dict(r=(0.1, 1.8)))
    assert hopf_points(diagram) == pytest.approx(np.full((1, 2), np.pi / 2), abs=1e-7)
    r, low, high = diagram.cycles[-1]
    late = [ej.simulate(problem.replace(r=own), times=np.linspace(180, 200, 4000)).states.N for own in (1.4, r)]
    assert [ej.equilibria(problem.replace(r=own))[1].stable for own in (1.4, r)] == [True, False]
    assert np.ptp(late[0]) < 1e-5
    assert (low, high) == pytest.approx((late[1].min(), late[1].max()), rel=1e-3)


@slow
def test_stability_is_lost_and_regained_where_the_closed_form_says(load):
    def crossings(c, longest):
        """(b - w^2)^2 + (a w)^2 = c^2, and c exp(-i w tau) = w^2 - b - i a w."""
        frequencies = np.sqrt(np.roots([1, 0.01 - 2, 1 - c**2]))
        found = [((np.angle(w**2 - 1 + 0.1j * w) + 2 * np.pi * k) / w, w) for w in frequencies for k in range(20)]
        return np.array(sorted(point for point in found if point[0] < longest))

    problem = load(OSCILLATOR)
    diagram, exact = ej.bifurcations(problem, dict(tau=(0, 19))), crossings(0.3, 19)
    assert hopf_points(diagram) == pytest.approx(exact, abs=1e-7)
    (branch,) = diagram.branches
    assert np.count_nonzero(np.diff(branch.stable)) == 5
    # Each spell of instability is far shorter than a step along the branch.
    brief = ej.bifurcations(problem.replace(c=0.0999), dict(tau=(0, 40)))
    assert hopf_points(brief) == pytest.approx(crossings(0.0999, 40), abs=1e-6)


@slow
def test_an_equilibrium_that_moves_with_the_lag_regains_stability_and_then_vanishes(load):
    blowflies = """
    states = { N = 1 }
    parameters = { p = 30, d = 0.3, tau = 1 }
    equations = { N = "p*exp(-d*tau)*N(t - tau)*exp(-N(t - tau)) - N" }
    """

    def frequency(tau):
        return np.sqrt((np.log(30) - 0.3 * tau - 1) ** 2 - 1)

    def phase(tau):
        return tau * frequency(tau) + np.arctan(frequency(tau)) - np.pi

    assert phase(3) > 0
    diagram = ej.bifurcations(load(blowflies), dict(tau=(0, 13)))
    # Further pairs cross on the empty branch, which is unstable already.
    points = [point for point in diagram.points if point.state.N > 0 or point.kind != "hopf"]
    exact = [brentq(phase, 0, 3), brentq(phase, 3, 4.67), np.log(30) / 0.3]
    assert [point.kind for point in points] == ["hopf", "hopf", "transcritical"]
    assert [point.parameter for point in points] == pytest.approx(exact, abs=1e-7)
    assert [point.frequency for point in points[:2]] == pytest.approx(frequency(np.array(exact[:2])), abs=1e-7)


@slow
def test_two_lags_and_a_delayed_control_in_python():
    class Crowded(ej.Model):
        states = ("n",)
        controls = ("cull",)
        first: float = 1.0
        second: float = 1.0

        def rates(self, t, x, u):
            return dict(n=x.n * (2 - u(t - 3).cull - (x(t - self.first).n + x(t - self.second).n) / 2))

    problem = ej.Problem(Crowded(), initial=dict(n=1), bounds=dict(cull=(0, 1))).replace(cull=0.5)
    assert ej.equilibria(problem)[1].eigenvalues[-2:] == pytest.approx(lambert_roots(0, -1.5, 1)[-2:], abs=1e-10)
    # On the axis, w (first + second) = pi and w = n cos(w (first - second) / 2).
    lag = brentq(lambda lag: np.pi / (1 + lag) - 1.5 * np.cos(np.pi * (lag - 1) / (lag + 1) / 2), 1, 2)
    found = hopf_points(ej.bifurcations(problem, dict(second=(0, 2))))
    assert found == pytest.approx(np.array([[lag, np.pi / (1 + lag)]]), abs=1e-7)


@slow
def test_R0_counts_those_who_survive_the_latent_period(load):
    problem = load(SEIR)
    for tau in (0, 5, 60):
        survival = np.exp(-0.02 * tau)
        exact = 0.5 * (0.1 * (1 - survival) / 0.02 + survival / 0.22)
        assert ej.reproduction_number(problem.replace(tau=tau)) == pytest.approx(exact, rel=1e-10)
    # With no deaths, only the end of the lag empties the latent stage. Those infected at the start are susceptible.
    assert ej.reproduction_number(problem.replace(d=0, R=1000)) == pytest.approx(0.25 * (0.1 * 5 + 1 / 0.2), rel=1e-10)


@slow
def test_R0_of_a_fixed_infectious_period_has_its_derivatives_under_jit(load):
    problem = load("""
    states = { I = 0.01 }
    parameters = { beta = 0.5, d = 0.02, tau = 5 }
    definitions = { f = "beta*I*(1 - I)" }
    equations = { I = "f - exp(-d*tau)*f(t - tau) - d*I" }
    infections = { I = "f" }
    history = { f = 0 }
    """)

    def exact(beta, d, tau):
        return -beta * jnp.expm1(-d * tau) / d

    def number(beta, d, tau):
        return ej.reproduction_number(problem.replace(beta=beta, d=d, tau=tau))

    found = jax.jit(jax.value_and_grad(number, (0, 1, 2)))
    expected = jax.value_and_grad(exact, (0, 1, 2))(0.5, 0.02, 5.0)
    assert np.hstack(found(0.5, 0.02, 5.0)) == pytest.approx(np.hstack(expected), rel=1e-8)
    assert np.hstack(found(0.5, 0.0, 5.0)) == pytest.approx([2.5, 5, -6.25, 0.5], rel=1e-8)


@slow
def test_there_is_no_R0_where_a_lag_unsettles_the_hosts_or_a_term_is_unclear(load):
    problem = load("""
    states = { S = 0.9, I = 0.1 }
    parameters = { tau = 1.57, late = 0 }
    equations = { S = "S*(1 - S(t - tau)) - S*I", I = "(1 - late)*S*I + late*S(t - 1)*I(t - 1)/2 - 0.4*I" }
    infections = { I = "S*I" }
    """)
    assert ej.reproduction_number(problem) == pytest.approx(2.5)
    with pytest.raises(ej.InputError, match="stable without infection"):
        ej.reproduction_number(problem.replace(tau=1.571))
    with pytest.raises(ej.InputError, match="rate of 'I' may or may not be new infections"):
        ej.reproduction_number(problem.replace(late=1))


@slow
def test_a_conserved_total_counts_those_in_transit(load):
    problem = load(SIRS)
    free, endemic = found = ej.equilibria(problem)
    assert found.counters == ("R",)
    assert (free.state.S, free.R0, free.stable) == (pytest.approx(1), pytest.approx(3), False)
    assert np.r_[endemic.state.S, endemic.state.I] == pytest.approx([1 / 3, 2 / 9])
    assert endemic.type == "conserved total; at the initial total, stable focus"
    assert ej.simulate(problem).states.I[-1] == pytest.approx(2 / 9, rel=1e-6)
    # Those who were infectious before the start come back too.
    free, endemic = ej.equilibria(problem.replace(before=0.2))
    assert np.r_[free.state.S, free.R0, endemic.state.I] == pytest.approx([1.4, 4.2, (1.4 - 1 / 3) / 3])


@slow
def test_the_history_of_a_control_does_not_move_the_disease_free_state(load):
    problem = load("""
    states = { S = 0.97, I = 0.03 }
    controls = { v = [0, 0.1] }
    equations = { S = "-0.6*S*I - v(t - 3)*S", I = "0.6*S*I - 0.2*I" }
    history = { v = 0.02 }
    infections = { I = "0.6*S*I" }
    """)
    assert ej.reproduction_number(problem) == pytest.approx(3)
