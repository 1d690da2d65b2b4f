"""The sweep of rebelo2022/seasonal that ensembles.py and gpu.py time, and its peers."""

import ctypes
import functools
import math
import subprocess
import tempfile
from pathlib import Path

import ecojax as ej
from ecojax.core.stamping import untitled
from ecojax.ensembles import evaluate
from ecojax.ensembles.job import Request
from ecojax.ensembles.sweep import _job
from ecojax.runtime.lanes import in_lanes
from ecojax.runtime.xla import compiler_options

import diffrax  # isort: skip  (importing ecojax must come first)
import jax  # isort: skip
import numpy as np  # isort: skip
from scipy.integrate import solve_ivp  # isort: skip

PROBLEM, VARY = ej.load("rebelo2022/seasonal"), dict(alpha=(0.2, 0.4), r0=(1.5, 2.5))
START, STEPS = [9.73862, 4.87921, 5.54317, 0], 200


def sweep(samples, **options):
    return ej.sweep(PROBLEM, VARY, samples=samples, outputs=["cost"], **options)


def rates(t, y, alpha, r0, cos):
    S, I, Z, _ = y
    infection, healthy, infected = alpha * S * I, 0.04 * S * Z / (0.21 + S), 0.5 * I * Z
    growth = r0 * (1 + 0.3 * cos(math.pi * t / 2 + math.pi)) * S * (1 - (S + I) / 50)
    return (
        growth - infection - healthy,
        infection - infected - 0.15 * I,
        0.5 * healthy + 0.15 * infected - Z * (0.21 + 0.11 * Z),
        S + I,
    )


def by_kernel(values):
    """A function that takes ecojax's fixed steps, on members that are on the device already."""
    job = _job(untitled(PROBLEM), Request(tuple(VARY), ("cost",), (), False), None, 2, 1e-5)
    arguments = jax.device_put((job, values, float(STEPS)))

    @functools.partial(jax.jit, compiler_options=compiler_options(wide=True, draft=False))
    def march(job, values, steps):
        return in_lanes(lambda block: evaluate.march(job, block, steps)[1], values, len(values))

    return lambda: march(*arguments).block_until_ready()


@functools.cache
def compiled(source, *command, links=()):
    with tempfile.TemporaryDirectory() as folder:
        files = Path(__file__).with_name(source), "-o", f"{folder}/own.so"
        subprocess.run([*command, "-shared", *files, *links], check=True)
        return ctypes.CDLL(f"{folder}/own.so")


def _call(library, values):
    shared = [value for name, value in PROBLEM.values.items() if name not in (*VARY, *PROBLEM.initial)]
    arrays = [np.array(array, values.dtype) for array in ([*shared, 0, 0], *values.T, np.zeros(len(values)))]
    library.costs.restype = ctypes.c_double
    counts = ctypes.c_long(len(values)), ctypes.c_long(STEPS)
    return lambda: (library.costs(*counts, *(ctypes.c_void_p(a.ctypes.data) for a in arrays)), arrays[-1])


def in_c(values):
    flags = ["-O3", "-march=native", "-mprefer-vector-width=512", "-fPIC"]
    run = _call(compiled("seasonal.c", "gcc", *flags), values)
    return lambda: run()[1]


def in_cuda(values):
    """The seconds that the kernel takes on the GPU's own clock, and the costs."""
    real = "-Dreal=float" if values.dtype == np.float32 else "-Dreal=double"
    time, costs = _call(compiled("seasonal.cu", "nvcc", "-O3", "-arch=native", "-Xcompiler=-fPIC", real), values)()
    if time < 0:
        raise RuntimeError(f"The CUDA kernel failed with the error {-time:.0f}.")
    return time, costs


def by_scipy(values, rtol):
    return np.array(
        [solve_ivp(rates, (0, 9), START, args=(*row, math.cos), rtol=rtol, atol=1e-12).y[3, -1] for row in values]
    )


@jax.jit
@jax.vmap
def by_diffeqsolve(values):
    term = diffrax.ODETerm(lambda t, y, _: jax.numpy.stack(rates(t, y, *values, jax.numpy.cos)))
    controller = diffrax.PIDController(1e-6 if jax.enable_x64.value else 1e-5, 1e-12)
    return diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, 9, None, jax.numpy.array(START), stepsize_controller=controller
    ).ys[0, 3]
