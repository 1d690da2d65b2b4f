"""The faces of the orthant on which to look for equilibria. Each says which states are present."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.runtime.kernels import kernel
from ecojax.runtime.precision import epsilon
from ecojax.steady.field import Field
from ecojax.steady.roots import FEW_STATES, all_faces, balance

_MOST_FACES = 2**14
_UNPRUNED_STATES = 6
# Groups multiply the faces, and seldom persist apart.
_FEW_STATES_IN_GROUPS, _FEW_ARRAYS = 12, 8


@kernel
def _may_hold_equilibria(field: Field, faces: Array) -> Array:
    """Not if the flow leaves the face, nor if a state on it has the same rate per head everywhere."""
    none = jnp.zeros((0, faces.shape[1]))

    def rates(x: Array) -> Array:
        return jax.vmap(lambda face: balance(field, none, face, x))(faces)

    def compare(constant: Array, x: Array) -> tuple[Array, None]:
        return constant & (jnp.abs(rates(x) - first) < 100 * epsilon() * jnp.abs(first)), None

    probes = field.probes(6) * 10.0 ** np.array([0, 0, -6, -2, 2, 6])[:, None]
    first = rates(probes[0])
    return jnp.all(faces | (first == 0), axis=1) & ~jax.lax.scan(compare, faces, probes[1:])[0].any(axis=1)


def _pruned(field: Field, faces: np.ndarray) -> np.ndarray:
    """On the other faces an equilibrium needs a coincidence. Small models can afford to look."""
    return faces if field.size <= _UNPRUNED_STATES else faces[_may_hold_equilibria(field, faces) | ~faces.any(axis=1)]


def faces_to_search(field: Field, initial: np.ndarray) -> tuple[np.ndarray, bool]:
    """Also whether they are only some of those that could hold an equilibrium."""
    layout = field.layout
    if field.size <= (_FEW_STATES_IN_GROUPS if layout.has_arrays else FEW_STATES):
        faces = _pruned(field, all_faces(field.size))
        if len(faces) <= _MOST_FACES:
            return faces, False
    by_name = (
        all_faces(len(field.names)) if len(field.names) <= _FEW_ARRAYS else np.tile([[False], [True]], len(field.names))
    )
    faces = np.vstack([layout.spread(list(by_name.T)).T, ~field.is_infected, initial > 0])
    return _pruned(field, np.unique(faces, axis=0)), True
