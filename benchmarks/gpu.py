"""Sweeps on the device that JAX has, beside their peers, with a sample of each answer held against the CPU's.

`gpu.py` runs each case in a process of its own, so that no crash or long compilation stops the others, and ends
within eight minutes. `gpu.py CASE ...` runs those cases with no time limit. Without a GPU the sweeps are a hundred
times smaller. The exit code is 1 if a case fails or disagrees with the CPU.
"""

import argparse
import contextlib
import functools
import os
import shutil
import subprocess
import sys
import time
import traceback
from pathlib import Path

from timing import header, row, seconds

MODELS = Path(__file__).parent.parent / "examples" / "models"
# The seconds that each case may take. The last compiles for longest, and has all that is left.
LIMITS = dict(float64=80, float32=60, contacts=50, R0=40, pulses=40, delay=45, age=40, paths=40, optimised=470)
ALL_SECONDS = 470
COLUMNS = "case", "entrant", "members", "first call, s", "warm, s", "microseconds a member", "gap from the CPU", "note"


def each_in_its_own_process():
    header("Sweeps")
    row(*COLUMNS)
    deadline, failed = time.monotonic() + ALL_SECONDS, []
    for case, limit in LIMITS.items():
        limit = min(limit, deadline - time.monotonic())
        try:
            code = subprocess.run([sys.executable, __file__, "--rows-only", case], timeout=limit).returncode
        except subprocess.TimeoutExpired:
            code = f"stopped after {limit:.0f} s"
        if code:
            print(f"{case} failed: {code}", flush=True)
            failed.append(case)
    print(f"{len(LIMITS) - len(failed)} of {len(LIMITS)} cases hold", *failed)
    return bool(failed)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(LIMITS))
parser.add_argument("--rows-only", action="store_true", help="leave out the columns' headings")
ARGUMENTS = parser.parse_args()
if not ARGUMENTS.cases:
    sys.exit(each_in_its_own_process())
if unknown := set(ARGUMENTS.cases) - set(LIMITS):
    sys.exit(f"There is no case {', '.join(unknown)}. The cases are {', '.join(LIMITS)}.")
if not ARGUMENTS.rows_only:
    row(*COLUMNS)

os.environ.setdefault("ECOJAX_CACHE", "off")

import ecojax as ej  # noqa: E402, I001  (before JAX, for float64)
import jax  # noqa: E402
import numpy as np  # noqa: E402
import seasonal  # noqa: E402

from ecojax.runtime import devices  # noqa: E402

SCALE = 1 if devices.on_accelerator() else 100
failures = []


@contextlib.contextmanager
def going_on(what):
    try:
        yield
    except Exception:
        traceback.print_exc()
        failures.append(what)


def timed(function):
    """The seconds of the first call and of the best warm one, and the result."""
    first, result = seconds(function)
    warm = [seconds(function)[0]]
    while sum(warm) < 1 and len(warm) < 5:
        warm.append(seconds(function)[0])
    return first, min(warm), result


def gap_between(found, expected):
    """The largest relative one. It is infinite if only one of them has a number."""
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    same = (found == expected) | (np.isnan(found) & np.isnan(expected))
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(np.where(same, 0, np.abs(found / expected - 1)), nan=np.inf).max())


def show(case, entrant, members, first, warm, gap, allowed, note=""):
    if gap > allowed:
        failures.append(f"{case}, {entrant}")
        note = f"DISAGREES by more than {allowed:g}. {note}"
    row(case, entrant, members, first, warm, 1e6 * warm / members, gap, note)


def spaced(members, count):
    return np.unique(np.linspace(0, members - 1, count).astype(int))


def sweeps(case, problem, vary, sizes, sample, tolerance, **options):
    """Time a sweep of each size, and then the CPU's on a sample from all of the last one's batches."""
    run = functools.partial(ej.sweep, problem, **(dict(outputs=["cost"]) | options), progress=False)
    for members in (size // SCALE for size in sizes):
        first, warm, found = timed(functools.partial(run, vary, samples=members))
        chosen = found.isel(member=spaced(members, sample // SCALE))
        table = chosen[list(vary)].reset_coords().to_dataframe()
        with devices.on_cpu():
            expected = run(table, precision="float64")
        gap = max(gap_between(chosen[name], expected[name]) for name in ("cost", "R0") if name in found)
        failures.extend([case] * bool(found.attrs["failed"]))
        # Each of the two may be off by its tolerance.
        show(case, "sweep", members, first, warm, gap, 2 * tolerance, f"{found.attrs['failed']} failed")
    with devices.on_cpu():
        # The usual chunks would leave most cores with none of so few members.
        shared = functools.partial(run, table, chunk=-(-len(table) // devices.cores()))
        again = min(seconds(shared)[0] for _ in range(3))
    lead = again / len(table) * members / warm
    show(
        case,
        f"sweep on {devices.cores()} CPU cores",
        len(table),
        "",
        again,
        0.0,
        0,
        f"{lead:.3g} times as long, at that rate",
    )


def kernels(precision, members, tolerance):
    """Time the fixed steps alone, beside the same steps in CUDA and an adaptive solver under `vmap`."""
    values = np.random.default_rng(0).uniform(*np.transpose(list(seasonal.VARY.values())), (members, 2))
    rows, values = spaced(members, 16), values.astype(precision)
    expected = seasonal.by_scipy(values[rows].astype(float), 1e-11)

    def report(entrant, first, warm, costs, note=""):
        show(precision, entrant, members, first, warm, gap_between(np.asarray(costs)[rows], expected), tolerance, note)

    with jax.enable_x64(precision == "float64"):
        first, own, costs = timed(seasonal.by_kernel(values))
        report(f"kernel, {seasonal.STEPS} steps", first, own, costs)
        if devices.on_accelerator() and shutil.which("nvcc"):
            with going_on("CUDA"):
                warm, costs = seasonal.in_cuda(values)
                report("hand-written CUDA", "", warm, costs, f"the kernel takes {own / warm:.3g} times as long")
        if members == 10**6 // SCALE:
            with going_on("diffeqsolve"):
                placed = jax.device_put(values)
                first, warm, costs = timed(lambda: seasonal.by_diffeqsolve(placed).block_until_ready())
                report("vmap of diffeqsolve", first, warm, costs, f"{warm / own:.3g} times as long as the kernel")


def plain(precision, tolerance):
    sizes = [10**4, 10**5, 10**6, 10**7]
    with going_on("sweep"):
        sweeps(precision, seasonal.PROBLEM, seasonal.VARY, sizes, 10**6, tolerance, precision=precision)
    for size in reversed(sizes):
        with going_on("kernel"):
            kernels(precision, size // SCALE, tolerance)


def contacts():
    problem, vary = ej.load(MODELS / "vaccine_by_age.toml"), dict(beta=(0.02, 0.03), gamma=(0.15, 0.25))
    for precision, tolerance in dict(float64=1e-5, float32=1e-3).items():
        with going_on(precision):
            sweeps(f"contacts, {precision}", problem, vary, [10**6], 10**5, tolerance, precision=precision)


def with_R0():
    problem = ej.load("rebelo2022/autonomous")
    sweeps("R0", problem, seasonal.VARY, [10**4], 10**4, 1e-5, outputs=["cost", "R0"])


def with_pulses():
    problem, vary = ej.load(MODELS / "sterile_males.toml"), dict(fecundity=(4, 5), release=(0, 15000))
    sweeps("pulses", problem, vary, [2**17], 10**4, 1e-5)


def with_a_delay():
    problem, vary = ej.load(MODELS / "delayed_fishery.toml"), dict(r=(1.5, 3), tau=(0.3, 0.5))
    sweeps("delay", problem, vary, [10**4], 10**4, 1e-5)


def with_noise():
    problem, paths = ej.load(Path(__file__).with_name("noisy_chain.toml")), 10**6 // SCALE
    run = functools.partial(ej.simulate, problem, paths=paths)
    first, warm, found = timed(run)
    with devices.on_cpu():
        expected = run(paths=min(paths, 2000))
    # Normal numbers are made in float32, whose last digit differs between devices.
    show("paths", "simulate", paths, first, warm, gap_between(found.costs[: expected.paths], expected.costs), 1e-4)


CASES = dict(
    float64=lambda: plain("float64", 1e-5),
    float32=lambda: plain("float32", 1e-3),
    contacts=contacts,
    R0=with_R0,
    pulses=with_pulses,
    delay=with_a_delay,
    age=lambda: sweeps("age", ej.load("yi2025"), dict(u=(0, 1)), [10**4], 10**3, 1e-5),
    paths=with_noise,
    optimised=lambda: sweeps("optimised", seasonal.PROBLEM, seasonal.VARY, [2**14], 2**11, 1e-4, optimize=True),
)

for name in ARGUMENTS.cases:
    if name == "float64":
        print(f"On {len(devices.for_sweeps())} x {devices.in_use().device_kind}", flush=True)
    with going_on(name):
        CASES[name]()
sys.exit(bool(failures))
