"""A loss formula by least squares on sampled power flows, kept positive semidefinite.

Each flow gives the loss and, for one more solve, every unit's incremental loss. B is fitted to
the incremental losses, so the flows needed grow with the units and not with their square.
"""

from __future__ import annotations

import numpy as np

from kronflow.grid import sensitivity
from kronflow.losses.sampling import BasePoint
from kronflow.losses.taylor import taylor_formula
from kronflow.model.errors import ConvergenceError
from kronflow.model.loss import LossFormula
from kronflow.model.types import Floats

_SAMPLES = 400
_FEWEST_SAMPLES = 20


def fitted_formula(base: BasePoint, spread: float, seed: np.random.SeedSequence) -> LossFormula:
    nodes = base.island.unit_node
    rows = [
        (p_mw, flow.loss_mw, 1 - sensitivity.delivery(flow)[nodes])
        for p_mw, flow in base.samples(_SAMPLES, spread, seed)
    ]
    if len(rows) < _FEWEST_SAMPLES:
        raise ConvergenceError(
            f"Only {len(rows)} of {_SAMPLES} sampled power flows have a solution, too few for a "
            "fit. Narrow the range with --spread."
        )
    p_mw, loss_mw, incremental = (np.array(column) for column in zip(*rows, strict=True))
    trust_mw = 0.0 if len(rows) >= 4 * p_mw.shape[1] else np.inf
    return least_squares(p_mw, loss_mw, incremental, 2 * taylor_formula(base).b, trust_mw)


def least_squares(
    p_mw: Floats, loss_mw: Floats, incremental: Floats, prior: Floats, trust_mw: float
) -> LossFormula:
    """A row for each power flow. `prior` is the Hessian in directions that were not sampled.

    The sampled losses then correct the gradient, with ridge regularisation in directions where the
    outputs vary by less than `trust_mw`. There, a correction would only fit the distribution of the
    loads, and would distort a dispatch.
    """
    centre, gradient = p_mw.mean(axis=0), incremental.mean(axis=0)
    moves = p_mw - centre
    hessian = _semidefinite_fit(moves, incremental - gradient, prior)
    left = loss_mw - moves @ gradient - ((moves @ hessian) * moves).sum(axis=1) / 2
    if np.isfinite(trust_mw):
        damping = trust_mw * np.sqrt(len(moves)) * np.eye(len(centre))
        wanted = np.append(left - left.mean(), np.zeros(len(centre)))
        gradient += np.linalg.lstsq(np.vstack([moves, damping]), wanted, rcond=1e-6)[0]
    return LossFormula.around(centre, float(left.mean()), gradient, hessian)


def _semidefinite_fit(moves: Floats, changes: Floats, prior: Floats) -> Floats:
    """The symmetric H with `moves @ H` nearest to `changes`; `prior` in unsampled directions."""
    variances, axes = np.linalg.eigh(moves.T @ moves)
    variances = np.maximum(variances, 0) + 1e-6 * (variances.max() or 1.0)
    pull = axes.T @ moves.T @ (changes - moves @ prior) @ axes
    turned = axes.T @ prior @ axes + (pull + pull.T) / np.add.outer(variances, variances)
    # Negative curvature is cut where that changes the sampled losses least.
    scale = np.sqrt(np.outer(variances, variances))
    values, vectors = np.linalg.eigh(turned * scale)
    return axes @ ((vectors * np.maximum(values, 0)) @ vectors.T / scale) @ axes.T
