"""The live page in a headless Chromium, which must be on the PATH."""

import contextlib
import io
import json
import shutil
import signal
import subprocess
import sys

import pandas as pd
import pytest
from helpers import model_file
from playwright.sync_api import expect, sync_playwright

import ecojax as ej

pytestmark = [pytest.mark.slow, pytest.mark.browser]
expect.set_options(timeout=120_000)
# What a shell starts in the background ignores Ctrl-C.
COMMAND = "import signal, ecojax.cli; signal.signal(signal.SIGINT, signal.default_int_handler); ecojax.cli.main()"


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        found = shutil.which("chromium") or shutil.which("chromium-browser")
        assert found, "These tests need Chromium."
        browser = playwright.chromium.launch(executable_path=found, args=["--disable-background-networking"])
        page, troubles = browser.new_page(viewport=dict(width=1280, height=900)), []
        page.on("pageerror", lambda error: troubles.append(error))
        page.on("dialog", lambda dialog: troubles.append(dialog))
        page.on("request", lambda sent: sent.url.startswith(("http://127.0.0.1:", "data:")) or troubles.append(sent))
        yield page
        assert not troubles


def widget(page, name):
    script = "name => Bokeh.index.get_one(Bokeh.documents[0].get_model_by_name(name)).el.shadowRoot"
    return page.evaluate_handle(script, name)


def part(page, name, selector):
    return widget(page, name).evaluate_handle("(root, selector) => root.querySelector(selector)", selector).as_element()


def type_in(page, name, text):
    part(page, f"box {name}", "input").fill(text)
    page.keyboard.press("Enter")


def row(page, name):
    return page.locator("tr", has=page.get_by_role("cell", name=name, exact=True)).locator("td")


def confirmed_cost(page, changed):
    expect(row(page, "changed").nth(1)).to_have_text(changed)
    expect(page.locator("p.confirmed")).to_be_visible()
    return float(row(page, "cost").nth(1).inner_text())


def curves(page):
    """For each chart, where its lines end."""
    return page.evaluate("""[...Bokeh.documents[0].all_models].filter(model => model.type == "GlyphRenderer")
        .map(drawn => drawn.data_source.data[drawn.glyph.ys.field].map(line => line.at(-1)))""")


def downloaded(page, words):
    with page.expect_download() as download:
        page.get_by_role("link", name=words).click()
    return download.value.path().read_bytes()


def test_the_command_follows_a_slider_as_solve_does(page, tmp_path):
    problem = ej.load("rebelo2022/seasonal").replace(K=40)
    run = COMMAND, "explore", "rebelo2022/seasonal", "--set", "K=40", "--json"
    with subprocess.Popen([sys.executable, "-c", *run], stdout=subprocess.PIPE) as server:
        try:
            printed = json.loads(server.stdout.readline())
            assert list(printed) == ["url"]
            page.goto(printed["url"])
            assert confirmed_cost(page, "nothing") == pytest.approx(ej.solve(problem).cost, rel=1e-7)
            page.get_by_role("button", name="Pin").click()

            handle = part(page, "slider r0", ".noUi-handle").bounding_box()
            page.mouse.move(x := handle["x"] + handle["width"] / 2, y := handle["y"] + handle["height"] / 2)
            page.mouse.down()
            page.mouse.move(x + 20, y, steps=10)
            page.mouse.up()
            r0 = page.evaluate("Bokeh.documents[0].get_model_by_name('slider r0').value")
            best = ej.solve(problem.replace(r0=r0))
            assert r0 > 2.5
            assert confirmed_cost(page, f"r0 = {r0:.6g}") == pytest.approx(best.cost, rel=1e-7)
            assert float(row(page, "cost").nth(2).inner_text()) == pytest.approx(ej.solve(problem).cost, rel=1e-7)
            assert any(lines[-1] == pytest.approx(best.states.Z[-1]) for lines in curves(page))

            part(page, "off g", "input").check()
            best = ej.solve(problem.replace(r0=r0, g=0))
            assert confirmed_cost(page, f"r0 = {r0:.6g}; g off") == pytest.approx(best.cost, rel=1e-7)
            assert pd.read_csv(io.BytesIO(downloaded(page, "table"))).S.values == pytest.approx(best.states.S)
            assert downloaded(page, "PNG").startswith(b"\x89PNG")
            again = ej.load(model_file(tmp_path, downloaded(page, "model file").decode()))
            assert ej.cost(again, best.controls) == pytest.approx(best.cost, rel=1e-6)
        finally:
            server.send_signal(signal.SIGINT)
            with contextlib.suppress(subprocess.TimeoutExpired):
                server.wait(120)
            server.kill()
    assert server.returncode == 0


MARKUP = "$$x$$ <img src=x onerror=alert(1)></title><script>alert(2)</script>"
OUTBREAK = f"""title = "{MARKUP}"
labels = {{ I = "{MARKUP}", beta = "{MARKUP}", t = "{MARKUP}" }}
states = {{ S = "1 - I0", I = "I0" }}
parameters = {{ beta = 2, gamma = 1, I0 = 0.01 }}
equations = {{ S = "-beta*S*I", I = "beta*S*I - gamma*I" }}
infections = {{ I = "beta*S*I" }}
problem = {{ horizon = 10 }}
"""


def test_a_model_without_controls_is_simulated_reloaded_and_never_shown_stale(page, tmp_path):
    live = ej.explore(path := model_file(tmp_path, OUTBREAK))
    page.goto(live.url)
    expect(row(page, "R0").nth(1)).to_have_text("2")
    expect(page.locator("p.confirmed")).to_have_text("R0 2. Simulated.")
    assert page.title() == page.locator("h1").inner_text() == MARKUP
    assert not page.locator("img").count()

    type_in(page, "I0", "1/4")
    expect(row(page, "changed").nth(1)).to_have_text("I0 = 0.25")
    page.wait_for_function("Bokeh.documents[0].get_model_by_name('box S').value == '0.75'")
    type_in(page, "gamma", "1/70000")
    page.wait_for_function("Bokeh.documents[0].get_model_by_name('box gamma').value == '1.429e-05'")
    type_in(page, "beta", "two")
    expect(page.locator("p.failed")).to_contain_text("beta stays as it was")
    assert not page.locator("p.confirmed").count()
    type_in(page, "horizon", "-1")
    expect(page.locator("p.failed")).to_contain_text("The horizon must be positive")
    assert curves(page) == [[], []] and not row(page, "R0").count()
    type_in(page, "horizon", "5")

    expect(page.locator("p.confirmed")).to_be_visible()
    page.get_by_role("button", name="Pin").click()
    expect(row(page, "changed")).to_have_count(3)

    path.write_text(OUTBREAK.replace("gamma*I", "gama*I"))
    expect(page.locator("p.failed")).to_contain_text("gama")
    page.set_viewport_size(dict(width=1280, height=420))
    row(page, "changed").first.scroll_into_view_if_needed()
    expect(page.locator("p.failed")).to_be_in_viewport(ratio=0.9)
    assert not page.locator("p.confirmed").count()
    page.set_viewport_size(dict(width=1280, height=900))
    path.write_text(saved := OUTBREAK.replace("gamma = 1", "gamma = 0.5"))
    expect(row(page, "R0").nth(1)).to_have_text("4")
    expect(row(page, "model file").nth(2)).to_have_text("an earlier version")
    page.get_by_role("button", name="Unpin").click()
    expect(row(page, "changed")).to_have_count(2)
    assert not page.locator("p.failed").count()
    run = ej.simulate(ej.load(path).replace(I0=0.25, horizon=5))
    assert sorted(lines[-1] for lines in curves(page)) == pytest.approx(sorted([run.states.S[-1], run.states.I[-1]]))
    assert path.read_text() == saved

    page.set_viewport_size(dict(width=360, height=700))
    page.wait_for_function("document.documentElement.scrollWidth <= 360")
    live.close()
    expect(page.locator("p.failed")).to_contain_text("The server has stopped", timeout=10_000)
    assert not page.locator("p.confirmed").count()
