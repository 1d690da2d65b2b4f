"""Differentiable simulation and optimal control of ecological and eco-epidemiological models.

Importing ecojax turns on JAX's float64, unless `JAX_ENABLE_X64` is set. Its names load when first
used, which keeps `ecojax --help` quick.
"""

import importlib as _importlib
import os as _os
import sys as _sys
import typing as _typing

__version__ = "0.1.0"

if "JAX_ENABLE_X64" not in _os.environ:
    if "jax" in _sys.modules:
        _sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        _os.environ["JAX_ENABLE_X64"] = "1"

if _typing.TYPE_CHECKING:
    pass

_HOMES = {
    "AgeModel": "core.age_model",
    "Claims": "core.claims",
    "growth_rate": "analysis.reproduction",
    "Constraint": "core.constraint",
    "InputError": "core.errors",
    "Model": "core.model",
    "Problem": "core.problem",
    "Schedule": "core.curves",
    "Solution": "optimization.solution",
    "Status": "core.status",
    "Table": "core.values",
    "Trajectory": "simulation.trajectory",
    "verify": "verification.verify",
    "forward_backward": "verification.forward_backward",
    "reproduction_number": "analysis.reproduction",
    "sensitivity": "analysis.sensitivity",
    "sweep": "ensembles.sweep",
    "open_sweep": "ensembles.sweep",
    "solve_robust": "ensembles.robust",
    "equilibria": "analysis.equilibria",
    "bifurcations": "analysis.bifurcations",
    "compare": "analysis.compare",
    "fit": "files.fitting",
    "read_table": "files.tables",
    "cost": "simulation.simulate",
    "load": "catalogue",
    "simulate": "simulation.simulate",
    "solve": "optimization.solve",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> _typing.Any:
    if name == "papers":
        return _importlib.import_module("ecojax.papers")
    if name not in _HOMES:
        raise AttributeError(f"module 'ecojax' has no attribute '{name}'")
    globals()[name] = getattr(_importlib.import_module(f"ecojax.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "papers", "__version__"]
