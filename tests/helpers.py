import contextlib
import json
import tempfile
from pathlib import Path

import jax
import numpy as np
from click.testing import CliRunner

import ecojax as ej
from ecojax.cli import main

ROOT = Path(__file__).parent.parent
MODELS = ROOT / "examples" / "models"


class Linear(ej.Model):
    states = ("x",)
    controls = ("u",)
    a: float = 0.0
    b: float = 1.0

    def rates(self, t, x, u):
        return dict(x=self.a * x.x + self.b * u.u)


class Logistic(ej.Model):
    states = ("n",)
    r: float = 1.0
    K: float = 10.0

    def rates(self, t, x, u):
        return dict(n=self.r * x.n * (1 - x.n / self.K))


def logistic(t, r=1.0, K=10.0, n=1.0):
    return K / (1 + (K / n - 1) * np.exp(-r * t))


GROWTH = ej.Problem(Logistic(), initial=dict(n=1), horizon=5, terminal_cost=lambda t, x, p: x.n)

# With a = 0, b = 1 and w = 1: x = cosh(T - t)/cosh(T), the costate is -2u, and the cost is tanh(T).
REGULATOR = ej.Problem(
    Linear(),
    initial=dict(x=1),
    horizon=2,
    bounds=dict(u=(-3, 3)),
    running_cost=lambda t, x, u, p: x.x**2 + p.w * u.u**2,
    weights=dict(w=1),
)


def model_file(folder, text):
    path = folder / "model.toml"
    path.write_text(text, encoding="utf-8")
    return path


def from_text(text):
    with tempfile.TemporaryDirectory() as folder:
        return ej.load(model_file(Path(folder), text))


def command(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)


def answer(*arguments, exit_code=0):
    result = command(*arguments, "--json")
    assert result.exit_code == exit_code, result.stderr
    return json.loads(result.stdout)


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
