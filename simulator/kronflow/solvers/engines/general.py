"""The wrappers of PIQP and HiGHS, for programmes that our interior point does not take.

Those have a dense Hessian or integer variables. Their rows must be linear.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from kronflow.model.types import Floats, Ints
from kronflow.solvers.engines.programme import Programme


class Answer(NamedTuple):
    """By the names of the blocks, with prices signed as in `programme`. Empty if none was found."""

    values: dict[str, Floats]
    prices: dict[str, Floats]
    infeasible: bool = False


def by_piqp(scale: float, most_iterations: int = 250, **problem: Any) -> Any:
    """PIQP's last iterate, for its own arguments, dense or sparse. `scale` is a typical price."""
    import piqp

    dense = isinstance(problem["P"], np.ndarray)
    solver = piqp.DenseSolver() if dense else piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-9
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-12
    solver.settings.max_iter = most_iterations
    problem |= {name: problem[name] / scale for name in "Pc"}
    matrix = np.asfortranarray if dense else sparse.csc_matrix
    solver.setup(**problem | {name: matrix(problem[name]) for name in "PAG"})
    solver.solve()
    return solver.result


def solve_quadratic(programme: Programme, among: Ints, hessian: Any, scale: float) -> Answer:
    """Solve as a QP, adding x'Hx/2 of the variables `among` to the cost. Only rows get prices."""
    low, high, _, c1, c2, *_ = np.concatenate(programme.variable_data, axis=1)
    rows, least, most = _rows(programme)
    free, x = high > low, np.where(high > low, 0.0, low)
    chosen = sparse.eye(len(x), format="csr")[among.ravel()]
    hessian = (chosen.T @ hessian @ chosen + sparse.diags(2 * c2)).tocsr()[free]
    least, most, rows = least - rows @ x, most - rows @ x, rows[:, free]
    used = np.diff(rows.indptr) > 0
    equal, ranged = used & (least == most), used & (least < most)
    result = by_piqp(
        scale,
        most_iterations=60,
        P=hessian[:, free],
        c=c1[free] + hessian @ x,
        A=rows[equal],
        b=most[equal],
        G=rows[ranged],
        h_l=least[ranged],
        h_u=most[ranged],
        x_l=low[free],
        x_u=high[free],
    )
    if not result.info.primal_res + result.info.dual_res < 1e-5:
        return Answer({}, {})
    x[free], prices = result.x, np.zeros(len(most))
    prices[equal], prices[ranged] = -result.y, result.z_l - result.z_u
    prices[np.abs(prices) < 1e-7] = 0
    return Answer(_named(programme.variables, x), _named(programme.rows, prices * scale))


def solve_mixed(programme: Programme, whole: Ints, seconds: float, gap: float) -> Answer:
    """Solve as a MILP: the costs are linear, and the variables in `whole` are integers."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    low, high, _, c1, *_ = np.concatenate(programme.variable_data, axis=1)
    result = milp(
        c1,
        integrality=np.isin(np.arange(len(c1)), whole),
        bounds=Bounds(low, high),
        constraints=LinearConstraint(*_rows(programme)),
        options={"time_limit": seconds, "mip_rel_gap": gap},
    )
    values = {} if result.x is None else _named(programme.variables, result.x)
    return Answer(values, {}, infeasible=result.status == 2)


def _rows(programme: Programme) -> tuple[sparse.csr_matrix, Floats, Floats]:
    terms = np.concatenate(programme.terms, axis=1)
    terms, shape = terms[:, terms[2] != 0], (programme.row_count, programme.variable_count)
    least, most = np.concatenate(programme.row_bounds, axis=1)
    return sparse.csr_matrix((terms[2], tuple(terms[:2].astype(int))), shape), least, most


def _named(blocks: dict[str, Ints], numbers: Floats) -> dict[str, Floats]:
    return {name: numbers[places] for name, places in blocks.items()}
