"""Generated models for the benchmarks."""

import tempfile
from pathlib import Path

import numpy as np

import ecojax as ej


def food_web(species):
    """A model file in which each species eats up to three of those before it, and the first is a pest."""
    random = np.random.default_rng(0)
    rates = [[f"{1 if i < max(2, species // 3) else -0.05} - 0.5*n{i}"] for i in range(species)]
    for i in range(max(2, species // 3), species):
        for j in random.choice(i, min(i, 3), replace=False):
            attack = random.uniform(0.1, 0.5)
            rates[i].append(f"{attack / 2:.3f}*n{j}")
            rates[j].append(f"-{attack:.3f}*n{i}")
    rates[0].append("-u")
    lines = ["[states]", *(f"n{i} = 0.5" for i in range(species)), "[controls]", "u = [0, 1]", "[equations]"]
    lines += [f'n{i} = "n{i}*({" + ".join(terms)})"' for i, terms in enumerate(rates)]
    path = Path(tempfile.mkdtemp()) / "web.toml"
    path.write_text("\n".join([*lines, "[problem]", "horizon = 20", 'running = "n0 + u^2"']))
    return ej.load(path)
