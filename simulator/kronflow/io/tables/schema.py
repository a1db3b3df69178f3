"""The tables and their columns, with the spellings that each heading may have."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from kronflow.io.tables.measures import conversion, own_unit, without_unit
from kronflow.model.fleet import OPTIONAL_COLUMNS

_MW = "mw"
_MVAR = "mvar"
_PU = "pu"
_PER_HOUR = "h hr perh hour"
_PER_MWH = "mwh mwhr permwh mw"
_PER_MW2H = "mw2h mw2hr mw2 mwh2 permw2h"
_FUELS = ("mbtu", "mmbtu", "gj")
_HEAT = [
    " ".join(fuel + per for fuel in _FUELS for per in pers.split())
    for pers in (_PER_HOUR, _PER_MWH, _PER_MW2H)
]
_OHM = "ohm ohms \u03c9"
_OHM_PER_KM = "ohmkm ohmskm ohmperkm \u03c9km"
_DEGREE = "deg degree degrees"
_RAMP = "mwperh mwh mwhr mwperhour mwhour"
_HAS_TWO_WORDS = re.compile(r"[^\W\d_]\d?[ _,/(\[]+[^\d ]")
_CURRENCY = re.compile(r"\b(?:usd|eur|gbp|inr|rs|cny|jpy|chf|aud|cad|rm|in)\b(?=.*[)\]])")


def heading_key(heading: str) -> str:
    """A heading without its case, spaces, punctuation and currency: 'P min (MW)' is pminmw."""
    text = unicodedata.normalize("NFKC", heading[:200]).casefold().replace("%", "percent")
    return re.sub(r"[\W_]+", "", _CURRENCY.sub("", text)) or ("no" if "#" in text else "")


@dataclass(frozen=True)
class Schema:
    """`columns` maps each name to its other spellings and to the units that may follow them.

    A heading in another unit of the same quantity, such as 'Pmin (kW)', is known too.
    """

    names: tuple[str, ...]
    """What its file or sheet may be called."""
    columns: Mapping[str, tuple[str, str]]
    plausible: float = math.inf
    """A larger number shows that what might be a thousands separator is the decimal mark."""
    summed: tuple[str, ...] = ()
    """Columns that `--column` may give to several headings, which are then added up."""

    @cached_property
    def _by_key(self) -> dict[str, str]:
        return {
            stem + unit: name
            for name, (stems, units) in {**COMMON, **self.columns}.items()
            for stem in (heading_key(name), *stems.split())
            for unit in ("", *units.split())
        }

    def spelled(self, heading: str) -> str | None:
        """The column, if the heading is one of its listed spellings."""
        return self._by_key.get(heading_key(heading))

    def column(self, heading: str) -> str | None:
        if (name := self.spelled(heading)) or not _HAS_TWO_WORDS.search(heading[:300]):
            return name
        if (stem := without_unit(heading)) == heading:
            return None
        if (bare := self.spelled(stem)) in ("a", "b", "c"):  # Their meaning is decided later.
            return bare
        for name in dict.fromkeys([bare or "", *self.columns]):
            unit = own_unit(name)
            if unit and name in (bare, self.spelled(f"{stem} ({unit})")):
                size, stated = conversion(heading, unit, exact=True)
                if stated and not math.isnan(size):
                    return name
        return None


def _each(stems: str, units: str) -> str:
    """Spellings that mean something else without their unit."""
    return " ".join(stem + unit for stem in stems.split() for unit in units.split())


COMMON = {"format_version": ("", ""), "note": ("notes comment comments remark remarks", "")}
_NUMBERED = "no nr number id"
_UNIT = ("units gen generator plant id no number genunit generatingunit", _NUMBERED)
_NAME = ("unitname generatorname genname plantname busname label", "")
_IN_SERVICE = ("status online", "")
_PERIOD = (
    "hour hourending hourbeginning hourofday he hr oprhr h t interval step timestep snapshot "
    "week halfhour quarterhour settlementperiod deliveryhour tradinghour operatinghour",
    f"{_NUMBERED} h",
)
_TIME = ("timestamp datetime start starttime timeofday", "local")
_CALENDAR = {
    "period": _PERIOD,
    "time": _TIME,
    "date": ("day", ""),
    "end": ("endtime timeending periodending intervalending", ""),
    "year": ("", ""),
    "month": ("", ""),
    "minute": ("minutes", ""),
    "interval_of_hour": ("", ""),
}

UNITS = Schema(
    ("units", "unit", "generators", "generator", "gens", "gen"),
    {
        "unit": _UNIT,
        "name": _NAME,
        "fuel": ("fueltype genfuel carrier", ""),
        "p_min_mw": ("pmin pgmin pimin minp min minimum minoutput minimumoutput minpower", _MW),
        "p_max_mw": (
            "pmax pgmax pimax maxp max maximum maxoutput maximumoutput maxpower capacity",
            _MW,
        ),
        "c0": ("cp0 cp0eur noloadcost constantcost", _PER_HOUR),
        "c1": ("cp1 cp1eur linearcost marginalcost vom costmwh costpermwh", _PER_MWH),
        "c2": ("cp2 cp2eur quadraticcost", f"{_PER_MW2H} permw2"),
        "c3": ("cubiccost", "mw3h mw3"),
        "a": ("ai alpha \u03b1", f"{_PER_HOUR} {_PER_MW2H} {_HEAT[0]} {_HEAT[2]}"),
        "b": ("bi beta \u03b2", f"{_PER_MWH} {_HEAT[1]}"),
        "c": ("ci gamma \u03b3", f"{_PER_HOUR} {_PER_MW2H} {_HEAT[0]} {_HEAT[2]}"),
        "cost": ("costfunction costcurve fuelcostfunction cp fp fuelcosth", _PER_HOUR),
        "incremental_cost": ("ic incrementalfuelcost dcdp dfdp dcidpi dfidpi", _PER_MWH),
        "h0": ("noloadheat", _HEAT[0]),
        "h1": ("heatrate", f"{_HEAT[1]} btukwh kjkwh"),
        "h2": ("", _HEAT[2]),
        "h3": ("", ""),
        "heat": ("heatinput heatcurve inputoutputcurve h hp fuelinput", _HEAT[0]),
        "incremental_heat": ("incrementalheatrate ihr dhdp", f"{_HEAT[1]} btukwh kjkwh"),
        "fuel_price": ("fuelcost", " ".join(f"{fuel} per{fuel}" for fuel in _FUELS)),
        "piecewise": ("piecewisecost pwl pwlcost costpoints", ""),
        "valve_e": ("e ei", _PER_HOUR),
        "valve_f": ("f fi", "radmw radpermw 1mw mw1"),
        "zones": ("zone prohibitedzones prohibitedzone prohibitedoperatingzones poz", _MW),
        "p0_mw": ("p0 pi0 pinitial initialoutput initialp pinit", _MW),
        "ramp_up_mw_per_h": ("rampup ur uri ru upramp rampuprate rampuplimit", _RAMP),
        "ramp_down_mw_per_h": ("rampdown dr dri rd downramp rampdownrate rampdownlimit", _RAMP),
        **dict.fromkeys(OPTIONAL_COLUMNS, ("", "")),
        "energy_max_mwh": (f"{_each('capacity', 'mwh')} energycapacity maxe emax energymax", "mwh"),
        "energy_min_mwh": ("mine emin energymin", "mwh"),
        "cycle_cost": ("cyclingcost degradationcost wearcost", _PER_MWH),
        "self_discharge_per_h": ("selfdischarge selfdischargerate standingloss", ""),
        "in_service": _IN_SERVICE,
        "bus": ("node genbus", _NUMBERED),
        "vm_pu": ("vm v vg vset voltage setpoint", _PU),
        "p_mw": ("p pg output", _MW),
        "q_mvar": ("q qg", _MVAR),
        "q_min_mvar": ("qmin qgmin minq", _MVAR),
        "q_max_mvar": ("qmax qgmax maxq", _MVAR),
        "slack": ("isslack swing reference ref", ""),
        "cq0": ("cq0eur", _PER_HOUR),
        "cq1": ("cq1eurpermvar", "mvarh"),
        "cq2": ("cq2eurpermvar2", "mvar2h"),
        "capability": ("capabilitycurve", ""),
        "q_per_mw": ("", ""),
    },
)
BUSES = Schema(
    ("buses", "bus", "nodes"),
    {
        "bus": ("node busi id no number", _NUMBERED),
        "name": _NAME,
        "area": ("busarea", _NUMBERED),
        "p_load_mw": ("pload pd pl load demand loadp", _MW),
        "q_load_mvar": ("qload qd ql loadq loadmvar", _MVAR),
        "p_shunt_mw": ("pshunt gs", _MW),
        "q_shunt_mvar": ("qshunt bs qsh", _MVAR),
        "type": ("bustype buscode code", ""),
        "vm_pu": ("vm v voltage voltagemagnitude vmag", _PU),
        "va_degree": ("va angle voltageangle \u03b4 \u03b8", _DEGREE),
        "vn_kv": ("vn basekv kv", "kv"),
        "vm_min_pu": ("vmmin vmin minvm", _PU),
        "vm_max_pu": ("vmmax vmax maxvm", _PU),
        "in_service": _IN_SERVICE,
    },
)
BRANCHES = Schema(
    ("branches", "branch", "lines", "line"),
    {
        "branch": ("line id no number", _NUMBERED),
        "name": _NAME,
        "from_bus": ("from fbus busfrom fromnode", ""),
        "to_bus": ("to tbus busto tonode", ""),
        "r_pu": ("r resistance", _PU),
        "x_pu": ("x reactance", _PU),
        "b_pu": ("b charging susceptance", _PU),
        "b_half_pu": ("b2 12b bc2 y2 halfb halfcharging halflinecharging", _PU),
        "r_ohm": (_each("r resistance", _OHM), ""),
        "x_ohm": (_each("x reactance", _OHM), ""),
        "b_us": ("b\u03bcs", ""),
        "length_km": ("km", ""),
        "r_ohm_per_km": (_each("r resistance", _OHM_PER_KM), ""),
        "x_ohm_per_km": (_each("x reactance", _OHM_PER_KM), ""),
        "b_us_per_km": ("buskm b\u03bcskm", ""),
        "c_nf_per_km": ("cnfkm", ""),
        "tap": ("ratio tapratio", _PU),
        "shift_degree": ("shift angle phaseshift", _DEGREE),
        "limit_mw": ("ratingmw pmax pmaxmw mwlimit", ""),
        "limit_mva": ("ratingmva ratea rateamva smax smaxmva mvalimit", ""),
        "max_i_ka": (_each("imax limit rating ampacity", "ka"), ""),
        "max_i_a": (_each("imax limit rating ampacity", "a"), ""),
        "emergency_limit": ("emergencyrating", ""),
        "angle_min_degree": ("angmin anglemin minangle", _DEGREE),
        "angle_max_degree": ("angmax anglemax maxangle", _DEGREE),
        "in_service": _IN_SERVICE,
    },
)
DC_LINES = Schema(
    ("dclines", "dcline", "dc_lines", "dc lines"),
    {
        "dcline": ("line id no number", _NUMBERED),
        "name": _NAME,
        **{end: BRANCHES.columns[end] for end in ("from_bus", "to_bus")},
        "p_mw": ("p pf", _MW),
        "p_min_mw": ("pmin minp", _MW),
        "p_max_mw": ("pmax maxp", _MW),
        **dict.fromkeys(("loss_mw", "loss_percent", "vm_from_pu", "vm_to_pu"), ("", "")),
        **{f"q_{a}_{b}_mvar": ("", "") for a in ("min", "max") for b in ("from", "to")},
        "c1": ("", _PER_MWH),
        "in_service": _IN_SERVICE,
    },
)
LOSS = Schema(
    ("loss", "losses"),
    {
        "term": ("coefficient", ""),
        "i": ("row uniti", ""),
        "j": ("col column unitj", ""),
        "from_mw": ("", ""),
        "value_mw": ("", ""),
        "value": ("", _PU),
    },
)
PROFILE = Schema(
    ("profile", "profiles", "demand"),
    {
        **_CALENDAR,
        "hours": ("duration length periodhours", "h hours"),
        "demand_mw": ("demand load pd totaldemand totalload pload systemload mw", _MW),
        "load_scale": ("scale scaling loadfactor", _PU),
        "q_scale": ("", _PU),
        "reserve_mw": ("reserve spinningreserve", _MW),
    },
    summed=("demand_mw",),
)
DISPATCH = Schema(
    ("dispatch", "schedule", "units"),
    {
        "unit": _UNIT,
        "name": _NAME,
        "period": _PERIOD,
        "time": _TIME,
        "date": ("day", ""),
        "p_mw": ("p pg output power dispatch generation poweroutput mw", _MW),
    },
    plausible=1e5,
)
RESULT_COLUMNS = (
    *("element", "limit", "cost", "incremental_cost", "penalty_factor", "incremental_loss"),
    *("shadow_price", "price", "island", "hours", "demand_mw", "loss_mw", "system_lambda"),
    *("at_q_limit", "q_shadow_price", "curtailed_mw", "emission_t", "energy_mwh", "reserve_mw"),
    *("curtailed_by_network_mw", "curtailed_by_price_mw"),
    *("demand", "load", "load_mw", "loss", "ploss", "ploss_mw", "total", "total_mw", "cost_h"),
)
"""What may stand beside a dispatch, as may any column of a unit table. An audit recomputes it."""
CASE = Schema(("case",), {"key": ("setting", ""), "value": ("", "")})
CASE_KEYS = ("format_version", "title", "source", "note", "demand_mw", "base_mva", "f_hz")

CASE_TABLES = (CASE, UNITS, BUSES, BRANCHES, DC_LINES, LOSS, PROFILE)
