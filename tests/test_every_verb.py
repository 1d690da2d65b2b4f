"""Nothing that a user writes may kill the process. Each model runs in its own, so that an abort fails one test."""

import subprocess
import sys

import pytest
from generated import epidemic
from helpers import MODELS, ROOT, model_file

pytestmark = pytest.mark.slow


def run(*arguments):
    script = ROOT / "tests" / "every_verb.py"
    done = subprocess.run([sys.executable, script, *arguments], capture_output=True, text=True, timeout=1500)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


# One example of each class of problem.
EXAMPLES = (
    "action_threshold angiogenesis incubation open_season rosenzweig_macarthur sterile_males stiff_drug "
    "vaccine_by_age vaccine_supply weekly_spraying yearly_harvest"
)


@pytest.mark.parametrize("name", EXAMPLES.split())
def test_each_example(name, tmp_path):
    assert "report: done" in run(MODELS / f"{name}.toml", tmp_path)


@pytest.mark.parametrize("seed", [20, 21])
def test_generated_epidemics(seed, tmp_path):
    assert "refused" not in run(model_file(tmp_path, epidemic(seed)[0]), tmp_path)


def test_a_model_that_reads_long_arrays(tmp_path):
    assert "report: done" in run("arrays", tmp_path)
