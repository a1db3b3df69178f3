"""Lines, switching devices and transformers as pi sections, with taps at their saved positions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kronflow.io.matpower.matrices import positive
from kronflow.io.psse.parsing import Values
from kronflow.io.psse.sections import RawFile
from kronflow.io.reading import Reading
from kronflow.model.data import BranchData, BusData, with_rows
from kronflow.model.errors import Fault
from kronflow.model.wording import naming

_ZERO_IMPEDANCE_THRESHOLD_PU = 1e-4
"""PSS/E's default THRSHZ. It joins the buses of a line with no resistance and no more reactance."""
_JUMPER_PU = 1e-6j
"""Stands for no impedance. The branch stays, with its flow, its rating and its outage."""


@dataclass(frozen=True)
class _PiSection:
    name: str
    ends: tuple[int, int]
    """Bus numbers."""
    in_service: bool
    z_pu: complex
    ratings: Sequence[float | None]
    from_shunt_pu: complex = 0j
    to_shunt_pu: complex = 0j
    tap: float = 1.0
    shift_degree: float = 0.0


def read_branches(
    network: Values, raw: RawFile, buses: BusData, reading: Reading
) -> tuple[BranchData, BusData]:
    """The branches, and the buses with the star point of each three-winding transformer."""
    threshold = (network.get("solver") or {}).get("zero_impedance_threshold")
    threshold = _ZERO_IMPEDANCE_THRESHOLD_PU if threshold is None else threshold
    count = len(raw.records("BRANCH"))
    lines = [*map(_pi_section, network["branches"][:count]), *map(_switch, network["switches"])]
    jumpers = [line.z_pu.real == 0 and abs(line.z_pu) <= threshold for line in lines]
    if names := [line.name for line, jumper in zip(lines, jumpers, strict=True) if jumper]:
        words = "As in PSS/E, [branch|branches] {} [counts|count] as having no impedance."
        reading.note("zero_impedance", naming(names, words))
    sections = [
        replace(line, z_pu=0j) if jumper else line
        for line, jumper in zip(lines, jumpers, strict=True)
    ]
    sections += map(_two_winding, network["branches"][count:])
    units = [unit.get("value", unit) for unit in network["transformers_3w"]]
    first_star = max(map(int, buses.labels)) + 1
    for star, unit in enumerate(units, first_star):
        sections += _windings(unit, star)
    if units:
        buses = _with_star_points(buses, units, first_star, sections)
        words = (
            "[The|Each] three-winding transformer is three branches to a star point[, which is "
            "bus|. These are buses] {}."
        )
        reading.note("star_points", naming(range(first_star, first_star + len(units)), words))
    branches = _branch_data(sections, buses)
    for at in np.flatnonzero(branches.in_service):
        for wrong, problem in (
            (branches.from_bus[at] == branches.to_bus[at], "has both ends at one bus"),
            (not branches.tap[at] > 0, "needs a positive ratio"),
        ):
            if wrong:
                words = f"branch {sections[at].name} {problem}. Correct it."
                reading.faults.append(Fault(words, raw.name, element=int(at) + 1))
    return branches, buses


def _name(element: Values, *buses: int) -> str:
    """Its own, or else its buses and its circuit, as in 101-102-1."""
    extras = element["extras"]
    own = str(element.get("name") or extras.get("psse_name") or "").strip()
    circuit = extras.get("id") or extras.get("psse_ckt") or 1
    return own or "-".join(map(str, [*buses, circuit]))


def _ratings(element: Values) -> list[float | None]:
    return [element[f"rate_{letter}"] for letter in "abc"]


def _pi_section(branch: Values) -> _PiSection:
    ends, shunts = (branch["from"], branch["to"]), branch["charging"]
    return _PiSection(
        _name(branch, *ends),
        ends,
        branch["in_service"],
        complex(branch["r"], branch["x"]),
        _ratings(branch),
        complex(shunts["g_fr"], shunts["b_fr"]),
        complex(shunts["g_to"], shunts["b_to"]),
        branch["tap"] or 1.0,
        branch["shift"],
    )


def _switch(switch: Values) -> _PiSection:
    ends, extras = (switch["from"], switch["to"]), switch["extras"]
    ratings = [switch["thermal_rating"], extras.get("psse_rate2"), extras.get("psse_rate3")]
    z_pu = 1j * extras.get("psse_xpu", 0.0)
    return _PiSection(_name(switch, *ends), ends, switch["closed"], z_pu, ratings)


def _two_winding(branch: Values) -> _PiSection:
    section, table = _pi_section(branch), branch["extras"].get("impedance_correction")
    factor = _correction(table, section.tap, section.shift_degree)
    return replace(section, z_pu=section.z_pu * factor)


def _correction(table: Values | None, ratio: float, shift_degree: float) -> complex:
    """The factor on an impedance at this tap position."""
    if table is None:
        return 1
    points = sorted(table["points"], key=lambda point: point["value"])
    factors = [complex(point["factor_re"], point["factor_im"]) for point in points]
    position = shift_degree if table["variable"] == "angle" else ratio
    return complex(np.interp(position, [point["value"] for point in points], factors))


def _windings(unit: Values, star: int) -> Iterator[_PiSection]:
    windings, extras = unit["windings"], unit["extras"]
    tables = extras.get("impedance_correction") or [None] * 3
    factors = np.array(
        [_correction(t, w["tap"], w["shift"]) for t, w in zip(tables, windings, strict=True)]
    )
    between = np.array([complex(z["r"], z["x"]) for z in unit["z"]])  # 1-2, 2-3 and 3-1
    corrects_pairs = extras.get("psse_zcod") == 1
    between *= factors if corrects_pairs else 1
    to_star = (between.sum() / 2 - np.roll(between, -1)) * (1 if corrects_pairs else factors)
    name = _name(unit, *(winding["bus"] for winding in windings))
    running = extras.get("winding_in_service", [True] * 3)
    magnetising = complex(unit["mag_g"], unit["mag_b"])
    for k, winding in enumerate(windings):
        yield _PiSection(
            f"{name} winding {k + 1}",
            (winding["bus"], star),
            unit["in_service"] and running[k],
            complex(to_star[k]),
            _ratings(winding),
            from_shunt_pu=magnetising * winding["tap"] ** 2 if k == 0 else 0j,
            tap=winding["tap"],
            shift_degree=winding["shift"],
        )


def _with_star_points(
    buses: BusData, units: list[Values], first: int, sections: list[_PiSection]
) -> BusData:
    place = {label: at for at, label in enumerate(buses.labels)}
    primary = [place[unit["windings"][0]["bus"]] for unit in units]
    live = [
        s.in_service and buses.in_service[place[s.ends[0]]] for s in sections[-3 * len(units) :]
    ]
    return with_rows(
        buses,
        labels=range(first, first + len(units)),
        names=[f"{_name(u, *(w['bus'] for w in u['windings']))} star point" for u in units],
        areas=[buses.areas[at] for at in primary] if buses.areas else (),
        in_service=np.reshape(live, (-1, 3)).any(axis=1),
        vn_kv=buses.vn_kv[primary],
        **dict.fromkeys(("p_load_mw", "q_load_mvar", "p_shunt_mw", "q_shunt_mvar"), 0.0),
        vm_pu=[unit["star_vm"] or 1.0 for unit in units],
        va_degree=[unit["star_va"] for unit in units],
    )


def _branch_data(sections: list[_PiSection], buses: BusData) -> BranchData:
    def column(name: str, kind: type = float) -> np.ndarray:
        return np.array([getattr(section, name) for section in sections], dtype=kind)

    place = {label: at for at, label in enumerate(buses.labels)}
    start, end = (np.array([place[s.ends[k]] for s in sections], dtype=np.intp) for k in (0, 1))
    z_pu = column("z_pu", complex)
    z_pu[np.abs(z_pu) < abs(_JUMPER_PU)] = _JUMPER_PU
    at_from, at_to = column("from_shunt_pu", complex), column("to_shunt_pu", complex)
    half_b = np.where(at_from.imag == at_to.imag, at_from.imag, 0.0)
    rate_a, rate_b, rate_c = positive(column("ratings").reshape(-1, 3)).T
    return BranchData(
        labels=tuple(range(1, len(sections) + 1)),
        names=tuple(section.name for section in sections),
        in_service=column("in_service", bool) & buses.in_service[start] & buses.in_service[end],
        from_bus=start,
        to_bus=end,
        r_pu=z_pu.real,
        x_pu=z_pu.imag,
        b_pu=2 * half_b,
        tap=column("tap"),
        shift_degree=column("shift_degree"),
        limit=rate_a,
        limit_kind="mva",
        emergency_limit=np.where(np.isnan(rate_c), rate_b, rate_c),
        from_shunt_pu=at_from - 1j * half_b,
        to_shunt_pu=at_to - 1j * half_b,
    )
