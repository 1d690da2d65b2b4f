"""Models with a density that is held on a mesh of cells, and how that mesh is refined."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
from jax import Array

from ecojax.core.copies import with_fields
from ecojax.core.model import Model
from ecojax.core.named import Named

if TYPE_CHECKING:
    from ecojax.core.capabilities import Kind
    from ecojax.core.problem import Problem


class CellModel(Model):
    """Base class of the kinds of model that have a density beside any named states.

    The engine reads a problem's functions before it has a mesh, to hash them and to find their jumps. The methods
    here are all that it needs of a kind for that.

    Attributes:
        _kind: its name in messages and the verbs that take it, as in `Kind("diffusion", verbs=("simulate",))`.
        _summaries: the names in `x` of the numbers that results show as curves in place of the density.
    """

    cells: int = eqx.field(static=True, default=200, kw_only=True)
    _kind: ClassVar[Kind | None] = None
    _summaries: ClassVar[tuple[str, ...]] = ()

    @property
    def _extents(self) -> set[str]:
        """Return the parameters that set how far the mesh reaches."""
        return set()

    def _stand_ins(self, level: Array) -> dict[str, object]:
        """Return what `x` holds beside the named states. Whatever is read from the density must depend on `level`."""
        raise NotImplementedError

    def _cell_terms(self, t: Array, x: Named, u: Named) -> list[object]:
        """Return the results of the user's methods that move the density."""
        raise NotImplementedError

    def _initial_terms(self, x: Named) -> list[object]:
        """Return the results of the user's methods that give the density at the start."""
        raise NotImplementedError


def has_cells(problem: Problem) -> bool:
    return isinstance(problem.model, CellModel)


def with_cells(problem: Problem, cells: int) -> Problem:
    """Return the problem on another mesh, for a system's own use. Unlike `replace`, this checks and traces nothing."""
    return with_fields(problem, model=with_fields(problem.model, cells=cells))


def refined(problem: Problem, most: float) -> Problem | None:
    """Return the problem with twice its cells, or None if it has none or would have more than `most`."""
    if not isinstance(model := problem.model, CellModel) or 2 * model.cells > most:
        return None
    return problem.replace(cells=2 * model.cells)


def summaries_of(problem: Problem) -> tuple[str, ...]:
    return problem.model._summaries if isinstance(problem.model, CellModel) else ()
