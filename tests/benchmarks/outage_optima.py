"""Find the reference optima of secure dispatch again with Ipopt, and set kronflow's beside them.

Ipopt gets a whole AC power flow for each outage. After one, every bus but the reference keeps its
active power. Buses of type 2 and 3 with a generator keep their voltage, and the others their
reactive power. Nothing of kronflow's is used to state that problem.
"""

import argparse
import warnings

import casadi as ca
import networkx as nx
import numpy as np
from harness import heading, row
from opf_pglib import FOLDER
from scipy import sparse

import ipopt_opf
import kronflow as kf
from studies.test_n1_security import VOLTAGE_OPTIMA
from studies.test_secure import OPTIMA


def admittances(mpc, ends, rows):
    """Ybus, and the matrices of the currents into the from and to ends of these branches."""
    bus, branch, diagonal = mpc["bus"], mpc["branch"][rows], sparse.diags_array
    at_f, at_t = (sparse.eye_array(len(bus), format="csr")[end[rows]] for end in ends)
    series = 1 / (branch[:, 2] + 1j * branch[:, 3])
    tap = np.where(branch[:, 8] == 0, 1, branch[:, 8]) * np.exp(1j * np.radians(branch[:, 9]))
    own = series + 0.5j * branch[:, 4]
    y_f = diagonal(own / abs(tap) ** 2) @ at_f - diagonal(series / tap.conj()) @ at_t
    y_t = diagonal(own) @ at_t - diagonal(series / tap) @ at_f
    shunts = diagonal((bus[:, 4] + 1j * bus[:, 5]) / mpc["baseMVA"].item())
    matrices = at_f.T @ y_f + at_t.T @ y_t + shunts, y_f, y_t
    return [matrix.tocsr().sorted_indices() for matrix in matrices]


def by_ipopt(name, scale, opf, emergency, outages, vm_range):
    mpc = ipopt_opf.matrices(FOLDER / f"pglib_opf_{name}.m")
    bus, branch, running = mpc["bus"], mpc["branch"], mpc["gen"][:, 7] > 0
    node = np.vectorize({number: k for k, number in enumerate(bus[:, 0])}.get)
    gen, ends, everywhere = mpc["gen"][running], node(branch[:, :2].T), np.arange(len(bus))
    at, live, is_reference = node(gen[:, 0]), np.flatnonzero(branch[:, 10] > 0), bus[:, 1] == 3
    controlled = np.isin(everywhere, at) & (bus[:, 1] > 1)
    low, high = bus[:, 12].copy(), bus[:, 11].copy()
    if not opf:
        low[:], high[:], holds = 0.2, np.inf, controlled[at]
        low[at[holds]] = high[at[holds]] = gen[holds, 5]
        # One free reactive power at a bus is enough, and two would make the problem singular.
        holds &= np.isin(np.arange(len(at)), np.unique(at, return_index=True)[1])
        gen[:, 3], gen[:, 4] = (np.where(holds, end, gen[:, 2]) for end in (np.inf, -np.inf))

    def limit_flows(currents, rows, factor):
        for end, admittance in zip(ends, currents, strict=True):
            model.limit_flows(admittance, end[rows], factor * branch[rows, 5], "mva")

    ybus, *currents = admittances(mpc, ends, live)
    model = ipopt_opf.Model(mpc["baseMVA"].item(), ybus, low, high, np.flatnonzero(is_reference))
    model.add_loads(everywhere, scale * (bus[:, 2] + 1j * bus[:, 3]))
    ipopt_opf._add_matpower_units(model, at, gen, mpc["gencost"], running)
    limit_flows(currents, live, 1.0)
    if opf:
        across = model.va[ends[0, live].tolist()] - model.va[ends[1, live].tolist()]
        model.require(across, *np.radians(branch[live, 11:13].T))

    (p, q), vm = model.power(ybus, everywhere), model.vm
    swing = np.where(is_reference, 0, np.inf)
    for lost in live if outages == "branches" else [int(k) - 1 for k in outages.split(",")]:
        rows = live[live != lost]
        graph = nx.Graph(ends[:, rows].T.tolist())
        if len(graph) < len(bus) or not nx.is_connected(graph):
            continue
        va_after = model.variable(-swing, swing, 0.0)
        model.vm = model.variable(*np.outer(vm_range or (0.2, np.inf), np.ones(len(bus))), 1.0)
        model.e, model.f = model.vm * ca.cos(va_after), model.vm * ca.sin(va_after)
        ybus, *currents = admittances(mpc, ends, rows)
        p_after, q_after = model.power(ybus, everywhere)
        for change, where in (
            (p_after - p, ~is_reference),
            (q_after - q, ~controlled),
            (model.vm - vm, controlled),
        ):
            model.require(change[np.flatnonzero(where).tolist(), 0], 0, 0)
        limit_flows(currents, rows, emergency)
    answer = model.solve_closely()
    return answer.cost if answer.solved else np.nan


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--named", default="", help="a part of the cases' names")
    named = parser.parse_args().named
    problems = [(*problem[:5], None, problem[5]) for problem in OPTIMA]
    problems += [(n, 1, True, e, out, vm, cost) for n, e, vm, out, cost in VOLTAGE_OPTIMA]
    heading("case", "opf", "voltages", "reference", "Ipopt, relative", "kronflow, relative")
    met = True
    for name, scale, opf, emergency, outages, vm, cost in problems:
        if named in name:
            options = {"secure": outages, "emergency": emergency, "emergency_vm": vm}
            ours = kf.dispatch(f"pglib:{name}", load_scale=scale, opf=opf, **options).cost
            errors = by_ipopt(name, scale, opf, emergency, outages, vm) / cost - 1, ours / cost - 1
            row(name, opf, vm or "", f"{cost:.6f}", *errors)
            met &= bool(np.abs(errors).max() <= 1e-5)
    raise SystemExit(0 if met else "Not every optimum was reached within 1e-5.")


if __name__ == "__main__":
    warnings.filterwarnings("ignore")
    main()
