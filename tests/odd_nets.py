"""Seeded pandapower nets with everything that has tripped a study up.

They have switches, a trafo3w, wards, storage, several ext_grids, DC lines, several islands,
elements out of service, and indices that are neither sorted nor dense. Costs are strictly convex,
so each optimum is unique, and nearly every net has a dispatch at its own load.
"""

import numpy as np
import pandapower as pp

UNIT_TABLES = ("ext_grid", "gen", "sgen", "storage", "load")


def odd_net(seed):
    return _Builder(np.random.default_rng([seed, 24])).build()


def units_of(net, in_service=True):
    """The labels of the elements that can be dispatched."""
    return [
        f"{name} {index}"
        for name in UNIT_TABLES
        for index, row in net[name].iterrows()
        if row.in_service == in_service and (name in ("ext_grid", "gen") or row.controllable)
    ]


def branches_of(net, in_service=True):
    return [
        f"{name} {index}" + " hv" * (name == "trafo3w")
        for name in ("line", "trafo", "trafo3w")
        for index in net[name].index[net[name].in_service == in_service]
    ]


class _Builder:
    def __init__(self, random):
        self.random, self.net = random, pp.create_empty_network(sn_mva=random.choice([1.0, 100.0]))
        self.indices = {}

    def build(self):
        core = self.island(self.random.integers(3, 6))
        for chance, add in (
            (0.5, self.three_windings),
            (0.5, self.spur),
            (0.4, self.switches),
            (0.4, self.wards),
            (0.4, self.further_ext_grid),
            (0.4, self.dc_line),
            (0.25, self.dead_island),
            (0.5, self.out_of_service),
        ):
            if self.chance(chance):
                add(core)
        return self.net

    def chance(self, share):
        return self.random.random() < share

    def create(self, table, *arguments, function=None, **keywords):
        free = self.indices.setdefault(table, self.random.permutation(60).tolist())
        create = getattr(pp, function or f"create_{table}")
        return create(self.net, *arguments, index=free.pop(), **keywords)

    def bus(self, kv=110.0):
        return self.create("bus", kv, min_vm_pu=0.9, max_vm_pu=1.1)

    def line(self, first, second, **more):
        return self.create(
            "line", first, second, self.random.uniform(5, 25), 0.1, 0.4, 9.0,
            self.random.uniform(0.35, 0.8), max_loading_percent=100.0,
            function="create_line_from_parameters", **more,
        )  # fmt: skip

    def load(self, bus, most_mw=20):
        p_mw, scaling = self.random.uniform(2, most_mw), self.random.choice([1, 1, 0.8])
        self.create("load", bus, p_mw, 0.25 * p_mw, scaling=scaling, controllable=False)

    def unit(self, table, bus, least_mw, most_mw, **more):
        limits = {"min_p_mw": least_mw, "max_p_mw": most_mw, "min_q_mvar": -60, "max_q_mvar": 60}
        if table != "ext_grid":
            more |= {"p_mw": max(least_mw, 0.0) + 1, "controllable": True}
        if table not in ("ext_grid", "gen"):
            limits |= {"min_q_mvar": -3, "max_q_mvar": 3}
        index = self.create(table, bus, **limits, **more)
        c1 = self.random.uniform(15, 45) * (-1 if table in ("storage", "load") else 1)
        c0, c2 = self.random.choice([0, 50]), self.random.uniform(0.02, 0.2)
        pp.create_poly_cost(self.net, index, table, c1, cp0_eur=c0, cp2_eur_per_mw2=c2)

    def island(self, size):
        buses = [self.bus() for _ in range(size)]
        for k in range(1, size):
            self.line(buses[self.random.integers(k)], buses[k])
        for _ in range(self.random.integers(3)):
            self.line(*self.random.choice(buses, 2, replace=False))
        if self.chance(0.8):
            self.unit("ext_grid", buses[0], self.random.choice([0, -50]), 250)
        else:
            self.unit("gen", buses[0], 0, 250, slack=True)
        for bus in buses:
            self.load(bus)
            if self.chance(0.6):
                self.unit("gen", bus, self.random.choice([0, 2]), self.random.uniform(40, 120))
            if self.chance(0.25):
                self.unit("sgen", bus, 0, 15)
            if self.chance(0.25):
                self.create("sgen", bus, self.random.uniform(1, 4), 0.5, controllable=False)
            if self.chance(0.15):
                # It holds so much that a short schedule treats it as a dispatch does.
                energy = {"max_e_mwh": 1e3, "soc_percent": 50, "energy_end_mwh": 0.0}
                energy |= {"cycle_cost": 3.0, "self_discharge_per_h": 0.01}
                self.unit("storage", bus, -5, 5, **energy)
            if self.chance(0.1):
                self.unit("load", bus, 1, 6)
        return buses

    def three_windings(self, core):
        medium, low = self.bus(20.0), self.bus(10.0)
        self.create(
            "trafo3w", core[-1], medium, low, "63/25/38 MVA 110/20/10 kV",
            max_loading_percent=100.0, function="create_transformer3w",
        )  # fmt: skip
        self.load(medium, 10)
        if self.chance(0.5):
            self.unit("sgen", low, 0, 8)

    def spur(self, core):
        """What its one branch cuts off has any of a load, a generator and a fixed output."""
        if self.chance(0.5):
            self.line(core[1], end := self.bus())
        else:
            self.create(
                "trafo", core[1], end := self.bus(20.0), "40 MVA 110/20 kV",
                max_loading_percent=100.0, function="create_transformer",
            )  # fmt: skip
        if self.chance(0.6):
            self.load(end, 10)
        if self.chance(0.6):
            self.unit("gen", end, 1, 20)
        if self.chance(0.4):
            self.create("sgen", end, 1.0, controllable=False)

    def switches(self, core):
        self.create("switch", core[1], fused := self.bus(), "b")
        self.load(fused, 8)
        self.create("switch", core[0], self.line(core[0], core[-1]), "l", closed=self.chance(0.5))

    def wards(self, core):
        self.create("ward", core[1], self.random.uniform(-3, 3), 1.0, 0.5, 0.2)
        if self.chance(0.5):
            self.create("xward", core[-1], 2.0, 0.5, 0.3, 0.0, 5.0, 60.0, 1.0)

    def further_ext_grid(self, core):
        self.unit("ext_grid", core[-1], -30, 120)

    def dc_line(self, core):
        far = self.island(2)[-1] if self.chance(0.6) else core[-1]
        limits = {
            f"{side}_q_{end}_mvar": mvar
            for side, mvar in (("min", -40), ("max", 40))
            for end in ("from", "to")
        }
        self.create("dcline", core[1], far, 3.0, 2.0, 0.1, 1.0, 1.0, max_p_mw=10.0, **limits)

    def dead_island(self, core):
        self.line(first := self.bus(), second := self.bus())
        self.load(first, 5)
        if self.chance(0.5):
            self.unit("gen", second, 0, 10)

    def out_of_service(self, core):
        self.unit("gen", core[1], 2, 50, in_service=False)
        self.line(core[0], core[2], in_service=False)
        self.create("load", core[0], 30.0, in_service=False, controllable=False)
