import dataclasses
import pickle
import re
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import answer, model_file
from scipy.integrate import solve_ivp

import ecojax as ej
from ecojax.reports.notebook import html_of
from ecojax.verification.write_up import WriteUp

# A threshold that moves, a periodic pulse, a single one, and a state read at a given time.
ORCHARD = """
states = { pest = 2, foe = 1 }
controls = { dose = [0, 0.9], release = [0, 2], food = [0, 1] }
parameters = { r = 0.9, limit = 3, period = 1.3, first = 0.4, day = 2.2, cap = 4 }
choose = { r = [0, 2], limit = [1, 5], period = [1, 2], first = [0, 1], day = [0, 3], pest = [1, 3], cap = [1, 9] }
definitions = { eaten = "0.1*pest*foe" }
equations = { pest = "r*pest*(1 - pest/10) - eaten", foe = "eaten - 0.4*foe + food" }
problem = { horizon = 4, running = "pest^2*exp(-0.1*t) + food^2", terminal = "pest*foe" }
constraints = { total = ["release*foe + food <= cap"], final = ["pest(2.5)*foe <= cap"] }
[[pulses]]
name = "spray"
when = "limit + 0.1*t <= pest + 0.2*foe^2"
change = { pest = "(1 - dose)*pest", foe = "0.9*foe" }
cost = "dose^2*(1 + t) + eaten"
[[pulses]]
every = "period"
from = "first"
change = { foe = "foe + release*r/(1 + foe)" }
cost = "release^2*exp(-t)"
[[pulses]]
at = "day"
change = { pest = "pest^2/(1 + pest)" }
"""
RICKER = """
states = { x = 1 }
controls = { catch = [0, 0.5] }
parameters = { r = 1.2 }
problem = { horizon = 6, sense = "maximize", terminal = "x^2" }
[[pulses]]
every = 1
change = { x = "x*exp(r*(1 - x)) - catch" }
cost = "0.95^t*(catch - catch^2/x)"
"""
LESLIE = """
indices = { i = 3, j = "i" }
states = { "N[i]" = 4 }
controls = { "h[i]" = [0, 1] }
parameters = { "f[i]" = [0, 1, 2], "s[i]" = [0.5, 0.7, 0.1], K = 9 }
definitions = { "left[i]" = "(1 - h[i])*N[i]" }
problem = { horizon = 5, sense = "maximize" }
constraints = { always = ["N[i] >= 0.1*K"], total = ["sum(i, h[i]*N[i]) <= 4"], final = ["N[i] >= N[i](2)"] }
[[pulses]]
every = 1
change = { "N[i]" = "s[i-1]*left[i-1]", "N[1]" = "sum(j, f[j]*left[j])*exp(-sum(j, N[j])/K)" }
cost = "sum(i, h[i]*N[i] - h[i]^2)"
"""
SPRAY = """
states = { pest = 1 }
parameters = { limit = 20, kept = 0.2 }
equations = { pest = "0.3*pest*(1 - pest/100)" }
problem = { horizon = 60, running = "pest" }
[[pulses]]
when = "pest >= limit"
change = { pest = "kept*pest" }
"""
FISHERY = """
states = { x = 0.5 }
controls = { w = [0, 2] }
equations = { x = "x*(1 - x) - w*x" }
problem = { horizon = 3, running = "(x - 1)^2 - w*x", on_off = ["w"] }
"""


def load(folder, text):
    return ej.load(model_file(folder, text))


def derived(folder, text):
    return answer("derive", model_file(folder, text))


def with_claims(folder, text, **tables):
    lines = (f"{name} = {{ {line} }}" for name, line in tables.items())
    state = re.search(r"states = { (\w+)", text)[1]
    return ej.verify(load(folder, "\n".join([text, "[claims]", f'costates = {{ {state} = "q" }}', *lines])))


def value(text, **names):
    """Of a printed formula. `after` stands for the mark of any time just after, as in `q_after`."""
    text = re.sub(r"(\w)\((?:t_\d\+|t\+|t \+ 1|2\.5\+)\)", r"\1_after", text)
    text = re.sub(r"(\w)\((?:t_\d-|0-)\)", r"\1_before", text).replace("pest(2.5)", "earlier")
    return eval(text.replace("^", "**").replace("if(", "where("), dict(exp=np.exp, where=np.where), names)


class Backwards:
    """The orchard's printed conditions, followed from the end to the start of one run."""

    def __init__(self, equations, given, run):
        self.equations, self.given, self.run, self.carried = equations, given, run, 0
        self.totals = {key: 0.0 for key in equations if "dJ/" in key} | dict(dose=0.0, release=0.0)

    def names(self, t, x, q):
        own = dict(pest=x[0], foe=x[1], eaten=0.1 * x[0] * x[1], lambda_pest=q[0], lambda_foe=q[1])
        return self.given | own | dict(t=t, t_2=t, lambda_pest_after=q[0], lambda_foe_after=q[1])

    def part(self, key, names, integral=False, pulse=None, rest=False):
        """Of the derivative in a constant: its integrand, its term at one pulse, or all else."""
        parts = dict(
            integral=lambda term: term * integral,
            sum_over=lambda time, term: term * (time == pulse),
        )
        text = re.sub(r"sum_over\(t_(\d)", r"sum_over(\1", self.equations[key])
        nothing = dict(integral=lambda term: 0, sum_over=lambda time, term: 0)
        names = dict(H_before=0, H_after=0, nu_3=0, lambda_pest_before=0) | names
        outside = value(text, **names, **nothing)
        return outside if rest else value(text, **names, **parts) - outside

    def flow(self, begin, end, x, q):
        keys = [key for key in self.totals if "dJ/" in key]

        def rates(t, y):
            names = self.names(t, y[:2], y[2:4])
            states = [value(self.equations["H"], **self.names(t, y[:2], unit)) for unit in np.eye(3)[:, :2]]
            costates = [value(self.equations[f"lambda_{name}'"], **names) for name in ("pest", "foe")]
            return [*np.subtract(states[:2], states[2]), *costates, *(-self.part(k, names, True) for k in keys)]

        y = solve_ivp(rates, (end, begin), [*x, *q, *np.zeros(len(keys))], "DOP853", rtol=1e-9, atol=1e-10).y[:, -1]
        for key, gain in zip(keys, y[4:], strict=True):
            self.totals[key] += gain
        return y[:2], y[2:4]

    def pulse(self, number, t, before, after, q, is_set_off):
        carried = self.carried

        def at(multiplier):
            names = self.names(t, before, q) | dict(nu_3=multiplier)
            new = [value(self.equations[f"lambda_{name}(t_{number}-)"], **names) for name in ("pest", "foe")]
            early, late = (value(self.equations["H"], **self.names(t, *side)) for side in ((before, new), (after, q)))
            return new, names | dict(H_before=early, H_after=late - carried)

        def mismatch(multiplier):
            names = at(multiplier)[1]
            return names["H_before"] - value(self.equations["H(t_1-)"], **names)

        new, names = at(mismatch(0) / (mismatch(0) - mismatch(1)) if number == 1 and not is_set_off else 0)
        self.carried = mismatch(0) if is_set_off else 0
        for key in self.totals:
            if "dJ/" in key:
                self.totals[key] += self.part(key, names, pulse=number)
            elif key == {1: "dose", 2: "release"}.get(number):
                step = 1e-3
                sides = (value(self.equations[f"H_{number}"], **names | {key: names[key] + h}) for h in (step, -step))
                self.totals[key] += np.subtract(*sides) / (2 * step)
        return new

    def gradient(self):
        record, x = self.run.pulses, [self.run.states[name][-1] for name in ("pest", "foe")]
        final = self.names(4, x, (0, 0)) | dict(earlier=self.run.states.pest[1])
        q, end = [value(self.equations[f"lambda_{name}(T)"], **final) for name in ("pest", "foe")], 4.0
        events = list(zip(record.time, range(len(record)), strict=True))
        events.insert(np.searchsorted(record.time, 2.5), (2.5, None))
        for t, k in reversed(events):
            (x, q), end = self.flow(t, end, x, q), t
            if k is None:
                q = [value(self.equations["lambda_pest(2.5-)"], **final | dict(lambda_pest_after=q[0])), q[1]]
                continue
            (number,) = (n for n, name in enumerate(record.acted, start=1) if record.acted[name][k])
            before = [record.before[name][k] for name in ("pest", "foe")]
            x, q = before, self.pulse(number, t, before, x, q, k > 0 and t - record.time[k - 1] < 1e-9)
        start = final | dict(lambda_pest_before=self.flow(0, end, x, q)[1][0])
        return {k: v + (self.part(k, start, rest=True) if "dJ/" in k else 0) for k, v in self.totals.items()}


def test_the_printed_conditions_give_the_gradient_of_a_simulation(tmp_path):
    problem = load(tmp_path, ORCHARD)
    controls, multipliers = dict(dose=0.5, release=0.7, food=0.3), dict(nu_1=0.6, nu_2=1.7)
    given = {name: float(problem.values[name]) for name in problem.choose} | controls

    def run(values):
        changed = problem.replace(**{name: values[name] for name in problem.choose})
        return ej.simulate(changed, {name: values[name] for name in controls}, times=[0, 2.5, 4], rtol=1e-12)

    def lagrangian(values):
        own = run(values)
        total = np.nansum(own.pulses.amounts.release * own.pulses.before.foe) + 4 * values["food"]
        final = own.states.pest[1] * own.states.foe[-1]
        return own.cost + np.dot(list(multipliers.values()), np.array([total, final]) - values["cap"])

    # The rates carry the pest over its threshold twice, and a release sets off one more spray.
    assert run(given).pulses.acted["spray"].sum() == 3
    assert np.sum(np.diff(run(given).pulses.time) < 1e-9) == 1
    found = Backwards(WriteUp(problem).data()["equations"], given | multipliers, run(given)).gradient()
    assert len(found) == len(problem.choose) + 2
    for key, slope in found.items():
        name = key.removeprefix("dJ/d").removesuffix("_0")
        up, down = (lagrangian(given | {name: given[name] + step}) for step in (1e-5, -1e-5))
        assert slope == pytest.approx((up - down) / 2e-5, rel=1e-5), key


def test_the_discrete_adjoint_gives_the_gradient_and_there_is_no_ode(tmp_path):
    found = derived(tmp_path, RICKER)
    equations, catches = found["equations"], np.linspace(0.1, 0.3, 6)
    assert set(equations) == {"H_1", "lambda_x(t)", "lambda_x(T)", "catch"}
    assert "[claims.adjoint]" in found["claims"]

    def course(x, catches):
        states, cost = [x], 0
        for t, catch in enumerate(catches):
            cost += 0.95**t * (catch - catch**2 / states[-1])
            states.append(states[-1] * jnp.exp(1.2 * (1 - states[-1])) - catch)
        return cost + states[-1] ** 2, states

    (by_start, by_catch), states = jax.jit(jax.grad(course, (0, 1), has_aux=True))(1.0, catches)
    q = value(equations["lambda_x(T)"], x=float(states[-1]))
    for t in reversed(range(6)):
        names = dict(t=t, x=float(states[t]), r=1.2, catch=catches[t], lambda_x_after=q)
        # The cost is quadratic in the catch, so its slope says how far away the law is.
        law = value(equations["catch"], **names)
        assert 2 * 0.95**t * (law - catches[t]) / names["x"] == pytest.approx(float(by_catch[t]), rel=1e-10)
        q = value(equations["lambda_x(t)"], **names)
    assert q == pytest.approx(float(by_start), rel=1e-10)


@pytest.mark.parametrize(
    ("text", "count"),
    [
        pytest.param(RICKER, 3, id="ricker"),
        pytest.param(SPRAY, 3, id="spray"),
        pytest.param(ORCHARD, 12, id="orchard", marks=pytest.mark.slow),
        pytest.param(LESLIE, 3, id="leslie", marks=pytest.mark.slow),
        pytest.param(RICKER.replace("terminal", "running"), 4, id="running", marks=pytest.mark.slow),
        pytest.param(RICKER + '[[pulses]]\nwhen = "x > 1"\ncost = "catch^2*x"', 3, id="two", marks=pytest.mark.slow),
        pytest.param(FISHERY, 2, id="on-off", marks=pytest.mark.slow),
    ],
)
def test_what_is_derived_holds_and_each_mutation_of_it_fails(text, count, tmp_path):
    claims = derived(tmp_path, text)["claims"]
    found = ej.verify(load(tmp_path, f"{text}\n{claims}"))
    assert found.holds, found
    assert (len(found.claims), found.convention) == (count, "")
    head, rest = re.split(r"(?=\[claims\.(?:adjoint|jumps))", claims, maxsplit=1)
    mutated = re.sub(r' = "(.*)"', r' = "\1 + 0.001*t + 0.001"', rest)
    assert not any(verdict.holds for verdict in ej.verify(load(tmp_path, f"{text}\n{head}{mutated}")).claims)


def test_a_slip_in_a_recursion_is_located_and_mended(tmp_path):
    found = with_claims(tmp_path, RICKER, adjoint='q = "0.95^t*catch^2/x^2 + q*(1 - x)*exp(r*(1 - x))"')
    verdict = found["adjoint", "q"]
    assert verdict.note == "differs in the coefficient of q"
    assert verdict.witness["t"] == round(verdict.witness["t"])
    assert "takes no pulses" in found.consequence
    assert with_claims(tmp_path, RICKER, jumps=f'q = "{verdict.correct.split(" = ")[1]}"')["jump", "q"].holds


@pytest.mark.slow
def test_the_opposite_sign_is_recognised(tmp_path):
    found = with_claims(
        tmp_path,
        RICKER,
        adjoint='q = "-0.95^t*catch^2/x^2 + q*(1 - r*x)*exp(r*(1 - x))"',
        transversality='q = "-2*x"',
        controls='catch = "x*(1 + q/0.95^t)/2"',
    )
    assert found.holds
    assert "opposite sign" in found.convention
    found = with_claims(tmp_path, SPRAY, adjoint='q = "1 - 0.3*q*(1 - pest/50)"', jumps='q = "kept*q + nu_1"')
    assert found.holds
    assert "opposite sign" in found.convention


@pytest.mark.slow
def test_a_correction_under_the_opposite_sign_holds(tmp_path):
    text = 'constraints = { total = ["catch*x <= 1"] }' + RICKER
    right = dict(transversality='q = "-2*x"', controls='catch = "x*(1 + (q + nu_1*x)/0.95^t)/2"')
    correction = with_claims(tmp_path, text, adjoint='q = "q"', **right)["adjoint", "q"].correct
    assert with_claims(tmp_path, text, adjoint=f'q = "{correction.split(" = ")[1]}"', **right).holds


@pytest.mark.slow
def test_current_values_are_recognised_at_a_pulses_own_time(tmp_path):
    text = """
    states = { x = 1 }
    equations = { x = "x" }
    problem = { horizon = 5, running = "exp(-0.1*t)*x" }
    pulses = [{ at = [1, 3], change = { x = "x/2" }, cost = "exp(-0.1*t)*x^2" }]
    """
    found = with_claims(tmp_path, text, adjoint='q = "0.1*q - 1 - q"', jumps='q = "2*x + q/2"')
    assert (found.holds, found.convention) == (True, "current-value costates")


def test_a_threshold_needs_the_term_along_its_normal(tmp_path):
    verdict = with_claims(tmp_path, SPRAY, jumps='q = "kept*q"')["jump", "q"]
    assert not verdict.holds
    assert "normal" in verdict.note
    assert verdict.witness["pest"] == pytest.approx(verdict.witness["limit"])
    # With one state the continuity of H is the whole condition, and on the threshold the pest is at its limit.
    after, rate = "kept*limit + q*0.3*kept*limit*(1 - kept*limit/100)", "0.3*limit*(1 - limit/100)"
    assert with_claims(tmp_path, SPRAY, jumps=f'q = "({after} - limit)/({rate})"').holds


@pytest.mark.slow
def test_a_worked_out_multiplier_has_the_terms_in_time(tmp_path):
    text = SPRAY.replace(">= limit", ">= limit + 0.01*t") + 'cost = "t*pest"'
    after, rate = "kept*pest + q*0.3*kept*pest*(1 - kept*pest/100)", "0.3*pest*(1 - pest/100)"
    multiplier = f"({after} - pest - pest - (t + kept*q)*{rate})/({rate} - 0.01)"
    assert with_claims(tmp_path, text, jumps=f'q = "t + kept*q + {multiplier}"').holds
    assert not with_claims(tmp_path, text, jumps=f'q = "t + kept*q + {multiplier.replace(" - 0.01", "")}"').holds


class Patches(ej.Model):
    states = ("x",)
    controls = ("take",)
    r: float = 0.5


def patches():
    grow = ej.Pulse(lambda t, x, u, p: dict(x=x.x + p.r * x.x * (1 - x.x.sum())), every=1, name="growth")
    harvest = ej.Pulse(
        lambda t, x, u, p: dict(x=x.x * (1 - u.take)), at=[2.5, 3.5], cost=lambda t, x, u, p: u.take**2 - p.x.sum()
    )
    cycle = ej.Constraint("final", lambda t, x, p: x.x * x(2).x - p.x, equal_to=0, over="i", name="cycle")
    given = dict(initial=dict(x=0.2), bounds=dict(take=(0, 1)), groups=dict(i=2), dims=dict(x="i"), horizon=4)
    return ej.Problem(Patches(), pulses=[grow, harvest], constraints=[cycle], choose=dict(x=(0, 1)), **given)


def test_a_model_in_python_with_groups_and_no_rates():
    claims = ej.Claims(
        costates=dict(x="q"),
        jumps={
            "growth": dict(q=lambda t, x, u, q, p: q.q * (1 + p.r * (1 - x.x.sum())) - p.r * q.q @ x.x),
            "pulse 2": dict(q=lambda t, x, u, q, p: q.q),
        },
        transversality=dict(q=lambda t, x, p: p.nu_1 * x(2).x),
        controls=dict(take=lambda t, x, u, q, p: q.q @ x.x / 2),
        arbitrary=("nu_1",),
    )
    found = ej.verify(patches(), pickle.loads(pickle.dumps(claims)))
    assert [(v.kind, v.name) for v in found.claims if not v.holds] == [("jump", "pulse 2,q")]
    assert found["jump", "pulse 2,q"].correct == "q[i](t-) = q[i]*(1 - take)"
    equations = WriteUp(patches()).data()["equations"]
    assert equations["lambda_x[i](2-)"] == "lambda_x[i](2+) + nu_1[i]*x[i]"
    assert equations["dJ/dx_0[i]"] == "lambda_x[i](0-) + sum_over(t_2, -1) - nu_1[i]"


def test_a_condition_in_python_has_the_normal_of_the_same_in_a_file(tmp_path):
    problem = load(tmp_path, SPRAY + "[claims]\ncostates = { pest = 'q' }\njumps = { q = 'kept*q + nu_1' }")
    pulse = ej.Pulse(lambda t, x, u, p: dict(pest=p.kept * x.pest), when=lambda t, x, p: p.limit < x.pest)
    assert WriteUp(problem.replace(pulses=[pulse])).data()["equations"] == WriteUp(problem).data()["equations"]
    assert ej.verify(problem.replace(pulses=[pulse])).holds


def test_the_switching_rule_of_a_control_that_is_on_or_off(tmp_path):
    for cost in ("w*x", "w^3*x", "if(w > 1, x, 0)"):
        found = derived(tmp_path, FISHERY.replace('- w*x", on', f'- {cost}", on'))
        (name,) = set(found["equations"]) & {"dH/dw", "phi_w"}
        for q in (-3.0, 0.2, 0.8, 1.5, 5.0):
            hamiltonians = [value(found["equations"]["H"], x=0.4, lambda_x=q, w=w) for w in (0, 2)]
            rule = found["optimal_controls"]["w*"].replace(name, f"({found['equations'][name]})")
            assert value(rule, x=0.4, lambda_x=q) == 2 * np.argmin(hamiltonians)
    for limit in ("switches = 2", "periods = 1"):
        assert not derived(tmp_path, FISHERY.replace("on_off", f"{limit}, on_off"))["optimal_controls"]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"kept*pest" }', '"kept*pest" }\n[[pulses]]\nat = [1, "kept"]\ncost = "1"', "some of the times of 'pulse 2'"),
        ("0.3*pest", "if(t < kept, 0.3, 0.1)*pest", "a jump in the equations"),
        ("horizon = 60", 'horizon = "300*kept"', "the horizon"),
        (">= limit", ">= limit and t > kept", "whether a pulse acts"),
    ],
)
def test_no_formula_for_a_constant_leaves_out_what_it_moves(old, new, words, tmp_path):
    found = derived(tmp_path, "choose = { kept = [0, 1] }" + SPRAY.replace(old, new))
    assert "dJ/dkept" not in found["equations"]
    assert any(words in note for note in found["notes"])


@pytest.mark.parametrize("condition", ["pest >= limit and t > 3", "floor(pest) >= limit"])
def test_a_compound_condition_gets_no_jump_formula(condition, tmp_path):
    text = SPRAY.replace("pest >= limit", condition)
    found = derived(tmp_path, text)
    assert "lambda_pest(t-)" not in found["equations"]
    assert "jumps" not in found["claims"]
    assert any("No formula" in note for note in found["notes"])
    with pytest.raises(ej.InputError, match="jumps at 'pulse 1'"):
        with_claims(tmp_path, text, jumps='q = "kept*q"')


def test_r0_of_the_rates_alone_is_not_shown(tmp_path):
    found = derived(tmp_path, 'infections = { pest = "0.4*pest" }' + SPRAY)
    assert (found["R0"], found["F"]) == (None, [])
    assert "pulses" in found["why_no_R0"]


@pytest.mark.parametrize(
    ("text", "claims", "words"),
    [
        (SPRAY, dict(equilibria="empty = { pest = 0 }"), "R0. takes no model with pulses"),
        (SPRAY, dict(jumps='sprya = { q = "q" }'), "Unknown pulse 'sprya'"),
        (FISHERY, dict(jumps='q = "q"'), "has no pulses"),
        (FISHERY, dict(controls='w = "q"'), "'w' is on or off"),
        (ORCHARD, dict(jumps='q = "q"'), r'claims.jumps."spray"'),
        (RICKER + '[[pulses]]\nat = 2\ncost = "x"', dict(adjoint='q = "q"'), "several pulses"),
        (RICKER, dict(adjoint='q = "q"', jumps='q = "q"'), "Keep one"),
        (RICKER.replace('terminal = "x^2"', 'running = "catch"'), dict(controls='catch = "q"'), "held from one pulse"),
    ],
)
def test_claims_that_cannot_be_checked_are_refused_by_name(text, claims, words, tmp_path):
    with pytest.raises(ej.InputError, match=words):
        with_claims(tmp_path, text, **claims)


def test_jumps_must_be_functions():
    with pytest.raises(ej.InputError, match="jumps must be"):
        dataclasses.replace(ej.Claims(), jumps=dict(q=1.0))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (RICKER, "with pulses"),
        (FISHERY, "on-off controls"),
        (FISHERY.replace(', on_off = ["w"]', "") + "choose = { x = [0, 1] }", "chosen constants"),
        (FISHERY.replace(', on_off = ["w"]', "") + 'constraints = { final = ["x(1) >= 0.2"] }', "constraints"),
    ],
)
def test_the_sweep_refuses_by_name(text, words, tmp_path):
    with pytest.raises(ej.InputError, match=words):
        ej.forward_backward(load(tmp_path, text))


def test_the_statement_shows_pulses_and_choices(tmp_path):
    def words(text):
        return re.sub(r"\s+", " ", re.sub("<[^>]*>", " ", html_of(load(tmp_path, text)))).replace("&#39;", "'")

    page = words(ORCHARD)
    assert "'spray' acts each time that limit + 0.1*t &lt;= pest + 0.2*foe^2 turns true" in page
    assert "with period period = 1.3, from time first = 0.4" in page
    assert "plus the costs of the pulses" in page
    assert "Chosen once for each pulse: dose, release." in page
    assert re.search("constant range .* limit 1 to 5", page)
    assert "Time is discrete" in words(RICKER)
    assert "0 or 2" in words(FISHERY)


@pytest.mark.slow
@pytest.mark.latex
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_latex_compiles(tmp_path):
    body = "".join(derived(tmp_path, text)["latex"] for text in (ORCHARD.replace("spray", "a & b_c"), LESLIE, FISHERY))
    document = rf"\documentclass{{article}}\usepackage{{amsmath}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "all.tex").write_text(document, encoding="utf-8")
    done = subprocess.run(["pdflatex", "-halt-on-error", "all.tex"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
