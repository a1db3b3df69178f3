"""A schedule summed up by element, where a column for each element would be too many to read."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from kronflow.model.table import Table
from kronflow.report.chart import floats

if TYPE_CHECKING:
    from kronflow.studies.schedule.result import Schedule

_AT_LIMIT = 1 - 1e-4


def horizon_tables(result: Schedule) -> dict[str, Table]:
    """The units with the most energy come first, as do the most loaded branches."""
    hours = floats(result.period_table, "hours")
    totals = result.tables().get("unit_totals", result.unit_total_table)
    outputs = {"lowest_output_mw": result.p_mw.min(0), "highest_output_mw": result.p_mw.max(0)}
    units = Table({**totals.columns, **outputs})
    tables = {"unit_totals": units.largest_first(floats(units, "energy_mwh"))}
    if result.vm_pu is not None and result.bus_prices is not None:
        weights = np.isfinite(result.bus_prices) * hours[:, None]
        supplied_h = np.where(weights.any(axis=0), weights.sum(axis=0), np.nan)
        buses = {
            "min_vm_pu": np.fmin.reduce(result.vm_pu),
            "max_vm_pu": np.fmax.reduce(result.vm_pu),
            "min_price": np.fmin.reduce(result.bus_prices),
            "mean_price": np.nansum(weights * result.bus_prices, axis=0) / supplied_h,
            "max_price": np.fmax.reduce(result.bus_prices),
        }
        tables["buses"] = Table({**result.bus_table.columns, **buses})
    if result.loading_percent is not None and len(result.branch_table):
        loading, periods = result.loading_percent, result.period_table["period"]
        highest, limit = np.fmax.reduce(loading), floats(result.branch_table, "limit_percent")
        peaks = zip(np.nan_to_num(loading).argmax(axis=0), highest > 0, strict=True)
        at_limit = loading >= _AT_LIMIT * limit
        branches = {
            "highest_loading_percent": highest,
            "peak_period": [periods[t] if is_loaded else None for t, is_loaded in peaks],
            "hours_at_or_over_limit": np.where(np.isnan(limit), np.nan, hours @ at_limit),
        }
        table = Table({**result.branch_table.columns, **branches})
        tables["branches"] = table.largest_first(highest)
    return tables
