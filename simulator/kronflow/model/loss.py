"""A quadratic loss formula."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kronflow.model.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class LossFormula:
    """Loss in MW is P'BP + B0'P + B00, with P in MW. `b` is symmetric, in 1/MW."""

    b: Floats
    b0: Floats
    b00: float = 0.0

    @classmethod
    def around(
        cls, p_mw: Floats, loss_mw: float, gradient: Floats, hessian: Floats | None = None
    ) -> LossFormula:
        """The formula with this value, gradient and Hessian at the given outputs."""
        b = np.zeros((len(p_mw), len(p_mw))) if hessian is None else (hessian + hessian.T) / 4
        b0 = gradient - 2 * b @ p_mw
        return cls(b, b0, float(loss_mw - p_mw @ b @ p_mw - b0 @ p_mw))

    @classmethod
    def of_parts(cls, parts: Sequence[tuple[Ints, LossFormula]]) -> LossFormula:
        """The total loss of islands, each given as its units and its formula."""
        size = sum(len(units) for units, _ in parts)
        b, b0 = np.zeros((size, size)), np.zeros(size)
        for units, part in parts:
            b[np.ix_(units, units)], b0[units] = part.b, part.b0
        return cls(b, b0, sum(part.b00 for _, part in parts))

    def loss_mw(self, p_mw: Floats) -> float:
        return float(p_mw @ self.b @ p_mw + self.b0 @ p_mw + self.b00)

    def losses_mw(self, p_mw: Floats) -> Floats:
        """The loss of each row of outputs."""
        return np.asarray(((p_mw @ self.b + self.b0) * p_mw).sum(axis=-1) + self.b00)

    def incremental(self, p_mw: Floats) -> Floats:
        """MW of loss per further MW from each unit."""
        return 2 * p_mw @ self.b + self.b0

    def take(self, units: Ints) -> LossFormula:
        """The formula with every other unit at 0 MW."""
        return LossFormula(self.b[np.ix_(units, units)], self.b0[units], self.b00)

    def is_convex(self) -> bool:
        eigenvalues = np.linalg.eigvalsh(self.b)
        return bool(eigenvalues[0] >= -1e-12 * np.abs(eigenvalues).max())


@dataclass(frozen=True, eq=False)
class LossBands:
    """A formula for each band of demand. The first and the last serve beyond their bands too."""

    from_mw: Floats
    """Where each band starts, rising."""
    formulas: tuple[LossFormula, ...]

    def band(self, demand_mw: Floats | float) -> Ints:
        return np.asarray(np.searchsorted(self.from_mw[1:], demand_mw, side="right"))

    def at(self, demand_mw: float) -> LossFormula:
        return self.formulas[int(self.band(demand_mw))]

    def take(self, units: Ints) -> LossBands:
        return LossBands(self.from_mw, tuple(formula.take(units) for formula in self.formulas))
