"""Claims sorted by the Hamiltonian that they are about: that between pulses, or a pulse's own."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple, cast

from ecojax.core.claims import Claims, Functions
from ecojax.core.errors import InputError, require_known
from ecojax.core.problem import Problem
from ecojax.verification.stages import Stages


class PulseClaims(NamedTuple):
    """Those about one pulse.

    Attributes:
        claims: with its jumps as their `adjoint`, and the laws of its amounts as their `controls`.
        names: for the kind and name of each verdict, "adjoint" and a costate or "control" and an amount.
    """

    pulse: int
    claims: Claims
    names: dict[tuple[str, str], tuple[str, str]]


def _jumps(problem: Problem, claims: Claims, stages: Stages) -> list[tuple[int, str, str, Functions]]:
    """Each table of them: its pulse, the kind of its verdicts, what their names begin with, and its claims."""
    names = [pulse.name for pulse in problem.pulses]
    if claims.jumps and not names:
        raise InputError(
            "There are claims on jumps, but the problem has no pulses. Those at a threshold go under its condition: "
            '[claims.jumps."x > 1"] in a model file, jumps={"x > 1": ...} in Python.'
        )
    by_pulse = all(isinstance(given, Mapping) for given in claims.jumps.values())
    recursion = claims.adjoint if stages.is_stepwise else {}
    if len(names) > 1 and (recursion or not by_pulse):
        raise InputError(
            "The problem has several pulses, so the costates just before each go under its name: "
            f'[claims.jumps."{names[0]}"] in a model file, jumps={{"{names[0]}": ...}} in Python.'
        )
    if recursion and claims.jumps:
        raise InputError("In discrete time adjoint and jumps mean the same. Keep one.")
    if recursion:
        return [(0, "adjoint", "", recursion)]
    if not by_pulse:
        return [(0, "jump", "", cast(Functions, claims.jumps))]
    require_known("pulse", claims.jumps, names)
    return [(names.index(name), "jump", f"{name},", cast(Functions, given)) for name, given in claims.jumps.items()]


def _require_a_law(problem: Problem, control: str, stages: Stages) -> None:
    if control in problem.on_off:
        raise InputError(f"'{control}' is on or off, so it has no law to check. Remove that claim.")
    if control in stages.roles.lasting:
        raise InputError(
            f"'{control}' is held from one pulse to the next, so its condition is an integral and it has no law to "
            "check. Remove that claim."
        )


def split_claims(problem: Problem, claims: Claims) -> tuple[Claims, list[PulseClaims]]:
    """The claims that no pulse has to do with, and those about each pulse that has any."""
    stages, at_pulses = Stages(problem), []
    for control in claims.controls:
        _require_a_law(problem, control, stages)
    tables = {pulse: (kind, prefix, given) for pulse, kind, prefix, given in _jumps(problem, claims, stages)}
    for k, pulse in enumerate(problem.pulses):
        kind, prefix, jumps = tables.get(k, ("", "", {}))
        require_known("costate", jumps, claims.costates.values())
        if jumps and stages.triggers[k] == "compound":
            raise InputError(
                f"verify cannot check the jumps at '{pulse.name}': its condition is not one comparison of continuous "
                "sides, so its threshold has no one normal."
            )
        laws = {name: law for name, law in claims.controls.items() if k in stages.readers(name)}
        names = {(kind, prefix + name): ("adjoint", name) for name in jumps}
        for name in laws:
            names["control", f"{pulse.name}," * (len(stages.readers(name)) > 1) + name] = "control", name
        if names:
            at_pulses.append(PulseClaims(k, dataclasses.replace(claims, adjoint=jumps, controls=laws), names))
    laws = {name: law for name, law in claims.controls.items() if name not in stages.roles.amounts}
    return dataclasses.replace(claims, adjoint={} if stages.is_stepwise else claims.adjoint, controls=laws), at_pulses
