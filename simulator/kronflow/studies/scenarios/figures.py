"""The figures that each study gives a scenario's row."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from kronflow.model.errors import ConvergenceError, name_some

Figures = dict[str, Any]


def is_over_time(result: Any) -> bool:
    return any(hasattr(part, "period_table") for part in _parts(result))


def most_unsupplied_mw(result: Any) -> float:
    """In any period of a study over a profile."""
    notes = (note for part in _parts(result) for note in part.notes if note.code == "unsupplied")
    return max((note.mw for note in notes if note.mw is not None), default=0.0)


def _parts(result: Any) -> list[Any]:
    """A comparison has a result for each method."""
    return list(result.results.values()) if hasattr(result, "results") else [result]


def _attributes(result: Any, *names: str) -> Figures:
    return {name: getattr(result, name) for name in names}


def _known(result: Any, *names: str) -> Figures:
    return {name: value for name, value in _attributes(result, *names).items() if value is not None}


def _checked(result: Any) -> Figures:
    overloaded = {found.element for found in result.check.violations if found.kind == "branch"}
    return {
        "balance_error_mw": result.check.balance_error_mw,
        "overloads": len(overloaded),
    } | result.check.figures()


def _proof(result: Any) -> Figures:
    figures = _attributes(result, "proved", "gap")
    return figures | ({"emission_cost": result.emission_cost} if result.emission_cost else {})


def _dispatch(result: Any) -> Figures:
    names = ("status", "method", "cost", "lower_bound", "demand_mw", "loss_mw", "system_lambda")
    figures = _attributes(result, *names) | _checked(result) | {"rounds": len(result.history)}
    figures |= _proof(result)
    figures |= _known(result, "emission_t", "emission_price", "reserve_price")
    if len(result.bus_table):
        prices = np.asarray(result.bus_table["price"], dtype=float)
        figures["min_price"], figures["max_price"] = np.nanmin(prices), np.nanmax(prices)
    if security := result.security:
        figures["premium"], figures["dropped_outages"] = security.premium, len(security.dropped)
        figures["binding_outages"] = len(set(security.binding_table["outage"]))
    return figures


def _contingencies(result: Any) -> Figures:
    table = result.outage_table
    extremes = {"max_loading_percent": np.fmax, "min_vm_pu": np.fmin, "max_vm_pu": np.fmax}
    return {
        **{f"outages_{status}": count for status, count in result.counts.items()},
        "worst_outage": next(iter(table["outage"]), None),
        **{name: pick.reduce(table[name], initial=np.nan) for name, pick in extremes.items()},
    }


def _factors(result: Any) -> Figures:
    if "loss_factor" in result.bus_table.columns:
        means = np.asarray(result.bus_table["loss_factor"])
        ends = {"min_loss_factor": np.nanmin(means), "max_loss_factor": np.nanmax(means)}
        return {"loss_mwh": result.loss_mwh, **ends}
    factors = np.asarray(result.bus_table["penalty_factor"])
    return _attributes(result, "loss_mw", "largest_error") | {
        "min_penalty_factor": np.nanmin(factors),
        "max_penalty_factor": np.nanmax(factors),
    }


def _losses(result: Any) -> Figures:
    figures = _attributes(result, "method", "loss_mw")
    figures |= _attributes(result.accuracy, "rms_percent", "max_percent")
    if result.dispatch_cost is not None:
        figures |= {"cost": result.dispatch_cost.cost, "excess_cost": result.dispatch_cost.excess}
    return figures


def _audit(result: Any) -> Figures:
    violations = [found for found in result.check.violations if found.enforced]
    totals = ("loss_mwh",) if is_over_time(result) else ("demand_mw", "loss_mw")
    return {
        "status": "passed" if result.ok else "failed",
        **_attributes(result, "cost", *totals, "optimum_cost", "excess_cost", "lower_bound"),
        **_checked(result),
        "reason": name_some(violations, 3),
    }


def _compare(result: Any) -> Figures:
    """The row of the best method."""
    rows = result.table.records()
    answered = [row for row in rows if row["cost"] is not None]
    if not answered:
        raise ConvergenceError(f"No method has an answer. {rows[0]['method']}: {rows[0]['reason']}")
    best = min(
        answered, key=lambda row: (row["status"] == "approximate", abs(row["gap_percent"] or 0))
    )
    names = ("status", "method", "cost", "loss_mw", "system_lambda", "balance_error_mw")
    own = result.results[best["method"]]
    return {name: best[name] for name in (*names, "overloads")} | own.check.figures() | _proof(own)


def _curve(result: Any) -> Figures:
    points = result.point_table
    met_mw = np.asarray(points["demand_mw"])[np.isfinite(points["cost"])]
    ends = {"min_demand_mw": met_mw.min(), "max_demand_mw": met_mw.max()}
    if "emission_price" in points.columns:
        tonnes, costs = points["emission_t"], points["cost"]
        ends = {"min_emission_t": min(tonnes), "max_emission_t": max(tonnes)}
        ends |= {"min_cost": min(costs), "max_cost": max(costs)}
    return {"method": result.method, "points": len(met_mw), **ends, **_checked(result)}


def _schedule(result: Any) -> Figures:
    names = ("status", "method", "cost", "lower_bound", "energy_mwh", "loss_mwh")
    further = _proof(result) | _known(result, "emission_t", "emission_price")
    if result.committed:
        further["startup_cost"] = result.startup_cost
    if "curtailed_mw" in result.period_table.columns:
        causes = "curtailed_by_network_mwh", "curtailed_by_price_mwh"
        further |= _attributes(result, "curtailed_mwh", *causes)
    return _attributes(result, *names) | further | _checked(result)


FIGURES_OF: dict[str, Callable[[Any], Figures]] = {
    "dispatch": _dispatch,
    "factors": _factors,
    "losses": _losses,
    "audit": _audit,
    "contingencies": _contingencies,
    "compare": _compare,
    "curve": _curve,
    "schedule": _schedule,
}
