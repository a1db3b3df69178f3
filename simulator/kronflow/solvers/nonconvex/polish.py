"""Local search: from nearly feasible outputs to a feasible local optimum and its multipliers."""

from __future__ import annotations

import numpy as np

from kronflow.solvers.nonconvex.coupling import Candidate, Coupling, segments_of
from kronflow.solvers.nonconvex.envelope import SNAP_MW, Curve


def polish(
    coupling: Coupling, curves: list[Curve], start: Candidate, steps: int
) -> Candidate | None:
    """The cheapest feasible point on a run of convex local models; None if none is feasible.

    The start lies outside the zones, and no unit crosses one.
    """
    allowed = np.array(
        [c.allowed_range(p) for c, p in zip(curves, start.p_mw.tolist(), strict=True)]
    ).T
    at, best, best_cost = start, None, np.inf
    for left in range(steps, -1, -1):
        outputs = list(zip(curves, at.p_mw.tolist(), strict=True))
        # Units on a kink stay there if the others can restore the balance.
        p_mw = coupling.restore(at.p_mw, *np.array([c.smooth_piece(p) for c, p in outputs]).T)
        if p_mw is None:
            p_mw = coupling.restore(at.p_mw, *allowed)
        if p_mw is not None:
            cost = coupling.problem.fleet.cost(p_mw)
            if cost <= best_cost + 1e-11 * abs(cost) + SNAP_MW * abs(at.price):
                best, best_cost = at._replace(p_mw=p_mw), min(cost, best_cost)
        if not left:
            break
        models = [curve.tangent_model(p) for curve, p in outputs]
        segments = segments_of([low for low, _ in models], [edges for _, edges in models])
        shift = coupling.shifts[int(at.price < 0)]
        after = coupling.step(segments, at, coupling.balance_row(at.p_mw), shift)
        if after is None:
            break
        if np.abs(after.p_mw - at.p_mw).max() < 1e-7:
            if best is not None and np.abs(after.p_mw - best.p_mw).max() < 1e-4:
                best = after._replace(p_mw=best.p_mw)  # the last prices are the most exact
            break
        at = after._replace(p_mw=np.clip(after.p_mw, *allowed))
    return best
