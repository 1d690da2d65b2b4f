import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from generated import epidemic
from helpers import answer, model_file

import ecojax as ej


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_every_verb_gives_the_closed_form(seed, tmp_path):
    text, exact = epidemic(seed)
    problem = ej.load(path := model_file(tmp_path, text))
    sensitivity = ej.sensitivity(problem, of="R0")
    found = [
        ej.reproduction_number(problem),
        answer("equilibria", path)["R0"],
        sensitivity.value,
        ej.sweep(problem, dict(beta=[problem.values.beta]), outputs=["R0"]).R0.item(),
    ]
    assert found == pytest.approx([exact] * 4, rel=1e-10)
    assert sensitivity.elasticities.beta == pytest.approx(1)
    for name in ("N", "g0", "I0"):
        value = float(problem.values[name])
        up, down = (ej.reproduction_number(problem.replace(**{name: value * f})) for f in (1.0001, 0.9999))
        assert sensitivity.elasticities[name] == pytest.approx((up - down) / 2e-4 / exact, abs=1e-7)
    assert ej.verify(problem).holds
    slip = ej.Claims(R0=lambda p: problem.claims.R0(p) * (p.g0 / float(problem.values.g0)) ** 0.01)
    assert not ej.verify(problem, slip).holds


class HostAndVector(ej.Model):
    states = ("Sh", "Ih", "Rh", "Sv", "Ev", "Iv")
    a: float = 0.3

    def infections(self, t, x, u):
        hosts = x.Sh + x.Ih + x.Rh
        return dict(Ih=self.a * x.Sh * x.Iv / hosts, Ev=self.a * x.Sv * x.Ih / hosts, Iv=0.0)

    def rates(self, t, x, u):
        new = self.infections(t, x, u)
        births = 0.1 * (x.Sv + x.Ev + x.Iv)
        return dict(
            Sh=-new["Ih"],
            Ih=new["Ih"] - 0.2 * x.Ih,
            Rh=0.2 * x.Ih,
            Sv=births - new["Ev"] - 0.1 * x.Sv,
            Ev=new["Ev"] - 0.4 * x.Ev,
            Iv=0.3 * x.Ev - 0.1 * x.Iv,
        )


@pytest.mark.slow
def test_hosts_and_vectors_each_return_to_their_own_kind_and_the_immune_stay_immune():
    problem = ej.Problem(HostAndVector(), initial=dict(Sh=700, Ih=100, Rh=200, Sv=4000, Ev=300, Iv=700))

    def exact(immune):
        return (0.3**2 * 800 * 5000 / (800 + immune) ** 2 / 0.2 * 0.75 / 0.1) ** 0.5

    assert ej.reproduction_number(problem) == pytest.approx(exact(200), rel=1e-10)
    (shown,) = (e for e in ej.equilibria(problem) if e.R0)
    assert list(shown.state.values()) == pytest.approx([800, 0, 200, 5000, 0, 0])
    slope = jax.grad(lambda immune: ej.reproduction_number(problem.replace(Rh=immune)))(0.0)
    assert slope == pytest.approx(float(jax.grad(exact)(0.0)))


@pytest.mark.slow
def test_a_total_whose_weights_are_parameters_is_differentiated(tmp_path):
    # Before any infection, a share of those waiting become susceptible and the rest leave: S = 10 + 90 share.
    text = """[states]\nwaiting = 90\nS = 9\nI = 1\n[parameters]\nshare = 0.3\n[equations]
waiting = "-waiting"\nS = "share*waiting - 0.1*S*I"\nI = "0.1*S*I - I"\n[infections]\nI = "0.1*S*I"\n"""
    found = ej.sensitivity(ej.load(model_file(tmp_path, text)), of="R0")
    assert (found.value, found.derivatives.share, found.derivatives.waiting) == pytest.approx((3.7, 9, 0.03))


@pytest.mark.slow
def test_a_sweep_says_which_disease_free_state_each_r0_belongs_to():
    # The predator persists without the disease exactly if c > 0.4, and the prey is then at 0.4/c.
    with pytest.warns(UserWarning, match="different disease-free states"):
        found = ej.sweep(ej.load("rahmani2020/ii"), dict(c=[0.3, 0.5]), outputs=["R0"])
    assert list(found.disease_free.values) == ["s", "s, x"]
    np.testing.assert_allclose(found.R0, [0.4 / 0.5, 0.32 / 0.54])


def patches(count):
    """A closed epidemic in a ring of patches, with movement."""
    lines = dict(states=[], equations=[], infections=[])
    for k in range(count):
        new = f"{0.3 + 0.1 * k}*S{k}*I{k}/(S{k} + I{k} + R{k})"
        for kind, start, rate in (
            ("S", 1000 * (k + 1), f"-{new}"),
            ("I", k == 0, f"{new} - I{k}/5"),
            ("R", 0, f"I{k}/5"),
        ):
            lines["states"].append(f"{kind}{k} = {int(start)}")
            lines["equations"].append(f'{kind}{k} = "{rate} + 0.05*({kind}{(k + 1) % count} - {kind}{k})"')
        lines["infections"].append(f'I{k} = "{new}"')
    moving = 0.25 * np.eye(count) - 0.05 * np.roll(np.eye(count), 1, axis=1)
    exact = np.abs(np.linalg.eigvals(np.diag(0.3 + 0.1 * np.arange(count)) @ np.linalg.inv(moving))).max()
    return "".join(
        f"[{name}]\n" + "\n".join(rows) + "\n" for name, rows in lines.items()
    ) + "[problem]\nhorizon = 9", exact


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 3])
def test_a_closed_epidemic_in_patches_has_one_continuum_and_nobody_infected(count, tmp_path):
    text, exact = patches(count)
    (found,) = ej.equilibria(ej.load(model_file(tmp_path, text)))
    assert (found.type, found.R0) == ("continuum", pytest.approx(exact))
    assert list(found.state.values()) == pytest.approx([500 * (count + 1) + 1 / count, 0, 0] * count, rel=1e-10, abs=0)


@pytest.mark.slow
def test_more_uninfected_states_than_there_is_time_to_visit_the_faces_of(tmp_path):
    text, exact = patches(7)
    assert ej.reproduction_number(ej.load(model_file(tmp_path, text))) == pytest.approx(exact)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="the deadlock needs a pool of two threads")
def test_a_sweep_of_r0_on_two_cores_does_not_deadlock(tmp_path):
    text, exact = patches(4)
    script = f"""import os
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import ecojax as ej
problem = ej.load({str(model_file(tmp_path, text))!r})
print(ej.sweep(problem, dict(S0=(1, 99)), samples=256, chunk=32, outputs=["R0"]).R0.min().item())"""
    assert float(subprocess.check_output([sys.executable, "-c", script], timeout=300)) == pytest.approx(exact)


def test_an_infected_state_that_nobody_leaves_is_named_as_the_cause(tmp_path):
    text = '[states]\nI = 1\nD = 0\n[equations]\nI = "I*(1 - I - D) - I/2"\nD = "I/2"\n[infections]\nI = "I"\nD = 0'
    with pytest.raises(ej.InputError, match="absorbing"):
        ej.reproduction_number(ej.load(model_file(tmp_path, text)))


VITAL = """[states]
S = 990
I = 10
R = 0
[parameters]
b = 0.5
mu = 0.01
[equations]
S = "{births} - b*S*I/(S + I + R) - mu*S"
I = "b*S*I/(S + I + R) - (0.2 + {deaths} + mu)*I"
R = "0.2*I - mu*R"
[infections]
I = "b*S*I/(S + I + R)"
"""


@pytest.mark.slow
@pytest.mark.parametrize("deaths", [0, 0.05])
def test_births_that_cancel_deaths_only_up_to_rounding(deaths, tmp_path):
    problem = ej.load(model_file(tmp_path, VITAL.format(births="mu*(S + I + R)", deaths=deaths)))
    for mu in (0.01, 0.02, 1 / (70 * 365), 0.25):
        (free,) = (e for e in ej.equilibria(problem.replace(mu=mu)) if e.R0)
        assert [*free.state.values(), free.R0] == pytest.approx([1000, 0, 0, 0.5 / (0.2 + deaths + mu)])


@pytest.mark.slow
def test_a_population_that_dies_out_and_an_infected_state_left_out_are_pointed_out(tmp_path):
    dying = VITAL.format(births=0, deaths=0).replace("/(S + I + R)", "/1000")
    with pytest.warns(UserWarning, match="dies out even without infection"):
        assert ej.reproduction_number(ej.load(model_file(tmp_path, dying))) == 0
    text = '[states]\nS = 9\nE = 0\nI = 1\n[equations]\nS = "1 - S - S*I"\nE = "S*I - E"\nI = "E - I"\n'
    problem = ej.load(model_file(tmp_path, text + '[infections]\nE = "S*I"'))
    with pytest.raises(ej.InputError, match="passes through 'I'"):
        ej.reproduction_number(problem)
    with pytest.warns(UserWarning, match="passes through 'I'"):
        assert all(e.R0 is None for e in ej.equilibria(problem))
