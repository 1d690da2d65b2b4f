"""The `[claims]` of a model file."""

from collections.abc import Iterable, Sequence
from typing import Any

from ecojax.core.claims import Claims, multiplier_names
from ecojax.core.constraint import Constraint
from ecojax.core.errors import InputError, located, require_known
from ecojax.core.groups import split_entry
from ecojax.expressions.formula import Formula, in_order
from ecojax.expressions.tree import Tree
from ecojax.files.entries import Entries, Lines, by_name, table

_CLAIMS = ("costates", "adjoint", "jumps", "transversality", "controls", "equilibria", "jacobian", "R0")


def read_claims(document: dict[str, Any], entries: Entries, constraints: Sequence[Constraint]) -> Claims | None:
    claims = table(document, "claims", _CLAIMS)
    if not claims:
        return None
    costates = _costates(table(claims, "claims.costates"), entries)
    conditions = sum("when" in pulse for pulse in document.get("pulses", ()))
    multipliers = multiplier_names(len(constraints) + conditions, entries.homes)
    of_constraints, of_thresholds = multipliers[: len(constraints)], multipliers[len(constraints) :]
    for name, constraint in zip(of_constraints, constraints, strict=True):
        entries.declare(name, "constraints", constraint.over)
        if constraint.kind == "always":
            entries.varying.add(name)
    for name in of_thresholds:
        entries.declare(name, "pulses")
    entries.groups = entries.groups.with_spare_indices(entries.homes)

    def formulas(path: str, lines: Lines, names: Iterable[str], kind: str, *without: str) -> dict[str, Formula]:
        trees = entries.trees(path, lines, list(names), kind)
        return {
            name: entries.formula(f"[{path}] {name}", tree, without, name in entries.by_age)
            for name, tree in trees.items()
        }

    def functions(part: str, names: Iterable[str], kind: str, *without: str) -> dict[str, Formula]:
        return formulas(f"claims.{part}", table(claims, f"claims.{part}"), names, kind, *without)

    def jumps() -> dict[str, Formula] | dict[str, dict[str, Formula]]:
        given = table(claims, "claims.jumps")
        tables = sum(isinstance(lines, dict) for lines in given.values())
        if not tables:
            return functions("jumps", costates.values(), "costate")
        if tables < len(given):
            raise InputError('[claims.jumps] has both lines and tables. Put each line under [claims.jumps."PULSE"].')
        return {k: formulas(f"claims.jumps.{k}", lines, costates.values(), "costate") for k, lines in given.items()}

    start = entries.tree("[problem] start", table(document, "problem").get("start", 0))
    constant = ("states", "controls", "claims.costates", "constraints", "pulses", "t")
    return Claims(
        costates=costates,
        adjoint=functions("adjoint", costates.values(), "costate"),
        jumps=jumps(),
        transversality=functions("transversality", costates.values(), "costate", "controls", "claims.costates"),
        controls=functions("controls", entries.controls, "control"),
        equilibria={
            k: _equilibrium(k, lines, entries, start) for k, lines in table(claims, "claims.equilibria").items()
        },
        jacobian=_jacobian(table(claims, "claims.jacobian"), entries),
        R0=entries.function("[claims] R0", claims["R0"], constant) if "R0" in claims else None,
        arbitrary=(
            *(of_constraints if entries.used.intersection(of_constraints) else ()),
            *(name for name in of_thresholds if name in entries.used),
        ),
    )


def _costates(lines: dict[str, Any], entries: Entries) -> dict[str, str]:
    """A costate has the groups of its state, whether or not the line shows them."""
    costates = {}
    for state, given in by_name(
        lines, "claims.costates", [*entries.states, *["density"] * bool(entries.age)], "state"
    ).items():
        if len(given) > 1:
            raise InputError(f"[claims.costates] names the costate of '{state}' twice. One name serves all its groups.")
        costates[state] = name = split_entry(str(*given.values()))[0]
        entries.declare(name, "claims.costates", [index.name for index in entries.groups.arrays.get(state, ())])
        entries.varying.add(name)
        if state in entries.by_age:
            entries.by_age.add(name)
            entries.declare(f"{name}_0", "claims.costates")
    return costates


def _jacobian(rows: dict[str, Any], entries: Entries) -> dict[tuple[str, str], Formula]:
    """For arrays, each claim is a block: the row's indices, then the column's."""
    found, arrays = {}, entries.groups.arrays
    for row, row_lines in by_name(rows, "claims.jacobian", entries.states, "state").items():
        blocks: dict[str, list[Any]] = {}
        for row_key, columns in row_lines.items():
            path = f"claims.jacobian.{row_key}"
            for column, lines in by_name(
                table({"row": columns}, "claims.jacobian.row"), path, entries.states, "state"
            ).items():
                over = arrays.get(row, ()) + arrays.get(column, ())
                for key, value in lines.items():
                    left = entries.left_side(f"[{path}] {key}", split_entry(row_key)[1] + split_entry(key)[1], over)
                    blocks.setdefault(column, []).append(list(entries.parts(f"[{path}] {key}", left, value)))
        for column, parts in blocks.items():
            place, over = f"[claims.jacobian.{row}] {column}", arrays.get(row, ()) + arrays.get(column, ())
            tree = entries.whole(place, f"{row},{column}", over, parts) if over else parts[0][0].body
            found[row, column] = entries.formula(place, tree, ["claims.costates"])
    return found


def _equilibrium(name: str, lines: Any, entries: Entries, start: Tree) -> Formula:
    """One component may be written in terms of the others."""
    place = f"[claims.equilibria] {name}"
    trees = entries.trees(
        f"claims.equilibria.{name}", table({"equilibria": lines}, "claims.equilibria"), entries.states, "state"
    )
    for state in entries.states:
        if state not in trees:
            raise InputError(f"{place} gives no value for '{state}'.")
    with located(place):
        known = in_order({**entries.definitions, **trees, **dict.fromkeys(entries.controls, 0.0), "t": start})
        formula = Formula({state: state for state in entries.states}, known)
        require_known("parameter", formula.inputs, entries.parameters)
    return formula
