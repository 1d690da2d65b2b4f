"""Running chunks on every local core and device, or on a Dask cluster."""

import concurrent.futures
import contextlib
import functools
import itertools
import pickle
import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ecojax.core.errors import InputError
from ecojax.ensembles.batches import Columns
from ecojax.ensembles.chunks import Work
from ecojax.ensembles.identity import calls_lapack, proof_of, reads_outside_arrays
from ecojax.ensembles.job import Job
from ecojax.runtime import devices
from ecojax.runtime.kernels import fresh_casts

if TYPE_CHECKING:
    import distributed

Runner = Callable[[Work, Mapping[int, np.ndarray]], Iterator[tuple[int, Columns]]]
# Long enough for a cluster to replace a lost worker.
SECONDS_WITHOUT_WORKERS = 30
_unpacking = threading.Lock()


def _as_finished(
    submit: Callable[[int], Any], wait: Callable[[Any], Any], numbers: Iterable[int], width: int
) -> Iterator[tuple[int, Columns]]:
    """Yield each chunk's number and result as it ends. Only a few are in flight, which bounds the memory."""
    waiting = iter(numbers)
    running: dict[Any, int] = {}
    while True:
        running |= {submit(number): number for number in itertools.islice(waiting, 2 * width - len(running))}
        if not running:
            return
        for future in wait(list(running)).done:
            yield running.pop(future), future.result()


def _threads_for(job: Job, device: jax.Device) -> int:
    if devices.is_accelerator(device):
        # One prepares a chunk while the device runs the other's.
        return 2
    # On a CPU a batched LAPACK call waits for XLA's threads from inside one of them. Enough at once would deadlock.
    return 1 if calls_lapack(job) else devices.cores()


def locally(job: Job, shared_by: Sequence[jax.Device]) -> Runner:
    """Return a runner that gives each chunk to whichever of these devices is free."""
    free: queue.SimpleQueue[jax.Device] = queue.SimpleQueue()
    for device in list(shared_by) * _threads_for(job, shared_by[0]):
        free.put(device)
    width = free.qsize()

    def wait(futures: Any) -> Any:
        return concurrent.futures.wait(futures, return_when="FIRST_COMPLETED")

    def run(work: Work, chunks: Mapping[int, np.ndarray]) -> Iterator[tuple[int, Columns]]:
        def run_chunk(number: int) -> Columns:
            device = free.get()
            try:
                with devices.placed_on(device):
                    return work.run(chunks[number])
            finally:
                free.put(device)

        with concurrent.futures.ThreadPoolExecutor(width) as pool:
            yield from _as_finished(lambda number: pool.submit(run_chunk, number), wait, chunks, width)

    return run


@functools.lru_cache(maxsize=1)
def _unpacked(data: bytes, proof: str, float64: bool) -> Work:
    """Build the work on a Dask worker, and refuse it unless it computes what the client's does."""
    with jax.enable_x64(float64):
        work = pickle.loads(data)
        # An earlier sweep on this worker may have left its arrays in another precision, and this one may too.
        with fresh_casts(reads_outside_arrays(work.job)):
            same = proof_of(work.job) == proof
    if not same:
        raise InputError(
            "A worker's copy of the problem does not compute what the client's does. Give the workers the same "
            "versions of JAX, ecojax and your own modules, and make any value that the script changes in those "
            "modules a parameter."
        )
    return work


def _run_chunk(parcel: tuple[bytes, str, bool], values: np.ndarray) -> Columns:
    with _unpacking:
        work = _unpacked(*parcel)
    return work.run(values)


def on_cluster(job: Job, client: "distributed.Client") -> Runner:
    import cloudpickle
    import distributed

    proof, float64 = proof_of(job), jax.config.read("jax_enable_x64")

    def wait(futures: Any) -> Any:
        idle_since = time.monotonic()
        while time.monotonic() - idle_since < SECONDS_WITHOUT_WORKERS:
            with contextlib.suppress(TimeoutError):
                return distributed.wait(futures, timeout=1, return_when="FIRST_COMPLETED")
            idle_since = time.monotonic() if client.nthreads() else idle_since
        raise InputError(
            f"The Dask cluster has had no workers for {SECONDS_WITHOUT_WORKERS} seconds. Start some, and run the sweep "
            "again. If they are in a queue, call client.wait_for_workers(1) first."
        )

    def run(work: Work, chunks: Mapping[int, np.ndarray]) -> Iterator[tuple[int, Columns]]:
        # As a task, the parcel is made again if its worker dies; scattered data would be lost.
        parcel = client.submit(tuple, [cloudpickle.dumps(work), proof, float64], pure=False)
        yield from _as_finished(
            lambda number: client.submit(_run_chunk, parcel, chunks[number], pure=False),
            wait,
            chunks,
            max(sum(client.nthreads().values()), 2),
        )

    return run
