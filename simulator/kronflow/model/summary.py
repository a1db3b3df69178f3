"""The printed summary of a dispatch. A large one shows only marginal units and binding limits."""

from __future__ import annotations

from typing import Any

import numpy as np

from kronflow.model.display import (
    Block,
    Facts,
    Listing,
    Presentable,
    Title,
    note_remarks,
    with_names,
)
from kronflow.model.number_formats import counted, format_money, format_price, format_quantity
from kronflow.model.proof import objective_facts, optimality_words
from kronflow.model.table import Table
from kronflow.model.trace import trace_blocks

_MOST_UNITS_OF_A_FLEET, _MOST_UNITS_ON_A_NETWORK = 60, 20
_ROWS_WHEN_LARGE = 5
_UNIT_STATES = {"": "marginal", "min": "at minimum", "max": "at maximum", "breakpoint": "at a kink"}


def dispatch_blocks(result: Any) -> list[Block]:
    """The blocks of a `Result`, which cannot be imported here because it imports this module."""
    on_network = bool(len(result.bus_table))
    is_large = len(result.fleet) > (
        _MOST_UNITS_ON_A_NETWORK if on_network else _MOST_UNITS_OF_A_FLEET
    )
    is_large |= len(result.bus_table) > 100
    most = _ROWS_WHEN_LARGE if is_large else 20
    iterations = counted(len(result.history), "iteration")
    quality = optimality_words(result)
    listings = [_units(result, is_large), *(_on_network(result, most) if on_network else ())]
    return [
        Title(f"{result.case}: {quality} dispatch by {result.method}, {iterations}"),
        *(trace_blocks(result.trace_table, result.fleet.labels) if result.trace_table else ()),
        *(listing for listing in listings if len(listing.table)),
        *(result.security.listings(most) if result.security else ()),
        Facts(_totals(result, is_large) + (result.security.facts() if result.security else [])),
        *result.check.blocks(3 if is_large else 8),
        *note_remarks(result.notes),
    ]


def _units(result: Any, is_large: bool) -> Listing:
    table = result.unit_table
    shown = {"unit": ("unit", ""), "bus": ("bus", ""), "p_mw": ("output MW", ".3f")}
    if not len(result.bus_table):
        del shown["bus"]
    if result.opf:
        shown |= {"q_mvar": ("Mvar", ".3f"), "vm_pu": ("pu", ".4f")}
    if not is_large:
        shown["limit"] = ("limit", "")
    shown["incremental_cost"] = ("incr. cost /MWh", ".4f")
    shown["penalty_factor"] = ("penalty factor", ".5f")
    if not is_large:
        return Listing(table, with_names(table, shown))
    marginal = table.take(np.flatnonzero(np.asarray(table["limit"]) == ""))
    largest = marginal.largest_first(np.abs(marginal["p_mw"]))
    caption = "Marginal units, the largest first"
    return Listing(largest, with_names(table, shown), caption, _ROWS_WHEN_LARGE)


def _on_network(result: Any, most: int) -> list[Listing]:
    listings = []
    if len(result.island_table) > 1:
        shown = {
            "slack_bus": ("slack bus", ""),
            "demand_mw": ("demand MW", ".3f"),
            "loss_mw": ("loss MW", ".3f"),
            "cost": ("cost /h", ".2f"),
            "system_lambda": ("lambda /MWh", ".4f"),
        }
        listings.append(Listing(result.island_table, shown, "Islands", most))
    shown = {"dc_line": ("DC line", ""), "sending_bus": ("from", ""), "receiving_bus": ("to", "")}
    shown |= {"p_mw": ("sends MW", ".3f"), "shadow_price": ("shadow price /MWh", ".4f")}
    listings.append(Listing(result.dc_line_table, shown, most=most))
    shown = {
        "branch": ("branch", ""),
        "from_bus": ("from", ""),
        "to_bus": ("to", ""),
        "limit": ("limit", ".6g"),
        "limit_unit": ("in", ""),
        "shadow_price": ("shadow price", ".4f"),
    }
    binding = _binding_rows(result.branch_table, "shadow_price")
    listings.append(Listing(binding, with_names(binding, shown), "Branches at their limits", most))
    return listings


def _binding_rows(table: Table, column: str) -> Table:
    """The rows with a shadow price in this column, from the highest down."""
    prices = np.nan_to_num(np.asarray(table[column], dtype=float))
    return table.take(np.argsort(-prices, kind="stable")[: (prices > 0).sum()])


def _other_binding_limits(result: Any) -> list[tuple[str, str]]:
    """Under `opf`: how many limits of each kind bind, and which has the highest shadow price."""
    facts = []
    for title, table, column, per in (
        ("Voltage", result.bus_table, "vm_shadow_price", "0.01 pu"),
        ("Reactive power", result.unit_table, "q_shadow_price", "Mvar"),
        ("Angle", result.branch_table, "angle_shadow_price", "degree"),
    ):
        if len(binding := _binding_rows(table, column)):
            label = next(iter(binding.columns))
            price = binding[column][0] * (0.01 if title == "Voltage" else 1)
            count = f"{len(binding):,} limits bind; the costliest is"
            count = count if len(binding) > 1 else "1 limit binds,"
            where = f"at {label} {binding[label][0]}"
            facts.append((title, f"{count} {where}: {format_price(price)} /h per {per}"))
    return facts


def _totals(result: Any, is_large: bool) -> list[tuple[str, str]]:
    lossy = result.demand_mw > 0 and abs(result.loss_mw) > 5e-5 * result.demand_mw
    share = f" ({result.loss_mw / result.demand_mw:.2%} of demand)" if lossy else ""
    totals = [
        ("Cost", f"{format_money(result.cost)} /h"),
        ("Demand", result.amount(result.demand_mw)),
        ("Loss", result.amount(result.loss_mw) + share),
    ]
    if is_large:
        limits = list(result.unit_table["limit"])
        counts = (f"{limits.count(k):,} {_UNIT_STATES.get(k, k)}" for k in sorted(set(limits)))
        totals.append(("Units", ", ".join(counts)))
    if np.isfinite(result.system_lambda):
        totals.append(("Lambda", f"{format_price(result.system_lambda)} /MWh"))
    if result.emission_t is not None:
        price = result.emission_price
        priced = "" if price is None else f", at {format_price(price)} /t"
        totals.append(("Emissions", f"{format_quantity(result.emission_t)} t/h{priced}"))
    if result.reserve_price is not None:
        reserve = result.amount(result.reserve_mw)
        totals.append(("Reserve", f"{reserve}, at {format_price(result.reserve_price)} /MWh"))
    totals += objective_facts(result, " /h")
    if len(result.bus_table):
        prices = np.asarray(result.bus_table["price"], dtype=float)
        low, high = format_price(np.nanmin(prices)), format_price(np.nanmax(prices))
        totals.append(("Prices", f"{low} to {high} /MWh"))
        totals += _other_binding_limits(result)
    # These two need a further solve, which printing must not start.
    if "loss_blind_cost" in vars(result) and result.saving is not None:
        part = result.saving / max(abs(result.cost), 1e-9)
        against = "against a dispatch that ignores losses"
        totals.append(("Saving", f"{format_money(result.saving)} /h ({part:z.3%}) {against}"))
    if "fixed_set_point_cost" in vars(result) and (saved := result.opf_saving) is not None:
        against = "against the case's own set-points" + ", which violate limits" * (saved < -1e-6)
        totals.append(("Saving", f"{format_money(saved)} /h {against}"))
    if result.curtailed_mw > 1e-7:
        parts = result.curtailed_by_network_mw, result.curtailed_by_price_mw
        totals.append(curtailment_fact(result, result.curtailed_mw, *parts, "MW"))
    return totals


def curtailment_fact(
    result: Presentable, total: float, by_network: float, by_price: float, measure: str
) -> tuple[str, str]:
    causes = {
        "forced by the network": by_network,
        "caused by low prices": by_price,
        "held back for ramps, reserve or other unit limits": total - by_network - by_price,
    }
    causes = {words: part for words, part in causes.items() if part > 1e-6 * total + 1e-7}
    parts = [f"{result.amount(part, measure)} {words}" for words, part in causes.items()]
    why = f", all {next(iter(causes))}" if len(causes) == 1 else f": {', '.join(parts)}"
    return "Curtailed", result.amount(total, measure) + (why if causes else "")
