"""How much memory the relaxation needs, and how much there is."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import psutil

_BYTES_PER_ENTRY = 100
"""For each entry of the cones' dense blocks. The peak memory of a solve measured 70 to 85."""
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def needed_bytes(cliques: Sequence[Sequence[int]]) -> float:
    """A clique of k nodes is a cone of k (2k + 1) rows, which the solver couples each to each."""
    return _BYTES_PER_ENTRY * sum(float(k * (2 * k + 1)) ** 2 for k in map(len, cliques))


def available_bytes() -> float:
    free = float(psutil.virtual_memory().available)
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            free = min(
                free, int(Path(path).read_text("ascii")) - psutil.Process().memory_info().rss
            )
    return free
