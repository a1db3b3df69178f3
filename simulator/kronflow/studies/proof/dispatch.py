"""The proof of a single dispatch on a network."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kronflow.checks.bound.coupling import CouplingPrices, SeparatePeriods
from kronflow.checks.bound.curves import unit_curves
from kronflow.checks.bound.problem import quadratic_problem
from kronflow.grid.case import Case
from kronflow.model.options import StudyOptions
from kronflow.model.result import Result
from kronflow.studies.proof.optimum import Claim, caveats_of, prove_optimum, unprovable
from kronflow.studies.requirements import has_requirements, one_period


def proved_dispatch(case: Case, result: Result, settings: StudyOptions, began: float) -> Result:
    """The result with its lower bound, if one is found."""
    proof = unprovable(case, result.check, settings)
    proof = proof or prove_optimum(_claim(case, result, settings.prove), settings, began)
    return replace(
        result,
        lower_bound=proof.lower_bound,
        proved=proof.proved,
        proof_covers=proof.covers,
        solver_prices=None,
        notes=proof.added_to(result.notes),
    )


def _claim(case: Case, result: Result, explained: bool) -> Claim:
    p_mw, given_price = np.asarray(result.unit_table["p_mw"]), case.emission_price or 0.0
    constant, value = 0.0, result.cost
    if has_requirements(case):
        cap_price = (result.emission_price or 0.0) - given_price
        prices = CouplingPrices(cap_price, np.array([result.reserve_price or 0.0]))
        separate = SeparatePeriods(one_period(case), prices, p_mw[None])
        units, constant = separate.unit_costs(0), separate.constant
        value += float(units.value(p_mw).sum()) - case.fleet.cost(p_mw)
    else:
        units = unit_curves(case.fleet.ramp_window())
    problem = quadratic_problem(case, units)
    caveats = caveats_of(case) if explained else []
    if result.security is not None:
        caveats.append("The bound leaves out the contingency constraints of --secure.")
    return Claim(
        cost=result.cost,
        emission_cost=result.emission_cost,
        constant=constant,
        hours=np.ones(1),
        problem_of=lambda _: problem,
        prices_of=lambda _: result.solver_prices,
        values=np.array([value]),
        caveats=caveats,
    )
