"""What a release promises to keep. A later release may add to the records, and must remove nothing.

`python tests/test_api.py` adds the commands' new JSON keys to `json-keys.json`.
"""

import contextlib
import dataclasses
import inspect
import json
import runpy
import tempfile
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from helpers import REGULATOR, ROOT, command

import ecojax as ej
from ecojax.cli import main

JSON_KEYS = ROOT / "tests" / "formats" / "json-keys.json"
# Small, yet it fills every list of records: it has a constraint, a bifurcation and a claim.
SIS = """
states = { I = 0.1 }
controls = { u = [0, 1] }
parameters = { beta = 2 }
equations = { I = "beta*I*(1 - I) - (1 + u)*I" }
infections = { I = "beta*I*(1 - I)" }
problem = { horizon = 1, running = "I + u^2" }
claims = { R0 = "beta" }
"""
FILES = {
    "sis.toml": SIS,
    "limited.toml": SIS + 'constraints = { total = ["u <= 0.01"] }',
    "decay.toml": 'states = { x = 1 }\nequations = { x = "-x" }\nproblem = { horizon = 1 }',
    "pulsed.toml": SIS.replace("claims", "# claims") + 'pulses = [{ every = 0.5, change = { I = "0.9*I" } }]',
    "chosen.toml": SIS.replace("horizon = 1", 'horizon = 1, on_off = ["u"]') + "choose = { beta = [1, 3] }",
    "noisy.toml": SIS.replace("(1 + u)*I", "(1 + u + W/4)*I") + 'noise = { W = "white" }',
    "cases.csv": "day,cases\n1,0.2\n2,0.33\n3,0.42\n",
    "members.csv": "I\n0.1\n-100\n",
}
QUICK_RUNS = [
    "list",
    "new new.toml",
    "simulate sis.toml",
    "solve limited.toml",
    "verify sis.toml",
    "derive sis.toml",
    "sensitivity sis.toml --of R0",
    "sweep sis.toml --members members.csv",
    "equilibria sis.toml",
    "bifurcations sis.toml --vary beta=0.5:2",
    "fit sis.toml cases.csv --time day --observe I=cases --estimate beta --starts 1",
]
SLOW_RUNS = [
    "simulate pulsed.toml",
    "solve chosen.toml --starts 1",
    "equilibria pulsed.toml",
    "simulate yi2025",
    "solve yi2025 --intervals 10 --starts 1",
    "sensitivity sis.toml",
    "sweep sis.toml --vary beta=1:2 --samples 2 --optimize",
    "compare sis.toml",
    "robust sis.toml --vary beta=1:2 --samples 4",
    "sweep sis.toml --vary beta=1:2 --vary I=0.1:0.2 --samples 16 --design saltelli",
    "simulate noisy.toml --below I=0.1",
    "solve noisy.toml",
    "policy noisy.toml",
    "report decay.toml",
    "reproduce amalia2018",
]


def public_surface():
    things = {name: getattr(ej, name) for name in ej.__all__}
    things |= {kind.__name__: kind for kind in runpy.run_path(str(ROOT / "docs" / "build_api.py"))["ALL_RESULTS"]}
    surface = {
        f"ecojax {name}": [option for p in command.params for option in p.opts]
        for name, command in main.commands.items()
    }
    for name, thing in things.items():
        if not inspect.isclass(thing):
            surface[name] = list(inspect.signature(thing).parameters)
            continue
        fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        own = [member for base in thing.__mro__ if base.__module__.startswith("ecojax") for member in vars(base)]
        surface[name] = sorted({member for member in fields + own if not member.startswith("_")})
    return surface


def test_the_public_names_are_those_recorded():
    recorded = json.loads((ROOT / "tests" / "formats" / "released.json").read_text())
    assert {name: " ".join(parts) for name, parts in public_surface().items()} == recorded


def key_paths(value, path=""):
    """Such as `claims[].kind` for the key of each record in a list."""
    if isinstance(value, list):
        return set().union(*(key_paths(entry, f"{path}[]") for entry in value))
    if isinstance(value, dict):
        paths = {f"{path}.{key}".lstrip("."): entry for key, entry in value.items()}
        return set(paths).union(*(key_paths(entry, inner) for inner, entry in paths.items()))
    return set()


def printed_keys(run):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, text in FILES.items():
            Path(name).write_text(text)
        result = command(*run.split(), "--json")
    assert result.stdout, result.stderr
    return key_paths(json.loads(result.stdout))


@pytest.mark.parametrize("run", [*QUICK_RUNS, *(pytest.param(run, marks=pytest.mark.slow) for run in SLOW_RUNS)])
def test_the_json_keys_are_those_recorded(run):
    assert printed_keys(run) == set(json.loads(JSON_KEYS.read_text())[run])


def test_every_command_has_its_json_keys_recorded():
    assert set(json.loads(JSON_KEYS.read_text())) == {*QUICK_RUNS, *SLOW_RUNS}
    # It serves until it is stopped, so test_explore.py has its key.
    assert {run.split()[0] for run in QUICK_RUNS + SLOW_RUNS} == set(main.commands) - {"explore"}


def test_a_model_file_in_format_1_opens():
    problem = ej.load(ROOT / "tests" / "formats" / "model-1.toml")
    assert dict(problem.values) == dict(beta=0.4, gamma=1 / 7, mu=0.001, price=5, S=0.99, I=0.01, R=0)
    assert (problem.horizon, problem.bounds.u) == (100, (0, 0.1))


def test_a_model_file_with_a_series_and_claims_at_a_pulse_opens():
    problem = ej.load(ROOT / "tests" / "formats" / "model-5.toml")
    assert problem.values.r(0.5) == 0.25
    assert [verdict.kind for verdict in ej.verify(problem).claims if verdict.holds] == ["adjoint", "jump"]


def test_a_model_file_with_noise_opens():
    assert ej.load(ROOT / "tests" / "formats" / "model-6.toml").noise == dict(year="uniform(1 - spread, 1 + spread)")


def test_a_stored_table_of_controls_opens_with_its_slopes():
    run = ej.simulate(REGULATOR, ROOT / "tests" / "formats" / "controls-1.csv")
    assert run.states.x[-1] == pytest.approx(1 + 0.75 - 1)


def test_a_stored_sweep_with_groups_opens():
    found = ej.open_sweep(ROOT / "tests" / "formats" / "sweep-1-groups")
    right = scipy.linalg.expm(0.3 * np.array([[1, 2], [3, 4]]))[:, 0]
    assert found.final_x.sel(i=["north", "south"]).values == pytest.approx(np.outer([1, 2], right), rel=1e-4)


if __name__ == "__main__":
    recorded = json.loads(JSON_KEYS.read_text())
    recorded |= {run: sorted(printed_keys(run).union(recorded.get(run, []))) for run in QUICK_RUNS + SLOW_RUNS}
    JSON_KEYS.write_text(json.dumps(recorded, indent=1) + "\n")
