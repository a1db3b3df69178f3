"""The methods on a network, a row for each, and the choice among all methods."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from kronflow.grid.case import Case
from kronflow.model.errors import InputError, require_choice
from kronflow.model.fleet import Fleet
from kronflow.model.options import OPTIONS, Settings
from kronflow.model.wording import Note, naming
from kronflow.solvers.methods import FLEET_METHODS, FleetMethod


@dataclass(frozen=True)
class NetworkMethod:
    """Functions are named by their module in this folder, and imported on first use."""

    summary: str
    loop: str
    """For one island: a `Loop`, with the `Settings` before its other arguments. Empty if none."""
    enforces: tuple[str, ...]
    """The kinds of limit that it enforces. The check lists any other that is violated."""
    start: str = "islands.usual_start"
    opf: str = ""
    """For the whole network under `--opf`, or without a loop: from a case and the `Settings` to a
    `NetworkSolution`. Empty for a method that cannot enforce voltage limits."""
    handles: tuple[str, ...] = ()
    """Which of the features that `Fleet.nonconvex` finds it can solve."""
    options: tuple[str, ...] = ()
    """The options that only this method reads."""


NETWORK_METHODS: Mapping[str, NetworkMethod] = {
    "newton": NetworkMethod("exact AC losses and line limits", "newton.loop", ("branch",)),
    "interior_point": NetworkMethod(
        "the full AC problem, as for --opf", "", ("branch",), opf="by_interior_point.convex"
    ),
    "cfs": NetworkMethod(
        "closed-form lambda with penalty factors", "classic.cfs", (), options=("jacobian",)
    ),
    "icfs": NetworkMethod(
        "cfs with a correction of lambda", "classic.icfs", (), options=("jacobian", "sigma")
    ),
    "kron": NetworkMethod("Kron's loss formula, derived anew each iteration", "classic.kron", ()),
    "global": NetworkMethod(
        "proven optimum with zones and valve points",
        "nonconvex.loop",
        ("branch",),
        start="nonconvex.convex_start",
        opf="by_interior_point.nonconvex",
        handles=("zones", "valves", "costs"),
    ),
}
METHODS: Mapping[str, NetworkMethod | FleetMethod] = {**NETWORK_METHODS, **FLEET_METHODS}
_FEATURES = {"zones": "prohibited zones", "valves": "valve points", "costs": "non-convex costs"}


def imported(name: str) -> Any:
    module, _, function = name.rpartition(".")
    return getattr(importlib.import_module(f"kronflow.network.{module}"), function)


def limits_enforced(case: Case, method: str = "newton") -> frozenset[str]:
    """The kinds of limit that this method enforces, under the case's options."""
    kinds = frozenset(
        [*NETWORK_METHODS[method].enforces, *("voltage", "reactive", "angle") * case.opf]
    )
    return kinds if case.line_limits else kinds - {"branch"}


def choose_method(name: str, fleet: Fleet, on_network: bool, opf: bool = False) -> str:
    """The method's name, with "auto" resolved; or the reason that it cannot be used."""
    require_choice("method", name, ["auto", *METHODS])
    if name == "auto":
        convex = "interior_point" if opf else "newton" if on_network else "exact"
        return "global" if fleet.nonconvex() else convex
    if on_network and name not in NETWORK_METHODS:
        raise InputError(
            f"Method {name} works on a fleet, not a network. Use newton, or put a loss formula in "
            "the network's place with --loss FILE, or use --ignore losses."
        )
    if not on_network and name not in FLEET_METHODS:
        raise InputError(f"Method {name} needs a network. For a fleet, use exact or lambda.")
    if opf and not NETWORK_METHODS[name].opf:
        raise InputError(f"Method {name} keeps the set-points fixed. Drop it, or drop --opf.")
    handles = (NETWORK_METHODS[name] if on_network else FLEET_METHODS[name]).handles
    if unhandled := {k: units for k, units in fleet.nonconvex().items() if k not in handles}:
        what = " or ".join(
            f"{_FEATURES[k]} ({naming(u, 'unit[|s] {}')})" for k, u in unhandled.items()
        )
        ignore = "" if "costs" in unhandled else f", or --ignore {','.join(unhandled)}"
        raise InputError(
            f"Method {name} does not handle {what}. Use --method global{ignore}.",
            elements=dict.fromkeys(unit for units in unhandled.values() for unit in units),
        )
    return name


def method_notes(name: str, settings: Settings) -> list[Note]:
    """The options that this method does not read, and whether its prices are approximate."""
    return [*_unused_options(name, settings), *_approximate_prices(name, settings)]


def uses_decoupled_factors(name: str, settings: Settings) -> bool:
    return settings.decoupled and name in METHODS and "jacobian" in METHODS[name].options


def _approximate_prices(name: str, settings: Settings) -> list[Note]:
    """The cost is flat at the optimum, so it can be proved while the prices are still off."""
    if name == "kron":
        source = "Kron's loss formula"
    elif uses_decoupled_factors(name, settings):
        source = "the fast-decoupled Jacobian"
    else:
        return []
    words = (
        f"The prices are approximate, because the dispatch takes its penalty factors from {source}"
        ". They can be off by a percent or more, even if the cost is proved optimal. Method newton "
        "gives exact prices."
    )
    return [Note("approximate_prices", words)]


def _unused_options(name: str, settings: Settings) -> list[Note]:
    notes = []
    for option in OPTIONS.values():
        users = [method for method, row in METHODS.items() if option.name in row.options]
        if users and name not in users and getattr(settings, option.name) != option.default:
            words = (
                f"The option {option.flag} has no effect on method {name}; it is for "
                f"{' and '.join(users)}."
            )
            notes.append(Note("option_unused", words))
    return notes
