"""The single-period methods by name: where each applies, and what it handles."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from dataclasses import dataclass

from kronflow.model.errors import InputError, name_some, require_choice
from kronflow.model.fleet import Fleet
from kronflow.model.options import Settings
from kronflow.model.problem import Solver


@dataclass(frozen=True)
class Method:
    summary: str
    on_network: bool = False
    fleet_module: str | None = None
    """The module that solves a case with no network; None if the method needs one."""
    handles: tuple[str, ...] = ()


METHODS: Mapping[str, Method] = {
    "newton": Method("exact AC losses and line limits", on_network=True),
    "cfs": Method("closed-form lambda with penalty factors", on_network=True),
    "icfs": Method("cfs with a correction of lambda", on_network=True),
    "kron": Method("Kron's loss formula, derived anew each round", on_network=True),
    "exact": Method("the optimum of a convex fleet", fleet_module="exact"),
    "lambda": Method("modified lambda iteration", fleet_module="classic.lambda_iteration"),
    "global": Method(
        "proven optimum with zones and valve points",
        on_network=True,
        fleet_module="nonconvex.global_search",
        handles=("zones", "valves", "costs"),
    ),
    "sequential": Method(
        "each step of load to the cheapest unit",
        fleet_module="classic.sequential",
        handles=("zones", "valves", "costs"),
    ),
    "msl": Method(
        "Maclaurin series for valve points", fleet_module="classic.msl", handles=("valves",)
    ),
}
DECOUPLED_METHODS = ("cfs", "icfs")
_OWN_OPTIONS = {
    "jacobian": ("--jacobian", DECOUPLED_METHODS),
    "sigma": ("--sigma", ("icfs",)),
    "step_mw": ("--step", ("sequential",)),
    "nu": ("--nu", ("msl",)),
}
_FEATURES = {"zones": "prohibited zones", "valves": "valve points", "costs": "non-convex costs"}


def choose_method(name: str, fleet: Fleet, on_network: bool) -> str:
    """The method's name, with "auto" resolved; or the reason that it cannot be used."""
    require_choice("method", name, ["auto", *METHODS])
    if name == "auto":
        return "global" if fleet.nonconvex() else "newton" if on_network else "exact"
    if (reason := why_not(name, fleet, on_network)) is not None:
        raise reason
    return name


def why_not(name: str, fleet: Fleet, on_network: bool) -> InputError | None:
    method = METHODS[name]
    if on_network and not method.on_network:
        return InputError(
            f"Method {name} works on a fleet, not a network. Use newton, or put a loss formula in "
            "the network's place with --loss FILE, or use --ignore losses."
        )
    if not on_network and method.fleet_module is None:
        return InputError(f"Method {name} needs a network. For a fleet, use exact or lambda.")
    unhandled = {k: units for k, units in fleet.nonconvex().items() if k not in method.handles}
    if not unhandled:
        return None
    what = " or ".join(
        f"{_FEATURES[k]} (unit {name_some(units)})" for k, units in unhandled.items()
    )
    ignore = "" if "costs" in unhandled else f", or --ignore {','.join(unhandled)}"
    return InputError(
        f"Method {name} does not handle {what}. Use --method global{ignore}.",
        elements=dict.fromkeys(unit for units in unhandled.values() for unit in units),
    )


def unused_options(name: str, settings: Settings) -> list[str]:
    """A note for each method's own option that was given to another method."""
    return [
        f"{flag} has no effect on method {name}; it is for {' and '.join(methods)}."
        for field, (flag, methods) in _OWN_OPTIONS.items()
        if name not in methods and getattr(settings, field) != getattr(Settings, field)
    ]


def fleet_solver(name: str) -> Solver:
    solver: Solver = importlib.import_module(f"kronflow.solvers.{METHODS[name].fleet_module}").solve
    return solver
