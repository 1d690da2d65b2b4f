"""The loop that every integration runs in, and its reverse-mode derivative.

JAX differentiates a loop of unknown length in forward mode only. Here the reverse pass runs the loop again, keeps the
state before each move on a tape, and then takes `jax.vjp` of each move from last to first. A run that is too long for
the tape is bisected at checkpoints (Griewank 1992), so memory is bounded whatever its length.

Large arrays are never part of the state, since each move would then copy them, and their cotangents too. They are
tables, of which a move writes or reads a few rows.
"""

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
_NUMBERS_ON_TAPE, _SHORTEST_TAPE, _LONGEST_TAPE = 2**20, 64, 4096
_CHECKPOINTS = 8


def row(table: Array, index: Array) -> Array:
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
        may_step: whether that move is a step. If not, it is a halt.
        step: returns the next state, and False if nothing that has a derivative has changed, as in a rejected step.
        halt: returns the next state. Like `step`, it is also given the rows that `locate` asked for.
        entries: the latest row of each table. They are written after each halt, and the memory's after each step too.
        locate: if there is a memory, returns the state and the places in the memory that its next move reads.
    """

    is_running: Callable[[State], Bool[Array, ""]]
    may_step: Callable[[State], Bool[Array, ""]]
    step: Callable[[State, Array | None], tuple[State, Bool[Array, ""]]]
    halt: Callable[[State, Array | None], State]
    entries: Callable[[State], dict[str, Entry]]
    locate: Callable[[State, Array], tuple[State, Int[Array, " reads"]]] | None = None


def run_loop(loop: Loop[State], state: State, tables: Tables, reversible: bool = False) -> tuple[State, Tables]:
    """Return the last state and the filled tables. If it is `reversible` they have derivatives in both modes."""
    rows = None
    if loop.locate is not None:
        memory = tables[MEMORY]
        rows = jnp.zeros((jax.eval_shape(loop.locate, state, memory)[1].size, memory.shape[1]))
    if not reversible:
        return _forwards(loop, state, rows, tables)
    takes = (state,), (state,), (state, rows), (state, rows), (state,), (state, tables.get(MEMORY))
    closed = (function and _closed(function, *given) for function, given in zip(loop, takes, strict=True))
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
    return state, memory, places, jax.lax.map(lambda place: row(memory, place), places)


def _forwards(loop: Loop[State], state: State, rows: Array | None, tables: Tables) -> tuple[State, Tables]:
    def step(carry: tuple[State, Any, Any]) -> tuple[State, Any, Any]:
        state, memory, _, rows = _remember(loop, loop.step(*carry[:2])[0], carry[2])
        return state, rows, memory

    def up_to_a_halt(carry: tuple[State, Any, Any, Tables]) -> tuple[State, Any, Any, Tables]:
        state, rows, memory = jax.lax.while_loop(lambda c: loop.is_running(c[0]) & loop.may_step(c[0]), step, carry[:3])
        state = jax.lax.cond(loop.is_running(state), loop.halt, lambda state, _: state, state, rows)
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
    """What the tape keeps of a move: what it was given, and the places that were written and read after it."""

    state: Any
    rows: Array | None
    is_step: Array
    written: dict[str, Array]
    read: Array | None


def _floats(tree: PyTree) -> PyTree:
    return eqx.filter(tree, is_float)


def _blank(tree: PyTree, length: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape), leaf.dtype), tree)


def _move(loop: Loop[State], point: _Point) -> tuple[_Point, _Move]:
    _, state, rows, memory = point
    is_step = loop.may_step(state)
    after, counts = jax.lax.cond(is_step, loop.step, lambda *given: (loop.halt(*given), jnp.array(True)), state, rows)
    after, memory, read, next_rows = _remember(loop, after, memory)
    written = {name: entry.place for name, entry in loop.entries(after).items()}
    return _Point(point.moves + counts, after, next_rows, memory), _Move(state, rows, is_step, written, read)


def _pull_back(loops: tuple[Loop[State], Loop[State]], move: _Move, cotangents: PyTree) -> PyTree:
    """Carry the cotangents of the loop's constants, the state, the rows read and the tables back over one move."""
    by_constants, by_state, by_rows, by_tables = cotangents
    by_tables, by_entries = dict(by_tables), {}
    if (read := move.read) is not None:
        by_tables[MEMORY] = jax.lax.fori_loop(
            0,
            read.size,
            lambda i, by: put(by, row(by, row(read, i)) + row(by_rows, i), row(read, i)),
            by_tables[MEMORY],
        )
    for name, place in move.written.items():
        # A row that was written here owes nothing to what it held before.
        own, is_written = row(by_tables[name], place), ~move.is_step | (name == MEMORY)
        by_entries[name] = jnp.where(is_written, own, 0)
        by_tables[name] = put(by_tables[name], own - by_entries[name], place)

    def pull(is_step: bool) -> PyTree:
        def moved(constants: Loop[State], state: State, rows: Array | None) -> PyTree:
            loop, state = eqx.combine(constants, loops[1]), eqx.combine(state, move.state)
            after = loop.step(state, rows)[0] if is_step else loop.halt(state, rows)
            return _floats(after), {name: entry.values for name, entry in loop.entries(after).items()}

        return jax.vjp(moved, loops[0], _floats(move.state), move.rows)[1]((by_state, by_entries))

    by_own, by_state, by_rows = jax.lax.cond(move.is_step, lambda: pull(True), lambda: pull(False))
    return jax.tree.map(jnp.add, by_constants, by_own), by_state, by_rows, by_tables


def _backwards(moving: PyTree, fixed: PyTree, by_results: PyTree) -> PyTree:
    """Return the cotangents of the `moving` arguments of `_forwards`, from those of its results."""
    loop, state, rows, tables = eqx.combine(moving, fixed)
    start = _Point(jnp.array(0), state, rows, tables.get(MEMORY))
    shapes = jax.eval_shape(_move, loop, start)[1]
    width = sum(leaf.size for leaf in jax.tree.leaves(shapes))
    length = min(max(_NUMBERS_ON_TAPE // width, _SHORTEST_TAPE), _LONGEST_TAPE)
    unknown = jnp.array(2**30)

    def turn(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        """Run from the latest checkpoint, either half way to set another, or to the `end` to reverse the tape."""
        end, top, checkpoints, tape, cotangents = carry
        point = jax.tree.map(lambda saved: row(saved, top), checkpoints)
        bisects = (end < unknown) & (end - point.moves >= length) & (top + 1 < _CHECKPOINTS)
        goal = jnp.where(bisects, (point.moves + end) // 2, end)

        def record(carry: tuple[_Point, _Move]) -> tuple[_Point, _Move]:
            after, move = _move(loop, carry[0])
            return after, jax.tree.map(lambda whole, new: put(whole, new, carry[0].moves % length), carry[1], move)

        last, tape = jax.lax.while_loop(
            lambda c: loop.is_running(c[0].state) & (c[0].moves < goal), record, (point, tape)
        )
        count = jnp.where(bisects, 0, jnp.minimum(last.moves - point.moves, length - 1))

        def back(i: Array, cotangents: PyTree) -> PyTree:
            move = jax.tree.map(lambda whole: row(whole, (last.moves - 1 - i) % length), tape)
            return _pull_back((moving[0], fixed[0]), move, cotangents)

        end = jnp.where(bisects, end, last.moves - count)
        checkpoints = jax.tree.map(lambda saved, new: put(saved, new, top + 1), checkpoints, last)
        return (
            end,
            top + bisects - (end <= point.moves),
            checkpoints,
            tape,
            jax.lax.fori_loop(0, count, back, cotangents),
        )

    by_constants, by_rows, by_tables = jax.tree.map(jnp.zeros_like, (moving[0], rows, tables))
    cotangents = by_constants, by_results[0], by_rows, by_tables | by_results[1]
    checkpoints = jax.tree.map(lambda saved, new: put(saved, new, 0), _blank(start, _CHECKPOINTS + 1), start)
    first = unknown, jnp.array(0), checkpoints, _blank(shapes, length), cotangents
    cotangents = jax.lax.while_loop(lambda carry: carry[0] > 0, turn, first)[-1]
    return jax.tree.map(lambda own, by: own if own is None else by, moving, cotangents, is_leaf=lambda x: x is None)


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
    slopes = linear_map(push, lambda given, by: _backwards(*given, by), given, ways, _floats(results))
    return results, eqx.combine(slopes, jax.tree.map(no_tangent, results))


_reversibly.defjvp(_derivative, symbolic_zeros=True)
