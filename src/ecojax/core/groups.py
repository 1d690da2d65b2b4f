"""Groups such as age classes or patches, and which names are arrays over them."""

import dataclasses
import itertools
import math
import numbers
import re
from collections import Counter
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import NamedTuple

from ecojax.core.errors import InputError, require_count, require_known, suggestion

MOST_INDICES = 3
MOST_STATES, MOST_ENTRIES = 10_000, 4_000_000

# A label may be an interval, as R's cut writes it, although that holds brackets and a comma.
_INTERVAL = r"[\[(][-+.\d]+, ?(?:[-+.\d]+|[Ii]nf)[\])]"
SUBSCRIPTS = rf"\[((?:{_INTERVAL}|[^\[\]])*+)\]"
_ENTRY = re.compile(rf"\s*(\S.*?) ?{SUBSCRIPTS}\s*")
_COMMA = re.compile(rf"({_INTERVAL})|,")
_FORBIDDEN = re.compile(r"[\[\],=\"'\n]|^#|^$")


def entry_name(name: str, labels: Iterable[str]) -> str:
    return f"{name}[{inside}]" if (inside := ",".join(labels)) else name


def subscripts_in(inside: str) -> list[str]:
    parts = _COMMA.sub(lambda found: found[1] or "\n", inside.replace("\n", " ")).split("\n")
    return [part.strip().strip("'\"") for part in parts]


def split_entry(text: str) -> tuple[str, list[str]]:
    """Split text such as `C[young, old]` into its name and subscripts. A plain name has none."""
    found = _ENTRY.fullmatch(text)
    return (found[1], subscripts_in(found[2])) if found else (text, [])


def by_array(entries: Iterable[str]) -> dict[str, list[str]]:
    """Group the names of entries under the name of their array. A plain name stands alone."""
    found: dict[str, list[str]] = {}
    for entry in entries:
        found.setdefault(split_entry(entry)[0], []).append(entry)
    return found


class Index(NamedTuple):
    """A name that runs over some groups. `root` is the index that first declared them."""

    name: str
    root: str
    labels: tuple[str, ...]

    @property
    def size(self) -> int:
        return len(self.labels)

    def position(self, subscript: str) -> int:
        """Return a group's place from 0. A numeral counts from 1, unless some label is one too; `#2` always does."""
        if subscript in self.labels:
            return self.labels.index(subscript)
        counts = subscript.startswith("#") or not any(label.isdecimal() for label in self.labels)
        number = subscript.removeprefix("#")
        if counts and number.isdecimal() and len(number) < 10 and 1 <= int(number) <= self.size:
            return int(number) - 1
        raise InputError(f"'{subscript}' is not a group of '{self.root}'. {suggestion(subscript, self.labels)}")


def shape_of(indices: Iterable[Index]) -> tuple[int, ...]:
    return tuple(index.size for index in indices)


def require_size(what: str, count: int, most: int = MOST_ENTRIES) -> None:
    if count > most:
        raise InputError(f"{what} would have {count} entries, and the limit is {most}. Use fewer groups.")


@dataclasses.dataclass(frozen=True)
class Groups:
    """The indices by name, and the indices of each array."""

    indices: dict[str, Index] = dataclasses.field(default_factory=dict)
    arrays: dict[str, tuple[Index, ...]] = dataclasses.field(default_factory=dict)

    def __hash__(self) -> int:
        return hash(tuple(self.arrays))

    @classmethod
    def declared(cls, given: object) -> "Groups":
        """Build the groups from each index's labels, their count, or the name of an index over the same groups."""
        if not isinstance(given, Mapping):
            raise InputError('Give the groups by name, as in dict(age=["young", "old"]).')
        roots = {name: Index(name, name, _labels(name, v)) for name, v in given.items() if not isinstance(v, str)}
        indices = {}
        for name, value in given.items():
            if name not in roots and value not in roots:
                raise InputError(
                    f"The index '{name}' must be a list of labels, a count, or the name of an index that is one of "
                    f"those; not {value!r}."
                )
            indices[name] = roots[name if name in roots else value]._replace(name=name)
        for index in roots.values():
            if clashes := [label for label in index.labels if label in indices]:
                raise InputError(f"'{clashes[0]}' is both an index and a label of '{index.name}'. Rename one.")
        return cls(indices)

    def over(self, what: str, names: str | Sequence[str]) -> tuple[Index, ...]:
        names = [names] if isinstance(names, str) else list(names)
        require_known("index", names, self.indices)
        if len(names) > MOST_INDICES:
            raise InputError(f"{what} has {len(names)} indices, and the limit is {MOST_INDICES}.")
        indices = tuple(self.indices[name] for name in names)
        require_size(what, math.prod(shape_of(indices)))
        return indices

    def with_arrays(self, dims: Mapping[str, str | Sequence[str]]) -> "Groups":
        arrays = {name: indices for name, names in dims.items() if (indices := self.over(f"'{name}'", names))}
        whole = Groups(self.indices, self.arrays | arrays)
        require_size("The arrays together", sum(math.prod(whole.shape(name)) for name in whole.arrays))
        return whole

    def with_spare_indices(self, taken: Container[str]) -> "Groups":
        """Add the indices `i_2`, `i_3` and so on over the groups of each index `i`, which a derivative can need."""
        roots = [index for index in self.indices.values() if index.name == index.root]
        spare = (index._replace(name=f"{index.root}_{k}") for index in roots for k in range(2, 8))
        return Groups(self.indices | {i.name: i for i in spare if i.name not in taken}, self.arrays)

    def as_declared(self) -> dict[str, tuple[str, ...] | str]:
        return {name: index.labels if index.root == name else index.root for name, index in self.indices.items()}

    def shape(self, name: str) -> tuple[int, ...]:
        return shape_of(self.arrays.get(name, ()))

    def entries(self, name: str) -> list[str]:
        """List the names of an array's entries, the last index running fastest. A plain name is its one entry."""
        return entries_over(name, self.arrays.get(name, ()))

    def locate(self, text: str) -> tuple[str, tuple[int, ...]]:
        """Return the array and the place that text such as `S[old]` names. Any other text has no place."""
        name, subscripts = split_entry(text)
        if not subscripts or name not in self.arrays:
            return text, ()
        indices = self.arrays[name]
        if len(subscripts) != len(indices):
            raise InputError(f"'{text}' needs {len(indices)} of the groups' labels, as in {self.entries(name)[0]}.")
        return name, tuple(index.position(part) for index, part in zip(indices, subscripts, strict=True))

    def spelt(self, text: str) -> str:
        """Return a name or an entry as results spell it."""
        name, place = self.locate(text)
        return entry_name(name, (index.labels[k] for index, k in zip(self.arrays.get(name, ()), place, strict=False)))

    def known(self, kind: str, texts: Iterable[str], names: Iterable[str]) -> tuple[str, ...]:
        """Return the texts as results spell them, and refuse any that is not one of the names or their entries."""
        spelt = tuple(self.spelt(text) if isinstance(text, str) else text for text in texts)
        require_known(kind, (self.locate(text)[0] if isinstance(text, str) else text for text in spelt), names)
        return spelt

    def dimensions(self, name: str, taken: Iterable[str] = ()) -> dict[str, list[str]]:
        """Return the labels along each axis of an array, under distinct names, as xarray needs them."""
        found: dict[str, list[str]] = {}
        for index in self.arrays.get(name, ()):
            names = itertools.chain([index.root, index.name], (f"{index.root}_{k}" for k in itertools.count(2)))
            found[next(k for k in names if k not in found and k not in taken)] = list(index.labels)
        return found


def entries_over(name: str, indices: Sequence[Index]) -> list[str]:
    return [entry_name(name, labels) for labels in itertools.product(*(index.labels for index in indices))]


def _labels(index: str, given: object) -> tuple[str, ...]:
    if isinstance(given, numbers.Number):
        return tuple(map(str, range(1, require_count(f"The count of '{index}'", given, 1, MOST_STATES) + 1)))
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, Mapping | set) else []
    if not listed or not all(isinstance(label, str | numbers.Real) and not isinstance(label, bool) for label in listed):
        raise InputError(f'The index \'{index}\' needs a count, or a list of labels such as ["young", "old"].')
    require_size(f"The index '{index}'", len(listed), MOST_STATES)
    labels = tuple(str(label).strip() for label in listed)
    for label, count in Counter(labels).items():
        if count > 1:
            raise InputError(f"The index '{index}' has the label '{label}' twice.")
        if _FORBIDDEN.search(label) and not re.fullmatch(_INTERVAL, label):
            raise InputError(
                f"The label {label!r} of '{index}' is empty, starts with #, or holds one of [ ] , = or a quote "
                "and is no interval such as [0,5)."
            )
    return labels
