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


def blocks(page):
    return re.findall(r"```(python|toml|console)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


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
    names, printed = {}, ""
    for kind, code in blocks(page):
        if kind == "python":
            exec(code, names)
        elif kind == "toml":
            (tmp_path / "model.toml").write_text(code)
        for line in code.splitlines() if kind == "console" else ():
            result = command(*shlex.split(line)[1:])
            assert result.exit_code == 0, result.output
            printed += result.stdout
    assert printed + capsys.readouterr().out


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


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", re.sub(r"`[^`]*`", "", page.read_text(encoding="utf-8"))):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_api_reference_is_current():
    built = runpy.run_path(str(ROOT / "docs" / "build_api.py"))["page"]()
    assert built == (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), "run python docs/build_api.py"
