"""A status line on standard error, which becomes a progress bar if the run takes long."""

from __future__ import annotations

import sys
import time
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import rich.progress

    from kronflow.model.progress import Progress

_QUIET_SECONDS = 0.5
_STARTING = "working..."


class ProgressBar:
    def __init__(self) -> None:
        self._began = time.monotonic()
        self._bar: rich.progress.Progress | None = None
        _write_line(_STARTING)  # Importing pandapower takes seconds, and reports nothing.

    def show(self, state: Progress) -> None:
        from kronflow.model.display import printable  # The status line must not wait for numpy.

        if self._bar is None:
            if time.monotonic() - self._began < _QUIET_SECONDS:
                return
            _write_line(" " * len(_STARTING))
            self._bar = _started_bar()
        words = [printable(state.task)]
        for name, value in (("best", state.cost), ("bound", state.lower_bound)):
            if value is not None:
                words.append(f"{name} {value:.4f}")
        self._bar.update(
            self._bar.task_ids[0],
            description="  ".join(words),
            completed=state.done,
            total=state.total,
        )

    def close(self) -> None:
        if self._bar is None:
            _write_line(" " * len(_STARTING))
        else:
            self._bar.stop()


def _write_line(text: str) -> None:
    """The next output writes over it."""
    print(text, end="\r", file=sys.stderr, flush=True)


def _started_bar() -> rich.progress.Progress:
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(bar_width=24),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    bar.add_task("", total=None)
    bar.start()
    return bar
