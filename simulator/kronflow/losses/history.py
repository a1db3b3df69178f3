"""Loss formulas fitted to the operating points of a profile, and tested on others of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kronflow.losses.accuracy import Accuracy, compare
from kronflow.losses.fit import least_squares
from kronflow.model.errors import InputError
from kronflow.model.loss import LossBands, LossFormula
from kronflow.model.table import Table
from kronflow.model.types import Bools, Floats, Ints

ENOUGH_PERCENT = 0.5
"""A formula with a larger RMS error is split into bands of demand, if that helps."""
_FEWEST_PERIODS = 8
_BAND_COUNTS = (2, 3, 4, 6, 8)
_WORTH_A_SPLIT = 0.9
_TRUST = 0.1
"""`trust_mw` of `least_squares`, as a share of the outputs' standard deviation. A smaller value
gives a smaller error, but only by overfitting, which spoils B for a dispatch."""


@dataclass(frozen=True, eq=False)
class History:
    """A row for each period."""

    demand_mw: Floats
    p_mw: Floats
    incremental: Floats
    """By unit, with all loads in the role of the slack."""
    loss_mw: Floats
    """By island."""
    islands: Sequence[tuple[Ints, Floats]]
    """Each one's units, and the Hessian of its loss at a typical period."""

    def fit(self, rows: Bools) -> list[tuple[Ints, LossFormula]]:
        """A formula for each island."""
        parts = []
        for (units, prior), loss_mw in zip(self.islands, self.loss_mw[rows].T, strict=True):
            p_mw, incremental = (
                self.p_mw[np.ix_(rows, units)],
                self.incremental[np.ix_(rows, units)],
            )
            trust_mw = _TRUST * float(np.linalg.norm(self.p_mw[:, units].std(axis=0))) + 1e-12
            parts.append((units, least_squares(p_mw, loss_mw, incremental, prior, trust_mw)))
        return parts

    def test(self, bands: LossBands, rows: Bools) -> tuple[Accuracy, Table]:
        p_mw, band = self.p_mw[rows], bands.band(self.demand_mw[rows])
        formula_mw = np.empty(len(p_mw))
        for number, formula in enumerate(bands.formulas):
            formula_mw[band == number] = formula.losses_mw(p_mw[band == number])
        return compare(p_mw.sum(axis=1), self.loss_mw[rows].sum(axis=1), formula_mw, np.nan)

    def in_bands(self, rows: Bools, count: int) -> LossBands:
        """Each band has the same share of these periods."""
        shares = np.arange(count) / count
        bands = LossBands(np.unique(np.quantile(self.demand_mw[rows], shares, method="lower")), ())
        band = bands.band(self.demand_mw)
        parts = (self.fit(rows & (band == number)) for number in range(len(bands.from_mw)))
        return LossBands(bands.from_mw, tuple(map(LossFormula.of_parts, parts)))

    def better_bands(self, rows: Bools) -> LossBands | None:
        """The fewest bands that are enough, or the most that still help. Only `rows` are seen."""
        best, error = None, self.test(self.in_bands(rows, 1), rows)[0].rms_percent
        widest = max(len(units) for units, _ in self.islands)
        for count in _BAND_COUNTS:
            if not error > ENOUGH_PERCENT or rows.sum() < count * max(_FEWEST_PERIODS, 2 * widest):
                break
            bands = self.in_bands(rows, count)
            if (less := self.test(bands, rows)[0].rms_percent) < _WORTH_A_SPLIT * error:
                best, error = bands, less
        return best


def held_out(count: int, seed: int) -> Bools:
    """A quarter of the periods. Of a long profile, runs of 24, since neighbours are much alike."""
    if count < _FEWEST_PERIODS:
        raise InputError(
            f"The profile has {count} periods, too few to fit a formula and test it on others. "
            f"Give at least {_FEWEST_PERIODS}, or drop --profile."
        )
    run = np.arange(count) // (24 if count >= 24 * 16 else 1)
    chosen = np.random.default_rng(seed).integers(4, size=run[-1] // 4 + 1)
    return np.asarray(run % 4 == chosen[run // 4])
