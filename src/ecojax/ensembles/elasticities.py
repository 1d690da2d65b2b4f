"""The elasticities of each member's cost in all of its numbers, by one reverse pass."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ecojax.core.shifts import numbers_of
from ecojax.ensembles.job import ELASTICITY, Job, Outputs, Shifted


def elasticities(job: Job, cost_of: Callable[[Shifted], Array], values: Float[Array, "*members names"]) -> Outputs:
    """Return them for one member, or for a block, whose costs `cost_of` gives from the shifted rows."""

    def numbers(row: Array) -> dict[str, Array]:
        problem = job.member(row)
        return {k: jnp.broadcast_to(v, problem._groups.shape(k)) * 1.0 for k, v in numbers_of(problem).items()}

    sizes = jax.vmap(numbers)(values) if values.ndim > 1 else numbers(values)
    costs, pull = jax.vjp(lambda shifts: cost_of(Shifted(values, shifts)), jax.tree.map(jnp.zeros_like, sizes))
    # No member's cost depends on another's numbers, so one pass serves them all.
    (slopes,) = pull(jnp.where(costs != 0, 1 / costs, jnp.nan))
    return {ELASTICITY + name: slopes[name] * size for name, size in sizes.items()}
