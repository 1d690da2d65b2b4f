"""A flow with no events but breakpoints, by `diffeqsolve`, so that users may choose its solver and its adjoint."""

import diffrax
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ecojax.events.breakpoints import MOST_BREAKPOINTS, Breakpoints
from ecojax.runtime.precision import epsilon
from ecojax.stepping.event import Flow, Scalar, Vector
from ecojax.stepping.kink_landing import Gaps
from ecojax.stepping.landing import Landing, OntoKinks, WithinReach

_MOST_STEPS = 100_000


def diffeqsolve(
    flow: Flow,
    y0: Vector,
    breakpoints: Breakpoints | None,
    kinks: Gaps | None,
    horizon: Scalar,
    adjoint: diffrax.AbstractAdjoint,
) -> tuple[Float[Array, "times entries"], Scalar, Vector, Array]:
    """Return the vectors at the flow's times after the first, the last time and vector, and whether all went well.

    All intervals take the control of the first. The lengths of the steps are limited by shares of the `horizon`.
    """
    horizon, is_adaptive = jax.lax.stop_gradient(horizon), isinstance(flow.solver, diffrax.AbstractAdaptiveSolver)
    controller: diffrax.AbstractStepSizeController = diffrax.PIDController(
        flow.rtol,  # type: ignore[arg-type]
        jax.lax.stop_gradient(flow.rtol * flow.floor),
        dtmin=2 * epsilon() * jax.lax.stop_gradient(jnp.abs(flow.begin) + horizon),
        dtmax=horizon / 64,
        force_dtmin=False,
        norm=lambda error: jnp.max(jnp.abs(error)),
    )
    if is_adaptive and kinks is not None:
        controller = OntoKinks(controller, flow, kinks)  # type: ignore[arg-type, call-arg]
    if breakpoints is not None:
        controller = Landing(controller, breakpoints, flow.end, is_adaptive)  # type: ignore[arg-type, call-arg]
    elif not is_adaptive:
        controller = diffrax.ConstantStepSize()
    if is_adaptive and flow.reach is not None:
        controller = WithinReach(controller, flow.reach)  # type: ignore[arg-type, call-arg]
    landings = 0 if breakpoints is None else breakpoints.switches.entries_in_time() or MOST_BREAKPOINTS
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: flow.slope(t, y, jnp.array(0))),  # type: ignore[arg-type]
        flow.solver,
        flow.begin,
        flow.end,
        horizon / 1000,
        y0,
        saveat=diffrax.SaveAt(subs=[diffrax.SubSaveAt(ts=flow.times[1:-1]), diffrax.SubSaveAt(t1=True)]),
        stepsize_controller=controller,
        adjoint=adjoint,
        max_steps=_MOST_STEPS + 4 * landings,
        throw=False,
    )
    (_, (t,)), (saved, (y,)) = solution.ts, solution.ys  # type: ignore[misc]
    has_ended = (solution.result == diffrax.RESULTS.successful) & jnp.isfinite(y).all()
    return (
        jnp.vstack([jnp.where(jnp.isfinite(saved), saved, jnp.nan), jnp.where(has_ended, y, jnp.nan)]),
        t,
        y,
        has_ended,
    )
