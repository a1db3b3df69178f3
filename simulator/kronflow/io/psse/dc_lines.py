"""Two-terminal DC lines with line-commutated converters, at their saved operating point.

With the DC current I, the line's resistance R and the compounding resistance Rc,

    V_inverter = V_scheduled - Rc I        V_rectifier = V_inverter + R I

A converter of N bridges, each with the commutating impedance r + jx and the valve voltage E, has

    V = N (3 sqrt(2) E cos(a) / pi - 3 x I / pi -+ 2 r I)        cos(b) = cos(a) - sqrt(2) x I / E
    Q / P = (2 (b - a) + sin 2a - sin 2b) / (cos 2a - cos 2b)

where a is the firing angle of a rectifier (-) or the extinction angle of an inverter (+).
"""

from __future__ import annotations

import math

import numpy as np

from kronflow.io.psse.sections import RawFile, RawLine
from kronflow.io.reading import Reading
from kronflow.model.data import BusData, DcLineData
from kronflow.model.errors import Fault
from kronflow.model.wording import naming


def read_dc_lines(raw: RawFile, buses: BusData, reading: Reading) -> DcLineData | None:
    """powerio has checked these records, but its typed values have no reactive power."""
    place = {label: at for at, label in enumerate(buses.labels)}
    records, labels, ends, powers, idle = raw.records("TWO-TERMINAL DC"), [], [], [], []
    for row, at in enumerate(range(0, len(records) - 2, 3), 1):
        line, *converters = records[at : at + 3]
        pair = [place[int(converter.value(0, 0))] for converter in converters]
        if line.value(1, 0) == 0 or line.value(3, 0) == 0 or not buses.in_service[pair].all():
            idle.append(line.word(0))
            continue
        try:
            powers.append(_taken_mva(line, converters, buses.vm_pu[pair].tolist(), raw.revision))
        except (ValueError, ZeroDivisionError):
            problem = (
                f"DC line {line.word(0)} cannot carry its scheduled power at its saved taps and "
                "voltages. Solve the case before saving it, or block the line."
            )
            reading.faults.append(Fault(problem, raw.name, line.number))
            continue
        labels.append(row)
        ends.append(pair)
    if idle:
        words = "DC [line|lines] {} [carries|carry] no power, so [it is|they are] left out."
        reading.note("out_of_service", naming(idle, words))
    if not labels:
        return None
    words = (
        "DC [line|lines] {} [carries its|carry their] scheduled power, and each converter holds "
        "its bus at the saved voltage. With --enforce-q-limits or --opf it takes its saved "
        "reactive power instead."
    )
    reading.note("converters_hold_voltage", naming(labels, words))
    bus, taken = np.array(ends, dtype=np.intp).T, np.array(powers).T
    return DcLineData(
        labels=tuple(labels),
        from_bus=bus[0],
        to_bus=bus[1],
        p_mw=taken[0].real,
        p_min_mw=taken[0].real,
        p_max_mw=taken[0].real,
        loss_mw=taken.real.sum(axis=0),
        loss_fraction=np.zeros(len(labels)),
        vm_pu=buses.vm_pu[bus],
        q_min_mvar=-taken.imag,
        q_max_mvar=-taken.imag,
    )


def _taken_mva(
    line: RawLine, converters: list[RawLine], vm_pu: list[float], revision: int
) -> list[complex]:
    """From the AC network, by the rectifier and by the inverter."""
    mode, r_ohm, setting, scheduled_kv, _, compounding = (line.value(k, 0) for k in range(1, 7))
    if mode == 2:
        ka = abs(setting) / 1000
    else:  # A negative setting is the power at the inverter.
        slope = (r_ohm if setting > 0 else 0) - compounding
        ka = (
            2
            * abs(setting)
            / (scheduled_kv + math.sqrt(scheduled_kv**2 + 4 * slope * abs(setting)))
        )
    inverter_kv = scheduled_kv - compounding * ka
    taken = []
    for converter, vm, sign, dc_kv in zip(
        converters, vm_pu, (1, -1), (inverter_kv + r_ohm * ka, inverter_kv), strict=True
    ):
        bridges, r, x, base_kv = (converter.value(k, 0) for k in (1, 4, 5, 6))
        x -= converter.value(17 if revision >= 35 else 16, 0)  # A commutating capacitor.
        valve_kv = vm * base_kv * converter.value(7, 1) / converter.value(8, 1)
        ac_side_kv = dc_kv + sign * 2 * bridges * r * ka
        cosine = (ac_side_kv / bridges * math.pi / 3 + x * ka) / (math.sqrt(2) * valve_kv)
        a = math.acos(1 if 1 < cosine < 1.01 else cosine)
        b = math.acos(math.cos(a) - math.sqrt(2) * x * ka / valve_kv)
        tangent = math.tan(a)
        if abs(b - a) > 1e-6:
            tangent = (2 * (b - a) + math.sin(2 * a) - math.sin(2 * b)) / (
                math.cos(2 * a) - math.cos(2 * b)
            )
        taken.append(ac_side_kv * ka * complex(sign, tangent))
    return taken
