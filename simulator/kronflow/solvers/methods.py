"""The methods for one period of a fleet, by name."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from dataclasses import dataclass

from kronflow.model.problem import Solver


@dataclass(frozen=True)
class FleetMethod:
    summary: str
    module: str
    """Its `solve` is imported on first use."""
    handles: tuple[str, ...] = ()
    """Which of the features that `Fleet.nonconvex` finds it can solve."""
    options: tuple[str, ...] = ()
    """The options that only this method reads."""


_ANY = ("zones", "valves", "costs")
FLEET_METHODS: Mapping[str, FleetMethod] = {
    "exact": FleetMethod("the optimum of a convex fleet", "exact"),
    "lambda": FleetMethod("modified lambda iteration", "classic.lambda_iteration"),
    "global": FleetMethod(
        "proven optimum with zones and valve points", "nonconvex.global_search", _ANY
    ),
    "sequential": FleetMethod(
        "each step of load to the cheapest unit", "classic.sequential", _ANY, ("step_mw",)
    ),
    "msl": FleetMethod("Maclaurin series for valve points", "classic.msl", ("valves",), ("nu",)),
}


def fleet_solver(name: str) -> Solver:
    solver: Solver = importlib.import_module(f"kronflow.solvers.{FLEET_METHODS[name].module}").solve
    return solver
