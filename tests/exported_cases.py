"""What a dispatch of an odd net costs again after each kind of export, here and in PYPOWER."""

import warnings

import numpy as np
from pypower.api import ppoption, runopf, runpf
from pypower.totcost import totcost

import kronflow as kf
from kronflow.io.matlab.script import parse_matlab
from odd_nets import odd_net

VARIANTS = {
    "plain": {},
    "mva": {"flow_limit": "mva"},
    "reactive limits": {"enforce_q_limits": True},
    "opf": {"opf": True},
    "opf in mva": {"opf": True, "flow_limit": "mva"},
}


def congested_net(seed, variants):
    """Limits just below the loadings of the optimum, on as many branches as can bear it."""
    net = odd_net(seed)
    for name in ("trafo3w", "trafo", "line"):
        loading = kf.dispatch(net).to_pandapower()[f"res_{name}"].loading_percent.dropna()
        if loading.max() > 5:
            net[name].loc[loading.idxmax(), "max_loading_percent"] = 0.9 * loading.max()
            try:
                for options in variants:
                    kf.dispatch(net, **options)
            except kf.KronflowError:
                net[name]["max_loading_percent"] = 100.0
    return net


def costs_read_back(net, options, folder):
    """The first cost, and the cost by each route. The limits' kind must be in the export."""
    result = kf.dispatch(net, export=folder / "case.m", overwrite=True, **options)
    same = {key: value for key, value in options.items() if key != "flow_limit"}
    found = {
        "to_pandapower": kf.dispatch(result.to_pandapower(), **same).cost,
        "matpower": kf.dispatch(folder / "case.m", **same).cost,
    }
    return result.cost, found | pypower_costs(folder / "case.m", opf="opf" in options)


def pypower_costs(path, opf):
    fields = {name[4:]: v.value for name, v in parse_matlab(path.read_text(), "").items()}
    case = {name: fields[name] for name in ("bus", "gen", "branch", "gencost")}
    case |= {"version": "2", "baseMVA": fields["baseMVA"].item()}
    for line in fields.get("dcline", ()):  # As toggle_dcline, which fails in PYPOWER, at Pf and Pt.
        for bus, mw, vm, q_range in (
            (line[0], -line[3], line[7], line[12:10:-1]),
            (line[1], line[4], line[8], line[14:12:-1]),
        ):
            case["gen"] = np.vstack(
                [case["gen"], [bus, mw, 0, *q_range, vm, 1, 1, mw, mw] + [0] * 11]
            )
            case["gencost"] = np.vstack([case["gencost"], [2, 0, 0, 3, 0, 0, 0]])
            case["bus"][(case["bus"][:, 0] == bus) & (case["bus"][:, 1] == 1), 1] = 2
    by_current = fields.get("kronflow_flow_limit") == "current"
    settings = ppoption(VERBOSE=0, OUT_ALL=0, OPF_FLOW_LIM=2 * by_current, PDIPM_COSTTOL=1e-9)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        flow, converged = runpf(case, settings)
        assert converged
        costs = {"runpf": totcost(case["gencost"], flow["gen"][:, 1]).sum()}
        case["branch"][:, 9] = 0  # runopf starts flat. These shifts are in no loop.
        if opf and (best := runopf(case, settings))["success"]:
            costs["runopf"] = best["f"]
    return costs
