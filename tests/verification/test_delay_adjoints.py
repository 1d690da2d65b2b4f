"""Costate equations and control laws with advanced terms."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import answer, model_file

import ecojax as ej
from ecojax.core.moments import FinalStates
from ecojax.core.named import Named
from ecojax.reports.notebook import html_of
from ecojax.verification.write_up import WriteUp

TWO_LAGS = """
states = { x = 1, y = 0.5 }
controls = { u = [0, 1] }
parameters = { a = 0.5, b = 1.25, T = 4, w = 2 }
history = { x = "1 + t/4" }
problem = { horizon = "T", running = "x + w*u^2/2", terminal = "y^2" }
[equations]
x = "x*(1 - x) - x*y - u(t - b)*x"
y = "(2 + sin(t))*x(t - a)*y(t - b)/2 - y"
"""
BY_HAND = """
[claims]
costates = { x = "p", y = "q" }
transversality = { p = "0", q = "2*y" }
controls = { u = "if(t < T - b, p(t + b)*x(t + b)/w, 0)" }
[claims.adjoint]
p = "-1 - p*(1 - 2*x - y - u(t - b)) - if(t < T - a, q(t + a)*(2 + sin(t + a))*y(t + a - b)/2, 0)"
q = "p*x + q - if(t < T - b, q(t + b)*(2 + sin(t + b))*x(t + b - a)/2, 0)"
"""


class TwoLags(ej.Model):
    states = ("x", "y")
    controls = ("u",)
    a: float = 0.5
    b: float = 1.25

    def rates(self, t, x, u):
        births = (2 + jnp.sin(t)) * x(t - self.a).x * x(t - self.b).y / 2
        return dict(x=x.x * (1 - x.x) - x.x * x.y - u(t - self.b).u * x.x, y=births - x.y)


def in_python(**weights):
    return ej.Problem(
        TwoLags(),
        initial=dict(x=1, y=0.5),
        bounds=dict(u=(0, 1)),
        horizon=4,
        running_cost=lambda t, x, u, p: x.x + u.u**2,
        history=dict(x=lambda t: 1 + t / 4),
        weights=weights,
    )


def load(folder, text):
    return ej.load(model_file(folder, text))


def failing(result):
    return {f"{v.kind} {v.name}": v.note for v in result.claims if not v.holds}


def test_derived_claims_hold_for_lags_that_are_zero_equal_or_too_long(tmp_path):
    text = """
states = { x = 1 }
controls = { u = [-5, 5] }
parameters = { a = 0, b = 1, c = 1, d = 30 }
equations = { x = "x(t - a)*x(t - b)*x(t - c) + x(t - d)^2 + u(t - b)*u(t - c)" }
problem = { horizon = 5, running = "x*u(t - a) + u^2" }
"""
    result = ej.verify(load(tmp_path, text + WriteUp(load(tmp_path, text)).claims()))
    assert result.holds and result["control", "u"].points > 200


def test_a_control_that_acts_only_after_a_lag_has_a_law_until_its_cut_off(tmp_path):
    text = """
states = { x = 1 }
controls = { u = [-5, 5] }
equations = { x = "x(t - 9)*x(t - 0) + u(t - 1)*x" }
problem = { horizon = 5, running = "u(t - 1)^2" }
"""
    written = WriteUp(load(tmp_path, text)).data()["equations"]
    assert written["u"] == "if(t < 4, -lambda_x(t + 1)*x(t + 1)/2, 0)"
    assert written["lambda_x'"] == "-lambda_x*(x(t - 9) + u(t - 1))"


def test_derive_shifts_everything_in_an_advanced_term(tmp_path):
    found = answer("derive", model_file(tmp_path, TWO_LAGS + BY_HAND))
    assert found["equations"]["q'"] == "p*x + q - if(t < T - b, q(t + b)*(2 + sin(t + b))*x(t + b - a)/2, 0)"
    assert found["equations"]["u"] == "if(t < T - b, p(t + b)*x(t + b), 0)/w"
    assert r"q ( t + b )" in found["latex"] and r"\text{if } t < T - b" in found["latex"]


MUTANTS = {
    1: ("adjoint p", "leaves out the advanced term"),
    2: ("adjoint p", "the cut-off is missing"),
    3: ("adjoint p", "a shift is missing or wrong"),
    4: ("adjoint p", "a shift is missing or wrong"),
    5: ("adjoint p", "a shift is missing in t itself"),
    6: ("adjoint p", "a cut-off is missing or misplaced"),
    7: ("adjoint p", "the slip is in an advanced term"),
    8: ("adjoint p", "both a shift and the cut-off"),
    9: ("adjoint p", "a shift is missing or wrong"),
    10: ("adjoint p", "a cut-off is missing or misplaced"),
    11: ("adjoint p", "the source term"),
    12: ("control u", "the cut-off is missing"),
    13: ("control u", "a shift is missing or wrong"),
    # The law is then 0, which is also the lower bound.
    14: ("control u", "a cut-off is missing or misplaced"),
}


def mutable_adjoint(t, x, u, q, p):
    def slip(mutants, wrong, right):
        return jnp.where(jnp.isin(p.mutant, jnp.array(mutants)), wrong, right)

    later = t + p.a
    advanced = q(slip([3, 8], t, later)).q * x(slip([4], t, later) - p.b).y * (2 + jnp.sin(slip([5], t, later))) / 2
    last = slip([2, 8], jnp.inf, 4 - slip([6], p.b, slip([10], 1.001, 1) * p.a))
    present = -slip([11], 0, 1) - q.p * (1 - 2 * x.x - x.y - u(slip([9], t, t - p.b)).u)
    return present - slip([1], 0, slip([7], -1, 1)) * jnp.where(t < last, advanced, 0)


def second_adjoint(t, x, u, q, p):
    later = t + p.b
    return q.p * x.x + q.q - jnp.where(later < 4, q(later).q * (2 + jnp.sin(later)) * x(later - p.a).x / 2, 0)


def mutable_law(t, x, u, q, p):
    last = jnp.where(p.mutant == 12, jnp.inf, 4 - jnp.where(p.mutant == 14, 1.5, 1) * p.b)
    return jnp.where(t < last, q(t + p.b).p * x(jnp.where(p.mutant == 13, t, t + p.b)).x / 2, 0)


def test_equations_derived_by_hand_hold_and_each_mutant_is_flagged_with_its_slip(monkeypatch):
    # A spare parameter chooses the mutation, so that all mutants share one compilation.
    monkeypatch.setattr("ecojax.verification.verify._with_corrections", lambda *given: given[3])
    claims = ej.Claims(
        costates=dict(x="p", y="q"), adjoint=dict(p=mutable_adjoint, q=second_adjoint), controls=dict(u=mutable_law)
    )
    problem = in_python(mutant=ej.Table([0], [0]))
    assert ej.verify(problem, claims).holds
    for mutant, (owner, words) in MUTANTS.items():
        found = failing(ej.verify(problem.replace(mutant=ej.Table([0], [mutant])), claims))
        assert list(found) == [owner] and words in found[owner], mutant


def test_a_python_model_is_written_out_like_its_file(tmp_path):
    written = WriteUp(in_python()).data()["equations"]
    assert written["u"] == "if(t < 4 - b, lambda_x(t + b)*x(t + b), 0)/2"
    assert "if(t < 4 - a, lambda_y(t + a)*(2 + sin(t + a))*y(t + a - b)/2, 0)" in written["lambda_x'"]


def test_the_statement_gives_the_history(tmp_path):
    for problem in (load(tmp_path, TWO_LAGS), in_python()):
        page = html_of(problem)
        assert "before time 0, y is at its initial value; u is 0." in page and "The rest of the history is" in page


REFUSED = {
    "terminal cost with a delay": TWO_LAGS.replace('"y^2"', '"y(t - a)^2"'),
    "delays and no fixed horizon": TWO_LAGS.replace('horizon = "T"', 'horizon = [1, "T"]'),
    "delays and pulses": TWO_LAGS + '[[pulses]]\nevery = 1\nchange = { x = "x/2" }\n',
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_has_no_costate_equations_is_refused(tmp_path, words):
    problem = load(tmp_path, REFUSED[words] + BY_HAND)
    for verb in (ej.verify, WriteUp):
        with pytest.raises(ej.InputError, match=words):
            verb(problem)


def test_no_undelayed_answer_is_given():
    problem = in_python()
    for claims in (ej.Claims(R0=lambda p: 1.0), ej.Claims(jacobian={("x", "y"): lambda t, x, u, p: -x.x})):
        with pytest.raises(ej.InputError, match="delays"):
            ej.verify(problem, claims)
    with pytest.raises(ej.InputError, match="delays"):
        ej.forward_backward(problem)


TANGLED = {
    "definitions, tables and constraints": """
states = { x = 1, y = 0.5 }
controls = { u = [0, 1], v = [-1, 1] }
parameters = { a = 0.5, b = 1.25, T = 6, r = { times = [0, 5, 20], values = [1, 2, 0.5] } }
definitions = { eaten = "r*x*y/(1 + x)", born = "eaten(t - a)*exp(-v)", both = "a + b" }
history = { eaten = "0.3" }
equations = { x = "r(t - b)*x - eaten - u*x(t - both)", y = "born(t - b) - y*u(t - a)" }
problem = { start = 1, horizon = "T", running = "x(t - a)^2*t + (u + u(t - b))^2 + v^2" }
constraints = { always = ["x(t - a)*u <= 2"], total = ["y(t - b)*u(t - a) <= 3"], final = ["x(3) + y >= 0.1"] }
""",
    "groups": """
indices = { i = ["a", "b", "c"], j = "i" }
states = { "N[i]" = [1, 2, 3], z = 1 }
controls = { "h[i]" = [0, 1], e = [0, 1] }
parameters = { "tau[i]" = [0.5, 1, 1], s = 0.3, "m[i,j]" = [[0, 1, 2], [1, 0, 3], [2, 1, 0]] }
definitions = { "inflow[i]" = "sum(j, m[i,j]*N[j](t - tau[j]))" }
problem = { horizon = 5, running = "sum(i, h[i]^2) + e^2 + sum(i, e(t - tau[i]))^2" }
[equations]
"N[i]" = "inflow[i]^2 - h[i](t - tau[i])*N[i] + N[i-1](t - tau[i])*z(t - tau[i]) - N[a](t - s)*N[i]"
z = "sum(i, N[i](t - tau[i]))^2 - z*sum(i, sum(j, m[i,j]*N[j](t - tau[i])))"
""",
}


@pytest.mark.slow
@pytest.mark.parametrize("case", TANGLED)
def test_derived_claims_hold(tmp_path, case):
    claims = WriteUp(load(tmp_path, TANGLED[case])).claims()
    result = ej.verify(load(tmp_path, TANGLED[case] + claims))
    assert not failing(result) and not result.convention
    assert {"adjoint", "control"} <= {v.kind for v in result.claims}


@pytest.mark.slow
def test_current_value_costates_discount_the_advanced_term(tmp_path):
    text = """
states = { x = 1, y = 1 }
parameters = { a = 0.5, r = 0.1 }
equations = { x = "x(t - a)^2", y = "y(t - a)^2" }
problem = { horizon = 4, running = "exp(-r*t)*(x + y)" }
[claims]
costates = { x = "m", y = "n" }
[claims.adjoint]
m = "r*m - 1 - if(t < 4 - a, exp(-r*a)*m(t + a)*2*x, 0)"
n = "r*n - 1 - if(t < 4 - a, n(t + a)*2*y, 0)"
"""
    result = ej.verify(load(tmp_path, text))
    assert "current-value" in result.convention and list(failing(result)) == ["adjoint n"]


@pytest.mark.slow
def test_an_equilibrium_forgets_the_history(tmp_path):
    text = """
states = { N = 1 }
parameters = { a = 2, b = 3, d = 0.5 }
definitions = { laid = "b*N*exp(-N)" }
history = { laid = "1" }
equations = { N = "laid(t - a) - d*N" }
claims = { equilibria = { right = { N = "log(b/d)" }, wrong = { N = "1/d" } } }
"""
    assert list(failing(ej.verify(load(tmp_path, text)))) == ["equilibrium wrong"]


@pytest.mark.slow
def test_derived_equations_give_the_costates_of_solve(tmp_path):
    problem = load(tmp_path, TWO_LAGS + WriteUp(load(tmp_path, TWO_LAGS)).claims())
    best, claims = ej.solve(problem), problem.claims
    assert best.status.ok

    def curves(values, names, before):
        return lambda t: Named(
            {name: before(k, t) if t < 0 else np.interp(t, best.time, values[k]) for k, name in names.items()}
        )

    x = curves(best.states, dict(x="x", y="y"), lambda name, t: 1 + t / 4 if name == "x" else 0.5)
    u, q = curves(best.controls, dict(u="u"), lambda *_: 0.0), curves(best.costates, claims.costates, None)
    # The jumps, a lag from either end, fall between these times.
    edges = np.linspace(0, 4, 161)
    times = (edges[1:] + edges[:-1]) / 2
    points = [(t, *(FinalStates(at(t), at) for at in (x, u, q)), problem.values) for t in times]
    for state, name in claims.costates.items():
        rates = np.array([claims.adjoint[name](*point) for point in points])
        integrated = claims.transversality[name](4.0, x(4.0), problem.values) - np.cumsum(rates[::-1])[::-1] / 40
        np.testing.assert_allclose(integrated, np.interp(edges[:-1], best.time, best.costates[state]), atol=2e-3)
    law = np.clip([claims.controls["u"](*point) for point in points], 0, 1)
    np.testing.assert_allclose(law, [u(t).u for t in times], atol=2e-3)
    assert law.max() > 0.05
