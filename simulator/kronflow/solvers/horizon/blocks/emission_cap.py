"""sum over periods and running units of hours[t] (c0 + c1 p + c2 p^2 + exp e^(rate p)) <= cap."""

from __future__ import annotations

from collections.abc import Mapping

from kronflow.model.horizon import Horizon
from kronflow.model.types import Floats, Ints
from kronflow.solvers.engines.programme import Programme, Term

NAME = "emission cap"


def add(programme: Programme, horizon: Horizon, p: Ints) -> None:
    if horizon.emission_cap_t is None or horizon.fleet.emissions is None:
        return
    c0, c1, c2, exp, rate = horizon.fleet.emissions.terms
    hours = horizon.running_hours()
    term = Term(p, hours * c1, square=hours * c2, exp=hours * exp, rate=rate)
    programme.add_rows(NAME, (), [term], high=horizon.emission_cap_t - (hours * c0).sum())


def price(found: Mapping[str, Floats]) -> float:
    """The cost saved per further tonne allowed."""
    return 0.0 - float(found.get(NAME, 0.0))
