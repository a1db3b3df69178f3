"""`--opf --secure branches --drop-unsecurable --emergency 1.3` on PGLib's typical cases.

Each must end checked. It is then timed without the check, against Ipopt's solve call on the intact
case. Run it on a quiet machine.
"""

from harness import heading, row, timed
from opf_pglib import FOLDER, chosen_cases

import ipopt_opf
import kronflow as kf
from kronflow.grid.contingency.events import branch_outages, emergency_percent
from kronflow.model.options import Settings
from kronflow.network.secure.loop import solve_secure

EMERGENCY = 1.3


def unchecked(case):
    network = case.network
    outages, limits = branch_outages(network), emergency_percent(network, EMERGENCY)
    return solve_secure(network, case.fleet, Settings(), outages, limits, fixed_set_points=False)


def main():
    _, cases = chosen_cases(__doc__, 0, 1400)
    counts = "secured", "binding", "dropped", "split"
    heading("case", *counts, "premium %", "rounds", "ours s", "Ipopt s", "in Ipopt's solves")
    for name, (buses, _) in sorted(cases.items(), key=lambda item: item[1]):
        if "__" in name:
            continue
        case, repeats = kf.load(f"pglib:{name}", opf=True), 2 if buses < 1000 else 1
        try:
            result = kf.dispatch(
                case, secure="branches", emergency=EMERGENCY, drop_unsecurable=True
            )
        except kf.KronflowError as error:
            row(name, f"FAILED: {error}")
            continue
        ours, security = timed(lambda c=case: unchecked(c), repeats)[1], result.security
        model = ipopt_opf.from_matpower(FOLDER / f"pglib_opf_{name}.m").build(max_wall_time=120)
        answer, theirs = timed(model.solve, repeats)
        alike = answer.solved and abs(security.intact_cost / answer.cost - 1) < 1e-4
        row(
            name,
            security.secured,
            security.binding.index.nunique(),
            len(security.dropped),
            len(security.split),
            f"{100 * security.premium / security.intact_cost:z.2f}",
            len(result.history),
            ours,
            theirs,
            ours / theirs if alike else "the intact costs differ",
        )


if __name__ == "__main__":
    main()
