"""Where the page's problem comes from, and the model file that holds its present values."""

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from ecojax.catalogue import is_file, load
from ecojax.core.problem import Problem, require_problem, revised
from ecojax.exploration.answers import has_R0, noting_warnings
from ecojax.exploration.dials import Settings, as_in_a_file, held_off, tuned
from ecojax.files.export import exported
from ecojax.files.source import Source, read_source, with_values


class Edition(NamedTuple):
    """The problem as it was read at one time.

    Attributes:
        source: the text of its model file, if it has one.
        changes: what was set on top of that.
        notes: the warnings that reading it gave.
    """

    problem: Problem
    source: Source | None
    changes: Mapping[str, object]
    notes: tuple[str, ...]
    has_R0: bool

    def model_file(self, settings: Settings) -> bytes:
        problem = held_off(tuned(self.problem, settings.moved), settings.off)
        if self.source is None:
            return exported(problem).encode()
        values = {k: v for k, v in self.changes.items() if problem._groups.locate(k)[0] not in settings.names}
        values |= {name: as_in_a_file(problem, name) for name in settings.names}
        return with_values(self.source, problem._groups, values).encoded()


class Origin:
    """A problem, a scenario or a model file, with some changes as `replace` takes them."""

    def __init__(self, target: Problem | str | os.PathLike[str], changes: Mapping[str, object]) -> None:
        self._target, self._changes = target, changes
        is_named = isinstance(target, str | os.PathLike)
        self.path = Path(target).absolute() if is_named and is_file(target) else None  # type: ignore[arg-type]

    def version(self) -> object:
        """It changes whenever the file is saved."""
        with contextlib.suppress(OSError):
            found = self.path and self.path.stat()
            return found and (found.st_mtime_ns, found.st_size, found.st_ino)
        return None

    def read(self) -> Edition:
        problem, source = self._target, read_source(self.path) if self.path else None
        with noting_warnings() as notes:
            if isinstance(problem, str | os.PathLike):
                problem = load(self.path or problem)
                problem = problem if problem.title or not self.path else revised(problem, title=self.path.name)
            require_problem(problem, horizon=False)
            problem = problem.replace(**self._changes)
        require_problem(problem)
        return Edition(problem, source, self._changes, tuple(notes), has_R0(problem))
