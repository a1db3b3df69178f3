"""Time one sweep on one core and on two: python tests/benchmarks/sweep_cores.py [DRAWS [REPEATS]]

Each time is that of the whole command, from its start to its files, imports included. Two separate
commands, each with half of the draws, show what this machine's second core can give at best: cores
that share a cache or a physical core slow each other, whatever the pool of workers does.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import compile_bytecode, heading, row

SCENARIO = """
case = "ieee30"
load_noise = 0.05

[sweep]
draw = {{ from = {first}, to = {last} }}
"""


def start(out, first, last, workers):
    path = out.with_suffix(".toml")
    path.write_text(SCENARIO.format(first=first, last=last))
    command = [sys.executable, "-m", "kronflow", "run", path, "--out", out, "--workers", workers]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL)


def seconds_for(*sweeps):
    """Of these sweeps, run at the same time."""
    began = time.perf_counter()
    codes = [process.wait() for process in [start(*sweep) for sweep in sweeps]]
    if any(codes):
        raise SystemExit(f"A sweep failed: the exit codes are {codes}.")
    return time.perf_counter() - began


def measure(draws):
    """Seconds on one core, on two, and for two separate halves. The tables must be equal."""
    with tempfile.TemporaryDirectory() as name:
        folder, half = Path(name), draws // 2
        seconds_for((folder / "first", 1, 2, "1"))  # It compiles whatever is not yet compiled.
        seconds = (
            seconds_for((folder / "one", 1, draws, "1")),
            seconds_for((folder / "two", 1, draws, "2")),
            seconds_for((folder / "low", 1, half, "1"), (folder / "high", half + 1, draws, "1")),
        )
        for table in ("runs.csv", "outputs.csv"):
            if (folder / "one" / table).read_bytes() != (folder / "two" / table).read_bytes():
                raise AssertionError(f"One core and two gave a different {table}.")
    return seconds


def main(draws=1000, repeats=3):
    """A shared machine has slow spells, so every repeat is shown, and then the least times."""

    def show(name, one, two, halves):
        row(name, one, two, one / two, halves, one / halves)

    compile_bytecode()
    heading("repeat", "one core s", "two cores s", "ratio", "two halves s", "ratio")
    times = []
    for repeat in range(1, repeats + 1):
        times.append(measure(draws))
        show(repeat, *times[-1])
    show("least", *map(min, zip(*times, strict=True)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
