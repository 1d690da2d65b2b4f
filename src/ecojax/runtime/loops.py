"""The loop that every integration runs in, and its reverse-mode derivative.

JAX differentiates a loop of unknown length in forward mode only. Here the reverse pass runs the loop again, keeps the
state before each move on a tape, and then takes `jax.vjp` of each move from last to first. A run that is too long for
the tape is bisected at checkpoints (Griewank 1992), so memory is bounded whatever its length.

Large arrays are never part of the state, since each move would then copy them, and their cotangents too. They are
tables, of which a move writes or reads a few rows.
"""

import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Bool, Float, Int, PyTree

from ecojax.runtime.lanes import one_by_one
from ecojax.runtime.reverse import is_float, linear_map, no_tangent

State = TypeVar("State")
Tables = dict[str, Float[Array, "rows _"]]
MEMORY = "memory"
"""The name of the one table that moves may read."""
# The tape holds about this many numbers, within these limits on its length.
NUMBERS_ON_TAPE, _SHORTEST_TAPE, _LONGEST_TAPE = 2**20, 64, 4096
_CHECKPOINTS = 8


def row_at(table: Array, index: Array) -> Array:
    """Return one row. XLA takes a gather to read the whole table, and would not make one kernel of the loop."""
    return jax.lax.dynamic_index_in_dim(table, index, 0, keepdims=False, allow_negative_indices=False)


def put(table: Array, values: Array, index: Array | int) -> Array:
    return jax.lax.dynamic_update_index_in_dim(table, values, index, 0, allow_negative_indices=False)


class Entry(NamedTuple):
    """A row of a table, and its place there."""

    place: Int[Array, ""]
    values: Float[Array, " columns"]


class Loop(NamedTuple, Generic[State]):
    """A loop of many steps with a halt now and then, such as at the end of an interval or at an event.

    Attributes:
        is_running: whether there is another move to make.
        may_step: whether that move is a step. If not, `next_halt` gives its place among the `halts`.
        step: returns the next state, and False if nothing that has a derivative has changed, as in a rejected step.
        halts: each returns the next state. Like `step`, it is also given the rows that `locate` asked for.
        entries: the latest row of each table. They are written after each halt, and the memory's after each step too.
            Only in the memory may a place come back once it has been left.
        locate: if there is a memory, returns the state and the places in the memory that its next move reads.
    """

    is_running: Callable[[State], Bool[Array, ""]]
    may_step: Callable[[State], Bool[Array, ""]]
    next_halt: Callable[[State], Int[Array, ""]]
    step: Callable[[State, Array | None], tuple[State, Bool[Array, ""]]]
    halts: list[Callable[[State, Array | None], State]]
    entries: Callable[[State], dict[str, Entry]]
    locate: Callable[[State, Array], tuple[State, Int[Array, " reads"]]] | None = None


def run_loop(loop: Loop[State], state: State, tables: Tables, reversible: bool = False) -> tuple[State, Tables]:
    """Return the last state and the filled tables. If it is `reversible` they have derivatives in both modes."""
    rows, memory, tables = None, tables.get(MEMORY), jax.lax.stop_gradient(tables)
    if loop.locate is not None and memory is not None:
        rows = jnp.zeros((jax.eval_shape(loop.locate, state, memory)[1].size, memory.shape[1]))
    if not reversible:
        return _forwards(loop, state, rows, tables)
    takes = (), (), (), (rows,), (rows,), (), (memory,)
    closed = (
        jax.tree.map(lambda f, rest=rest: _closed(f, state, *rest), own) for own, rest in zip(loop, takes, strict=True)
    )
    return _reversibly(Loop(*closed), state, rows, tables)


def _closed(function: Callable[..., Any], *example: object) -> Callable[..., Any]:
    """Return the function as a pytree, whose leaves are the arrays that it reads from outside."""
    trace, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    jaxpr, structure = trace.jaxpr, jax.tree.structure(shapes)

    def apply(constants: list[Array], *given: object) -> Any:
        return jax.tree.unflatten(structure, jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*jax.tree.leaves(given)))

    return jax.tree_util.Partial(apply, trace.consts)


def _remember(loop: Loop[State], state: State, memory: Array | None) -> tuple[State, Any, Any, Any]:
    """Write the latest row to the memory. Return the state, the memory, and the places and rows to be read next."""
    if loop.locate is None or memory is None:
        return state, None, None, None
    # Any reading before the write would make XLA copy the whole memory.
    memory = put(memory, *loop.entries(state)[MEMORY][::-1])
    state, places = loop.locate(state, memory)
    return state, memory, places, jax.lax.map(lambda place: row_at(memory, place), places)


def _forwards(loop: Loop[State], state: State, rows: Array | None, tables: Tables) -> tuple[State, Tables]:
    def step(carry: tuple[State, Any, Any]) -> tuple[State, Any, Any]:
        state, memory, _, rows = _remember(loop, loop.step(*carry[:2])[0], carry[2])
        return state, rows, memory

    def up_to_a_halt(carry: tuple[State, Any, Any, Tables]) -> tuple[State, Any, Any, Tables]:
        state, rows, memory = jax.lax.while_loop(lambda c: loop.is_running(c[0]) & loop.may_step(c[0]), step, carry[:3])
        halt = jnp.where(loop.is_running(state), loop.next_halt(state), len(loop.halts))
        state = jax.lax.switch(halt, [*loop.halts, lambda state, _: state], state, rows)
        state, memory, _, rows = _remember(loop, state, memory)
        entries = loop.entries(state)
        return state, rows, memory, {name: put(table, *entries[name][::-1]) for name, table in carry[3].items()}

    first = state, rows, tables.get(MEMORY), {name: table for name, table in tables.items() if name != MEMORY}
    state, _, _, outputs = jax.lax.while_loop(lambda carry: loop.is_running(carry[0]), up_to_a_halt, first)
    return state, outputs


class _Point(NamedTuple):
    """All that is needed to go on from a place in the run. `moves` counts those so far that have derivatives."""

    moves: Array
    state: Any
    rows: Array | None
    memory: Array | None


class _Move(NamedTuple):
    """What the tape keeps of a move: what it was given, its kind, and the places written and read after it."""

    state: Any
    rows: Array | None
    kind: Array
    written: dict[str, Array]
    read: Array | None


def _floats(tree: PyTree) -> PyTree:
    return eqx.filter(tree, is_float)


def _is_none(node: object) -> bool:
    return node is None


def _blank(tree: PyTree, length: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape), leaf.dtype), tree)


def _kinds(loop: Loop[State]) -> list[Callable[[State, Array | None], tuple[State, Array]]]:
    """Return the step and then the halts, as functions of one form."""
    return [loop.step, *(lambda *given, halt=halt: (halt(*given), jnp.array(True)) for halt in loop.halts)]  # type: ignore[misc]


def _move(loop: Loop[State], point: _Point) -> tuple[_Point, _Move]:
    _, state, rows, memory = point
    kind = jnp.where(loop.may_step(state), 0, 1 + loop.next_halt(state))
    after, counts = jax.lax.switch(kind, _kinds(loop), state, rows)
    after, memory, read, next_rows = _remember(loop, after, memory)
    written = {name: entry.place for name, entry in loop.entries(after).items()}
    return _Point(point.moves + counts, after, next_rows, memory), _Move(state, rows, kind, written, read)


class _Adjoint(NamedTuple):
    """The cotangents of what a loop reads from outside, of its state, of the rows just read and of its memory.

    Attributes:
        later: for each table, the place that was written next. A row that was overwritten has no cotangent.
    """

    constants: PyTree
    state: PyTree
    rows: Array | None
    memory: Array | None
    later: dict[str, Array]


def _pull_back(loops: tuple[Loop[State], Loop[State]], by_outputs: Tables, move: _Move, by: _Adjoint) -> _Adjoint:
    """Carry the adjoint back over one move. The loop comes in two parts: its constants that move, and the rest."""
    later = {name: jnp.where(move.kind > 0, move.written[name], by.later[name]) for name in by_outputs}
    by_entries = {k: jnp.where(later[k] != by.later[k], row_at(table, later[k]), 0) for k, table in by_outputs.items()}
    if (memory := by.memory) is not None and (read := move.read) is not None:

        def add(i: Array, memory: Array) -> Array:
            return put(memory, row_at(memory, row_at(read, i)) + row_at(by.rows, i), row_at(read, i))  # type: ignore[arg-type]

        memory = jax.lax.fori_loop(0, read.size, add, put(memory, jnp.zeros(memory.shape[1]), by.later[MEMORY]))
        later[MEMORY], by_entries[MEMORY] = move.written[MEMORY], row_at(memory, move.written[MEMORY])

    def pull(kind: int) -> tuple[PyTree, ...]:
        def moved(constants: Loop[State], state: State, rows: Array | None) -> PyTree:
            loop = eqx.combine(constants, loops[1])
            after = _kinds(loop)[kind](eqx.combine(state, move.state), rows)[0]
            return _floats(after), {name: entry.values for name, entry in loop.entries(after).items()}

        own, *rest = jax.vjp(moved, loops[0], _floats(move.state), move.rows)[1]((by.state, by_entries))
        return jax.tree.map(jnp.add, by.constants, own), *rest

    pulls = [functools.partial(pull, kind) for kind in range(1 + len(loops[0].halts))]
    by_constants, by_state, by_rows = jax.lax.switch(move.kind, pulls)
    return _Adjoint(by_constants, by_state, by_rows, memory, later)


def _backwards(given: tuple[PyTree, PyTree], by_results: PyTree) -> PyTree:
    """Return the cotangents of the arguments of `_forwards`. They are `given` as those that move, and the rest."""
    moving, fixed = given
    loop, state, rows, tables = jax.tree.map(jnp.asarray, eqx.combine(moving, fixed))
    start = _Point(jnp.array(0), state, rows, tables.get(MEMORY))
    shapes = jax.eval_shape(_move, loop, start)[1]
    width = sum(leaf.size for leaf in jax.tree.leaves(shapes))
    length = min(max(NUMBERS_ON_TAPE // width, _SHORTEST_TAPE), _LONGEST_TAPE)
    unknown = jnp.array(2**30)

    def turn(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        """Run from the latest checkpoint, either half way to set another, or to the `end` to reverse the tape."""
        end, top, checkpoints, tape, adjoint = carry
        point = jax.tree.map(lambda saved: row_at(saved, top), checkpoints)
        bisects = (end < unknown) & (end - point.moves >= length) & (top + 1 < _CHECKPOINTS)
        goal = jnp.where(bisects, (point.moves + end) // 2, end)

        def record(carry: tuple[_Point, _Move]) -> tuple[_Point, _Move]:
            after, move = _move(loop, carry[0])
            return after, jax.tree.map(lambda whole, new: put(whole, new, carry[0].moves % length), carry[1], move)

        last, tape = jax.lax.while_loop(
            lambda c: loop.is_running(c[0].state) & (c[0].moves < goal), record, (point, tape)
        )
        count = jnp.where(bisects, 0, jnp.minimum(last.moves - point.moves, length - 1))

        def back(i: Array, adjoint: _Adjoint) -> _Adjoint:
            move = jax.tree.map(lambda whole: row_at(whole, (last.moves - 1 - i) % length), tape)
            return _pull_back((moving[0], fixed[0]), by_results[1], move, adjoint)

        end = jnp.where(bisects, end, last.moves - count)
        checkpoints = jax.tree.map(lambda saved, new: put(saved, new, top + 1), checkpoints, last)
        top += bisects.astype(int) - (end <= point.moves)
        return end, top, checkpoints, tape, jax.lax.fori_loop(0, count, back, adjoint)

    by_constants, by_rows, by_memory = jax.tree.map(jnp.zeros_like, (moving[0], rows, start.memory))
    last = _Adjoint(by_constants, by_results[0], by_rows, by_memory, {name: jnp.array(-1) for name in tables})
    checkpoints = jax.tree.map(lambda saved, new: put(saved, new, 0), _blank(start, _CHECKPOINTS + 1), start)
    carry = unknown, jnp.array(0), checkpoints, _blank(shapes, length), last
    first = jax.lax.while_loop(lambda carry: carry[0] > 0, turn, carry)[-1]
    by_state = jax.tree.map(lambda own, by: own if own is None else by, moving[1], first.state, is_leaf=_is_none)
    return first.constants, by_state, *moving[2:]


@jax.custom_jvp
def _reversibly(*arguments: Any) -> Any:
    # In a batch each step would wait for the slowest member, and copy the tables.
    return one_by_one(_forwards)(*arguments)


def _derivative(arguments: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    moves = jax.tree.map(lambda one, way: is_float(one) and not isinstance(way, SymbolicZero), arguments, tangents)
    results = _reversibly(*arguments)

    def push(given: tuple[Any, Any], ways: PyTree) -> PyTree:
        return jax.jvp(lambda moving: _floats(_forwards(*eqx.combine(moving, given[1]))), (given[0],), (ways,))[1]

    given, ways = eqx.partition(arguments, moves), eqx.filter(tangents, moves)
    slopes = linear_map(push, _backwards, given, ways, _floats(results))
    return results, eqx.combine(slopes, jax.tree.map(no_tangent, results))


_reversibly.defjvp(_derivative, symbolic_zeros=True)
