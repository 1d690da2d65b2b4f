import os
import subprocess
import sys

import pytest
from helpers import MODELS, answer, command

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
