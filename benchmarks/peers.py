"""The same problems for CasADi and NumPy, translated from their traced equations."""

import contextlib
import math
import operator
import subprocess
import tempfile
from pathlib import Path

import casadi as ca
import jax
import numpy as np
import scipy.optimize
import sympy

from ecojax.core.named import label
from ecojax.core.readings import bound_vectors, horizon_range, initial_vector, resolve, values_at

ARITHMETIC = dict(add=operator.add, sub=operator.sub, mul=operator.mul, div=operator.truediv, neg=operator.neg)
QUIET_IPOPT = {
    "print_time": False,
    "show_eval_warnings": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.max_iter": 1000,
}


def translate(function, symbols, library):
    """A JAX function of scalars, applied to another library's symbols."""
    closed = jax.make_jaxpr(function)(*[1.0] * len(symbols))
    known = dict(
        zip(
            [*closed.jaxpr.constvars, *closed.jaxpr.invars],
            [*map(float, closed.consts), *symbols],
            strict=True,
        )
    )

    def read(variable):
        return float(variable.val) if hasattr(variable, "val") else known[variable]

    for equation in closed.jaxpr.eqns:
        name, inputs = equation.primitive.name, [read(variable) for variable in equation.invars]
        if name in ("pow", "integer_pow"):
            value = inputs[0] ** (inputs[1] if name == "pow" else equation.params["y"])
        elif name in ("convert_element_type", "copy"):
            value = inputs[0]
        elif name == "jit" and equation.params["name"] == "true_divide":
            value = inputs[0] / inputs[1]
        else:
            name = equation.params["name"] if name == "jit" else name
            value = ARITHMETIC[name](*inputs) if name in ARITHMETIC else getattr(library, name)(*inputs)
        known[equation.outvars[0]] = value
    return [read(variable) for variable in closed.jaxpr.outvars]


def equations(problem, t, x, u, library):
    """The rates, the running cost, the terminal cost and the constraints' quantities."""
    model = problem.model

    def everything(t, *values):
        x, u = label(model.states, values), label(model.controls, values[len(model.states) :])
        p, rates = values_at(problem, t), model.rates(t, x, u)
        return [
            *(rates[name] for name in model.states),
            problem.running_cost(t, x, u, p) if problem.running_cost else 0.0,
            problem.terminal_cost(t, x, p) if problem.terminal_cost else 0.0,
            *(c.quantity(t, x, p) if c.kind == "final" else c.quantity(t, x, u, p) for c in problem.constraints),
        ]

    found, n = translate(everything, [t, *x, *u], library), len(x)
    return found[:n], found[n], found[n + 1], found[n + 2 :]


class Shooting:
    """One RK4 step for each interval, or three-stage Radau collocation, with totals as extra states."""

    def __init__(self, problem, intervals):
        self.problem, self.intervals = problem, intervals
        self.lower, self.upper = (np.asarray(bound) for bound in bound_vectors(problem))
        self.middle = np.nan_to_num(self.lower / 2) * np.isfinite(self.lower) + np.nan_to_num(
            self.upper / 2
        ) * np.isfinite(self.upper)
        self.horizons = [float(h) for h in horizon_range(problem)]
        self.sign = -1 if problem.sense == "maximize" else 1
        n, totals = len(problem.initial), [i for i, c in enumerate(problem.constraints) if c.kind == "total"]
        self.x0 = np.concatenate([initial_vector(problem), np.zeros(len(totals))])
        t, h, x, u = (
            ca.SX.sym("t"),
            ca.SX.sym("h"),
            ca.SX.sym("x", self.x0.size),
            ca.SX.sym("u", self.lower.size),
        )
        rates, running, terminal, quantities = equations(problem, t, ca.vertsplit(x[:n]), ca.vertsplit(u), ca)
        self.f = f = ca.Function("f", [t, x, u], [ca.vertcat(*rates, *(quantities[i] for i in totals)), ca.SX(running)])
        quantities = [x[n + totals.index(i)] if i in totals else q for i, q in enumerate(quantities)]
        self.ends = ca.Function("ends", [t, x, u], [ca.SX(terminal), ca.SX(ca.vertcat(*quantities))])
        a, qa = f(t, x, u)
        b, qb = f(t + h / 2, x + h / 2 * a, u)
        c, qc = f(t + h / 2, x + h / 2 * b, u)
        d, qd = f(t + h, x + h * c, u)
        after = [x + h / 6 * (a + 2 * b + 2 * c + d), h / 6 * (qa + 2 * qb + 2 * qc + qd)]
        self.step = ca.Function("step", [t, h, x, u], after, {"cse": True})

    def multiple(self, solver="ipopt", collocation=False, compiled=False):
        """A function that solves the problem from mid-range controls and their simulated states."""
        variables, rows = [], []

        def variable(guess, lower=-np.inf, upper=np.inf):
            guess = np.ravel(guess)
            variables.append(
                (kind.sym("w", guess.size), guess, *(np.broadcast_to(b, guess.shape) for b in (lower, upper)))
            )
            return variables[-1][0]

        def require(value, lower=0.0, upper=0.0):
            rows.append((value, *(np.full(value.numel(), b) for b in (lower, upper))))

        def constrain(kinds, values):
            for i, c in enumerate(self.problem.constraints):
                if c.kind in kinds:
                    low, high = (c.at_least, c.at_most) if c.equal_to is None else (c.equal_to, c.equal_to)
                    low, high = (resolve(self.problem, limit) for limit in (low, high))
                    require(
                        values[i],
                        -np.inf if low is None else float(low),
                        np.inf if high is None else float(high),
                    )

        kind, span = ca.MX if compiled else ca.SX, np.mean(self.horizons)
        h = (variable(span, *self.horizons) if np.ptp(self.horizons) else span) / self.intervals
        slopes, _, weights = ca.collocation_coeff(ca.collocation_points(3, "radau"))
        x, guess, cost = variable(self.x0), self.x0, 0
        first = x
        for k in range(self.intervals):
            u = variable(self.middle, self.lower, self.upper)
            if collocation:
                inner = [variable(guess) for _ in range(3)]
                for j, node in enumerate(ca.collocation_points(3, "radau")):
                    rate, running = self.f((k + node) * h, inner[j], u)
                    require(ca.horzcat(x, *inner) @ slopes[:, j] - h * rate)
                    cost += h * weights[j] * running
                x = inner[-1]
            else:
                reached, running = self.step(k * h, h, x, u)
                guess = np.ravel(
                    self.step(k * span / self.intervals, span / self.intervals, guess, self.middle)[0].full()
                )
                x, cost = variable(guess), cost + running
                require(x - reached)
            if k == 0:
                require(first - self.x0)
            constrain(["always"], self.ends((k + 1) * h, x, u)[1])
        terminal, quantities = self.ends(self.intervals * h, x, u)
        constrain(["final", "total"], quantities)

        (w, *numbers), (g, *limits) = zip(*variables, strict=True), zip(*rows, strict=True)
        given = dict(zip(["x0", "lbx", "ubx", "lbg", "ubg"], map(np.concatenate, [*numbers, *limits]), strict=True))
        options = QUIET_IPOPT
        if solver == "fatrop":
            equality = (given["lbg"] == given["ubg"]).tolist()
            options = {
                "print_time": False,
                "fatrop.print_level": 0,
                "structure_detection": "auto",
                "equality": equality,
            }
        folder = tempfile.mkdtemp() if compiled else "."
        if compiled:
            flags = {"flags": ["-O2", "-march=native"], "directory": folder + "/"}
            options = options | {"jit": True, "compiler": "shell", "jit_options": flags}
        program = dict(x=ca.vertcat(*w), f=self.sign * (cost + terminal), g=ca.vertcat(*g))
        with contextlib.chdir(folder):  # CasADi leaves a C file in the working directory.
            nlp = ca.nlpsol("nlp", solver, program, options)
        given = {name: ca.DM(values) for name, values in given.items()}
        return lambda: self.sign * float(nlp(**given)["f"]) if solver == "fatrop" else self._checked(nlp, given)

    def _checked(self, nlp, given):
        cost = self.sign * float(nlp(**given)["f"])
        return cost if nlp.stats()["success"] else math.nan

    def single(self):
        """L-BFGS-B on a single-shooting gradient compiled to C. Bounds only."""
        count, h = self.intervals, self.horizons[1] / self.intervals
        t, x, u = ca.SX.sym("t"), ca.SX.sym("x", self.x0.size), ca.SX.sym("u", self.lower.size)
        advance = ca.Function("advance", [x, u, t], self.step(t, h, x, u)).mapaccum(count)
        controls = ca.MX.sym("controls", self.lower.size * count)
        cost = ca.sum2(advance(self.x0, ca.reshape(controls, -1, count), h * np.arange(count)[None])[1])
        return bounded_lbfgs(cost, controls, *(np.tile(v, count) for v in (self.middle, self.lower, self.upper)))


def bounded_lbfgs(cost, controls, start, lower, upper):
    folder = Path(tempfile.mkdtemp())
    generator = ca.CodeGenerator("both.c")
    generator.add(ca.Function("both", [controls], [cost, ca.gradient(cost, controls)]))
    generator.generate(f"{folder}/")
    subprocess.run(
        ["gcc", "-O3", "-march=native", "-fPIC", "-shared", "both.c", "-o", "both.so", "-lm"],
        cwd=folder,
        check=True,
    )
    buffer, run = ca.external("both", str(folder / "both.so")).buffer()
    point, value, gradient = np.zeros(start.size), np.zeros(1), np.zeros(start.size)
    buffer.set_arg(0, memoryview(point))
    buffer.set_res(0, memoryview(value))
    buffer.set_res(1, memoryview(gradient))

    def both(z):
        point[:] = z
        run()
        return value[0], gradient.copy()

    bounds, options = scipy.optimize.Bounds(lower, upper), dict(ftol=1e-12, gtol=1e-8)
    return lambda keep=buffer: (
        scipy.optimize.minimize(both, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).fun
    )


def numpy_sweep(problem, intervals, passes=300):
    """The textbook forward-backward sweep: RK4 both ways, averaging old and new controls. NaN if it does not settle."""
    t, n, m = sympy.Symbol("t"), len(problem.initial), len(problem.bounds)
    x, q, u = sympy.symbols(f"x:{n}"), sympy.symbols(f"q:{n}"), sympy.symbols(f"u:{m}")
    rates, running, *_ = equations(problem, t, x, u, sympy)
    hamiltonian = running + sum(a * b for a, b in zip(q, rates, strict=True))
    forward = sympy.lambdify([t, x, u], rates, "math", cse=True)
    backward = sympy.lambdify([t, q, (*x, *u)], [-hamiltonian.diff(v) for v in x], "math", cse=True)
    law = sympy.lambdify([t, x, q], [-hamiltonian.diff(v).subs(v, 0) / hamiltonian.diff(v, 2) for v in u])
    integrand = sympy.lambdify([t, x, u], running)
    times = np.linspace(0, float(problem.horizon), intervals + 1)
    x0, (lower, upper) = np.asarray(initial_vector(problem)), map(np.asarray, bound_vectors(problem))

    def rk4(function, times, y, given):
        path, h, middles = [y], times[1] - times[0], ((given[1:] + given[:-1]) / 2).tolist()
        for now, first, middle, last in zip(times.tolist(), given.tolist(), middles, given[1:].tolist(), strict=False):
            a = np.array(function(now, y.tolist(), first))
            b = np.array(function(now + h / 2, (y + h / 2 * a).tolist(), middle))
            c = np.array(function(now + h / 2, (y + h / 2 * b).tolist(), middle))
            y = y + h / 6 * (a + 2 * (b + c) + np.array(function(now + h, (y + h * c).tolist(), last)))
            path.append(y)
        return np.array(path)

    def solve():
        controls = np.tile((lower + upper) / 2, (times.size, 1))
        for _ in range(passes):
            states = rk4(forward, times, x0, controls)
            costates = rk4(backward, times[::-1], np.zeros(n), np.hstack([states, controls])[::-1])[::-1]
            wanted = np.clip(np.transpose(law(times, states.T, costates.T)), lower, upper)
            if np.abs(wanted - controls).max() < 1e-4:
                return np.trapezoid(integrand(times, states.T, controls.T), times)
            controls = (controls + wanted) / 2
        return math.nan

    return solve


def doubling(build, first, most, error):
    """Return a function that solves on grids of doubling size, and the last of those sizes.

    It stops when the cost has changed by at most the relative `error`. `build(size)` gives each solver beforehand.
    """
    solvers, size = [build(first)], first
    costs = [solvers[0]()]
    while 2 * size <= most and not (len(costs) > 1 and abs(costs[-1] / costs[-2] - 1) <= error):
        solvers.append(build(size := 2 * size))
        costs.append(solvers[-1]())
    return lambda: [solve() for solve in solvers][-1], size


class Programme:
    def __init__(self):
        self.variables, self.rows = [], []

    def variable(self, guess, lower=-np.inf, upper=np.inf):
        guess = np.ravel(guess).astype(float)
        self.variables.append((ca.SX.sym("w", guess.size), guess, lower + 0 * guess, upper + 0 * guess))
        return self.variables[-1][0]

    def require(self, value, lower=0.0, upper=0.0):
        self.rows.append((value, np.full(value.numel(), lower), np.full(value.numel(), upper)))

    def reached(self, value):
        """A new variable that must equal this, with the guess that the guesses so far lead to."""
        symbols, guesses, *_ = zip(*self.variables, strict=True)
        state = self.variable(ca.Function("guess", [ca.vertcat(*symbols)], [value])(np.concatenate(guesses)).full())
        self.require(state - value)
        return state

    def solver(self, cost):
        (w, *numbers), (g, *limits) = zip(*self.variables, strict=True), zip(*self.rows, strict=True)
        nlp = ca.nlpsol("nlp", "ipopt", dict(x=ca.vertcat(*w), f=cost, g=ca.vertcat(*g)), QUIET_IPOPT)
        names = "x0", "lbx", "ubx", "lbg", "ubg"
        given = {name: ca.DM(np.concatenate(parts)) for name, parts in zip(names, [*numbers, *limits], strict=True)}
        return lambda: abs(float(nlp(**given)["f"]))
