"""Limit cycles, and bifurcations in two parameters, against normal forms and published values."""

import numpy as np
import pytest
from helpers import MODELS, answer, model_file

import ecojax as ej

pytestmark = pytest.mark.filterwarnings("error")
slow = pytest.mark.slow
# About (5, 5) its radius has the rate r (m + s r^2 - r^4), and its angle w (1 + r^2).
BAUTIN = """states = { x = 5.5, y = 5 }
parameters = { m = -0.1, s = 1, w = 1 }
definitions = { X = "x - 5", Y = "y - 5", r2 = "X^2 + Y^2", gain = "m + s*r2 - r2^2" }
equations = { x = "w*(gain*X - (1 + r2)*Y)", y = "w*(gain*Y + (1 + r2)*X)" }"""
BAZYKIN = """states = { x = 1, y = 1 }
parameters = { a = 0.3, d = 0.1 }
equations = { x = "x - x*y/(1 + a*x) - 0.01*x^2", y = "-y + x*y/(1 + a*x) - d*y^2" }"""
PREY = """states = { prey = 1, predator = 0.5 }
parameters = { K = 4, d = 0.5 }
equations = { prey = "prey*(1 - prey/K - predator/(1 + prey))", predator = "predator*(prey/(1 + prey) - d)" }"""


@pytest.fixture
def load(tmp_path):
    return lambda text: ej.load(model_file(tmp_path, text))


@pytest.mark.parametrize("w", [1, 1e-5, 1e4])
def test_both_cycles_of_a_hard_onset_are_listed_in_any_unit_of_time(w, load):
    cycles, squares = ej.equilibria(load(BAUTIN).replace(w=w)).cycles, (1 + np.array([-1, 1]) * 0.6**0.5) / 2
    periods = 2 * np.pi / (1 + squares)
    assert [cycle.stable for cycle in cycles] == [False, True]
    assert [cycle.period * w for cycle in cycles] == pytest.approx(periods, rel=1e-8)
    assert [cycle.most.x - 5 for cycle in cycles] == pytest.approx(squares**0.5, rel=1e-7)
    multipliers = np.exp(2 * squares * (1 - 2 * squares) * periods)
    assert [cycle.multipliers[0] for cycle in cycles] == pytest.approx(multipliers, rel=1e-6)


def test_a_hopf_point_is_told_by_its_cycle_which_may_fold(load):
    fold, hopf = (diagram := ej.bifurcations(load(BAUTIN), dict(m=(-0.5, 0.3)))).points
    assert (fold.kind, hopf.criticality) == ("fold of cycles", "subcritical")
    assert (fold.parameter, fold.period, hopf.frequency) == pytest.approx((-0.25, 2 * np.pi / 1.5, 1), rel=1e-6)
    (branch,) = diagram.cycle_branches
    squares = (branch.most.y - 5) ** 2
    assert branch.parameter == pytest.approx(squares**2 - squares, abs=1e-7)
    assert (branch.stable == (squares > 0.5))[np.abs(squares - 0.5) > 1e-5].all()
    styles = {line.get_label(): line.get_linestyle() for line in diagram.plot("x").axes[0].lines}
    assert (styles["stable cycle"], styles["unstable cycle"]) == ("-", "--")
    (gentle,) = ej.bifurcations(load(BAUTIN).replace(s=-1), dict(m=(-0.5, 0.3))).points
    assert gentle.criticality == "supercritical"


@slow
def test_a_cycle_is_followed_though_its_hopf_point_is_out_of_range(load):
    """At K = 4 SciPy gives the period 18.436294."""
    (branch,) = ej.bifurcations(load(PREY), dict(K=(4, 12))).cycle_branches
    assert branch.period[np.argmin(branch.parameter)] == pytest.approx(18.436294, rel=1e-7)
    assert (branch.parameter.max(), branch.stable.all()) == (pytest.approx(12), True)


@slow
def test_a_sharp_peak_of_a_cycle_is_exact(load):
    (cycle,) = ej.equilibria(problem := load(PREY).replace(K=25)).cycles
    run = ej.simulate(problem.replace(**cycle.state, horizon=cycle.period), rtol=1e-11)
    assert dict(cycle.most) == pytest.approx(dict(run.peaks), rel=1e-6)


@slow
def test_a_cycle_doubles_its_period(load):
    """Rossler's system does so at c = 2.8324 and 3.8374."""
    text = """states = { x = 21, y = 20, z = 0.1 }
    parameters = { c = 2.5 }
    equations = { x = "20 - y - z", y = "x - 20 + 0.2*(y - 20)", z = "0.2 + z*(x - 20 - c)" }"""
    points = ej.bifurcations(load(text), dict(c=(2, 4))).points
    assert [p.kind for p in points] == ["period-doubling"] * 2
    assert [p.parameter for p in points] == pytest.approx([2.8324, 3.8374], abs=2e-4)


@slow
def test_a_relaxation_cycle_about_a_node_is_found(load):
    """Van der Pol's oscillator has the period 19.07837 at mu = 10."""
    text = """states = { x = 5, y = 4 }
    equations = { x = "10*(x - 4 - (x - 4)^3/3 - (y - 4))", y = "(x - 4)/10" }"""
    (cycle,) = ej.equilibria(load(text)).cycles
    assert (cycle.period, cycle.most.x) == pytest.approx((19.07837, 6.01429), rel=2e-6)


@slow
def test_a_total_that_is_conserved_adds_no_multiplier(load):
    text = PREY.replace("predator = 0.5", "predator = 0.5, rest = 20").replace(
        "(1 - prey/K", "((prey + predator + rest)/21.5 - prey/K"
    )
    text = text.removesuffix(" }") + """, rest = "-prey*((prey + predator + rest)/21.5 - prey/K) + d*predator" }"""
    (cycle,) = ej.equilibria(load(text)).cycles
    assert (cycle.period, *cycle.multipliers) == pytest.approx((18.436294, 0.0869164), rel=1e-6)
    assert ej.bifurcations(load(text), dict(K=(2, 4))).points[0].criticality == "supercritical"


@slow
def test_a_continuum_of_cycles_is_not_listed():
    assert ej.equilibria(ej.load(MODELS / "fishing.toml")).cycles == ()


@slow
def test_a_cycle_ends_on_a_saddle(load):
    diagram = ej.bifurcations(load(BAZYKIN).replace(a=0.4), dict(d=(0.05, 0.3)))
    assert "period grows without bound" in repr(diagram)


def test_the_budworm_has_its_cusp(tmp_path):
    text = 'states = { n = 1 }\nparameters = { r = 0.5, K = 10 }\nequations = { n = "r*n*(1 - n/K) - n^2/(1 + n^2)" }'
    vary = "--vary", "r=0.1:0.8", "--vary", "K=2:30", "--out", tmp_path / "c.png", "--out", tmp_path / "c.csv"
    found = answer("bifurcations", model_file(tmp_path, text), *vary)
    (cusp,), (curve,) = found["points"], found["curves"]
    assert cusp["parameters"] == pytest.approx(dict(r=27**0.5 / 8, K=27**0.5), rel=1e-8)
    n = np.array(curve["states"]["n"])
    assert curve["parameters"]["r"] == pytest.approx(2 * n**3 / (1 + n**2) ** 2, rel=1e-7)
    assert sorted(len(region["stable"]) for region in found["regions"]) == [1, 2]


@slow
def test_the_regions_of_a_predator_and_its_prey(load):
    chart = ej.bifurcations(load(PREY), dict(K=(0.2, 6), d=(0.2, 0.8)))
    curves = {curve.kind: curve.parameters for curve in chart.curves}
    assert pytest.approx(curves["transcritical"].d / (1 - curves["transcritical"].d)) == curves["transcritical"].K
    assert pytest.approx((1 + curves["hopf"].d) / (1 - curves["hopf"].d)) == curves["hopf"].K
    assert sorted(region.words for region in chart.regions) == ["a cycle", "prey", "prey + predator"]


@slow
def test_a_bautin_point_is_where_the_onset_turns_hard(load):
    (point,) = ej.bifurcations(load(BAUTIN), dict(m=(-0.5, 0.3), s=(-1, 0.7))).points
    assert (point.kind, *point.parameters.values()) == (
        "bautin",
        pytest.approx(0, abs=1e-6),
        pytest.approx(0, abs=1e-6),
    )


@slow
def test_bazykins_model_has_its_bogdanov_takens_points(load):
    """There the trace and the determinant are both 0."""
    chart = ej.bifurcations(load(BAZYKIN), dict(a=(0.05, 0.95), d=(0.005, 0.35)))
    assert [point.kind for point in chart.points].count("bogdanov-takens") == 2
    assert [curve.kind for curve in chart.curves].count("hopf") == 2
    for point in (point for point in chart.points if point.kind == "bogdanov-takens"):
        (a, d), (x, y) = point.parameters.values(), point.state.values()
        eaten, slope = x / (1 + a * x), y / (1 + a * x) ** 2
        jacobian = np.array([[1 - slope - 0.02 * x, -eaten], [slope, eaten - 1 - 2 * d * y]])
        assert [np.trace(jacobian), np.linalg.det(jacobian)] == pytest.approx([0, 0], abs=1e-6)


@slow
def test_a_seasonal_threshold_is_a_curve_in_two_names(load):
    text = 'states = { n = 1 }\nparameters = { r = 1, h = 0.5 }\nequations = { n = "n*(r*sin(t)^2 - h - n)" }'
    (curve,) = ej.bifurcations(load(text), dict(r=(0.5, 2), h=(0.1, 0.9))).curves
    assert (curve.kind, curve.parameters.r) == ("transcritical", pytest.approx(2 * curve.parameters.h, rel=1e-7))
