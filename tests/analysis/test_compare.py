import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import MODELS, REGULATOR, compilations, model_file

import ecojax as ej
from ecojax.analysis.accounts import Accounts
from ecojax.analysis.effectiveness import Margins, average_ratios, rank
from ecojax.analysis.terms import additive_terms
from ecojax.core.tabular import Tabular
from ecojax.runtime import kernels


def test_ratios_match_a_table_worked_by_hand():
    # Row 2 costs more than row 1 and averts less. Row 3 buys at 20 a unit what row 4 then buys at 2.5.
    ratios, standing = rank(np.array([0.0, 10, 20, 50, 60, 160]), np.array([0.0, 10, 8, 12, 16, 20]))
    assert standing == [
        "efficient",
        "efficient",
        "dominated",
        "extendedly dominated",
        "efficient",
        "efficient",
    ]
    np.testing.assert_allclose(ratios, [np.nan, 1, np.nan, np.nan, 50 / 6, 25])


@pytest.mark.slow
def test_the_subsets_of_rebelo2022(monkeypatch):
    monkeypatch.setenv("ECOJAX_CACHE", "off")
    monkeypatch.setattr(kernels, "_programs", kernels._Programs())
    problem = ej.load("rebelo2022/seasonal")
    with compilations() as compiled:
        found = ej.compare(problem)
    assert sum("descend" in name for name in compiled) == 2, "one for all subsets, and one for constant controls"
    table = found.to_pandas()
    np.testing.assert_allclose(table.cost[:4], [96.947481, 84.922193, 96.602245, 84.793835], rtol=1e-4)
    assert table.cost["u + g"] <= table.cost.min()
    np.testing.assert_allclose(table.burden + table.spending, table.cost, rtol=1e-7)
    constant = found.strategies[-1].schedule
    assert table.spending["best constant"] == pytest.approx(9 * (0.05 * constant.u[0] ** 2 + 0.15 * constant.g[0] ** 2))
    assert table.ACER["u"] == pytest.approx(table.spending["u"] / (table.burden["no control"] - table.burden["u"]))
    weight, spending, burden = found.trade_off.T
    slopes = -np.diff(burden) / np.diff(spending)
    assert ((weight[:-1] < slopes) & (slopes < weight[1:])).all()
    assert found.plot().axes[-1].get_ylabel() == "burden"


def test_exported_text_stays_text(tmp_path):
    class Table(Tabular):
        def to_pandas(self):
            return pd.DataFrame(dict(cost=[-1.5]), pd.Index([r"=a_b & \input{x}"], name="strategy"))

    Table().to_csv(tmp_path / "t.csv")
    Table().to_latex(tmp_path / "t.tex")
    assert (tmp_path / "t.csv").read_text().splitlines()[1] == r"'=a_b & \input{x},-1.5"
    assert r"=a\_b \& \textbackslash{}input\{x\} & -1.5 \\" in (tmp_path / "t.tex").read_text()


@pytest.mark.slow
def test_naming_the_spending_leaves_the_burden_alone():
    problem = ej.load(MODELS / "lockdown_budget.toml")
    table = ej.compare(problem, spending=lambda t, x, u, p: u.distancing, trade_off=0).to_pandas()
    np.testing.assert_allclose(table.burden, table.cost, rtol=1e-6)
    np.testing.assert_allclose(table.spending, [0, 10, 10], atol=1e-3)


def test_what_averts_less_than_nothing_is_never_efficient():
    ratios, standing = rank(np.array([0.0, -5, 3, 10]), np.array([0.0, -1, -2, 4]))
    assert standing == ["efficient", "harmful", "dominated", "efficient"]
    np.testing.assert_allclose(ratios, [np.nan, np.nan, np.nan, 2.5])


def test_strategies_that_agree_within_their_margins_are_ties():
    # Rows 0 and 1 are ties, as are 2 and 3. Row 4 spends the same budget as they do, and averts less.
    spending, averted = np.array([0, -1e-9, 10, 10.001, 9.9999]), np.array([0, 1e-7, 5, 5.002, 3])
    margins = Margins(1e-4, np.full(5, 0.01), np.full(5, 0.01))
    ratios, standing = rank(spending, averted, margins)
    assert standing == ["efficient"] * 4 + ["dominated"]
    np.testing.assert_allclose(ratios, [np.nan, np.nan, 2, 2, np.nan])
    assert np.isnan(average_ratios(spending, averted, margins)[1])


def test_a_small_price_beside_a_large_burden_is_not_a_tie():
    ratios, standing = rank(np.array([0.0, 1]), np.array([0, 5e5]), Margins(1e-4, np.full(2, 100), np.full(2, 100)))
    assert standing == ["efficient"] * 2
    assert ratios[1] == pytest.approx(2e-6)


@pytest.mark.parametrize(
    ("function", "terms"),
    [
        (lambda a, b: 7.0, []),
        (lambda a, b: jnp.exp(-1.0) * (4 + (1 - a) * (5 - 2) + b**2) / 2, np.array([-6, 9]) / (2 * np.e)),
        (lambda a, b: -jax.jit(lambda c: c * a - b)(5.0), [-10, 3]),
        (lambda a, b: jnp.array([4.0, 5.0]) @ jnp.array([a**2, 1 - b]), [16, -15]),
        (lambda a, b: jnp.sum(jnp.arange(3.0) * (a - b)), [6, -9]),
        (lambda a, b: jnp.where(jnp.array(1) > 0, a - b, 8), [2, -3]),
        (lambda a, b: (1 - a) * (1 - b) + 12 / (a + b) + jax.nn.relu(a + b) + a * a, [2, 2.4, 5, 4]),
    ],
)
def test_additive_terms(function, terms):
    np.testing.assert_allclose(additive_terms(lambda u: function(*u), [2.0, 3.0]), terms)


def test_terms_of_mixed_sign_are_judged_together():
    accounts = Accounts(None, None, 1.0, None, None)
    assert accounts.spent_terms(np.array([[1, -1, 2, -1], [-1e-9, 0, -1, 2]]), 1e-4).tolist() == [1, 0, 1, 1]
    with pytest.raises(ej.InputError, match="--burden and --spending"):
        accounts.spent_terms(np.array([[1.0], [-1]]), 1e-4)


INFECTIONS = """
[states]
S = 1000
[controls]
u = [0, 0.6]
[definitions]
new = "(1 - u)*0.01*S"
[equations]
S = "-new"
[problem]
horizon = 30
running = "new + 5*u^2"
"""


@pytest.mark.slow
def test_infections_that_hold_a_control_are_burden(tmp_path):
    # The best u is 0.6 throughout, so that S = 1000 exp(-0.004 t).
    table = ej.compare(ej.load(model_file(tmp_path, INFECTIONS)), trade_off=0).to_pandas()
    np.testing.assert_allclose(table.burden, 1000 * (1 - np.exp([-0.3, -0.12, -0.12])), rtol=1e-6)
    np.testing.assert_allclose(table.spending, [0, 54, 54], rtol=1e-6)
    assert list(table.standing) == ["efficient"] * 3
    np.testing.assert_allclose(table.ICER[1:], 0.054 / (np.exp(-0.12) - np.exp(-0.3)), rtol=1e-5)


@pytest.mark.slow
def test_discounted_revenue_is_negative_burden():
    # With x = 1 throughout, burden + weight * spending is least at u = 1 / weight.
    problem = REGULATOR.replace(
        b=0, u=(0, 3), sense="maximize", running_cost=lambda t, x, u, p: jnp.exp(-t) * (2 * u.u * x.x - u.u**2)
    )
    found, annuity = ej.compare(problem, trade_off=3), 1 - np.exp(-2)
    np.testing.assert_allclose(
        found.to_pandas().loc["u", ["burden", "spending"]].tolist(), [-2 * annuity, annuity], 1e-4
    )
    weight, spending, burden = found.trade_off.T
    best = np.minimum(1 / weight, 3)
    np.testing.assert_allclose([spending, burden], [annuity * best**2, -2 * annuity * best], rtol=1e-3)


@pytest.mark.slow
def test_a_cost_with_no_sound_split_asks_for_what_is_missing():
    problem = REGULATOR.replace(b=0, running_cost=lambda t, x, u, p: (u.u - x.x) ** 2)
    parts = dict(burden=lambda t, x, u, p: (u.u - x.x) ** 2, spending=lambda t, x, u, p: u.u**2)
    with pytest.raises(ej.InputError, match=r"Give spending: .* as --spending on"):
        ej.compare(problem, burden=parts["burden"])
    table = ej.compare(problem, **parts, trade_off=0).to_pandas()
    np.testing.assert_allclose([table.burden, table.spending], [[2, 0, 0], [0, 2, 2]], atol=1e-4)


@pytest.mark.slow
def test_a_constant_in_the_cost_changes_no_ranking(tmp_path):
    text = """states = {{ x = 1 }}
    controls = {{ u = [0, 5], v = [0, 5] }}
    equations = {{ x = "-u - v" }}
    problem = {{ horizon = 1, running = "x^2 + u^2 + 2*v^2 + {}" }}"""
    plain, raised = (
        ej.compare(ej.load(model_file(tmp_path, text.format(k))), trade_off=0).to_pandas() for k in (0, 2000)
    )
    assert raised.standing.tolist() == plain.standing.tolist()
    np.testing.assert_allclose(raised.ICER, plain.ICER, rtol=2e-3)


@pytest.mark.slow
def test_a_constant_that_drowns_the_controls_is_refused(tmp_path):
    text = 'states = { x = 1 }\ncontrols = { u = [0, 1] }\nequations = { x = "-u*x" }\n'
    problem = ej.load(model_file(tmp_path, text + 'problem = { horizon = 10, running = "x + u^2", terminal = "1e10" }'))
    with pytest.raises(ej.InputError, match="too little to rank"):
        ej.compare(problem)
