import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from helpers import ROOT, answer, model_file

import ecojax as ej

CONTACTS = np.array([[3.0, 0.4], [1.5, 1.0]])
GROUPED = """
[indices]
i = ["young", "old"]
j = "i"
[states]
"S[i]" = [0.6, 0.38]
"I[i]" = 0.01
[controls]
"v[i]" = [0, 0.3]
[parameters]
beta = 0.5
mu = 0.05
"births[i]" = [0.6, 0.4]
"harm[i]" = [1, 5]
"C[i,j]" = [[3, 0.4], [1.5, 1]]
[definitions]
"new[i]" = "beta*S[i]*sum(j, C[i,j]*I[j])"
[equations]
"S[i]" = "mu*(births[i] - S[i]) - new[i] - v[i]*S[i]"
"I[i]" = "new[i] - 0.3*I[i]"
[infections]
"I[i]" = "new[i]"
[problem]
horizon = 10
running = "sum(i, harm[i]*I[i] + v[i]^2)"
"""
WRITTEN_OUT = """
states = { Sy = 0.6, So = 0.38, Iy = 0.01, Io = 0.01 }
controls = { vy = [0, 0.3], vo = [0, 0.3] }
parameters = { beta = 0.5, mu = 0.05, Coy = 1.5 }
definitions = { ny = "beta*Sy*(3*Iy + 0.4*Io)", no = "beta*So*(Coy*Iy + Io)" }
infections = { Iy = "ny", Io = "no" }
problem = { horizon = 10, running = "Iy + 5*Io + vy^2 + vo^2" }
[equations]
Sy = "mu*(0.6 - Sy) - ny - vy*Sy"
So = "mu*(0.4 - So) - no - vo*So"
Iy = "ny - 0.3*Iy"
Io = "no - 0.3*Io"
"""


class Mixing(ej.Model):
    states = ("S", "I")
    controls = ("v",)
    C: jax.Array
    births: jax.Array
    beta: float = 0.5
    mu: float = 0.05

    def rates(self, t, x, u):
        new = self.infections(t, x, u)["I"]
        return dict(S=self.mu * (self.births - x.S) - new - u.v * x.S, I=new - 0.3 * x.I)

    def infections(self, t, x, u):
        return dict(I=self.beta * x.S * (self.C @ x.I))


def cost_of_mixing(t, x, u, p):
    return jnp.sum(p.harm * x.I + u.v**2)


IN_PYTHON = ej.Problem(
    Mixing(CONTACTS, np.array([0.6, 0.4])),
    initial=dict(S=[0.6, 0.38], I=0.01),
    horizon=10,
    bounds=dict(v=(0, 0.3)),
    running_cost=cost_of_mixing,
    weights=dict(harm=[1, 5]),
    groups=dict(i=["young", "old"]),
    dims=dict(S="i", I="i", v="i", births="i", harm="i", C=("i", "i")),
)


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    return lambda text: ej.load(model_file(tmp_path_factory.mktemp("model"), text))


@pytest.fixture(scope="module")
def pair(load):
    return load(GROUPED), load(WRITTEN_OUT)


def test_a_simulation_is_that_of_the_scalars_in_a_file_and_in_python(pair):
    grouped, scalar, python = (ej.simulate(problem) for problem in (*pair, IN_PYTHON))
    for run in (grouped, python):
        assert run.states.I.shape == (run.time.size, 2)
        assert run.cost == pytest.approx(scalar.cost, rel=1e-7)
        assert run.states["I[old]"][-1] == pytest.approx(scalar.states.Io[-1], rel=1e-6)


def test_the_optimum_is_that_of_the_scalars(pair):
    grouped, scalar = (ej.solve(problem, starts=1) for problem in pair)
    assert grouped.status == "converged"
    assert grouped.cost == pytest.approx(scalar.cost, rel=1e-5)
    assert np.asarray(grouped.controls(6.0).v) == pytest.approx(
        np.array([scalar.controls(6.0).vy, scalar.controls(6.0).vo]), abs=1e-3
    )
    assert grouped.costates["I[old]"][0] == pytest.approx(scalar.costates.Io[0], rel=1e-3)


@pytest.mark.slow
def test_r0_keeps_the_orientation_of_a_matrix_that_is_not_symmetric(pair):
    right = max(abs(np.linalg.eigvals(0.5 * np.diag([0.6, 0.4]) @ CONTACTS / 0.3)))
    assert ej.reproduction_number(pair[0]) == pytest.approx(right)
    grouped, scalar = (ej.sensitivity(problem, of="R0").derivatives for problem in pair)
    assert grouped["C[old,young]"] == pytest.approx(scalar.Coy)


def test_permuting_the_labels_permutes_the_answer(pair, load):
    swaps = {'"young", "old"': '"old", "young"', "0.6, 0.38": "0.38, 0.6", "0.6, 0.4": "0.4, 0.6", "1, 5": "5, 1"}
    text = GROUPED.replace("[[3, 0.4], [1.5, 1]]", "[[1, 1.5], [0.4, 3]]")
    for old, new in swaps.items():
        text = text.replace(old, new)
    first, second = ej.simulate(pair[0]), ej.simulate(load(text))
    assert second.states.I[-1] == pytest.approx(first.states.I[-1, ::-1])
    assert second.states["S[old]"][-1] == pytest.approx(first.states["S[old]"][-1])


def test_identical_groups_act_as_one(pair):
    halves = ej.simulate(pair[0].replace(C=2, S=0.49, births=0.5))
    one = ej.simulate(pair[0].replace(C=np.diag([2.0, 0]), S=0.98, I=0.02, births=1))
    assert halves.states.I[-1].sum() == pytest.approx(one.states.I[-1, 0], rel=1e-6)


def test_the_final_size_equation(pair):
    S0, I0 = np.array([0.6, 0.38]), 0.01
    left = scipy.optimize.fixed_point(
        lambda S: S0 * np.exp(-0.5 / 0.3 * CONTACTS @ (S0 + I0 - S)), 0 * S0, method="iteration"
    )
    assert ej.simulate(pair[0].replace(mu=0, horizon=300)).states.S[-1] == pytest.approx(left, rel=1e-6)


def test_neighbours_beyond_the_ends_are_empty(load):
    text = """
    indices = { i = 5 }
    states = { "x[i]" = "sin(pi*i/6)" }
    equations = { "x[i]" = "x[i-1] - 2*x[i] + x[i+1]" }
    problem = { horizon = 1 }
    """
    mode, rate = np.sin(np.pi * np.arange(1, 6) / 6), 2 * np.cos(np.pi / 6) - 2
    assert ej.simulate(load(text)).states.x[-1] == pytest.approx(mode * np.exp(rate))


def test_an_entry_is_named_on_the_command_line(tmp_path):
    printed = answer("simulate", model_file(tmp_path, GROUPED), "--set", "I=0.02", "--set", "I[old]=0")
    assert [printed["states"][f"I[{age}]"][0] for age in ("young", "old")] == [0.02, 0]


def test_format_2_opens_with_its_matrix_matched_by_labels():
    problem = ej.load(ROOT / "tests" / "formats" / "model-2.toml")
    assert problem.values.C.tolist() == [[1, 2], [3, 4]]
    assert problem.labels == dict(x="Fish")
    # x' = r C x, where r is 0.1 for a day and then 0.2.
    right = scipy.linalg.expm(0.3 * np.array([[1, 2], [3, 4]])) @ [1, 0]
    assert ej.simulate(problem).states.x[-1] == pytest.approx(right)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[1, 5]", "[1, 5, 6]", r"harm.*3"),
        ("[[3, 0.4], [1.5, 1]]", "[3, 0.4]", r"C"),
        ('"young", "old"', '"old", "old"', "'old' twice"),
        ("sum(j, C[i,j]*I[j])", "C[i,j]*I[j]", r"'j'"),
        ("0.3*I[i]", "0.3*I[elderly]", "elderly"),
        ("0.3*I[i]", "0.3*I", r"I\[i\]"),
        ('["young", "old"]', "5000", "limit"),
        ("[[3, 0.4], [1.5, 1]]", '{ file = "../contacts.csv" }', "folder"),
    ],
)
def test_a_mistake_is_refused_by_name(load, old, new, words):
    with pytest.raises(ej.InputError, match=words):
        load(GROUPED.replace(old, new))


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (",young,old\nyoung,1,2\n", "old"),
        (",young,old\nyoung,1,2\nyoung,1,2\nold,3,4\n", "young"),
        (",young,old\nyoung,1,2\nold,,4\n", "row 3"),
        ("young,old\nyoung,1,2\nold,3,4\n", "before the headers"),
    ],
)
def test_a_matrix_with_a_missing_or_repeated_label_is_refused(tmp_path, table, words):
    (tmp_path / "c.csv").write_text(table)
    with pytest.raises(ej.InputError, match=f"(?s)c.csv.*{words}|{words}.*c.csv"):
        ej.load(model_file(tmp_path, GROUPED.replace("[[3, 0.4], [1.5, 1]]", '{ file = "c.csv" }')))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("grouped", "scalar"),
    [
        ('always = ["sum(i, v[i]) <= 0.3"]', 'always = ["vy + vo <= 0.3"]'),
        ('total = ["v[i] <= 1"]', 'total = ["vy <= 1", "vo <= 1"]'),
        ('always = ["I[i] <= 0.035"]', 'always = ["Iy <= 0.035", "Io <= 0.035"]'),
    ],
)
@pytest.mark.parametrize("optimizer", [None, "lbfgs"])
def test_constraints_for_each_group_and_on_a_sum(load, grouped, scalar, optimizer):
    best = ej.solve(load(f"{GROUPED}[constraints]\n{grouped}"), starts=1, optimizer=optimizer)
    assert best.status == "converged"
    assert best.cost == pytest.approx(ej.solve(load(f"{WRITTEN_OUT}[constraints]\n{scalar}"), starts=1).cost, rel=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("in_python", [False, True])
def test_every_other_verb_agrees_with_the_scalars(pair, in_python, few_fresh_members):
    grouped, scalar = IN_PYTHON if in_python else pair[0], pair[1]

    def both(verb):
        return verb(grouped, "C[old,young]", "I[old]"), verb(scalar, "Coy", "Io")

    def agree(verb, rel=1e-4):
        first, second = both(verb)
        assert np.asarray(first) == pytest.approx(np.asarray(second), rel=rel)

    agree(lambda problem, C, I: ej.sensitivity(problem).derivatives[C], 1e-3)
    agree(lambda problem, C, I: ej.sweep(problem, {C: [1, 2]}).cost)
    agree(lambda problem, C, I: ej.sweep(problem, {C: [1, 2]}, optimize=True).cost)
    agree(lambda problem, C, I: ej.solve_robust(problem, {C: (1, 2)}, samples=4).risk, 1e-3)
    agree(lambda problem, C, I: sorted(point.state[I] for point in ej.equilibria(problem)))
    agree(lambda problem, C, I: [point.parameter for point in ej.bifurcations(problem, dict(beta=(0.05, 0.5))).points])
    data = ej.simulate(scalar.replace(Coy=2)).to_pandas().iloc[::10].reset_index()
    first, second = both(
        lambda problem, C, I: ej.fit(problem, data, time="time", observe={I: "Io"}, estimate=C, starts=1).estimates[C]
    )
    assert (first, second) == pytest.approx((2, 2), rel=1e-4)
    assert [strategy.name for strategy in ej.compare(grouped).strategies] == ["no control", "v", "best constant"]
    assert ej.sweep(grouped, dict(beta=[0.4, 0.5]), outputs=["peak"]).peak_I.dims == ("member", "i")


def test_indexed_claims_are_checked_and_a_transposed_matrix_is_caught(load):
    claims = """
[claims.costates]
"S[i]" = "p"
"I[i]" = "q"
[claims.adjoint]
"q[i]" = "-harm[i] + 0.3*q[i] + beta*sum(j, (p[j] - q[j])*S[j]*C[j,i])"
[claims.controls]
"v[i]" = "p[i]*S[i]/2"
"""
    assert ej.verify(load(GROUPED + claims), consequence=False).holds
    slip = ej.verify(load(GROUPED + claims.replace("C[j,i]", "C[i,j]")), consequence=False)
    assert [verdict.holds for verdict in slip.claims] == [False, True]


@pytest.mark.slow
def test_patches_that_differ_only_in_size_get_one_schedule_and_quickly(load):
    text = """
    indices = { i = 40 }
    states = { "x[i]" = "K[i]/2" }
    controls = { "e[i]" = [0, 1] }
    definitions = { "K[i]" = "10^(6*i/40)" }
    equations = { "x[i]" = "x[i]*(1 - x[i]/K[i] - e[i])" }
    problem = { horizon = 5, sense = "maximize", running = "sum(i, e[i]*x[i] - 0.1*K[i]*e[i]^2)" }
    """
    best = ej.solve(load(text), starts=1)
    assert best.status == "converged"
    assert np.ptp(best.controls.e, axis=1).max() < 1e-6
    assert best.iterations < 100


@pytest.mark.slow
def test_only_the_leading_eigenvalue_gives_an_epidemic_threshold(pair):
    (point,) = ej.bifurcations(pair[0], dict(beta=(0.05, 2))).points
    assert ej.reproduction_number(pair[0].replace(beta=point.parameter)) == pytest.approx(1)


def test_an_index_is_not_compared_with_a_label_that_is_no_position(load):
    text = 'indices = { i = [5, 10] }\nstates = { "x[i]" = 0 }\nequations = { "x[i]" = "(i == 10)" }'
    with pytest.raises(ej.InputError, match="label '10' is 2"):
        load(text)


@pytest.mark.slow
def test_the_error_estimate_covers_the_staircase_of_controls_that_share_a_limit(load):
    text = """
    states = { x = 0 }
    controls = { a = [0, 1], b = [0, 1] }
    equations = { x = "a" }
    problem = { horizon = 1, running = "(a - 0.6 - 0.4*sin(9*t))^2 + (b - 0.6 + 0.4*sin(9*t))^2" }
    constraints = { always = ["a + b <= 1"] }
    """
    # Each control falls 0.1 short of its aim.
    best = ej.solve(load(text), starts=1)
    assert best.status == "converged"
    assert abs(best.cost / 0.02 - 1) <= best.error <= 1e-4
