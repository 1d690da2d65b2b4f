"""Where compiled code runs: single runs on the CPU, and batches of members on an accelerator if there is one.

On a GPU each turn of a loop of unknown length waits for the host, so only a large batch gains by it.
"""

import contextlib
import os
from collections.abc import Iterator

import jax


def in_use() -> jax.Device:
    """Return the device on which JAX would now run a function of NumPy arrays."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def cpu() -> jax.Device:
    """Return the CPU, or the device in use if `JAX_PLATFORMS` has hidden the CPU."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return in_use()


def is_accelerator(device: jax.Device) -> bool:
    return device.platform != "cpu"


def on_accelerator() -> bool:
    """Return whether the device in use wants all the members of a batch side by side."""
    return is_accelerator(in_use())


def for_sweeps() -> list[jax.Device]:
    """Return the devices that share a sweep: all local accelerators, unless the caller has chosen a default device."""
    has_choice = jax.default_device.value is None and on_accelerator()
    return jax.local_devices() if has_choice else [in_use()]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def placed_on(device: jax.Device) -> contextlib.AbstractContextManager[object]:
    """Return a context in which JAX works on this device."""
    # JAX keeps its traces by default device, so naming the one that is in use anyway would repeat them.
    return contextlib.nullcontext() if device == in_use() else jax.default_device(device)


@contextlib.contextmanager
def on_cpu() -> Iterator[None]:
    """Keep on the CPU what a single run computes outside its kernels. It also serves as a decorator."""
    with placed_on(cpu()):
        yield
