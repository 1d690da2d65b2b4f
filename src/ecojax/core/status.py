"""How a computation ended, in a form that travels through `jit` and `vmap`."""

import enum
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.values import is_traced


class Code(enum.IntEnum):
    CONVERGED = 0
    COMPLETED = 1
    INACCURATE = 2
    MAX_ITERATIONS = 3
    STALLED = 4
    INFEASIBLE = 5
    TOO_MANY_STEPS = 6
    BLOW_UP = 7
    NOT_A_NUMBER = 8
    NEGATIVE_DENSITY = 9
    UNSETTLED = 10
    DIVERGED = 11
    NO_MINIMUM = 12
    NO_DERIVATIVE = 13
    TOO_MANY_JUMPS = 14
    SLIDING = 15
    THRESHOLD = 16
    UNBOUNDED = 17
    FIX_THE_HORIZON = 18
    ENDLESS_PULSES = 19
    CHATTERING = 20
    NEGATIVE_LAG = 21
    LONG_LAG = 22
    UNMIXED = 23


RUNNING = -1


def first_of(*cases: tuple[Any, Any], otherwise: Any = RUNNING) -> Any:
    """The code of the first `(condition, code)` whose condition holds."""
    xp: Any = jnp if any(isinstance(part, Array) for case in (*cases, [otherwise]) for part in case) else np
    if xp is np and not any(getattr(part, "ndim", 0) for case in (*cases, [otherwise]) for part in case):
        return np.int64(next((code for holds, code in cases if holds), otherwise))

    def plain(code: Any) -> Any:
        return xp.asarray(code.value if isinstance(code, Code) else code, dtype=int)

    code = plain(otherwise)
    for holds, outcome in reversed(cases):
        code = xp.where(holds, plain(outcome), code)
    return code


_HUGE_BOUNDS = " If a huge bound, such as 1e9, stands for none, write inf in its place."
_MESSAGES = {
    Code.CONVERGED: "The optimality conditions and the error tolerance are met.",
    Code.COMPLETED: "The simulation reached the final time.",
    Code.INACCURATE: (
        "The cost, or a constraint between the grid's times, misses the tolerance. If you set intervals, give more or "
        "leave them out; for an age-structured model give more cells. Otherwise the finest grid is too coarse: "
        "loosen the tolerance, shorten the horizon, or bound a control that wants to be an impulse." + _HUGE_BOUNDS
    ),
    Code.MAX_ITERATIONS: (
        "The iteration cap came before the optimality conditions were met. Raise max_iterations, or leave the choice "
        "of optimizer to ecojax."
    ),
    Code.STALLED: (
        "The optimiser makes no more progress, yet the optimality conditions are not met. First "
        "give a guess or more starts, and leave the choice of optimizer to ecojax. If the model has a kink, write it "
        "with abs, min or max, not with a conditional or a table of a state; with age structure, smooth it."
        + _HUGE_BOUNDS
    ),
    Code.INFEASIBLE: (
        "No schedule was found that meets the constraint '{subject}'. Relax it, widen the controls' "
        "bounds or lengthen the horizon." + _HUGE_BOUNDS
    ),
    Code.TOO_MANY_STEPS: (
        "The integrator ran out of steps at t = {time:.6g}, where '{subject}' changes fastest. Look for a "
        "rate that is singular there or oscillates very fast, or shorten the horizon. If the model is stiff, and you "
        "passed stiff=False or a solver, are under jit or vmap or have over 300 states, pass stiff=True."
    ),
    Code.BLOW_UP: (
        "'{subject}' grows without bound near t = {time:.6g}. Check the signs in its equation, shorten "
        "the horizon, or give controls (or a guess) that keep it finite."
    ),
    Code.NO_MINIMUM: (
        "The fit stopped short of a minimum: its profiles keep finding better values. Give better first guesses or "
        "more starts, or estimate fewer names."
    ),
    Code.NO_DERIVATIVE: (
        "The value is sound, but has no derivative in any name. Look for a log, root or fractional power of a "
        "state that is zero."
    ),
    Code.TOO_MANY_JUMPS: (
        "The model changes at more times than can be followed: 100000, or 10000 in float32, or for a solve under jit "
        "or vmap 256 that repeat. Shorten the horizon, average the fast changes, or call it in float64 outside jit."
    ),
    Code.SLIDING: (
        "From t = {time:.6g} the state slides along a threshold: the rates on each side push it back to the other. "
        "Smooth the switch: in place of if(x > c, a, b) write b + (a - b)*(1 + tanh((x - c)/w))/2, with a small w."
    ),
    Code.THRESHOLD: (
        "A rate, cost or constraint jumps at a threshold on a state or control, which the optimiser's gradients "
        "cannot see. Smooth it: in place of if(x > c, a, b) write b + (a - b)*(1 + tanh((x - c)/w))/2, with w about "
        "a tenth of c. Then narrow w, giving each answer as the next guess."
    ),
    Code.UNBOUNDED: (
        "The cost keeps improving as a control grows without limit, so there is no optimum. Give each control finite "
        "bounds, and check the signs in the cost and whether it is to be minimised or maximised."
    ),
    Code.FIX_THE_HORIZON: (
        "The horizon is free and the problem jumps at set times, which a grid that stretches with the horizon could "
        "not follow. Fix the horizon, and find the best one with a sweep: sweep(problem.replace(horizon=T), "
        "dict(horizon=[...]), optimize=True), or ecojax sweep --set horizon=T --vary horizon=LO:HI --optimize."
    ),
    Code.ENDLESS_PULSES: (
        "'{subject}' triggers itself without end near t = {time:.6g}: it acts again at once, or has acted 4000 times. "
        "Make its change take the state well clear of its condition, or shorten the horizon."
    ),
    Code.CHATTERING: (
        "The cost still improves with the number of switches, at 128. Limit them with switches, hold the controls "
        "over periods, or loosen the tolerance."
    ),
    Code.NEGATIVE_LAG: "A lag is negative, and would read the future. Each must be 0 or more.",
    Code.LONG_LAG: (
        "By t = {time:.6g} the longest lag spans more steps than can be kept. If the model is stiff, pass stiff=True. "
        "Otherwise loosen the tolerance, or call simulate outside jit and vmap, where it makes more room."
    ),
    Code.UNMIXED: (
        "The chains disagree, have too few effective draws, or diverged, so they do not show the posterior. Give "
        "tighter priors or bounds, fix a name that the data cannot pin down, or take more draws."
    ),
    Code.UNSETTLED: ("The sweep did not settle within its cap. Raise damping, pass accelerate=True, or use solve."),
    Code.DIVERGED: (
        "The sweep's states or costates left the finite numbers. Check the costate equations with verify, "
        "give more intervals, or use solve."
    ),
    Code.NEGATIVE_DENSITY: (
        "The density is negative at t = {time:.6g}. Check that neither the fertility nor the initial density "
        "is negative at any age up to max_age."
    ),
    Code.NOT_A_NUMBER: (
        "The equation for '{subject}', or its derivative, is not a number near t = {time:.6g}. Look for "
        "a division by zero, or a log, root or fractional power of a value that reaches zero."
    ),
}


class Status(eqx.Module):
    """How a computation ended. It compares equal to its name: `result.status == "converged"`.

    Attributes:
        ok: whether the result can be used. Under `jit` or `vmap` this is an array.
        time: when a simulation failed.
        code: a whole number that stands for `name`, for use under `jit` or `vmap`.
        name: `"converged"`, `"completed"` or the name of the failure.
        message: the cause, with the time and state where they apply, and a remedy.
    """

    code: Any
    time: Any = np.nan
    _subject: Any = 0
    _subjects: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def ok(self) -> Any:
        return self.code <= int(Code.COMPLETED)

    @property
    def name(self) -> Any:
        names = status_names(self.code)
        return names if names.ndim else str(names)

    @property
    def message(self) -> Any:
        def describe(code: int, time: float, subject: int) -> str:
            name = self._subjects[subject] if self._subjects else ""
            return _MESSAGES[Code(code)].format(time=time, subject=name)

        messages = np.vectorize(describe, otypes=[object])(self.code, self.time, self._subject)
        return messages if messages.ndim else str(messages)

    def __eq__(self, other: object) -> Any:
        if isinstance(other, Status):
            return self.code == other.code
        if isinstance(other, str):
            return self.code == int(Code.__members__.get(other.upper(), -1))
        return NotImplemented

    def __ne__(self, other: object) -> Any:
        same = self.__eq__(other)
        return same if same is NotImplemented else same ^ True

    def __hash__(self) -> int:
        return hash(str(self))

    def __bool__(self) -> bool:
        return bool(self.ok)

    def __repr__(self) -> str:
        return "Status(traced)" if is_traced(self) else str(self.name)


def status_names(codes: Any) -> np.ndarray:
    return np.asarray(np.array([code.name.lower() for code in Code])[np.asarray(codes)])
