import re

import pandas as pd
import pytest
from helpers import MODELS, answer, command, model_file


def test_a_report_escapes_text_needs_no_network_and_says_what_it_left_out(tmp_path):
    text = re.sub("title = .*", 'title = "<script>$x_</script>"', (MODELS / "rosenzweig_macarthur.toml").read_text())
    path, out = model_file(tmp_path, text), tmp_path / "report.html"
    assert answer("report", path, "--set", "horizon=20", "--out", out) == dict(files=[str(out)])
    page = out.read_text(encoding="utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    assert all(words in page for words in (">prey</mi>", "stable focus", "Left out. There are no claims"))
    assert command("report", path, "--out", out).exit_code == 2


@pytest.mark.slow
def test_a_full_report_leaves_nothing_out(tmp_path):
    answer("report", "rebelo2022/autonomous", "--out", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Left out" not in page
    assert all(words in page for words in ("85.08", "conditions hold", "12 of 12 claims hold", "best constant"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("paper", "figures", "claim", "holds"),
    [
        ("qiu2024", 4, "More g lowers infected prey", False),
        ("rahmani2020", 7, "Row ii has the stable equilibrium (0.8, 0, 0.2, 0)", True),
        ("amalia2018", 4, "U is 0.96 at the end", False),
        ("rebelo2022", 7, "F1 = 0.068009, F2 = 0.242139, and the margin is 3.15", True),
        ("yi2025", 1, "The optimal u is sigma1 q2/sigma3, clipped", True),
    ],
)
def test_each_paper_is_reproduced(paper, figures, claim, holds, tmp_path):
    answer("reproduce", paper, "--out", tmp_path)
    assert sorted(path.stem for path in tmp_path.glob("*.png")) == [f"figure-{i + 1}" for i in range(figures)]
    assert pd.read_csv(tmp_path / "claims.csv", index_col="claim").holds[claim] == holds
    assert command("reproduce", paper, "--out", tmp_path).exit_code == 2


@pytest.mark.slow
def test_the_advice_has_the_ends_of_the_schedule_and_says_what_no_control_is(tmp_path):
    text = """
    states = { x = 0 }
    controls = { u = [0.1, 9] }
    equations = { x = "u" }
    problem = { horizon = 1, running = "0.01 + (u - 1 - 4*exp(-30*t))^2" }
    """
    answer("report", model_file(tmp_path, text), "--out", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Falling from 5 to 1 throughout" in page
    assert "that is, with u = 0.1" in page
