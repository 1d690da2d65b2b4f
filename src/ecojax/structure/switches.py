"""Where a problem is not smooth, found in its traced operations.

A switch is a comparison, a rounding, a table or a kink. One that reads only the time and the parameters gives
breakpoints, and a jump that reads a state or a control is a threshold.
"""

import enum
import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import jaxprs_in_params
from jaxtyping import Array, Bool, Float

from ecojax.core.capabilities import EVERY_VERB, THRESHOLDS, require
from ecojax.core.cells import has_cells
from ecojax.core.errors import InputError
from ecojax.core.functions import Role, call_functions, with_stand_ins
from ecojax.core.problem import Problem
from ecojax.core.readings import controls_of, has_free_horizon, states_of
from ecojax.runtime.kernels import remembered
from ecojax.structure.controls import GivenControls
from ecojax.structure.delays import Delays, tail_size
from ecojax.structure.forcing import SIGMOIDS, Reach, features_in, reach_of
from ecojax.tracing.jaxprs import CALLS_WITH_OWN_DERIVATIVES, name_of, trace_of
from ecojax.tracing.program import LONGEST_OPEN_LOOP, Operation, Program

_ORDERINGS, _EQUALITIES = ("lt", "le", "gt", "ge"), ("eq", "ne")
_ROUNDINGS = ("floor", "ceil", "round", "sign")
_KINKS = ("abs", "min", "max", "clamp")
_LINEAR = {
    *("add", "add_any", "sub", "neg", "select_n", "convert_element_type", "stop_gradient", "copy", "copy_p", *_KINKS),
    *("broadcast_in_dim", "reshape", "squeeze", "slice", "concatenate", "stack", "unstack", "split", "reduce_sum"),
    *("transpose", "pad"),
}


class Shape(enum.IntEnum):
    """How a value depends on the time, the states and the controls between switches."""

    CONSTANT = 0
    LINEAR = 1
    CURVED = 2


class Switch(NamedTuple):
    name: str
    operands: tuple[int, ...]
    result: int


class Bands(NamedTuple):
    """The state of each entry of each switch: a smooth value, and the levels on either side at which it switches."""

    values: Float[Array, " switches"]
    below: Float[Array, " switches"]
    above: Float[Array, " switches"]

    def differ(self, other: "Bands") -> Bool[Array, " switches"]:
        return (self.below != other.below) | (self.above != other.above)


def band_of(name: str, operands: Sequence[Array]) -> tuple[Array, Array, Array]:
    """Return the fields of `Bands` for one switch."""
    if name == "searchsorted":
        knots, value = jnp.asarray(operands[0], dtype=float), jnp.ravel(operands[1])
        place = jnp.searchsorted(knots, value, side="right")
        below, above = (knots[jnp.clip(place + shift, 0, knots.size - 1)] for shift in (-1, 0))
        return value, jnp.where(place > 0, below, -jnp.inf), jnp.where(place < knots.size, above, jnp.inf)
    if name in ("floor", "ceil", "round", "rem", "convert_element_type"):
        value = jnp.ravel(operands[0] / operands[1] if name == "rem" else operands[0] + 0.5 * (name == "round"))
        whole = jnp.nan_to_num(jnp.floor(jax.lax.stop_gradient(value)))
        return value, whole, whole + 1
    gaps = [one - other for one, other in itertools.pairwise(operands)] or operands
    value = jnp.concatenate([jnp.ravel(gap) for gap in gaps])
    return value, jnp.where(value >= 0, 0.0, -jnp.inf), jnp.where(value <= 0, 0.0, jnp.inf)


def is_a_jump(program: Program, operation: Operation) -> bool:
    """Return whether an operation compares or rounds a floating-point number, or looks one up."""
    if operation.name == "convert_element_type":
        return program.is_float(operation.inputs[0]) and not program.is_float(operation.outputs[0])
    return operation.name in (*_ORDERINGS, *_ROUNDINGS, "rem", "searchsorted") and program.is_float(
        operation.inputs[-1]
    )


def _applies(names: Sequence[str], part: object) -> bool:
    """Return whether a parameter of an operation is code that applies one of these to floating-point numbers."""
    return any(
        e.invars[0].aval.dtype.kind == "f"  # type: ignore[attr-defined]
        if name_of(e) in names
        else name_of(e) not in CALLS_WITH_OWN_DERIVATIVES and any(_applies(names, v) for v in e.params.values())
        for jaxpr in jaxprs_in_params(dict(part=part))
        for e in jaxpr.eqns
    )


def _everything(problem: Problem, controls: GivenControls | None, t: Array, y: Array, u: Array) -> list[object]:
    """Return what is integrated, after the pulses' conditions; what is read along the way; and what at instants."""
    x = present = with_stand_ins(problem, states_of(problem).named(y), y[-1])
    named = controls_of(problem).named(u := u if controls is None else controls.vector(problem, t, present))
    others: list[object] = [] if controls is None else [controls.declared(t)]
    if delays := Delays.of(problem):
        x, named = delays.states(t, x, y), delays.controls(t, named, y)
        others += delays.switching(t, y, u, controls is None)
    groups = Role.CONDITION | Role.INTEGRATED, Role.ALWAYS, Role.FINAL | Role.PULSE | Role.TERMINAL_COST
    flow, *rest = (call_functions(problem, roles, t, x, named, (x, present)) for roles in groups)
    return [flow + others, *rest]


class Switches:
    """The switches of all problems of one structure. The program's inputs are the leaves, then `t`, `y` and `u`.

    Attributes:
        in_time: the switches that read the time and nothing else that varies.
        curved: whether any of those switches is not linear in the time.
        has_instants: whether any is an equality, which may hold at one time alone.
        timing: the places of the leaves that those switches read.
        features: the smooth functions of the time alone that can be sharp.
        crossed: the thresholds on what is integrated.
        crosses_in_states: whether one of those reads a state.
        kinks: each abs, min and max of a state or a control, and `passed` those in what is integrated.
        unseen: the thresholds that no path need cross: on the controls alone, in a terminal cost or in a constraint.
        roots: the roots and powers of a state or control, which may have no derivative at 0.
    """

    def __init__(self, problem: Problem, controls: GivenControls | None) -> None:
        sizes: list[int] = []

        def everything(*arguments: object) -> list[object]:
            groups = [jax.tree.leaves(group) for group in _everything(*arguments)]  # type: ignore[arg-type]
            sizes.extend(map(len, groups))
            return [leaf for group in groups for leaf in group]

        kind = jnp.result_type(float)
        shapes = (), (states_of(problem).size + has_cells(problem) + tail_size(problem),), (controls_of(problem).size,)
        t, y, u = (jax.ShapeDtypeStruct(shape, kind) for shape in shapes)
        self.program = program = Program(trace_of(everything, problem, controls, t, y, u), open_all=True)
        self._time, self._states, self._controls = range(program.inputs - 3, program.inputs)
        self._reads = program.sources()
        self._shapes = [Shape(self._time <= slot < program.inputs) for slot in range(len(program.types))]
        for operation in program.operations:
            for slot in operation.outputs:
                self._shapes[slot] = self._shape_of(operation, slot)

        flow, along = (program.needed_for(program.outputs[:end]) for end in (sizes[0], sizes[0] + sizes[1]))
        elsewhere, anywhere = program.needed_for(program.outputs[sizes[0] :]), program.needed_for(program.outputs)
        # Nothing reads the results inside a branch, which are listed only for their switches.
        in_branches = any(operation.name == "cond" for operation in program.operations)
        found = [s for s in self._switches() if s.result in anywhere or in_branches]
        found += self._summits(program.needed_for(k for s in found if s.name not in _KINKS for k in s.operands))
        self._in_use = [o for o in program.operations if in_branches or not anywhere.isdisjoint(o.outputs)]
        on_the_way = [o for o in program.operations if in_branches or not along.isdisjoint(o.outputs)]
        self.features = features_in(program, on_the_way, self._is_timed)
        ending_only = set() if has_free_horizon(problem) else anywhere - along
        self.in_time = [s for s in found if self._varying(s) == {self._time} and s.result not in ending_only]
        self.curved = any(self._is_curved(switch) for switch in self.in_time)
        self.has_instants = any(switch.name in _EQUALITIES for switch in self.in_time)
        self.timing = sorted({i for s in self.in_time for k in s.operands for i in self._reads[k] if i < self._time})
        jumps = [s for s in found if self._varying(s) - {self._time} and s.name not in (*_KINKS, *_EQUALITIES)]
        self.kinks = [s for s in found if self._varying(s) - {self._time} and s.name in _KINKS]
        self.passed = [s for s in self.kinks if s.result in flow or s.result not in anywhere]
        self.crossed = [s for s in jumps if s.result in flow or s.result not in anywhere]
        self.crosses_in_states = any(self._states in self._varying(s) for s in self.crossed)
        self.unseen = [s for s in jumps if s.result in elsewhere or self._states not in self._varying(s)]
        self.roots = [o for o in program.operations if self._is_root(o) and o.outputs[0] in anywhere]
        self._refuse_what_is_hidden(None if in_branches else anywhere)
        require(problem, EVERY_VERB, {THRESHOLDS: self.crossed})
        for pulse, condition in zip((p for p in problem.pulses if p.when), program.outputs, strict=False):
            self._require_crossing(pulse.name, program.needed_for([condition]), found)

    def _require_crossing(self, pulse: str, needed: set[int], found: list[Switch]) -> None:
        # jnp.remainder compares its own result with 0.
        remainders = {switch.result for switch in found if switch.name == "rem"}
        names = {s.name for s in found if s.result in needed and not (s.name == "ne" and s.operands[0] in remainders)}
        if names & set(_EQUALITIES) or not names & set(_ORDERINGS):
            raise InputError(
                f"The condition of '{pulse}' must compare a state or the time with <, <=, > or >=, as in pest >= 20. "
                "An equality holds for an instant only, and says nothing of the side from which it is reached."
            )

    def _shape_of(self, operation: Operation, slot: int) -> Shape:
        shapes = [self._shapes[source] for source in operation.inputs]
        if not any(shapes) or operation.name in _ROUNDINGS or not self.program.is_float(slot):
            return Shape.CONSTANT
        scaled = sum(map(bool, shapes)) == 1 if operation.name == "mul" else not shapes[-1]
        linear = operation.name in _LINEAR or (operation.name in ("mul", "div", "rem") and scaled)
        return max(shapes) if linear else Shape.CURVED

    def _is_switch(self, name: str, inputs: Sequence[int], output: int) -> bool:
        if name == "convert_element_type":
            return self.program.is_float(inputs[0]) and not self.program.is_float(output)
        return name in (*_ORDERINGS, *_EQUALITIES, *_ROUNDINGS, *_KINKS, "rem", "searchsorted")

    def _switches(self) -> Iterator[Switch]:
        for name, _, inputs, outputs in self.program.operations:
            # What is constant between switches changes only where another switch does.
            if any(self._shapes[slot] for slot in inputs) and self._is_switch(name, inputs, outputs[0]):
                yield Switch(name, inputs, outputs[0])

    def _is_timed(self, slot: int) -> bool:
        return bool(self._shapes[slot]) and max(self._reads[slot]) == self._time

    def _summits(self, compared: set[int]) -> Iterator[Switch]:
        """Yield as a switch the middle of each bell or S-curve of a state or a control that a switch reads.

        Away from it such a curve is so flat that no step sees it coming.
        """
        operations = [o for o in self.program.operations if o.inputs and self._shapes[o.inputs[0]]]
        in_exponent = self.program.needed_for(o.inputs[0] for o in operations if o.name == "exp")
        for name, _, inputs, outputs in operations:
            is_power = name in ("pow", "integer_pow", "square") or (name == "mul" and inputs[0] == inputs[1])
            is_flat = (is_power and outputs[0] in in_exponent) or name in ("tanh", "logistic")
            if is_flat and outputs[0] in compared and not self._is_timed(inputs[0]):
                yield Switch("summit", inputs[:1], outputs[0])

    def _varying(self, switch: Switch) -> set[int]:
        return {i for slot in switch.operands for i in self._reads[slot] if i >= self._time}

    def _is_curved(self, switch: Switch) -> bool:
        shapes = [self._shapes[slot] for slot in switch.operands]
        return Shape.CURVED in shapes or (switch.name == "rem" and bool(shapes[1]))

    def _is_root(self, operation: Operation) -> bool:
        reads_a_state = any(i > self._time for slot in operation.inputs[:1] for i in self._reads[slot])
        return operation.name in ("pow", "sqrt", "cbrt") and reads_a_state

    def _refuse_what_is_hidden(self, needed: set[int] | None) -> None:
        """Refuse a loop or a callback that may hold a jump. `needed` has the slots that matter, if that is known."""
        for name, equation, inputs, outputs in self.program.operations:
            reads = {i for slot in outputs for i in self._reads[slot] if needed is None or slot in needed}
            if name.endswith("callback") and self._time in reads:
                raise InputError(
                    "The model passes the time to a callback, in which no jump or sharp change can be found. Write "
                    "that function with jax.numpy, or give its values as a Table."
                )
            # A library's iteration has its own derivative, and so is smooth.
            if max(reads, default=0) < self._time or not self.program.in_own_derivatives.isdisjoint(outputs):
                continue
            if name in ("argmin", "argmax") and self._shapes[inputs[0]]:
                raise InputError(f"The model uses {name}, whose jumps cannot be located. Write it with jnp.where.")
            if name in ("scan", "while"):
                # On the states alone, a test that ends a loop is taken for one of convergence.
                parts = [v for k, v in equation.params.items() if k != "cond_jaxpr" or self._time in reads]
                sudden = (*_ORDERINGS, *_ROUNDINGS, "rem", *SIGMOIDS * any(map(self._is_timed, inputs)))
                if any(_applies(sudden, part) for part in parts):
                    raise InputError(
                        "The model compares or rounds numbers, or has a bell or a sigmoid in time, inside a "
                        f"while_loop or a scan of over {LONGEST_OPEN_LOOP} turns, where a sudden change cannot be "
                        "located. Write it on whole arrays, with jnp.where, or as a Table."
                    )

    def of_the_time_alone(self, names: Collection[str]) -> list[Operation]:
        """Return the operations of these names whose first operand is linear in the time, and any other fixed."""
        named = (o for o in self._in_use if o.name in names and self._is_timed(o.inputs[0]))
        return [o for o in named if sum(self._shapes[slot] for slot in o.inputs) == Shape.LINEAR]

    def reach(self, numbers: Sequence[object]) -> Reach | None:
        return reach_of(self.features, self.program, numbers)

    def bands(self, switches: Sequence[Switch], inputs: Sequence[object]) -> Bands:
        values = iter(self.program.run(inputs, [slot for switch in switches for slot in switch.operands]))
        parts = [band_of(switch.name, [next(values) for _ in switch.operands]) for switch in switches]
        return Bands(*(jnp.concatenate(column, dtype=float) for column in zip(*parts, strict=True)))

    def entries_in_time(self) -> int | None:
        """Return the most breakpoints that there can be, or None if some switch can switch more than once."""
        if self.curved or any(s.name not in (*_ORDERINGS, *_EQUALITIES, "searchsorted") for s in self.in_time):
            return None
        return sum(max(self.program.size_of(slot) for slot in switch.operands) for switch in self.in_time)


_of_structure = remembered(Switches)


def switches_of(problem: Problem, controls: GivenControls | None = None) -> Switches:
    """Return a problem's switches under these controls, or with its controls left to an optimiser."""
    return _of_structure(problem.model._base or problem, controls)
