"""Time one sweep on one core and on two: python tests/benchmarks/sweep_cores.py [DRAWS]

Each time is that of the whole command, from its start to its files, imports included.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

SCENARIO = """
case = "ieee30"
load_noise = 0.05

[sweep]
draw = {{ from = 1, to = {draws} }}
"""


def measure(draws=1000):
    """Seconds on one core and on two, once the tables have proved equal."""
    seconds, tables = [], []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "loads.toml")
        path.write_text(SCENARIO.format(draws=draws))
        for workers in ("1", "2"):
            out = Path(folder, workers)
            command = [sys.executable, "-m", "kronflow", "run", path, "--out", out]
            began = time.perf_counter()
            subprocess.run([*command, "--workers", workers], check=True, stdout=subprocess.DEVNULL)
            seconds.append(time.perf_counter() - began)
            tables.append([(out / name).read_bytes() for name in ("runs.csv", "outputs.csv")])
    if tables[0] != tables[1]:
        raise AssertionError("One core and two gave different tables.")
    return tuple(seconds)


def main():
    one, two = measure()
    print(f"one core {one:.2f} s, two cores {two:.2f} s: {one / two:.2f} times faster")


if __name__ == "__main__":
    main()
