"""The parts of the engine that serve every kind of model do not ask which they have."""

import ast

import pytest
from helpers import ROOT

SOURCE = ROOT / "src" / "ecojax"
GENERAL = [
    *(path for folder in ("solvers", "mesh") for path in sorted((SOURCE / "optimization" / folder).glob("*.py"))),
    *(SOURCE / name for name in ("stepping/adaptive.py", "stepping/fixed.py", "stepping/event.py", "runtime/loops.py")),
]
KINDS = {
    *("problem", "pulses", "delays", "thresholds", "breakpoints", "on_off", "_groups"),
    *("has_delays", "has_cells", "is_age_structured", "lags_of", "roles_of", "switches_of"),
    *("AgeModel", "AgeSystem", "OdeSystem", "PulseEvent", "ThresholdEvent", "BreakpointEvent", "History"),
}


def kinds_named_in(text):
    nodes = list(ast.walk(ast.parse(text)))
    imported = {node.name for node in nodes if isinstance(node, ast.alias)}
    return KINDS & (imported | {node.attr for node in nodes if isinstance(node, ast.Attribute)})


def test_a_kind_is_noticed():
    assert kinds_named_in("from x import has_delays\nif stages.system.pulses: pass") == {"has_delays", "pulses"}


@pytest.mark.parametrize("path", GENERAL, ids=lambda path: path.name)
def test_no_solver_mesh_or_loop_names_a_kind(path):
    assert not kinds_named_in(path.read_text())
