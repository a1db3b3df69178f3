"""The sizes past which input is refused at once. docs/formats.md states them."""

from __future__ import annotations

from kronflow.model.errors import Fault, InputError

MAX_FILE_BYTES = 256 * 2**20
MAX_UNPACKED_BYTES = 512 * 2**20
MAX_CELLS = 50_000_000
MAX_NESTING = 64
MAX_STEPS = 1_000_000
MAX_MAT_ARRAYS = 100_000
MAX_BUSES = 200_000
MAX_BRANCHES = 500_000
MAX_UNITS = 1_000_000
MAX_LOSS_UNITS = 5_000
MAX_PERIODS = 1_000_000
MAX_SWEEP_RUNS = 100_000
MAX_MAGNITUDE = 1e15


def require_within(count: int, limit: int, what: str, file: str | None = None) -> None:
    if count > limit:
        problem = f"{count:,} {what} are more than the limit of {limit:,}. Use a smaller input."
        raise InputError.from_faults([Fault(problem, file)])
