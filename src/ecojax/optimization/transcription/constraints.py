"""A problem's constraints as rows `value <= 0` or `value == 0`."""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.constraint import Constraint
from ecojax.core.groups import shape_of
from ecojax.core.named import Named
from ecojax.core.past import with_values
from ecojax.core.pulse import Pulse
from ecojax.core.readings import controls_of, indices_of, resolve, values_at
from ecojax.core.roster import flat, shaped
from ecojax.events.instants import at_instant
from ecojax.optimization.transcription.condition_rows import ConditionRows
from ecojax.optimization.transcription.grid import Grid
from ecojax.structure.roles import roles_of
from ecojax.systems.base import AbstractSystem
from ecojax.tracing.program import Program


class Row(NamedTuple):
    """One side of a constraint. It has an entry for each group, the first of which `owner` numbers."""

    constraint: Constraint
    owner: int
    sign: float
    limit: Any
    equality: bool

    @property
    def size(self) -> int:
        return math.prod(np.shape(self.limit))


class _Inputs(NamedTuple):
    """Whether a function reads each of these."""

    controls: bool
    earlier_controls: bool
    time: bool
    states: bool


def _count(rows: Sequence[Row]) -> int:
    return sum(row.size for row in rows)


def _each(rows: Sequence[Row], values: Iterable[object], kind: type = bool) -> np.ndarray:
    """A value for each row, as one for each of its entries."""
    return np.repeat(np.array(list(values), dtype=kind), [row.size for row in rows])


class Rows:
    """The rows that hold along the path, then those that hold at the end.

    Along the path each row is enforced where an interval closes. If any mixes controls with states
    or time the controls are ramps, and each row that reads them is enforced where an interval opens
    too.

    An optimiser gains by breaking an inequality between the nodes, and will make the controls oscillate to do so. So
    the row is also enforced on its tangent at the close, half an interval back. A parabola lies below that tangent.
    This is done for rows on several ramps, and with `guard_states` for rows that the controls reach only through
    their second derivative or later.

    A row that reads an earlier control can jump at any node, and the state has that control from before the node only.
    So its value at the opening is found from the close, by going back along the slopes.

    A row on what only pulses read is enforced where their instant opens. A pulse's condition has rows too, which are
    nobody's: see `ConditionRows`.
    """

    def __init__(self, system: AbstractSystem, guard_states: bool = False) -> None:
        self.system, self.problem = system, system.problem
        shapes = [shape_of(indices_of(self.problem, constraint)) for constraint in self.problem.constraints]
        owners = itertools.accumulate(map(math.prod, shapes), initial=0)
        rows = [
            Row(
                constraint,
                owner,
                sign,
                shaped(f"The limit of '{constraint.name}'", resolve(self.problem, limit), shape),
                equality,
            )
            for constraint, shape, owner in zip(self.problem.constraints, shapes, owners, strict=False)
            for sign, limit, equality in constraint._sides()
        ]
        is_sudden = roles_of(self.problem).is_sudden
        always = [row for row in rows if row.constraint.kind == "always"]
        self.at_nodes = [row for row in always if not is_sudden(row.constraint.name)]
        self.sudden = [row for row in always if is_sudden(row.constraint.name)]
        self.conditional = [pulse for pulse in self.problem.pulses if pulse.when]
        turning, resting = (
            [Row(Constraint("always", pulse.when, at_most=0), -1, 1.0, 0.0, equality) for pulse in self.conditional]  # type: ignore[arg-type]
            for equality in (True, False)
        )
        reads = [self._inputs(self._quantity(row.constraint)) for row in self.at_nodes]
        self._reads_controls = np.array([read.controls for read in reads], dtype=bool)
        self.late = [i for i, read in enumerate(reads) if read.earlier_controls]
        self.are_mixed = mixed = bool(self.late) or any(read.controls and (read.time or read.states) for read in reads)
        self.opening = [self.at_nodes[i] for i in np.flatnonzero(self._reads_controls) if mixed and i not in self.late]
        guard_ramps = mixed and controls_of(self.problem).size > 1
        guard_states = guard_states and system.steps_are_free and not mixed
        self.guarded = [
            i
            for i, (row, read) in enumerate(zip(self.at_nodes, self._reads_controls, strict=True))
            if not (row.equality or i in self.late)
            and (guard_ramps if read else guard_states and self._is_of_high_order(row.constraint))
        ]
        self.has_high_order = bool(self.guarded) and not mixed
        self.closing = self.at_nodes + [self.at_nodes[i] for i in self.guarded + self.late]
        self.has_corners = any(map(self._is_compound, self.conditional))
        corners = resting * self.has_corners
        self.path = self.closing + 2 * resting + corners + self.opening + self.sudden + corners + turning + resting
        self.final = [row for row in rows if row.constraint.kind != "always"]
        self.all = self.path + self.final
        self.equality = _each(self.all, (row.equality for row in self.all))
        self.signs = _each(self.all, (row.sign for row in self.all), float)
        self.owners = np.array([row.owner + k for row in self.all for k in range(row.size)], dtype=int)
        self.node_count, self.closing_count, self.path_count = map(_count, (self.at_nodes, self.closing, self.path))
        self.closing_count += 2 * len(resting) + len(corners)

    def of(self, system: AbstractSystem) -> "Rows":
        """The same rows for the same problem with other numbers."""
        other, constraints = copy.copy(self), {c.name: c for c in system.problem.constraints}
        other.system, other.problem = system, system.problem

        def renewed(row: Row) -> Row:
            if row.owner < 0:
                return row
            constraint = constraints[row.constraint.name]
            limit = next(limit for sign, limit, _ in constraint._sides() if sign == row.sign)
            limit = shaped(f"The limit of '{constraint.name}'", resolve(other.problem, limit), np.shape(row.limit))
            return row._replace(constraint=constraint, limit=limit)

        for name in ("at_nodes", "sudden", "closing", "opening", "path", "final", "all"):
            setattr(other, name, list(map(renewed, getattr(self, name))))
        return other

    def hold_on(self, grid: Grid) -> Array:
        """For each interval of a grid with pulses, whether each path row holds there."""
        pulses, marks, flows = self.system.pulses, grid.marks, ~grid.instants[:, None]
        assert pulses is not None
        reads = self._reads_controls
        sudden = (pulses.applying(row.constraint) for row in self.sudden for _ in range(row.size))
        resting = marks.armed[:, pulses.has_condition] & flows
        follows = jnp.pad(~marks.acting[:-1, pulses.has_condition], ((1, 0), (0, 0)))
        columns = [
            flows | ~_each(self.closing, [*reads, *[True] * len(self.guarded + self.late)]),
            (marks.armed & ~marks.acting)[:, pulses.has_condition],
            *[resting] * (1 + self.has_corners),
            jnp.broadcast_to(flows, (len(flows), _count(self.opening))),
            *((marks.acting & applying).any(axis=1, keepdims=True) for applying in sudden),
            *[resting & follows & ~jnp.isnan(grid.pins[:-1, None])] * self.has_corners,  # type: ignore[index]
            marks.acting[:, pulses.has_condition] & marks.loose[:, None],
            marks.acting[:, pulses.has_condition] & ~marks.loose[:, None],
        ]
        return jnp.concatenate(columns, axis=1) & grid.used[:, None]

    @property
    def conditions(self) -> ConditionRows:
        assert self.system.pulses is not None
        return ConditionRows(self.system, self.system.pulses, self.conditional, self.has_corners)

    def _is_compound(self, pulse: Pulse) -> bool:
        """Whether its condition reads the time, or has several comparisons."""
        y = jax.eval_shape(self.system.initial)
        margins = jax.eval_shape(lambda t, y: self.system.pulses.comparisons(pulse, t, y).margins, 0.0, y)  # type: ignore[union-attr]
        return margins.size > 1 or self._inputs(lambda t, x, u: pulse.when(t, x, values_at(self.problem, t))).time  # type: ignore[misc]

    def _at_pulses(self, t: Array, y: Array, u: Array, acting: Array, otherwise: float) -> Array:
        def value(row: Row) -> Array:
            pulses = self.system.pulses
            assert pulses is not None
            seen, applies = pulses.seen_by(row.constraint, t, y, u, acting)
            return jnp.where(applies, self.along([row], t, seen, pulses.in_use(u, acting, 0)), otherwise)

        return flat(map(value, self.sudden))

    def limit_controls(self) -> bool:
        return bool(self._reads_controls.any())

    def on_controls(self) -> np.ndarray:
        """For each entry of the path rows, whether it reads the controls."""
        reads = self._reads_controls
        events = [False] * len(self.conditional)
        others = [True] * len(self.opening) + [False] * len(self.sudden)
        events *= 2 + self.has_corners
        return _each(self.path, [*reads, *reads[self.guarded + self.late], *events, *others, *events])

    def read_the_time(self) -> bool:
        return any(self._inputs(self._quantity(row.constraint)).time for row in self.at_nodes)

    def _quantity(self, constraint: Constraint) -> Callable[[Array, Named, Named], Array]:
        return lambda t, x, u: self.system.quantity(constraint, t, x, u, values_at(self.problem, t))

    def _is_of_high_order(self, constraint: Constraint) -> bool:
        def rate(t: Array, x: Named, u: Named) -> Array:
            rates = (jnp.asarray(rate, dtype=float) for rate in self.system.model_rates(t, x, u))
            change = with_values(jax.tree.map(jnp.zeros_like, x), list(rates))
            return jax.jvp(lambda x: self._quantity(constraint)(t, x, u), (x,), (change,))[1]

        return not self._inputs(rate).controls

    def _inputs(self, function: Callable[[Array, Named, Named], Array]) -> _Inputs:
        system = self.system
        x, u = jax.eval_shape(
            system.point, 0.0, jax.eval_shape(system.initial), np.zeros(controls_of(self.problem).size)
        )
        program = Program(jax.make_jaxpr(lambda u, t, x: function(t, x, u))(u, 0.0, x))
        read, time = program.needed_for(program.outputs), len(jax.tree.leaves(u))
        edges = 0, len(u), time, time + 1, program.inputs
        return _Inputs(*(any(begin <= slot < end for slot in read) for begin, end in itertools.pairwise(edges)))

    def along(self, rows: list[Row], t: Any, y: Array, u: Array) -> Array:
        def value(row: Row) -> Array:
            def quantity(t: Array, y: Array, u: Array) -> Array:
                return self._quantity(row.constraint)(t, *self.system.point(t, y, u))

            return row.sign * (self.system.with_rounded_kinks(quantity)(t, y, u) - row.limit)

        return flat(map(value, rows))

    def on_opening(
        self, t: Array, y: Array, u: Array, acting: Array | None = None, clearances: Array | None = None
    ) -> Array:
        breakpoints = self.system.breakpoints
        values = self.along(self.opening, t if breakpoints is None else t + breakpoints.margin, y, u)
        if acting is None or not (self.sudden or self.conditional):
            return values
        values = jnp.concatenate([values, self._at_pulses(t, y, u, acting, 0.0)])
        if not self.conditional or clearances is None:
            return values
        return jnp.append(values, self.conditions.on_opening(t, y, u, acting, clearances))

    def on_closing(
        self, t: Array, y: Array, u: Array, width: Array, rise: Array, clearances: Array | None = None
    ) -> Array:
        """`rise` is that of the controls over the interval."""
        values = self._on_closing(t, y, u, width, rise)
        if not self.conditional or clearances is None:
            return values
        return jnp.append(values, self.conditions.on_closing(t, y, u, width, rise, clearances))

    def _on_closing(self, t: Array, y: Array, u: Array, width: Array, rise: Array) -> Array:
        if not (self.guarded or self.late):
            return self._at_node(t, y, u)
        margin = 0 if self.system.breakpoints is None else self.system.breakpoints.margin
        guarded, late = ([self.at_nodes[i] for i in numbers] for numbers in (self.guarded, self.late))
        gain = width * self.system.drift(t - margin, y, u)
        values, slopes = jax.jvp(functools.partial(self.along, guarded), (t - margin, y, u), (width, gain, rise))
        reopened = self.along(late, t - width + margin, y - gain, u - rise)
        return jnp.concatenate([self._at_node(t, y, u), values - slopes / 2, reopened])

    def _at_node(self, t: Array, y: Array, u: Array) -> Array:
        """A limit may jump at this time, or hold at it alone. The states must meet the strictest of the three."""
        breakpoints, rows = self.system.breakpoints, self.at_nodes
        if breakpoints is None or not rows:
            return self.along(rows, t, y, u)
        later = jnp.minimum(t + breakpoints.margin, breakpoints.start + breakpoints.horizon)
        values = jax.vmap(lambda t: self.along(rows, t, y, u))(jnp.stack([t - breakpoints.margin, t, later]))
        if breakpoints.switches.has_instants:
            values = values.at[1].set(at_instant(breakpoints, functools.partial(self.along, rows), t, y, u))
        strictest = jnp.argmax(jnp.where(self.equality[: self.node_count], jnp.abs(values), values), axis=0)
        chosen = jnp.arange(3)[:, None] == jnp.where(_each(rows, self._reads_controls), 0, strictest)
        return jnp.sum(jnp.where(chosen, values, 0), axis=0)

    def on_nodes(self, multipliers: Array) -> Array:
        """Path multipliers, with those of each tangent shared between the two nodes that it lies between."""
        if not self.guarded:
            return multipliers
        tangents = slice(self.node_count, self.node_count + _count([self.at_nodes[i] for i in self.guarded]))
        shared = (multipliers[:, tangents] + jnp.pad(multipliers[1:, tangents], ((0, 1), (0, 0)))) / 2
        guarded = _each(self.at_nodes, (i in self.guarded for i in range(len(self.at_nodes))))
        return multipliers.at[:, np.flatnonzero(guarded)].add(shared).at[:, tangents].set(0)

    def at_end(self, t: Any, y: Array) -> Array:
        shapes = {c.name: shape_of(indices_of(self.problem, c)) for c in self.system.totals}
        begins = dict(
            zip(
                shapes,
                itertools.accumulate(map(math.prod, shapes.values()), initial=self.system.size + 1),
                strict=False,
            )
        )

        def quantity(constraint: Constraint) -> Array:
            if constraint.kind == "total":
                begin, shape = begins[constraint.name], shapes[constraint.name]
                return y[begin : begin + math.prod(shape)].reshape(shape)

            def final(t: Array, y: Array) -> Array:
                x = self.system.final_view(constraint, t, y)
                return self.system.quantity(constraint, t, x, values_at(self.problem, t))

            return self.system.with_rounded_kinks(final)(t, y)

        return flat(row.sign * (quantity(row.constraint) - row.limit) for row in self.final)

    def _on_the_path(self, t: Array, y: Array, u: Array, sudden: Array, events: Array) -> Array:
        if self.system.pulses is None:
            return self.along(self.path, t, y, u)
        events = jnp.tile(events, 2 + self.has_corners)
        return jnp.concatenate(
            [self.along(self.closing, t, y, u), events, self.along(self.opening, t, y, u), sudden, events]
        )

    def watch(self, t: Any, y: Array, u: Array, acting: Array | None = None) -> Array:
        """By how much each path row is broken at one point; or just after some pulses that are `acting` there.

        A true run meets the rows of conditions by itself.
        """
        sudden, events = jnp.zeros(_count(self.sudden)), jnp.zeros(len(self.conditional))
        if acting is None or (pulses := self.system.pulses) is None:
            values = self._on_the_path(t, y, u, sudden, events)
        else:
            values = self._on_the_path(t, pulses.act(t, y, u, acting), u, self._at_pulses(t, y, u, acting, 0.0), events)
            values = jnp.where(self.on_controls(), 0, values)
        return jnp.where(self.equality[: self.path_count], jnp.abs(values), values)

    def everywhere(self, t: Array, y: Array, u: Array) -> Array:
        """Every row as if it held at this point."""
        sudden = self.along(self.sudden, t, y, u)
        events = self.conditions.sizes(t, y) if self.conditional else jnp.zeros(0)
        return jnp.concatenate([self._on_the_path(t, y, u, sudden, events), self.at_end(t, y)])

    def violations(self, peaks: Array, t: Any, y: Array) -> Array:
        values = jnp.concatenate([peaks, self.at_end(t, y)])
        return jnp.where(self.equality, jnp.abs(values), jnp.maximum(values, 0))

    def limits(self) -> Array:
        return jnp.abs(flat(row.limit for row in self.all))

    def term_sizes(self, t: Any, y: Array, u: Array, y_sizes: Array, u_sizes: Array) -> Array:
        """How large the terms of each row are, from its derivatives at one point."""
        by_state, by_control = jax.jacrev(self.everywhere, argnums=(1, 2))(t, y, u)
        sizes = jnp.sum(jnp.abs(by_state) * y_sizes, axis=1) + jnp.sum(jnp.abs(by_control) * u_sizes, axis=1)
        return jnp.where(jnp.isfinite(sizes), sizes, 0)
