"""Running chunks on every local core and device, or on a Dask cluster."""

import concurrent.futures
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from ecojax.ensembles.chunks import Columns, Work


def _as_finished(
    submit: Callable[[int], Any], wait: Callable[[Any], Any], numbers: Iterable[int], width: int
) -> Iterator[Any]:
    """Only a few chunks are in flight, so that memory does not grow with their number."""
    waiting = iter(numbers)
    running: dict[Any, int] = {}
    while True:
        running |= {submit(number): number for number in itertools.islice(waiting, 2 * width - len(running))}
        if not running:
            return
        for future in wait(list(running)).done:
            yield running.pop(future), future.result()


def locally(work: Work, chunks: Mapping[int, np.ndarray]) -> Iterator[tuple[int, Columns]]:
    devices = jax.local_devices()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    width = max(len(devices), cores if jax.default_backend() == "cpu" else 1)

    def run(number: int) -> Columns:
        with jax.default_device(devices[number % len(devices)] if len(devices) > 1 else None):
            return work.run(chunks[number])

    def wait(futures: Any) -> Any:
        return concurrent.futures.wait(futures, return_when="FIRST_COMPLETED")

    with concurrent.futures.ThreadPoolExecutor(width) as pool:
        yield from _as_finished(lambda number: pool.submit(run, number), wait, chunks, width)


def _unpickle(data: bytes) -> Work:
    import pickle

    return pickle.loads(data)


def on_cluster(work: Work, chunks: Mapping[int, np.ndarray], client: Any) -> Iterator[tuple[int, Columns]]:
    import cloudpickle
    import distributed

    # As a task, the work is built again if its worker dies; scattered data would be lost.
    shared = client.submit(_unpickle, cloudpickle.dumps(work), pure=False)
    yield from _as_finished(
        lambda number: client.submit(Work.run, shared, chunks[number], pure=False),
        lambda futures: distributed.wait(futures, return_when="FIRST_COMPLETED"),
        chunks,
        max(sum(client.nthreads().values()), 2),
    )
