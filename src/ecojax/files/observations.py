"""The `[observations]` and `[priors]` of a model file."""

from typing import Any

from ecojax.core.errors import InputError, located, require_known
from ecojax.core.groups import split_entry
from ecojax.core.observation import Observation, as_priors
from ecojax.expressions.distributions import parse_distribution
from ecojax.files.entries import Entries, table

_KEYS = ("value", "incidence", "cumulative", "errors", "scatter")


def read_observations(document: dict[str, Any], entries: Entries) -> dict[str, Observation]:
    found = {}
    for column, lines in table(document, "observations").items():
        with located(f"[observations] {column}"):
            if not isinstance(lines, dict) or not all(isinstance(text, str) for text in lines.values()):
                raise InputError('write it as { value = "I" }, with each entry in quotes.')
            require_known("key", lines, _KEYS)
            found[column] = one = Observation(**lines)
            entries.formula(one._kind, entries.tree(one._kind, one._quantity, list(entries.groups.indices.values())))
            if one.scatter is not None:
                require_known("parameter", [name := split_entry(one.scatter)[0]], entries.parameters)
                entries.used.add(name)
    return found


def read_priors(document: dict[str, Any], entries: Entries) -> dict[str, str]:
    with located("[priors]"):
        priors = dict(as_priors(table(document, "priors")))
        names = [split_entry(name)[0] for name in priors]
        require_known("parameter or initial value", names, [*entries.parameters, *entries.states])
    for name, text in priors.items():
        with located(place := f"[priors] {name}"):
            _, *arguments = parse_distribution(text, entries.vocabulary, entries.definitions)
        for formula in arguments:
            entries.formula(place, formula.trees, ("states", "controls", "t"))
    return priors
