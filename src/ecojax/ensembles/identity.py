"""What tells one sweep from another with the same names and numbers: on resuming, and on a cluster."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from ecojax.core.curves import Schedule
from ecojax.core.readings import horizon_range
from ecojax.core.stamping import stamp_of
from ecojax.core.values import Table
from ecojax.core.version import __version__
from ecojax.ensembles.job import Job
from ecojax.optimization.transcription.constraints import Rows
from ecojax.runtime.kernels import compiled
from ecojax.systems.choose import system_of
from ecojax.tracing.jaxprs import digest_of
from ecojax.tracing.stamps import stamps_in

_LAPACK = {"lu", "cholesky", "triangular_solve", "qr", "geqrf", "eig", "eigh", "svd", "schur", "tridiagonal_solve"}


def _traces(job: Job) -> list[ClosedJaxpr]:
    """Of the problem's functions, the controls and the user's outputs."""
    return [stamp.trace() for stamp in (stamp_of(job.problem), *stamps_in((job.controls, job.stamp)))]


def computation_of(job: Job) -> str:
    limits = [(c.kind, [(sign, equality) for sign, _, equality in c._sides()]) for c in job.problem.constraints]
    return digest_of([_traces(job), limits])


def proof_of(job: Job) -> str:
    """The computation with all its numbers."""
    return digest_of([computation_of(job), jax.tree.leaves(job)])


def reads_outside_arrays(job: Job) -> bool:
    return any(stamp.reads_arrays for stamp in stamps_in(job))


def calls_lapack(job: Job) -> bool:
    return any(stamp.operations & _LAPACK for stamp in stamps_in(job))


def _as_first_stored(job: Job) -> Job:
    """Format 1 hashes the reported times together with those of all schedules and tables."""
    tree, kinds = (job.problem, job.controls), Schedule | Table
    pieces = [
        piece
        for piece in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kinds))
        if isinstance(piece, kinds)
    ]
    times = np.concatenate([[], *(piece._times if isinstance(piece, Schedule) else piece.points for piece in pieces)])
    jumps = (times - job.problem.start) / horizon_range(job.problem)[1]
    nodes = np.unique(np.round(np.concatenate([job.nodes, jumps[(jumps > 0) & (jumps < 1)]]), 13))
    return job._replace(nodes=nodes, reported=np.searchsorted(nodes, np.round(job.nodes, 13)))


def identity_of(job: Job, values: np.ndarray) -> dict[str, object]:
    """The entries of a stored sweep's header that a resumed one must match."""
    job = _as_first_stored(job)
    numbers = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves((job, values)))
    random = np.random.default_rng(0)
    rows = values[random.integers(len(values), size=32)]
    return dict(
        structure=[job.problem.sense, job.problem.periods],
        numbers=hashlib.sha256(numbers).hexdigest(),
        probes=np.nan_to_num(_probes(job, rows, random.uniform(size=32)), posinf=0, neginf=0).tolist(),
        computation=computation_of(job),
        traced_with=f"ecojax {__version__}, jax {jax.__version__}",
    )


@compiled
def _probes(job: Job, rows: Any, shares: Any) -> Any:
    """The user's functions at random points. Unlike their traces, these outlast a change of version."""

    def probe(row: Any, share: Any) -> Any:
        problem = job.member(row)
        system, horizon = system_of(problem), horizon_range(problem)[1]
        t, y = problem.start + share * horizon, system.initial() * (0.5 + share) + 0.1 * share
        u, limits = job.controls.vector(problem, t, system.view(t, y)) + 0.1 * share, Rows(system)
        moved = system.step(0, 1, t, t + 1e-4 * horizon, y, lambda _: u) - y
        curves = system.series(t, y) * (1 + job.nodes[job.reported, None])
        custom = job.outputs(problem, share, curves[0], curves[0], curves).values()
        parts = [
            moved[-len(problem.initial) - 1 :],
            jnp.sum(moved),
            system.rates(t, y, u),
            system.cost(t, y),
            u,
        ]
        return jnp.concatenate(
            [jnp.ravel(p) for p in (*parts, limits.watch(t, y, u), limits.at_end(t, y), *map(jnp.sum, custom))]
        )

    return jnp.nan_to_num(jax.vmap(probe)(rows, shares), posinf=0, neginf=0).sum(axis=0)
