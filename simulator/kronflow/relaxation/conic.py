"""A conic programme in named blocks, and the only module that calls Clarabel."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import clarabel
import numpy as np
from scipy import sparse

from kronflow.model.types import Floats

Cone = Literal["zero", "nonnegative", "second order", "semidefinite"]
_CONES = {
    "zero": clarabel.ZeroConeT,
    "nonnegative": clarabel.NonnegativeConeT,
    "second order": clarabel.SecondOrderConeT,
    "semidefinite": clarabel.PSDTriangleConeT,
}
_SETTINGS: dict[str, Any] = {
    "verbose": False,
    "chordal_decomposition_enable": False,
    "presolve_enable": False,
    "max_threads": 1,
}
_REFINED_BELOW = 10_000
"""Rows. In larger programmes, iterative refinement takes a third of the time and gains little."""


@dataclass(frozen=True, eq=False)
class ConicSolution:
    duals: dict[str, Floats]
    """By block. If the programme is infeasible, they are a ray that shows it."""
    interrupted: bool


class ConicProgramme:
    """Minimise  x' diag(squares) x + slopes' x,  with each  rows x + constant  in its cones."""

    def __init__(self, slopes: Floats, squares: Floats) -> None:
        self._slopes, self._squares = slopes, squares
        self._rows: list[sparse.csr_array] = []
        self._constants: list[Floats] = []
        self._cones: list[Any] = []
        self._names: list[str] = []

    def add(
        self,
        name: str,
        rows: sparse.csr_array,
        constant: Floats | float,
        cone: Cone = "nonnegative",
        sizes: Sequence[int] | None = None,
    ) -> None:
        """The rows fill cones of these sizes in turn, or else a single one."""
        self._names.append(name)
        self._rows.append(rows)
        self._constants.append(constant + np.zeros(rows.shape[0]))
        sizes = [rows.shape[0]] if sizes is None else sizes
        self._cones += [_CONES[cone](size) for size in sizes if size]

    def solve(self, should_stop: Callable[[int], bool]) -> ConicSolution:
        """`should_stop` is told each iteration's number.

        Ctrl-C stops the solve after the iteration, and the multipliers so far are returned.
        """
        settings = clarabel.DefaultSettings()
        for name, value in _SETTINGS.items():
            setattr(settings, name, value)
        rows = sparse.csc_matrix(-sparse.vstack(self._rows))
        rows.eliminate_zeros()
        settings.iterative_refinement_enable = refined = rows.shape[0] < _REFINED_BELOW
        # Clarabel's own 1e-8 stalls early. Without refinement, a larger one biases the answer.
        settings.static_regularization_constant = 1e-6 if refined else 1e-7
        hessian = sparse.csc_matrix(sparse.diags_array(2 * self._squares))
        raised: list[BaseException] = []

        def after_iteration(info: Any) -> bool:
            try:
                return bool(raised) or should_stop(info.iterations)
            except BaseException as error:  # Clarabel would print it and go on.
                raised.append(error)
                return True

        with _deferred_interrupt(raised):
            constants = np.concatenate(self._constants)
            solver = clarabel.DefaultSolver(
                hessian, self._slopes, rows, constants, self._cones, settings
            )
            solver.set_termination_callback(after_iteration)
            found = solver.solve()
        for error in raised:
            if not isinstance(error, KeyboardInterrupt):
                raise error
        parts = np.split(np.array(found.z), np.cumsum([len(part) for part in self._constants]))
        return ConicSolution(dict(zip(self._names, parts, strict=False)), bool(raised))


@contextmanager
def _deferred_interrupt(raised: list[BaseException]) -> Iterator[None]:
    """Python would raise Ctrl-C on entering the callback, before that could catch it."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: raised.append(KeyboardInterrupt()))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
