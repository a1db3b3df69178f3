"""Timing and tables for the benchmark scripts. Importing it puts `tests/` on the path."""

import compileall
import importlib.util
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))


def compile_bytecode():
    """As an installer does. Without it, each new process in a checkout may compile the source."""
    (folder,) = importlib.util.find_spec("kronflow").submodule_search_locations
    compileall.compile_dir(folder, quiet=2)


def timed(function, repeats=1):
    """The function's last result, and the least of its times in seconds."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - began)
    return result, min(seconds)


def in_turn(first, second, repeats):
    """`timed` for two functions, by turns, so that a slow spell of the machine falls on both."""
    runs = [(timed(first), timed(second)) for _ in range(repeats)]
    return [(own[-1][0], min(seconds for _, seconds in own)) for own in zip(*runs, strict=True)]


def same_cost(ours, theirs, what):
    if abs(ours - theirs) > 1e-6 * abs(theirs):
        raise SystemExit(f"{what}: the costs differ, {ours} against {theirs}")


def heading(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    words = (f"{cell:.3g}" if isinstance(cell, float) and cell < 999 else cell for cell in cells)
    print(
        "|",
        " | ".join(f"{w:.0f}" if isinstance(w, float) else str(w) for w in words),
        "|",
        flush=True,
    )
