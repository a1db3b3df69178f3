"""What units emit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kronflow.model.types import Bools, Floats


@dataclass(frozen=True, eq=False)
class Emissions:
    """Tonnes an hour: c0 + c1 P + c2 P^2 + exp e^(rate P). NaN, where nothing is given, is 0.

    The methods take outputs of shape (..., units) and return the same shape.
    """

    emission_c0: Floats
    emission_c1: Floats
    emission_c2: Floats
    emission_exp: Floats
    emission_exp_rate: Floats

    @cached_property
    def terms(self) -> Floats:
        """The rows c0, c1, c2, exp and rate."""
        polynomial = self.emission_c0, self.emission_c1, self.emission_c2
        terms = np.nan_to_num([*polynomial, self.emission_exp, self.emission_exp_rate])
        terms[4] *= terms[3] != 0
        return terms

    @property
    def is_exponential(self) -> Bools:
        return np.asarray(self.terms[4] != 0)

    def value(self, p_mw: Floats) -> Floats:
        c0, c1, c2, exp, rate = self.terms
        return c0 + p_mw * (c1 + p_mw * c2) + exp * np.exp(rate * p_mw)

    def slope(self, p_mw: Floats) -> Floats:
        _, c1, c2, exp, rate = self.terms
        return c1 + 2 * c2 * p_mw + exp * rate * np.exp(rate * p_mw)

    def curvature(self, p_mw: Floats) -> Floats:
        _, _, c2, exp, rate = self.terms
        return 2 * c2 + exp * rate**2 * np.exp(rate * p_mw)

    def faults(self, low_mw: Floats, high_mw: Floats) -> Iterator[tuple[Bools, str, str]]:
        exp, rate = self.emission_exp, self.emission_exp_rate
        cure = "Fill it in."
        yield np.isnan(exp) & (np.abs(rate) > 0), "emission_exp", f"the rate needs this too. {cure}"
        alone = np.isnan(rate) & (np.abs(exp) > 0)
        yield alone, "emission_exp_rate", f"emission_exp needs this too. {cure}"
        ends = np.nan_to_num([low_mw, high_mw], posinf=0.0, neginf=0.0)
        steep = (self.terms[4] * ends).max(axis=0) > 50
        cure = "The rate is per MW: divide one in per unit by its base."
        yield steep, "emission_exp_rate", f"the term passes e^50 within the unit's range. {cure}"
