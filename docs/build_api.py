"""Write api.md from the docstrings."""

import inspect
import re
import textwrap
from pathlib import Path

import ecojax as ej
from ecojax.analysis.comparison import Comparison, Strategy
from ecojax.analysis.sensitivity import Sensitivity
from ecojax.ensembles.accessor import SweepTools
from ecojax.ensembles.robust import RobustSolution
from ecojax.estimation.fitted import Fit
from ecojax.estimation.forecast import Forecast
from ecojax.estimation.posterior import Posterior
from ecojax.estimation.stored import SavedFit
from ecojax.exploration.explore import LivePage
from ecojax.feedback.result import Policy
from ecojax.optimization.pontryagin import Evidence
from ecojax.optimization.under_noise import NoisySolution
from ecojax.simulation.noisy.paths import Fall, Paths
from ecojax.simulation.pulse_record import PulseRecord
from ecojax.steady.chart import BifurcationCurve, Chart, Region, SpecialPoint
from ecojax.steady.diagram import Bifurcation, Branch, CycleBranch, Diagram
from ecojax.steady.equilibria import Equilibria
from ecojax.steady.shooting import Cycle
from ecojax.steady.stability import Equilibrium
from ecojax.verification.forward_backward import ForwardBackward
from ecojax.verification.judge import Verdict
from ecojax.verification.verify import Verification

BUILT_BY_USERS = (ej.Problem, ej.Constraint, ej.Pulse, ej.Schedule, ej.Table, ej.Observation, ej.Claims)
PUBLIC_RESULTS = (ej.Solution, ej.Trajectory, ej.Status)
RESULTS = (
    PulseRecord,
    Evidence,
    Paths,
    NoisySolution,
    Policy,
    Verification,
    ForwardBackward,
    Sensitivity,
    SweepTools,
    RobustSolution,
    Equilibria,
    Diagram,
    Chart,
    Fit,
    Forecast,
    Posterior,
    SavedFit,
    Comparison,
    LivePage,
)
# What the results hold in their lists.
PARTS = {Verification: [Verdict], Equilibria: [Equilibrium, Cycle], Comparison: [Strategy], Paths: [Fall]}
PARTS |= {Diagram: [Bifurcation, Branch, CycleBranch], Chart: [BifurcationCurve, SpecialPoint, Region]}
ALL_RESULTS = [each for kind in PUBLIC_RESULTS + RESULTS for each in (kind, *PARTS.get(kind, []))]
# Their annotations allow for more than this.
RETURNS = dict(sweep="SweepTools", open_sweep="SweepTools", sensitivity="Sensitivity")
INTRODUCTION = """# API reference

Every public name in Python, after `import ecojax as ej`. For the commands see [Commands](commands.md), and for
`jit`, `vmap` and `grad` see [Using JAX](jax.md).

Arguments after a `*` must be given by name, as in `ej.solve(problem, starts=20)`. Where values come "by name",
`best.states.prey` and `best.states["prey"]` are the same. NaN, "not a number", marks a value that does not exist.
This page is built from the docstrings by `python docs/build_api.py`."""


def parameters(function):
    return [p for p in inspect.signature(function).parameters.values() if p.name != "self"]


def signature(function):
    """The arguments and their defaults, without types."""
    plain = [p.replace(annotation=p.empty) for p in parameters(function)]
    return str(inspect.Signature(plain)).replace("<factory>", "{}")


def parsed(thing):
    """A docstring's prose, and the entries of each of its sections."""
    prose, *rest = re.split(r"(?m)^(Args|Attributes|Variables):\n", inspect.cleandoc(thing.__doc__))
    entries = (dict(re.findall(r"(?m)^ {4}(\w+): (.*)", re.sub(r"\n {8}", " ", text))) for text in rest[1::2])
    return prose.strip(), dict(zip(rest[::2], entries, strict=True))


def members(kind):
    """The public methods and properties that have a docstring of their own."""
    ours = [base for base in reversed(kind.__mro__) if base.__module__.startswith("ecojax")]
    for name in dict.fromkeys(name for base in ours for name in vars(base) if not name.startswith("_")):
        member = getattr(kind, name, None)
        text = (callable(member) or isinstance(member, property)) and member.__doc__
        if text and not text.startswith(("attrgetter", "Return a callable")):
            yield name, member


def line(text):
    return " ".join(text.split())


def attributes(kind):
    listed = parsed(kind)[1].get("Attributes", {})
    for name, member in members(kind):
        if isinstance(member, property):
            listed[name] = line(f"{listed.get(name, '')} {member.__doc__}")
    return listed


def link(name):
    return f"[`{name}`](#{name.lower()})"


def table(header, rows):
    def sentence(text):
        return re.sub(r"^[a-z](?=[a-z]*\b)", lambda first: first[0].upper(), text)

    lines = [header, ["---"] * len(header), *((*cells, sentence(text)) for *cells, text in rows)]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |" for cells in lines)


def method(name, member):
    prose, sections = parsed(member)
    arguments = (f"\n  - `{argument}`: {text}" for argument, text in sections.get("Args", {}).items())
    return f"- `.{name}{signature(member)}`: {line(prose)}{''.join(arguments)}"


def entry(name, thing, classes):
    is_class = inspect.isclass(thing)
    call = thing.__init__ if thing in BUILT_BY_USERS else None if is_class else thing
    prose, sections = parsed(thing)
    parts = [prose]
    listed = {"Argument": sections.get("Args"), "Variable": sections.get("Variables")}
    listed |= {"Attribute": attributes(thing)} if is_class else {}
    parts += [table([k, "Meaning"], [(f"`{n}`", text) for n, text in own.items()]) for k, own in listed.items() if own]
    if is_class and (methods := [method(*item) for item in members(thing) if callable(item[1])]):
        parts += ["Methods:", "\n".join(methods)]
    if not is_class:
        returned = inspect.signature(thing).return_annotation
        result = RETURNS.get(name, getattr(returned, "__name__", returned))
        parts += [f"For the result see `{result}`."] * (result in classes)
    others = "|".join(other for other in classes if other != name)
    text = re.sub(f"`({others})`", lambda found: link(found[1]), "\n\n".join(parts))
    code = call and "```text\n" + textwrap.fill(name + signature(call), 100, subsequent_indent="    ") + "\n```"
    return "\n\n".join(filter(None, [f"### {name}", code, text]))


def page():
    public = {name: getattr(ej, name) for name in ej.__all__}
    groups = {
        "Verbs": {k: v for k, v in public.items() if not inspect.isclass(v)},
        "Stating a problem": {k: v for k, v in public.items() if inspect.isclass(v) and v not in PUBLIC_RESULTS},
        "Results": {kind.__name__: kind for kind in ALL_RESULTS},
    }
    classes = [*groups["Stating a problem"], *groups["Results"]]
    contents = "\n".join(
        f"- [{title}](#{title.lower().replace(' ', '-')}): {', '.join(map(link, group))}"
        for title, group in groups.items()
    )
    sections = [
        f"## {title}\n\n" + "\n\n".join(entry(*item, classes) for item in group.items())
        for title, group in groups.items()
    ]
    return "\n\n".join([INTRODUCTION, contents, *sections]) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
