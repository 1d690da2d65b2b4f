"""The `ecojax` command. Modules here import JAX only inside a command, which keeps `--help` quick."""

from ecojax.cli import basics, exploring, checking, ensembles, analysis, fitting, reporting  # noqa: I001  (the order of --help)
from ecojax.cli.frame import main

__all__ = ["analysis", "basics", "checking", "ensembles", "exploring", "fitting", "main", "reporting"]
