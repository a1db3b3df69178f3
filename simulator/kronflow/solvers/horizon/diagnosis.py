"""Why a convex horizon has no schedule: the constraint that must be relaxed, and by how much."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kronflow.model.errors import Diagnosis, InfeasibleError, name_some
from kronflow.model.horizon import Horizon
from kronflow.model.types import Floats, Label
from kronflow.model.violation import Violation
from kronflow.model.wording import naming
from kronflow.solvers.horizon.blocks import emission_cap, reserve, storage
from kronflow.solvers.horizon.convex import (
    BALANCE,
    FEASIBLE_MW,
    Found,
    Optimiser,
    reachable,
    stuck_units,
)

_RELAXED_FIRST = 1e-2
"""The share of the full penalty."""


def stuck(horizon: Horizon) -> tuple[int, InfeasibleError] | None:
    """The first period whose range some unit cannot ramp into."""
    gaps_mw = stuck_units(horizon)
    if not gaps_mw.any():
        return None
    t = int(gaps_mw.any(axis=1).argmax())
    names, gap_mw = horizon.fleet.names(gaps_mw[t] > 0), float(gaps_mw[t].sum())
    too_high = bool((reachable(horizon)[0] > horizon.high_mw)[t, gaps_mw[t] > 0].any())
    return t, InfeasibleError(
        naming(names, "Unit[|s] {} cannot ramp from [its|their] earlier output into [its|their] ")
        + f"range, by {gap_mw:.6g} MW. Check p0_mw, the available or fixed output and the ramp "
        "rates, or use --ignore ramps.",
        elements=names,
        diagnosis=Diagnosis("ramp", None if too_high else gap_mw, gap_mw if too_high else None),
    )


def at_the_end(optimiser: Optimiser[Any], horizon: Horizon) -> InfeasibleError:
    """When every period can be met: the cap, or the storage unit that cannot end where it must."""
    cap_t, uncapped = horizon.emission_cap_t, replace(horizon, emission_cap_t=None)
    if cap_t is not None and (horizon.storage_units() is None or optimiser.has_schedule(uncapped)):
        best = optimiser.least_miss(horizon, {emission_cap.NAME: _RELAXED_FIRST})
        least_t = float(horizon.emissions_t(best.p_mw).sum())
        return InfeasibleError(
            f"The emission cap of {cap_t:.6g} t cannot be met: the units emit at least "
            f"{least_t:.6g} t. Raise --emission-cap above that.",
            diagnosis=Diagnosis("emission_cap", least_emission_t=least_t),
        )
    best = optimiser.least_miss(uncapped, {storage.NAME: _in_last(horizon)[:, None]})
    names, short_mwh = _storage_shortfall(best)
    if np.abs(best.missed(storage.NAME)).max() <= FEASIBLE_MW:
        return InfeasibleError(
            naming(names, "Storage unit[|s] {} must start as full as [it ends|they end], and from ")
            + f"there the best schedule misses by {best.worst_miss:.6g} MW. Give an "
            "energy_start_mwh, or lower energy_end_mwh.",
            elements=names,
            diagnosis=Diagnosis("storage"),
        )
    words = f"{short_mwh:.6g} MWh short. Give [it|them] a lower energy_end_mwh"
    if np.isnan(horizon.fleet.column("energy_start_mwh")[horizon.fleet.labels.index(names[0])]):
        words = f"{abs(short_mwh):.6g} MWh from [its|their] start. Give energy_start_mwh and "
        words += "energy_end_mwh"
    failure = (
        "Storage unit[|s] {} cannot reach [its|their] final energy: at best [it ends|they end]"
    )
    return InfeasibleError(
        naming(names, f"{failure} {words}."),
        elements=names,
        diagnosis=Diagnosis("storage", shortfall_mwh=short_mwh),
    )


def in_last_period(
    optimiser: Optimiser[Any],
    horizon: Horizon,
    labels: Sequence[Label],
    limits_to_blame: Callable[[Found[Any]], tuple[Violation, ...]],
) -> InfeasibleError:
    """What the last period must miss, when those before it are met and prepare for it."""
    if horizon.reserve_mw is not None:
        asked, horizon = horizon, replace(horizon, reserve_mw=np.append(horizon.reserve_mw[:-1], 0))
        if optimiser.has_schedule(horizon):
            return no_reserve(optimiser, asked)
    best = optimiser.least_miss(horizon, {BALANCE: _in_last(horizon)})
    if np.abs(best.missed(storage.NAME)).max() > FEASIBLE_MW:
        names, short_mwh = _storage_shortfall(best)
        words = "run[s|] out" if short_mwh > 0 else "overflow[s|]"
        leaking = horizon.fleet.names(horizon.fleet.column("self_discharge_per_h") > 0)
        why = " through self-discharge," if short_mwh > 0 and set(names) & set(leaking) else ""
        return InfeasibleError(
            naming(
                names,
                f"Storage unit[|s] {{}} {words} by {abs(short_mwh):.6g} MWh{why} at the outputs "
                "that [its|their] limits, ramps or the profile force on [it|them]. Change those, "
                "or the energy limits.",
            ),
            elements=names,
            diagnosis=Diagnosis("storage", shortfall_mwh=short_mwh),
        )
    unramped = replace(
        horizon, fleet=horizon.fleet.ignoring(["ramps"]), ramp_up_mw=None, ramp_down_mw=None
    )
    by_ramps = horizon.storage_units() is None or optimiser.has_schedule(unramped)
    fleet = horizon.fleet
    names = fleet.names(best.ramp_prices[-1] != 0 if by_ramps else fleet.is_storage)
    closest = dict(zip(fleet.labels, best.p_mw[-1].tolist(), strict=True))
    if violated := limits_to_blame(best):
        why = "the units cannot ramp fast enough"
        if not by_ramps:
            why = naming(names, "storage unit[|s] {} [is|are] too empty or too full")
        return InfeasibleError(
            f"No feasible schedule found: {why} to meet the network's limits. At best "
            f"{name_some(violated, 5)}. Ease those limits, or raise the "
            f"{'ramp rates' if by_ramps else 'energy limits'}.",
            elements=[found.element for found in violated if found.element is not None],
            diagnosis=Diagnosis("branch", overloads=violated, closest_dispatch_mw=closest)
            if violated[0].kind == "branch"
            else Diagnosis("voltage", forced_by=violated, closest_dispatch_mw=closest),
        )
    mismatches_mw = best.balances.misses(best.outcome)[0]
    when = int(np.abs(mismatches_mw).argmax())
    miss_mw, short = abs(float(mismatches_mw[when])), mismatches_mw[when] < 0
    miss = f"stays {miss_mw:.6g} MW {'short of' if short else 'above'} the demand of "
    miss += f"{horizon.demand_mw[when]:.6g} MW"
    words = f"The units cannot ramp {'up' if short else 'down'} fast enough: the best schedule "
    words += f"found, which starts early, {miss}."
    if when < len(horizon) - 1:
        words = "To be within their available output, the units must ramp so early that "
        words += f"period {labels[horizon.first + when]} {miss}."
    words += " Smooth the profile, raise the ramp rates, or use --ignore ramps."
    if not by_ramps:
        words = naming(names, "Storage unit[|s] {} run[s|] ") + ("empty" if short else "full")
        words += f": the best schedule found {miss}. " + naming(names, "Give [it|them] more energy")
        words += ", or " if short else " capacity, or "
        words += "add capacity." if short else "lower the other units' minimum outputs."
    return InfeasibleError(
        words,
        elements=names,
        diagnosis=Diagnosis(
            "ramp" if by_ramps else "storage",
            shortfall_mw=miss_mw if short else None,
            surplus_mw=None if short else miss_mw,
            closest_dispatch_mw=closest,
        ),
    )


def no_reserve(optimiser: Optimiser[Any], horizon: Horizon) -> InfeasibleError:
    """Of the last period, when all else can be met."""
    assert horizon.reserve_mw is not None
    best = optimiser.least_miss(horizon, {reserve.NAME: _in_last(horizon)})
    asked_mw, short_mw = horizon.reserve_mw[-1], float(best.missed(reserve.NAME)[-1])
    return InfeasibleError(
        f"The reserve of {asked_mw:.6g} MW cannot be provided: at most "
        f"{asked_mw - short_mw:z.6g} MW is left once the demand is met. Ask for less, or add "
        "capacity that may give reserve.",
        diagnosis=Diagnosis("reserve", shortfall_mw=short_mw),
    )


def _in_last(horizon: Horizon) -> Floats:
    return np.append(np.ones(len(horizon) - 1), _RELAXED_FIRST)


def _storage_shortfall(best: Found[Any]) -> tuple[list[Label], float]:
    fleet = best.horizon.fleet
    short_mwh = -np.atleast_2d(best.missed(storage.NAME)).sum(axis=0)
    missing = np.abs(short_mwh) >= min(FEASIBLE_MW, np.abs(short_mwh).max())
    return fleet.names(np.flatnonzero(fleet.is_storage)[missing]), float(short_mwh.sum())
