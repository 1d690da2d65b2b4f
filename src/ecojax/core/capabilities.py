"""Which verb takes which kind of model. This table gives the refusals, and the page docs/what-works.md."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

from ecojax.core.cells import CellModel, has_cells
from ecojax.core.errors import InputError
from ecojax.core.options import either
from ecojax.core.past import has_delays
from ecojax.core.readings import has_free_horizon

if TYPE_CHECKING:
    from ecojax.core.problem import Problem


@dataclasses.dataclass(frozen=True, eq=False)
class Kind:
    """A feature of a model, or of how a verb is called, that some verb may not take.

    Attributes:
        name: the words that follow "a model with".
        page: where the docs describe it.
        holds: the test of a problem, which may return the name of the part at fault. Without one, only a trace or
            the verb's arguments show the kind, and the verb tells `require`.
        within: a wider kind, whose limits apply to this one too.
        verbs: for the `_kind` of a `CellModel`, the only verbs that take it.
    """

    name: str
    page: str = ""
    holds: Callable[[Problem], object] | None = None
    within: Kind | None = None
    verbs: tuple[str, ...] = ()


class Limit(NamedTuple):
    """Each of the `verbs` refuses each of the `kinds`; or with `beside`, only in a model of that kind too."""

    verbs: list[str]
    kinds: list[Kind]
    advice: str
    beside: Kind | None = None
    command_advice: str = ""


def _pulse_with(*parts: str) -> Callable[[Problem], str]:
    """Return a test that gives the name of the first pulse with all these parts."""
    return lambda problem: next((p.name for p in problem.pulses if all(getattr(p, part) for part in parts)), "")


CONSTRAINTS = Kind("constraints", "problems.md#constraints", lambda problem: problem.constraints)
FREE_HORIZON = Kind("a free horizon", "problems.md#a-free-horizon", has_free_horizon)
NO_FIXED_HORIZON = Kind("no fixed horizon", holds=lambda problem: problem.horizon is None or has_free_horizon(problem))
PERIODS = Kind("controls held over `periods`", holds=lambda problem: problem.periods is not None)
SEASONS = Kind("seasons or jumps in time", "jumps.md#jumps-in-time")
THRESHOLDS = Kind("thresholds on a state or control", "jumps.md#thresholds-on-states")
GROUPS = Kind("groups", "groups.md", lambda problem: problem._groups.arrays)
PULSES = Kind("pulses", "pulses.md", lambda problem: problem.pulses)
CHANGING_PULSES = Kind("pulses", "pulses.md", _pulse_with("change"))
SCHEDULED_PULSES = Kind("scheduled pulses", "pulses.md", within=PULSES)
LISTED_PULSES = Kind("pulses at listed times", "pulses.md", _pulse_with("change", "at"))
TRIGGERED_PULSES = Kind("triggered pulses", "pulses.md#at-a-threshold", _pulse_with("change", "when"), PULSES)
DISCRETE_TIME = Kind("discrete time", "pulses.md#discrete-time", within=PULSES)
CHOSEN = Kind("chosen constants", "choices.md#constants", lambda problem: problem.choose)
ON_OFF = Kind("on-off controls", "choices.md#on-or-off", lambda problem: problem.on_off)
DELAYS = Kind("delays", "delays.md", has_delays)
NOISE = Kind("noise", "noise.md", lambda problem: problem._noise)
TRIGGERED_COSTS = Kind("triggered costs", "pulses.md#at-a-threshold", _pulse_with("cost", "when"))
CELLS = Kind("a density on cells", holds=has_cells)
_ON_AGE = "simulate solve sensitivity sweep solve_robust compare fit verify report explore R0 growth_rate"
AGE: Kind = Kind(
    "age structure",
    "age-structure.md",
    lambda problem: _own_kind(problem) is AGE,
    within=CELLS,
    verbs=(*_ON_AGE.split(), "optimised sweep"),
)
CHOSEN_TIMES = Kind("a lag or a time to choose", "delays.md#what-does-not-work")
EVENT_NODES = Kind("pulses, on-off controls, conditions at given times, or chosen constants beside jumps in time")
AVERAGE, TWO_NAMES = Kind("a time `average`"), Kind("two varied names")
ELASTICITIES = Kind("`elasticities` among the outputs")
TRACED_NEWTON = Kind("Newton's method under `jit` or `vmap`")
TRACED = Kind("values that `jit`, `vmap` or `grad` traces")
WITH_A_FIT = Kind("a `fit`")
DERIVATIVES, OWN_OUTPUTS = Kind("`gradient` or `elasticities`"), Kind("outputs of your own")

EVERY_VERB, PONTRYAGIN = "ecojax", "The check of Pontryagin's conditions"
DERIVED_COSTATES, COSTATE_CLAIMS = "derive (costates)", "verify (costates and controls)"
STEADY_CLAIMS, JACOBIAN_CLAIMS = "verify (equilibria, Jacobians and R0)", "verify (Jacobians)"
STEADY, COSTATES = ["equilibria", "bifurcations", "R0"], [DERIVED_COSTATES, COSTATE_CLAIMS]
# What these verbs do with noise, or under a rule that `policy` has found.
SIMULATE_PATHS, SOLVE_PATHS, SWEEP_PATHS = (f"{verb} by paths" for verb in ("simulate", "solve", "sweep"))
_BY_PATHS = [SIMULATE_PATHS, SOLVE_PATHS, SWEEP_PATHS, "policy"]
_BY_A_SWEEP = "and compare values with an optimised sweep"

# The first that applies gives the message.
LIMITS = [
    Limit(
        [EVERY_VERB],
        [GROUPS, PULSES, DELAYS, CHOSEN, ON_OFF],
        "In place of the density, give an ordinary `Model` groups, such as age classes.",
        CELLS,
    ),
    Limit(
        [EVERY_VERB],
        [THRESHOLDS],
        "The steps would not locate the crossing. Smooth the switch with `tanh`, or write a corner with `maximum` or "
        "`minimum`.",
        CELLS,
    ),
    Limit([EVERY_VERB], [PERIODS], "Fix the horizon, or drop `periods`.", FREE_HORIZON),
    Limit(
        [
            *("sensitivity", "optimised sweep", "solve_robust", "compare", "fit", "derive", "verify"),
            *("forward_backward", "explore"),
        ],
        [NOISE],
        "Hold each noise at a value, as in `replace(W=0)`.",
        command_advice="Hold each noise at a value, as in `--set W=0`.",
    ),
    Limit(["report"], [WITH_A_FIT], "Leave out the fit, or hold each noise at a value.", NOISE),
    Limit(
        _BY_PATHS,
        [DELAYS, TRIGGERED_PULSES, TRIGGERED_COSTS],
        "All paths take the same steps, and keep no past.",
    ),
    Limit([SIMULATE_PATHS, SOLVE_PATHS, SWEEP_PATHS], [CELLS], "Paths have no density on cells."),
    Limit(_BY_PATHS, [FREE_HORIZON], "Fix the horizon."),
    Limit(_BY_PATHS, [TRACED], "The steps are chosen from the numbers. For many values use `sweep`."),
    Limit([SOLVE_PATHS, "policy"], [CONSTRAINTS], "Few limits can hold on every path. Put a price on that quantity."),
    Limit([SOLVE_PATHS, "policy"], [ON_OFF], "Leave out `on_off`."),
    Limit(
        [SOLVE_PATHS, "policy"],
        [THRESHOLDS],
        "The derivative of a path would miss the jump. Smooth it with `tanh`, or write a corner with `max` or `min`.",
    ),
    Limit([SOLVE_PATHS], [CHOSEN_TIMES], "Fix the times, and compare some with `sweep`."),
    Limit(["policy"], [CHOSEN], "Choose them with `solve`, and then fix them."),
    Limit([SWEEP_PATHS], [DERIVATIVES, OWN_OUTPUTS], "Ask for the cost, finals, peaks, trajectories or R0."),
    Limit(["solve"], [DELAYS], f"Fix the horizon, {_BY_A_SWEEP}.", FREE_HORIZON),
    Limit(
        ["solve"],
        [DISCRETE_TIME],
        f"The horizon is then a whole number of steps. Fix it, {_BY_A_SWEEP}: "
        "`sweep(problem, dict(horizon=[10, 11, 12]), optimize=True)`.",
        FREE_HORIZON,
    ),
    Limit(
        ["solve"],
        [CHOSEN_TIMES],
        f"Fix the lags, the switches of on-off controls and the times of pulses, {_BY_A_SWEEP}; `on_off` works with "
        "`periods`.",
        DELAYS,
    ),
    Limit(["solve"], [TRACED_NEWTON], "Leave out `optimizer`.", DELAYS),
    Limit(["optimised sweep"], [ELASTICITIES], "Use `sensitivity` for each member.", DELAYS),
    Limit([PONTRYAGIN], [DELAYS, EVENT_NODES], ""),
    Limit(
        ["sweep"],
        [FREE_HORIZON],
        "Fix the horizon first: `replace(horizon=VALUE)`.",
        command_advice="Fix the horizon first: `--set horizon=VALUE`.",
    ),
    Limit(
        ["solve_robust"],
        [CONSTRAINTS],
        "Put a price on that quantity in the cost instead; or solve, and give the schedule to `sweep` as its controls.",
    ),
    Limit(["solve_robust"], [FREE_HORIZON], "All members need the same horizon. Fix it."),
    Limit(
        ["solve_robust"],
        [PULSES, CHOSEN, ON_OFF],
        "To see how one schedule fares over an ensemble, give it to `sweep` as its controls.",
    ),
    Limit(
        ["equilibria", "bifurcations"],
        [AGE],
        "`reproduction_number` and `growth_rate` say whether such a population can grow.",
        command_advice="`simulate` prints its R0.",
    ),
    Limit(STEADY, [CHANGING_PULSES], "`simulate` takes both together.", DELAYS),
    Limit(STEADY, [SEASONS, AVERAGE], "Make the rates constant, and take no average.", DELAYS),
    Limit(
        STEADY,
        [LISTED_PULSES, TRIGGERED_PULSES],
        "Pulses must repeat. Give the pulse a period with `every`, or leave it out for the model between pulses. "
        "`simulate` takes it as it is.",
    ),
    Limit(STEADY, [AVERAGE], "Leave out the average: the pulses' period is followed.", CHANGING_PULSES),
    Limit(["bifurcations"], [TWO_NAMES], "Vary one, for several values of the other.", DELAYS),
    Limit(
        ["growth_rate"], [DELAYS], "The eigenvalues that `equilibria` gives are the rates at which disturbances grow."
    ),
    Limit(COSTATES, [PULSES], "`solve` gives the costates as numbers.", DELAYS),
    Limit(COSTATES, [THRESHOLDS], "Smooth the switch with `tanh`.", DELAYS),
    Limit(COSTATES, [NO_FIXED_HORIZON], "The advanced terms end a lag before the horizon: give one.", DELAYS),
    Limit([STEADY_CLAIMS], [PULSES], "The rates alone do not describe it. Remove those claims."),
    Limit([JACOBIAN_CLAIMS], [DELAYS], "Each lag has a matrix of its own. Remove that claim."),
    Limit(
        ["forward_backward"],
        [CONSTRAINTS, FREE_HORIZON, PERIODS, PULSES, CHOSEN, ON_OFF, DELAYS],
        "Use `solve`.",
    ),
]

# These verbs take some models of the kind. For seasons and thresholds only a run shows which.
PARTLY = [
    Limit(
        STEADY,
        [SEASONS],
        "For [seasons that repeat](equilibria.md#seasons), and likewise R0. Any other model is taken only by its mean "
        "over time, with `--average PERIOD`.",
    ),
    Limit(
        ["solve", "sensitivity", "optimised sweep", "compare"],
        [THRESHOLDS],
        "For up to eight comparisons of the states, in the rates and the running costs. [Other "
        "jumps](jumps.md#thresholds-on-states) end as `threshold`.",
    ),
    Limit(
        ["solve_robust", "forward_backward"],
        [THRESHOLDS],
        "Only if the optimum stays clear of the threshold. Otherwise [smooth the "
        "switch](jumps.md#thresholds-on-states).",
    ),
    Limit(STEADY, [SCHEDULED_PULSES], "For pulses that repeat, with `every`. Not for a list of times, with `at`."),
]


def _own_kind(problem: Problem) -> Kind | None:
    """Return the kind that the class of a model with cells declares. One that declares none suits no verb."""
    return (model._kind or CELLS) if isinstance(model := problem.model, CellModel) else None


@functools.cache
def _limits_on(verb: str, found: frozenset[Kind]) -> list[Limit]:
    """List the limits that could refuse a call of the verb, so that no other is tested."""
    own = (limit for limit in LIMITS if verb in limit.verbs or EVERY_VERB in limit.verbs)
    return [limit for limit in own if any(kind.holds or kind in found for kind in limit.kinds)]


def require(problem: Problem, verb: str, found: Mapping[Kind, object] | None = None, detail: str = "") -> None:
    """Raise an `InputError` that names the verb, the kind and the remedy, unless the verb takes this problem.

    Args:
        found: whether each kind holds, for those that have no test of their own.
        detail: a sentence to add to the advice.
    """
    own, present = _own_kind(problem), frozenset(kind for kind, holds in (found or {}).items() if holds)

    def described(kind: Kind) -> str:
        """Return the kind's name if the problem is of that kind, and otherwise nothing."""
        if not (part := kind.holds(problem) if kind.holds else kind in present):
            return ""
        return own.name if own and kind is CELLS else f"{kind.name} ('{part}')" if isinstance(part, str) else kind.name

    def refusal(subject: str, kinds: str, advice: str) -> InputError:
        sentences = f"{subject} takes no model with {kinds}.", advice, detail
        return InputError(" ".join(filter(None, sentences)).replace("`", ""))

    for verbs, kinds, advice, beside, command_advice in _limits_on(verb, present):
        if (beside is None or described(beside)) and (names := " or ".join(filter(None, map(described, kinds)))):
            names = f"both {described(beside)} and {names}" if beside else names
            raise refusal(verb if verb in verbs else EVERY_VERB, names, either(advice, command_advice or advice))
    if own and verb not in (EVERY_VERB, *own.verbs):
        raise refusal(verb, own.name, f"Such a model works with {', '.join(own.verbs)}." if own.verbs else "")
