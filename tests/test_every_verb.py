"""The table in docs/what-works.md is true, and nothing that a user writes may kill the process.

Each model runs in a process of its own, so that an abort fails one test.
"""

import re
import subprocess
import sys

import pytest
from every_verb import KINDS
from helpers import ROOT


def promised():
    """For each kind of model and each verb, "yes", "no" or "partly"."""
    page = (ROOT / "docs" / "what-works.md").read_text(encoding="utf-8").partition("\n## ")[0]
    plain = re.sub(r"\]\([^)]*\)|\[|`|<sup>.*?</sup>", "", page)
    (_, *verbs), _, *rows = (re.findall(r" *([^|]+?) *\|", line) for line in re.findall(r"(?m)^\|(.*)", plain))
    return {kind: dict(zip(verbs, cells, strict=True)) for kind, *cells in rows}


def run(kind, folder):
    script = ROOT / "tests" / "every_verb.py"
    done = subprocess.run([sys.executable, script, kind, folder], capture_output=True, text=True, timeout=1500)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_each_row_of_the_table_has_an_example():
    assert list(promised()) == list(KINDS)
    assert {cell for row in promised().values() for cell in row.values()} == {"yes", "no", "partly"}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.lower().replace(" ", "_"))
def test_each_cell_of_the_table_is_what_happens(kind, tmp_path):
    printed, outcomes = run(kind, tmp_path), {}
    print(printed)
    for verb, word in re.findall(r"(?m)^([\w ]+): (done|refused|failed)", printed):
        outcomes.setdefault(verb, set()).add("yes" if word == "done" else "no")
    assert {verb: "partly" if len(seen) > 1 else seen.pop() for verb, seen in outcomes.items()} == promised()[kind]
    # A verb that does not take a kind of model says so. Only a threshold cannot be known before solving.
    assert all("threshold" in why for why in re.findall(r": failed\. (.*)", printed))


@pytest.mark.slow
def test_a_model_that_reads_long_arrays(tmp_path):
    assert "report: done" in run("arrays", tmp_path)
