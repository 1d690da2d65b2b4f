"""R0 by the next-generation matrix (van den Driessche and Watmough 2002)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.errors import InputError, require_known
from ecojax.core.model import at_time
from ecojax.core.named import label
from ecojax.core.problem import Problem, initial_vector
from ecojax.simulation.reverse import once_differentiable
from ecojax.steady.field import Field
from ecojax.steady.roots import all_faces, balance, find_roots, relative_step, starts_on

_MOST_UNINFECTED = 12


def infected_states(problem: Problem) -> np.ndarray:
    """Which states the model's `infections` names."""
    model = problem.model
    names: list[str] = []

    def note(x: Array, u: Array) -> None:
        names.extend(at_time(model, 0.0).infections(0.0, label(model.states, x), label(model.controls, u)))

    jax.eval_shape(note, np.ones(len(model.states)), np.ones(len(model.controls)))
    require_known("infected state", names, model.states)
    return np.isin(model.states, names)


def require_infections(problem: Problem) -> np.ndarray:
    infected = infected_states(problem)
    if not infected.any():
        raise InputError(
            "R0 needs the new-infection term of each infected state. Give them under [infections] in a model "
            "file, or in a method infections(self, t, x, u)."
        )
    if (~infected).sum() > _MOST_UNINFECTED:
        raise InputError(f"The search for disease-free states takes at most {_MOST_UNINFECTED} uninfected states.")
    return infected


def _spectral_radius(matrix: Array) -> Array:
    """Differentiated through its own eigenvectors alone, since the other eigenvalues are often defective."""
    frozen = jax.lax.stop_gradient(matrix)
    radius = jnp.max(jnp.abs(jnp.linalg.eigvals(frozen)))
    inverse = jnp.linalg.inv(
        jnp.eye(len(matrix)) * (radius * (1 + jnp.finfo(float).eps ** 0.6) + (radius == 0)) - frozen
    )
    right, left = inverse.sum(axis=1), inverse.sum(axis=0)
    return radius + left @ (matrix - frozen) @ right / (left @ right)


def reproduction_at(field: Field, x: Array) -> Array:
    (infected,) = np.nonzero(infected_states(field.problem))
    new, net = (jax.jacfwd(terms)(x)[np.ix_(infected, infected)] for terms in (field.infections, field.rates))
    return _spectral_radius(jnp.linalg.solve(new - net, new))


def uninfected_growth(field: Field, conserved: Array, x: Array) -> tuple[Array, Array]:
    """Whether a disease-free state is not unstable without infection, and whether it is only neutral."""
    (healthy,) = np.nonzero(~infected_states(field.problem))
    if not healthy.size:
        return jnp.array(True), jnp.array(False)
    block = jax.jacfwd(field.rates)(x)[np.ix_(healthy, healthy)]
    size = jnp.max(jnp.abs(jnp.linalg.eigvals(jnp.nan_to_num(block))))
    # Pulling on the conserved totals moves their zero eigenvalues, and no others, to the left.
    size = jnp.where(size > 0, size, 1)
    block -= size * (conserved.T @ conserved)[np.ix_(healthy, healthy)]
    growth = jnp.max(jnp.linalg.eigvals(jnp.nan_to_num(block)).real)
    margin = jnp.finfo(float).eps ** 0.7 * size
    return jnp.isfinite(block).all() & (growth <= margin), growth >= -margin


@jax.jit
@once_differentiable
def reproduction(field: Field) -> tuple[Array, Array]:
    """The largest and the least R0 over the disease-free states that are stable without infection; else NaN.

    Of a continuum of such states, the one nearest the initial values is used.
    """
    infected = require_infections(field.problem)
    frozen = jax.lax.stop_gradient(field)
    faces = np.zeros((2 ** (~infected).sum(), infected.size), dtype=bool)
    faces[:, ~infected] = all_faces(int((~infected).sum()))
    conserved = frozen.conserved()
    roots, found = find_roots(frozen, conserved, starts_on(faces, 16 if len(faces) <= 64 else 4))
    roots = jax.lax.stop_gradient(jnp.where(found[:, None], roots, 0))
    stable, neutral = jax.vmap(lambda x: uninfected_growth(frozen, conserved, x))(roots)
    distances = jnp.where(found & stable, jnp.linalg.norm(roots - initial_vector(frozen.problem), axis=1), jnp.inf)
    usable = found & stable & (~neutral | (jnp.arange(len(roots)) == jnp.argmin(distances)))
    numbers = jax.vmap(lambda x: reproduction_at(frozen, x))(roots)
    root = roots[jnp.argmax(jnp.where(usable, numbers, -jnp.inf))]
    # One more Newton step changes nothing, and carries the root's derivatives.
    step, _ = relative_step(lambda x: balance(field, conserved, root > 0, x), jnp.where(root > 0, root, 1))
    largest = reproduction_at(field, root * (1 + step)) * jnp.where(usable.any(), 1, jnp.nan)
    return largest, jnp.min(jnp.where(usable, numbers, jnp.inf))
