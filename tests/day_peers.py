"""A schedule's whole problem, stated afresh for Ipopt and for PyPSA."""

import logging
import warnings
from dataclasses import replace

import casadi as ca
import numpy as np
from scipy import sparse

import kronflow as kf
from ipopt_peer import Model, _power
from kronflow.model.fleet import OPTIONAL_COLUMNS, Fleet


def verdict_by_ipopt(case, profile):
    peer = ipopt_day(case, profile).solve()
    try:
        result = kf.schedule(case, profile)
    except kf.KronflowError as error:
        refuted = isinstance(error, kf.InfeasibleError) and not peer.solved
        return "neither has one" if refuted else f"FAILS: {error}"
    cost = objective(case, result)
    if peer.solved and not _same(cost, peer.cost) and result.stores:
        peer = ipopt_day(case, profile, sides=np.sign(result.p_mw.round(7))).solve()
        if peer.solved and _same(cost, peer.cost):
            return "agrees, once no store may do both"
    if not peer.solved:
        return "passes the check, and Ipopt has none"
    return "agrees" if _same(cost, peer.cost) else f"FAILS: {cost} against {peer.cost}"


def verdict_by_pypsa(case, profile):
    with warnings.catch_warnings(action="ignore"):
        cost, peer = objective(case, kf.schedule(case, profile)), pypsa_objective(case, profile)
    if peer is None:
        return "PyPSA has none, or burns energy in a store"
    return "agrees" if _same(cost, peer) else f"FAILS: {cost} against {peer}"


def _same(cost, other):
    return abs(cost - other) <= 1e-6 * abs(other)


class OpfModel(Model):
    """Voltages and Mvar are free within their limits. It takes one island, and no DC line."""

    def add_period(self, case):
        network, fleet, base = case.network, case.fleet, case.network.base_mva
        (island,), sites, links = network.islands, network.sites, network.links
        size, (low, high, _) = network.size, network.voltage_range()
        vm = self.variable(np.fmax(low, 0.3), high, np.clip(1, low, high))
        swing = np.where(np.arange(size) == island.circuit.reference, 0, np.inf)
        va = self.variable(-swing, swing, np.zeros(size))
        p, q = (
            self.variable(a / base, b / base, np.clip([[-1e3], [1e3]], a, b).mean(axis=0) / base)
            for a, b in ((fleet.p_min_mw, fleet.p_max_mw), (sites.q_min_mvar, sites.q_max_mvar))
        )
        e, f = vm * ca.cos(va), vm * ca.sin(va)
        at_node = ca.DM(sparse.eye(size, format="csc")[:, network.unit_node])
        fixed = (network.fixed_outputs.at_nodes(size) - network.loads.at_nodes(size)) / base
        sent_p, sent_q = _power(island.circuit.ybus / base, e, f, e, f)
        self.require(sent_p - at_node @ p - fixed.real, 0.0, 0.0)
        self.require(sent_q - at_node @ q - fixed.imag, 0.0, 0.0)
        if len(island.limits):
            self._add_limits(island.limits, base, e, f, vm)
        if len(limited := np.flatnonzero(np.isfinite(links.angle_limits_rad).any(axis=0))):
            first, second = links.ends[:, limited].tolist()
            self.require(va[first] - va[second], *links.angle_limits_rad[:, limited])
        self.outputs.append(base * p)
        self.voltages.append(vm)
        return base * p


def ipopt_day(case, profile, sides=None, tolerance=1e-8):
    """Stores may charge and discharge at once, unless `sides` has the signs of their outputs."""
    model, fleet, emitted, outputs = OpfModel() if case.opf else Model(), case.fleet, 0, []
    c0, c1, c2, exp, rate = np.nan_to_num(
        [fleet.column(f"emission_{name}") for name in ("c0", "c1", "c2", "exp", "exp_rate")]
    )
    for t, hours in enumerate(profile.hours):
        fixed = _at(fleet, profile.fixed_mw, t, np.nan)
        low, high = np.fmax(fleet.p_min_mw, fixed), np.fmin(fleet.p_max_mw, fixed)
        p = _balanced_outputs(model, case, profile, t, low, high)
        before = outputs[-1] if t else np.nan_to_num(fleet.p0_mw)
        known = np.flatnonzero(~np.isnan(fleet.p0_mw) | (t > 0)).tolist()
        if known:
            down, up = fleet.ramp_down_mw_per_h[known], fleet.ramp_up_mw_per_h[known]
            model.require((p - before)[known], -down * hours, up * hours)
        _add_costs(
            model, replace(fleet.costs, c1=_at(fleet, profile.c1, t, fleet.costs.c1)), p, hours
        )
        emitted += hours * ca.sum1(c0 + c1 * p + c2 * p**2 + exp * ca.exp(rate * p))
        if asked := case.reserve_mw if profile.reserve_mw is None else profile.reserve_mw[t]:
            reserve = model.variable(
                0 * low, np.fmin(fleet.column("reserve_max_mw"), np.inf), 0 * low
            )
            model.require(p + reserve, -np.inf, high + 1e-9)
            model.require(ca.sum1(reserve), asked, np.inf)
        outputs.append(p)
    for unit in np.flatnonzero(fleet.is_storage):
        own = None if sides is None else sides[:, unit]
        _add_storage(
            model, fleet, unit, ca.vertcat(*(p[unit] for p in outputs)), profile.hours, own
        )
    model.cost += (case.emission_price or 0) * emitted
    if case.emission_cap is not None:
        model.require(emitted, -np.inf, case.emission_cap + 1e-9)
    return model.build(tolerance)


def objective(case, result):
    return result.cost + (case.emission_price or 0) * (result.emission_t or 0)


def _at(fleet, columns, t, otherwise):
    values = np.array([columns[u][t] if u in columns else np.nan for u in fleet.labels])
    return np.where(np.isnan(values), otherwise, values)


def _balanced_outputs(model, case, profile, t, low, high):
    if case.network is not None:
        free = Fleet.of(p_min_mw=low, p_max_mw=high)
        return model.add_period(
            replace(kf.load(case, load_scale=profile.load_scale[t]), fleet=free)
        )
    p, loss = model.variable(low, high, (low + high) / 2), case.loss
    lost = 0 if loss is None else p.T @ ca.DM(loss.b) @ p + ca.dot(loss.b0, p) + loss.b00
    model.require(ca.sum1(p) - lost - profile.demand_mw[t], -1e-8, 1e-8)
    model.outputs.append(p)
    model.voltages.append(p)
    return p


def _add_costs(model, costs, p, hours):
    model.cost += hours * ca.sum1(costs.c0 + p * (costs.c1 + p * (costs.c2 + p * costs.c3)))
    for unit, curve in costs.piecewise.items():
        above = model.variable(np.array([-np.inf]), np.array([np.inf]), np.zeros(1))
        lines = np.array(curve.cost[:-1]) + curve.slopes * (p[unit] - np.array(curve.p_mw[:-1]))
        model.require(above - lines, 0.0, np.inf)
        model.cost += hours * above


def _add_storage(model, fleet, unit, p, hours, sides):
    def given(name, otherwise):
        return np.nan_to_num(fleet.column(name)[unit], nan=otherwise)

    zero, start = np.zeros(len(hours)), given("energy_start_mwh", np.nan)
    sides = zero if sides is None else sides
    charge = model.variable(zero, max(-fleet.p_min_mw[unit], 0) * (sides <= 0), zero)
    discharge = model.variable(zero, fleet.p_max_mw[unit] * (sides >= 0), zero)
    model.require(discharge - charge - p, 0.0, 0.0)
    floor = np.full(len(hours) + 1, given("energy_min_mwh", 0))
    level = model.variable(floor, 0 * floor + given("energy_max_mwh", 0), floor)
    rise = charge * given("charge_efficiency", 1) - discharge / given("discharge_efficiency", 1)
    kept = (1 - given("self_discharge_per_h", 0)) ** hours
    model.require(level[1:] - level[:-1] * kept - hours * rise, 0.0, 0.0)
    model.cost += given("cycle_cost", 0) * ca.dot(ca.DM(hours), discharge)
    model.require(level[0] - (level[-1] if np.isnan(start) else start), 0.0, 0.0)
    model.require(level[-1], given("energy_end_mwh", np.nan_to_num(start)) - 1e-9, np.inf)


def pypsa_objective(case, profile):
    """Of a lossless fleet with quadratic costs and linear emissions, in periods of an hour."""
    import pypsa

    for name in ("pypsa", "linopy"):
        logging.getLogger(name).setLevel(logging.ERROR)
    net, fleet, costs = pypsa.Network(), case.fleet, case.fleet.costs
    net.set_snapshots(range(len(profile)))
    net.add("Bus", "bus")
    net.add("Load", "load", bus="bus", p_set=profile.demand_mw)
    size_mw, ends = 1000.0, {}
    for unit, label in enumerate(fleet.labels):
        name, low, high = f"unit {label}", fleet.p_min_mw[unit], fleet.p_max_mw[unit]
        own = {n: fleet.column(n)[unit] for n in OPTIONAL_COLUMNS}
        if fleet.is_storage[unit]:
            start = own["energy_start_mwh"]
            ends[name] = np.nan_to_num(own["energy_end_mwh"], nan=np.nan_to_num(start))
            net.add(
                *("StorageUnit", name),
                bus="bus",
                p_nom=high,
                p_min_pu=low / high,
                max_hours=own["energy_max_mwh"] / high,
                efficiency_store=own["charge_efficiency"],
                efficiency_dispatch=own["discharge_efficiency"],
                marginal_cost=np.nan_to_num(own["cycle_cost"]),
                standing_loss=(leak := np.nan_to_num(own["self_discharge_per_h"])),
                state_of_charge_initial=np.nan_to_num(start) * (1 - leak),  # PyPSA spares hour 1.
                cyclic_state_of_charge=bool(np.isnan(start)),
            )
            continue
        fixed = profile.fixed_mw.get(label, np.full(len(profile), np.nan))
        cost_adder = (case.emission_price or 0) * own["emission_c1"]
        net.add("Carrier", name, co2_emissions=own["emission_c1"])
        net.add(
            *("Generator", name),
            bus="bus",
            carrier=name,
            p_nom=size_mw,
            p_min_pu=np.fmax(low, fixed) / size_mw,
            p_max_pu=np.fmin(high, fixed) / size_mw,
            marginal_cost=profile.c1.get(label, costs.c1[unit]) + cost_adder,
            marginal_cost_quadratic=costs.c2[unit],
            ramp_limit_up=min(fleet.ramp_up_mw_per_h[unit] / size_mw, 1),
            ramp_limit_down=min(fleet.ramp_down_mw_per_h[unit] / size_mw, 1),
        )
    if case.emission_cap is not None:
        net.add("GlobalConstraint", "cap", sense="<=", constant=case.emission_cap)

    def last_levels(net, snapshots):
        for name, mwh in ends.items():
            level = net.model["StorageUnit-state_of_charge"].loc[snapshots[-1], name]
            net.model.add_constraints(level >= mwh, name=f"end of {name}")

    verdict = net.optimize(extra_functionality=last_levels, output_flag=False, time_limit=20.0)
    flows = net.storage_units_t
    if verdict[1] != "optimal" or (flows.p_store * flows.p_dispatch > 1e-6).any(axis=None):
        return None  # PyPSA lets a store do both at once
    return net.objective + len(profile) * costs.c0.sum()
