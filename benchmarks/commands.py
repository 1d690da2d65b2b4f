"""Whole commands on every core, as multiples of the time to import JAX, diffrax and optax in the same run.

Each runs with an empty cache and then with a warm one. Give other commands as arguments, each in quotes.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import header, row, seconds

MODELS = Path(__file__).parent.parent / "examples" / "models"
EXAMPLES = "lowest_peak yearly_harvest open_season sterile_males action_threshold incubation delayed_fishery"
COMMANDS = [
    "solve rebelo2022/seasonal",
    f"solve {MODELS / 'fishing.toml'}",
    "solve yi2025",
    *(f"solve {MODELS / name}.toml" for name in EXAMPLES.split()),
    *(f"solve {path}" for path in sorted(Path(__file__).with_name("grouped").glob("*.toml"))),
    f"simulate {MODELS / 'incubation.toml'}",
    "equilibria rebelo2022/seasonal",
    f"bifurcations {MODELS / 'rosenzweig_macarthur.toml'} --vary K=0.2:6",
    f"bifurcations {MODELS / 'rosenzweig_macarthur.toml'} --vary K=0.2:6 --vary death=0.2:0.8",
    "report rebelo2022 --out r.html",
]


def timed(folder, *arguments):
    options = dict(env=os.environ | {"ECOJAX_CACHE": f"{folder}/cache"}, cwd=folder, capture_output=True, check=True)
    Path(folder, "r.html").unlink(missing_ok=True)
    return seconds(lambda: subprocess.run([sys.executable, *arguments], **options))[0]


header("Commands")
row("command", "import s", "empty cache", "warm cache")
for command in sys.argv[1:] or COMMANDS:
    imports, cold, warm = [], [], []
    for _ in range(1 if command.startswith("report") else 2):
        with tempfile.TemporaryDirectory() as folder:
            for times in (imports, cold, imports, warm):
                arguments = (
                    ["-c", "import jax, diffrax, optax"] if times is imports else ["-m", "ecojax", *command.split()]
                )
                times.append(timed(folder, *arguments))
    row(f"ecojax {command.replace(f'{MODELS}/', '')}", min(imports), min(cold) / min(imports), min(warm) / min(imports))
