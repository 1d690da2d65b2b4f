"""Where a problem's functions of age jump, as fertility does at maturity.

A cell is cut at each jump inside it, and each part is read at its own middle. So the place of a jump enters every
integral over age continuously, and plain autodiff gives the derivative in it.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecojax.core.functions import Role, call_functions, with_stand_ins
from ecojax.core.model import at_time
from ecojax.core.named import Named
from ecojax.core.problem import Problem
from ecojax.core.readings import controls_of, states_of
from ecojax.runtime.kernels import remembered
from ecojax.structure.controls import GivenControls
from ecojax.structure.switches import band_of, is_a_jump
from ecojax.tracing.jaxprs import equations_inside, equations_within, trace_of
from ecojax.tracing.program import Program

_FEW = 6
_Terms = Callable[[Problem, GivenControls | None, Array, Array, Array], object]


def _terms_on_the_way(problem: Problem, controls: GivenControls | None, t: Array, ages: Array, level: Array) -> object:
    x = with_stand_ins(problem, states_of(problem).named(jnp.full(states_of(problem).size, level)), level)
    x = Named(vars(x) | dict(ages=ages, density=jnp.full_like(ages, level)))
    u = jnp.full(controls_of(problem).size, level) if controls is None else controls.vector(problem, t, x)
    return call_functions(problem, Role.ANY & ~Role.INFECTIONS, t, x, controls_of(problem).named(u))


def _initial_terms(problem: Problem, controls: GivenControls | None, t: Array, ages: Array, level: Array) -> object:
    model: Any = at_time(problem.model, t)
    return model.initial_density(ages)


class AgeJumps:
    """The jumps of all problems of one structure. The program's inputs are the leaves, the time and the cells' edges.

    Attributes:
        placing: the places of the leaves that the jumps read.
    """

    def __init__(self, terms: _Terms, problem: Problem, controls: GivenControls | None, edges: np.ndarray) -> None:
        trace = trace_of(terms, problem, controls, 0.0, edges, 0.0)
        self._program = program = Program(trace, open_all=True)
        time, ages, level = range(program.inputs - 3, program.inputs)
        reads, needed = program.sources(), program.needed_for(program.outputs)
        # A table that is joined by lines compares ages too, but has no jump unless it is given values for its outside.
        lines = (e for e in equations_within(trace.jaxpr) if e.params.get("name") == "_interp" and len(e.invars) == 3)
        joined = {id(inner) for call in lines for inner in equations_inside(call)}
        self._jumps = []
        for jump in program.operations:
            if not is_a_jump(program, jump) or jump.outputs[0] not in needed or id(jump.equation) in joined:
                continue
            read, shape = reads[jump.outputs[0]], getattr(program.types[jump.outputs[0]], "shape", ())
            if ages in read and level not in read and edges.size in shape:
                self._jumps.append((jump, shape))
        self.placing = sorted({i for jump, _ in self._jumps for i in reads[jump.outputs[0]] if i < time})

    def __bool__(self) -> bool:
        return bool(self._jumps)

    def cuts(self, leaves: list[Array], t: Array, edges: Array) -> Float[Array, "cells jumps"]:
        """Return in order the shares of each cell that lie before each jump. One that is not in the cell has 1."""
        wanted = [slot for jump, _ in self._jumps for slot in jump.inputs]
        operands, cuts = iter(self._program.run([*leaves, jnp.asarray(t, dtype=float), edges], wanted)), []
        for jump, shape in self._jumps:
            values, below, _ = (
                jnp.moveaxis(part.reshape(shape), shape.index(edges.size), 0).reshape(edges.size, -1)
                for part in band_of(jump.name, [next(operands) for _ in jump.inputs])
            )
            is_cut = (below[:-1] != below[1:]) & jnp.isfinite(rise := jnp.diff(values, axis=0))
            gap = jnp.where(is_cut, jnp.maximum(below[:-1], below[1:]) - values[:-1], 1)
            cuts.append(gap / jnp.where(is_cut, rise, 1))
        together = jnp.concatenate(cuts, axis=1)
        if together.shape[1] > _FEW:
            return jnp.sort(together, axis=1)
        # XLA's sort of many short rows would take longer than all the rest of a step.
        columns = list(together.T)
        for i, j in itertools.combinations(range(len(columns)), 2):
            columns[i], columns[j] = jnp.minimum(columns[i], columns[j]), jnp.maximum(columns[i], columns[j])
        return jnp.stack(columns, axis=1)


_on_the_way, _at_the_start = (
    remembered(functools.partial(AgeJumps, terms)) for terms in (_terms_on_the_way, _initial_terms)
)


def age_jumps(problem: Problem, controls: GivenControls | None, edges: int, initial: bool = False) -> AgeJumps:
    """Return the jumps of the rates, costs and constraints, or of the `initial` density, between so many edges."""
    return (_at_the_start if initial else _on_the_way)(problem, controls, np.zeros(edges))
