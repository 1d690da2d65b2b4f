"""The user's files, secrets and text come to no harm."""

import csv
import io
import os
import re
import shutil
import stat
import subprocess
import sys
import urllib.parse
import urllib.request
from pathlib import Path

import pytest
from helpers import GROWTH, MODELS, command, model_file

import ecojax as ej
from ecojax.core.latex import as_latex

on_unix = pytest.mark.skipif(os.name == "nt", reason="it needs Unix permissions and links")
GREEK = """states = { "Σ" = 1 }
parameters = { "β₁" = 0.5, "μ" = 1 }
controls = { "ν" = [0, 1] }
equations = { "Σ" = "β₁*Σ - μ*ν*Σ" }
problem = { horizon = 1, running = "Σ + ν^2" }"""
DECAY = 'states = { n = 1 }\nequations = { n = "-n" }\nproblem = { horizon = 1 }'


@on_unix
def test_a_replaced_file_keeps_its_permissions_and_its_links(tmp_path):
    private, link = tmp_path / "private.csv", tmp_path / "link.csv"
    private.touch(0o600)
    link.symlink_to(private)
    ej.simulate(GROWTH).to_csv(link, overwrite=True)
    assert link.is_symlink()
    assert private.read_text().startswith("time,n")
    assert stat.S_IMODE(private.stat().st_mode) == 0o600


@on_unix
def test_a_broken_link_or_a_pipe_is_not_replaced(tmp_path):
    (tmp_path / "link.csv").symlink_to(tmp_path / "nothing.csv")
    os.mkfifo(tmp_path / "pipe.csv")
    with pytest.raises(ej.InputError, match="already exists"):
        ej.simulate(GROWTH).to_csv(tmp_path / "link.csv")
    with pytest.raises(ej.InputError, match="a device or a pipe"):
        ej.simulate(GROWTH).to_csv(tmp_path / "pipe.csv", overwrite=True)


def test_a_report_is_a_web_page_that_names_no_folder(tmp_path):
    model = model_file(tmp_path, DECAY)
    refused = command("report", model, "--out", tmp_path / "r.pdf")
    assert refused.exit_code == 2
    assert "must end in .html" in refused.stderr
    assert not (tmp_path / "r.pdf").exists()
    assert command("report", model, "--out", tmp_path / "r.html").exit_code == 0
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "model.toml" in page
    assert tmp_path.name not in page


def test_no_label_becomes_a_formula_and_the_table_can_be_read_back(tmp_path):
    text = """indices = { place = ["north;+1+1", "south;@sum(A1)"] }
    states = { "n[place]" = 1 }
    controls = { "u[place]" = [0, 1] }
    equations = { "n[place]" = "-u[place]*n[place]" }
    problem = { horizon = 1, terminal = "sum(place, n[place])" }"""
    problem = ej.load(model_file(tmp_path, text))
    run = ej.simulate(problem, dict(u=0.5))
    run.to_csv(tmp_path / "run.csv")
    for delimiter in ",;":
        rows = csv.reader(io.StringIO((tmp_path / "run.csv").read_text(encoding="utf-8")), delimiter=delimiter)
        assert not [cell for cell in next(rows) if cell.startswith(("+", "@"))]
    assert ej.cost(problem, tmp_path / "run.csv") == pytest.approx(run.cost)


def test_greek_names_pass_through_a_pipe_in_any_code_page(tmp_path):
    shown = [sys.executable, "-m", "ecojax", "simulate", model_file(tmp_path, GREEK)]
    assert "Σ" in subprocess.check_output(shown, env=os.environ | dict(PYTHONIOENCODING="cp1252")).decode("utf-8")


def test_greek_text_is_spelt_out_in_latex():
    assert as_latex("β₁ ≤ 5%") == r"\ensuremath{\beta}\ensuremath{{}_{1}} \ensuremath{\le} 5\%"


@pytest.mark.slow
@pytest.mark.latex
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="it needs pdflatex")
def test_latex_sets_a_report_with_greek_names(tmp_path):
    problem = ej.load(model_file(tmp_path, 'title = "Ω and β"\n' + GREEK))
    ej.report(problem, tmp_path / "r.html", latex=tmp_path / "tex")
    done = subprocess.run(["pdflatex", "-halt-on-error", "report.tex"], cwd=tmp_path / "tex", capture_output=True)
    assert done.returncode == 0, done.stdout[-2000:]


@pytest.mark.slow
def test_no_file_in_the_current_folder_is_run(tmp_path):
    for name in ("contextlib", "functools", "random", "sympy"):
        (tmp_path / f"{name}.py").write_text(f"open('ran-{name}', 'w').close()")
    derive = [sys.executable, "-P", "-m", "ecojax", "derive", MODELS / "vaccine_by_age.toml"]
    assert "R0 =" in subprocess.check_output(derive, cwd=tmp_path, text=True)
    assert not list(tmp_path.glob("ran-*"))


@on_unix
def test_the_browser_is_not_told_the_secret_on_its_command_line(monkeypatch):
    page, seen = ej.explore(GROWTH), []

    def browser(address):
        path = Path(urllib.request.url2pathname(urllib.parse.urlparse(address).path))
        seen.extend([address, stat.S_IMODE(path.parent.stat().st_mode), path.read_text()])
        raise KeyboardInterrupt

    monkeypatch.setattr("webbrowser.open", browser)
    page.wait()
    address, mode, text = seen
    assert urllib.parse.urlparse(page.url).path.strip("/") not in address
    assert mode == 0o700
    assert re.search(r"url=([^\"]+)", text)[1] == page.url
