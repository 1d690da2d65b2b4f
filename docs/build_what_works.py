"""Write what-works.md from the table in ecojax.core.capabilities."""

import textwrap
from pathlib import Path

from ecojax.core import capabilities as table

ROWS = {
    "Plain ODEs": table.Kind("nothing else", "model-files.md"),
    "Constraints": table.CONSTRAINTS,
    "A free horizon": table.FREE_HORIZON,
    "Seasons and jumps in time": table.SEASONS,
    "Thresholds on a state": table.THRESHOLDS,
    "Groups": table.GROUPS,
    "Scheduled pulses": table.SCHEDULED_PULSES,
    "Triggered pulses": table.TRIGGERED_PULSES,
    "Discrete time": table.DISCRETE_TIME,
    "Chosen constants": table.CHOSEN,
    "On-off controls": table.ON_OFF,
    "Delays": table.DELAYS,
    "Age structure": table.AGE,
    "Noise": table.NOISE,
}
COLUMNS = (
    *("simulate", "solve", "sensitivity", "sweep", "optimised sweep", "solve_robust", "compare", "fit", "equilibria"),
    *("bifurcations", "derive", "verify", "forward_backward", "policy", "report"),
)
PAGE = """# What works with what

A *verb* is one thing that ecojax can do with a model, such as `simulate` or `solve`. Find your kind of model on the
left. A model of several kinds must pass in each of their rows. Where the table says "no", the verb stops with a message
that names the cause.

{grid}

{footnotes}

An *optimised sweep* is `sweep --optimize`, which solves the problem anew for each set of values. On the command line
`solve_robust` is called `robust`. `forward_backward` is in Python only, and `derive` on the command line only.
[`explore`](explore.md) takes whatever `solve` or `simulate` does. A `report` leaves out any section that does not
apply, and says why. `derive` and `verify` have finer limits with [pulses](verification.md#pulses-and-discrete-time)
and [delays](verification.md#with-delays).

## What a verb needs

- `solve`, and the verbs that build on it, need a cost and something to decide: a control, a chosen constant or a free
  horizon.
- `policy` needs a control. A verb works *by paths* if the model has noise, or is given a rule that `policy` found.
- `compare` needs one to six controls.
- `forward_backward` needs a control, and takes no `periods`.
- `verify` needs claims to check.

## Kinds that do not combine

{combinations}

`python docs/build_what_works.py` builds this page from the table that gives the refusals.
"""


def outcome(kind, verb):
    """Return "yes", "no" or "partly", and the footnote if there is one."""
    for word, limits in (("no", table.LIMITS), ("partly", table.PARTLY)):
        for limit in limits:
            if verb in limit.verbs and not limit.beside and (kind in limit.kinds or kind.within in limit.kinds):
                return word, limit.advice
    return "no" if kind.verbs and verb not in kind.verbs else "yes", ""


def markdown(header, rows):
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (header, ["---"] * len(header), *rows))


def named(verb):
    if verb == table.EVERY_VERB:
        return "every verb"
    return verb if " " in verb or verb == "R0" else f"`{verb}`"


def linked(kind):
    kind = table.AGE if kind is table.CELLS else kind
    return f"[{kind.name}]({kind.page})" if kind.page else kind.name


def page():
    notes = {}

    def cell(kind, verb):
        word, note = outcome(kind, verb)
        return f"{word}<sup>{notes.setdefault(note, len(notes) + 1)}</sup>" if note else word

    rows = [[f"[{title}]({kind.page})", *(cell(kind, verb) for verb in COLUMNS)] for title, kind in ROWS.items()]
    pairs = [
        [linked(limit.beside), ", ".join(map(linked, limit.kinds)), ", ".join(map(named, limit.verbs)), limit.advice]
        for limit in table.LIMITS
        if limit.beside
    ]
    pairs += [
        [linked(table.NOISE), ", ".join(map(linked, limit.kinds)), ", ".join(map(named, verbs)), limit.advice]
        for limit in table.LIMITS
        if (verbs := [verb for verb in limit.verbs if verb.endswith("by paths")])
    ]
    footnotes = (
        textwrap.fill(f"{number}. {note}", 120, subsequent_indent="   ", break_on_hyphens=False)
        for note, number in notes.items()
    )
    return PAGE.format(
        grid=markdown(["Kind of model", *map(named, COLUMNS)], rows),
        footnotes="\n".join(footnotes),
        combinations=markdown(["A model with", "and any of", "is refused by", "What to do"], pairs),
    )


if __name__ == "__main__":
    Path(__file__).with_name("what-works.md").write_text(page(), encoding="utf-8")
