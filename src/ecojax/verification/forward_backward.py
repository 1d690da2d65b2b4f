"""The forward-backward sweep of the textbooks, as a cross-check. `solve` never uses it."""

import dataclasses
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.claims import Claims
from ecojax.core.curves import Curves, Schedule, ramped_schedule
from ecojax.core.errors import InputError, require_between, require_count
from ecojax.core.problem import Problem, require_problem
from ecojax.core.readings import (
    bound_vectors,
    controls_of,
    horizon_range,
    idle_controls,
    states_of,
    values_at,
)
from ecojax.core.stamping import untitled
from ecojax.core.status import RUNNING, Code, Status, first_of
from ecojax.events.breakpoints import MOST_BREAKPOINTS
from ecojax.runtime.kernels import kernel
from ecojax.runtime.linear import solve_positive
from ecojax.runtime.precision import smallest_normal
from ecojax.simulation.trajectory import summary
from ecojax.stepping.fixed import rollout
from ecojax.stepping.solvers import RK4
from ecojax.structure.forcing import even_steps
from ecojax.structure.switches import switches_of
from ecojax.systems.choose import system_of
from ecojax.tracing.stamps import Stamp
from ecojax.verification.calculus import Calculus, claimed_costates, stamp_of_claims

_MEMORY = 5
_INTERVALS = 1000
_NO_CLAIMS = Claims()


@dataclasses.dataclass(frozen=True, repr=False)
class ForwardBackward:
    """What `forward_backward` returns.

    Attributes:
        status: `"converged"` if the controls settled, which says nothing of whether the claims are right.
        cost: the true cost of the last controls, by the adaptive solver.
        history: the relative change that each pass asked of the controls.
        time: the times at which the curves are given.
        states: the states of the last pass, by name, as in a `Solution`.
        controls: the controls of the last pass, as a `Schedule`.
        costates: the costates of the last pass, under the states' names.
    """

    status: Status
    cost: float
    history: np.ndarray
    time: np.ndarray
    states: Curves
    controls: Schedule
    costates: Curves

    def __repr__(self) -> str:
        rows = [("status", str(self.status))] + [("cause", self.status.message)] * (not self.status.ok)
        return summary(
            "Forward-backward sweep",
            [*rows, ("cost", f"{self.cost:.8g}"), ("passes", str(self.history.size))],
        )


class _System:
    """The optimality system on vectors. Autodiff supplies whatever the claims leave out."""

    def __init__(self, problem: Problem, claims: Claims, scale: Any) -> None:
        self.problem, self.claims, self.scale, self.calculus = problem, claims, scale, Calculus(problem)
        self.states, self.controls = states_of(problem), controls_of(problem)
        self.lower, self.upper = bound_vectors(problem)

    def named(self, x: Array, u: Array, q: Array) -> tuple[Any, ...]:
        return tuple(vars(layout.named(v)) for layout, v in ((self.states, x), (self.controls, u), (self.states, q)))

    def hamiltonian(self, t: Any, x: Array, u: Array, q: Array) -> Array:
        named = self.named(x, u, q)
        return self.calculus.running(t, *named[:2]) + self.calculus.pairing(t, *named)

    def claimed(self, function: Any, t: Any, x: Array, u: Array, q: Array) -> Array:
        states, controls, costates = self.named(x, u, self.scale * q)
        return function(
            t,
            self.calculus.named(states),
            self.calculus.named(controls),
            claimed_costates(self.claims.costates, costates),
            values_at(self.problem, t),
        )

    def _merged(self, exact: Array, claims: Any, evaluate: Any) -> Array:
        parts = ((self.claims.costates.get(state), part) for state, part in vars(self.states.named(exact)).items())
        return self.states.vector(
            evaluate(claims[name]) / self.scale if name in claims else part for name, part in parts
        )

    def adjoint(self, t: Any, x: Array, u: Array, q: Array) -> Array:
        exact = -jax.grad(self.hamiltonian, 1)(t, x, u, q)
        return self._merged(exact, self.claims.adjoint, lambda claim: self.claimed(claim, t, x, u, q))

    def final(self, t: Any, x: Array) -> Array:
        exact = jax.grad(lambda x: self.calculus.terminal(t, vars(self.states.named(x))))(x)
        arguments = t, self.states.named(x), values_at(self.problem, t)
        return self._merged(exact, self.claims.transversality, lambda claim: claim(*arguments))

    def law(self, t: Any, x: Array, u: Array, q: Array) -> Array:
        """Without a claim: a Newton step on H, exact for a quadratic; or, if H is not convex, the better bound."""
        sign = -1 if self.problem.sense == "maximize" else 1
        slope = jax.grad(lambda u: sign * self.hamiltonian(t, x, u, q))
        bend = jnp.diag(jax.jacfwd(slope)(u))
        exact = jnp.where(bend > 0, u - slope(u) / bend, jnp.where(slope(u) < 0, self.upper, self.lower))
        laws = self.claims.controls
        parts = vars(self.controls.named(exact)).items()
        wanted = self.controls.vector(self.claimed(laws[k], t, x, u, q) if k in laws else part for k, part in parts)
        return jnp.clip(wanted, self.lower, self.upper)


def _march(rates: Any, times: Array, y: Array, given: Array) -> Array:
    """Return the solution by one step of RK4 between each two `times`, with the rows of `given` joined by lines."""

    def step(k: Array, j: Array, steps: Array, y: Array) -> Array:
        (t0, t1), (first, last) = ((array[k], array[k + 1]) for array in (times, given))
        term = diffrax.ODETerm(lambda t, y, _: rates(t, y, first + (t - t0) / (t1 - t0) * (last - first)))
        return RK4.step(term, t0, t1, y, None, None, False)[0]

    return rollout(jnp.ones_like, step, y, times.size - 1, times.size)[1]


class _Pass(NamedTuple):
    u: Array
    used: Array
    y: Array
    q: Array
    points: Any
    misses: Any
    history: Array
    passes: Array
    code: Array


@kernel
def _sweep(
    problem: Problem, claims: Claims, _: Stamp, times: Array, history: Array, settings: tuple[Array, ...]
) -> Any:
    scale, damping, accelerate, tolerance = settings
    system, dynamics = _System(problem, claims, scale), system_of(problem)
    size = dynamics.size

    def run(state: _Pass) -> _Pass:
        u = state.u
        y = _march(dynamics.drift, times, dynamics.initial(), u)
        x = y[:, :size]
        adjoint = jax.jit(lambda t, q, given: system.adjoint(t, given[:size], given[size:], q), inline=True)
        q = _march(adjoint, times[::-1], system.final(times[-1], x[-1]), jnp.hstack([x, u])[::-1])[::-1]
        miss = jax.vmap(system.law)(times, x, u, q) - u
        change = jnp.max(jnp.abs(miss).sum(0) / jnp.maximum(jnp.abs(u).sum(0), smallest_normal()))
        # Anderson's acceleration: the mix of recent passes whose miss is least.
        points, misses = (
            jnp.concatenate([new[None], old[:-1]]) for new, old in ((u, state.points), (miss, state.misses))
        )
        known = (jnp.arange(_MEMORY) < state.passes)[:, None, None] * accelerate
        moves, turns = known * (state.points - u), known * (state.misses - miss)
        normal = jnp.einsum("itc,jtc->ij", turns, turns)
        normal += (1e-8 * jnp.trace(normal) + smallest_normal()) * jnp.eye(_MEMORY)
        mix = solve_positive(normal, -jnp.einsum("itc,tc->i", turns, miss)[:, None])[0][:, :, None]
        new = u + (1 - damping) * miss + jnp.sum(mix * (moves + (1 - damping) * turns), axis=0)
        finite = jnp.isfinite(y).all() & jnp.isfinite(q).all() & jnp.isfinite(miss).all()
        code = first_of(
            (~finite, Code.DIVERGED),
            (change <= tolerance, Code.CONVERGED),
            (state.passes + 1 >= history.size, Code.UNSETTLED),
        )
        new = jnp.clip(new, system.lower, system.upper)
        return _Pass(new, u, y, q, points, misses, state.history.at[state.passes].set(change), state.passes + 1, code)

    u = jnp.tile(idle_controls(problem), (times.size, 1))
    y, past = jnp.tile(dynamics.initial(), (times.size, 1)), jnp.zeros((_MEMORY, *u.shape))
    state = _Pass(u, u, y, y[:, :size], past, past, history, jnp.array(0), jnp.array(RUNNING))
    state = jax.lax.while_loop(lambda state: state.code == RUNNING, run, state)
    u, slopes = (
        state.used,
        jnp.diff(state.used, axis=0, append=state.used[-1:]) / jnp.append(jnp.diff(times), 1)[:, None],
    )
    path = dynamics.follow(times, times.size - 1, lambda k: lambda t: u[k] + slopes[k] * (t - times[k]), 1e-8)
    cost, own = dynamics.cost(times[-1], path.values[-1]), dynamics.cost(times[-1], state.y[-1])
    rough = (state.code == int(Code.CONVERGED)) & ~(jnp.abs(cost - own) <= 1e-4 * jnp.abs(cost) + 1e-12)
    return (
        state._replace(
            code=first_of((path.jumped, Code.THRESHOLD), (rough, Code.INACCURATE), otherwise=state.code),
            points=(),
            misses=(),
        ),
        slopes,
        cost,
    )


@kernel
def _beside_breakpoints(problem: Problem) -> Array:
    """A node on each side lets the controls jump too."""
    breakpoints = system_of(problem).breakpoints
    assert breakpoints is not None
    times = breakpoints.listed(MOST_BREAKPOINTS)[0]
    ends = jnp.stack(
        [breakpoints.start + breakpoints.margin, breakpoints.start + breakpoints.horizon - breakpoints.margin]
    )
    return jnp.concatenate([times - breakpoints.margin, times + breakpoints.margin, ends])


@kernel
def _resolving_steps(problem: Problem, fewest: Array) -> Array:
    reach = system_of(problem).reach
    return fewest if reach is None else even_steps(reach, problem.start, horizon_range(problem)[1], fewest)


def forward_backward(
    problem: Problem,
    claims: Claims | None = None,
    *,
    damping: float = 0.5,
    accelerate: bool = False,
    intervals: int = _INTERVALS,
    tolerance: float = 1e-5,
    max_iterations: int = 1000,
) -> ForwardBackward:
    """Run the textbook sweep from no control: states forwards and costates backwards by RK4, then update.

    Args:
        problem: an ODE problem with a fixed horizon and no constraints but its bounds. It has no pulses, delays,
            chosen constants or controls that are on or off.
        claims: a hand-derived system for H = running + costates . rates. By default, and for any
            equation left out, autodiff gives it.
        damping: the share of the old controls that each update keeps.
        accelerate: whether to use Anderson's acceleration.
        intervals: RK4 steps, or a multiple of them where seasons or sharp features in time need more. If the
            integration diverges the sweep is tried once more with 8 times as many.
        tolerance: the relative change in the controls at which to stop.
        max_iterations: the cap on passes.
    """
    return run_sweep(problem, claims or _NO_CLAIMS, 1.0, damping, accelerate, intervals, tolerance, max_iterations)


def run_sweep(
    problem: Problem,
    claims: Claims,
    scale: float,
    damping: float = 0.5,
    accelerate: bool = False,
    intervals: int = _INTERVALS,
    tolerance: float = 1e-5,
    max_iterations: int = 1000,
) -> ForwardBackward:
    require_problem(problem, "forward_backward")
    if not problem.bounds:
        raise InputError("The forward-backward sweep needs controls.")
    settings = (
        scale,
        require_between("damping", damping, 0, 0.9999),
        accelerate,
        require_between("tolerance", tolerance, 0, 1),
    )
    history = np.zeros(require_count("max_iterations", max_iterations, most=10**6))
    stamp = stamp_of_claims(problem, claims)
    beside_jumps = (
        _beside_breakpoints(untitled(problem)) if switches_of(untitled(problem), None).in_time else np.zeros(0)
    )
    beside_jumps = beside_jumps[np.isfinite(beside_jumps)]
    fewest = np.asarray(require_count("intervals", intervals, 2, 10**6))
    for steps in int(_resolving_steps(untitled(problem), fewest)) * np.array([1, 8]):
        time = np.union1d(problem.start + np.linspace(0, horizon_range(problem)[1], steps + 1), beside_jumps)
        last, slopes, cost = _sweep(
            untitled(problem), claims, stamp, time, history, tuple(np.float64(s) for s in settings)
        )
        if last.code not in (Code.DIVERGED, Code.INACCURATE):
            break
    states = states_of(problem).entries
    return ForwardBackward(
        Status(last.code),
        cost,
        last.history[: last.passes],
        time,
        Curves(states, time, last.y[:, : len(states)]),
        ramped_schedule(controls_of(problem).entries, time, last.used, slopes),
        Curves(states, time, last.q),
    )
