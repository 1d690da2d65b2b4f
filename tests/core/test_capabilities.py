"""Each refusal in the table of capabilities happens, and names the verb and the kind."""

import re
import runpy

import pytest
from every_verb import KINDS, load, logistic, verbs
from helpers import ROOT

import ecojax as ej
from ecojax.core.capabilities import Kind
from ecojax.core.cells import CellModel
from ecojax.files.export import exported
from ecojax.structure.switches import switches_of
from ecojax.verification.write_up import WriteUp

BUILDER = runpy.run_path(str(ROOT / "docs" / "build_what_works.py"))
ROWS, COLUMNS = BUILDER["ROWS"], BUILDER["COLUMNS"]
REFUSED = [(row, verb) for row in ROWS for verb in COLUMNS if BUILDER["outcome"](ROWS[row], verb)[0] == "no"]


def calls(problem, folder):
    return verbs(problem, folder) | {
        "derive": lambda: WriteUp(problem),
        "fit": lambda: ej.fit(problem, "unread.csv", estimate="r"),
        "R0": lambda: ej.reproduction_number(problem),
        "growth_rate": lambda: ej.growth_rate(problem),
        "A model file": lambda: exported(problem),
    }


def test_the_page_is_current():
    page = (ROOT / "docs" / "what-works.md").read_text(encoding="utf-8")
    assert BUILDER["page"]() == page, "run python docs/build_what_works.py"


@pytest.mark.parametrize(("row", "verb"), REFUSED)
def test_each_no_is_a_refusal_by_name(row, verb, tmp_path):
    names = "|".join(kind.name for kind in (ROWS[row], ROWS[row].within) if kind)
    with pytest.raises(ej.InputError, match=rf"^{verb} takes no model with ({names})\b.*\. \w"):
        calls(load(KINDS[row], tmp_path), tmp_path)[verb]()


class Spreading(CellModel):
    """A kind that the table has never heard of."""

    _kind = Kind("diffusion", verbs=("simulate", "solve", "sweep"))
    controls = ("u",)
    r: float = 1.0

    def _stand_ins(self, level):
        return dict(total=level)

    def _cell_terms(self, t, x, u):
        return [self.r * x.total - u.u]

    def _initial_terms(self, x):
        return []


def spreading(cost=lambda t, x, u, p: x.total, **more):
    return ej.Problem(Spreading(), horizon=1, bounds=dict(u=(0, 1)), running_cost=cost, **more)


@pytest.mark.parametrize("verb", sorted({*COLUMNS, "R0", "growth_rate", "A model file"} - {*Spreading._kind.verbs}))
def test_a_new_kind_is_refused_by_each_verb_that_it_does_not_list(verb, tmp_path):
    with pytest.raises(ej.InputError, match=f"^{verb} takes no model with diffusion.*simulate, solve, sweep"):
        calls(spreading(), tmp_path)[verb]()


BESIDE_CELLS = {
    "groups": dict(groups=dict(i=2), dims=dict(u="i")),
    "pulses": dict(pulses=[ej.Pulse(every=1, cost=lambda t, x, u, p: u.u)]),
    "delays": dict(cost=lambda t, x, u, p: u(t - 1).u),
    "thresholds": dict(cost=lambda t, x, u, p: 1.0 * (x.total > 1)),
    "chosen constants": dict(choose=dict(r=(0, 1))),
    "on-off controls": dict(on_off=["u"]),
}


@pytest.mark.parametrize("name", BESIDE_CELLS)
def test_a_new_kind_combines_with_no_other(name):
    with pytest.raises(ej.InputError, match=f"both diffusion and {name}"):
        switches_of(spreading(**BESIDE_CELLS[name]))


DELAYED, FREE = "r*n*(1 - n(t - 1)) - u*n", 'horizon = [1, 4], running = "n + u^2"'
TOGETHER = {
    "a free horizon and controls held": (logistic(problem=f"{FREE}, periods = 1"), ej.simulate),
    "a free horizon and delays": (logistic(DELAYED, FREE), ej.solve),
    "delays and two varied names": (logistic(DELAYED), lambda p: ej.bifurcations(p, dict(r=(1, 2), u=(0, 0.5)))),
    "pulses ('pulse 1') and a time average": (KINDS["Scheduled pulses"], lambda p: ej.equilibria(p, average=True)),
}


@pytest.mark.parametrize("names", TOGETHER)
def test_kinds_that_fail_only_together(names, tmp_path):
    text, verb = TOGETHER[names]
    with pytest.raises(ej.InputError, match=re.escape(f"both {names}")):
        verb(load(text, tmp_path))
