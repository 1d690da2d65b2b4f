"""The `ecojax` command. Modules here import JAX only inside a command, which keeps `--help` quick."""

from ecojax.cli import basics, checking, ensembles
from ecojax.cli.frame import main

__all__ = ["basics", "checking", "ensembles", "main"]
