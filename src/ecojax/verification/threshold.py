"""The disease-free state, the matrices F and V, and R0, as formulas."""

import contextlib
import dataclasses
import io
import itertools
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from ecojax.core.errors import InputError
from ecojax.core.named import Named
from ecojax.core.past import has_delays
from ecojax.core.readings import constant_controls, controls_of, resolve, values_at
from ecojax.expressions.differentiation import Differentiator
from ecojax.expressions.formula import Formula
from ecojax.expressions.terms import joined, simplified
from ecojax.expressions.tree import Call, Tree, entry_of, name_of, names_in
from ecojax.expressions.typeset import Equation
from ecojax.simulation.trajectory import on_host
from ecojax.steady.examination import field_of
from ecojax.steady.field import Field
from ecojax.steady.next_generation import reproduction, totals_kept, why_undefined
from ecojax.verification.closed_form import Question
from ecojax.verification.conditions import Conditions

SECONDS = 20
NO_INFECTIONS = "the model names no infections"
_CHECKS, _SPREAD, _AGREEMENT = 6, 0.05, 1e-8


@dataclasses.dataclass
class Threshold:
    """As much as was found.

    Attributes:
        F: with `V`, a row for each of the `infected`. For groups there are `blocks` instead.
        value: of R0, at the problem's own numbers.
        reason: why there is no formula for R0.
    """

    infected: tuple[str, ...] = ()
    state: dict[str, Tree] = dataclasses.field(default_factory=dict)
    F: list[list[Tree]] = dataclasses.field(default_factory=list)
    V: list[list[Tree]] = dataclasses.field(default_factory=list)
    blocks: list[Equation] = dataclasses.field(default_factory=list)
    R0: Tree | None = None
    value: float = np.nan
    reason: str = ""


def _blocks(conditions: Conditions, infected: tuple[str, ...]) -> list[Equation]:
    problem, infections, found = conditions.problem, conditions.infections(), []
    idle = [name for name in problem.bounds if not np.any(controls_of(problem).named(constant_controls(problem))[name])]
    for matrix in "FV":
        for row, column in itertools.product(infected, repeat=2):
            over, tree = conditions.jacobian(infections[row], row, column)
            if matrix == "V":
                tree = Call("+", (tree, Call("negate", (conditions.jacobian(conditions.rates[row], row, column)[1],))))
            tree = simplified(tree, lambda leaf: 0.0 if name_of(leaf) in (*infected, *idle) else leaf)
            found += [Equation(entry_of(f"{matrix}_{row}_{column}", over), tree)] * (tree != 0)
    return found


def _echelon(rows: np.ndarray) -> np.ndarray:
    """Other rows for the same totals, with the plainest weights."""
    rows = rows[rows.any(axis=1)]
    for k in range(len(rows)):
        pivot = np.argmax(np.abs(rows[k]) > np.abs(rows[k]).max() / 2)
        lead = rows[k] / rows[k, pivot]
        rows = np.where(np.arange(len(rows))[:, None] == k, lead, rows - rows[:, [pivot]] * lead)
    return rows.round(9)


def _question(conditions: Conditions, field: Field, state: np.ndarray) -> Question:
    problem, infections = field.problem, conditions.infections()
    fixed = dict(zip(problem.bounds, np.asarray(constant_controls(problem)).tolist(), strict=True))
    fixed["t"] = float(problem.start)

    def initial(name: str) -> Tree:
        formula = getattr(problem.initial[name], "function", None)
        return (
            conditions.adopted(formula)
            if isinstance(formula, Formula)
            else float(resolve(problem, problem.initial[name]))
        )

    initials = list(map(initial, field.names))
    opener = Differentiator(conditions.definitions, [*conditions.rates, *fixed])

    def at_rest(tree: Tree) -> Tree:
        return simplified(opener.written_out(tree), lambda leaf: fixed.get(str(leaf), leaf))

    healthy, totals = [name for name in field.names if name not in field.infected], []
    if healthy:
        recovery, conserved = totals_kept(field)
        before = [joined("+", [x for x, moves in zip(initials, row, strict=True) if moves]) for row in recovery]
        gaps = [Call("+", (name, Call("negate", (tree,)))) for name, tree in zip(healthy, before, strict=True)]
        totals = [
            joined("+", [Call("*", pair) for pair in zip(row, gaps, strict=True)])
            for row in _echelon(np.asarray(conserved)).tolist()
        ]
    rates = {name: at_rest(conditions.rates[name]) for name in field.names}
    new = {name: at_rest(infections[name]) for name in field.names if name in field.infected}
    names = {name for tree in (*rates.values(), *new.values(), *totals) for name in names_in(tree)} - set(rates)
    numbers = Formula({name: name for name in sorted(names)}, conditions.definitions)(values_at(problem, problem.start))
    values = dict(zip(field.names, state.tolist(), strict=True))
    return Question(rates, new, {k: values[k] for k in healthy}, totals, {k: float(v) for k, v in numbers.items()})


def _asked(question: Question, seconds: float) -> dict[str, Any]:
    # Without -P, Python would import any file in the current folder that is named like one of its own modules.
    start = "import runpy, sys; sys.path.insert(0, sys.argv[1]); runpy.run_module(sys.argv[2], run_name='__main__')"
    command = [sys.executable, "-P", "-W", "ignore", "-c", start, str(Path(__file__).parents[2]), Question.__module__]
    findings: dict[str, Any] = dict(reason="SymPy could not solve the equations")
    try:
        output = subprocess.run(command, input=pickle.dumps(question), capture_output=True, timeout=seconds).stdout
    except subprocess.TimeoutExpired as stopped:
        output, findings = stopped.stdout or b"", dict(reason=f"SymPy found none within {seconds:g} seconds")
    stream = io.BytesIO(output)
    with contextlib.suppress(EOFError, pickle.UnpicklingError):
        while True:
            findings |= pickle.load(stream)
    return findings


def _holds(conditions: Conditions, field: Field, found: Threshold) -> tuple[bool, bool, bool]:
    """Whether the state, the matrices and R0 agree with the numbers, at the problem's own values and near them."""
    problem, random = field.problem, np.random.default_rng(0)
    free = {k: v for k, v in vars(problem.values).items() if k not in problem.initial and getattr(v, "ndim", 1) == 0}
    free = {k: v for k, v in free.items() if k not in problem._derivation.fields}
    holds = np.array([bool(found.state), bool(found.F), found.R0 is not None])
    for spread in _SPREAD * np.sign(np.arange(_CHECKS)):
        varied = field.varied(**{k: v * (1 + spread * random.uniform(-1, 1)) for k, v in free.items()})
        truth, p = on_host(reproduction(varied)), values_at(varied.problem, problem.start)

        def value(trees: Any, p: Named = p) -> Any:
            return (
                [value(tree, p) for tree in trees]
                if isinstance(trees, list)
                else Formula(trees, conditions.definitions)(p)
            )

        if holds[0] and np.isfinite(truth.R0):
            holds[0] = np.allclose(value(list(found.state.values())), truth.state, 1e-6, 1e-9 * truth.state.max())
        if holds[1] and np.isfinite(truth.R0):
            radius = np.abs(np.linalg.eigvals(np.nan_to_num(value(found.F) @ np.linalg.pinv(value(found.V))))).max()
            holds[1] = np.isclose(radius, truth.R0, 1e-6, 0)
        if holds[2] and np.isfinite(truth.R0):
            holds[2] = np.isclose(value(found.R0), truth.R0, _AGREEMENT, 0)
    return holds[0], holds[1], holds[2]


def threshold(conditions: Conditions, seconds: float = SECONDS) -> Threshold:
    """Nothing is kept that fails a numerical check."""
    problem = conditions.problem
    if all(tree == 0 for tree in map(simplified, conditions.infections().values())):
        return Threshold(reason=NO_INFECTIONS)
    if problem.pulses:
        return Threshold(reason="the next-generation matrix of the rates would leave out the pulses")
    if has_delays(problem):
        return Threshold(reason="derive seeks none for a model with delays")
    try:
        field = field_of(problem, False, "R0")
    except InputError as error:
        return Threshold(reason=str(error).split(".")[0])
    if field.is_map:
        return Threshold(reason="with seasons it has no formula, and equilibria gives its value")
    truth = on_host(reproduction(field))
    if why := why_undefined(field, truth):
        return Threshold(reason=why.removeprefix("R0 is undefined: ").removesuffix("."))
    found = Threshold(tuple(name for name in field.names if name in field.infected), value=float(truth.R0))
    if problem._groups.arrays:
        reason = "over groups it is the spectral radius of a matrix"
        return dataclasses.replace(found, blocks=_blocks(conditions, found.infected), reason=reason)
    found = dataclasses.replace(found, **_asked(_question(conditions, field, truth.state), seconds))
    state, matrices, formula = _holds(conditions, field, found)
    reason = "SymPy's formula does not hold near the problem's values" if found.R0 is not None else found.reason
    return dataclasses.replace(
        found,
        state=found.state if state else {},
        F=found.F if matrices else [],
        V=found.V if matrices else [],
        R0=found.R0 if formula else None,
        reason="" if formula else reason,
    )
