"""The search for equilibria: Newton's method from scattered starts, checked against simulations."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.errors import require_count
from ecojax.core.options import option
from ecojax.runtime.kernels import kernel
from ecojax.runtime.lanes import batches_of
from ecojax.runtime.xla import drafts
from ecojax.steady.conservation import conserved_totals, sampled_rates
from ecojax.steady.faces import faces_to_search
from ecojax.steady.field import Field
from ecojax.steady.roots import SAME, Starts, equations_on, find_roots, relative_step, starts_on
from ecojax.steady.runs import iterates, settle
from ecojax.steady.stability import as_growth, free_eigenvalues

# How many starts a search takes in all, and the fewest and most on one face. Integrating a period is costly.
_STARTS, _STARTS_IF_PERIODIC = (2048, 24, 256), (192, 16, 48)
# Two singular roots on one face may be a fold or a pitchfork. This many are a continuum.
_CONTINUUM_POINTS = 4
# The share of its scale, or of the largest state, below which a state may be on its way to zero.
_TRACE = 1e-7
Arrays = TypeVar("Arrays", bound=tuple[np.ndarray | Array, ...])


class _Budget(NamedTuple):
    """How many simulations to run, and how many Newton starts and simulations one call takes."""

    random_runs: int
    most_runs: int
    starts_at_once: int
    runs_at_once: int


_THOROUGH, _PERIODIC, _PARTIAL = _Budget(6, 400, 256, 4), _Budget(4, 60, 1, 1), _Budget(2, 12, 1, 1)
_STARTS_IF_PARTIAL = 6
PARTIAL = (
    "The list may be incomplete: with so many states, it holds only what simulations and a few starts lead to. "
    "Equilibria with a population in only some of its groups are the likeliest to be missing."
)
NO_PERIOD = (
    "The list may be incomplete: one period cannot be integrated from the initial values. The rates may be too stiff "
    "for so long a period, or grow without bound."
)


class Survey(NamedTuple):
    """The conserved totals, the states' scales and initial values, and the size of the rates."""

    conserved: np.ndarray
    scales: np.ndarray
    initial: np.ndarray
    pace: float


@kernel
def _survey(field: Field) -> Survey:
    # If nothing moves at all, the whole orthant is one continuum. What moves with a delay may cancel at rest.
    conserved = jnp.where(bool(field.recalled) or sampled_rates(field).any(), conserved_totals(field), 0)
    return Survey(conserved, field.scales(), field.initial(), field.pace())  # type: ignore[arg-type]


def survey(field: Field) -> Survey:
    found = _survey(field)
    # Counting those in transit would double the code of every kernel, and most models have no total to count them in.
    return found._replace(conserved=found.conserved[:0]) if field.has_delays and not found.conserved.any() else found


_find = kernel(find_roots)


@kernel
def _linearise(field: Field, conserved: Array, x: Array) -> tuple[Array, Array, Array]:
    """The Jacobian; the same after one more Newton step, which shows how sure it is; and the residual."""
    step, residual = relative_step(equations_on(field, conserved, x > 0)[0], jnp.where(x > 0, x, 1))
    both = jax.lax.map(field.linearisation, x * jnp.stack([1 + 0 * step, 1 + step]))
    return both[0], both[1], residual


def _in_batches(function: Callable[..., Arrays], size: int, *arrays: np.ndarray) -> list[np.ndarray]:
    """They are too much work for a draft."""
    total = len(arrays[0])
    with drafts(False):
        results = [function(*(array[batch] for array in arrays)) for batch in batches_of(total, size)]
    return [np.concatenate(parts)[:total] for parts in zip(*results, strict=True)]


@dataclasses.dataclass
class Root:
    """An equilibrium, not yet classified.

    Attributes:
        blur: how far the root's own error could move an eigenvalue.
        singular: whether an eigenvalue is zero.
        hits: how many of the scattered starts led to it.
        continuum: whether it stands for one.
    """

    x: np.ndarray
    jacobian: np.ndarray
    blur: float
    singular: bool
    hits: int = 0
    continuum: bool = False

    @property
    def is_doubtful(self) -> bool:
        """Whether it was found by luck or by a simulation, which suggests that others were not found at all."""
        return self.hits < 2 and not self.singular and bool(self.x.any())


class Search:
    """`roots` holds the distinct equilibria, and `caveat` says why there may be more."""

    def __init__(self, field: Field, starts: int | None = None) -> None:
        self.field, self.survey = field, survey(field)
        self._by_face: dict[bytes, list[Root]] = {}
        self._runs = 0
        self._random = np.random.default_rng(0)
        self._unpolished = False
        faces, self.is_partial = faces_to_search(field, self.survey.initial)
        is_periodic = field.kind == "periodic"
        self._budget = _PARTIAL if self.is_partial else _PERIODIC if is_periodic else _THOROUGH
        in_all, fewest, most = _STARTS_IF_PERIODIC if is_periodic else _STARTS
        usual = _STARTS_IF_PARTIAL if self.is_partial else int(np.clip(in_all // len(faces), fewest, most))
        count = usual if starts is None else starts
        scattered = starts_on(faces, require_count("starts", count))
        if is_periodic:
            self._start_compiling()
        found = self._solve_from(self.survey.scales * scattered.factors, scattered.present, hit=1)
        missed = self._follow_runs(self.origins(), found)
        # Where scattered starts fail, starts near what is known do better; and saddles lie between attractors.
        if len(nearby := self._nearby_starts(missed, count)):
            self._follow_runs([], self._solve_from(nearby, nearby > 0))
        self.roots = self._with_continua_merged()
        self.caveat = self._caveat(count)

    def _start_compiling(self) -> None:
        """Each kernel holds an integrator, and compiles while the next is traced."""
        field, conserved, x = self.field, self.survey.conserved, self.survey.scales
        with drafts(False):
            _find.expect(field, conserved, Starts(x[None] > 0, x[None]))
            settle.expect(field, x[None])
        _linearise.expect(field, conserved, x)

    def growth(self, jacobian: np.ndarray) -> np.ndarray:
        return as_growth(free_eigenvalues(jacobian, self.survey.conserved), self.field.is_map)

    def root_at(self, x: np.ndarray) -> tuple[Root, float]:
        """With its residual."""
        jacobian, nudged, residual = map(np.asarray, _linearise(self.field, self.survey.conserved, x))
        rates, moved = self.growth(jacobian), self.growth(nudged)
        blur = 100 * np.nan_to_num(np.abs(np.sort(rates.real) - np.sort(moved.real)).max(initial=0))
        zero = max(1e-7 * np.abs(rates).max(initial=0), 1e-13 * self.survey.pace, self.field.noise)
        singular = (np.abs(rates) <= zero).any()
        return Root(x, jacobian, max(blur, self.field.noise), bool(singular)), float(residual)

    def _newton(self, points: np.ndarray, present: np.ndarray) -> list[np.ndarray]:
        def find(present: np.ndarray, factors: np.ndarray) -> Any:
            return _find(self.field, self.survey.conserved, Starts(present, factors))

        return _in_batches(
            find, self._budget.starts_at_once, present, np.where(present, points / self.survey.scales, 1)
        )

    def _solve_from(self, points: np.ndarray, present: np.ndarray, hit: int = 0) -> list[Root]:
        """The new roots."""
        ends, found = self._newton(points, present)
        return self._record(ends[found], hit)

    def _record(self, ends: np.ndarray, hit: int = 0) -> list[Root]:
        new = []
        ends = ends[np.argsort(np.linalg.norm(ends - self.survey.scales, axis=1), kind="stable")]
        while len(ends):
            x, same = ends[0], (np.abs(ends - ends[0]) <= SAME * ends[0]).all(axis=1)
            ends = ends[~same]
            known = self._by_face.setdefault((x > 0).tobytes(), [])
            if any((np.abs(root.x - x) <= SAME * x).all() for root in known):
                continue
            root, residual = self.root_at(x)
            is_continuum = sum(other.singular for other in known) >= _CONTINUUM_POINTS
            if not (root.singular and is_continuum) and not self._is_illusory(root, residual):
                known.append(dataclasses.replace(root, hits=hit * int(same.sum())))
                new.append(known[-1])
        return new

    def _is_illusory(self, root: Root, residual: float) -> bool:
        """Beside a continuum, states that are too small to be felt can pass for being at rest."""
        if self.field.is_map and self._is_rounding(root):
            return True
        rounding = np.finfo(root.x.dtype).eps ** 0.75
        if root.singular and residual > rounding:
            return True
        # There the zero eigenvalue is double, and rounding splits it by far more than its own size.
        sizes = np.abs(self.growth(root.jacobian))
        traces = (root.x > 0) & (root.x < _TRACE * root.x.max())
        if not (traces.any() and (root.singular or (sizes <= 1e-4 * sizes.max(initial=0)).any())):
            return False
        without, residual = self.root_at(np.where(traces, 0, root.x))
        return without.singular and residual <= 100 * rounding

    def _is_rounding(self, root: Root) -> bool:
        """A term such as 1 - exp(-x) is a staircase where x is minute, and each stair may hold a fixed point."""
        nudge = np.where(root.x < _TRACE * self.survey.scales, 1e-4 * root.x, 0)
        if not nudge.any():
            return False
        before, after = (iterates(self.field, x, np.ones(1, dtype=int))[0] for x in (root.x, root.x + nudge))
        error = np.abs(after - before - root.jacobian @ nudge)
        return bool((error > 0.01 * (nudge + np.abs(root.jacobian) @ nudge))[nudge > 0].any())

    def origins(self) -> list[np.ndarray]:
        scales, initial = self.survey.scales, np.maximum(self.survey.initial, 0)
        scattered = scales * 10 ** self._random.uniform(-2, 1, (self._budget.random_runs, scales.size))
        # With a conserved total, any other start would settle on another level of it.
        return [initial] if self.survey.conserved.any() else [initial, initial + 1e-3 * scales, *scattered]

    def departures(self, root: Root) -> Iterator[np.ndarray]:
        """Points a little way along each unstable direction."""
        if root.singular or not np.isfinite(root.jacobian).all():
            return
        rates, ways = np.linalg.eig(root.jacobian)
        rates = as_growth(rates, self.field.is_map)
        room = np.where(root.x > 0, 0.3 * root.x, 1e-4 * self.survey.scales)
        unstable = np.flatnonzero((rates.real > 1e-10 * np.abs(rates).max()) & (rates.imag >= 0))
        unstable = unstable[np.argsort(-rates.real[unstable])[:1]] if self.is_partial else unstable
        for way in ways.T[unstable].real:
            way = way / np.max(np.abs(way) / room)
            way = np.where(np.abs(way) > 1e-9 * room, way, 0)
            yield from (x for x in (root.x + way, root.x - way) if (x >= 0).all())

    def _follow_runs(self, origins: list[np.ndarray], roots: list[Root]) -> list[Root]:
        """Simulate from the origins and away from the roots, and so on from each new one. Returns the new ones."""
        found: list[Root] = []
        most = self._budget.most_runs
        while origins := [*origins, *(x for root in roots for x in self.departures(root))][: most - self._runs]:
            self._runs += len(origins)
            points, settled = _in_batches(lambda x: settle(self.field, x), self._budget.runs_at_once, np.array(origins))
            origins, roots = [], self._polish(points, settled)
            found += roots
        return found

    def _polish(self, points: np.ndarray, settled: np.ndarray) -> list[Root]:
        """Newton's method from the points of each run, with and without the states that may be dying out."""
        scales, last = self.survey.scales, points[:, -1:]
        cuts = np.array([0, _TRACE**2, _TRACE, 1e3 * _TRACE])[:, None] * scales
        starts = np.concatenate([points, np.where(last > cuts, last, 0)], axis=1)
        flat = starts.reshape(-1, scales.size)
        distinct, places = np.unique(flat, axis=0, return_inverse=True)
        ends, found = (part[places.ravel()] for part in self._newton(distinct, distinct > 0))
        near = (np.abs(ends.reshape(starts.shape) - last) <= 0.02 * last + 1e3 * _TRACE * scales).all(axis=2)
        unexplained = settled & ~(near & found.reshape(near.shape)).any(axis=1)
        roots = self._record(ends[found])
        extra = [] if self.survey.conserved.any() else self._record(starts[unexplained, -2])
        self._unpolished |= any(not root.singular for root in extra)
        return roots + extra

    def _nearby_starts(self, missed: list[Root], count: int) -> np.ndarray:
        size = self.field.size
        isolated = [root for roots in self._by_face.values() for root in roots if not root.singular]
        stable = [root.x for root in isolated if (self.growth(root.jacobian).real < 0).all()]
        shares = np.linspace(0.02, 0.98, 5 if self.is_partial else 16)[:, None]
        between = [one + shares * (other - one) for one, other in itertools.combinations(stable[:12], 2)]
        around = [root.x * 10 ** self._random.uniform(-1, 1, (count, size)) for root in missed if not root.singular]
        return np.concatenate([np.zeros((0, size)), *between, *around])

    def _with_continua_merged(self) -> list[Root]:
        """One root stands for a continuum and its edges. Larger faces come first, so that an edge is known as one."""
        kept: list[Root] = []
        for roots in sorted(filter(None, self._by_face.values()), key=lambda roots: -np.count_nonzero(roots[0].x)):
            singular = [root for root in roots if root.singular]
            if singular and self.field.is_map:
                # Far along a continuum, the multipliers overflow.
                roots = [root for root in roots if np.isfinite(root.jacobian).all()]
            if singular and any(other.continuum and not singular[0].x[other.x == 0].any() for other in kept):
                singular = []
            elif len(singular) >= _CONTINUUM_POINTS:
                singular = [dataclasses.replace(singular[0], continuum=True)]
            kept += [root for root in roots if not root.singular] + singular
        return kept

    def _caveat(self, count: int) -> str:
        if self.field.kind == "periodic" and np.isnan(self.root_at(self.survey.scales)[1]):
            return NO_PERIOD
        if self.is_partial:
            return PARTIAL
        if self._unpolished:
            return "The list may be incomplete: Newton's method fails at a point where a simulation settles."
        rare = sum(root.is_doubtful for root in self.roots)
        if not rare:
            return ""
        return (
            f"The list may be incomplete, above all in unstable equilibria: the scattered starts all but missed {rare} "
            f"of those found. To look harder, give more {option('starts')} than {count}."
        )
