"""An implicit diffrax solver for float32.

diffrax solves each stage for its slope, and asks for relative accuracy in that. The slope of a fast state
near its equilibrium is mostly rounding, so in float32 no step would ever be solved.
"""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import optimistix as optx
from jax import Array

from ecojax.runtime.precision import finest_rtol


class _Chord(diffrax.VeryChord):
    def terminate(self, fn: Any, y: Array, args: Any, options: Any, state: Any, tags: Any) -> tuple[Array, Any]:
        # Corrections at the level of rounding do not shrink, which diffrax would take for divergence.
        settled = (state.step >= 2) & (state.diffsize <= 1)
        done, result = super().terminate(fn, y, args, options, state, tags)
        return done | settled, optx.RESULTS.where(settled, state.result, result)


class SingleKvaerno5(diffrax.Kvaerno5):
    """Kvaerno5, with a stage solved once its corrections move the state by no more than rounding."""

    def step(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, solver_state: Any, made_jump: Any) -> Any:
        rounding = jax.lax.stop_gradient(finest_rtol() * jnp.abs(y0) / jnp.where(t1 > t0, t1 - t0, 1))
        finder = _Chord(self.root_finder.rtol, self.root_finder.atol + rounding)  # type: ignore[arg-type]
        return diffrax.Kvaerno5(root_finder=finder).step(terms, t0, t1, y0, args, solver_state, made_jump)
