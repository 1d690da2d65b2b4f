"""The live page's parts, with no browser."""

import asyncio
import importlib.util
import math
import queue
import shutil
import socket
import urllib.error
import urllib.parse
import urllib.request

import numpy as np
import pytest
import tornado.httpclient
import tornado.websocket
from helpers import MODELS, REGULATOR, command, compilations, model_file

import ecojax as ej
from ecojax.core.readings import initial_vector, known_bounds
from ecojax.exploration.console import Console
from ecojax.exploration.dials import Dial, Settings, carried_over, dials_of, held_off, reading, span_around, tuned
from ecojax.exploration.follower import COMPUTING, Follower, Question
from ecojax.exploration.origin import Origin

PATCHES = """# Kept as it is.
[indices]
i = ["north", "south"]
[states]
"n[i]" = "K[i]/2"
[controls]
"u[i]" = [0, "most"]
[parameters]
"K[i]" = [4, 6]
"r[i]" = 0.5
most = 2
rain = { times = [0, 1], values = [1, 2] }
[equations]
"n[i]" = "rain*r[i]*n[i]*(1 - n[i]/K[i]) - u[i]"
[problem]
horizon = [1, 5]
"""
MOVED = {
    Dial("K"): 2,
    Dial("K", place=(1,)): 7,
    Dial("r"): 0.25,
    Dial("most"): 3,
    Dial("u", 0, (0,)): 0.5,
    Dial("horizon", 1): 8,
}


@pytest.fixture
def patches(tmp_path):
    return model_file(tmp_path, PATCHES)


def test_each_number_has_a_dial_and_a_table_has_none(patches):
    assert dials_of(ej.load(patches)) == {
        "Parameters": [Dial("K"), Dial("r"), Dial("most")],
        "Initial values": [Dial("n")],
        "Bounds": [Dial("u", 0), Dial("u", 1)],
        "Horizon": [Dial("horizon", 0), Dial("horizon", 1)],
    }


def test_an_array_is_set_or_multiplied_and_what_is_written_in_it_follows(patches):
    problem = tuned(ej.load(patches), MOVED)
    assert problem.values.K.tolist() == [8, 7] and problem.values.r.tolist() == [0.25, 0.25]
    assert initial_vector(problem).tolist() == [4, 3.5]
    assert known_bounds(problem).tolist() == [[0.5, 0], [3, 3]]
    assert problem.horizon == (1, 8)
    assert reading(problem, Dial("n", place=(1,))) == 3.5
    assert known_bounds(held_off(problem, frozenset("u"))).tolist() == [[0.5, 0], [0.5, 0]]


@pytest.mark.filterwarnings("ignore:.*nothing uses 'most'")
@pytest.mark.parametrize("has_file", [True, False])
def test_the_model_file_has_the_present_values_and_the_users_own_is_untouched(patches, tmp_path, has_file):
    edition = Origin(patches if has_file else ej.load(patches), {"n[north]": 1.5}).read()
    (tmp_path / "new.toml").write_bytes(text := edition.model_file(Settings(MOVED)))
    again = ej.load(tmp_path / "new.toml")
    assert again.values.K.tolist() == [8, 7] and again.horizon == (1, 8)
    assert initial_vector(again).tolist() == [1.5, 3.5]
    assert known_bounds(again).tolist() == [[0.5, 0], [3, 3]]
    assert text.startswith(b"# Kept") == has_file and patches.read_text() == PATCHES


def test_a_dial_that_is_put_back_is_unchanged_unless_that_holds_it_against_others(patches):
    console = Console(ej.load(patches), Settings(), lambda: None, pytest.fail)
    for dial, value in [(Dial("r"), 0.25), (Dial("most"), 3), (Dial("r"), 0.5), (Dial("K"), 1), (Dial("u", 1), 2)]:
        console.move(dial, value)
    assert console.settings.moved == {Dial("most"): 3, Dial("u", 1): 2}


def test_a_factor_multiplies_what_the_other_dials_give(patches):
    problem = tuned(ej.load(patches), {Dial("n"): 0.5, Dial("K"): 2, Dial("K", place=(0,)): 20})
    assert initial_vector(problem).tolist() == [5, 3]


def test_all_groups_shows_those_that_were_not_set_alone():
    console = Console(problem := ej.load(MODELS / "vaccine_by_age.toml"), Settings(), lambda: None, pytest.fail)
    console.move(Dial("I", place=(0,)), 99)
    console.follow(tuned(problem, console.settings.moved))
    assert console.value_of(Dial("I")) == 10


def test_an_edit_of_a_table_is_seen_and_an_edit_of_a_value_ends_its_override(tmp_path):
    for name in ("vaccine_by_age.toml", "contacts.csv"):
        shutil.copy(MODELS / name, tmp_path)
    origin = Origin(path := tmp_path / "vaccine_by_age.toml", dict(beta=0.03, gamma=0.3))
    origin.read()
    version = origin.version()
    (tmp_path / "contacts.csv").write_text((MODELS / "contacts.csv").read_text() + "\n")
    assert origin.version() != version
    path.write_text(path.read_text().replace("beta = 0.024", "beta = 0.01"))
    for edition in (origin.read(), origin.read()):
        assert (edition.problem.values.beta, edition.problem.values.gamma) == (0.01, 0.3)
        assert "--set overrides gamma," in edition.notes[-1]


def test_the_dial_of_a_derived_field_shows_its_present_value():
    class Decay(ej.Model):
        states = ("x",)
        half_life: float = 2.0
        rate: float = 0.0

        def __post_init__(self):
            self.rate = math.log(2) / self.half_life

        def rates(self, t, x, u):
            return dict(x=-self.rate * x.x)

    problem = ej.Problem(Decay(), initial=dict(x=1), horizon=1)
    console = Console(problem, Settings(), lambda: None, pytest.fail)
    console.move(Dial("half_life"), 4)
    console.follow(tuned(problem, console.settings.moved))
    assert console.value_of(Dial("rate")) == pytest.approx(math.log(2) / 4)


def test_a_value_that_is_changed_in_the_file_wins_over_its_slider(patches):
    old = ej.load(patches)
    kept = carried_over(Settings(MOVED, frozenset("u")), old, old.replace(K=5))
    assert {dial.name for dial in kept.moved} == {"r", "most", "u", "horizon"} and kept.off == {"u"}


@pytest.mark.parametrize("value", [1e-9, 0.21, 1, 9.73862, 3e7, -0.4])
def test_a_slider_has_its_value_in_the_middle_and_some_hundreds_of_steps(value):
    start, end, step = span_around(value)
    assert (start + end) / 2 == pytest.approx(value, rel=0.01)
    assert 199 < (end - start) / step < 501


def test_stale_questions_are_dropped_and_a_warm_start_is_confirmed():
    edition, news = Origin(REGULATOR, {}).read(), queue.Queue()
    follower = Follower(news.put)

    def answers_until_the_final():
        found = []
        while not (found and found[-1].answer.is_final):
            found += [one] if (one := news.get(timeout=120)).answer else []
        return found

    def ask(number, horizon):
        follower.ask(Question(number, edition, Settings({Dial("horizon"): horizon})))

    ask(1, 2)
    assert [one.answer.result.cost for one in answers_until_the_final()] == [pytest.approx(math.tanh(2), rel=1e-4)]
    with COMPUTING:
        for number in range(2, 30):
            ask(number, number / 10)
    *earlier, warm, final = answers_until_the_final()
    assert len(earlier) <= 1
    assert (warm.number, warm.answer.is_final, final.number) == (29, False, 29)
    assert [one.answer.result.cost for one in (warm, final)] == pytest.approx([math.tanh(2.9)] * 2, rel=1e-4)

    with compilations() as seen:
        ask(30, 0.7)
        answers_until_the_final()
    assert not seen
    ask(31, -1)
    (failed,) = answers_until_the_final()
    assert failed.answer.result is None and "must be positive" in failed.answer.failure
    follower.stop()
    follower.join()


@pytest.fixture
def live(tmp_path):
    page = ej.explore(model_file(tmp_path, 'states = { x = 1 }\nequations = { x = "-x" }\nproblem = { horizon = 1 }'))
    yield page
    page.close()


def status_of(url, **headers):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        return opener.open(urllib.request.Request(url, headers=headers)).status
    except urllib.error.HTTPError as error:
        return error.code


def test_the_page_serves_only_its_own_address_and_origin(live, monkeypatch):
    monkeypatch.setenv("BOKEH_ALLOW_WS_ORIGIN", "*")
    address = urllib.parse.urlsplit(live.url)
    assert [one.getsockname()[0] for one in live._server._sockets] == ["127.0.0.1"]
    assert live.url in live._repr_html_()
    assert status_of(live.url) == status_of(live.url, Origin=f"http://{address.netloc}") == 200
    assert status_of(f"http://{address.netloc}/") == status_of(f"{live.url}download/guess/model.toml") == 404
    assert status_of(live.url, Host=f"other.example:{address.port}") == 403
    assert status_of(f"{live.url}autoload.js", Origin="http://other.example") == 403

    async def connect():
        request = tornado.httpclient.HTTPRequest(f"ws{live.url[4:]}ws", headers=dict(Origin="http://127.0.0.1:1"))
        await tornado.websocket.websocket_connect(request)

    with pytest.raises(tornado.httpclient.HTTPClientError, match="403"):
        asyncio.run(connect())


def test_what_cannot_be_served_is_refused_by_name(tmp_path, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(ej.InputError, match="cannot be used"):
        ej.explore(REGULATOR, port=taken.getsockname()[1])
    with pytest.raises(ej.InputError, match="no horizon"):
        ej.explore(REGULATOR.replace(horizon=None))
    with pytest.raises(ej.InputError, match="Expected a Problem"):
        ej.explore(np.ones(2))
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    result = command("explore", "rebelo2022")
    assert result.exit_code == 2 and 'pip install ".[explore]"' in result.stderr


def test_a_page_takes_over_the_port_of_an_earlier_one():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    first = ej.explore(REGULATOR, port=port)
    assert status_of(f"{first.url}download/guess/model.toml") == 404
    second = ej.explore(REGULATOR, port=port)
    assert status_of(first.url) == 404 and status_of(second.url) == 200
    second.close()
    ej.explore(REGULATOR, port=port).close()
