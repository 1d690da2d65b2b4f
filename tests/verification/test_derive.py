import re
import shutil
import subprocess

import pytest
import sympy
from generated import epidemic
from helpers import MODELS, answer, command, model_file

import ecojax as ej
from ecojax.verification.conditions import Conditions
from ecojax.verification.threshold import threshold
from ecojax.verification.write_up import WriteUp

HOST_AND_VECTOR = """
states = { S_h = 990, I_h = 10, S_v = 2000, I_v = 0 }
controls = { nets = [0, 0.8] }
parameters = { Lambda = 10, mu = 0.01, beta_hv = 0.2, beta_vh = 0.1, gamma = 0.1, mu_v = 0.1, B = 200, w = 30 }
infections = { I_h = "force*S_h", I_v = "bites*S_v" }
problem = { horizon = 50, running = "I_h + w*nets^2/2", terminal = "5*I_h" }
[definitions]
N = "S_h + I_h"
force = "(1 - nets)*beta_hv*I_v/N"
bites = "(1 - nets)*beta_vh*I_h/N"
[equations]
S_h = "Lambda - force*S_h - mu*S_h"
I_h = "force*S_h - (gamma + mu)*I_h"
S_v = "B - bites*S_v - mu_v*S_v"
I_v = "bites*S_v - mu_v*I_v"
"""
R0 = "sqrt(beta_hv*beta_vh*B*mu/(Lambda*(gamma + mu)*mu_v**2))"


def formula(text):
    text = text.replace("Lambda", "births").replace("^", "**")
    names = set(re.findall(r"[A-Za-z_]\w*", text)) - {"sqrt", "exp"}
    return sympy.sympify(text, {name: sympy.Symbol(name, positive=True) for name in names})


@pytest.fixture(scope="module")
def vector_model(tmp_path_factory):
    return model_file(tmp_path_factory.mktemp("model"), HOST_AND_VECTOR)


@pytest.fixture(scope="module")
def derived(vector_model):
    return answer("derive", vector_model)


def test_r0_and_the_disease_free_state_in_closed_form(derived):
    assert sympy.simplify(formula(derived["R0"]) - formula(R0)) == 0
    assert derived["disease_free"] == dict(S_h="Lambda/mu", I_h="0", S_v="B/mu_v", I_v="0")
    assert [[formula(entry) for entry in row] for row in derived["V"]] == [
        [formula("gamma + mu"), 0],
        [0, formula("mu_v")],
    ]


def test_the_users_definitions_are_kept_and_the_law_is_clipped(derived):
    assert not any("S_h + I_h" in side for side in derived["equations"].values())
    assert "force" in derived["equations"]["H"]
    (law,) = derived["optimal_controls"].values()
    assert law.startswith("min(0.8, max(0, ")
    assert derived["equations"]["lambda_I_h(T)"] == "5"


def test_a_formula_that_takes_too_long_is_given_up(vector_model):
    found = threshold(Conditions(ej.load(vector_model)), seconds=0.01)
    assert (found.R0, found.reason) == (None, "SymPy found none within 0.01 seconds")
    assert found.value == pytest.approx((0.2 * 0.1 * 200 * 0.01 / (10 * 0.11 * 0.01)) ** 0.5)


@pytest.mark.slow
def test_a_constant_in_an_exponential_does_not_stall_sympy(tmp_path):
    text = HOST_AND_VECTOR.replace("beta_hv*I_v", "beta_hv*exp(-2.6155)*I_v")
    found = formula(answer("derive", model_file(tmp_path, text))["R0"])
    assert float(sympy.simplify(found**2 / formula(R0) ** 2)) == pytest.approx(float(sympy.exp(-2.6155)))


def test_the_short_costate_equations_are_the_full_ones(tmp_path):
    text = HOST_AND_VECTOR.replace('N = "S_h + I_h"', 'N = "S_h + I_h + 0.1*S_v + 0.1*I_v"')
    write_up = WriteUp(ej.load(model_file(tmp_path, re.sub("infections.*", "", text))))
    short, shared = map(write_up._table, write_up.conditions.short_adjoint())
    assert shared
    for left, full in write_up._table(write_up.adjoint).items():
        written = short[left]
        for name, slope in reversed(shared.items()):
            written = written.replace(name, f"({slope})")
        assert sympy.simplify(formula(written) - formula(full)) == 0


def require_pasted_claims_to_hold(path):
    text = path.read_text(encoding="utf-8").split("[claims")[0]
    path.write_text(text, encoding="utf-8")
    held = dict.fromkeys(ej.load(path).noise, 1)
    claims = answer("derive", path, *(f"--set={name}=1" for name in held))["claims"]
    path.write_text(f"{text}\n{claims}", encoding="utf-8")
    report = ej.verify(ej.load(path).replace(**held), consequence=False)
    assert report.claims
    assert report.holds, report


def test_what_is_derived_can_be_pasted_as_claims(tmp_path):
    require_pasted_claims_to_hold(model_file(tmp_path, re.sub("infections.*", "", HOST_AND_VECTOR)))


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.name for path in MODELS.glob("*.toml")))
def test_the_claims_of_each_example(name, tmp_path):
    require_pasted_claims_to_hold(shutil.copytree(MODELS, tmp_path / "models") / name)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_claims_of_generated_epidemics(seed, tmp_path):
    require_pasted_claims_to_hold(model_file(tmp_path, epidemic(seed)[0]))


@pytest.mark.slow
@pytest.mark.latex
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_latex_compiles_and_fits_the_page(vector_model, tmp_path):
    targets = [vector_model, *(MODELS / f"{name}.toml" for name in ("tuberculosis", "vaccine_by_age", "timber"))]
    for k, target in enumerate(targets):
        assert command("derive", target, "--out", tmp_path / f"{k}.tex").exit_code == 0
    body = "".join(rf"\input{{{k}}}" for k in range(len(targets)))
    page = rf"\documentclass{{article}}\usepackage{{amsmath}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "all.tex").write_text(page)
    done = subprocess.run(["pdflatex", "-halt-on-error", "all.tex"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    assert "Overfull" not in done.stdout


@pytest.mark.slow
@pytest.mark.parametrize(("sense", "cost", "sign"), [("minimize", "u^2", "most"), ("maximize", "-u^2", "least")])
def test_the_multiplier_in_the_formulas_is_minus_that_of_solve(tmp_path, sense, cost, sign):
    text = f"""
    states = {{ x = 0 }}
    controls = {{ u = [0, 5] }}
    equations = {{ x = "u" }}
    problem = {{ horizon = 1, sense = "{sense}", running = "{cost}" }}
    constraints = {{ final = ["x >= 1"] }}
    """
    problem = ej.load(model_file(tmp_path, text))
    best, written = ej.solve(problem, starts=1), " ".join(WriteUp(problem).text().split())
    assert "lambda_x(T) = nu_1" in written
    assert f"It is at {sign} 0 on the lower limit" in written
    nu = best.costates.x[-1]
    assert nu == pytest.approx(-2 if sign == "most" else 2, rel=1e-4)
    assert best.multipliers["final x >= 1"] == pytest.approx(-nu, rel=1e-4)


def test_names_that_are_typeset_alike_are_pointed_out(tmp_path):
    text = re.sub("infections.*", "", HOST_AND_VECTOR).replace("beta_hv", "beta1").replace("beta_vh", "beta_1")
    assert "beta1 and beta\\_1 are typeset alike" in answer("derive", model_file(tmp_path, text))["latex"]
