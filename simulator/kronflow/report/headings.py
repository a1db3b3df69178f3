"""The heading and the number format of each column in a report."""

from __future__ import annotations

import numbers
import re

import numpy as np

from kronflow.model.number_formats import decimals_for
from kronflow.model.table import Column
from kronflow.report.names import ElementNames

_SIGNIFICANT_DIGITS = 5
_UNIT_AT_END = re.compile(r" (/?[kM]Wh?|/h|/t|[kM]var|[kM]VA|MW/MW|pu|deg|t|s|%)$")
_KNOWN = {
    "p_mw": ("output (MW)", ".3f"),
    "q_mvar": ("output (Mvar)", ".3f"),
    "p_min_mw": ("minimum (MW)", ".5g"),
    "p_max_mw": ("maximum (MW)", ".5g"),
    "p_load_mw": ("load (MW)", ".3f"),
    "vm_pu": ("voltage (pu)", ".4f"),
    "va_degree": ("angle (deg)", ".3f"),
    "incremental_cost": ("incremental cost (per MWh)", ".4f"),
    "incremental_loss": ("incremental loss (MW/MW)", ".5f"),
    "penalty_factor": ("penalty factor", ".5f"),
    "min_penalty_factor": ("lowest penalty factor", ".5f"),
    "max_penalty_factor": ("highest penalty factor", ".5f"),
    "system_lambda": ("lambda (per MWh)", ".4f"),
    "price": ("LMP (per MWh)", ".4f"),
    "price_energy": ("energy part (per MWh)", ".4f"),
    "price_loss": ("loss part (per MWh)", ".4f"),
    "price_congestion": ("congestion part (per MWh)", ".4f"),
    "shadow_price": ("shadow price (per MWh)", ".4f"),
    "min_price": ("lowest LMP (per MWh)", ".4f"),
    "max_price": ("highest LMP (per MWh)", ".4f"),
    "price_q": ("reactive power price (per Mvarh)", ".4f"),
    "q_shadow_price": ("reactive limit shadow price (per Mvarh)", ".4f"),
    "vm_shadow_price": ("voltage shadow price (per h and pu)", ".4f"),
    "angle_shadow_price": ("angle shadow price (per h and deg)", ".4f"),
    "marginal_cost": ("marginal cost (per MWh)", ".4f"),
    "reserve_price": ("reserve price (per MWh)", ".4f"),
    "emission_price": ("emission price (per t)", ".4f"),
    "vm_min_pu": ("lower limit (pu)", ".4g"),
    "vm_max_pu": ("upper limit (pu)", ".4g"),
    "min_vm_pu": ("lowest voltage (pu)", ".4f"),
    "max_vm_pu": ("highest voltage (pu)", ".4f"),
    "gap_percent": ("gap (%)", ".5f"),
    "loading_percent": ("loading (%)", ".1f"),
    "mismatch_mw": ("mismatch (MW)", ".2e"),
    "balance_error_mw": ("balance error (MW)", ".2e"),
    "ac_loss_mw": ("AC loss (MW)", ".4f"),
    "formula_loss_mw": ("loss by formula (MW)", ".4f"),
    "rms_percent": ("RMS error (%)", ".3g"),
    "max_percent": ("largest error (%)", ".3g"),
    "load_scale": ("load scale (pu)", ".10g"),
    "hours": ("length (h)", ".6g"),
    "seconds": ("time (s)", ".4f"),
    "at_q_limit": ("at reactive limit", ""),
    "round": ("iteration", ".0f"),
    "rounds": ("iterations", ".0f"),
    "mean_price": ("mean LMP (per MWh)", ".4f"),
    "p_from_mw": ("flow at from bus (MW)", ".3f"),
    "q_from_mvar": ("flow at from bus (Mvar)", ".3f"),
    "p_to_mw": ("flow at to bus (MW)", ".3f"),
    "q_to_mvar": ("flow at to bus (Mvar)", ".3f"),
    "highest_loading_percent": ("highest loading (%)", ".1f"),
    "max_loading_percent": ("highest loading (%)", ".1f"),
    "emergency_loading_percent": ("loading (% of emergency limit)", ".1f"),
    "hours_at_or_over_limit": ("time at or over its limit (h)", ".6g"),
    "limit_percent": ("limit (%)", ".4g"),
    "caused": ("new violations", ".0f"),
    "excess": ("excess", ".4g"),
    "before": ("in the base case", ".5g"),
    "measure": ("unit", ""),
    "broken_limits": ("violated limits", ".0f"),
    "broken_before": ("violations in the base case", ".0f"),
    "startup_cost": ("start-up cost", ".2f"),
    "profit": ("profit", ".2f"),
    "revenue": ("revenue", ".2f"),
}
_BY_ELEMENT = {
    "p_mw": ("unit", "MW", ".3f"),
    "price": ("bus", "per MWh", ".4f"),
    "vm_pu": ("bus", "pu", ".4f"),
    "loading_percent": ("branch", "%", ".1f"),
    "energy_mwh": ("unit", "MWh stored", ".3f"),
    "value_per_mwh": ("unit", "value per MWh", ".4f"),
    "penalty_factor": ("unit", "penalty factor", ".5f"),
    "on": ("unit", "on", ".0f"),
}
_BY_ENDING = {
    "mw": ("MW", ".3f"),
    "mva": ("MVA", ".3f"),
    "mvar": ("Mvar", ".3f"),
    "mwh": ("MWh", ".2f"),
    "percent": ("%", ".3f"),
    "pu": ("pu", ".4f"),
    "t": ("t", ".4f"),
}


def heading(column: str, *, over_time: bool = False) -> str:
    return described(column, over_time)[0]


def is_by_element(column: str) -> bool:
    """Whether it is one of a series such as "p_mw:3", with a column for each element."""
    return ":" in column and column.partition(":")[0] in _BY_ELEMENT


def described(column: str, over_time: bool, names: ElementNames | None = None) -> tuple[str, str]:
    if is_by_element(column):
        prefix, _, label = column.partition(":")
        kind, measure, spec = _BY_ELEMENT[prefix]
        name = getattr(names, kind)(label) if names else label
        return f"{kind + ' ' if name.isdigit() else ''}{name} ({measure})", spec
    if column.endswith("loss_factor"):
        return column.replace("_", " "), ".5f"
    if over_time and column == "shadow_price":
        return "shadow price (per MW of ramp)", ".4f"
    if column.startswith("printed_"):
        return f"printed {described(column.removeprefix('printed_'), over_time)[0]}", ".10g"
    if column in _KNOWN:
        return _KNOWN[column]
    if column.endswith(("cost", "lower_bound")):
        return f"{column.replace('_', ' ')} ({'total' if over_time else 'per h'})", ".2f"
    *parts, ending = column.split("_")
    if parts and ending in _BY_ENDING:
        measure, spec = _BY_ENDING[ending]
        return f"{' '.join(w.upper() if w in ('p', 'q') else w for w in parts)} ({measure})", spec
    return column.replace("_", " ") or "-", ".10g"


def with_unit_in_brackets(words: str) -> str:
    """A heading of the terminal, such as "cost /h", in the style of the page: "cost (per h)"."""
    words = _UNIT_AT_END.sub(lambda unit: f" ({re.sub('^/', 'per ', unit[1])})", words)
    return words.replace("incr.", "incremental")


def number_spec(column: str, cells: Column, spec: str) -> str:
    """Empty for labels and text, which are set to the left."""
    is_label = column in ("unit", "bus", "branch", "period", "outage", "worst_outage", "label")
    is_label |= column.endswith(("_bus", "_branch", "_period"))
    is_number = all(
        cell is None or (isinstance(cell, numbers.Real) and not isinstance(cell, bool))
        for cell in cells
    )
    return spec if is_number and not is_label else ""


def with_fewer_decimals(column: str, cells: Column, spec: str) -> str:
    """Large numbers lose decimals, but typical ones keep three digits. Money has two or none."""
    if not spec.endswith("f"):
        return spec
    sizes, most = np.abs(np.array(cells, dtype=float)), int(spec[1:-1])
    sizes = sizes[np.isfinite(sizes) & (sizes > 10.0**-most)]
    if sizes.max(initial=0) < 10:
        return spec
    fewer = max(
        decimals_for(sizes.max(), _SIGNIFICANT_DIGITS, most),
        decimals_for(float(np.median(sizes)), 3, most),
    )
    is_money = column.endswith(("cost", "profit", "revenue")) and most == 2
    return f".{2 if is_money and fewer == 1 else fewer}f"


def with_plain_times(text: str) -> str:
    """Time stamps as people write them: 2025-01-31 08:15 for 2025-01-31T08:15:00."""
    return re.sub(r"\b(\d{4}-\d\d-\d\d)T(\d\d:\d\d)(:00)?", r"\1 \2", text)
