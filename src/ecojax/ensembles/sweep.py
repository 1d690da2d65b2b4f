"""The verbs `sweep` and `open_sweep`."""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np

from ecojax.core.capabilities import DERIVATIVES, ELASTICITIES, OWN_OUTPUTS, SWEEP_PATHS, require
from ecojax.core.errors import InputError, require_between, require_count, require_known
from ecojax.core.groups import split_entry
from ecojax.core.options import either, option
from ecojax.core.problem import Problem, require_problem, starts_late
from ecojax.core.readings import has_free_horizon
from ecojax.core.stamping import untitled
from ecojax.core.status import status_names
from ecojax.core.values import Frozen
from ecojax.core.version import __version__
from ecojax.ensembles import spread
from ecojax.ensembles.batches import Columns, usual_chunk
from ecojax.ensembles.chunks import Work
from ecojax.ensembles.design import Members, choose_members, corners_of
from ecojax.ensembles.identity import identity_of, reads_outside_arrays
from ecojax.ensembles.job import ELASTICITY, Job, Request, stamp_of_outputs
from ecojax.ensembles.noisy import PATHS_OF_A_MEMBER, NoisyMembers
from ecojax.ensembles.results import Results
from ecojax.ensembles.shared import with_shared_breakpoints
from ecojax.ensembles.store import FORMAT, Store
from ecojax.runtime import devices
from ecojax.runtime.kernels import fresh_casts
from ecojax.simulation.noisy.sampling import Sampling, require_no_sampling
from ecojax.simulation.noisy.simulate import AbstractPolicy, require_paths
from ecojax.steady.demography import population_of
from ecojax.steady.examination import field_of
from ecojax.steady.next_generation import NO_HOSTS
from ecojax.structure.controls import GivenControls, require_undelayed_rules
from ecojax.structure.noise import ignoring_noise, without_noise
from ecojax.systems.choose import is_age_structured, series_of
from ecojax.tracing.jaxprs import without_addresses

if TYPE_CHECKING:
    import distributed
    import xarray as xr

_OUTPUTS = ("cost", "final", "peak", "trajectories", "elasticities", "R0")
_RESERVED = ("member", "time", "status", "error", "ok", "code", "cost", "baseline_cost", "R0", "disease_free")
_SEVERAL = " (the largest R0 of several)"


def sweep(
    problem: Problem,
    vary: Any,
    *,
    samples: int | None = None,
    design: Literal["sobol", "latin", "grid", "saltelli"] = "sobol",
    seed: int = 0,
    optimize: bool = False,
    starts: int = 4,
    gradient: bool = False,
    controls: object = None,
    outputs: Sequence[str | Mapping[str, Any]] = ("cost", "final", "peak"),
    times: int = 51,
    tolerance: float | None = None,
    precision: Literal["float64", "float32"] = "float64",
    out: str | os.PathLike[str] | None = None,
    client: "distributed.Client | None" = None,
    chunk: int | None = None,
    progress: bool | None = None,
    paths: int | None = None,
) -> "xr.Dataset":
    """Simulate, differentiate or optimise every member of an ensemble. Returns an xarray dataset.

    The dataset has a `status` for each member, and NaN for the outputs of one that failed. Its
    `.ecojax` accessor gives plots and global sensitivities.

    Args:
        problem: the problem that the members vary.
        vary: by name, a tuple `(low, high)`, a SciPy distribution, or a list of values (which
            makes a grid); or a data frame with a row for each member; or the result of `fit`.
        samples: the number of members (1024). On a grid, the number of values of each range (21).
            For "saltelli", the base count: there are `samples * (names + 2)` members.
        design: how to sample. Sobol indices need "saltelli".
        seed: the random seed of the sample, and of any paths.
        optimize: solve each member's control problem. Each chosen constant is then an output, `chosen_NAME`.
        starts: for each member: the central member's optimum, then others as in `solve`.
        gradient: add `dcost_dNAME`, the derivative of the simulated cost in each varied name.
        controls: for simulations, in any form that `simulate` takes.
        outputs: any of "cost"; "final" and "peak" (`final_STATE`, `peak_STATE`); "trajectories"
            (`curve_STATE`); "elasticities" (`elasticity_NAME`, of the cost or the optimal cost in every parameter,
            weight and initial value); "R0" (with `disease_free`, the states present where it is taken); and
            dicts of functions `(time, x, p)` of whole trajectories. Groups are dimensions of the outputs.
        times: how many even times trajectories have.
        tolerance: the relative error allowed in each member: 1e-5, or 1e-4 with `optimize`, or 1e-3 in float32
            or with noise.
        precision: "float64", or "float32" for arithmetic with fewer digits.
        out: a folder to keep finished chunks in. Running the same sweep again resumes it.
        client: a `dask.distributed.Client` to run the chunks on.
        chunk: members in a chunk. No result depends on it.
        progress: whether to show a bar. By default there is one on a terminal.
        paths: with noise, how many each member follows: 1024. Its outputs are means, and the cost has a
            `standard_error`.
    """
    require_problem(problem, "optimised sweep" if optimize else "sweep")
    require_known("precision", [precision], ("float64", "float32"))
    if optimize and (gradient or controls is not None):
        raise InputError(
            f"With {option('optimize')} the controls are chosen for each member, so it takes no "
            f"{either('controls or ')}{option('gradient')}."
        )
    members = choose_members(problem, vary, samples, design, seed)
    for name in members.names if optimize else ():
        if {name, split_entry(name)[0]} & set(problem.choose):
            raise InputError(f"'{name}' is chosen for each member, so it cannot be varied too. Take it out of choose.")
    float64 = precision == "float64" and jax.config.read("jax_enable_x64")
    has_paths = bool(problem._noise) or isinstance(controls, AbstractPolicy)
    default = 1e-3 if has_paths or not float64 else 1e-4 if optimize else 1e-5
    tolerance = require_between(
        "tolerance", default if tolerance is None else tolerance, 1e-10 if float64 else 1e-4, 0.1
    )
    policy, plain = controls if isinstance(controls, AbstractPolicy) else None, without_noise(problem)
    request = _request(plain, members, outputs, gradient)
    job, noisy = _job(untitled(plain), request, None if policy else controls, times, tolerance), None
    if has_paths:
        require_paths(problem, SWEEP_PATHS, precision=None if precision == "float64" else precision)
        require(problem, SWEEP_PATHS, {DERIVATIVES: gradient or request.has_elasticities, OWN_OUTPUTS: request.custom})
        sampling = Sampling.of(PATHS_OF_A_MEMBER if paths is None else paths, seed, tolerance)
        noisy = NoisyMembers(untitled(problem), policy, sampling)
        if "R0" in request.outputs:
            ignoring_noise(problem, "R0")
    else:
        require_no_sampling(paths=paths)
    require(problem, "optimised sweep" if optimize else "sweep", {ELASTICITIES: job.request.has_elasticities})
    if not float64 and jax.config.read("jax_enable_x64"):
        # The search for R0 needs the digits, and so does a time that is large beside the horizon.
        corners = (problem.replace(**dict(zip(members.names, row, strict=True))) for row in corners_of(members.values))
        float64 = "R0" in job.request.outputs or (problem.start != 0 and any(map(starts_late, corners)))
    require_count("starts", starts, most=1000)
    other_precision = float64 != jax.config.read("jax_enable_x64")
    stepped, alike = (job, False) if has_paths else with_shared_breakpoints(job, members.values, optimize)
    # R0, and a solve of its own for each member, run on the CPU and take most of the time. They need all its cores.
    is_serial = not alike if optimize else "R0" in job.request.outputs
    shared_by = [devices.cpu()] if is_serial else devices.for_sweeps()
    with devices.placed_on(shared_by[0]):
        size = require_count("chunk", usual_chunk(job, optimize or has_paths) if chunk is None else chunk)
    header = _header(problem, job, members, seed, optimize, precision) | dict(chunk=size, starts=starts)
    header |= {} if noisy is None else dict(noise=noisy.identity())
    store = None if out is None else Store(out)
    if store is not None:
        header = store.begin(header | identity_of(job, members.values))

    chunks = dict(enumerate(np.split(members.values, range(header["chunk"], len(members.values), header["chunk"]))))
    todo = {number: values for number, values in chunks.items() if store is None or not store.path(number).exists()}
    results = Results(header)
    for number in chunks.keys() - todo.keys():
        results.add(number, store.read(number))  # type: ignore[union-attr]

    def finished() -> Iterator[tuple[int, Columns]]:
        run = spread.locally(job, shared_by) if client is None else spread.on_cluster(stepped, client)
        with fresh_casts(other_precision and reads_outside_arrays(job)):
            with devices.placed_on(shared_by[0]):
                work = Work(stepped, optimize, float64, starts, alike, noisy).tuned(members.values)
            yield from run(work, todo)

    for number, found in _with_progress(finished(), len(todo), progress) if todo else ():
        found = dict(zip(members.names, chunks[number].T, strict=True)) | found
        found["status"] = found.pop("code")
        if "R0" in job.request.outputs and not is_age_structured(problem):
            found["disease_free"] = _disease_free_names(problem, found["disease_free"])
        if store is not None:
            store.write(number, found | dict(status=status_names(found["status"])))
        results.add(number, found)
    dataset = results.dataset()
    if dataset.attrs["failed"]:
        warnings.warn(
            f"{dataset.attrs['failed']} of {header['members']} members failed." + either(" See .ecojax.failures()."),
            stacklevel=2,
        )
    if "R0" in job.request.outputs and (lacking := int(dataset.R0.isnull().sum())):
        warnings.warn(f"{lacking} members have no R0, since they have no stable state without infection.", stacklevel=2)
    if "disease_free" in dataset and len(kinds := set(dataset.disease_free.values) - {""}) > 1:
        warnings.warn(
            f"The members' R0 belong to different disease-free states, with these present: {'; '.join(sorted(kinds))}."
            + either(" See the output disease_free."),
            stacklevel=2,
        )
    elif "disease_free" in dataset and any(kind.endswith(_SEVERAL) for kind in kinds):
        warnings.warn("Several disease-free states are stable, and each member's R0 is the largest.", stacklevel=2)
    elif "disease_free" in dataset and kinds == {"none"} and (dataset.R0 == 0).any():
        warnings.warn(NO_HOSTS, stacklevel=2)
    return dataset


def _disease_free_names(problem: Problem, flags: np.ndarray) -> np.ndarray:
    """Name each member's disease-free state, from flags: the states present, if there are several, if R0 exists."""

    def words(row: np.ndarray) -> str:
        present = ", ".join(name for name, there in zip(problem.initial, row, strict=False) if there)
        return (present or "none") + _SEVERAL * bool(row[-2]) if row[-1] else ""

    kinds, places = np.unique(flags, axis=0, return_inverse=True)
    return np.array([words(row) for row in kinds])[places.ravel()]


def open_sweep(folder: str | os.PathLike[str]) -> "xr.Dataset":
    """Return the dataset of a finished sweep that was stored with `out`, or of a file that its `to_netcdf` wrote."""
    if os.path.isfile(folder):
        from ecojax.ensembles import accessor, netcdf  # noqa: F401  (the first registers `.ecojax`)

        return netcdf.load(folder)
    store = Store(folder)
    results = Results(header := store.header())
    for number in range(-(-header["members"] // header["chunk"])):
        results.add(number, store.read(number))
    return results.dataset()


def _request(problem: Problem, members: Members, outputs: Iterable[str | Mapping[str, Any]], gradient: bool) -> Request:
    outputs = [outputs] if isinstance(outputs, str | Mapping) else list(outputs)
    named = tuple(output for output in outputs if not isinstance(output, Mapping))
    custom = {name: Frozen(f) for output in outputs if isinstance(output, Mapping) for name, f in output.items()}
    require_known("output", named, _OUTPUTS)
    if not (named or custom):
        raise InputError(f"Ask for at least one output: {', '.join(_OUTPUTS)}.")
    for values in corners_of(members.values) if "R0" in named else ():
        corner = untitled(problem).replace(**dict(zip(members.names, values, strict=True)))
        population_of(corner, "R0") if is_age_structured(problem) else field_of(corner, False, "R0")
    taken = {
        *_RESERVED,
        *(ELASTICITY + name for name in problem.values if "elasticities" in named),
        *(f"{kind}_{name}" for kind in ("final", "peak", "curve") for name in series_of(problem).names),
    }
    for name in [*members.names, *custom]:
        if (name in taken and (name not in ("R0", "disease_free") or "R0" in named)) or (
            name in custom and name in members.names
        ):
            raise InputError(f"'{name}' is also the name of one of the sweep's results. Rename it.")
    return Request(members.names, named, tuple(custom.items()), gradient)


def _job(problem: Problem, request: Request, controls: object, times: int, tolerance: float) -> Job:
    require_undelayed_rules(problem, given := GivenControls(problem, controls))
    reported = np.linspace(0, 1, require_count("times", times, 2, 10**5) if request.needs_curves else 2)
    stamp = stamp_of_outputs(problem, request, reported)
    return Job(problem, request, given, reported, np.arange(reported.size), np.float64(tolerance), stamp)


def _header(problem: Problem, job: Job, members: Members, seed: int, optimize: bool, precision: str) -> dict[str, Any]:
    fractions, same_times = (
        job.nodes[job.reported],
        not has_free_horizon(problem) and "horizon" not in members.names,
    )
    same_times &= not callable(problem.horizon)
    groups, taken = problem._groups, [*_RESERVED, *members.names, *(name for name, _ in job.request.custom)]
    named = (*problem.initial, *problem.bounds, *(problem.values if job.request.has_elasticities else ()))
    arrays = {name: own for name in named if (own := groups.dimensions(name, taken))}
    optional = {key: value for key, value in dict(groups=arrays, labels=problem.labels).items() if value}
    return optional | dict(
        format=FORMAT,
        ecojax=__version__,
        title=problem.title,
        problem=without_addresses(repr(problem)).splitlines()[1:],
        series=list(dict.fromkeys([*series_of(problem).names, *problem.bounds])),
        states=list(problem.initial),
        varied=list(members.names),
        design=members.design,
        shape=list(members.shape),
        members=len(members.values),
        seed=seed,
        options=dict(
            optimize=optimize,
            gradient=job.request.gradient,
            tolerance=float(job.tolerance),
            precision=precision,
        ),
        outputs=[*job.request.outputs, *(name for name, _ in job.request.custom)],
        time=(problem.start + problem.horizon * fractions if same_times else fractions).tolist(),
        time_label="time" if same_times else "fraction of the horizon",
    )


def _with_progress(
    items: Iterable[tuple[int, Columns]], total: int, progress: bool | None
) -> Iterable[tuple[int, Columns]]:
    if not (sys.stderr.isatty() or "ipykernel" in sys.modules if progress is None else progress):
        return items
    from rich.console import Console
    from rich.progress import track

    return track(items, "Sweeping", total, console=Console(stderr=True), transient=True)
