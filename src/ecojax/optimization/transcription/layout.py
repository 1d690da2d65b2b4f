"""What a problem decides and what limits it, before there is any grid."""

import copy
import dataclasses
from collections.abc import Collection
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.choices import chosen_bounds, chosen_vector, with_chosen
from ecojax.core.named import stack
from ecojax.core.problem import Problem
from ecojax.core.readings import (
    bound_vectors,
    constraint_names,
    controls_of,
    has_free_horizon,
    horizon_range,
    idle_controls,
    states_of,
)
from ecojax.optimization.transcription.constraints import Rows
from ecojax.optimization.transcription.decisions import DecisionSpace, Kinds
from ecojax.optimization.transcription.event_grid import node_times
from ecojax.optimization.transcription.grid import Grid
from ecojax.structure.lags import lags_of
from ecojax.structure.roles import roles_of
from ecojax.structure.switches import switches_of
from ecojax.systems.choose import series_names, system_of
from ecojax.tracing.jaxprs import trace_of
from ecojax.tracing.program import inputs_read


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Dimensions:
    """The sizes and kinds of a transcribed problem.

    Attributes:
        values: how many entries the system's vector has. The first `states` are states, and the last
            `named_states` of those have names.
        held: how many decision columns travel on in a stage's state.
        subjects: what a status can name. The last `constraints` of them are the entries of the constraints.
        blocks: with `row_subjects` and `signs`, the block, the subject and the side of each entry of the rows. The
            first `path_rows` hold along the path.
        limits_controls: whether a path constraint reads the controls.
        depth: the most steps that one interval may take.
        nodes_move: whether the grid has a plan whose anchors may move.
        is_discrete: whether the states change at pulses only.
        is_periodic: whether the grid must repeat with the lags, and so can only be halved.
    """

    sign: float
    values: int
    states: int
    named_states: int
    series: int
    held: int
    subjects: tuple[str, ...]
    constraints: int
    blocks: tuple[str, ...]
    row_subjects: tuple[int, ...]
    signs: tuple[float, ...]
    path_rows: int
    limits_controls: bool
    has_thresholds: bool
    steps_are_free: bool
    depth: int
    pulse_count: int
    switches: int | None
    has_plan: bool
    nodes_move: bool
    is_discrete: bool
    is_periodic: bool

    def rows_in(self, *blocks: str) -> np.ndarray:
        """Return the places of these blocks' entries among the rows."""
        return np.array([k for k, block in enumerate(self.blocks) if block in blocks], dtype=int)


def has_plan(problem: Problem) -> bool:
    """Return whether a problem's grid needs a `Plan`."""
    if problem.pulses or problem.on_off or roles_of(problem).moments:
        return True
    return bool(problem.choose and switches_of(problem).in_time)


def needs_periodic_grid(problem: Problem) -> bool:
    """Return whether a control acts late on what a path constraint limits.

    The constraint must then hold a lag after each node, or the control would swing unseen between the nodes there.
    """
    lags = lags_of(problem)
    return lags is not None and bool(lags.controls.size) and any(c.kind == "always" for c in problem.constraints)


def kinds_of(problem: Problem) -> Kinds:
    roles, controls = roles_of(problem), controls_of(problem)

    def among(names: Collection[str]) -> tuple[bool, ...]:
        return tuple(map(bool, controls.spread([name in names for name in controls.names])))

    return Kinds(
        reads=(among(()),) * len(roles.moments) + tuple(map(among, roles.of_pulses)),
        conditional=(False,) * len(roles.moments) + tuple(pulse.when is not None for pulse in problem.pulses),
        lasting=among(roles.lasting),
        binary=among(problem.on_off),
        has_periods=problem.periods is not None,
    )


class Layout:
    """A problem's system, constraint rows and decision vector.

    Both ends of each interval are decisions if `ramps`, or if a constraint mixes controls with states or time,
    which a mean alone could follow to first order only. Otherwise the controls are `sloped` on a grid to be refined.
    """

    def __init__(self, problem: Problem, stiff: bool = False, ramps: bool = False, sloped: bool = False) -> None:
        self.problem, self.stiff = problem, stiff
        self.system = system_of(problem, stiff)
        self.rows = Rows(self.system, guard_states=sloped)
        self.sign = -1.0 if problem.sense == "maximize" else 1.0
        self.space = DecisionSpace(
            *bound_vectors(problem),
            idle=idle_controls(problem),
            start=jnp.asarray(problem.start, dtype=float),
            horizons=stack(horizon_range(problem)),
            choices=jnp.stack([*chosen_bounds(problem), chosen_vector(problem)]),
            ramps=ramps or (self.rows.are_mixed and problem.periods is None),
            free_horizon=has_free_horizon(problem),
            kinds=kinds_of(problem),
        )
        self.lower, self.upper = self.space.box()
        # A decision that outlives its interval travels in the last entries of the stage's state.
        holds_controls = problem.periods is not None or any(self.space.kinds.lasting)
        self.held = self.space.width - (0 if holds_controls else self.space.first_constant)
        self._rounding: Array | None = None

    def at(self, chosen: Array | None) -> Self:
        """Return a copy with the system and rows of these chosen constants."""
        if chosen is None or not self.problem.choose:
            return self
        # The grid follows the jumps that they move, and must find each where it expects.
        system = system_of(with_chosen(self.system.problem, chosen), self.stiff, apart=False)
        system = system if self._rounding is None else system.rounded(self._rounding)
        return self._with(system=system, rows=self.rows.with_system(system))

    def round_kinks(self, rounding: Array) -> Self:
        """Return a copy in which the model's kinks are rounded by this share of their size."""
        system = self.system.rounded(rounding)
        return self._with(system=system, rows=self.rows.with_system(system), _rounding=rounding)

    def _with(self, **changes: object) -> Self:
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def _places_nodes(self) -> bool:
        def timings(chosen: Array) -> list[object]:
            system, end = self.at(chosen).system, self.space.start + self.space.horizons[1]
            read = [system.numbers[place] for place in system.switches.timing]  # type: ignore[union-attr]
            return [read, system.pulses and system.pulses.timetable(end).entries]

        if self.space.node_columns or self.space.free_horizon:
            return True
        return bool(self.problem.choose) and any(inputs_read(trace_of(timings, self.space.given)))

    @property
    def dims(self) -> Dimensions:
        return Dimensions(
            sign=self.sign,
            values=jax.eval_shape(self.system.initial).size,
            states=self.system.size,
            named_states=states_of(self.problem).size,
            series=len(series_names(self.problem)),
            held=self.held,
            subjects=self.system.subjects(),
            constraints=len(constraint_names(self.problem)),
            blocks=tuple(name for name in self.rows.blocks for row in self.rows[name] for _ in range(row.size)),
            row_subjects=tuple(self.rows.subjects()[1:].tolist()),
            signs=tuple(self.rows.signs.tolist()),
            path_rows=self.rows.path_count,
            limits_controls=self.rows.limit_controls,
            has_thresholds=bool(self.system.switches and self.system.switches.crossed),
            steps_are_free=self.system.steps_are_free,
            depth=self.system.depth,
            pulse_count=len(self.problem.pulses),
            switches=self.problem.switches,
            has_plan=has_plan(self.problem),
            nodes_move=has_plan(self.problem) and self._places_nodes(),
            is_discrete=roles_of(self.problem).is_discrete,
            is_periodic=needs_periodic_grid(self.problem),
        )

    def times(self, grid: Grid, decisions: Array) -> Array:
        if grid.plan is None:
            return grid.times(self.space.start, self.space.horizon(decisions[0]))
        return node_times(self.space, grid, decisions)
