"""The ways in which many paths get their controls."""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from ecojax.core.problem import Problem
from ecojax.core.readings import controls_of
from ecojax.runtime.loops import row_at
from ecojax.stepping.stochastic import Vectors
from ecojax.structure.controls import GivenControls
from ecojax.systems.noisy import Controls, NoisySystem


class AbstractRule(eqx.Module):
    """Controls as a function of the time and the states."""

    @abc.abstractmethod
    def controls(self, system: NoisySystem, k: Int[Array, ""], t: Scalar, y: Vectors) -> Controls:
        """Return the controls of each path, at a time within interval `k`."""

    def is_held(self, problem: Problem) -> Bool[np.ndarray, " controls"]:
        """Return whether each control is read only where the timeline decides it, and kept from there."""
        return np.zeros(controls_of(problem).size, dtype=bool)


class Given(AbstractRule):
    """The controls that a user gave."""

    given: GivenControls

    def controls(self, system: NoisySystem, k: Int[Array, ""], t: Scalar, y: Vectors) -> Controls:
        if not self.given.is_feedback:
            return jnp.tile(self.given.vector(system.problem, t)[:, None], y.shape[1])
        return system.each_path(lambda y: list(self.given.vector(system.problem, t, system.states(y))), y)


class Tabulated(AbstractRule):
    """A row of controls for each interval of one timeline."""

    table: Float[Array | np.ndarray, "intervals controls"]

    def controls(self, system: NoisySystem, k: Int[Array, ""], t: Scalar, y: Vectors) -> Controls:
        return jnp.tile(row_at(jnp.asarray(self.table), k)[:, None], y.shape[1])

    def is_held(self, problem: Problem) -> Bool[np.ndarray, " controls"]:
        return ~super().is_held(problem)
