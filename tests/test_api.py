"""What a release promises to keep. A later release may add to `released.json`, and must remove nothing."""

import dataclasses
import inspect
import json
import runpy

from helpers import ROOT

import ecojax as ej
from ecojax.cli import main


def public_surface():
    things = {name: getattr(ej, name) for name in ej.__all__}
    things |= {kind.__name__: kind for kind in runpy.run_path(str(ROOT / "docs" / "build_api.py"))["RESULTS"]}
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


def test_a_model_file_in_format_1_opens():
    problem = ej.load(ROOT / "tests" / "formats" / "model-1.toml")
    assert dict(problem.values) == dict(beta=0.4, gamma=1 / 7, mu=0.001, price=5, S=0.99, I=0.01, R=0)
    assert (problem.horizon, problem.bounds.u) == (100, (0, 0.1))
