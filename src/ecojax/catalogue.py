"""The verb `load`."""

import os
from pathlib import Path

from ecojax.core.errors import InputError
from ecojax.core.problem import Problem
from ecojax.files.model_file import read_model
from ecojax.papers.index import PAPERS, SCENARIOS, scenario


def is_file(target: str | os.PathLike[str]) -> bool:
    if not isinstance(target, str):
        return True
    return target not in SCENARIOS and target not in PAPERS and (os.path.isfile(target) or bool(Path(target).suffix))


def load(target: str | os.PathLike[str]) -> Problem:
    """A built-in scenario such as `"rebelo2022/seasonal"`, or a model file.

    A paper's name alone means its first scenario. `ecojax list` shows them all.
    """
    if not isinstance(target, str | os.PathLike):
        raise InputError(f"load takes a scenario's name or a file's path, not {type(target).__name__}.")
    return read_model(target) if is_file(target) else scenario(str(target))
