"""The live page in a headless Chromium: from a move of a slider until every chart has been painted anew."""

import shutil

import numpy as np
from playwright.sync_api import sync_playwright
from timing import header, race, row

import ecojax as ej

MOVE = """([name, value]) => new Promise(done => {
    const views = [...Bokeh.index.query(view => view.model.type == "Figure")]
    const sources = views.map(view => view.model.renderers[0].data_source), before = sources.map(one => one.data)
    const begun = performance.now()
    const look = () => {
        const is_painted = sources.every((one, k) => one.data !== before[k]) && views.every(view => !view._needs_paint)
        is_painted ? done(performance.now() - begun) : setTimeout(look, 2)
    }
    Bokeh.documents[0].get_model_by_name(name).value = value
    look()
})"""

header("The live page")
problem = ej.load("rebelo2022/seasonal")
live = ej.explore(problem)
with sync_playwright() as playwright:
    browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
    page = browser.new_page(viewport=dict(width=1280, height=800))
    page.goto(live.url)
    page.locator("p.confirmed").wait_for(timeout=120_000)
    page.wait_for_timeout(3000)
    row("slider", "moved", "median ms", "90% within ms", "a whole solve, ms")
    whole = 1e3 * race(dict(solve=lambda: ej.solve(problem)))[0]["solve"]
    for name, value in dict(r0=2.1, k3=0.05, horizon=9).items():
        for how, pause in (("after a rest", 700), ("without a rest", 0)):
            times = []
            for factor in 1 + 0.3 * np.sin(np.linspace(0.1, 2 * np.pi, 20)):
                page.wait_for_timeout(pause)
                times.append(page.evaluate(MOVE, [f"slider {name}", value * factor]))
            row(name, how, *np.quantile(times, [0.5, 0.9]).tolist(), whole)
live.close()
