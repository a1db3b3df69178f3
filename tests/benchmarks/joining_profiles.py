"""Reading, joining and cutting profiles must grow linearly in time and memory.

    python tests/benchmarks/joining_profiles.py [DAYS ...]

Quarter-hour loads of 20 buses in local time are joined with hourly prices in UTC, from CSV files.
The first and the last day are cut off. Each figure is also given per period, relative to the first
size. The script fails if one of those is above 1.5.
"""

import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
from harness import heading, row, timed

from kronflow.io.tables.profiles import read_profile
from kronflow.studies.profiles.joining import joined

MOST_GROWTH = 1.5


def write(folder, days):
    times = pd.date_range("2024-01-01", periods=96 * days, freq="15min", tz="Europe/Berlin")
    values = np.random.default_rng(0).uniform(0, 50, (len(times), 20)).round(3)
    loads = pd.DataFrame(values, times, [f"p_load_mw:{bus}" for bus in range(20)])
    prices = pd.DataFrame({"c1:grid": values[::4, 0]}, times[::4].tz_convert("UTC"))
    for name, table in (("loads", loads), ("prices", prices)):
        table.to_csv(folder / f"{name}.csv", index_label="time")
    return times[96], times[-96]


def peak_mb(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def measure(folder, days):
    start, end = write(folder, days)

    def read():
        return [(path.name, read_profile(path)) for path in sorted(folder.iterdir())]

    profiles, reading_s = timed(read, 3)
    profile, joining_s = timed(lambda: joined(profiles, start, end), 3)
    assert len(profile) == 96 * (days - 2)
    memory = peak_mb(read), peak_mb(lambda: joined(profiles, start, end))
    return np.array([reading_s, joining_s, *memory])


def main(sizes):
    heading("days", "read, s", "join and cut, s", "read, MB", "join and cut, MB", "growth")
    first, worst = None, 0.0
    for days in sizes:
        with tempfile.TemporaryDirectory() as folder:
            figures = measure(Path(folder), days)
        first = figures / days if first is None else first
        growth = figures / days / first
        worst = max(worst, growth.max())
        row(days, *figures.tolist(), ", ".join(f"{ratio:.2f}" for ratio in growth))
    if worst > MOST_GROWTH:
        raise SystemExit(f"A figure per period grew {worst:.2f} times.")


if __name__ == "__main__":
    main([int(days) for days in sys.argv[1:]] or [91, 366, 1461])
