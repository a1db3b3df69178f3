"""The full AC problem beside Ipopt and `runopp`, in one run. Run it on a quiet machine.

Costs are confirmed equal before times are compared.
"""

import copy
import logging
import statistics
import warnings
from functools import partial

import pandapower as pp
from harness import heading, in_turn, row, timed
from opf_peers import bundled_with_costs
from opf_pglib import FOLDER, chosen_cases

import ipopt_opf
import kronflow as kf
from kronflow.model.options import Settings
from kronflow.network.solution import solve_network

IPOPT_SECONDS = 120


def against_ipopt(cases):
    """The first solve of a freshly loaded case, without the check, against Ipopt's solve call."""
    heading("case", "rounds", "ours ms", "Ipopt's iterations", "Ipopt ms", "ratio")
    ratios, left_out = {}, []
    for name, (buses, _) in cases.items():
        if "__" in name:
            continue
        case, repeats = kf.load(f"pglib:{name}", opf=True), 5 if buses < 1000 else 1
        fresh = [copy.deepcopy(case) for _ in range(repeats)]
        model = ipopt_opf.from_matpower(FOLDER / f"pglib_opf_{name}.m")
        model.build(max_wall_time=IPOPT_SECONDS)
        (found, ours), (answer, theirs) = in_turn(
            lambda f=fresh: solve_network(f.pop(), "interior_point", Settings()),
            model.solve,
            repeats,
        )
        gap = found.cost(case.fleet) / answer.cost - 1
        if not answer.solved or abs(gap) > 1e-5:  # Ipopt's defaults let bounds slip a little.
            left_out.append(f"{name} ({f'ours {gap:+.1e}' if answer.solved else answer.status})")
            continue
        ratios.setdefault(buses >= 1000, []).append(theirs / ours)
        row(name, len(found.rounds), 1e3 * ours, answer.iterations, 1e3 * theirs, theirs / ours)
    print()
    for large, values in ratios.items():
        mean, size = statistics.geometric_mean(values), "from" if large else "below"
        print(f"{size} 1,000 buses: geometric mean {mean:.3g}, least {min(values):.3g}")
    print("Left out:", ", ".join(left_out) or "none")


def against_runopp(fewest, most):
    """From the net to a checked result. Only the start from which `runopp` converges is timed."""
    heading("net", "ours ms", "runopp ms", "ratio")
    pp.runopp(pp.networks.case9())  # Compiles pandapower's own kernels.
    for name, net in bundled_with_costs():
        if not fewest <= len(net.bus) <= most:
            continue
        try:
            _, ours = timed(lambda n=net: kf.dispatch(n, opf=True))
        except kf.InfeasibleError:
            continue
        for start in ("flat", "pf"):
            solved = copy.deepcopy(net)
            try:
                (result, ours), (_, theirs) = in_turn(
                    partial(kf.dispatch, net, opf=True),
                    partial(pp.runopp, solved, init=start),
                    15 if len(net.bus) < 1000 else 1,
                )
            except (pp.OPFNotConverged, pp.LoadflowNotConverged):
                continue
            gap = result.cost / solved.res_cost - 1
            ratio = theirs / ours if abs(gap) < 1e-5 else f"ours {gap:+.1e}"
            row(name, 1e3 * ours, 1e3 * theirs, ratio)
            break
        else:
            row(name, 1e3 * ours, "does not converge", "")


if __name__ == "__main__":
    warnings.filterwarnings("ignore")
    logging.disable(logging.WARNING)
    given, chosen = chosen_cases(__doc__, 100, 10_000, ("--peer", ("ipopt", "runopp")))
    kf.dispatch("pglib:case14_ieee", opf=True)  # Loads the compiled kernels, once for the process.
    if given.peer != "runopp":
        against_ipopt(chosen)
    if given.peer != "ipopt":
        against_runopp(*given.buses)
