"""Secure dispatch of PGLib's typical cases against every branch outage.

The options are `--opf --secure branches --emergency 1.3 --drop-unsecurable`, and unless
`--enforce flows` is given, `--emergency-vm 0.9,1.1`. Each case must end checked. It is then timed
without the check, against Ipopt's solve call on the base case. Run it on a quiet machine.
"""

from harness import heading, row, timed
from opf_pglib import FOLDER, chosen_cases

import ipopt_opf
import kronflow as kf
from kronflow.studies.dispatch import secure


def checked(case, **options):
    """The result, and the seconds that the optimisation in it took."""
    solve, seconds = secure.solve_secure, []

    def timed_solve(*arguments, **keywords):
        solution, taken = timed(lambda: solve(*arguments, **keywords))
        seconds.append(taken)
        return solution

    secure.solve_secure = timed_solve
    try:
        options |= {"secure": "branches", "emergency": 1.3, "drop_unsecurable": True}
        return kf.dispatch(case, opf=True, **options), seconds[0]
    finally:
        secure.solve_secure = solve


def main():
    given, cases = chosen_cases(__doc__, 0, 1400, ("--enforce", ("flows", "voltages")))
    vm = None if given.enforce == "flows" else (0.9, 1.1)
    checked("pglib:case118_ieee", emergency_vm=vm)  # It loads compiled code.
    counts = "secured", "binding", "dropped", "split"
    heading("case", *counts, "premium %", "iterations", "ours s", "Ipopt s", "in Ipopt's solves")
    failed = 0
    for name, _ in sorted(cases.items(), key=lambda item: item[1]):
        if "__" in name:
            continue
        try:
            result, ours = checked(f"pglib:{name}", emergency_vm=vm)
        except kf.KronflowError as error:
            row(name, f"FAILED: {error}")
            failed += 1
            continue
        model = ipopt_opf.from_matpower(FOLDER / f"pglib_opf_{name}.m").build(max_wall_time=120)
        (answer, theirs), security = timed(model.solve), result.security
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
            ours / theirs if alike else "the base costs differ",
        )
    raise SystemExit(failed > 0)


if __name__ == "__main__":
    main()
