import jax
import numpy as np
import pytest
from helpers import GROWTH, MODELS, ROOT, answer, model_file

import ecojax as ej
from ecojax.core.readings import values_at
from ecojax.papers.index import CLAIMS

ROSENZWEIG = MODELS / "rosenzweig_macarthur.toml"
SIR = """[states]
S=990
I=10
R=0
[parameters]
b=3e-4
w={w}
[equations]
S="w*R-b*S*I"
I="b*S*I-I/10"
R="I/10-w*R"
[infections]
I="b*S*I"
"""
# Treatment that saturates. R0 = beta/2, and the bifurcation is backward exactly if the delay exceeds 4.
SATURATED = """[states]
S = 1
I = 0.1
[parameters]
beta = 1
delay = 10
[equations]
S = "1 - S - beta*S*I"
I = "beta*S*I - I - I/(1 + delay*I)"
[infections]
I = "beta*S*I"
"""


def states_of(found):
    return np.array([list(e.state.values()) for e in found])


@pytest.mark.slow
@pytest.mark.parametrize("paper", ["qiu2024", "rahmani2020", "amalia2018", "rebelo2022"])
def test_each_feasible_closed_form_is_found_once_and_r0_decides_stability(paper):
    base, random, feasible = ej.load(paper), np.random.default_rng(0), set()
    verdicts, numbers = [], []
    for _ in range(40):
        names = [name for name in base.values if name not in base.initial and name not in base.weights]
        problem = base.replace(**{name: base.values[name] * 10 ** random.uniform(-0.8, 0.8) for name in names})
        found = ej.equilibria(problem)
        for name, formula in CLAIMS[paper].CORRECTED.equilibria.items():
            exact = np.array([formula(values_at(problem, 0.0))[state] for state in problem.initial], dtype=float)
            if (exact >= 0).all():
                feasible.add(name)
                assert np.isclose(states_of(found), exact, rtol=1e-6, atol=0).all(axis=1).sum() == 1
        for e in found:
            assert e.stable == (e.hurwitz > 0).all() or e.stable is None
            assert e.R0 is None or e.stable == (e.R0 < 1)
            verdicts.append(e.stable)
        numbers += [e.R0 for e in found if e.R0 is not None]
    assert len(feasible) >= 3
    assert verdicts.count(None) < min(verdicts.count(True), verdicts.count(False))
    assert len(numbers) >= 20


@pytest.mark.parametrize(
    ("row", "stable"),
    [
        ("i", (1, 0, 0, 0)),
        ("ii", (0.8, 0, 0.2, 0)),
        ("iii", (0.25, 0.5357, 0, 0)),
        ("iv", (0.4884, 0.2519, 0.1589, 0)),
        ("v", (0.75, 0, 0.25, 0.4583)),
        ("vi", (0.2568, 0.1921, 0.1550, 0.1713)),
    ],
)
def test_table_1_of_rahmani2020(row, stable):
    np.testing.assert_allclose(
        states_of(e for e in ej.equilibria(ej.load(f"rahmani2020/{row}")) if e.stable), [stable], atol=5e-5
    )


@pytest.mark.slow
def test_the_scale_of_the_initial_values_does_not_matter():
    problem = ej.load("amalia2018")
    usual = states_of(ej.equilibria(problem))
    for factor in (1e-6, 1e6):
        np.testing.assert_allclose(
            states_of(ej.equilibria(problem.replace(x1=factor, x2=factor, y=factor))), usual, rtol=1e-8
        )


@pytest.mark.slow
def test_a_seasonal_model_may_be_averaged():
    (stable,) = (e for e in ej.equilibria(ej.load("rebelo2022/seasonal").replace(g=0.6), average=4) if e.stable)
    assert list(stable.state.values()) == pytest.approx([9.626121, 4.893086, 5.475672], rel=1e-6)


@pytest.mark.slow
def test_degenerate_cases_get_no_verdict(tmp_path):
    plain = ej.load(model_file(tmp_path, SIR.format(w=0)))
    assert [(e.type, e.stable) for e in ej.equilibria(plain)] == [("continuum", None)]
    assert ej.reproduction_number(plain) == pytest.approx(3)
    endemic = ej.equilibria(plain.replace(w=0.1))[-1]
    assert (endemic.stable, endemic.type) == (None, "conserved total; at the initial total, stable focus")
    assert list(endemic.state.values()) == pytest.approx([1000 / 3] * 3)
    for changed in (dict(K=3), dict(K=1)):
        assert "non-hyperbolic" in [
            e.type for e in ej.equilibria(ej.load(ROSENZWEIG).replace(**changed)) if e.stable is None
        ]


@pytest.mark.slow
def test_r0_is_differentiable_through_the_disease_free_state():
    problem = ej.load("rahmani2020/ii")

    def exact(c):
        return 0.4 * (0.4 / c) / (0.5 + 0.2 * (c - 0.4) / c)

    assert ej.reproduction_number(problem) == pytest.approx(exact(0.5))
    assert jax.grad(lambda c: ej.reproduction_number(problem.replace(c=c)))(0.5) == pytest.approx(
        float(jax.grad(exact)(0.5))
    )
    assert ej.sensitivity(problem, of="R0").elasticities.a == pytest.approx(1)


@pytest.mark.slow
def test_the_hopf_point_and_the_cycles_of_rosenzweig_macarthur():
    diagram = ej.bifurcations(ej.load(ROSENZWEIG), dict(K=(0.2, 6)))
    assert [(p.kind, p.parameter) for p in diagram.points] == [
        ("transcritical", pytest.approx(1, abs=1e-7)),
        ("hopf", pytest.approx(3, abs=1e-7)),
    ]
    value, lowest, _, highest, _ = diagram.cycles[-1]
    prey = ej.simulate(ej.load(ROSENZWEIG).replace(K=value, horizon=400), times=np.linspace(300, 400, 4000)).states.prey
    assert (lowest, highest) == pytest.approx((prey.min(), prey.max()), rel=0.01)
    assert diagram.cycles[:, 0].min() > 3
    assert diagram.plot().axes[0].get_xlabel() == "$K$"
    assert ej.equilibria(ej.load(ROSENZWEIG)).plot().axes[0].get_ylabel() == "predator"


@pytest.mark.slow
def test_the_transcritical_point_of_qiu2024():
    (point,) = ej.bifurcations(ej.load("qiu2024"), dict(lam=(0.5, 1.5))).points
    assert (point.kind, point.direction, point.parameter) == (
        "transcritical",
        "forward",
        pytest.approx(0.5 / 0.49, abs=1e-7),
    )


@pytest.mark.slow
def test_a_backward_bifurcation_and_its_fold(tmp_path):
    path = model_file(tmp_path, SATURATED)
    fold, onset = answer("bifurcations", path, "--vary", "beta=1:3")["points"]
    assert (fold["kind"], onset["direction"], onset["parameter"]) == (
        "fold",
        "backward",
        pytest.approx(2, abs=1e-7),
    )
    # The endemic I solves 10 b I^2 + (10 - 8 b) I + 2 - b = 0, whose roots meet here.
    assert fold["parameter"] == pytest.approx(np.roots([104, -240, 100]).max(), abs=1e-7)
    assert answer("bifurcations", path, "--vary", "beta=1:3", "--set", "delay=1")["points"][0]["direction"] == "forward"
    assert answer("equilibria", path)["R0"] == pytest.approx(0.5)


@pytest.mark.slow
def test_a_counter_does_not_hide_the_endemic_state(tmp_path):
    text = SATURATED.replace("[parameters]", "cases = 0\nburden = 0\n[parameters]")
    path = model_file(tmp_path, text.replace("[infections]", 'cases = "beta*S*I"\nburden = "cases"\n[infections]'))
    changes = "--set", "beta=4", "--set", "delay=0"
    found = answer("equilibria", path, *changes, "--starts", 40, "--out", tmp_path / "portrait.png")
    assert (found["counters"], found["caveat"]) == (["cases", "burden"], "")
    assert found["equilibria"][-1]["state"] == pytest.approx(dict(S=0.5, I=0.25, cases=None, burden=None))
    (onset,) = answer("bifurcations", path, *changes, "--vary", "beta=1:3", "--out", tmp_path / "diagram.png")["points"]
    assert (onset["parameter"], onset["state"]["cases"]) == (pytest.approx(2), None)


def test_simulations_find_what_too_few_starts_miss_and_the_list_says_so():
    problem = ej.load("rahmani2020/vi")
    with pytest.warns(UserWarning, match="may be incomplete"):
        few = ej.equilibria(problem, starts=1)
    assert "may be incomplete" in str(few)
    np.testing.assert_allclose(states_of(e for e in few if e.stable), [(0.2568, 0.1921, 0.1550, 0.1713)], atol=5e-5)
    assert not ej.equilibria(problem).caveat


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(incomplete|missing|Several)")
def test_the_state_that_a_large_model_runs_to_is_found_and_followed():
    problem = ej.load(ROOT / "tests" / "models" / "wolbachia.toml")
    end = [values[-1] for _, values in ej.simulate(problem.replace(horizon=4e5)).states.items()]
    assert np.isclose(states_of(e for e in ej.equilibria(problem) if e.stable), end, rtol=1e-6).all(axis=1).sum() == 1
    diagram = ej.bifurcations(problem, dict(beta_M=(0.005, 0.4)))
    (endemic,) = (b for b in diagram.branches if b.states.D_H.any() and not b.states.S_W.any())
    order = np.argsort(endemic.parameter[endemic.stable])
    at = np.interp(0.3, endemic.parameter[endemic.stable][order], endemic.states.D_H[endemic.stable][order])
    assert at == pytest.approx(end[3], rel=1e-3)
    # R0 goes as the root of beta_M, and the branch leaves the disease-free state where it is 1.
    onset = 0.3 / ej.reproduction_number(problem) ** 2
    assert any(point.parameter == pytest.approx(onset, rel=1e-5) for point in diagram.points)


@pytest.mark.slow
def test_a_mean_over_time_follows_a_short_season_and_its_derivative(tmp_path):
    text = """
    states = { I = 0.01 }
    parameters = { day = 100, days = 0.1 }
    definitions = { new = "if(mod(t, 365) >= day and mod(t, 365) < day + days, 365*(1 + t/1000), 0)*I*(1 - I)" }
    equations = { I = "new - I" }
    infections = { I = "new" }
    """
    problem = ej.load(model_file(tmp_path, text))

    def R0(days):
        return ej.reproduction_number(problem.replace(days=days), average=365)

    for days in (0.1, 7, 46):  # The last ends on the edge of a cell.
        assert R0(days) == pytest.approx(days * (1.1 + days / 2000), rel=1e-10)
        assert jax.grad(R0)(float(days)) == pytest.approx(1.1 + days / 1000, rel=1e-6)
    found = answer("sensitivity", model_file(tmp_path, text), "--of", "R0", "--average", "365")
    assert found["derivatives"]["days"] == pytest.approx(1.1001, rel=1e-6)
    (invasion,) = ej.bifurcations(problem, dict(days=(0.2, 3)), average=365).points
    assert R0(invasion.parameter) == pytest.approx(1, rel=1e-6)


def test_one_state_is_drawn_as_its_rate_with_the_equilibria_on_the_axis():
    lines = ej.equilibria(GROWTH).plot().axes[0].lines
    n, rate = max((line.get_data() for line in lines), key=lambda data: len(data[0]))
    assert rate == pytest.approx(n * (1 - n / 10))
    marks = {line.get_label(): line.get_xydata()[0] for line in lines}
    assert marks["stable"] == pytest.approx([10, 0]) and marks["unstable"] == pytest.approx([0, 0])


def test_a_branch_turns_back_at_the_corner_of_a_min(tmp_path):
    """Treatment has a capacity of 3. The branch meets it where S = 55 and beta S = 1.5."""
    text = """states = { S = 50, I = 5 }
    parameters = { beta = 0.01 }
    equations = { S = "10 - 0.1*S - beta*S*I", I = "beta*S*I - 0.3*I - 1.2*min(I, 3)" }"""
    diagram = ej.bifurcations(ej.load(model_file(tmp_path, text)), dict(beta=(0.005, 0.04)))
    assert [point.kind for point in diagram.points] == ["transcritical", "fold", "hopf", "fold"]
    assert diagram.points[-1].parameter == pytest.approx(3 / 110, rel=1e-5)


@pytest.mark.slow
def test_stability_can_change_at_a_corner(tmp_path):
    """At the equilibrium x = a the trace is -1 up to a = 1, and 1 beyond."""
    text = """states = { x = 1, y = 1 }
    parameters = { a = 0.5 }
    equations = { x = "5 - y - x + 2*max(x - 1, 0)", y = "x - a" }"""
    (point,) = ej.bifurcations(ej.load(model_file(tmp_path, text)), dict(a=(0.2, 2))).points
    assert (point.kind, point.parameter) == ("border-collision", pytest.approx(1, rel=1e-5))
