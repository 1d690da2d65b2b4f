"""Each class of problem beside CasADi with IPOPT, on an even grid of as many intervals as ecojax chose.

Each has one start. Name models to run only those.
"""

import sys
from pathlib import Path

from timing import header, race, row, seconds, use_cores

use_cores(1)

import numpy as np  # noqa: E402
from peers import Shooting  # noqa: E402

import ecojax as ej  # noqa: E402

MODELS = Path(__file__).parent.parent / "examples" / "models"
NAMES = "bryson_denham chemotherapy fishing restocking flatten_the_curve lockdown_budget stiff_drug timber tuberculosis"

header("Problem classes")
row(
    "model",
    "intervals",
    "first call s",
    "ecojax ms",
    "4 starts ms",
    "on that grid ms",
    "IPOPT ms",
    "ratio",
    "costs differ by",
)
ratios = []
for name in sys.argv[1:] or [*NAMES.split(), "angiogenesis"]:
    problem = ej.load(MODELS / f"{name}.toml")
    first, best = seconds(lambda p=problem: ej.solve(p))
    intervals = best.time.size - 1
    times, costs = race(
        {
            "one": lambda p=problem: ej.solve(p, starts=1).cost,
            "four": lambda p=problem: ej.solve(p).cost,
            "grid": lambda p=problem, n=intervals: ej.solve(p, intervals=n, starts=1).cost,
            "ipopt": Shooting(problem, intervals).multiple(collocation=best._stiff),
        },
        rounds=3,
    )
    ratios.append(times["ipopt"] / times["one"])
    row(
        name,
        intervals,
        first,
        *(1e3 * time for time in times.values()),
        ratios[-1],
        abs(costs["ipopt"] / costs["grid"] - 1),
    )
print(f"Geometric mean {np.exp(np.mean(np.log(ratios))):.3g}, least {min(ratios):.3g}")

row("with no peer", "first call s", "one start s", "four starts s")
for name, target in {"amalia2018/1": "amalia2018/1", "vaccine_supply": MODELS / "vaccine_supply.toml"}.items():
    problem = ej.load(target)
    first = seconds(lambda p=problem: ej.solve(p))[0]
    times, _ = race({starts: lambda p=problem, n=starts: ej.solve(p, starts=n) for starts in (1, 4)}, rounds=2)
    row(name, first, *times.values())
