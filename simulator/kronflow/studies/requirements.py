"""Which requirements a case can be given, and which methods can enforce them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kronflow.grid.case import Case
from kronflow.model.errors import InputError
from kronflow.model.fleet import Fleet
from kronflow.model.horizon import Horizon
from kronflow.model.number_formats import each_of
from kronflow.model.wording import Note, naming


def has_requirements(case: Case) -> bool:
    """Whether the case has emissions, storage units or a reserve, beside its costs and limits."""
    fleet, asked = case.fleet, (case.emission_price, case.emission_cap, case.reserve_mw)
    return any(value is not None for value in (*asked, fleet.emissions, fleet.storage))


def one_period(case: Case) -> Horizon:
    """An hour of the case, in which a storage unit is limited only by its power."""
    require_emissions(case)
    fleet = replace(case.fleet.with_cycle_costs_in_curves(), storage=None)
    return Horizon(
        *(fleet, np.array([case.require_demand()]), np.ones(1)),
        *(fleet.p_min_mw[None], fleet.p_max_mw[None], case.loss),
        reserve_mw=None if case.reserve_mw is None else np.array([case.reserve_mw]),
        emission_price=case.emission_price or 0.0,
        emission_cap_t=case.emission_cap,
    )


def require_emissions(case: Case) -> None:
    """A price or a cap needs emissions. A cap or an exponential term needs convex ones."""
    fleet, emissions = case.fleet, case.fleet.emissions
    if case.emission_price is None and case.emission_cap is None:
        return
    if emissions is None:
        raise InputError(
            f"{case.name} has no emissions to price or cap. Give its units emission_c0 to "
            "emission_c2, in tonnes an hour; --units takes a table."
        )
    ends = np.nan_to_num([fleet.p_min_mw, fleet.p_max_mw], posinf=0.0, neginf=0.0)
    bent = (emissions.curvature(ends) < 0).any(axis=0) & (fleet.p_max_mw > fleet.p_min_mw)
    if names := fleet.names(bent & (emissions.is_exponential | (case.emission_cap is not None))):
        raise InputError(
            f"{case.name}: the emissions of {naming(names, 'unit[|s] {}')} curve downwards, and a "
            "cap or an exponential term needs convex ones. Check emission_c2 and emission_exp.",
            elements=names,
        )


def reserve_notes(fleet: Fleet) -> list[Note]:
    most_mw, words = fleet.column("reserve_max_mw"), "{} counts its headroom as reserve, {}"
    return [
        Note(
            code,
            words.format(each_of("unit", fleet.names(units)), f"{why}; reserve_max_mw limits it."),
        )
        for code, units, why in (
            (
                "reserve_from_store",
                fleet.is_storage & (most_mw != 0),
                "whatever its state of charge",
            ),
            (
                "reserve_unlimited",
                np.isinf(fleet.p_max_mw) & np.isnan(most_mw),
                "which is unlimited",
            ),
        )
        if units.any()
    ]


def c1_on_storage_notes(fleet: Fleet) -> list[Note]:
    """A cost of wear is often written as c1, which applies to negative outputs too."""
    if not (names := fleet.names(fleet.is_storage & (fleet.p_min_mw < 0) & (fleet.costs.c1 != 0))):
        return []
    words = (
        f"{each_of('storage unit', names)} has a c1, which also applies while it charges: a "
        "positive c1 pays it to charge. For a cost on each MWh discharged, use cycle_cost."
    )
    return [Note("c1_on_storage", words)]


def refuse_beyond(horizon: Horizon, method: str, able: bool) -> None:
    """Only the interior point enforces more than ramp limits, and only for convex units."""
    if not (beyond := horizon.beyond_ramps()):
        return
    what = " or ".join(f"{k} ({naming(v, 'unit[|s] {}')})" if v else k for k, v in beyond.items())
    units = [unit for names in beyond.values() for unit in names]
    if nonconvex := horizon.fleet.priced(horizon.emission_price).nonconvex():
        bent = dict.fromkeys(unit for names in nonconvex.values() for unit in names)
        ignore = f"Use --ignore {','.join(nonconvex)}"
        cure = "Make its cost convex" if "costs" in nonconvex else ignore
        raise InputError(
            f"No method enforces {what} beside zones, valve points or other non-convex costs, "
            f"which {naming(bent, '[unit {} has|units {} have]')}. {cure}.",
            elements=[*units, *bent],
        )
    if not able:
        raise InputError(
            f"Method {method} cannot enforce {what}. Use --method auto.", elements=units
        )
