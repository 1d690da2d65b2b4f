"""Age-structured models."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Scalar

from ecojax.core.capabilities import AGE
from ecojax.core.cells import CellModel
from ecojax.core.errors import InputError, require_count
from ecojax.core.model import parameters_of
from ecojax.core.named import Named
from ecojax.core.values import is_traced

MOST_CELLS = 20_000
Ages: TypeAlias = Float[Array, " ages"]


class AgeModel(CellModel):
    """Base class of models with a density p(a, t) over age, and any number of coupled ODE states.

    The density obeys dp/dt + dp/da = -mortality p, and p(0, t) is the integral of fertility p.
    Declare a field `max_age`, and write `mortality`, `fertility` and `initial_density`. Each takes
    an array of ages `a`. Coupled `states` have `rates`, as in `Model`.

    Besides those states, `x` holds `population`, `ages`, `density` and `integral`, as in
    `x.integral(x.ages * x.density)`. Costs and constraints get the same `x`.

    Args:
        cells: the number of age cells to begin with. `simulate` and `solve` add more if they must.
    """

    _kind = AGE
    _summaries = ("population",)

    def mortality(self, a: Ages, t: Scalar, x: Named, u: Named) -> ArrayLike:
        """Return the deaths per head and unit time. They may be infinite at the maximum age."""
        raise InputError(f"{type(self).__name__} needs a method mortality(self, a, t, x, u).")

    def fertility(self, a: Ages, t: Scalar, x: Named, u: Named) -> ArrayLike:
        """Return the births per head and unit time."""
        raise InputError(f"{type(self).__name__} needs a method fertility(self, a, t, x, u).")

    def initial_density(self, a: Ages) -> ArrayLike:
        """Return the individuals per unit of age at the start."""
        raise InputError(f"{type(self).__name__} needs a method initial_density(self, a).")

    def target_density(self, a: Ages) -> ArrayLike | None:
        """Return a profile for figures to draw beside the final one. This method is optional."""
        return None

    @property
    def _max_age(self) -> Any:
        return parameters_of(self).get("max_age")

    @property
    def _extents(self) -> set[str]:
        return {"max_age"}

    def _stand_ins(self, level: Array) -> dict[str, object]:
        ages = (jnp.arange(self.cells + 1) + 0.5) * self._max_age / (self.cells + 1)
        return dict(population=level, ages=ages, density=level + 0 * ages, integral=jax.tree_util.Partial(jnp.sum))

    def _cell_terms(self, t: Array, x: Named, u: Named) -> list[object]:
        return [self.mortality(x.ages, t, x, u), self.fertility(x.ages, t, x, u)]

    def _initial_terms(self, x: Named) -> list[object]:
        return [self.initial_density(x.ages)]


def check_age_model(model: AgeModel) -> None:
    require_count("cells", model.cells, 4, MOST_CELLS)
    if (oldest := model._max_age) is None or callable(oldest):
        raise InputError(f"{type(model).__name__} needs a positive field max_age, such as max_age: float = 10.")
    if not (is_traced(oldest) or 0 < oldest < jnp.inf):
        raise InputError(f"The maximum age must be positive, not {oldest:g}.")
    for name in ("population", "ages", "density", "integral"):
        if name in model.states:
            raise InputError(f"An age-structured model already has x.{name}. Give the state another name.")
