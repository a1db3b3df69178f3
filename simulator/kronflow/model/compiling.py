"""Compile a function with numba, cached on disk where that is possible."""

import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event


class _Herald(event.Listener):  # type: ignore[misc]
    """Says once that there will be a wait. Loading from the cache raises no event."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("kronflow."):
            self.said = True
            logging.getLogger("kronflow").warning(
                "kronflow is compiling this part. That takes some seconds, on its first run only."
            )

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:compile", _Herald())


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # There is no folder that the cache may be written to.
            return numba.njit(**options)(function)

    return decorate
