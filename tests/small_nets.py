"""Small pandapower nets, and pandapower's own answers about them."""

import copy
import functools

import numpy as np
import pandapower as pp
import pandapower.networks

import kronflow as kf

loaded = functools.cache(kf.load)


@functools.cache
def _shipped(name):
    return pp.create_empty_network() if name == "empty" else getattr(pandapower.networks, name)()


def shipped(name):
    return copy.deepcopy(_shipped(name))


def line(net, first, second, km=40.0, **more):
    more.setdefault("max_i_ka", 1.0)
    return pp.create_line_from_parameters(net, first, second, km, 0.1, 0.3, 10.0, **more)


def cost(net, table, index, c1, c2=0.0, c0=0.0):
    pp.create_poly_cost(net, index, table, c1, cp0_eur=c0, cp2_eur_per_mw2=c2)


def triangle(net=None, buses=(0, 1, 2)):
    """A grid connection, a gen and a load of 90 MW, each on a corner."""
    net = shipped("empty") if net is None else net
    a, b, c = (pp.create_bus(net, 110.0, index=index) for index in buses)
    cost(net, "ext_grid", pp.create_ext_grid(net, a, 1.02, min_p_mw=0, max_p_mw=200), 20, 0.05)
    gen = pp.create_gen(net, b, 30.0, 1.01, min_p_mw=0, max_p_mw=100, controllable=True)
    cost(net, "gen", gen, 18, 0.1)
    pp.create_load(net, c, 90.0, 20.0)
    for ends in ((a, b), (b, c), (a, c)):
        line(net, *ends)
    return net


def runpp(net, **options):
    pp.runpp(net, numba=False, lightsim2grid=False, tolerance_mva=1e-9, **options)
    return net


def marginal_loss(net, bus, step=0.01):
    """By `runpp`: the rise in losses for each MW of load at this bus, served by the slack."""
    slack_mw = []
    for p_mw in (-step, step):
        moved = copy.deepcopy(net)
        pp.create_sgen(moved, bus, -p_mw)
        slack_mw.append(runpp(moved).res_ext_grid.p_mw.sum())
    return (slack_mw[1] - slack_mw[0]) / (2 * step) - 1


def apply(net, p_mw):
    """Write outputs, by unit label, into a net."""
    for label, p in p_mw.items():
        table, index = label.split()
        if table != "ext_grid":
            sign = -1 if table in ("load", "storage") else 1
            net[table].loc[int(index), "p_mw"] = sign * p / net[table].loc[int(index), "scaling"]
    return net


def assert_optimal(net, result, step=0.05):
    """On the user's own net, `runpp` balances the dispatch, and no single move makes it cheaper."""
    p_mw, fleet = result.units.p_mw, result.fleet
    net = copy.deepcopy(net)

    def balanced(outputs):
        outputs = outputs.copy()
        outputs["ext_grid 0"] = runpp(apply(net, outputs)).res_ext_grid.p_mw[0]
        return outputs.to_numpy()

    np.testing.assert_allclose(balanced(p_mw), p_mw, atol=1e-4)
    tried = 0
    for label in p_mw.index.drop("ext_grid 0"):
        for move in (-step, step):
            moved = p_mw.copy()
            moved[label] += move
            outputs = balanced(moved)
            if (outputs >= fleet.p_min_mw).all() and (outputs <= fleet.p_max_mw).all():
                assert fleet.cost(outputs) > result.cost - 1e-6, (label, move)
                tried += 1
    assert tried
