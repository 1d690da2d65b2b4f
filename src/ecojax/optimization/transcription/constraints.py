"""A problem's constraints as rows `value <= 0` or `value == 0`, in one ordered list of named blocks.

An optimiser gains by breaking an inequality between the nodes, and will make the controls oscillate to do so. So some
rows are enforced more than once in an interval. The blocks, in their order, are these.

Where an interval closes:
    nodes: each path constraint.
    tangents: its tangent at the close, half an interval back, which a parabola lies below. This is for rows on several
        ramps, and with `guard_states` for rows that the controls reach only through their second derivative or later.
    lagged: the opening value of each row that reads an earlier control. Such a row can jump at any node, and the state
        has that control from before the node only, so the value is found by going back from the close along the slopes.
    condition, condition_tangent, condition_corner: see `ConditionRows`.
Where it opens:
    opening: each row that reads the controls, if these are ramps because some row mixes them with states or time.
    at_pulses: each row on what only pulses read, where their instant opens.
    condition_after_anchor, condition_event, condition_set_off: see `ConditionRows`.
At the end of the horizon:
    final: each final constraint and total.
"""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ecojax.core.constraint import Constraint
from ecojax.core.groups import shape_of
from ecojax.core.named import Named
from ecojax.core.past import with_values
from ecojax.core.pulse import Pulse
from ecojax.core.readings import constraint_names, controls_of, indices_of, resolve, values_at
from ecojax.core.roster import flat, shaped
from ecojax.events.instants import at_instant
from ecojax.optimization.transcription.condition_rows import CONDITION_BLOCKS, ConditionRows
from ecojax.optimization.transcription.grid import Grid, Plan
from ecojax.runtime.loops import row_at
from ecojax.structure.roles import roles_of
from ecojax.systems.base import AbstractSystem
from ecojax.tracing.program import Program

Side = Literal["closing", "opening", "end"]


class Row(NamedTuple):
    """One side of the constraint that it names, with an entry for each group; or one row of a pulse's condition."""

    constraint: str | None
    shape: tuple[int, ...] = ()
    sign: float = 1.0
    equality: bool = False
    reads_controls: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Block(NamedTuple):
    """Rows that are enforced alike, on which side of an interval, and where their entries lie among all the rows'."""

    rows: Sequence[Row]
    side: Side
    entries: slice


class _Inputs(NamedTuple):
    """Which of these a function reads."""

    controls: bool
    earlier_controls: bool
    time: bool
    states: bool


def _per_entry(rows: Sequence[Row], values: Iterable[object], kind: type = bool) -> np.ndarray:
    """Repeat each row's value for each of its entries."""
    return np.repeat(np.array(list(values), dtype=kind), [row.size for row in rows])


class Rows:
    """The blocks of a problem's constraints, and their values. `path` lists the rows of all but the `final` block."""

    def __init__(self, system: AbstractSystem, guard_states: bool = False) -> None:
        self._bind(system)
        self.conditional = [pulse for pulse in self.problem.pulses if pulse.when]
        self.has_corners, roles = any(map(self._is_compound, self.conditional)), roles_of(self.problem)
        rows: dict[str, list[Row]] = {name: [] for name in ("nodes", "at_pulses", "final")}
        for c in self.problem.constraints:
            block = "final" if c.kind != "always" else "at_pulses" if roles.is_sudden(c.name) else "nodes"
            rows[block] += [Row(c.name, self._shape(c), sign, equality) for sign, _, equality in c._sides()]
        reads = [self._inputs(self._quantity(row)) for row in rows["nodes"]]
        nodes = [row._replace(reads_controls=read.controls) for row, read in zip(rows["nodes"], reads, strict=True)]
        lagged = [row for row, read in zip(nodes, reads, strict=True) if read.earlier_controls]
        self.are_mixed = mixed = bool(lagged) or any(read.controls and (read.time or read.states) for read in reads)
        self.read_the_time, self.limit_controls = any(r.time for r in reads), any(r.controls for r in reads)
        guard_ramps = mixed and controls_of(self.problem).size > 1
        guard_states = guard_states and system.steps_are_free and not mixed
        tangents = [row for row in nodes if not (row.equality or row in lagged)]
        tangents = [r for r in tangents if (guard_ramps if r.reads_controls else guard_states and self._is_indirect(r))]
        self.has_high_order = bool(tangents) and not mixed
        opening = [row for row in nodes if row.reads_controls and mixed and row not in lagged]
        stays_false = [Row(None)] * len(self.conditional)
        order: list[tuple[str, Side, list[Row]]] = [
            ("nodes", "closing", nodes),
            ("tangents", "closing", tangents),
            ("lagged", "closing", lagged),
            ("condition", "closing", stays_false),
            ("condition_tangent", "closing", stays_false),
            ("condition_corner", "closing", stays_false * self.has_corners),
            ("opening", "opening", opening),
            ("at_pulses", "opening", rows["at_pulses"]),
            ("condition_after_anchor", "opening", stays_false * self.has_corners),
            ("condition_event", "opening", [Row(None, equality=True)] * len(self.conditional)),
            ("condition_set_off", "opening", stays_false),
            ("final", "end", rows["final"]),
        ]
        self.blocks: dict[str, Block] = {}
        self.all: list[Row] = []
        for name, side, own in order:
            begin, size = (sum(row.size for row in part) for part in (self.all, own))
            self.blocks[name] = Block(own, side, slice(begin, begin + size))
            self.all += own
        self.path, self.final = self.on_sides("closing", "opening"), self.on_sides("end")
        self.closing_count = sum(row.size for row in self.on_sides("closing"))
        self.path_count = sum(row.size for row in self.path)
        self.equality = _per_entry(self.all, (row.equality for row in self.all))
        self.signs = _per_entry(self.all, (row.sign for row in self.all), float)
        self.reads_controls = _per_entry(self.path, (row.reads_controls for row in self.path))

    def _bind(self, system: AbstractSystem) -> None:
        self.system, self.problem = system, system.problem
        self._constraints: dict[str | None, Constraint] = {c.name: c for c in self.problem.constraints}
        self._limits: dict[tuple[str | None, float], Array] = {
            (c.name, sign): shaped(f"The limit of '{c.name}'", resolve(self.problem, limit), self._shape(c))
            for c in self.problem.constraints
            for sign, limit, _ in c._sides()
        }

    def with_system(self, system: AbstractSystem) -> "Rows":
        """Return the same blocks for a system that differs only in its numbers."""
        other = copy.copy(self)
        other._bind(system)
        return other

    def __getitem__(self, block: str) -> Sequence[Row]:
        return self.blocks[block].rows

    def on_sides(self, *sides: Side) -> list[Row]:
        return [row for block in self.blocks.values() if block.side in sides for row in block.rows]

    def _assemble(self, values: Mapping[str, Array], *sides: Side) -> Array:
        """Join the values of the blocks on these sides in their order. An empty block needs none."""
        return flat(values[name] for name, block in self.blocks.items() if block.side in sides and block.rows)

    def _shape(self, constraint: Constraint) -> tuple[int, ...]:
        return shape_of(indices_of(self.problem, constraint))

    def _begins(self, constraints: Iterable[Constraint], first: int) -> dict[str | None, int]:
        """Return where each constraint begins, if their entries follow one another from `first`."""
        sizes = {c.name: math.prod(self._shape(c)) for c in constraints}
        return dict(zip(sizes, itertools.accumulate(sizes.values(), initial=first), strict=False))

    def subjects(self) -> np.ndarray:
        """Return which of the system's `subjects` a status names for the cost, and then for each entry of the rows.

        On a sound path only the terminal cost can be undefined. A pulse's condition has no subject, and takes that too.
        """
        cost = (subjects := self.system.subjects()).index("the terminal cost")
        begins = self._begins(self.problem.constraints, len(subjects) - len(constraint_names(self.problem)))
        return np.array([cost] + [begins.get(row.constraint, cost) + k for row in self.all for k in range(row.size)])

    def holds_on(self, grid: Grid) -> Bool[Array, "intervals path_rows"]:
        """Return where each path row is enforced, on a grid with pulses."""
        pulses, marks, flows = self.system.pulses, grid.marks, ~grid.instants[:, None]
        assert pulses is not None
        armed, acting = marks.armed[:, pulses.has_condition], marks.acting[:, pulses.has_condition]
        follows_no_event = jnp.pad(~acting[:-1], ((1, 0), (0, 0)))
        applying = [pulses.applying(self._constraints[r.constraint]) for r in self["at_pulses"] for _ in range(r.size)]
        holds = dict.fromkeys(("tangents", "lagged", "opening"), flows) | dict(
            nodes=flows | ~self.reads_controls[self.blocks["nodes"].entries],
            condition=armed & ~acting,
            condition_tangent=armed & flows,
            condition_corner=armed & flows,
            at_pulses=jnp.array([(marks.acting & applies).any(axis=1) for applies in applying], dtype=bool).T,
            condition_after_anchor=armed & flows & follows_no_event & grid.is_pinned[:-1, None],
            condition_event=acting & marks.is_free[:, None],
            condition_set_off=acting & ~marks.is_free[:, None],
        )
        path = {name: block.entries for name, block in self.blocks.items() if block.side != "end" and block.rows}
        columns = [jnp.broadcast_to(holds[name], (len(flows), at.stop - at.start)) for name, at in path.items()]
        return jnp.concatenate([flows[:, :0], *columns], axis=1) & grid.used[:, None]

    @property
    def conditions(self) -> ConditionRows:
        assert self.system.pulses is not None
        return ConditionRows(self.system, self.system.pulses, self.conditional, self.has_corners)

    def _is_compound(self, pulse: Pulse) -> bool:
        """Return whether a pulse's condition reads the time, or has several comparisons."""
        pulses, when, y = self.system.pulses, pulse.when, jax.eval_shape(self.system.initial)
        assert pulses is not None and when is not None
        margins = jax.eval_shape(lambda t, y: pulses.comparisons(pulse, t, y).margins, 0.0, y)
        return margins.size > 1 or self._inputs(lambda t, x, u: when(t, x, values_at(self.problem, t))).time

    def _quantity(self, row: Row) -> Callable[[Array, Named, Named], Array]:
        constraint = self._constraints[row.constraint]
        return lambda t, x, u: self.system.quantity(constraint, t, x, u, values_at(self.problem, t))

    def _is_indirect(self, row: Row) -> bool:
        def rate(t: Array, x: Named, u: Named) -> Array:
            rates = (jnp.asarray(rate, dtype=float) for rate in self.system.model_rates(t, x, u))
            change = with_values(jax.tree.map(jnp.zeros_like, x), list(rates))
            return jax.jvp(lambda x: self._quantity(row)(t, x, u), (x,), (change,))[1]

        return not self._inputs(rate).controls

    def _inputs(self, function: Callable[[Array, Named, Named], Array]) -> _Inputs:
        y, controls = jax.eval_shape(self.system.initial), np.zeros(controls_of(self.problem).size)
        x, u = jax.eval_shape(self.system.point, 0.0, y, controls)
        program = Program(jax.make_jaxpr(lambda u, t, x: function(t, x, u))(u, 0.0, x))
        read, time = program.needed_for(program.outputs), len(jax.tree.leaves(u))
        edges = 0, len(u), time, time + 1, program.inputs
        return _Inputs(*(any(begin <= slot < end for slot in read) for begin, end in itertools.pairwise(edges)))

    def along(self, rows: Sequence[Row], t: ArrayLike, y: Array, u: Array) -> Array:
        """Return the values of these path constraints at one point."""

        def value(row: Row) -> Array:
            def quantity(t: Array, y: Array, u: Array) -> Array:
                return self._quantity(row)(t, *self.system.point(t, y, u))

            limit = self._limits[row.constraint, row.sign]
            return row.sign * (self.system.with_rounded_kinks(quantity)(t, y, u) - limit)

        return flat(map(value, rows))

    def _at_pulses(self, t: Array, y: Array, u: Array, acting: Array) -> Array:
        def value(row: Row) -> Array:
            pulses = self.system.pulses
            assert pulses is not None
            seen, applies = pulses.seen_by(self._constraints[row.constraint], t, y, u, acting)
            return jnp.where(applies, self.along([row], t, seen, pulses.in_use(u, acting, 0)), 0.0)

        return flat(map(value, self["at_pulses"]))

    def on_opening(self, t: Array, y: Array, u: Array, k: Array, plan: Plan | None) -> Array:
        """Return the values of the blocks that hold where interval `k` opens."""
        breakpoints = self.system.breakpoints
        values = dict(opening=self.along(self["opening"], t if breakpoints is None else t + breakpoints.margin, y, u))
        if plan is not None:
            acting = row_at(plan.marks.acting, k)
            values["at_pulses"] = self._at_pulses(t, y, u, acting)
            values |= self.conditions.on_opening(t, y, u, acting, plan.clearances) if self.conditional else {}
        return self._assemble(values, "opening")

    def on_closing(self, t: Array, y: Array, u: Array, width: Array, rise: Array, plan: Plan | None = None) -> Array:
        """Return the values of the blocks that hold where an interval closes. The controls `rise` over its `width`."""
        values = {}
        if self["tangents"] or self["lagged"]:
            margin = 0 if self.system.breakpoints is None else self.system.breakpoints.margin
            gain, guarded = width * self.system.drift(t - margin, y, u), functools.partial(self.along, self["tangents"])
            closing, slopes = jax.jvp(guarded, (t - margin, y, u), (width, gain, rise))
            values["lagged"] = self.along(self["lagged"], t - width + margin, y - gain, u - rise)
            values["tangents"] = closing - slopes / 2
        values["nodes"] = self._at_node(t, y, u)
        if plan is not None and self.conditional:
            values |= self.conditions.on_closing(t, y, u, width, rise, plan.clearances)
        return self._assemble(values, "closing")

    def _at_node(self, t: Array, y: Array, u: Array) -> Array:
        """Return the strictest of each row just before, at and just after a time, where its limit may jump."""
        breakpoints, (rows, _, entries) = self.system.breakpoints, self.blocks["nodes"]
        if breakpoints is None or not rows:
            return self.along(rows, t, y, u)
        later = jnp.minimum(t + breakpoints.margin, breakpoints.start + breakpoints.horizon)
        values = jax.vmap(lambda t: self.along(rows, t, y, u))(jnp.stack([t - breakpoints.margin, t, later]))
        if breakpoints.switches.has_instants:
            values = values.at[1].set(at_instant(breakpoints, functools.partial(self.along, rows), t, y, u))
        strictest = jnp.argmax(jnp.where(self.equality[entries], jnp.abs(values), values), axis=0)
        chosen = jnp.arange(3)[:, None] == jnp.where(self.reads_controls[entries], 0, strictest)
        return jnp.sum(jnp.where(chosen, values, 0), axis=0)

    def on_nodes(self, multipliers: Float[Array, "intervals path_rows"]) -> Float[Array, "intervals path_rows"]:
        """Share the multipliers of each tangent between the two nodes that it lies between."""
        guarded, _, tangents = self.blocks["tangents"]
        if not guarded:
            return multipliers
        shared = (multipliers[:, tangents] + jnp.pad(multipliers[1:, tangents], ((0, 1), (0, 0)))) / 2
        nodes = np.flatnonzero(_per_entry(self["nodes"], (row in guarded for row in self["nodes"])))
        return multipliers.at[:, self.blocks["nodes"].entries.start + nodes].add(shared).at[:, tangents].set(0)

    def at_end(self, t: ArrayLike, y: Array) -> Float[Array, " final_rows"]:
        """Return the values of the final block."""
        begins = self._begins(self.system.totals, self.system.size + 1)

        def quantity(row: Row) -> Array:
            if (constraint := self._constraints[row.constraint]).kind == "total":
                return y[begins[row.constraint] : begins[row.constraint] + row.size].reshape(row.shape)

            def final(t: Array, y: Array) -> Array:
                x = self.system.final_view(constraint, t, y)
                return self.system.quantity(constraint, t, x, values_at(self.problem, t))

            return self.system.with_rounded_kinks(final)(t, y)

        return flat(row.sign * (quantity(row) - self._limits[row.constraint, row.sign]) for row in self.final)

    def _on_the_path(self, t: ArrayLike, y: Array, u: Array, at_pulses: Array, conditions: Array) -> Array:
        values = {name: self.along(self[name], t, y, u) for name in ("nodes", "tangents", "lagged", "opening")}
        values |= dict.fromkeys(CONDITION_BLOCKS, conditions) | dict(at_pulses=at_pulses)
        return self._assemble(values, "closing", "opening")

    def watch(self, t: Array, y: Array, u: Array, acting: Array | None = None) -> Float[Array, " path_rows"]:
        """Return by how much each path row is broken at one point, or just after the pulses that are `acting` there.

        The rows of conditions are 0, since an adaptive run meets them by itself.
        """
        conditions = jnp.zeros(len(self.conditional))
        if acting is None or (pulses := self.system.pulses) is None:
            values = self._on_the_path(t, y, u, jnp.zeros(sum(row.size for row in self["at_pulses"])), conditions)
        else:
            values = self._on_the_path(t, pulses.act(t, y, u, acting), u, self._at_pulses(t, y, u, acting), conditions)
            values = jnp.where(self.reads_controls, 0, values)
        return jnp.where(self.equality[: self.path_count], jnp.abs(values), values)

    def everywhere(self, t: Array, y: Array, u: Array) -> Float[Array, " rows"]:
        """Return the value of every row, as if it held at this point."""
        conditions = self.conditions.sizes(t, y) if self.conditional else jnp.zeros(0)
        path = self._on_the_path(t, y, u, self.along(self["at_pulses"], t, y, u), conditions)
        return jnp.concatenate([path, self.at_end(t, y)])

    def limits(self) -> Float[Array, " rows"]:
        return jnp.abs(flat(self._limits.get((row.constraint, row.sign), 0.0) for row in self.all))

    def violations(self, peaks: Array, t: Array, y: Array) -> Array:
        values = jnp.concatenate([peaks, self.at_end(t, y)])
        return jnp.where(self.equality, jnp.abs(values), jnp.maximum(values, 0))

    def term_sizes(self, t: Array, y: Array, u: Array, y_sizes: Array, u_sizes: Array) -> Array:
        """Return how large the terms of each row are, from its derivatives at one point."""
        by_state, by_control = jax.jacrev(self.everywhere, argnums=(1, 2))(t, y, u)
        sizes = jnp.sum(jnp.abs(by_state) * y_sizes, axis=1) + jnp.sum(jnp.abs(by_control) * u_sizes, axis=1)
        return jnp.where(jnp.isfinite(sizes), sizes, 0)
