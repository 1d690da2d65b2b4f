"""One adaptive `diffrax.diffeqsolve` of an ODE problem."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ecojax.core.problem import Problem, horizon_range
from ecojax.core.status import Code
from ecojax.simulation.controls import GivenControls, known_jumps
from ecojax.simulation.dynamics import Path
from ecojax.simulation.kernels import compiled
from ecojax.simulation.ode import OdeDynamics
from ecojax.simulation.precision import epsilon, finest_rtol

MAX_STEPS = 100_000


class Integrator(eqx.Module):
    """A problem under given controls, ready to be advanced from any point."""

    problem: Problem
    controls: GivenControls
    rtol: Any = 1e-8
    atol: Any = None
    jumps: Any = None
    solver: Any = eqx.field(static=True, default=diffrax.Tsit5())
    adjoint: Any = eqx.field(static=True, default=diffrax.RecursiveCheckpointAdjoint())

    def path(self, t0: Any, y0: Array, t1: Any, times: Array) -> Path:
        """The solution at `times`, then at `t1`."""
        problem, dynamics = self.problem, OdeDynamics(self.problem)
        frozen = jax.lax.stop_gradient
        horizon = frozen(horizon_range(problem)[1])
        rtol = jnp.maximum(self.rtol, finest_rtol())
        jumps = jnp.concatenate([known_jumps((problem, self.controls)), *jax.tree.leaves(self.jumps)])
        controller: Any = diffrax.ConstantStepSize()
        if isinstance(self.solver, diffrax.AbstractAdaptiveSolver):
            controller = diffrax.PIDController(
                rtol,
                frozen(rtol * dynamics.negligible()) if self.atol is None else self.atol,
                dtmin=2 * epsilon() * frozen(jnp.abs(t0) + horizon),
                dtmax=horizon / 64,
                force_dtmin=False,
                norm=lambda error: jnp.max(jnp.abs(error)),
            )
            if jumps.size:
                controller = diffrax.ClipStepSizeController(controller, jump_ts=frozen(jumps))
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: dynamics.traced_rates(t, y, self.controls.vector(problem, t))),
            self.solver,
            t0,
            t1,
            horizon / 1000,
            y0,
            saveat=diffrax.SaveAt(subs=[diffrax.SubSaveAt(ts=times), diffrax.SubSaveAt(t1=True)]),
            stepsize_controller=controller,
            adjoint=self.adjoint,
            max_steps=MAX_STEPS + 4 * jumps.size,
            throw=False,
        )
        (_, (t,)), (saved, (y,)) = solution.ts, solution.ys  # type: ignore[misc]
        reached = (solution.result == diffrax.RESULTS.successful) & jnp.isfinite(y).all()
        code, subject = OdeDynamics(frozen(problem)).diagnose(*frozen((t, y, self.controls.vector(problem, t))))
        values = jnp.concatenate([jnp.where(jnp.isfinite(saved), saved, jnp.nan), jnp.where(reached, y, jnp.nan)[None]])
        return Path(values, jnp.zeros(0), jnp.where(reached, int(Code.COMPLETED), code), t, subject)

    @compiled
    def __call__(self, t0: Array, states: Array, t: Array) -> Array:
        """The states at `t`, from those at `t0`."""
        y0 = OdeDynamics(self.problem).initial().at[: states.size].set(states)
        return self.path(t0, y0, t, t[None]).values[-1, : states.size]


def default_solver(stiff: bool) -> Any:
    return diffrax.Kvaerno5() if stiff else diffrax.Tsit5()
