"""The verb `equilibria`."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.errors import InputError, require_count, require_known
from ecojax.core.problem import Problem
from ecojax.core.tabular import Tabular, as_table
from ecojax.simulation.adaptive import integrate_adaptively
from ecojax.simulation.kernels import kernel
from ecojax.simulation.solvers import TSIT5
from ecojax.steady.field import Field, field_of
from ecojax.steady.next_generation import infected_states, reproduction_at, uninfected_growth
from ecojax.steady.roots import Starts, all_faces, balance, find_roots, relative_step, starts_on
from ecojax.steady.stability import Equilibrium, classify, free_eigenvalues

_MOST_STATES, _MOST_FACES = 20, 2**14
_UNPRUNED_STATES = 6
_BATCH = 1024
_SAME = 1e-5
_CONTINUUM_POINTS = 4


@kernel
def survey(field: Field) -> tuple[Array, Array, Array]:
    """The conserved totals, the states' scales, and the size of the rates."""
    slopes = jnp.nan_to_num(jax.jacfwd(field.rates)(field.probes(1)[0]), posinf=0, neginf=0)
    return field.conserved(), field.scales(), jnp.max(jnp.abs(jnp.diag(slopes)))


@kernel
def _invariant(field: Field, faces: Array) -> Array:
    x, none = field.probes(1)[0], jnp.zeros((0, faces.shape[1]))
    return jax.vmap(lambda face: jnp.all(face | (balance(field, none, face, x) == 0)))(faces)


_find = kernel(find_roots)


@kernel
def _linearise(field: Field, conserved: Array, x: Array) -> tuple[Array, ...]:
    """The Jacobian; the same after one more Newton step, which shows how sure it is; and R0."""
    step, _ = relative_step(lambda y: balance(field, conserved, x > 0, y), jnp.where(x > 0, x, 1))
    both = jax.vmap(jax.jacfwd(field.rates))(x * jnp.stack([1 + 0 * step, 1 + step]))
    infected, number = infected_states(field.problem), jnp.array(jnp.nan)
    if infected.any():
        stable, _ = uninfected_growth(field, conserved, x)
        number = jnp.where(stable & ~x[infected].any(), reproduction_at(field, x), jnp.nan)
    return both[0], both[1], number


def _faces(field: Field) -> np.ndarray:
    size = len(field.problem.initial)
    if size > _MOST_STATES:
        raise InputError(f"The search for equilibria takes at most {_MOST_STATES} states, and this model has {size}.")
    faces = all_faces(size)
    # On a face that the flow leaves, an equilibrium needs a coincidence. Small models can afford to look.
    faces = faces if size <= _UNPRUNED_STATES else faces[_invariant(field, faces)]
    if len(faces) > _MOST_FACES:
        raise InputError(f"{len(faces)} sets of states could persist together; the search takes at most {_MOST_FACES}.")
    return faces


def _distinct(roots: np.ndarray) -> list[np.ndarray]:
    kept = []
    while len(roots):
        kept.append(roots[0])
        roots = roots[(np.abs(roots - roots[0]) > _SAME * roots[0]).any(axis=1)]
    return kept


def search(field: Field, starts: int | None = None) -> list[Equilibrium]:
    conserved, scales, pace = survey(field)
    faces = _faces(field)
    count = int(np.clip(2 * _BATCH // len(faces), 24, 256)) if starts is None else require_count("starts", starts)
    everywhere = starts_on(faces, count)
    total = len(everywhere.present)
    batches = (np.arange(begin, begin + _BATCH).clip(max=total - 1) for begin in range(0, total, _BATCH))
    ends = [_find(field, conserved, Starts(*(part[batch] for part in everywhere))) for batch in batches]
    roots, found = (np.concatenate(parts)[:total] for parts in zip(*ends, strict=True))
    results: list[Equilibrium] = []
    # Larger faces come first, so that the edge of a continuum is known for what it is.
    for i in np.argsort(-faces.sum(axis=1), kind="stable"):
        own = roots[i * count : (i + 1) * count][found[i * count : (i + 1) * count]]
        own = _distinct(own[np.argsort(np.linalg.norm(own - scales, axis=1), kind="stable")])
        results += _described(field, conserved, pace, own, results)
    return sorted(results, key=lambda e: (len(e.present), [-v for v in vars(e.state).values()]))


def _described(
    field: Field, conserved: Any, pace: float, roots: list[np.ndarray], larger: list[Equilibrium]
) -> list[Equilibrium]:
    """The equilibria of one face. Many distinct roots with singular Jacobians are one continuum."""
    described, singular = [], 0
    for x in roots:
        jacobian, nudged, number = _linearise(field, conserved, x)
        rates = free_eigenvalues(jacobian, conserved)
        blur = 100 * np.nan_to_num(
            np.abs(np.sort(rates.real) - np.sort(free_eigenvalues(nudged, conserved).real)).max(initial=0)
        )
        flat = bool((np.abs(rates) <= 1e-7 * max(np.abs(rates).max(initial=0), 1e-6 * pace)).any())
        singular += flat
        continuum = flat and len(roots) >= _CONTINUUM_POINTS
        equilibrium = classify(tuple(field.problem.initial), x, jacobian, conserved, pace, blur, continuum)
        on_an_edge = flat and any(e.type == "continuum" and set(equilibrium.present) < set(e.present) for e in larger)
        if not (on_an_edge or (continuum and singular > 1)):
            described.append(dataclasses.replace(equilibrium, R0=None if np.isnan(number) else float(number)))
    return described


@dataclasses.dataclass(frozen=True, repr=False)
class Equilibria(Tabular, Sequence[Equilibrium]):
    """What `equilibria` returns: a sequence, with those of fewest states first.

    Each has `state`, `present`, `stable` (None where the eigenvalues cannot decide), `type`,
    `jacobian`, `eigenvalues`, `coefficients`, `hurwitz` and `R0`. A continuum is given by one of its points.
    """

    _found: tuple[Equilibrium, ...]
    _field: Field
    _title: str

    def __getitem__(self, index: Any) -> Any:
        return self._found[index]

    def __len__(self) -> int:
        return len(self._found)

    def __iter__(self) -> Iterator[Equilibrium]:
        return iter(self._found)

    def to_pandas(self) -> Any:
        """One row for each equilibrium."""
        import pandas as pd

        rows = [
            {**vars(e.state), "type": e.type, "largest real part": e.eigenvalues.real.max(), "R0": e.R0} for e in self
        ]
        return pd.DataFrame(rows).dropna(axis=1, how="all").rename_axis("equilibrium")

    def __repr__(self) -> str:
        return as_table(self.to_pandas().rename_axis(None)) if self else "No non-negative equilibrium was found."

    def plot(self, *states: str) -> Any:
        """A phase portrait in two or three states (by default the first), with the equilibria marked."""
        from ecojax.plots.phases import draw_portrait

        names = list(self._field.problem.initial)
        states = states or tuple(names[:3])
        require_known("state", states, names)
        if len(states) not in (2, 3):
            raise InputError("A phase portrait needs two or three states.")
        points = np.array([list(vars(e.state).values()) for e in self]).reshape(-1, len(names))
        sizes = np.where(points.any(axis=0), points.max(axis=0, initial=0), survey(self._field)[1])
        origins = sizes * np.random.default_rng(0).uniform(0.05, 1.1, (12 if len(states) == 2 else 6, len(names)))
        rates = np.abs(np.concatenate([[], *(e.eigenvalues for e in self)]))
        span = 40 / np.median(rates[rates > 0]) if (rates > 0).any() else 10.0
        shown = [names.index(name) for name in states]
        paths = [orbit(self._field, x, span * np.linspace(0, 1, 1500) ** 1.5)[:, shown] for x in origins]
        return draw_portrait(states, paths, points[:, shown], [e.stable for e in self], self._title)


@kernel
def orbit(field: Field, x: Array, times: Array) -> Array:
    """The states at `times`, from `x`; NaN after a failure."""
    term: Any = diffrax.ODETerm(lambda t, y, _: field.rates(y))
    floor = jnp.full(x.size, jnp.finfo(float).tiny ** 0.3) + 1e-9 * (x == 0) * field.scales()
    return integrate_adaptively(TSIT5, term, x, times, times.size - 1, lambda k: lambda t: t, 1e-7, floor, None).values


def equilibria(problem: Problem, *, average: bool | float = False, starts: int | None = None) -> Equilibria:
    """Search for every non-negative equilibrium, with the controls at 0 unless they are held constant.

    Args:
        problem: one whose rates do not depend on time.
        average: for a model that does, use its mean over this length of time, or with True over the horizon.
        starts: Newton starts on each face of the orthant. The default is 24 to 256, by the number of faces.
    """
    field = field_of(problem, average, "The search for equilibria")
    return Equilibria(tuple(search(field, starts)), field, problem.title)
