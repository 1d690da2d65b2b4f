"""Whole commands on every core: with an empty compilation cache, then with a warm one."""

import os
import subprocess
import sys
import tempfile

from timing import header, row, seconds

header("Commands")
row("command", "cold s", "warm s")
for command in sys.argv[1:] or ["--help", "solve rebelo2022/seasonal"]:
    with tempfile.TemporaryDirectory() as cache:

        def run(command=command, cache=cache):
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
            subprocess.run(
                [sys.executable, "-m", "ecojax", *command.split()], env=environment, capture_output=True, check=True
            )

        row(f"ecojax {command}", seconds(run)[0], min(seconds(run)[0] for _ in range(2)))
