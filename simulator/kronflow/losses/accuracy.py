"""How far a loss formula is from AC power flows that were not used to derive it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kronflow.losses.sampling import BasePoint
from kronflow.model.errors import ConvergenceError
from kronflow.model.loss import LossFormula
from kronflow.model.table import Table
from kronflow.model.types import Floats


@dataclass(frozen=True)
class Accuracy:
    """Errors in percent are of each flow's own loss, and NaN for a network without losses."""

    rms_percent: float
    max_percent: float
    rms_mw: float
    max_mw: float
    spread: float
    """NaN where the flows are those of a profile."""
    samples: int
    unsolved: int
    """Draws that had no power flow solution, and are not counted."""


def measure(
    formula: LossFormula, base: BasePoint, spread: float, count: int, seed: np.random.SeedSequence
) -> tuple[Accuracy, Table]:
    """The summary, and each sample's losses."""
    rows = [
        (p_mw.sum(), flow.loss_mw, formula.loss_mw(p_mw))
        for p_mw, flow in base.samples(count, spread, seed)
    ]
    if not rows:
        raise ConvergenceError(
            "None of the sampled power flows has a solution, so the formula's accuracy cannot be "
            "stated. Narrow the range with --spread."
        )
    generation_mw, true_mw, formula_mw = np.array(rows).T
    return compare(generation_mw, true_mw, formula_mw, spread, count - len(rows))


def compare(
    generation_mw: Floats, true_mw: Floats, formula_mw: Floats, spread: float, unsolved: int = 0
) -> tuple[Accuracy, Table]:
    error_mw = formula_mw - true_mw
    percent = 100 * error_mw / np.where(np.abs(true_mw) > 1e-6, true_mw, np.nan)
    accuracy = Accuracy(
        rms_percent=float(np.sqrt(np.mean(percent**2))),
        max_percent=float(np.abs(percent).max()),
        rms_mw=float(np.sqrt(np.mean(error_mw**2))),
        max_mw=float(np.abs(error_mw).max()),
        spread=spread,
        samples=len(true_mw),
        unsolved=unsolved,
    )
    columns = {"generation_mw": generation_mw, "ac_loss_mw": true_mw, "formula_loss_mw": formula_mw}
    return accuracy, Table({"sample": np.arange(1, len(true_mw) + 1), **columns})
