"""The numbers of a problem that can be turned, and the problem that some settings make."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import numpy as np

from ecojax.core.groups import entry_name, split_entry
from ecojax.core.model import parameters_of
from ecojax.core.problem import Problem
from ecojax.core.readings import has_free_horizon, resolve

_POSITIONS = 200


class Dial(NamedTuple):
    """One number. With no `place` it is a whole array: the value of all its entries or, if they differ, a factor.

    Attributes:
        side: 0 or 1 for the ends of a control's bounds or of a free horizon.
    """

    name: str
    side: int | None = None
    place: tuple[int, ...] = ()


@dataclasses.dataclass(frozen=True)
class Settings:
    """The dials that the user has moved, and the controls that are held off."""

    moved: Mapping[Dial, float] = dataclasses.field(default_factory=dict)
    off: frozenset[str] = frozenset()

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*(dial.name for dial in self.moved), *self.off]))


def dials_of(problem: Problem) -> dict[str, list[Dial]]:
    """Under their headings. What varies in time has none."""

    def numbers(values: Mapping[str, object]) -> list[Dial]:
        return [Dial(name) for name, value in values.items() if not (value is None or callable(value))]

    sides = (0, 1) if has_free_horizon(problem) else (None,)
    found = {
        "Parameters": numbers(parameters_of(problem.model)),
        "Weights": numbers(vars(problem.weights)),
        "Initial values": list(map(Dial, problem.initial)),
        "Bounds": [Dial(name, side) for name in problem.bounds for side in (0, 1)],
        "Horizon": [Dial("horizon", side) for side in sides if not _is_taken(problem, "horizon")],
    }
    return {heading: dials for heading, dials in found.items() if dials}


def _is_taken(problem: Problem, name: str) -> bool:
    return name in problem.values or name in problem.bounds


def _setting(problem: Problem, name: str) -> object:
    """A number, an array or a function of the parameters; or a pair of those."""
    if not _is_taken(problem, name):
        return problem.horizon
    return problem.bounds[name] if name in problem.bounds else problem.values[name]


def _own_setting(problem: Problem, dial: Dial) -> object:
    setting = _setting(problem, dial.name)
    return setting[dial.side] if isinstance(setting, tuple) and dial.side is not None else setting


def values_of(problem: Problem, dial: Dial) -> np.ndarray:
    """All those of its name and side."""
    values = np.asarray(resolve(problem, _own_setting(problem, dial)), dtype=float)
    return np.broadcast_to(values, problem._groups.shape(dial.name) or values.shape)


def is_factor(problem: Problem, dial: Dial) -> bool:
    return not dial.place and np.unique(values_of(problem, dial)).size > 1


def _is_tied(problem: Problem, dial: Dial) -> bool:
    return bool(dial.place) or callable(_own_setting(problem, dial)) or dial.name in problem._derivation.fields


def follows_others(problem: Problem, dial: Dial) -> bool:
    """Whether other dials can change its reading, so long as it has not been moved itself."""
    return _is_tied(problem, dial) and not is_factor(problem, dial)


def reading(problem: Problem, dial: Dial) -> float:
    return 1.0 if is_factor(problem, dial) else float(np.ravel(values_of(problem, dial)[dial.place])[0])


def reading_among(problem: Problem, dial: Dial, moved: Mapping[Dial, float]) -> float:
    """Return the value of one entry; or for a whole array, that of the entries that have not been set themselves."""
    values = values_of(problem, dial)
    free = (place for place in np.ndindex(values.shape) if dial._replace(place=place) not in moved)
    return float(values[dial.place or next(free, (0,) * values.ndim)])


def entry_of(problem: Problem, dial: Dial) -> str:
    indices = problem._groups.arrays.get(dial.name, ())
    return entry_name(dial.name, (index.labels[k] for index, k in zip(indices, dial.place, strict=False)))


def words_for(problem: Problem, dial: Dial) -> str:
    ends = ("lower", "upper") if dial.name in problem.bounds else ("shortest", "longest")
    return entry_of(problem, dial) + ("" if dial.side is None else f", {ends[dial.side]}")


def with_move(problem: Problem, settings: Settings, dial: Dial, value: float) -> Settings:
    """A dial that is put back is no longer moved, unless others would then move it."""
    moved = {**settings.moved, dial: value}
    if value == reading(problem, dial) and not _is_tied(problem, dial):
        del moved[dial]
    return dataclasses.replace(settings, moved=moved)


def settings_in_words(problem: Problem, settings: Settings) -> str:
    moved = (f"{words_for(problem, k)} {'=×'[is_factor(problem, k)]} {v:.6g}" for k, v in settings.moved.items())
    return "; ".join([*moved, *(f"{name} off" for name in sorted(settings.off))])


def tuned(problem: Problem, moved: Mapping[Dial, float]) -> Problem:
    """Whole arrays are set first, and single entries on top of them. A factor multiplies what the other dials give."""
    wholes: dict[str, object] = {}
    for dial, value in moved.items():
        if not dial.place:
            others = {k: v for k, v in moved.items() if k.name != dial.name}
            follows = is_factor(problem, dial) and _is_tied(problem, dial)
            given = values_of(tuned(problem, others) if follows else problem, dial)
            new = value * given if is_factor(problem, dial) else np.full(given.shape, value)
            wholes[dial.name] = _with_side(wholes.get(dial.name, _setting(problem, dial.name)), dial.side, new)
    problem = problem.replace(**wholes) if wholes else problem
    entries: dict[str, object] = {}
    for dial, value in moved.items():
        if dial.place:
            pair = None if dial.side is None else tuple(reading(problem, dial._replace(side=k)) for k in (0, 1))
            name = entry_of(problem, dial)
            entries[name] = _with_side(entries.get(name, pair), dial.side, value)
    return problem.replace(**entries) if entries else problem


def _with_side(pair: object, side: int | None, value: object) -> object:
    return tuple(value if k == side else end for k, end in enumerate(pair)) if isinstance(pair, tuple) else value


def held_off(problem: Problem, names: frozenset[str]) -> Problem:
    """Each as near to 0 as its bounds allow."""
    idle = {name: np.clip(0, *(values_of(problem, Dial(name, side)) for side in (0, 1))) for name in names}
    return problem.replace(**{name: (value, value) for name, value in idle.items()}) if names else problem


def is_given_alike(name: str, old: Problem, new: Problem) -> bool:
    """Return whether two versions of a model file give the same for a name that `replace` takes."""

    def given(problem: Problem) -> object:
        whole = split_entry(name)[0]
        return _setting(problem, whole) if _is_taken(problem, whole) else getattr(problem, whole, None)

    return bool(eqx.tree_equal(given(old), given(new)))


def carried_over(settings: Settings, old: Problem, new: Problem) -> Settings:
    """To a file that has been saved again. A value that was changed in the file wins."""
    dials = {dial for own in dials_of(new).values() for dial in own}

    def is_as_before(dial: Dial) -> bool:
        is_there = dial._replace(place=()) in dials and old._groups.entries(dial.name) == new._groups.entries(dial.name)
        return is_there and np.array_equal(values_of(old, dial), values_of(new, dial))

    return Settings({k: v for k, v in settings.moved.items() if is_as_before(k)}, settings.off & set(new.bounds))


def as_in_a_file(problem: Problem, name: str) -> object:
    """Its numbers, with a pair for each entry of a control."""
    if not isinstance(_setting(problem, name), tuple):
        return values_of(problem, Dial(name)).tolist()
    return tuple(np.stack([values_of(problem, Dial(name, side)) for side in (0, 1)], axis=-1).tolist())


def span_around(value: float, size_if_zero: float = 1.0) -> tuple[float, float, float]:
    """The ends and the step of a slider: from 0 to about twice the value, in round steps."""
    reach = 2 * abs(value) if value and math.isfinite(value) else size_if_zero
    power = 10.0 ** math.floor(math.log10(reach / _POSITIONS))
    step = power * max(factor for factor in (1, 2, 5) if factor * power <= 1.001 * reach / _POSITIONS)
    reach = step * math.ceil(reach / step - 1e-9)
    return (-reach, 0.0, step) if value < 0 else (0.0, reach, step)
