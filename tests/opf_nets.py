"""Seeded random nets with every kind of element and limit, from 400 V to 380 kV."""

import numpy as np
import pandapower as pp

LEVELS = [(0.4, 0.01), (20.0, 1.0), (110.0, 20.0), (380.0, 300.0)]
"""kV, and a typical load in MW."""


def random_net(seed, load_scale=1.0):
    """The net, and its typical load."""
    rng = np.random.default_rng(seed)
    kv, mw = LEVELS[seed % 4]
    net = pp.create_empty_network(sn_mva=rng.choice([1.0, 100.0]))
    money = 10.0 ** rng.integers(-2, 3)
    buses = _add_island(net, rng, kv, mw, money, rng.integers(4, 12))
    if rng.random() < 0.4:
        others = _add_island(net, rng, kv, mw, money, 3) if rng.random() < 0.5 else buses
        line = pp.create_dcline(
            net, buses[1], others[-1], 0.1 * mw, 2.0, 0.01 * mw, 1.0, 1.0, max_p_mw=mw,
            min_q_from_mvar=-mw / 4, max_q_from_mvar=mw / 4, min_q_to_mvar=0, max_q_to_mvar=mw / 4,
        )  # fmt: skip
        pp.create_poly_cost(net, line, "dcline", money * rng.choice([0, 1]))
    net.load[["p_mw", "q_mvar"]] *= load_scale
    return net, mw


def _add_island(net, rng, kv, mw, money, size):
    limits = {"min_vm_pu": rng.uniform(0.93, 0.97), "max_vm_pu": rng.uniform(1.02, 1.06)}
    top, buses = pp.create_bus(net, 3 * kv, **limits), pp.create_buses(net, size, kv, **limits)
    pp.create_transformer_from_parameters(
        net, top, buses[0], size * mw, 3 * kv, kv * rng.uniform(0.99, 1.02), 0.4, 6.0, mw, 0.2,
        shift_degree=rng.choice([0, 150]), max_loading_percent=rng.uniform(70, 120),
    )  # fmt: skip
    grid = pp.create_ext_grid(
        net, top, va_degree=rng.choice([0, 20]), controllable=rng.random() < 0.5
    )
    pp.create_poly_cost(
        net, grid, "ext_grid", 40 * money, cp2_eur_per_mw2=rng.choice([0, money / mw])
    )
    ends = [(rng.integers(k), k) for k in range(1, size)]
    ends += [rng.choice(size, 2, replace=False) for _ in range(rng.integers(3))]
    for first, second in ends:
        ohm = kv**2 / mw * rng.uniform(0.002, 0.015)
        pp.create_line_from_parameters(
            net, buses[first], buses[second], 1.0, ohm * rng.uniform(0.1, 1), ohm,
            6e4 * mw / kv**2 * rng.random(), rng.uniform(1.5, 4) * mw / kv / 3**0.5,
            max_loading_percent=100.0,
        )  # fmt: skip
    if rng.random() < 0.3:
        fused = pp.create_bus(net, kv, min_vm_pu=0.98, max_vm_pu=1.03)
        pp.create_switch(net, buses[-1], fused, "b")
        pp.create_load(net, fused, 0.3 * mw)
    if rng.random() < 0.2:
        ohm = 0.3 * kv**2 / mw
        pp.create_xward(net, buses[2], 0.1 * mw, 0.0, 0.1 * mw, 0.0, 0.1 * ohm, ohm, 1.0)
    pp.create_shunt(net, rng.choice(buses), rng.uniform(-0.3, 0.3) * mw, 0.01 * mw)
    shares = rng.uniform(0, 50, 4) * (rng.random() < 0.3)
    names = [f"const_{kind}_{of}_percent" for kind in "zi" for of in "pq"]
    for bus in buses:
        p_mw, q_mvar = rng.uniform([0, -0.1], [1.2, 0.4]) * mw
        pp.create_load(net, bus, p_mw, q_mvar, **dict(zip(names, shares, strict=True)))
        if rng.random() < 0.8:
            _add_unit(net, rng, bus, mw, money)
    return buses


def _add_unit(net, rng, bus, mw, money):
    kind = rng.choice(["gen", "gen", "sgen", "sgen", "storage", "load"])
    most, mvar = rng.uniform(0.5, 5) * mw, rng.choice([0, 0.3, 1]) * mw
    least = {"gen": 0.05 * most, "storage": -most}.get(kind, 0.0)
    limits = {"min_p_mw": least, "max_p_mw": most, "min_q_mvar": -mvar, "max_q_mvar": mvar}
    more = {"max_e_mwh": most} if kind == "storage" else {}
    create = getattr(pp, f"create_{kind}")
    unit = create(net, bus, p_mw=0.1 * most, controllable=True, **limits, **more)
    slope = money * rng.choice([0, 20, 20, rng.uniform(5, 60)])
    slope *= -1 if kind in ("storage", "load") else 1
    if rng.random() < 0.25:
        middle = (least + most) / 2
        points = [[least, middle, slope], [middle, most, slope + 15 * money]]
        pp.create_pwl_cost(net, unit, kind, points)
    else:
        c2, cq2 = rng.choice([0, 3 * money / mw], 2)
        pp.create_poly_cost(net, unit, kind, slope, cp2_eur_per_mw2=c2, cq2_eur_per_mvar2=cq2)
