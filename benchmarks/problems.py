"""Each class of problem beside CasADi with IPOPT, from one start.

IPOPT gets an even grid of as many intervals as ecojax chose, and then finds its own by doubling.
Name models to run only those.
"""

import sys
from pathlib import Path

from timing import header, race, row, seconds, summarise, use_cores

use_cores(1)

from peers import Shooting, doubling  # noqa: E402

import ecojax as ej  # noqa: E402

MODELS = Path(__file__).parent.parent / "examples" / "models"
NAMES = "bryson_denham chemotherapy fishing restocking flatten_the_curve lockdown_budget stiff_drug timber tuberculosis"

header("Problem classes")
row(
    "model",
    "intervals",
    "first call s",
    "ecojax ms",
    "all starts ms",
    "on that grid ms",
    "IPOPT ms",
    "doubling ms",
    "to intervals",
    "ratio",
    "with doubling",
    "costs differ by",
)
ratios = []
for name in sys.argv[1:] or [*NAMES.split(), "angiogenesis"]:
    problem = ej.load(MODELS / f"{name}.toml")
    first, best = seconds(lambda p=problem: ej.solve(p))
    intervals = best.time.size - 1

    def ipopt(count, problem=problem, stiff=best._stiff):
        return Shooting(problem, count).multiple(collocation=stiff)

    doubled, finest = doubling(ipopt, 100, 1600, best.error)
    times, costs = race(
        {
            "one": lambda p=problem: ej.solve(p, starts=1).cost,
            "all": lambda p=problem: ej.solve(p).cost,
            "grid": lambda p=problem, n=intervals: ej.solve(p, intervals=n, starts=1).cost,
            "ipopt": ipopt(intervals),
            "doubling": doubled,
        },
        rounds=3,
    )
    ratios.append([times[peer] / times["one"] for peer in ("ipopt", "doubling")])
    row(
        name,
        intervals,
        first,
        *(1e3 * time for time in times.values()),
        finest,
        *ratios[-1],
        abs(costs["ipopt"] / costs["grid"] - 1),
    )
summarise(ratios)

row("with no peer", "first call s", "one start s", "all starts s")
for name, target in {"amalia2018/1": "amalia2018/1", "vaccine_supply": MODELS / "vaccine_supply.toml"}.items():
    problem = ej.load(target)
    first = seconds(lambda p=problem: ej.solve(p))[0]
    times, _ = race({starts: lambda p=problem, n=starts: ej.solve(p, starts=n) for starts in (1, None)}, rounds=2)
    row(name, first, *times.values())
