"""diffrax step-size controllers whose steps land on breakpoints and kinks, and resolve features in time."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ecojax.events.breakpoints import Breakpoints
from ecojax.stepping.event import Flow
from ecojax.stepping.kink_landing import Approach, Gaps, approach_after
from ecojax.structure.forcing import Reach


class _State(NamedTuple):
    """The inner controller's state, the next breakpoint, and the step that was wanted before it cut one short."""

    inner: Any
    stop: Array
    wanted: Array


class _AbstractWrapper(diffrax.AbstractAdaptiveStepSizeController):
    """A controller that shortens the steps of another, and has its tolerances."""

    inner: eqx.AbstractVar[diffrax.AbstractAdaptiveStepSizeController]

    @property  # type: ignore[misc]
    def rtol(self) -> Any:  # type: ignore[override]
        return self.inner.rtol

    @property  # type: ignore[misc]
    def atol(self) -> Any:  # type: ignore[override]
        return self.inner.atol

    @property  # type: ignore[misc]
    def norm(self) -> Callable[[Any], Any]:  # type: ignore[override]
        return self.inner.norm

    def wrap(self, direction: Any) -> Self:
        return self


class WithinReach(_AbstractWrapper):
    """No step is longer than the `reach` from its beginning."""

    inner: diffrax.AbstractAdaptiveStepSizeController
    reach: Reach

    def init(self, terms: Any, t0: Any, *rest: Any) -> Any:  # type: ignore[override]
        end, state = self.inner.init(terms, t0, *rest)
        return jnp.minimum(end, t0 + self.reach(t0)), state

    def adapt_step_size(self, *step: Any) -> Any:  # type: ignore[override]
        keep, begin, end, *rest = self.inner.adapt_step_size(*step)
        return keep, begin, jnp.minimum(end, begin + self.reach(jnp.asarray(begin))), *rest


class OntoKinks(_AbstractWrapper):
    """Shortens the steps towards each kink of a flow."""

    inner: diffrax.AbstractAdaptiveStepSizeController
    flow: Flow
    gaps: Gaps

    def init(self, *given: Any) -> Any:  # type: ignore[override]
        end, state = self.inner.init(*given)
        return end, (state, Approach.none())

    def adapt_step_size(self, t0: Any, t1: Any, y0: Any, y1: Any, *rest: Any) -> Any:  # type: ignore[override]
        args, error, order, (inner, before) = rest
        keep, begin, end, jumped, inner, result = self.inner.adapt_step_size(t0, t1, y0, y1, args, error, order, inner)
        keep = jnp.asarray(keep)
        after, is_too_long = approach_after(self.flow, self.gaps, before, jnp.array(0), (t0, y0, t1, y1), keep)
        length, keep = jax.lax.stop_gradient(end - begin), keep & ~is_too_long
        length = jnp.where(keep & (before.left > 0), jnp.maximum(length, before.usual / 2), length)
        begin = jnp.where(keep, t1, t0)
        return keep, begin, begin + jnp.minimum(length, after.longest), jumped, (inner, after), result


class Landing(_AbstractWrapper):
    """diffrax's own `jump_ts` needs all the jumps in an array, whose length cannot depend on the parameters.

    Attributes:
        adaptive: whether `inner` chooses the steps. If not, they keep their first length.
    """

    inner: diffrax.AbstractAdaptiveStepSizeController
    breakpoints: Breakpoints
    end: Array
    adaptive: bool

    def _clipped(self, t: Array, stop: Array) -> Array:
        last = stop - self.breakpoints.margin
        return jnp.where(t >= last, last, t)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, func: Any, error_order: Any) -> Any:
        inner = self.inner.init(terms, t0, t1, y0, dt0, args, func, error_order)[1] if self.adaptive else None
        stop, wanted = self.breakpoints.after(t0, self.end), jax.lax.stop_gradient(dt0)
        return self._clipped(t0 + wanted, stop), _State(inner, stop, wanted)

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> Any:
        inner, stop, wanted = controller_state
        keep, proposed, result = jnp.array(True), wanted, diffrax.RESULTS.successful
        if self.adaptive:
            step = t0, t1, y0, y1_candidate, args, y_error, error_order
            keep, begin, end, _, inner, result = self.inner.adapt_step_size(*step, inner)  # type: ignore[assignment]
            proposed = jax.lax.stop_gradient(end - begin)
        landed = keep & (t1 >= stop - self.breakpoints.margin)
        begin = jnp.where(landed, stop + self.breakpoints.margin, jnp.where(keep, t1, t0))
        stop = jax.lax.cond(landed, lambda: self.breakpoints.after(stop, self.end), lambda: stop)
        wanted = jnp.where(landed, jnp.maximum(proposed, wanted), proposed)
        result = diffrax.RESULTS.where(landed, diffrax.RESULTS.successful, result)
        return keep, begin, self._clipped(begin + wanted, stop), landed, _State(inner, stop, wanted), result
