import dataclasses
import functools
import re

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MODELS, REGULATOR, answer, model_file

import ecojax as ej
from ecojax.core.named import label
from ecojax.expressions.evaluation import evaluate
from ecojax.expressions.terms import terms_of, tree_of
from ecojax.papers.index import CLAIMS
from ecojax.verification.conditions import Conditions
from ecojax.verification.traced import trees_of
from ecojax.verification.write_up import WriteUp

SLIPS = {
    "qiu2024": {
        "adjoint p1",
        "adjoint p2",
        "adjoint p3",
        "equilibrium E2",
        "equilibrium E3",
        "equilibrium Estar",
    },
    "rahmani2020": {"adjoint ps", "adjoint p_i", "control u2", "equilibrium Estar", "R0 R0"},
    "amalia2018": {"adjoint delta1", "adjoint delta2", "adjoint delta3"},
    "rebelo2022": set(),
    "yi2025": {"adjoint q2"},
}
# The largest model compiles longest.
PAPERS = {paper: pytest.param(paper, marks=pytest.mark.slow if paper == "rahmani2020" else ()) for paper in SLIPS}


def problem_of(paper):
    return ej.load("rahmani2020/ii" if paper == "rahmani2020" else paper)


def failing(result):
    return {f"{verdict.kind} {verdict.name}" for verdict in result.claims if not verdict.holds}


@pytest.mark.parametrize("paper", PAPERS.values())
def test_the_printed_slips_are_found_and_the_corrections_hold(paper):
    assert failing(ej.verify(problem_of(paper), consequence=False)) == SLIPS[paper]
    assert ej.verify(problem_of(paper), CLAIMS[paper].CORRECTED).holds


def hand_written_terms(function, problem, costates):
    """A hand-written costate equation, expanded into its terms."""
    groups = [
        problem.initial,
        problem.bounds,
        costates,
        [k for k in problem.values if k not in problem.initial],
    ]
    names = ["t", *(name for group in groups for name in group)]

    def flat(*values):
        named = label(names, values)
        return [function(named.t, *(label(group, [named[k] for k in group]) for group in groups))]

    (tree,) = trees_of(flat, dict.fromkeys(names, ()), [()])
    return names, [
        lambda *values, term=term: evaluate(tree_of([term]), dict(zip(names, values, strict=True)))
        for term in terms_of(tree)
    ]


@pytest.mark.parametrize("paper", [case for paper, case in PAPERS.items() if paper != "yi2025"])
def test_each_mutated_term_is_flagged_in_its_equation_alone(paper):
    # Two spare parameters choose the mutation, so that all mutants share one compilation.
    problem, right = problem_of(paper), CLAIMS[paper].CORRECTED
    owners, adjoint = [], {}

    def mutable(function, names, terms, first):
        def claim(t, x, u, q, p):
            values = {**p, **x, **u, **q, "t": t}
            changes = [
                jnp.where(p.mutant == first + i, term(*(values[k] for k in names)), 0) for i, term in enumerate(terms)
            ]
            return function(t, x, u, q, p) - p.change * sum(changes)

        return claim

    for name, function in right.adjoint.items():
        names, terms = hand_written_terms(function, problem, list(right.adjoint))
        adjoint[name] = mutable(function, names, terms, len(owners))
        owners += [name] * len(terms)
    claims = dataclasses.replace(right, adjoint=adjoint, equilibria={}, R0=None)
    assert len(owners) >= 9
    for mutant, owner in enumerate(owners):
        for drop_or_flip in (1, 2):
            tables = {k: ej.Table([0], [v]) for k, v in dict(mutant=mutant, change=drop_or_flip).items()}
            result = ej.verify(
                problem.replace(weights={**problem.weights, **tables}), claims, points=40, consequence=False
            )
            assert failing(result) == {f"adjoint {owner}"}


def regulator_claims(scale):
    return ej.Claims(
        costates=dict(x="q"),
        adjoint=dict(q=lambda t, x, u, q, p: -2 * scale * x.x - p.a * q.q),
        controls=dict(u=lambda t, x, u, q, p: -p.b * q.q / (2 * p.w * scale)),
    )


@pytest.mark.parametrize(("scale", "words"), [(-1, "opposite sign"), (0.5, "scaled by 0.5")])
def test_another_convention_is_named_and_passed(scale, words):
    result = ej.verify(REGULATOR, regulator_claims(scale))
    assert result.holds
    assert words in result.convention


def test_current_value_costates_are_recognised():
    problem = REGULATOR.replace(running_cost=lambda t, x, u, p: jnp.exp(-0.1 * t) * (x.x**2 + p.w * u.u**2))
    claims = dataclasses.replace(regulator_claims(1), adjoint=dict(q=lambda t, x, u, q, p: (0.1 - p.a) * q.q - 2 * x.x))
    result = ej.verify(problem, claims)
    assert result.holds
    assert "current-value" in result.convention


def test_a_slip_hidden_by_a_zero_parameter_is_placed():
    claims = dataclasses.replace(regulator_claims(1), adjoint=dict(q=lambda t, x, u, q, p: -2 * x.x + p.a * q.q))
    verdict = ej.verify(REGULATOR, claims, consequence=False)["adjoint", "q"]
    assert verdict.note == "differs in the coefficient of q; the slip vanishes at the problem's own values"
    assert verdict.correct == "q' = -2*x - q*a"
    assert verdict.witness["a"] != 0


def test_a_claim_that_cannot_be_evaluated_is_not_passed():
    claims = ej.Claims(equilibria=dict(E=lambda p: dict(x=jnp.sqrt(-1 - p.a**2))))
    verdict = ej.verify(REGULATOR, claims)["equilibrium", "E"]
    assert not verdict.holds
    assert "only 0 of 240" in verdict.note


def test_the_cost_of_a_slip():
    # This system is optimal for w = 2: u = -tanh((T - t)/r) x / r with r = sqrt(2).
    claims = dataclasses.replace(regulator_claims(1), controls=dict(u=lambda t, x, u, q, p: -q.q / 4))
    result = ej.verify(REGULATOR, claims)
    r = np.sqrt(2)
    spent = (r * np.sinh(4 / r) / 4 - 1) / (2 * np.cosh(2 / r) ** 2)
    assert failing(result) == {"control u"}
    assert result.claimed_cost == pytest.approx(r * np.tanh(2 / r) - spent, rel=1e-4)
    assert result.optimal_cost == pytest.approx(np.tanh(2), rel=1e-4)


def test_claims_in_a_file_through_the_commands(tmp_path):
    claims = """
[claims.costates]
tumour = "q"
[claims.adjoint]
q = "-2*harm*tumour + q*(growth*(log(tumour) + 1) + kill*dose)"
[claims.transversality]
q = 0
[claims.jacobian]
tumour = { tumour = "-growth*log(tumour)" }
[claims.equilibria]
full = { tumour = 1 }
"""
    path = model_file(tmp_path, (MODELS / "chemotherapy.toml").read_text() + claims)
    found = {claim["kind"]: claim["holds"] for claim in answer("verify", path, exit_code=1)["claims"]}
    assert found == dict(adjoint=True, transversality=True, equilibrium=True, jacobian=False)
    derived = answer("derive", path)
    assert derived["equations"]["dose"] == "q*tumour*kill/2"
    assert r"\frac{d q}{dt}" in derived["latex"]


def test_conditionals_and_linear_controls_are_written_out():
    assert Conditions(ej.load(MODELS / "timber.toml")).law("replanted").form == "switching"
    assert "pi" in answer("derive", MODELS / "weekly_spraying.toml")["definitions"]["growth"]


solved = functools.cache(lambda name: ej.solve(ej.load(name), starts=1))


@pytest.mark.slow
def test_the_sweep_agrees_with_solve_or_says_that_it_did_not_settle():
    name, claims = "rebelo2022/seasonal", CLAIMS["rebelo2022"].CORRECTED
    assert ej.forward_backward(ej.load(name), claims).status == "unsettled"
    for sweep in (
        ej.forward_backward(ej.load(name), claims, damping=0.9),
        ej.forward_backward(ej.load(name), accelerate=True),
    ):
        assert sweep.status == "converged"
        assert sweep.cost == pytest.approx(solved(name).cost, rel=1e-4)


@pytest.mark.slow
def test_an_optimum_meets_pontryagins_conditions_and_a_perturbed_control_does_not():
    best = solved("rebelo2022/autonomous")
    evidence = best.pontryagin()
    assert evidence.holds
    assert np.isfinite(dataclasses.astuple(evidence)).all()
    assert not best.pontryagin(ej.Schedule(best.time, dict(u=0.95 * best.controls.u, g=best.controls.g))).holds
    assert np.isnan(solved("rebelo2022/seasonal").pontryagin().hamiltonian_drift)


def test_a_law_that_rests_on_a_bound_must_be_pressed_against_it():
    problem, right = REGULATOR.replace(u=(0, 1)), regulator_claims(1)
    never = dataclasses.replace(right, controls=dict(u=lambda t, x, u, q, p: -1 - q.q**2))
    assert ej.verify(problem, right, consequence=False).holds
    assert failing(ej.verify(problem, never, consequence=False)) == {"control u"}


CROSSING = """states = {{ x = 0.5, y = 1 }}
controls = {{ u = [-0.5, 0.5] }}
parameters = {{ c = 1, toll = 2 }}
equations = {{ x = "{}", y = "-y" }}
problem = {{ horizon = 2, running = "10*u^2 + y + {}", terminal = "x" }}
"""


def with_derived_claims(folder, text, without=""):
    """The claims that derive gives, less the tables whose heading holds some words."""
    claims = WriteUp(ej.load(model_file(folder, text))).claims()
    tables = [table for table in re.split(r"(?m)^(?=\[)", claims) if not (without and without in table)]
    return text + "".join(tables)


@pytest.mark.filterwarnings("ignore:.*nothing uses")
def test_the_costates_jump_at_a_threshold_is_derived_and_checked(tmp_path):
    def verified(text):
        return ej.verify(ej.load(model_file(tmp_path, text)), consequence=False)

    text = CROSSING.format("if(x > c, 3, 1) + u", "if(x > c, toll, 0)")
    assert verified(with_derived_claims(tmp_path, text))["jump", "x > c,lambda_x"].holds
    bare = with_derived_claims(tmp_path, text, without="jumps")
    assert failing(missing := verified(bare)) == {"jump threshold,lambda_x"}
    assert "lambda_x(t-) = lambda_x + nu_1" in missing["jump", "threshold,lambda_x"].correct
    # H is the same on both sides: q(t-) (1 + u) = toll + q (3 + u).
    jump = '[claims.jumps."x > c"]\nlambda_x = "{}"'
    assert verified(bare + jump.format("(toll + lambda_x*(3 + u))/(1 + u)")).holds
    assert failing(verified(bare + jump.format("lambda_x*(3 + u)/(1 + u)"))) == {"jump x > c,lambda_x"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*nothing uses")
@pytest.mark.parametrize(
    ("rate", "jumps"),
    [("if(x > c, x, c) + u", False), ("if(x + y > 0, x/(x + y), 0) + u", False), ("1 + floor(3*x) + u", True)],
    ids=["a corner", "a guard", "a staircase"],
)
def test_a_jump_is_missed_only_where_the_rates_jump(rate, jumps, tmp_path):
    text = with_derived_claims(tmp_path, CROSSING.format(rate, "0"), without="jumps")
    assert ej.verify(ej.load(model_file(tmp_path, text)), consequence=False).holds != jumps
