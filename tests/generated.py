"""Seeded epidemic models whose R0 is known in closed form."""

import numpy as np


def epidemic(seed):
    """The text of a model file, with its R0 as a claim, and that number."""
    random = np.random.default_rng(seed)
    stages = [f"I{k}" for k in range(random.integers(1, 4))]
    births, water, counter, follows = (bool(seed >> bit & 1) ^ (random.random() < 0.3) for bit in range(4))
    contact = ["/N", "", "/alive"][seed % 3]
    size = float(10 ** random.integers(3, 8))
    values = dict(N=size, beta=random.uniform(0.3, 2) / (1 if contact else size), delta=random.uniform(0.01, 0.1))
    values |= {f"g{k}": random.uniform(0.1, 0.5) for k in range(len(stages))}
    values |= dict(mu=random.uniform(1e-4, 1e-2)) if births else {}
    values |= dict(xi=random.uniform(0.01, 2), nu=random.uniform(0.1, 1)) if water else {}
    mu, last = "mu" if births else "0", stages[-1]

    infected = {name: int(random.integers(1, 50)) for name in stages}
    total = sum(infected.values())
    states = dict(S=f'"N - {total}"' if follows else size - total, **infected, R=0, D=0)
    rates = dict(S=f"{mu}*(N - S) - new")
    for k, name in enumerate(stages):
        inflow = f"g{k - 1}*{stages[k - 1]}" if k else "new"
        rates[name] = f"{inflow} - (g{k} + {mu}{' + delta' * (name == last)})*{name}"
    rates |= dict(
        R=f"g{len(stages) - 1}*{last} - {mu}*R" if births else f"g{len(stages) - 1}*{last}", D=f"delta*{last}"
    )
    if water:
        states["W"], rates["W"] = 300, f"xi*{last} - nu*W"
    if counter:
        states["C"], rates["C"] = 5, "new"

    survival = "".join(f"g{k}/(g{k} + {mu})*" for k in range(len(stages) - 1))
    formula = f"{survival}beta{'' if contact else '*N'}{'*(1 + xi/nu)' * water}/(g{len(stages) - 1} + {mu} + delta)"
    tables = dict(
        states=states,
        controls=dict(u=[0, 0.5]),
        parameters=values,
        definitions=dict(
            alive=f'"S + {" + ".join(stages)} + R"', new=f'"(1 - u)*beta*S*({last}{" + W" * water}){contact}"'
        ),
        equations={name: f'"{rate}"' for name, rate in rates.items()},
        problem=dict(horizon=40, running=f'"{last}/N + 0.1*u^2"'),
        infections=dict.fromkeys([*stages, *["W"] * water], 0) | {"I0": '"new"'},
        claims=dict(R0=f'"{formula}"'),
    )
    text = "".join(f"[{name}]\n" + "".join(f"{k} = {v}\n" for k, v in table.items()) for name, table in tables.items())
    return text, eval(formula, dict(values))
