"""Differentiable simulation and optimal control of ecological and eco-epidemiological models.

Importing ecojax turns on JAX's float64, unless `JAX_ENABLE_X64` is set, and before jax 0.12 adds one
option to `XLA_FLAGS`. Its names load when first used, which keeps `ecojax --help` quick.
"""

import importlib as _importlib
import typing as _typing

from ecojax.core import display as _display
from ecojax.core.version import __version__ as __version__
from ecojax.runtime import environment as _environment  # noqa: F401  (it must come before any use of JAX)

if _typing.TYPE_CHECKING:
    from ecojax import papers as papers
    from ecojax.analysis.compare import compare as compare
    from ecojax.analysis.sensitivity import sensitivity as sensitivity
    from ecojax.catalogue import load as load
    from ecojax.core.age_model import AgeModel as AgeModel
    from ecojax.core.claims import Claims as Claims
    from ecojax.core.constraint import Constraint as Constraint
    from ecojax.core.curves import Schedule as Schedule
    from ecojax.core.errors import InputError as InputError
    from ecojax.core.model import Model as Model
    from ecojax.core.observation import Observation as Observation
    from ecojax.core.problem import Problem as Problem
    from ecojax.core.pulse import Pulse as Pulse
    from ecojax.core.status import Status as Status
    from ecojax.core.values import Table as Table
    from ecojax.ensembles.robust import solve_robust as solve_robust
    from ecojax.ensembles.sweep import open_sweep as open_sweep
    from ecojax.ensembles.sweep import sweep as sweep
    from ecojax.estimation.fit import fit as fit
    from ecojax.estimation.stored import open_fit as open_fit
    from ecojax.exploration.explore import explore as explore
    from ecojax.feedback.policy import policy as policy
    from ecojax.optimization.solution import Solution as Solution
    from ecojax.optimization.solve import solve as solve
    from ecojax.reports.report import report as report
    from ecojax.simulation.simulate import cost as cost
    from ecojax.simulation.simulate import simulate as simulate
    from ecojax.simulation.trajectory import Trajectory as Trajectory
    from ecojax.steady.bifurcations import bifurcations as bifurcations
    from ecojax.steady.equilibria import equilibria as equilibria
    from ecojax.steady.reproduction import growth_rate as growth_rate
    from ecojax.steady.reproduction import reproduction_number as reproduction_number
    from ecojax.tables.reader import read_table as read_table
    from ecojax.verification.forward_backward import forward_backward as forward_backward
    from ecojax.verification.verify import verify as verify

_HOMES = {
    "AgeModel": "core.age_model",
    "Claims": "core.claims",
    "Constraint": "core.constraint",
    "InputError": "core.errors",
    "Model": "core.model",
    "Observation": "core.observation",
    "Problem": "core.problem",
    "Pulse": "core.pulse",
    "Schedule": "core.curves",
    "Solution": "optimization.solution",
    "Status": "core.status",
    "Table": "core.values",
    "Trajectory": "simulation.trajectory",
    "bifurcations": "steady.bifurcations",
    "compare": "analysis.compare",
    "cost": "simulation.simulate",
    "equilibria": "steady.equilibria",
    "explore": "exploration.explore",
    "fit": "estimation.fit",
    "forward_backward": "verification.forward_backward",
    "growth_rate": "steady.reproduction",
    "load": "catalogue",
    "open_fit": "estimation.stored",
    "open_sweep": "ensembles.sweep",
    "policy": "feedback.policy",
    "read_table": "tables.reader",
    "report": "reports.report",
    "reproduction_number": "steady.reproduction",
    "sensitivity": "analysis.sensitivity",
    "simulate": "simulation.simulate",
    "solve": "optimization.solve",
    "solve_robust": "ensembles.robust",
    "sweep": "ensembles.sweep",
    "verify": "verification.verify",
}
__all__ = list(_HOMES)
_display.renderers.append(lambda thing: _importlib.import_module("ecojax.reports.notebook").html_of(thing))


def __getattr__(name: str) -> _typing.Any:
    if name == "papers":
        return _importlib.import_module("ecojax.papers")
    if name not in _HOMES:
        raise AttributeError(f"module 'ecojax' has no attribute '{name}'")
    globals()[name] = getattr(_importlib.import_module(f"ecojax.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "papers", "__version__"]
