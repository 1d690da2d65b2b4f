import numpy as np
import pandas as pd
import pytest
from helpers import MODELS, compilations

import ecojax as ej
from ecojax.analysis.effectiveness import rank
from ecojax.core.tabular import Tabular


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


def test_the_subsets_of_rebelo2022():
    problem = ej.load("rebelo2022/seasonal")
    with compilations() as compiled:
        found = ej.compare(problem)
    assert sum("search" in name for name in compiled) == 2, "one for all subsets, and one for constant controls"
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
    assert found.plot().axes[0].get_ylabel() == "burden"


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
