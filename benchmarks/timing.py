"""Timing that every benchmark shares. Import it before JAX, so that it can choose the cores."""

import os
import platform
import statistics
import sys
import time
from importlib.metadata import version

ALL_CORES = sorted(os.sched_getaffinity(0))


def use_cores(count):
    os.sched_setaffinity(0, ALL_CORES[:count])
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = str(count)


def seconds(function):
    begun = time.perf_counter()
    result = function()
    return time.perf_counter() - begun, result


def race(entrants, rounds=5, at_least=0.1):
    """Each entrant's best warm time, and its result. They take turns, so a busy spell slows them all."""
    results = {name: function() for name, function in entrants.items()}
    best = dict.fromkeys(entrants, float("inf"))
    for _ in range(rounds):
        for name, function in entrants.items():
            until = time.perf_counter() + at_least
            while time.perf_counter() < until:
                best[name] = min(best[name], seconds(function)[0])
    return best, results


def peak_megabytes():
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024


def header(title):
    cores = len(os.sched_getaffinity(0))
    print(f"\n{title}: Python {platform.python_version()}, jax {version('jax')}, {cores} core(s)")


def summarise(ratios):
    """Print the geometric mean and the least of each column."""
    for name, summary in {"geometric mean": statistics.geometric_mean, "least": min}.items():
        row(name, *(float(summary(column)) for column in zip(*ratios, strict=True)))


def row(*cells):
    print("| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |")
    sys.stdout.flush()
