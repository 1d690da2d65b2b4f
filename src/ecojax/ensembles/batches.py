"""How many members one compiled call takes, so that they fit in the device's memory."""

from collections.abc import Callable

import jax
import numpy as np

from ecojax.core.named import Named
from ecojax.core.readings import constraint_names, controls_of, states_of
from ecojax.ensembles.job import Job
from ecojax.simulation.choose import dynamics_of
from ecojax.simulation.lanes import batches_of

Columns = dict[str, np.ndarray]
PEAK_WATCHES = 512
_MEMORY_OF_A_CPU_THREAD = 2**30
# XLA's allocator, and results on their way to the host, need the rest.
_SHARE_OF_A_DEVICE = 0.25
# How many copies of its arrays over time a member needs. The tests hold these against XLA's own count.
_COPIES_TO_SIMULATE, _COPIES_TO_OPTIMISE = 8, 32
_STAGES = 64


def most_members() -> tuple[int, int]:
    """With memory to spare: by fixed steps, and by loops whose length differs between members."""
    return (2048, 8) if jax.default_backend() == "cpu" else (2**17, 1024)


def bytes_of_a_member(job: Job, rows: int, optimize: bool = False, stiff: bool = False) -> int:
    """An upper estimate, for a member that keeps its states at `rows` times."""
    dynamics = dynamics_of(job.problem)
    problem, states = job.problem, states_of(job.problem).size
    size = dynamics.size + 1 + len(constraint_names(problem)) + 2 * controls_of(problem).size
    # An implicit step, and a Newton step of the optimiser, hold matrices over the ODE states.
    matrices = (stiff or optimize) * _STAGES * (states + 1) ** 2
    # A contact matrix may be computed from what is varied.
    matrices += states**2 * bool(problem._groups.arrays)
    if optimize:
        return 8 * (size * (_COPIES_TO_OPTIMISE * rows + 4 * dynamics.depth) + matrices + 2**14)
    return (
        8
        * (1 + job.request.gradient * len(job.request.names))
        * (size * (_COPIES_TO_SIMULATE * rows + _STAGES) + matrices)
    )


def members_that_fit(bytes_each: int, most: int, memory: float | None = None) -> int:
    """A power of 2, so that it divides into the processor's lanes."""
    if memory is None:
        limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
        memory = _SHARE_OF_A_DEVICE * limit if limit else _MEMORY_OF_A_CPU_THREAD
    return min(most, 2 ** int(np.log2(max(memory / bytes_each, 1))))


def in_batches(function: Callable[[np.ndarray], Named], values: np.ndarray, size: int) -> Columns:
    found = (vars(function(values[batch])) for batch in batches_of(len(values), size))
    parts = [{name: np.asarray(column) for name, column in part.items()} for part in found]
    return {name: np.concatenate([part[name] for part in parts])[: len(values)] for name in parts[0]}
