"""A problem's lags, found in its traced operations, and what is read with them."""

from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecojax.core.errors import InputError
from ecojax.core.functions import Role, call_functions
from ecojax.core.named import Named
from ecojax.core.past import Earlier, Recalling, has_delays, timed_parameters
from ecojax.core.problem import Problem
from ecojax.core.readings import controls_of, states_of
from ecojax.core.roster import Roster, roster
from ecojax.core.stamping import untitled
from ecojax.core.values import is_traced
from ecojax.runtime.kernels import kernel, remembered
from ecojax.tracing.jaxprs import RECALL, digest_of, equations_inside, name_of, trace_of
from ecojax.tracing.program import Program

MOST_LAGS = 64
_SIGNS = dict(add=(1, 1), sub=(1, -1), neg=(-1,))
_RESHAPINGS = ("convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "slice", "copy", "stop_gradient")


class Lags:
    """The lags of all problems of one structure, whatever their numbers. Lags that are written alike count once.

    Attributes:
        states: the states that are read with a delay, as `controls` has the controls. Together they number `width`.
        pairs: for each lag and each of those entries, whether the one is read with the other; and in `at_instants`,
            whether by anything that is not integrated.
        of_controls: for each lag, whether a control is read with it.
        names: for each lag, the parameters that it is written in.
    """

    def __init__(self, problem: Problem) -> None:
        states, controls, kind = states_of(problem), controls_of(problem), jnp.result_type(float)
        names, integrated = (*states.names, *controls.names), []

        def everything(problem: Problem, t: Array, y: Array, u: Array, rows: list[Array]) -> list[object]:
            earlier = [Named((k, rows[names.index(k)]) for k in own.names) for own in (states, controls)]
            x = Recalling(states.named(y), Earlier(t[None], earlier[0], timed_parameters(problem)))
            given = t, x, Recalling(controls.named(u), Earlier(t[None], earlier[1]))
            # With pulses, a total may be a sum over their instants.
            sudden = ~(Role.INTEGRATED | Role.INFECTIONS | Role.FINAL) | (Role.TOTAL if problem.pulses else Role(0))
            groups = [call_functions(problem, roles, *given) for roles in (Role.INTEGRATED | Role.INFECTIONS, sudden)]
            integrated.append(len(jax.tree.leaves(groups[0])))
            return jax.tree.leaves(groups)

        shapes = [jax.ShapeDtypeStruct(shape, kind) for shape in ((), (states.size,), (controls.size,))]
        rows = [jax.ShapeDtypeStruct((1, *problem._groups.shape(name)), kind) for name in names]
        self._program = program = Program(trace_of(everything, problem, *shapes, rows), open_all=True)
        self._time = program.inputs - len(rows) - 3
        self._makers = {slot: operation for operation in program.operations for slot in operation.outputs}
        self._refuse_what_is_hidden()

        needed, in_branches = program.needed_for(program.outputs), any(o.name == "cond" for o in program.operations)
        slots: dict[Hashable, int] = {}
        read: dict[Hashable, set[str]] = {}
        elsewhere, suddenly = program.needed_for(program.outputs[integrated[0] :]), set()
        for operation in program.operations:
            if operation.name == RECALL and (operation.outputs[0] in needed or in_branches):
                time, _, row = operation.inputs
                own = {
                    names[k - self._time - 3] for k in program.needed_for([row]) if self._time + 2 < k < program.inputs
                }
                self._require_constant(time, own)
                slots.setdefault(key := self._key(time), time)
                read.setdefault(key, set()).update(own)
                suddenly |= {(key, name) for name in own if operation.outputs[0] in elsewhere or in_branches}
        if len(slots) > MOST_LAGS:
            raise InputError(f"A model may have {MOST_LAGS} lags, and this one has {len(slots)}.")

        # A model that reads only its tables with a delay gets one lag of 0.
        self._slots = list(slots.values()) or [self._time]
        self.count, delayed = len(self._slots), set().union(*read.values())
        self.states, self.controls = (
            roster(problem._groups, tuple(name for name in own.names if name in delayed)) for own in (states, controls)
        )
        self.state_places, self.control_places = _places(states, self.states), _places(controls, self.controls)
        self.width = self.states.size + self.controls.size
        both = roster(problem._groups, (*self.states.names, *self.controls.names))
        self.pairs, self.at_instants = (
            np.array(
                [both.spread([(key, name) in pairs for name in both.names]) for key in slots or [None]], dtype=bool
            )
            for pairs in ({(key, name) for key in read for name in read[key]}, suddenly)
        )
        self.of_controls: np.ndarray = np.asarray(self.pairs[:, self.states.size :].any(axis=1))
        paths = [path for path, _ in jax.tree.flatten_with_path(problem)[0]]
        self.names = [
            [
                jax.tree_util.keystr(paths[k][-1:], simple=True)
                for k in sorted(program.needed_for([slot]))
                if k < self._time
            ]
            for slot in self._slots
        ]

    def _refuse_what_is_hidden(self) -> None:
        for operation in self._program.operations:
            is_hidden = operation.name != "cond" and RECALL in map(name_of, equations_inside(operation.equation))
            if is_hidden or (operation.name == RECALL and self._program.size_of(operation.inputs[0]) > 1):
                raise InputError("An earlier time is read inside a JAX loop or vmap. Call x or u once for each lag.")

    def _slope(self, slot: int, timed: set[int]) -> float:
        """Return the slope in time of a value that is only added to the time, and NaN for any other."""
        if slot == self._time or slot not in timed:
            return float(slot == self._time)
        name, _, inputs, _ = self._makers[slot]
        signs = (1,) if name in _RESHAPINGS else _SIGNS.get(name, (np.nan,))
        return sum(sign * self._slope(source, timed) for sign, source in zip(signs, inputs, strict=False))

    def _require_constant(self, time: int, names: set[str]) -> None:
        program, name = self._program, min(names, default="x")
        if any(self._time < slot < program.inputs for slot in program.needed_for([time])):
            raise InputError(
                f"The lag of '{name}' depends on a state or a control. A lag is written in numbers and parameters."
            )
        slope = self._slope(time, program.reading([self._time]))
        if slope == 0:
            raise InputError(
                f"'{name}' is read at a fixed time, which only a final constraint can do. A delay reads it at t - lag."
            )
        if slope != 1:
            raise InputError(f"The lag of '{name}' changes with time. Read it at t - lag, with a constant lag.")

    def _key(self, slot: int) -> Hashable:
        slot = self._program.original(slot)
        if slot in self._program.constants:
            return digest_of(np.asarray(self._program.constants[slot], dtype=float))
        if (maker := self._makers.get(slot)) is None:
            return slot
        options = digest_of(sorted(maker.equation.params.items()))
        return maker.name, options, maker.outputs.index(slot), *map(self._key, maker.inputs)

    def values(self, problem: Problem) -> Float[Array, " lags"]:
        times = self._program.run([*jax.tree.leaves(problem), jnp.zeros(())], self._slots)
        return -jnp.stack(times)


def _places(whole: Roster, part: Roster) -> np.ndarray:
    return np.concatenate([(), *map(whole.places, part.names)], axis=None).astype(int)


_of_structure = remembered(Lags)


def lags_of(problem: Problem) -> Lags | None:
    """Return the problem's lags, or None without delays. An ensemble has those of the problem that it varies."""
    return _of_structure(untitled(problem.model._base or problem)) if has_delays(problem) else None


@kernel
def known_lags(problem: Problem) -> Float[Array, " lags"]:
    return lags_of(problem).values(problem)  # type: ignore[union-attr]


def require_sound_lags(problem: Problem) -> None:
    """Refuse a negative lag. If its value is traced, the run's status reports it instead."""
    if (lags := lags_of(problem)) is None or problem.model._base:
        return
    if is_traced(values := known_lags(untitled(problem)) if not is_traced(problem) else problem):
        return
    for value, names in zip(np.asarray(values), lags.names, strict=True):
        if not value >= 0:
            written = f" in {', '.join(map(repr, names))}" if names else ""
            raise InputError(
                f"The lag{written} is {value:g}, which would read the future. Write t - lag, with a lag of 0 or more."
            )
