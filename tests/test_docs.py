import ast
import dataclasses
import json
import re
import runpy
import shlex
import shutil
import subprocess
import sys

import pytest
from helpers import MODELS, ROOT, command

import ecojax as ej

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?"
# The headline numbers that each page's examples print. The tutorial quotes its own, and the tests of each subject hold
# such answers against mathematics.
ANSWERS = {
    "README.md": [1.34408, 6.06228],
    "age-structure.md": [22.2876],
    "choices.md": [0.584147, 15.203],
    "delays.md": [33.1957, 2.29827, 1.01556],
    "ensembles.md": [84.7938, -0.92483, 96.9475, 101.496, 87.7813],
    "equilibria.md": [-0.125, 4 / 3, 16 / 27, 0.675],
    "figures.md": [2.33806, 85.0836],
    "from-matlab.md": [85.3532],
    "groups.md": [47.4794, 1.47313, 0.237855],
    "jax.md": [47.2175],
    "jumps.md": [247831, 801.35],
    "models.md": [20.5733, 2.29679],
    "problems.md": [2.89743, 2.83328],
    "pulses.md": [461.104, 2.05889],
}


def blocks(page):
    return re.findall(r"```(python|toml|console|output)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def assert_is_quoted_from(quote, printed):
    """Line by line. Numbers may differ in their last digits, and the count of the work in any."""

    def parts(line):
        return re.sub(NUMBER, "#", line).split(), [float(found) for found in re.findall(NUMBER, line)]

    lines = list(map(parts, printed.splitlines()))
    for line in quote.splitlines():
        words, numbers = parts(line)
        close = pytest.approx(numbers, rel=1 if words[:1] == ["work"] else 1e-3, abs=1e-5)
        assert line == "..." or any(own == words and values == close for own, values in lines), f"{line}\n{printed}"


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page == PAGES[0] else pytest.mark.slow)
        for page in PAGES
        if blocks(page)
    ],
)
def test_the_code_of_each_page_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    names, printed, latest = {}, "", ""
    for kind, code in blocks(page):
        if kind == "python":
            exec(code, names)
        elif kind == "toml":
            with open("model.toml", "a" if code.startswith("# Add to model.toml") else "w", encoding="utf-8") as file:
                file.write(code)
        elif kind == "output":
            assert_is_quoted_from(code, latest)
        for line in code.splitlines() if kind == "console" else ():
            result = command(*shlex.split(line)[1:])
            assert result.exit_code == 0, result.output
            printed, latest = printed + result.stdout, result.stdout
    printed += capsys.readouterr().out
    assert printed
    assert not re.search(r"\bnan\b", printed)
    numbers = [float(found) for found in re.findall(NUMBER, printed)]
    assert [wanted for wanted in ANSWERS.get(page.name, []) if pytest.approx(wanted, rel=2e-4) not in numbers] == []


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_each_example_converges_and_draws(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = [
        value for value in runpy.run_path(str(script)).values() if isinstance(getattr(value, "status", None), ej.Status)
    ]
    assert results
    assert all(result.status == "converged" for result in results)
    assert list(tmp_path.glob("*.png"))


@pytest.mark.slow
def test_the_notebook_runs_and_shows_tables_and_equations(tmp_path, monkeypatch):
    # A kernel shows figures only if it may choose the backend.
    monkeypatch.delenv("MPLBACKEND", raising=False)
    shutil.copytree(ROOT / "examples", tmp_path, dirs_exist_ok=True)
    execute = [sys.executable, "-m", "nbconvert", "--to", "notebook", "--execute", "--stdout", "tour.ipynb"]
    done = subprocess.run(execute, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    outputs = [output for cell in json.loads(done.stdout)["cells"] for output in cell.get("outputs", [])]
    pages = ["".join(output.get("data", {}).get("text/html", "")) for output in outputs]
    assert "<math" in pages[0]
    assert sum("<table" in page for page in pages) >= 4
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2


@pytest.mark.filterwarnings("error")
def test_each_example_model_loads_without_a_warning():
    assert all(ej.load(path).title for path in MODELS.glob("*.toml"))


def test_what_the_benchmarks_import_from_ecojax_exists():
    """They reach below the public names, and no test runs them."""
    imports = [
        (script, node)
        for script in (ROOT / "benchmarks").glob("*.py")
        for node in ast.walk(ast.parse(script.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("ecojax")
    ]
    assert imports
    for script, node in imports:
        exec(compile(ast.Module([node], []), script, "exec"), {})


def test_links_lead_somewhere():
    for page in PAGES:
        text = re.sub(r"`[^`]*`", "", page.read_text(encoding="utf-8"))
        for target, heading in re.findall(r"\]\(([^)#]*)#?([^)]*)", text):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name} links to {target}"
            if heading:
                titles = re.findall(r"(?m)^#+ (.*)", linked.read_text(encoding="utf-8"))
                anchors = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
                assert heading in anchors, f"{page.name} links to {target}#{heading}"


def test_the_api_reference_describes_all_that_a_result_has():
    builder = runpy.run_path(str(ROOT / "docs" / "build_api.py"))
    for kind in builder["ALL_RESULTS"]:
        fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
        own = [name for base in kind.__mro__ if base.__module__.startswith("ecojax") for name in vars(base)]
        described = {*builder["attributes"](kind), *dict(builder["members"](kind))}
        assert {name for name in fields + own if not name.startswith("_")} == described, kind.__name__


def test_the_api_reference_is_current():
    built = runpy.run_path(str(ROOT / "docs" / "build_api.py"))["page"]()
    assert built == (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), "run python docs/build_api.py"
