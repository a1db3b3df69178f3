"""The second-order expansion of the true loss in all unit outputs."""

from __future__ import annotations

from kronflow.grid import sensitivity
from kronflow.losses.sampling import BasePoint
from kronflow.model.loss import LossFormula


def taylor_formula(base: BasePoint) -> LossFormula:
    """All loads scale together to keep the balance, so no unit is singled out as the slack."""
    flow, nodes = base.load_following(), base.island.unit_node
    lagrangian = sensitivity.Lagrangian(flow)
    hessian = lagrangian.hessian(nodes)
    return LossFormula.around(base.p_mw, flow.loss_mw, 1 - lagrangian.prices[nodes], hessian)
