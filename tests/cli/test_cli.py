import os
import subprocess
import sys

import pandas as pd
import pytest
from helpers import MODELS, answer, command, model_file

from ecojax.core.options import in_a_command, is_offered, option
from ecojax.core.status import Code, Status

TIMBER = MODELS / "timber.toml"


def test_help_loads_no_numerics():
    code = "import sys, ecojax.cli; print([name for name in ('jax', 'numpy') if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def test_list_says_what_is_assumed():
    assert {row["name"]: row["assumed"] for row in answer("list")["scenarios"]}["rahmani2020/v"] == "W1 = W2 = 1"


def test_set_changes_a_value_and_holds_a_control():
    found = answer("simulate", TIMBER, "--set", "replanted=1/2", "--set", "stock=1", "--set", "horizon=2")
    assert found["states"]["stock"][-1] == pytest.approx(2.718281828)


def test_solve_prints_the_agreed_keys_and_writes_files(tmp_path):
    found = answer("solve", TIMBER, "--out", tmp_path / "a.svg", "--out", tmp_path / "a.csv")
    assert (found["status"], found["violation"], found["horizon"]) == ("converged", 0, 5)
    assert (found["cost"], found["baseline_cost"]) == pytest.approx((5459.815, 500))
    assert len(found["time"]) == len(found["controls"]["replanted"]) == len(found["costates"]["stock"])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "a.svg"]
    assert "replanted" in command("solve", TIMBER).stdout


def test_an_answer_of_no_exits_with_1():
    assert answer("solve", TIMBER, "--max-iterations", 1, exit_code=1)["status"] == "max_iterations"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["rebelo2022/seasnal"], "Did you mean 'rebelo2022/seasonal'"),
        (["absent.toml"], "Cannot read absent.toml"),
        (["qiu2024", "--set", "alpah=1"], "Did you mean 'alpha'"),
        (["qiu2024", "--set", "alpha"], "NAME=VALUE"),
        (["qiu2024", "--set", "alpha=0,5"], "Decimals take a point"),
        (["qiu2024", "--intervals", "0"], "intervals must be"),
        (["qiu2024", "--out", "a.doc"], ".png"),
    ],
)
def test_bad_input_exits_with_2(arguments, words):
    result = command("solve", *arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert words in result.stderr


def test_nothing_is_overwritten(tmp_path):
    path = tmp_path / "mine.csv"
    path.write_text("mine")
    assert command("new", path).exit_code == command("simulate", TIMBER, "--out", path).exit_code == 2
    assert path.read_text() == "mine"


@pytest.mark.slow
def test_the_starter_runs_even_if_the_cache_cannot_be_written(tmp_path):
    path = tmp_path / "new.toml"
    command("new", path)
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": "",
        "ECOJAX_CACHE": "",
        "XDG_CACHE_HOME": str(path),
        "HOME": str(path),
    }
    done = subprocess.run(
        [sys.executable, "-m", "ecojax", "solve", path], env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "converged" in done.stdout


@pytest.mark.slow
def test_a_schedule_that_solve_wrote_replays_to_its_cost(tmp_path):
    best = answer("solve", TIMBER, "--out", tmp_path / "best.csv")
    assert answer("simulate", TIMBER, "--controls", tmp_path / "best.csv")["cost"] == pytest.approx(best["cost"])


# The cost is a + 2b, whatever c is, so the Sobol indices are 1/5, 4/5 and 0.
ADDITIVE = """
states = { x = 0 }
parameters = { a = 1, b = 1, c = 1 }
equations = { x = "a + 2*b" }
problem = { horizon = 1, terminal = "x" }
"""


def test_a_sweep_gives_sobol_indices_as_json_a_table_and_a_figure(tmp_path):
    varied = [word for name in "abc" for word in ("--vary", f"{name}=0:1")]
    files = ["--table", tmp_path / "t.csv", "--figure", tmp_path / "f.pdf", "--show", "cost"]
    found = answer("sweep", model_file(tmp_path, ADDITIVE), *varied, "--design", "saltelli", "--samples", 256, *files)
    totals = [found["sobol"]["cost"][name]["total"] for name in "abc"]
    assert totals == pytest.approx([0.2, 0.8, 0], abs=0.02)
    assert pd.read_csv(tmp_path / "t.csv").total.tolist() == pytest.approx(totals)
    assert (tmp_path / "f.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_robust_control_of_a_quadratic_cost_aims_at_the_mean(tmp_path):
    text = """
    states = { x = 0 }
    controls = { u = [0, 5] }
    parameters = { aim = 1 }
    equations = { x = "u" }
    problem = { horizon = 1, running = "(u - aim)^2" }
    """
    (tmp_path / "aims.csv").write_text("aim\n1\n2\n6\n")
    found = answer(
        "robust", model_file(tmp_path, text), "--members", tmp_path / "aims.csv", "--out", tmp_path / "a.png"
    )
    assert (found["status"], found["risk"]) == ("converged", pytest.approx(14 / 3))
    assert found["controls"]["u"] == pytest.approx([3] * len(found["time"]), abs=1e-3)


def test_an_option_is_named_as_its_reader_would_write_it():
    def words():
        return option("max_iterations"), option("design", "grid"), option("stiff", True), is_offered("stiff")

    with in_a_command(lambda: ["--max-iterations", "--design"]):
        assert words() == ("--max-iterations", "--design grid", "stiff=True", False)
    assert words() == ("max_iterations", "design='grid'", "stiff=True", True)


def test_each_status_has_a_message_for_the_command_line():
    with in_a_command(list):
        assert [code for code in Code if "jit" in Status(int(code)).message] == []


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"a + 2*b"', '"x(t - x)"', "depends on a state"),
        ('"a + 2*b"', '"x(0)"', "fixed time"),
        ("a = 1", 'a = "beta.csv"', "file ="),
    ],
)
def test_no_suggestion_changes_the_model(tmp_path, old, new, words):
    message = command("simulate", model_file(tmp_path, ADDITIVE.replace(old, new))).stderr
    assert words in message
    assert "x*(" not in message
    assert "decimal" not in message
