"""Fixed points, multipliers, bifurcations and R0 of models in discrete time and with periodic pulses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import answer, model_file
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import ecojax as ej
from ecojax.runtime.xla import compiler_options, drafts

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# The logistic map, and with s = 1 Ricker's.
SINGLE = """
states = { x = 0.2, total = 0 }
parameters = { r = 2.8, s = 0 }
pulses = [{ every = 1, change = { x = "(1 - s)*r*x*(1 - x) + s*x*exp(r*(1 - x))", total = "total + x" } }]
"""
VACCINATION = """
states = { S = 0.5, I = 0.01, R = 0.49 }
parameters = { beta = 12, gamma = 2, mu = 0.1, p = 0.5, T = 2 }
equations = { S = "mu - beta*S*I - mu*S", I = "beta*S*I - (gamma + mu)*I", R = "gamma*I - mu*R" }
infections = { I = "beta*S*I" }
pulses = [{ every = "T", change = { S = "(1 - p)*S", R = "R + p*S" } }]
"""


@pytest.fixture(autouse=True)
def _compile_as_the_commands_do():
    with drafts():
        yield


@pytest.fixture
def load(tmp_path):
    return lambda text: ej.load(model_file(tmp_path, text))


def points_of(diagram):
    return [point.kind for point in diagram.points], [point.parameter for point in diagram.points]


def test_the_logistic_map_has_the_multipliers_r_and_2_less_r(tmp_path):
    found = answer("equilibria", model_file(tmp_path, SINGLE))
    empty, full = found["equilibria"]
    assert (found["period"], found["counters"]) == (1, ["total"])
    assert (empty["type"], full["type"], full["stable"]) == ("unstable", "stable, alternating", True)
    assert full["state"]["x"] == pytest.approx(1 - 1 / 2.8, rel=1e-14)
    assert np.ravel([empty["jacobian"], full["jacobian"]]) == pytest.approx([2.8, -0.8], rel=1e-14)
    assert full["multipliers"] == full["eigenvalues"]


def test_the_logistic_map_doubles_its_period_at_3(load):
    diagram = ej.bifurcations(load(SINGLE), dict(r=(0.5, 3.4)))
    assert points_of(diagram) == (["transcritical", "period-doubling"], pytest.approx([1, 3], abs=1e-8))
    r, low, _, high, _ = diagram.cycles[diagram.cycles[:, 0] > 3.02].T
    half = np.sqrt((r - 3) * (r + 1)) / (2 * r)
    assert r.size > 30
    assert np.stack([low, high]) == pytest.approx((r + 1) / (2 * r) + np.stack([-half, half]), abs=1e-9)


def test_the_ricker_map_doubles_its_period_at_2(load):
    diagram = ej.bifurcations(load(SINGLE).replace(s=1), dict(r=(0.5, 3)))
    assert points_of(diagram) == (["period-doubling"] * 3, pytest.approx([2, 2.5264677, 2.6563532], abs=1e-7))
    assert diagram.points[0].parameter == pytest.approx(2, abs=1e-8)
    (branch,) = (branch for branch in diagram.branches if branch.states.x.any())
    assert branch.eigenvalues[:, 0] == pytest.approx(1 - branch.parameter)
    away = np.abs(branch.parameter - 2) > 1e-6
    assert (branch.stable == (branch.parameter < 2))[away].all()


def test_the_delayed_logistic_map_has_a_neimark_sacker_point_at_2(load):
    problem = load("""
states = { now = 0.3, before = 0.3 }
parameters = { r = 1.8 }
pulses = [{ every = 1, change = { now = "r*now*(1 - before)", before = "now" } }]
""")
    diagram = ej.bifurcations(problem, dict(r=(0.5, 2.2)))
    assert points_of(diagram) == (["transcritical", "neimark-sacker"], pytest.approx([1, 2], abs=1e-8))


def test_a_leslie_matrix_over_groups_has_its_eigenvalues_as_multipliers(load):
    found = ej.equilibria(
        load("""
indices = { a = 3, b = "a" }
states = { "n[a]" = 1, "seen[a]" = 0 }
parameters = { "L[a,b]" = [[0, 2, 3], [0.5, 0, 0], [0, 0.4, 0]] }
[[pulses]]
every = 1
change = { "n[a]" = "sum(b, L[a,b]*n[b])/(1 + sum(b, n[b]))", "seen[2]" = "seen[2] + n[2]" }
""")
    )
    rates, ways = np.linalg.eig([[0, 2, 3], [0.5, 0, 0], [0, 0.4, 0]])
    growth, ages = rates.real.max(), ways[:, rates.real.argmax()].real
    empty, full = found
    assert found.counters == ("seen",)
    assert np.sort(empty.multipliers) == pytest.approx(np.sort(rates))
    assert empty.multipliers[0] == pytest.approx(growth)
    assert [full.state[f"n[{age}]"] for age in (1, 2, 3)] == pytest.approx((growth - 1) * ages / ages.sum())
    assert (empty.type, full.type) == ("saddle", "stable")


def pulsed(timing, rate="-x", change="x + 1"):
    pulses = ", ".join(f'{{ {one}, change = {{ x = "{change}" }} }}' for one in timing)
    return f'states = {{ x = 1 }}\nequations = {{ x = "{rate}" }}\npulses = [{pulses}]'


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (pulsed(["at = [1, 2]"]), {}, "pulses at listed times .'pulse 1'"),
        (pulsed(['when = "x < 0.5"']), {}, "triggered pulses .'pulse 1'"),
        (pulsed(["every = 1"]), dict(average=1.0), "and a time average"),
        (pulsed(["every = 1", 'every = "sqrt(2)"']), {}, "periods 1, 1.41421356 have none"),
        (pulsed(["every = 1"], rate="-x*(2 + sin(t))"), {}, "depends on time in another way"),
        (pulsed(["every = 1"], change="x + 0.9^t"), {}, "depends on time in another way"),
    ],
    ids=["at", "when", "average", "incommensurate", "forced", "fading"],
)
def test_what_does_not_repeat_is_refused(load, text, options, words):
    with pytest.raises(ej.InputError, match=words):
        ej.equilibria(load(text), **options)


@pytest.mark.slow
def test_a_period_cannot_be_varied_against_another(load):
    with pytest.raises(ej.InputError, match="common period"):
        ej.bifurcations(load("parameters = { T = 2 }\n" + pulsed(["every = 1", 'every = "T"'])), dict(T=(1, 3)))


@pytest.mark.slow
def test_maps_fold_and_fork(load):
    problem = load("""
states = { x = 1 }
parameters = { r = 1.5, allee = 1 }
pulses = [{ every = 1, change = { x = "r*x*(1 - allee + allee*x)/(1 + x^2)" } }]
""")
    assert points_of(ej.bifurcations(problem, dict(r=(1, 3)))) == (["fold"], pytest.approx([2], abs=1e-8))
    forked = ej.bifurcations(problem.replace(allee=0), dict(r=(0.5, 2)))
    assert points_of(forked) == (["pitchfork"], pytest.approx([1], abs=1e-8))


@pytest.mark.slow
def test_rounding_makes_no_fixed_points(load):
    """Neither where 1 - exp(-wasp) is a staircase, nor where adding 1 changes nothing."""
    problem = load("""
states = { host = 0.5, wasp = 0.5 }
parameters = { r = 1.2, a = 2, stocked = 0 }
[[pulses]]
every = 1
change = { host = "host*exp(r*(1 - host) - a*wasp)", wasp = "host*(1 - exp(-a*wasp)) + stocked*(wasp + 1)" }
""")
    assert {len(ej.equilibria(problem.replace(a=a))) for a in np.linspace(1.1, 6, 25)} == {3}
    assert len(ej.equilibria(problem.replace(stocked=1))) == 0


@pytest.mark.slow
def test_an_epidemic_in_discrete_time_keeps_its_total_and_has_an_R0(load):
    text = """
states = { S = 990, I = 10 }
parameters = { beta = 0.0006, g = 0.2 }
infections = { I = "beta*S*I" }
[[pulses]]
every = 1
change = { S = "S - beta*S*I + g*I", I = "I + beta*S*I - g*I" }
"""
    free, endemic = ej.equilibria(load(text))
    assert pytest.approx((1000, 3, 1000 / 3)) == (free.state.S, free.R0, endemic.state.S)
    assert endemic.type == "conserved total; at the initial total, stable"
    with pytest.raises(ej.InputError, match="single pulse"):
        ej.reproduction_number(load(text + '[[pulses]]\nevery = 2\nchange = { I = "I/2" }'))


class Pest(ej.Model):
    """Its growth is seasonal, and the residue of the spray is gone long before the next."""

    states = ("pest", "enemy", "residue", "sprays")
    controls = ("release",)
    r: float = 0.6
    a: float = 0.5
    d: float = 0.4

    def rates(self, t, x, u):
        growth = self.r * (1 + 0.5 * jnp.sin(2 * jnp.pi * t / 6)) * (1 - x.pest / 10)
        eaten = self.a * x.pest * x.enemy
        return dict(
            pest=(growth - x.residue) * x.pest - eaten,
            enemy=0.3 * eaten - self.d * x.enemy,
            residue=-25 * x.residue,
            sprays=0,
        )


@pytest.mark.slow
def test_the_pest_free_orbit_under_pulses_of_two_periods():
    spray = ej.Pulse(lambda t, x, u, p: dict(pest=x.pest / 2, residue=x.residue + 5, sprays=x.sprays + 1), every=3)
    release = ej.Pulse(lambda t, x, u, p: dict(enemy=x.enemy + u.release), every=2, start=8.5)

    initial = dict(pest=1, enemy=1, residue=0, sprays=0)
    problem = ej.Problem(Pest(), initial=initial, bounds=dict(release=(0.3, 0.3)), pulses=[spray, release])
    found = ej.equilibria(problem)
    free, infested = found
    assert (found.period, found.counters) == (6, ("sprays",))
    assert free.state.enemy == pytest.approx(0.3 * np.exp(-0.4 * 1.5) / (1 - np.exp(-0.8)), rel=1e-9)
    invasion = np.exp(0.6 * 6 - 0.5 * 3 * 0.3 / 0.4 - 2 * 5 / 25) / 4
    assert free.multipliers == pytest.approx([invasion, np.exp(-0.4 * 6), 0], rel=1e-8)
    assert (free.stable, infested.stable) == (False, True)
    assert (infested.after.pest, infested.after.residue) == pytest.approx((infested.state.pest / 2, 5))

    y = np.array([infested.state.pest, infested.state.enemy, 0, 0])

    def rates(t, y):
        pest, enemy, residue, _ = y
        growth = 0.6 * (1 + 0.5 * np.sin(2 * np.pi * t / 6)) * (1 - pest / 10)
        return [(growth - residue - 0.5 * enemy) * pest, (0.15 * pest - 0.4) * enemy, -25 * residue, 0]

    for begin, end in [(0, 0.5), (0.5, 2.5), (2.5, 3), (3, 4.5), (4.5, 6)]:
        y = y * [0.5, 1, 1, 1] + [0, 0, 5, 0] if begin % 3 == 0 else y + [0, 0.3, 0, 0]
        y = solve_ivp(rates, (begin, end), y, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    assert y[:2] == pytest.approx([infested.state.pest, infested.state.enemy], rel=1e-8)


def vaccinated_R0(beta=12, gamma=2, mu=0.1, p=0.5, T=2):
    """From the mean of the susceptibles over their periodic orbit."""
    kept = jnp.exp(-mu * T)
    mean = 1 - p * (1 - kept) / (mu * T * (1 - (1 - p) * kept))
    return beta * mean / (gamma + mu)


@pytest.mark.slow
def test_pulse_vaccination_eradicates_up_to_the_period_at_which_R0_is_1(load):
    problem = load(VACCINATION)
    (point,) = ej.bifurcations(problem, dict(T=(0.5, 2))).points
    assert (point.kind, point.direction) == ("transcritical", "forward")
    assert point.parameter == pytest.approx(brentq(lambda T: vaccinated_R0(T=T) - 1, 0.5, 2), rel=1e-7)
    # In the second, infection falls by a factor of 1e-100 within each period before it comes back.
    for values in ({}, dict(beta=6000, gamma=1400)):
        number = ej.reproduction_number(problem.replace(**values))
        assert number == pytest.approx(float(vaccinated_R0(**values)), rel=1e-9)
    with pytest.raises(ej.InputError, match="too fast"):
        ej.reproduction_number(problem.replace(beta=6e6, gamma=1.4e6))


@pytest.mark.slow
def test_the_periodic_R0_has_derivatives(load):
    """But none in the period of a second pulse, which would fall out of step."""
    second = ', { every = "n*T", change = { R = "R/2" } }]'
    problem = load(VACCINATION.rstrip().removesuffix("]").replace("T = 2", "T = 2, n = 2") + second)
    values = dict(beta=12.0, mu=0.1, p=0.5, T=2.0)
    gradient = jax.grad(lambda values: ej.reproduction_number(problem.replace(**values)))
    found = jax.jit(gradient, compiler_options=compiler_options(wide=False, draft=True))(values | dict(n=2.0))
    assert np.isnan(found.pop("n"))
    exact = jax.grad(lambda values: vaccinated_R0(**values))(values)
    assert np.array(jax.tree.leaves(found)) == pytest.approx(np.array(jax.tree.leaves(exact)), rel=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A branch could not")
def test_a_multiplier_that_overflows_is_unstable_and_hides_no_threshold(tmp_path):
    text = """
    states = { I = 0.1 }
    parameters = { r = 1 }
    equations = { I = "r*I*(1 - I)" }
    pulses = [{ every = 1, change = { I = "1e-9*I" } }]
    """
    diagram = ej.bifurcations(ej.load(model_file(tmp_path, text)), dict(r=(1, 900)))
    assert [point.parameter for point in diagram.points] == pytest.approx([9 * np.log(10)], rel=1e-5)
    (empty,) = (branch for branch in diagram.branches if not np.any(branch.states.I))
    assert not np.any(np.asarray(empty.stable)[empty.parameter > 21])
