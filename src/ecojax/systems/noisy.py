"""The system of a model with noise, for many paths at once along the last axis."""

import functools
from collections.abc import Callable, Sequence

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from ecojax.core.copies import with_fields
from ecojax.core.named import Named
from ecojax.core.noise import with_noise_at
from ecojax.core.problem import Problem
from ecojax.core.readings import controls_of, horizon_range, states_of, values_at
from ecojax.core.roster import flat
from ecojax.events.pulses import Pulses
from ecojax.runtime.precision import GOLDEN
from ecojax.stepping.stochastic import Increments, NoiseTerm, Vectors
from ecojax.structure.linearity import with_safe_roots
from ecojax.structure.noise import noise_of
from ecojax.systems.ode import OdeSystem

Controls = Float[Array, "controls paths"]
Feedback = Callable[[Scalar, Vectors], Controls]
_Entries = Sequence[Array] | Array
_PROBES = 3


class NoisySystem:
    """A problem's equations in Ito's sense. A path's vector holds its states, and then its cost so far.

    Constraints play no part.
    """

    def __init__(self, problem: Problem) -> None:
        self.noise, self.problem = noise_of(problem), with_fields(problem, constraints=())
        self.plain = OdeSystem(self.problem)
        self.size, self.controls = self.plain.size, controls_of(problem).size
        # One trace of the user's functions serves every stage.
        self._rates, self._drift = (jax.jit(with_safe_roots(self._of_one_path, k), inline=True) for k in (False, True))

    def each_path(self, function: Callable[..., list[Array]], *arrays: Array) -> Array:
        """Apply a function of one path's vectors. Without groups they are lists, which keep the paths last."""
        if self.problem._groups.arrays:
            return jax.vmap(lambda *own: flat(function(*own)), in_axes=1, out_axes=1)(*arrays)
        rows = jax.vmap(function)(*map(jnp.unstack, arrays))
        return jnp.stack(rows) if rows else arrays[0][:0]

    def _of_one_path(self, noises: _Entries, t: Scalar, y: _Entries, u: _Entries) -> list[Array]:
        system = OdeSystem(with_noise_at(self.problem, self.noise.white.named(noises)))
        x, named = system.point(t, y, u)  # type: ignore[arg-type]
        return [*system.model_rates(t, x, named), *system.integrands(t, x, named)]

    def drift(self, t: Scalar, y: Vectors, u: Controls) -> Vectors:
        none = jnp.zeros((self.noise.white.size, y.shape[1]))
        return self.each_path(lambda noises, y, u: self._drift(noises, t, y, u), none, y, u)

    def diffusion(self, t: Scalar, y: Vectors, u: Controls, increments: Increments) -> Vectors:
        """Return what these increments of the Wiener processes add. The rates are linear in the noises."""

        def response(increments: _Entries, y: _Entries, u: _Entries) -> list[Array]:
            none = jax.tree.map(jnp.zeros_like, increments)
            return jax.jvp(lambda noises: self._rates(noises, t, y, u), (none,), (increments,))[1]

        return self.each_path(response, increments, y, u)

    def terms(self, control: Feedback, clip: Callable[[Scalar], Scalar], increments: Increments) -> diffrax.MultiTerm:
        """Return the terms of one step. `clip` keeps each stage's time on its own side of any jump."""
        drift = diffrax.ODETerm(lambda t, y, _: self.drift(clip(t), y, control(clip(t), y)))  # type: ignore[arg-type]
        return diffrax.MultiTerm(drift, NoiseTerm(lambda t, y, dw: self.diffusion(t, y, control(t, y), dw), increments))

    @functools.cached_property
    def vanishes(self) -> Bool[Array, "entries 1"]:
        """Whether each entry is a state whose noise is 0 where it is 0, as seen at a few generic points."""
        (y, u), own = self.plain.generic_point(), np.eye(self.size + 1, self.size, dtype=bool)
        points = jnp.where(own, 0, y[:, None]), jnp.tile(u[:, None], self.size)
        increments = jnp.tile(1 + GOLDEN * jnp.arange(self.noise.white.size)[:, None] % 1, self.size)
        times = self.problem.start + horizon_range(self.problem)[1] * (GOLDEN * np.arange(1, 1 + _PROBES) % 1)
        found = jax.lax.map(lambda t: jnp.diagonal(self.diffusion(t, *points, increments)), times)
        return jnp.append((found == 0).all(axis=0), False)[:, None]

    def states(self, y: _Entries) -> Named:
        return states_of(self.problem).named(y)

    def draw(self, pulse: int, key: Array, paths: int) -> dict[str, Array]:
        """Return fresh values of all that a pulse draws, with the paths along the last axis."""
        p, groups = values_at(self.problem, self.problem.start), self.problem._groups

        def one(place: int, name: str) -> Array:
            own = jax.random.fold_in(jax.random.fold_in(key, pulse), place)
            return jnp.moveaxis(self.noise.draws[name].sample(own, p, (paths, *groups.shape(name))), 0, -1)

        return {name: one(place, name) for place, name in enumerate(self.noise.of_pulses[pulse])}

    def act(self, pulse: int, t: Scalar, y: Vectors, u: Controls, draws: dict[str, Array]) -> Vectors:
        """Return the vectors after one pulse."""

        def changed(y: Array, u: Array, draws: dict[str, Array]) -> list[Array]:
            pulses = Pulses(OdeSystem(with_noise_at(self.problem, draws)))
            return [pulses.changed(self.problem.pulses[pulse], t, y, u)]

        return jax.vmap(functools.partial(with_safe_roots(lambda _, *given: changed(*given)), ()), -1, -1)(y, u, draws)[
            0
        ]

    def costs(self, t: Scalar, y: Vectors) -> Float[Array, " paths"]:
        """Return the whole cost, in the user's sense, of paths that end at `(t, y)`."""
        cost = with_safe_roots(lambda _, y: [self.plain.cost(t, y)])
        return jax.vmap(functools.partial(cost, ()), 1)(y)[0]
