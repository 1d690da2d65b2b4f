"""The verb `verify`."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from ecojax.core.capabilities import COSTATE_CLAIMS, JACOBIAN_CLAIMS, STEADY_CLAIMS, require
from ecojax.core.claims import Claims
from ecojax.core.display import Displayed
from ecojax.core.errors import InputError, require_count, require_known
from ecojax.core.groups import by_array
from ecojax.core.options import either
from ecojax.core.past import has_delays
from ecojax.core.problem import Problem, require_problem
from ecojax.core.readings import states_of
from ecojax.core.stamping import untitled
from ecojax.optimization.solve import solve_to_the_end
from ecojax.runtime import devices
from ecojax.runtime.kernels import kernel
from ecojax.structure.lags import lags_of, require_sound_lags
from ecojax.systems.choose import is_age_structured
from ecojax.tracing.stamps import Stamp
from ecojax.verification.calculus import arbitrary_shapes, multipliers_of, stamp_of_claims
from ecojax.verification.conditions import Conditions
from ecojax.verification.crossing_measure import Crossed, CrossingClaims, read_claimed, read_unclaimed, split_crossings
from ecojax.verification.crossings import corrections_at_thresholds
from ecojax.verification.delay_limits import require_delayed_costates
from ecojax.verification.delay_measure import DelayMeasurer
from ecojax.verification.delay_slips import SHIFTED, DelayReader
from ecojax.verification.forward_backward import run_sweep
from ecojax.verification.judge import (
    CONVENTIONAL,
    FEWEST_POINTS,
    TOLERANCE,
    Convention,
    Readings,
    Verdict,
    agrees,
    convention_of,
    gaps_of,
    residuals,
    slips,
)
from ecojax.verification.measure import Measurer, Reading
from ecojax.verification.paths import POINTS_FOR_A_LAG, on_paths
from ecojax.verification.points import Points, random_points
from ecojax.verification.pulse_claims import PulseClaims, split_claims
from ecojax.verification.pulse_measure import Placed, PulseMeasurer
from ecojax.verification.reproduction import read_reproduction
from ecojax.verification.stages import Stages, has_thresholds, names_of_multipliers

_UNCLAIMED = "threshold"
_PARTS = dict(adjoint="adjoint", transversality="transversality", control="controls", equilibrium="equilibria")


@dataclasses.dataclass(frozen=True, repr=False)
class Verification(Displayed):
    """What `verify` returns. `result["adjoint", "p1"]` gives one verdict.

    A claim made under the name of a pulse, or on an amount that several read, is named as in `"spray,p1"`. A jump at
    a threshold is named as in `"x > 1,p1"`, or `"threshold,p1"` if it is missing.

    Attributes:
        claims: a `Verdict` on each claim.
        holds: whether they all hold.
        convention: the convention that the costates follow, if it is not H = running + costates . rates.
        consequence: in words, what solving with a wrong costate equation or control law comes to.
        claimed_cost: the true cost of the control that the claimed system gives, or NaN.
        optimal_cost: the optimum to hold that against, or NaN.
    """

    claims: tuple[Verdict, ...]
    convention: str
    consequence: str = ""
    claimed_cost: float = np.nan
    optimal_cost: float = np.nan

    @property
    def holds(self) -> bool:
        return all(verdict.holds for verdict in self.claims)

    def __bool__(self) -> bool:
        return self.holds

    def __getitem__(self, key: tuple[str, str]) -> Verdict:
        verdicts = {f"{verdict.kind}/{verdict.name}": verdict for verdict in self.claims}
        require_known("claim", ["/".join(key)], verdicts)
        return verdicts["/".join(key)]

    def to_pandas(self) -> Any:
        """One row for each claim."""
        import pandas as pd

        return pd.DataFrame(map(dataclasses.asdict, self.claims)).set_index(["kind", "name"])

    def __repr__(self) -> str:
        lines = [f"{sum(v.holds for v in self.claims)} of {len(self.claims)} claims hold."]
        lines += [f"They follow another legitimate convention: {self.convention}."] * bool(self.convention)
        for v in self.claims:
            word = "holds" if v.holds else "UNTESTED" if v.points < FEWEST_POINTS else "FAILS"
            lines.append(f"  {word:<8} {v.kind + ' ' + v.name:<24} residual {v.residual:<8.1e} {v.note}".rstrip())
            lines += [f"{'':11}right: {v.correct}"] * bool(v.correct)
        return "\n".join(lines + [self.consequence] * bool(self.consequence))


@devices.on_cpu()
def verify(
    problem: Problem,
    claims: Claims | None = None,
    *,
    points: int = 240,
    seed: int = 0,
    consequence: bool = True,
) -> Verification:
    """Compare hand-derived results with autodiff at random states, costates, controls, times and parameters.

    Args:
        problem: what the claims are about.
        claims: by default the problem's own: a model file's `[claims]`, or what a paper prints.
        points: how many random points to use.
        seed: the random seed of those points.
        consequence: whether to solve with a wrong system, to see what the slip costs.
    """
    require_problem(problem, "verify", horizon=False)
    claims = _checked(problem, problem.claims if claims is None else claims)
    others, at_crossings = split_crossings(problem, claims)
    between, at_pulses = split_claims(problem, others)
    count = 2 * (require_count("points", points, 2 * FEWEST_POINTS, 10**6) // 2)
    sample = _sample(problem, claims, count, require_count("seed", seed, 0))
    stamp = stamp_of_claims(problem, claims)
    try:
        readings, discount, moved, crossed = _measure(untitled(problem), claims, stamp, sample)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise InputError("Write claims and models with jax.numpy, not numpy, math or a Python if.") from error
    with np.errstate(all="ignore"):
        delays = None
        if sample.paths is not None:
            delays = DelayReader(lambda other: _measure(untitled(problem), claims, stamp, other)[:2], sample)
            readings = delays.readings()
        convention = convention_of(readings, sample.t, discount)
        verdicts = [
            _verdict(problem, claims, kind, name, readings[kind][name], convention, sample)
            for kind, names in _names(between).items()
            for name in names
        ]
        if delays:
            verdicts = [_with_its_slip_in_time(verdict, delays, convention) for verdict in verdicts]
        for own, found in zip(at_pulses, moved, strict=True):
            verdicts += _verdicts_at_a_pulse(problem, own, readings, found, convention, sample)
        verdicts += _verdicts_at_thresholds(problem, claims, at_crossings, crossed, convention, sample)
        verdicts.sort(key=lambda verdict: (*CONVENTIONAL, verdict.kind).index(verdict.kind))
        if claims.R0 is not None:
            reading, near, note = read_reproduction(problem, claims, stamp, sample)
            verdict = _verdict(problem, claims, "R0", "R0", reading, convention, near)
            verdicts.append(dataclasses.replace(verdict, note=verdict.note or note))
    result = Verification(tuple(_with_corrections(problem, claims, at_pulses, verdicts, convention)), convention.name)
    if consequence and not all(v.holds for v in verdicts if v.kind in CONVENTIONAL):
        result = dataclasses.replace(result, **_consequence(problem, claims, convention))
    return result


def _sample(problem: Problem, claims: Claims, count: int, seed: int) -> Points:
    shapes = arbitrary_shapes(problem, claims)
    if (lags := lags_of(problem)) is None:
        return random_points(problem, count, seed, shapes)
    return on_paths(problem, random_points(problem, max(count, POINTS_FOR_A_LAG * lags.count), seed, shapes), seed)


def _with_its_slip_in_time(verdict: Verdict, delays: DelayReader, convention: Convention) -> Verdict:
    if verdict.holds or verdict.kind not in SHIFTED or verdict.points < FEWEST_POINTS or np.isnan(verdict.residual):
        return verdict
    slip = delays.slip(verdict.kind, verdict.name, convention)
    return dataclasses.replace(verdict, note=f"{verdict.note}; {slip}") if slip else verdict


def _names(claims: Claims) -> dict[str, list[str]]:
    names = {kind: list(getattr(claims, part)) for kind, part in _PARTS.items()}
    return names | dict(jacobian=[f"{row},{column}" for row, column in claims.jacobian])


def _checked(problem: Problem, claims: Any) -> Claims:
    if not isinstance(claims, Claims) or not (claims.R0 or any(claims.jumps.values()) or any(_names(claims).values())):
        raise InputError(
            f"There are no claims to check. Add [claims] to the model file{either(', or pass ecojax.Claims')}."
        )
    if not jax.config.read("jax_enable_x64"):
        raise InputError("verify needs float64. Unset JAX_ENABLE_X64.")
    states = [*problem.model.states, *["density"] * is_age_structured(problem)]
    require_known("state", [*claims.costates, *(state for pair in claims.jacobian for state in pair)], states)
    require_known("costate", [*claims.adjoint, *claims.transversality], claims.costates.values())
    require_known("control", claims.controls, problem.model.controls)
    if claims.equilibria or claims.jacobian or claims.R0:
        require(problem, STEADY_CLAIMS)
    if has_delays(problem):
        require_sound_lags(problem)
        if claims.adjoint or claims.controls or claims.transversality or claims.jumps:
            require_delayed_costates(problem, COSTATE_CLAIMS)
        if claims.jacobian:
            require(problem, JACOBIAN_CLAIMS)
    return claims


@kernel
def _measure(problem: Problem, claims: Claims, _: Stamp, sample: Points) -> Any:
    others, at_crossings = split_crossings(problem, claims)
    between, at_pulses = split_claims(problem, others)

    def read(point: Points) -> tuple[dict[str, dict[str, Reading]], Array, list[Placed], list[Crossed]]:
        readings, discount = (Measurer if point.paths is None else DelayMeasurer)(problem, between, point).everything()
        readings, moved = readings | dict(jump={}), []
        for own in at_pulses:
            measurer = PulseMeasurer(problem, own.claims, point, own.pulse)
            found = measurer.readings()
            for (kind, name), (part, subject) in own.names.items():
                readings[kind][name] = found[part][subject]
            moved.append(Placed(measurer.point.t, measurer.point.x, found["unmoved"]))
        crossed = [read_claimed(problem, own, point) for own in at_crossings]
        for (condition, *_), one in zip(at_crossings, crossed, strict=True):
            readings["jump"] |= {f"{condition},{name}": reading for name, reading in one.readings.items()}
        if between.adjoint and has_thresholds(problem):
            crossed.append(read_unclaimed(problem, between, at_crossings, point))
        return readings, discount, moved, crossed

    return jax.lax.map(read, sample)


def _verdicts_at_thresholds(
    problem: Problem,
    claims: Claims,
    claimed: list[CrossingClaims],
    crossed: list[Crossed],
    convention: Convention,
    sample: Points,
) -> Iterator[Verdict]:
    """Judge the jumps that are claimed. One that is missing, for a costate whose equation is given, fails."""
    is_worked_out = names_of_multipliers(problem, claims).crossings not in claims.arbitrary
    for own, (t, x, readings) in zip(claimed, crossed, strict=False):
        for name, reading in readings.items():
            key, there = f"{own.condition},{name}", sample._replace(t=t, x=x)
            verdict = _verdict(problem, own.claims, "jump", key, reading, convention, there)
            has_proviso = verdict.holds and is_worked_out and problem.bounds
            yield dataclasses.replace(verdict, note="if no control jumps at the threshold") if has_proviso else verdict
    for t, x, readings in crossed[len(claimed) :]:
        for name, reading in readings.items():
            if ((gaps := gaps_of("jump", reading, convention)) > TOLERANCE).any():
                worst, usable = int(np.nanargmax(gaps)), int(np.isfinite(gaps).sum())
                witness = sample._replace(t=t, x=x).witness(worst, claims.costates, problem._groups)
                note = "is missing: this costate jumps where the states cross a threshold"
                yield Verdict("jump", f"{_UNCLAIMED},{name}", False, float(gaps[worst]), usable, witness, note)


def _verdicts_at_a_pulse(
    problem: Problem, own: PulseClaims, readings: Readings, found: Placed, convention: Convention, sample: Points
) -> Iterator[Verdict]:
    sample = sample._replace(t=found.t, x=found.x)
    for (kind, name), (part, subject) in own.names.items():
        verdict = _verdict(problem, own.claims, kind, name, readings[kind][name], convention, sample)
        if part == "adjoint" and subject in found.unmoved:
            if not verdict.holds and agrees(gaps_of(kind, found.unmoved[subject], convention)):
                note = "leaves out the term along the threshold's normal, which the moving time of the pulse adds"
                verdict = dataclasses.replace(verdict, note=note)
            elif verdict.holds and _takes_controls_as_continuous(problem, own):
                verdict = dataclasses.replace(verdict, note="if no control jumps at the pulse")
        yield verdict


def _takes_controls_as_continuous(problem: Problem, own: PulseClaims) -> bool:
    """A claim that works out a threshold's multiplier has one name for a control's values on both sides."""
    roles = Stages(problem).roles
    is_worked_out = names_of_multipliers(problem, own.claims).pulses[own.pulse] not in own.claims.arbitrary
    return is_worked_out and bool(roles.lasting or set(problem.bounds) - roles.amounts)


def _verdict(
    problem: Problem,
    claims: Claims,
    kind: str,
    name: str,
    reading: Reading,
    convention: Convention,
    sample: Points,
) -> Verdict:
    gaps = gaps_of(kind, reading, convention)
    usable, holds, note = int(np.isfinite(gaps).sum()), agrees(gaps), ""
    if usable < FEWEST_POINTS:
        note = f"could be evaluated at only {usable} of {gaps.size} points, so it is not passed"
        return Verdict(kind, name, False, np.nan, usable, {}, note)
    worst = int(np.nanargmax(gaps))
    if kind in ("adjoint", "jump", "transversality", "jacobian", "R0") and holds:
        defined = np.isfinite(reading.paired).reshape(gaps.size, -1).all(axis=1)
        if usable < 0.5 * defined.sum():
            return Verdict(
                kind,
                name,
                False,
                np.nan,
                usable,
                {},
                "is undefined at most points where the truth is defined",
            )
    if not holds and kind in ("adjoint", "jump"):
        note = slips(
            reading,
            convention,
            [claims.costates.get(state, f"the costate of {state}") for state in sorted(sample.x)],
        )
        stages = Stages(problem)
        if kind == "adjoint" and stages.roles.is_discrete and not stages.is_stepwise:
            note += "; something is integrated between the steps, so this is a rate, and a recursion goes under jumps"
    elif not holds and kind == "equilibrium":
        moving = np.any(np.abs(reading.claimed) > TOLERANCE * (reading.size + np.abs(reading.claimed)), axis=0)
        names = np.array(states_of(problem).entries)[moving].tolist()
        note = f"the rate of {', '.join(names if len(names) <= 6 else by_array(names))} is not zero there"
    elif not holds:
        note = "H is not stationary there" if kind == "control" else "differs from the computed value"
    elif kind == "jacobian" and not agrees(residuals(reading, Convention())):
        note = "at zero control"
    # With delays two times say little, since a slip may show only on one side of a cut-off.
    if not holds and not (kind in SHIFTED and sample.paths) and gaps[0] <= TOLERANCE and gaps[1] <= TOLERANCE:
        note += "; the slip vanishes at the problem's own values"
    return Verdict(
        kind, name, holds, float(gaps[worst]), usable, sample.witness(worst, claims.costates, problem._groups), note
    )


def _with_corrections(
    problem: Problem, claims: Claims, at_pulses: list[PulseClaims], verdicts: list[Verdict], convention: Convention
) -> list[Verdict]:
    if all(verdict.holds for verdict in verdicts) or np.ndim(convention.scale):
        return verdicts
    right: dict[tuple[str, str], str] = {}
    # A model that cannot be written out in symbols still has its verdicts.
    with contextlib.suppress(InputError):
        priced = any(name in claims.arbitrary for name in multipliers_of(problem, claims))
        algebra = Conditions(problem, claims, int(convention.scale), priced)
        places = {key: (subject, own.pulse) for own in at_pulses for key, (_, subject) in own.names.items()}
        wrong = [(v.kind, v.name) for v in verdicts if not v.holds]
        right = {(kind, name): algebra.correction(kind, *places.get((kind, name), (name,))) for kind, name in wrong}
        for kind, name in wrong:
            if kind == "jump" and (kind, name) not in places:
                right[kind, name] = corrections_at_thresholds(algebra, name.rpartition(",")[2])
    return [dataclasses.replace(v, correct=right.get((v.kind, v.name), "")) for v in verdicts]


def _consequence(problem: Problem, claims: Claims, convention: Convention) -> dict[str, Any]:
    if problem.pulses:
        return dict(consequence="The claimed system was not solved: the forward-backward sweep takes no pulses.")
    if has_thresholds(problem):
        return dict(consequence="The claimed system was not solved: the forward-backward sweep takes no thresholds.")
    if has_delays(problem):
        return dict(consequence="The claimed system was not solved: the forward-backward sweep takes no delays.")
    if claims.arbitrary:
        return dict(
            consequence=f"The claimed system cannot be solved: the problem does not define {claims.arbitrary[0]}."
        )
    if np.any(convention.discount):
        return dict(consequence="The claimed system was not solved: the sweep takes present-value costates.")
    try:
        for accelerate in (False, True):
            sweep = run_sweep(
                problem,
                claims,
                float(np.ravel(convention.scale)[0]),
                accelerate=accelerate,
                max_iterations=300,
            )
            if sweep.status.ok:
                break
        else:
            return dict(
                consequence=f"A forward-backward sweep with the claimed system does not converge ({sweep.status})."
            )
    except InputError as error:
        return dict(consequence=f"The claimed system was not solved. {error}")
    best = solve_to_the_end(problem)
    words = f"The claimed system gives a control whose true cost is {sweep.cost:.7g}"
    if not best.status.ok:
        return dict(consequence=f"{words}. The optimum was not found ({best.status}).", claimed_cost=sweep.cost)
    words += f"; the optimum is {best.cost:.7g}, and no control gives {best.baseline_cost:.7g}."
    return dict(consequence=words, claimed_cost=sweep.cost, optimal_cost=best.cost)
