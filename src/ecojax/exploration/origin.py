"""Where the page's problem comes from, and the model file that holds its present values."""

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from ecojax.catalogue import is_file, load
from ecojax.core.problem import Problem, require_problem, revised
from ecojax.exploration.answers import has_R0, noting_warnings
from ecojax.exploration.dials import Settings, as_in_a_file, held_off, is_given_alike, tuned
from ecojax.files.data import tables_named_in
from ecojax.files.export import exported
from ecojax.files.source import Source, read_source, with_values
from ecojax.files.toml import read_toml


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


def _version_of(path: Path) -> object:
    with contextlib.suppress(OSError, ValueError):
        found = path.stat()
        return found.st_mtime_ns, found.st_size, found.st_ino
    return None


class Origin:
    """A problem, a scenario or a model file, with some changes as `replace` takes them."""

    def __init__(self, target: Problem | str | os.PathLike[str], changes: Mapping[str, object]) -> None:
        self._target, self._changes = target, changes
        is_named = isinstance(target, str | os.PathLike)
        self.path = Path(target).absolute() if is_named and is_file(target) else None  # type: ignore[arg-type]
        self._as_given: Problem | None = None
        with noting_warnings():
            self._watched = self._files()

    def _files(self) -> list[Path]:
        return [] if self.path is None else [self.path, *tables_named_in(read_toml(self.path), self.path.parent)]

    def version(self) -> object:
        """It changes whenever the model file, or a table that it reads, is saved."""
        return list(map(_version_of, self._watched))

    def read(self) -> Edition:
        """Read it afresh. A value that has been edited in the file is no longer changed."""
        problem, source = self._target, read_source(self.path) if self.path else None
        with noting_warnings():
            self._watched = self._files()
        with noting_warnings() as notes:
            if isinstance(problem, str | os.PathLike):
                problem = load(self.path or problem)
                problem = problem if problem.title or not self.path else revised(problem, title=self.path.name)
            require_problem(problem, "explore", horizon=False)
            before = self._as_given or problem
            changes = {name: value for name, value in self._changes.items() if is_given_alike(name, before, problem)}
            changed = problem.replace(**changes)
        require_problem(changed, "explore")
        self._as_given, self._changes = problem, changes
        overrides = [f"--set overrides {', '.join(changes)}, until the file gives a new value."] * bool(
            changes and source
        )
        return Edition(changed, source, changes, (*notes, *overrides), has_R0(changed))
