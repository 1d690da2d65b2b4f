"""How many members one compiled call takes, so that they fit in the device's memory."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ecojax.core.cells import has_cells
from ecojax.core.named import Named
from ecojax.core.readings import constraint_names, controls_of, states_of
from ecojax.core.shifts import numbers_of
from ecojax.ensembles.job import Job
from ecojax.runtime import devices
from ecojax.runtime.lanes import batches_of
from ecojax.runtime.loops import NUMBERS_ON_TAPE
from ecojax.stepping.history import ring_shape
from ecojax.systems.choose import system_of

Columns = dict[str, np.ndarray]
PEAK_WATCHES = 512
_MEMORY_OF_A_CPU_THREAD = 2**30
# Two threads feed a device. XLA's allocator, and results on their way to the host, need the rest.
_SHARE_OF_A_DEVICE = 0.25
# How many copies of its arrays over time a member needs. The tests hold these against XLA's own count.
_COPIES_TO_SIMULATE, _COPIES_TO_OPTIMISE = 10, 40
_STAGES = 64


class Limits(NamedTuple):
    """The most members in one call of each kernel, if memory allows."""

    fixed_steps: int
    adaptive: int
    descent: int
    search: int


# A CPU's batch stays in its cache. An accelerator's is large enough to outweigh the launch of each step.
_ON_A_CPU, _ON_AN_ACCELERATOR = Limits(2048, 8, 64, 8), Limits(2**20, 2**17, 2**14, 2**14)
# An accelerator computes the padding too, so a few members get a batch that is this many times smaller.
_SMALLER = 64


def limits() -> Limits:
    """Return those of the device in use."""
    return _ON_AN_ACCELERATOR if devices.on_accelerator() else _ON_A_CPU


def usual_chunk(job: Job, optimize: bool) -> int:
    """Return the members in a chunk: one batch on an accelerator, and enough to outweigh the Python on a CPU."""
    most, is_meshed = limits(), has_cells(job.problem)
    batch = most.search if optimize else most.adaptive if is_meshed else most.fixed_steps
    return batch * (1 if devices.on_accelerator() else 16 if optimize and not is_meshed else 4)


def bytes_of_a_member(job: Job, rows: int, optimize: bool = False, stiff: bool = False) -> int:
    """An upper estimate, for a member that keeps its states at `rows` times."""
    system = system_of(job.problem)
    problem, states = job.problem, states_of(job.problem).size
    size = system.size + 1 + len(constraint_names(problem)) + 2 * controls_of(problem).size
    # An implicit step, and a Newton step of the optimiser, hold matrices over the ODE states.
    matrices = (stiff or optimize) * _STAGES * (states + 1) ** 2
    # A contact matrix may be computed from what is varied.
    matrices += states**2 * bool(problem._groups.arrays)
    past = system.delays and _COPIES_TO_SIMULATE * math.prod(ring_shape(system.delays.found.states.size, rows))
    others = matrices + (past or 0)
    if optimize:
        return 8 * (size * (_COPIES_TO_OPTIMISE * rows + 4 * system.depth) + others + 2**14)
    if job.request.has_elasticities:
        others += NUMBERS_ON_TAPE + 4 * sum(map(np.size, numbers_of(problem).values()))
    tangents = job.request.gradient * len(job.request.names)
    return 8 * (1 + tangents) * (size * (_COPIES_TO_SIMULATE * rows + _STAGES) + others)


def members_that_fit(bytes_each: int, most: int, memory: float | None = None) -> int:
    """A power of 2, so that it divides into the processor's lanes."""
    if memory is None:
        limit = (devices.in_use().memory_stats() or {}).get("bytes_limit")
        memory = _SHARE_OF_A_DEVICE * limit if limit else _MEMORY_OF_A_CPU_THREAD
    return min(most, 2 ** int(np.log2(max(memory / bytes_each, 1))))


def batch_size(members: int, bytes_each: int, most: int) -> int:
    """Return the size of the batches in which the device in use takes so many members. Each size is compiled."""
    size = members_that_fit(bytes_each, most)
    return size // _SMALLER if devices.on_accelerator() and members <= size // _SMALLER else size


def in_batches(function: Callable[[np.ndarray], Named], values: np.ndarray, size: int) -> Columns:
    found = (vars(function(values[batch])) for batch in batches_of(len(values), size))
    parts = [{name: np.asarray(column) for name, column in part.items()} for part in found]
    return {name: np.concatenate([part[name] for part in parts])[: len(values)] for name in parts[0]}
